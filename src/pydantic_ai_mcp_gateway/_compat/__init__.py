"""The private names of dependencies that this package uses, each with the reason why no public name will do.

The upper bounds in `pyproject.toml` allow only the versions on which the tests have passed. `oauth.py` has the names
of the SDK's OAuth client, and `harness.py` those that concern PydanticAI's harness.
`capabilities.py` uses no private name. `harness.py` needs it, and `_utils` must not import PydanticAI.
"""
# pyright: reportPrivateUsage=false

from __future__ import annotations

import contextvars
from collections.abc import Callable
from contextlib import AsyncExitStack
from typing import Any, cast

from fastmcp import Client, Context, FastMCP
from mcp import types
from mcp.client.oauth import BearerAuth
from mcp.server.connection import NotifyOnlyOutbound
from mcp.shared.dispatcher import ProgressFnT
from pydantic import BaseModel
from pydantic_ai import RunContext, ToolAvailabilityDeltaEvent, ToolAvailabilityDeltaPart
from pydantic_ai import mcp as pydantic_ai_mcp
from pydantic_ai.capabilities import MCP
from pydantic_ai.mcp import MCPToolset
from pydantic_ai.tool_manager import ToolManager
from pydantic_ai.toolsets import ToolsetTool

from . import harness as harness
from . import oauth as oauth

_DEFAULT_INIT_TIMEOUT = 5

# Every upstream is described by an `MCPToolset` and reached through a copy of its FastMCP client. Both take the
# following as arguments of their constructors, and have no public attribute that gives them back or changes them.


def session_options(client: Client[Any]) -> dict[str, Any]:
    """The arguments, handlers among them, that the client gives to each `ClientSession`."""
    return cast('dict[str, Any]', client._session_kwargs)


def untimed_copy(client: Client[Any]) -> Client[Any]:
    """A client with the same settings and no session, whose handshake and tasks the gateway times itself."""
    twin = client.new()
    twin._init_timeout = session_options(twin)['read_timeout_seconds'] = None
    return twin


def progress_handler(client: Client[Any]) -> ProgressFnT:
    """The handler that the client was given for progress."""
    return client._progress_handler


def has_log_handler(toolset: MCPToolset[Any]) -> bool | None:
    """Whether it has a handler for the server's log messages. A ready-made `Client` does not tell."""
    return toolset._client_options and toolset._client_options['log_handler'] is not None


def has_message_handler(toolset: MCPToolset[Any]) -> bool:
    """Whether it has a handler for the server's notifications, apart from the one that PydanticAI adds."""
    options = toolset._client_options or session_options(toolset.client)
    return options['message_handler'] is not None


def chosen_init_timeout(toolset: MCPToolset[Any]) -> float | None:
    """The toolset's `init_timeout`, unless it is the default, which is too short for many stdio servers."""
    timeout = toolset.client._init_timeout
    return None if timeout == _DEFAULT_INIT_TIMEOUT else timeout


def kept_tools(toolset: MCPToolset[Any]) -> list[types.Tool] | None:
    """The list that was passed as `MCPToolset(tools=...)`. Without one, `get_tools` would connect."""
    return toolset._kept_tools


def has_credential_functions(toolset: MCPToolset[Any]) -> bool:
    """Whether the toolset's `auth` or `headers` is a function. `for_run` would tell, but only by calling it."""
    return toolset._resolves_per_run


def own_http_client(toolset: MCPToolset[Any]) -> object | None:
    """The client that was passed as `MCPToolset(http_client=...)`. The transport has only a proxy for it."""
    return toolset._client_options['http_client'] if toolset._client_options else None


# Upstreams that are given as `MCP(...)`.


def authority_of(capability: MCP[Any]) -> str:
    """The capability's authority. The public `authority` is its class's, which `with_authority` does not change."""
    return capability._effective_authority


def local_url(capability: MCP[Any]) -> str | None:
    """The URL to which it sends its credentials, or `None` if it was given a client, a server or a toolset instead.

    The public `local` is a toolset in both cases.
    """
    given = capability._declared_local
    if isinstance(given, str):
        return given
    return capability.url if given is None or given is True else None


