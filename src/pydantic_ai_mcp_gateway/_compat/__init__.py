"""Everything that this package relies on in a dependency and that the dependency does not promise to keep.

The names are grouped by the feature that needs them, and a group is checked when that feature is first used. So a
release that changes one name costs only that feature, and the message names the package and its installed version.
A feature that has a safe substitute logs a warning and uses that. Any other raises `ConfigurationError`.
A name without a check relies on the upper bounds in `pyproject.toml`.
"""
# pyright: reportPrivateUsage=false

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping
from contextlib import AsyncExitStack, suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any, cast

from fastmcp import Client, Context, FastMCP
from mcp import types
from mcp.client.oauth import BearerAuth
from mcp.shared.dispatcher import ProgressFnT
from pydantic import BaseModel
from pydantic_ai import RunContext, ToolAvailabilityDeltaEvent, ToolAvailabilityDeltaPart
from pydantic_ai import mcp as pydantic_ai_mcp
from pydantic_ai.capabilities import AbstractCapability, CombinedCapability, Toolset
from pydantic_ai.mcp import MCPToolset
from pydantic_ai.tool_manager import ToolManager
from pydantic_ai.toolsets import AbstractToolset, DynamicToolset, FunctionToolset, ToolsetTool, WrapperToolset
from pydantic_ai.toolsets._capability_owned import _AttributingToolset
from pydantic_ai.toolsets._definition_gate import DefinitionGate
from pydantic_ai.ui._adapter import _DefaultUIVisibility, _RecordToolUIVisibility

from ..errors import ConfigurationError
from . import oauth as oauth
from .checks import PROBE_URL as PROBE_URL
from .checks import changed, checked, warn
from .oauth import check_oauth as check_oauth

if TYPE_CHECKING:
    from pydantic_ai.durable_exec import BaseDurabilityCapability

MESSAGE_KIND = 'mcp.message_kind'
"""The request extension in which the SDK says what a POST carries."""

_READS_EVERY_TOOL = 'Each search now reads the whole catalogue, which is slower.'
_DEFAULT_INIT_TIMEOUT = 5


# Every upstream is described by an `MCPToolset` and reached through a copy of its FastMCP client.


def check_upstreams() -> None:
    """Check the names without which no upstream can be used."""
    _check_clients()  # First, so that PydanticAI is not blamed for a change in FastMCP.
    _check_toolsets()


@checked('fastmcp', 'every upstream')
def _check_clients() -> object:
    client = Client(PROBE_URL, init_timeout=7)
    return (
        'logging_callback' in session_options(client)
        and callable(progress_handler(client))
        and client._init_timeout == 7
    )


@checked('pydantic-ai-slim', 'every upstream')
def _check_toolsets() -> object:
    tools = [types.Tool(name='one', input_schema={'type': 'object'})]
    plain, full = MCPToolset[Any](PROBE_URL), MCPToolset[Any](PROBE_URL, tools=tools, headers=lambda _: {})
    return (
        kept_tools(full) == tools
        and has_credential_functions(full)
        and not has_credential_functions(plain)
        and chosen_init_timeout(plain) is None
        and has_log_handler(plain) is False
        and not has_message_handler(plain)
        and own_http_client(plain) is None
    )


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


# Upstreams over HTTP.


@checked('mcp', 'upstreams over HTTP')
def check_http() -> object:
    """Check that the SDK labels its requests with `MESSAGE_KIND`."""
    return import_module('mcp.client._message_kind').MESSAGE_KIND_EXTENSION == MESSAGE_KIND


def refusal_of_http_stream(stream: object) -> ConfigurationError | None:
    """The error for a read stream that does not say whose request a message answers, and so whose secrets to redact."""
    return None if hasattr(stream, 'last_context') else changed('mcp', 'upstreams over HTTP')


def allow_closing(client: Client[Any], seconds: float) -> None:
    """Set how long the client waits for its transport to close before it cancels that."""
    if not hasattr(client, '_disconnect_timeout'):
        warn('fastmcp', 'closing many HTTP sessions at once', 'Some of their sockets may stay open.')
    client._disconnect_timeout = seconds


# The SDK's `BearerAuth`.


@checked('mcp', "the SDK's `BearerAuth`")
def _check_bearer_auth() -> object:
    return BearerAuth('token')._token == 'token'


def plain_token(auth: BearerAuth) -> str | None:
    """The token, unless a function supplies it."""
    _check_bearer_auth()
    return auth._token if isinstance(auth._token, str) else None


# Agent runs.


