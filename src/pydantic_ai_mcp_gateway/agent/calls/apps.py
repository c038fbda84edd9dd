"""MCP Apps: the record from which a front end draws a tool's page, and the requests that such a page makes."""

from __future__ import annotations

import copy
from collections.abc import Generator
from contextlib import contextmanager
from typing import Any, cast

from mcp import types
from pydantic_ai import RunContext
from pydantic_ai.mcp import MCPAppToolResult, MCPError

from ... import _compat
from ...catalog import CatalogTool
from ...core.access import Access
from ...core.calls import Call
from ...core.resources import UpstreamResources
from ...core.views import PermittedTool, ToolView
from ...errors import ConfigurationError, NotFoundError, UpstreamError
from ...identity.endpoint import has_own_method
from ...transports import ProtocolError
from ..settings import Settings
from .direct import approval_of, call_through_hooks, refuse_to_ask

METADATA_KEY = 'mcp_app'


# An endpoint that was written for `MCPToolset` catches `MCPError`, and one for the gateway catches its own errors.


class _NotAvailableError(NotFoundError, MCPError):  # pyright: ignore[reportIncompatibleVariableOverride]
    """A page has asked for a tool or a resource that does not exist or that it may not use."""

    def __init__(self, message: str) -> None:
        MCPError.__init__(self, message, types.INVALID_PARAMS)
        self.suggestions = ()


class _RefusedError(UpstreamError, MCPError):  # pyright: ignore[reportIncompatibleVariableOverride]
    """An upstream has answered a page's request with a JSON-RPC error."""

    def __init__(self, refusal: ProtocolError) -> None:
        MCPError.__init__(self, refusal.rpc_message, refusal.rpc_code, refusal.rpc_data)
        self.upstream, self.reason, self.detail = refusal.upstream, refusal.reason, refusal.detail
        self.may_have_run = refusal.may_have_run


def record(
    ctx: RunContext[Any], tool: CatalogTool, given: dict[str, Any], result: types.CallToolResult
) -> MCPAppToolResult:
    """What PydanticAI's UI adapters send to a front end. `given` is the arguments as they reached the gateway.

    It goes to a browser, so it holds no argument that the application has set, by an override, a wrapper or a hook.
    """
    assert tool.page is not None
    reached, of_the_model = tool.arguments(given), tool.arguments(_compat.arguments_of_the_model(ctx))
    unchanged = {name: value for name, value in of_the_model.items() if name in reached and reached[name] == value}
    return MCPAppToolResult(
        resource_uri=tool.page,
        tool_input=copy.deepcopy(unchanged),
        result=_on_the_wire(result),
        toolset_id=tool.upstream,
    )


async def call_for_page(
    access: Access, settings: Settings, name: str, arguments: object, *, upstream: str | None, approved: bool
) -> dict[str, Any]:
    """See `GatewayToolset.call_tool_for_app`. The name and the arguments come from a page, so they may be anything."""
    if not isinstance(cast(object, name), str):
        raise MCPError("The tool's name must be a string", types.INVALID_PARAMS)
    if not isinstance(arguments, dict | None):
        raise MCPError('Tool arguments must be an object', types.INVALID_PARAMS)

    def check(found: PermittedTool, _arguments: object) -> None:
        _refuse_own_method(found.view, 'call_tool_for_app')

    call = Call(
        name=name,
        arguments=dict(cast(dict[str, Any], arguments or {})),
        audience='app',
        ask=refuse_to_ask,
        approval=approval_of(approved),
        check=check,
    )
    with _as_mcp_errors():
        if upstream is not None:
            await access.route(upstream)
            call.name = (await access.upstreams()).names.name(upstream, name)
        try:
            return _on_the_wire(await call_through_hooks(access, settings, call))
        except NotFoundError:
            remedy = " With an upstream's own name for a tool, pass `upstream=`." if upstream is None else ''
            raise NotFoundError(f'Tool {name[:100]!r} is not available to apps.{remedy}') from None


async def read_for_page(access: Access, uri: str, upstream: str | None) -> dict[str, Any]:
    """See `GatewayToolset.read_resource_for_app`."""
    if not isinstance(cast(object, uri), str):
        raise MCPError("The resource's URI must be a string", types.INVALID_PARAMS)
    with _as_mcp_errors():
        resources = await access.resources(await _owner_of(access, uri) if upstream is None else upstream)
        _refuse_own_method(resources, 'read_resource_for_app')
        read = await resources.read_for_a_model_or_page(uri)
    return read.model_dump(mode='json', by_alias=True, exclude_none=True)


async def _owner_of(access: Access, uri: str) -> str:
    """The caller's only upstream, or else the only one with a tool whose page this is."""
    if len(names := await access.upstream_names()) == 1:
        return names[0]
    listed = await access.list_tools()
    owners = [
        view.upstream
        for view in listed.views
        if await view.tools(tool for tool in view.listing.all_tools if tool.page == uri)
    ]
    listed_names = {view.upstream for view in listed.views}
    for outage in listed.outages:
        if outage.upstream not in listed_names:  # The page could be that upstream's.
            raise outage
    if len(owners) == 1:
        return owners[0]
    whose = 'Several upstreams have' if owners else 'No tool has'
    raise NotFoundError(f"{whose} a page at {uri[:200]!r}. Pass `upstream=`, which is the record's `toolset_id`.")


def _refuse_own_method(reached: ToolView | UpstreamResources, method: str) -> None:
    """Refuse a toolset that overrides this method. The override may guard what pages reach, and would be bypassed."""
    if has_own_method(reached.toolset, method):
        raise ConfigurationError(
            f'The toolset of upstream {reached.upstream!r} has its own `{method}`, which the gateway would never call. '
            'Move that code to the endpoint that relays the requests of a page.'
        )


@contextmanager
def _as_mcp_errors() -> Generator[None]:
    try:
        yield
    except NotFoundError as error:
        raise _NotAvailableError(str(error)) from None
    except ProtocolError as error:
        raise _RefusedError(error) from error.__cause__


def _on_the_wire(result: types.CallToolResult) -> dict[str, Any]:
    fields = {'content', 'structured_content', 'meta', 'is_error'}
    return result.model_dump(mode='json', by_alias=True, exclude_none=True, include=fields)
