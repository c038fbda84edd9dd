"""An `MCPToolset` read as a description of where a server is and how to talk to it."""

from __future__ import annotations

import base64
import functools
import os
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Literal, cast
from urllib.parse import parse_qsl, unquote, urlsplit

import httpx2
from fastmcp.client.transports import (
    ClientTransport,
    FastMCPTransport,
    SSETransport,
    StdioTransport,
    StreamableHttpTransport,
)
from fastmcp.client.transports.config import MCPConfigTransport
from fastmcp.mcp_config import MCPConfig
from mcp.client.session import SamplingFnT
from pydantic import AnyUrl
from pydantic_ai.capabilities import MCP
from pydantic_ai.mcp import MCPToolset
from pydantic_ai.toolsets import AbstractToolset, PrefixedToolset

from .. import _compat
from .._utils import digest, object_token, warn_once
from ..config.keys import restricts_access
from ..errors import ConfigurationError, UnresolvedError
from .credentials import check_headers
from .redaction import Secrets, secrets_in, secrets_in_command_line, secrets_in_path
from .volatile import named_arguments

Kind = Literal['http', 'sse', 'stdio', 'in-process', 'custom']

QUESTIONS = {'sampling_callback': 'sampling', 'elicitation_callback': 'elicitation', 'list_roots_callback': 'roots'}
"""The session options through which a server asks its client something, and the capability that each declares."""

_TOOL_METHODS = ('call_tool', 'direct_call_tool', 'get_tools', 'list_tools', 'tool_for_tool_def', 'for_run')
_OTHER_METHODS = (
    *('read_resource', 'list_resources', 'list_resource_templates', 'get_prompt', 'list_prompts'),
    *('get_instructions', 'for_run_step'),
)
_CLIENT_DEFAULT_HEADERS = ('accept', 'accept-encoding', 'connection')


@dataclass(repr=False, kw_only=True)
class Endpoint:
    """Where a server is and how to talk to it, as read from an `MCPToolset`. That toolset is never connected itself."""

    toolset: MCPToolset[Any]
    transport: ClientTransport
    kind: Kind

    key: str = ''
    """Equal for two endpoints that one connection can serve."""

    url: str = ''
    """The URL without its query and user info, so that no library can log them."""

    query: str = ''
    secrets: Secrets = field(default_factory=Secrets)
    """Those in the URL or on the command line."""

    headers: dict[str, str | None] = field(default_factory=dict[str, str | None])
    auth: object = None
    http_client: httpx2.AsyncClient | None = None

    public_only: bool = False

    is_per_caller: bool = False
    """Whether one of the application's functions returned it, so that there may be any number of such endpoints."""

    has_factory: bool = False
    """Whether an `httpx_client_factory` makes its client, and so may give it credentials that cannot be seen."""

    sampling_handler: SamplingFnT | None = None
    """The handler for the agent's sampling model. It takes the place of the toolset's own."""

    failure: UnresolvedError | None = None
    """Why the caller's server or credentials are unknown. The endpoint is then a placeholder, and is sent nothing."""

    @property
    def full_url(self) -> str:
        """The URL with its query, which may hold a secret."""
        return f'{self.url}?{self.query}' if self.query else self.url

    @property
    def is_http(self) -> bool:
        """Whether requests to it can carry headers."""
        return self.kind in ('http', 'sse')

    @property
    def may_look_user_up(self) -> bool:
        """Whether the application's HTTP client may add a credential that the gateway cannot see."""
        return self.has_factory or bool(self.http_client and self.http_client.event_hooks['request'])

    @property
    def options(self) -> dict[str, Any]:
        """The toolset's arguments for a `ClientSession`."""
        own = _compat.session_options(self.toolset.client)
        return own if self.sampling_handler is None else {**own, 'sampling_callback': self.sampling_handler}

    def with_sampling(self, handler: SamplingFnT) -> Endpoint:
        """A copy whose sampling requests go to the model from `Agent.set_mcp_sampling_model`.

        As in PydanticAI, that model replaces the handler of a fixed toolset, but not of one that a function has made. A
        `public_only` server is not trusted, so it does not get to spend the application's tokens.
        """
        has_own = self.options.get('sampling_callback') is not None
        if self.public_only or (has_own and self.is_per_caller):
            return self
        # A server may list other tools to a client that can sample.
        return replace(self, sampling_handler=handler, key=self.key if has_own else digest(self.key, 'sampling'))


