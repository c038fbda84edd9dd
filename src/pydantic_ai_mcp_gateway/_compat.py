"""Every private name of a dependency that this package relies on. A test fails when one changes."""
# pyright: reportPrivateUsage=false

from __future__ import annotations

import inspect
from typing import Any, cast

from fastmcp import Client, Context
from fastmcp.client.logging import default_log_handler
from mcp import types
from mcp.client.oauth import BearerAuth, UserAuth
from mcp.server.connection import NotifyOnlyOutbound
from mcp.shared.dispatcher import ProgressFnT
from pydantic_ai import mcp as pydantic_ai_mcp
from pydantic_ai.mcp import MCPToolset
from pydantic_ai.toolsets import AbstractToolset, DynamicToolset
from pydantic_ai.toolsets._capability_owned import CapabilityOwnedToolset as CapabilityOwnedToolset
from pydantic_ai.toolsets._tool_search import ToolSearchToolset as ToolSearchToolset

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


def has_log_handler(client: Client[Any]) -> bool:
    """Whether the client was given a handler for the server's log messages."""
    cells = session_options(client)['logging_callback'].__closure__
    return all(cell.cell_contents is not default_log_handler for cell in cells)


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
    return auth._config


def has_authorization_handler(auth: UserAuth) -> bool:
    """Whether its `OAuthApp` can have the user sign in during a request."""
    return auth._handler is not None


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


def between_steps() -> bool:
    """Whether the running `__aexit__` comes from a `DynamicToolset` that is swapping toolsets while its run goes on.

    That exit and the one at the end of the run take the same arguments, so only the call stack tells them apart.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not DynamicToolset.for_run_step.__code__:
        frame = frame.f_back
    return frame is not None