# Upstreams over HTTP.


def sender_context(stream: object) -> contextvars.Context | None:
    """The context of the request that a read stream's last message answers. The message itself does not carry it.

    Only the streams of the SDK's HTTP transports have one.
    """
    return getattr(stream, 'last_context', None)


def allow_closing(client: Client[Any], seconds: float) -> None:
    """Set how long the client waits for its transport to close. FastMCP's public setting is for the whole process."""
    client._disconnect_timeout = seconds


def plain_token(auth: BearerAuth) -> str | None:
    """The token, unless a function supplies it. A signed request would not show which of the two it was."""
    return auth._token if isinstance(auth._token, str) else None


# Agent runs.


def result_for_model(result: types.CallToolResult) -> Any:
    """What `MCPToolset` would return for this result: the value for the model, perhaps inside a `ToolReturn`.

    Its public methods map only the results of calls that they send themselves.
    """
    return pydantic_ai_mcp._map_mcp_call_tool_result(cast(Any, result))


def return_schema(output_schema: dict[str, Any]) -> dict[str, Any]:
    """The schema of what `result_for_model` gives, which has lost any `{"result": ...}` around it.

    Only `MCPToolset.get_tools` gives it otherwise, which is asynchronous and takes a toolset for each list.
    """
    return pydantic_ai_mcp._call_return_schema(output_schema)


def arguments_of_the_model(ctx: RunContext[Any]) -> dict[str, Any]:
    """The arguments of the current call as the model sent them. `ctx.messages` has them, but not in a durable step."""
    return ctx._model_call_args


def has_deferred_call_handler(ctx: RunContext[Any]) -> bool:
    """Whether a capability may answer a call's question within the run. Only asking the question would show it."""
    return ctx.root_capability is not None and ctx.root_capability._handles_deferred_tool_calls(ctx)


def sets_sampling_model(visitor: object) -> bool:
    """Whether a visitor of toolsets is the function that `Agent.set_mcp_sampling_model` defines for its work.

    That method has no hook for a toolset that is no `MCPToolset`.
    """
    return 'set_mcp_sampling_model' in getattr(visitor, '__qualname__', '')


# Serving. FastMCP gives a handler neither the SDK's server nor its `Connection`, whose members are public.


def client_stream(ctx: Context) -> object | None:
    """One object for all the requests of a stdio or in-process client, whose `ctx.session_id` is new each time."""
    outbound = ctx.session._connection.outbound
    return outbound if isinstance(outbound, NotifyOnlyOutbound) else None


def client_connection(ctx: Context) -> tuple[dict[str, Any], AsyncExitStack]:
    """A place for what lasts as long as a client's session, and the stack that is unwound when that ends.

    `ctx.set_state` could keep values, but says nothing of the end.
    """
    connection = ctx.session._connection
    return connection.state, connection.exit_stack


def handle_method(server: FastMCP[Any], method: str, params: type[BaseModel], handler: Callable[..., Any]) -> None:
    """Give a server the handler for one of the protocol's own methods, which an extension may not bind.

    FastMCP's middleware still applies.
    """
    server._mcp_server.add_request_handler(method, params, handler)


def drop_method(server: FastMCP[Any], method: str) -> None:
    """Have a server neither answer nor advertise one of the protocol's own methods. The SDK can only add one."""
    server._mcp_server._request_handlers.pop(method, None)


# `GatewaySearch`.


def add_tool_to_step(manager: ToolManager[Any], tool: ToolsetTool[Any]) -> None:
    """Let the current step dispatch calls of this tool too. PydanticAI has no hook for that, so its cache changes."""
    cast(Any, manager).tools[tool.tool_def.name] = tool


def reveal_tools(ctx: RunContext[Any], part: ToolAvailabilityDeltaPart) -> None:
    """Do what PydanticAI does when it adds such a part to a request: tell this step, and the run's event stream.

    `ctx.emit` takes only events of an application's or a capability's own.
    """
    ctx.discovered_tool_names.update(part.tools_added)
    ctx._emit_event(ToolAvailabilityDeltaEvent(part=part))