def read_public_endpoint(name: str, source: Any, *, is_typed: bool) -> Endpoint:
    """As `read_endpoint`, for an upstream that is `public_only`.

    The source is checked first, because FastMCP would take any other string for the path of a script. With `is_typed`,
    the source may be a tenant's input, so a bad one gives an endpoint that always fails instead of an error.
    """
    given = cast(Any, source).client.transport if isinstance(source, MCPToolset) else source
    url = given.url if isinstance(given, StreamableHttpTransport | SSETransport) else given
    if isinstance(url, str | AnyUrl) and str(url).startswith('https://'):
        with suppress(ConfigurationError):
            endpoint = read_endpoint(name, as_toolset(name, source))
            if not (endpoint.has_factory or endpoint.http_client):
                return _public(endpoint)
    if is_typed:  # A tenant's mistake must end no run. The transport refuses this URL, which is reported as an outage.
        return _public(read_endpoint(name, as_toolset(name, 'http://not-https.invalid')))
    raise ConfigurationError(f'Upstream {name!r} is `public_only`, so its source must be a valid `https://` URL.')


def unresolved_endpoint(failure: UnresolvedError) -> Endpoint:
    """Stands for the server of a caller for whom one of the upstream's own functions has failed."""
    return replace(_nowhere(), failure=failure)


@functools.cache
def _nowhere() -> Endpoint:
    return replace(read_endpoint('', MCPToolset[Any]('http://unresolved.invalid')), is_per_caller=True)


def _public(endpoint: Endpoint) -> Endpoint:
    return replace(endpoint, public_only=True, key=digest(endpoint.key, 'public_only'))


def as_toolset(name: str, source: Any) -> MCPToolset[Any]:
    """Turn a source into an `MCPToolset`, or say what is wrong with it."""
    if isinstance(source, PrefixedToolset) and source.prefix == name:
        source = cast(Any, source).wrapped
    if isinstance(source, MCPToolset):
        return cast(MCPToolset[Any], source)
    if isinstance(source, MCP):
        raise ConfigurationError(
            f'The source function of upstream {name!r} returned an `MCP(...)`, whose options would be lost. '
            'Return an `MCPToolset`, or return the `MCP(...)` in a mapping from a function that gives all upstreams.'
        )
    if isinstance(source, AbstractToolset):
        raise ConfigurationError(
            f'Upstream {name!r} is a {type(cast(object, source)).__name__}. Pass the `MCPToolset` itself, and either '
            'use `allow`, `deny` and `approval` on its `Upstream` or wrap the whole gateway.'
        )
    try:
        return MCPToolset[Any](source)
    except FileNotFoundError as exc:
        raise ConfigurationError(f'Upstream {name!r} cannot be used: {exc}. Check the path.') from None
    except (ValueError, TypeError):
        # FastMCP's own message quotes the source, and a mistyped URL may hold a token.
        raise ConfigurationError(
            f'The source of upstream {name!r} ({type(source).__name__}) names no MCP server. Give a URL that starts '
            'with `http://` or `https://`, the `Path` of a script, a `StdioTransport`, a `FastMCP` or an `MCPToolset`.'
        ) from None


def read_endpoint(name: str, toolset: MCPToolset[Any]) -> Endpoint:
    """Describe the server that a toolset points at."""
    _refuse_own_methods(name, toolset)
    transport: ClientTransport = toolset.client.transport
    if isinstance(transport, MCPConfigTransport):
        if len(transport.config.mcpServers) != 1:
            raise ConfigurationError(f'Upstream {name!r} holds several servers. Make each one an upstream of its own.')
        _refuse_lost_policy(name, transport.config)
        transport = transport.transport

    place: object
    if isinstance(transport, StreamableHttpTransport | SSETransport):
        endpoint = _read_http(name, toolset, transport)
        custom = endpoint.http_client or transport.httpx_client_factory
        verify = transport.verify if isinstance(transport.verify, str | bool | None) else object_token(transport.verify)
        place = (endpoint.url, endpoint.query, custom and object_token(custom), verify)
    elif isinstance(transport, StdioTransport):
        endpoint = Endpoint(toolset=toolset, transport=transport, kind='stdio')
        endpoint.secrets = secrets_in_command_line(named_arguments(transport.args))
        place = (transport.command, transport.args, os.path.abspath(transport.cwd or '.'))
    elif isinstance(transport, FastMCPTransport):
        endpoint = Endpoint(toolset=toolset, transport=transport, kind='in-process')
        place = object_token(transport.server)
    else:
        endpoint = Endpoint(toolset=toolset, transport=transport, kind='custom')
        place = object_token(transport)

    options = endpoint.options
    offered = [options.get(callback) is not None for callback in QUESTIONS]
    kept = _compat.kept_tools(toolset)
    kept_names = None if kept is None else [tool.name for tool in kept]
    endpoint.key = digest(name, endpoint.kind, place, offered, toolset.client.mode, toolset.log_level, kept_names)
    return endpoint


