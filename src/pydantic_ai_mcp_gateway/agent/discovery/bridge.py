"""Search under the harness's `ToolBridge`, which offers other tools only through three of its own.

The bridge lies between `GatewaySearch` and the gateways, and would need the whole catalogue at every step. So its
definitions stay as they are, but `GatewaySearch` answers its search, and fetches a tool when the model names it.
"""

from __future__ import annotations

import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Protocol, cast

from pydantic_ai import ModelRetry, RunContext
from pydantic_ai.capabilities import ToolSearchFunc
from pydantic_ai.exceptions import ApprovalRequired, ToolFailed, UserError
from pydantic_ai.toolsets import AbstractToolset, ToolsetTool

from ..calls.origin import BRIDGE_CALL
from ..pauses.pausing import nobody_to_ask
from .matches import is_gated
from .names import KnownNames

SEARCH = 'tool_search'
_DESCRIBE = 'tool_describe'
_CALL = 'tool_call'


class Bridge(Protocol):
    """What is used of the harness's `ToolBridgeToolset`."""

    wrapped: AbstractToolset[Any]
    search: ToolSearchFunc[Any] | None
    max_results: int
    max_retries: int | None


class Dispatcher(ToolsetTool[Any]):
    """Stands for a tool of the bridge that takes another tool's `name`, until that one has been fetched."""


def bridge_among(tools: Mapping[str, ToolsetTool[Any]]) -> Bridge | None:
    """The bridge whose tools these include, if any."""
    call = tools.get(_CALL)
    return cast(Bridge, call.toolset) if call is not None and call.tool_def.tool_kind == BRIDGE_CALL else None


def dispatchers(tools: Mapping[str, ToolsetTool[Any]], bridge: Bridge, *, is_durable: bool) -> dict[str, Dispatcher]:
    """What to offer in place of the bridge's own. A fetch starts a step, and engines know steps by their order.

    Unless the application has set a limit, a wrong name ends no run. Each tool behind the bridge keeps its own retries.
    """
    return {
        name: Dispatcher(
            toolset=tools[name].toolset,
            tool_def=replace(tools[name].tool_def, sequential=is_durable or tools[name].tool_def.sequential),
            max_retries=sys.maxsize if bridge.max_retries is None else bridge.max_retries,
            args_validator=tools[name].args_validator,
        )
        for name in (_DESCRIBE, _CALL)
    }


async def dispatch(
    toolset: AbstractToolset[Any], names: KnownNames, name: str, arguments: dict[str, Any], ctx: RunContext[Any]
) -> Any:
    """Fetch the tool that the arguments name, and then have the bridge describe or call it."""
    target = arguments['name']
    tools = (await names.fetch(toolset, ctx, [target], worth_all=())).tools
    if target in tools and not is_gated(ctx, tools[target].tool_def):  # The bridge has left it outside.
        if name == _CALL:
            raise ModelRetry(f'{target} is not behind `{_CALL}`. Call it by its own name.')
        definition = tools[target].tool_def
        return {key: getattr(definition, key) for key in ('name', 'description', 'parameters_json_schema')}
    try:
        return await toolset.call_tool(name, arguments, ctx, tools[name])
    except UserError as error:
        if not isinstance(error.__cause__, ApprovalRequired):
            raise
        raise ToolFailed(nobody_to_ask(target)) from error  # A wrapper has asked, or the handler has not answered.