@checked('pydantic-ai-slim', 'agent runs')
def check_agent_runs() -> object:
    """Check how results are put to a model. A run does this as it starts: after a call, it would be too late."""
    result = types.CallToolResult(content=[types.TextContent(text='words')])
    return result_for_model(result) == error_for_model('one', result) == 'words'


def result_for_model(result: types.CallToolResult) -> Any:
    """What `MCPToolset` would return for this result: the value for the model, perhaps inside a `ToolReturn`."""
    return pydantic_ai_mcp._map_mcp_call_tool_result(cast(Any, result))


def error_for_model(name: str, result: types.CallToolResult) -> str:
    """What `MCPToolset` would tell the model of this failed result."""
    return pydantic_ai_mcp._tool_error_result_message(name, cast(Any, result))


def return_schema(output_schema: dict[str, Any]) -> dict[str, Any]:
    """The schema of what `result_for_model` gives, which has lost any `{"result": ...}` around it."""
    return pydantic_ai_mcp._call_return_schema(output_schema)


def arguments_of_the_model(ctx: RunContext[Any]) -> dict[str, Any]:
    """The arguments of the current call as the model sent them, also in a durable step that has no history."""
    try:
        return ctx._model_call_args
    except AttributeError:
        warn('pydantic-ai-slim', 'the record of an MCP App', "A page now gets none of its call's arguments.")
        return {}


def sets_sampling_model(visitor: object) -> bool:
    """Whether a visitor of toolsets is the function that `Agent.set_mcp_sampling_model` defines for its work."""
    return 'set_mcp_sampling_model' in getattr(visitor, '__qualname__', '')


def is_added_by_ui_adapter(capability: object) -> bool:
    """Whether it is one with which a UI adapter notes the tools that a browser may see. Those stop no call."""
    return type(capability) in (_DefaultUIVisibility, _RecordToolUIVisibility)


def can_change_history(ctx: RunContext[Any]) -> bool:
    """Whether a tool's `ctx.messages` is the run's own list, so that a change to it stays in the history."""
    step = None if ctx.tool_manager is None else ctx.tool_manager.ctx
    if step is None or ctx.in_durable_context:
        return True  # In a durable run, the record also travels in the metadata of the pause.
    is_the_steps = ctx.messages is step.messages and isinstance(cast(object, ctx.messages), list)
    # A step's context is made before the model answers, so a copy lacks that answer. Step 0 resumes earlier calls.
    is_up_to_date = ctx.run_step == 0 or any(message.kind == 'response' for message in ctx.messages[-1:])
    if is_the_steps and is_up_to_date:
        return True
    instead = (
        'An approval now covers a call whose fixed arguments or definition have changed, unless the metadata of the '
        'pause is handed back. A wrapper that copies `ctx.messages` causes this too.'
    )
    warn('pydantic-ai-slim', 'recording what was approved', instead)
    return False


# Durable runs.


def execution_attempt(engine: BaseDurabilityCapability[Any]) -> int:
    """Which attempt at the current step this is.

    These names are public, but meant for the authors of engines. If one goes, a step must fail with an error that
    its engine does not retry for ever.

    Raises:
        ConfigurationError: The engine does not count attempts.
    """
    try:
        backend = engine.get_durable_operation_backend()
        base = import_module('pydantic_ai.durable_exec').DurableOperationBackend
        if type(backend).execution_attempt is not base.execution_attempt:  # The base class always says 1.
            return backend.execution_attempt()
        if engine.engine_name == 'Hatchet':  # It counts, but PydanticAI's backend does not ask it.
            return cast(Any, engine).hatchet.current_context.attempt_number
    except (AttributeError, TypeError) as exc:
        raise changed('pydantic-ai-slim', 'writes in durable runs') from exc
    raise ConfigurationError(
        f'A write was not sent, because {engine.engine_name} does not say whether a step is a retry, and could send '
        "it twice. Implement `execution_attempt` in the engine's `DurableOperationBackend`."
    )


# Serving.


def client_stream(ctx: Context) -> object | None:
    """One object for all the requests of a stdio or in-process client, whose `ctx.session_id` is new each time."""
    try:
        outbound = ctx.session._connection.outbound
        kind = import_module('mcp.server.connection').NotifyOnlyOutbound
    except (AttributeError, ImportError) as exc:
        raise changed('mcp', 'serving over stdio or in-process') from exc
    return outbound if isinstance(outbound, kind) else None