def has_own_method(toolset: MCPToolset[Any], method: str) -> bool:
    """Whether a subclass or the instance has replaced one of `MCPToolset`'s methods."""
    return method in vars(toolset) or getattr(type(toolset), method, None) is not getattr(MCPToolset, method, None)


def _refuse_own_methods(name: str, toolset: MCPToolset[Any]) -> None:
    """Refuse a toolset that overrides a method for tools, and warn of other overrides.

    The gateway makes its own requests, so it would bypass an override that guards or filters them.
    """
    for method in (*_TOOL_METHODS, *_OTHER_METHODS):
        if has_own_method(toolset, method):
            said = f'The toolset of upstream {name!r} has its own `{method}`, which the gateway would never call.'
            if method in _TOOL_METHODS:
                raise ConfigurationError(
                    f'{said} Move that code to `process_tool_call`, or to `headers`, `allow`, `deny` or `approval` '
                    'on the `Upstream`.'
                )
            warn_once('%s', said)  # An agent may never use resources or prompts.


def _refuse_lost_policy(name: str, config: MCPConfig) -> None:
    """Refuse a parsed configuration with a key that restricts access, which FastMCP keeps as an extra and ignores."""
    for part in (config, *config.mcpServers.values()):
        for key, value in (part.model_extra or {}).items():
            if restricts_access(key, value):
                raise ConfigurationError(
                    f'Upstream {name!r} is a parsed configuration file, whose `{key}` would be ignored. '
                    'Read the file with `GatewayToolset.from_config` or `load_config`, or give an `Upstream`.'
                )


def _read_http(name: str, toolset: MCPToolset[Any], transport: StreamableHttpTransport | SSETransport) -> Endpoint:
    try:
        url = urlsplit(transport.url)
        valid = url.scheme in ('http', 'https') and url.hostname and url.port != 0 and httpx2.URL(transport.url)
    except (ValueError, httpx2.InvalidURL):
        valid = url = None
    if url is None or not valid or ' ' in url.netloc:
        raise ConfigurationError(f'The URL of upstream {name!r} is not valid. Write it as `https://host[:port]/path`.')

    endpoint = Endpoint(
        toolset=toolset,
        transport=transport,
        kind='sse' if isinstance(transport, SSETransport) else 'http',
        url=url._replace(netloc=url.netloc.rpartition('@')[2], query='', fragment='').geturl(),
        query=url.query,
        auth=transport.auth,
    )
    parts = [(name, value) if value else ('token', name) for name, value in parse_qsl(url.query, True)]
    if url.username or url.password:
        login = f'{unquote(url.username or "")}:{unquote(url.password or "")}'
        endpoint.headers['authorization'] = f'Basic {base64.b64encode(login.encode()).decode()}'
        parts.append(('password', unquote(url.password or url.username or '')))
    endpoint.secrets = secrets_in(parts) | secrets_in_path(url.path)

    if (client := _compat.own_http_client(toolset)) is not None:
        if not isinstance(client, httpx2.AsyncClient):
            raise ConfigurationError(f'The `http_client` of upstream {name!r} must be an `httpx2.AsyncClient`.')
        endpoint.http_client = client
        endpoint.auth = endpoint.auth or client.auth
        endpoint.headers.update(item for item in client.headers.items() if item[0] not in _CLIENT_DEFAULT_HEADERS)
    else:
        endpoint.has_factory = transport.httpx_client_factory is not None
    endpoint.headers.update(check_headers(transport.headers, 'headers', name))
    return endpoint
