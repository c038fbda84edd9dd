"""Every private name of a dependency that this package relies on. `check` makes sure of them before first use."""
# pyright: reportPrivateUsage=false

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from importlib.metadata import version
from types import SimpleNamespace
from typing import Any, cast

import httpx2
from fastmcp import Client, Context
from mcp import types
from mcp.client.oauth import BearerAuth, InMemoryOAuthStore, OAuthApp, OAuthStore, UserAuth
from mcp.server.connection import NotifyOnlyOutbound
from mcp.server.session import ServerSession
from mcp.shared.dispatcher import ProgressFnT
from pydantic_ai import mcp as pydantic_ai_mcp
from pydantic_ai.mcp import MCPToolset
from pydantic_ai.toolsets import AbstractToolset, DynamicToolset

from .errors import ConfigurationError

MESSAGE_KIND = 'mcp.message_kind'
"""The request extension in which the SDK says what a POST carries."""

_DEFAULT_INIT_TIMEOUT = 5


def session_options(client: Client[Any]) -> dict[str, Any]:
    """The arguments, handlers among them, that the client gives to each `ClientSession`."""
    return cast('dict[str, Any]', client._session_kwargs)


def untimed_copy(client: Client[Any]) -> Client[Any]:
    """A client with the same settings and no session, whose handshake the gateway times itself."""
    twin = client.new()
    twin._init_timeout = None
    return twin


def allow_closing(client: Client[Any], seconds: float) -> None:
    """Set how long the client waits for its transport to close before it cancels that."""
    client._disconnect_timeout = seconds


def progress_handler(client: Client[Any]) -> ProgressFnT:
    """The handler that the client was given for progress."""
    return client._progress_handler


def has_log_handler(toolset: MCPToolset[Any]) -> bool | None:
    """Whether it has a handler for the server's log messages. A ready-made `Client` does not tell."""
    return toolset._client_options and toolset._client_options['log_handler'] is not None


def has_message_handler(toolset: MCPToolset[Any]) -> bool:
    """Whether it has a handler for the server's notifications, apart from the one that PydanticAI adds."""
    if toolset._client_options is None:
        return session_options(toolset.client)['message_handler'] is not None
    return toolset._user_message_handler is not None


def chosen_init_timeout(toolset: MCPToolset[Any]) -> float | None:
    """The toolset's `init_timeout`, unless it is the default, which is too short for many stdio servers."""
    timeout = toolset.client._init_timeout
    return None if timeout == _DEFAULT_INIT_TIMEOUT else timeout


def kept_tools(toolset: MCPToolset[Any]) -> list[types.Tool] | None:
    """The list that was passed as `MCPToolset(tools=...)`."""
    return toolset._kept_tools


def has_credential_functions(toolset: MCPToolset[Any]) -> bool:
    """Whether the toolset's `auth` or `headers` is a function of the run context."""
    return toolset._resolves_per_run


def own_http_client(toolset: MCPToolset[Any]) -> object | None:
    """The client that was passed as `MCPToolset(http_client=...)`."""
    return toolset._client_options['http_client'] if toolset._client_options else None


def oauth_app(auth: UserAuth) -> object:
    """One object for all the auth objects that one `OAuthApp` has made."""
    return auth._config.locks


def has_authorization_handler(auth: UserAuth) -> bool:
    """Whether its `OAuthApp` can have the user sign in during a request."""
    return auth._handler is not None


async def authorization_id(auth: UserAuth) -> str:
    """Names the user's sign-in, or is empty without one. Unlike the tokens, it outlasts a refresh."""
    state = await auth._load()
    return '' if state.tokens is None else state.authorization_id or 'imported'


def oauth_store(auth: UserAuth) -> OAuthStore:
    """The store of its `OAuthApp`."""
    return auth._config.store


def with_http_client(app: OAuthApp, factory: Callable[[], httpx2.AsyncClient]) -> OAuthApp:
    """The same app, with the same store and locks, making its own requests through these clients."""
    twin = copy.copy(app)
    twin._config = replace(app._config, http_client_factory=factory)
    return twin


def plain_token(auth: BearerAuth) -> str | None:
    """The token, unless a function supplies it."""
    return auth._token if isinstance(auth._token, str) else None


def result_for_model(result: types.CallToolResult) -> Any:
    """What `MCPToolset` would return to the model for this result."""
    return pydantic_ai_mcp._map_mcp_call_tool_result(cast(Any, result))


def error_for_model(name: str, result: types.CallToolResult) -> str:
    """What `MCPToolset` would tell the model of this failed result."""
    return pydantic_ai_mcp._tool_error_result_message(name, cast(Any, result))


def current_toolset(toolset: DynamicToolset[Any]) -> AbstractToolset[Any] | None:
    """What the factory returned for this step. `apply` reaches only leaves, and so hides the wrappers between."""
    return toolset._toolset


def client_stream(ctx: Context) -> object | None:
    """One object for all the requests of a stdio or in-process client, whose `ctx.session_id` is new each time."""
    outbound = ctx.session._connection.outbound
    return outbound if isinstance(outbound, NotifyOnlyOutbound) else None


@functools.cache
def check() -> None:
    """Refuse to start on a version of a dependency in which one of these names has gone or changed its meaning."""
    url, tools = 'http://127.0.0.1/mcp', [types.Tool(name='one', input_schema={'type': 'object'})]
    plain, full = MCPToolset[Any](url), MCPToolset[Any](url, init_timeout=7, tools=tools, headers=lambda _: {})
    result = types.CallToolResult(content=[types.TextContent(text='words')])
    app = OAuthApp('check', store=(store := InMemoryOAuthStore()))
    user = app.auth(url, user_id='check')
    link: Any = SimpleNamespace(protocol_version='2025-11-25')
    probes: dict[str, Callable[[], object]] = {
        'fastmcp': lambda: (
            'logging_callback' in session_options(plain.client)
            and callable(progress_handler(plain.client))
            and plain.client._disconnect_timeout > 0
            and full.client._init_timeout == 7
        ),
        'mcp': lambda: (
            oauth_app(user) is oauth_app(with_http_client(app, httpx2.AsyncClient).auth(url, user_id='check'))
            and oauth_store(user) is store
            and callable(user._load)
            and 'authorization_id' in import_module('mcp.client.oauth._token_state').TokenState.model_fields
            and not has_authorization_handler(user)
            and plain_token(BearerAuth('token')) == 'token'
            and import_module('mcp.client._message_kind').MESSAGE_KIND_EXTENSION == MESSAGE_KIND
            and ServerSession(link, link)._connection is link
        ),
        'pydantic-ai-slim': lambda: (
            (kept_tools(full), has_credential_functions(full), chosen_init_timeout(plain)) == (tools, True, None)
            and (has_log_handler(plain), own_http_client(plain), has_credential_functions(plain))
            == (False, None, False)
            and not has_message_handler(plain)
            and result_for_model(result) == error_for_model('one', result) == 'words'
            and current_toolset(DynamicToolset[Any](lambda _: None)) is None
        ),
    }
    for package, probe in probes.items():
        cause = None
        try:
            if probe():
                continue
        except Exception as exc:
            cause = exc
        raise ConfigurationError(
            f'{package} {version(package)} has changed an internal that pydantic-ai-mcp-gateway relies on. '
            f'Upgrade pydantic-ai-mcp-gateway, or install an earlier {package}.'
        ) from cause
