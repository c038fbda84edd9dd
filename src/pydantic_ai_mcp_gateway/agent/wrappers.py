"""Finds the gateways whose own indexes can be searched, because no wrapper above them rewrites their tools."""

from __future__ import annotations

from typing import Any

from pydantic_ai.toolsets import (
    AbstractToolset,
    CombinedToolset,
    DynamicToolset,
    FilteredToolset,
    PreparedToolset,
    WrapperToolset,
)

from .. import _compat
from .run import GatewayRun


def reachable_gateways(toolset: AbstractToolset[Any]) -> list[GatewayRun]:
    """The gateways under an agent's toolset whose tools arrive as they are, or not at all."""
    if type(toolset) is PreparedToolset:  # The `prepare_tools` hooks, which PydanticAI puts around every agent.
        toolset = toolset.wrapped
    return _walk(toolset)


def _walk(toolset: AbstractToolset[Any] | None) -> list[GatewayRun]:
    if isinstance(toolset, GatewayRun):
        return [toolset]
    if type(toolset) is CombinedToolset:
        return [gateway for child in toolset.toolsets for gateway in _walk(child)]
    if type(toolset) is DynamicToolset:
        return _walk(_compat.current_toolset(toolset))
    if isinstance(toolset, WrapperToolset):
        owned = isinstance(toolset, _compat.CapabilityOwnedToolset) and not toolset.capability.defer_loading
        passes_on = type(toolset).get_tools is WrapperToolset[Any].get_tools
        if owned or passes_on or type(toolset) is FilteredToolset:
            return _walk(toolset.wrapped)
    return []