def handle_method(server: FastMCP[Any], method: str, params: type[BaseModel], handler: Callable[..., Any]) -> None:
    """Give a server the handler for one of the protocol's own methods. FastMCP's middleware still applies."""
    try:
        server._mcp_server.add_request_handler(method, params, handler)
    except (AttributeError, TypeError) as exc:
        raise changed('fastmcp', '`expose`') from exc


def drop_method(server: FastMCP[Any], method: str) -> None:
    """Have a server neither answer nor advertise one of the protocol's own methods."""
    server._mcp_server._request_handlers.pop(method, None)


def client_connection(ctx: Context) -> tuple[dict[str, Any], AsyncExitStack] | None:
    """A place for what lasts as long as a client's session, and the stack that is unwound when that ends."""
    try:
        connection = ctx.session._connection
        return connection.state, connection.exit_stack
    except AttributeError:
        warn('mcp', 'reaching a client between its requests', 'It is now told of no change, and gets every log level.')
        return None


# `GatewaySearch`.


def current_toolset(toolset: DynamicToolset[Any]) -> AbstractToolset[Any] | None:
    """What the factory returned for this step. `apply` reaches only leaves, and so hides the wrappers between."""
    try:
        return toolset._toolset
    except AttributeError:
        warn('pydantic-ai-slim', "searching a toolset factory's gateway by its index", _READS_EVERY_TOOL)
        return None


def is_scaffolding(wrapper: AbstractToolset[Any]) -> bool:
    """Whether PydanticAI has put it around every agent's toolsets, or on either side of a capability's wrapper.

    Such a wrapper stops no call. Those beneath `GatewaySearch` also leave every tool as it is.
    """
    return type(wrapper) in (_AttributingToolset, DefinitionGate)


def owning_capability(wrapper: WrapperToolset[Any]) -> AbstractCapability[Any] | None:
    """The capability whose toolset this is, if it is the wrapper in which PydanticAI puts such a toolset."""
    try:
        return cast(Any, wrapper).capability if type(wrapper) is _capability_wrapper() else None
    except (AttributeError, ValueError):
        warn('pydantic-ai-slim', "searching a capability's gateway by its index", _READS_EVERY_TOOL)
        return None


@functools.cache
def _capability_wrapper() -> type[object]:
    """The class is private, so it is taken from an instance."""
    combined: Any = CombinedCapability[Any]([Toolset[Any](FunctionToolset[Any]())]).get_toolset()
    (wrapper,) = combined.toolsets
    return type(cast(object, wrapper))


def is_engine_wrapper(wrapper: WrapperToolset[Any]) -> bool:
    """Whether a durable engine has put it around a `DynamicToolset`, to run that in steps.

    The class is private. It is the one wrapper that hides its toolset from `visit_and_replace`, so that it is never
    wrapped twice.
    """
    if not isinstance(wrapper.wrapped, DynamicToolset):
        return False
    visited: list[AbstractToolset[Any]] = []

    def note(toolset: AbstractToolset[Any]) -> AbstractToolset[Any]:
        visited.append(toolset)
        return toolset

    wrapper.visit_and_replace(note)
    return not visited


def warn_of_unknown_engine_wrapper() -> None:
    """For a gateway in workflow code that is in no wrapper which `is_engine_wrapper` knows."""
    warn('pydantic-ai-slim', 'searching inside a durable step', 'Each step now records the whole catalogue.')


def add_tools_to_step(manager: ToolManager[Any], tools: Mapping[str, ToolsetTool[Any]]) -> None:
    """Let the current step dispatch calls of these tools too. PydanticAI has no hook for that, so its cache changes."""
    with suppress(AttributeError, TypeError):
        cast(Any, manager).tools.update(tools)
    if any(manager.get_tool_def(name) != tool.tool_def for name, tool in tools.items()):
        warn('pydantic-ai-slim', 'calls of tools that no search has loaded', 'PydanticAI now refuses such a call.')


def overlook_withdrawal(manager: ToolManager[Any], names: Iterable[str]) -> None:
    """Let the current step dispatch calls of these names, even if the history records them as withdrawn."""
    manager._withdrawn_tool_names = manager._withdrawn().difference(names)


def reveal_tools(ctx: RunContext[Any], part: ToolAvailabilityDeltaPart) -> None:
    """Do what PydanticAI does when it adds such a part to a request: tell this step, and the run's event stream."""
    ctx.discovered_tool_names.update(part.tools_added)
    try:
        ctx._emit_event(ToolAvailabilityDeltaEvent(part=part))
    except (AttributeError, AssertionError):
        warn('pydantic-ai-slim', 'streaming what was preloaded', 'A history that a browser keeps now lacks it.')
