"""One MCP server behind the gateway, with its options."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal, TypeAlias, cast

import httpx
import httpx2
from mcp.types import Tool
from pydantic_ai.mcp import MCPToolsetClient
from pydantic_ai.toolsets import AbstractToolset, PrefixedToolset

from .caller import FromContext, Headers
from .errors import ConfigurationError
from .limits import check_number

Auth: TypeAlias = str | httpx.Auth | httpx2.Auth
Scope: TypeAlias = Literal['conversation', 'user', 'shared']
Source: TypeAlias = MCPToolsetClient | AbstractToolset[Any] | FromContext[Any, AbstractToolset[Any] | None]
ToolFilter: TypeAlias = str | Sequence[str] | Callable[[Any, Tool], bool | Awaitable[bool]]
ApprovalRule: TypeAlias = str | Sequence[str] | Callable[[Any, Tool, dict[str, Any]], bool | Awaitable[bool]]


@dataclass(frozen=True, eq=False)
class Upstream:
    """One MCP server behind the gateway, with its options.

    A function among the options may be sync or async. Its first argument is the `RunContext` under a
    `GatewayToolset`, and the `InboundRequest` under `create_gateway`.
    """

    source: Source = field(repr=False)
    """Anything that `MCPToolset` takes, an `MCPToolset`, or a `DynamicToolset` or function that returns one.

    The function returns `None` where this user has no such server.
    """

    _: KW_ONLY

    description: str | None = None
    """What the server is for. The model sees it, and search reads it."""

    headers: Headers | FromContext[Any, Headers] | None = field(default=None, repr=False)
    """HTTP headers. They override the gateway's without regard to case, and a `None` value removes one."""

    auth: Auth | FromContext[Any, Auth] | None = field(default=None, repr=False)
    """A bearer token, an `httpx` or `httpx2` auth object, or (not from a function) `'oauth'`."""

    env: Mapping[str, str | None] | FromContext[Any, Mapping[str, str | None]] | None = field(default=None, repr=False)
    """Environment variables for a stdio server. `None` removes one. A function gives each user their own process."""

    allow: ToolFilter | None = None
    """The only tools that exist for a user: globs over the upstream's own names, or a function `(ctx, tool)`."""

    deny: ToolFilter | None = None
    """Tools that do not exist for a user, in the same forms. It wins over `allow`."""

    approval: ApprovalRule | None = None
    """Calls that need approval: globs, a function `(ctx, tool, args)`, or `'writes'` for all but read-only tools."""

    always_load: str | Sequence[str] = ()
    """Globs of the tools that the model sees without a search."""

    required: bool = False
    """Fail the run before its first model request when this upstream is down."""

    timeout: float | None = None
    """Seconds for one call. The default is an `MCPToolset`'s `read_timeout`, or 300."""

    connect_timeout: float | None = None
    """Seconds to wait for a connection or a tool list: by default 10, or 30 for stdio and 300 for OAuth."""

    catalog: Literal['per_user', 'shared'] = 'per_user'
    """Whether one user's tool list may serve another."""

    catalog_ttl: float | None = None
    """Overrides the gateway's `catalog_ttl` for this upstream."""

    scope: Scope | None = None
    """Who shares a stateful connection.

    The default is `'conversation'` over HTTP. Otherwise it is `'shared'`, or `'user'` when `source` or `env` is a
    function.
    """

    def __post_init__(self) -> None:
        _check_choice('catalog', self.catalog, ('per_user', 'shared'))
        _check_choice('scope', self.scope, ('conversation', 'user', 'shared', None))
        _check_choice('required', self.required, (True, False))
        if not isinstance(cast(object, self.description), str | None):
            raise ConfigurationError(f'`description` must be a string, not {type(self.description).__name__}.')
        for option in ('timeout', 'connect_timeout', 'catalog_ttl'):
            if (value := getattr(self, option)) is not None:
                check_number(option, value, zero=option == 'catalog_ttl')
        for option in ('allow', 'deny', 'approval', 'always_load'):
            value = getattr(self, option)
            takes_function = option != 'always_load'
            if not (_is_globs(value) or (takes_function and (value is None or callable(value)))):
                forms = 'a list of globs or a function' if takes_function else 'a list of globs'
                raise ConfigurationError(f"`{option}` must be {forms}, such as `['get_*']`, not {value!r}.")


def bullet_list(upstreams: Mapping[str, Upstream]) -> str:
    """One line for each upstream, for a model to read."""
    lines = (f'- {name}: {it.description}' if it.description else f'- {name}' for name, it in upstreams.items())
    return '\n'.join(' '.join(line.split()) for line in lines)


Upstreams: TypeAlias = Mapping[str, Source | Upstream] | Sequence[AbstractToolset[Any]]


def name_upstreams(upstreams: Upstreams) -> dict[str, Upstream]:
    """Bring each accepted way to give upstreams into one form."""
    given = cast(object, upstreams)
    if isinstance(given, Mapping):
        pairs = list(cast(Mapping[Any, Any], given).items())
    elif isinstance(given, Sequence) and not isinstance(given, str | bytes):
        pairs = [_name_toolset(toolset) for toolset in cast(Sequence[Any], given)]
    else:
        raise ConfigurationError(
            f"`upstreams` must be a mapping such as `{{'docs': url}}`, not {type(given).__name__}. "
            'To read a configuration file, use `GatewayToolset.from_config` or `load_config`.'
        )
    if not pairs:
        raise ConfigurationError("There are no upstreams. Give at least one, such as `{'docs': url}`.")

    named: dict[str, Upstream] = {}
    for name, source in pairs:
        if not isinstance(name, str) or not name.strip():
            raise ConfigurationError(f'An upstream is named {name!r}. Give it a name that is a non-empty string.')
        if name in named:
            raise ConfigurationError(f'Two upstreams are named {name!r}. Give each toolset its own `id`.')
        named[name] = source if isinstance(source, Upstream) else Upstream(source)
    return named


def _name_toolset(toolset: Any) -> tuple[str, Any]:
    if isinstance(toolset, PrefixedToolset):  # What `load_mcp_toolsets` returns.
        return toolset.prefix, cast(Any, toolset).wrapped
    if isinstance(toolset, AbstractToolset) and toolset.id:
        return toolset.id, cast(Any, toolset)
    raise ConfigurationError('The list of upstreams holds something without an `id`. Give it one, or pass a mapping.')


def _check_choice(option: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        allowed = ', '.join(repr(choice) for choice in choices if choice is not None)
        raise ConfigurationError(f'`{option}` must be one of {allowed}, not {value!r}.')


def _is_globs(value: object) -> bool:
    if isinstance(value, list | tuple | set | frozenset):
        return all(isinstance(item, str) for item in cast(Sequence[object], value))
    return isinstance(value, str)
