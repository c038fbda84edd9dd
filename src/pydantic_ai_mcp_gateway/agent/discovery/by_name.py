"""Finds out whether a tool that is not loaded could be called by its name.

A wrapper outside `GatewaySearch` may offer tools only through one of its own, as PydanticAI does for a capability with
little authority. Nothing says so, but it shows in what comes out of the run's toolsets.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from pydantic_ai import RunContext
from pydantic_ai.toolsets import ToolsetTool

from .history import ToolHistory


@dataclass
class TrialOffer:
    """A marker in `tool_call_metadata`. It has `GuessedCalls` return these tools too, and ask no toolset for any."""

    tools: Mapping[str, ToolsetTool[Any]]


async def can_be_called_by_name(ctx: RunContext[Any], tools: Mapping[str, ToolsetTool[Any]]) -> bool:
    """Whether a call of any of these tools by its name would run."""
    if not tools or ctx.tool_manager is None or not ToolHistory.of(ctx.messages).withdrawn.isdisjoint(tools):
        return False
    found = {*ctx.discovered_tool_names, *tools}
    trial = replace(ctx, discovered_tool_names=found, tool_call_metadata=TrialOffer(tools))
    return tools.keys() <= (await ctx.tool_manager.toolset.get_tools(trial)).keys()
