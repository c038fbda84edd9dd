"""Search under the harness's `ToolBridge`, which offers other tools only through three of its own.

The bridge lies between `GatewaySearch` and the gateways, and would need the whole catalogue at every step. So its
definitions stay as they are, but `GatewaySearch` answers its search, and fetches a tool when the model names it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Protocol, cast

from pydantic_ai.capabilities import ToolSearchFunc
from pydantic_ai.toolsets import AbstractToolset, ToolsetTool

from ..calls.origin import BRIDGE_CALL

SEARCH = 'tool_search'
_DESCRIBE = 'tool_describe'
_CALL = 'tool_call'


class Bridge(Protocol):
    """What is used of the harness's `ToolBridgeToolset`."""

    wrapped: AbstractToolset[Any]
    search: ToolSearchFunc[Any] | None
    max_results: int


class Dispatcher(ToolsetTool[Any]):
    """Stands for a tool of the bridge that takes another tool's `name`, until that one has been fetched."""


def bridge_among(tools: Mapping[str, ToolsetTool[Any]]) -> Bridge | None:
    """The bridge whose tools these include, if any."""
    call = tools.get(_CALL)
    return cast(Bridge, call.toolset) if call is not None and call.tool_def.tool_kind == BRIDGE_CALL else None


def dispatchers(tools: Mapping[str, ToolsetTool[Any]], *, is_durable: bool) -> dict[str, Dispatcher]:
    """What to offer in place of the bridge's own. A fetch starts a step, and engines know steps by their order."""
    return {
        name: Dispatcher(
            toolset=tools[name].toolset,
            tool_def=replace(tools[name].tool_def, sequential=is_durable or tools[name].tool_def.sequential),
            max_retries=tools[name].max_retries,
            args_validator=tools[name].args_validator,
        )
        for name in (_DESCRIBE, _CALL)
    }
