"""What `GatewaySearch` needs to know of the wrappers between itself and the gateways."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from pydantic_ai import RunContext
from pydantic_ai.capabilities import AbstractCapability, CombinedCapability
from pydantic_ai.toolsets import (
    AbstractToolset,
    CombinedToolset,
    FilteredToolset,
    PreparedToolset,
    WrapperToolset,
)

from ... import _compat
from ..pauses.guards import BUILT_IN_SEARCH
from ..run import GatewayRun
from ..traversal import beneath_scaffolding, toolsets_behind


def without_built_in_search(toolset: AbstractToolset[Any]) -> AbstractToolset[Any]:
    """An agent has PydanticAI's search too when `GatewaySearch` joins only for a run."""
    if isinstance(toolset, WrapperToolset) and type(toolset) is BUILT_IN_SEARCH:
        return toolset.wrapped
    if (
        isinstance(toolset, WrapperToolset)
        and (inner := without_built_in_search(toolset.wrapped)) is not toolset.wrapped
    ):
        return replace(toolset, wrapped=inner)
    return toolset


def reachable_gateways(toolset: AbstractToolset[Any]) -> list[GatewayRun]:
    """The gateways whose own indexes can be searched, because their tools arrive as they are, or not at all."""
    toolset = beneath_scaffolding(toolset)
    if type(toolset) is PreparedToolset:  # The `prepare_tools` hooks, which PydanticAI puts around every agent.
        toolset = toolset.wrapped
    return [it for it in toolsets_behind(toolset, leaves_tools_as_they_are) if isinstance(it, GatewayRun)]


def may_hide_tools(toolset: AbstractToolset[Any], ctx: RunContext[Any]) -> bool:
    """Whether a wrapper or a `prepare_tools` hook may drop a tool of a reachable gateway. In doubt, one may."""
    root = ctx.root_capability
    toolset = beneath_scaffolding(toolset)
    if type(root) is not CombinedCapability or type(toolset) is not PreparedToolset:
        return True
    has_hook = any(type(it).prepare_tools is not AbstractCapability[Any].prepare_tools for it in root.capabilities)
    unwrapped = toolset.wrapped.toolsets if type(toolset.wrapped) is CombinedToolset else ()
    return has_hook or not all(any(gateway is it for it in unwrapped) for gateway in reachable_gateways(toolset))


def leaves_tools_as_they_are(wrapper: WrapperToolset[Any]) -> bool:
    """Whether each tool gets past this wrapper with the same name and words, or not at all."""
    if type(wrapper).get_tools is WrapperToolset[Any].get_tools or type(wrapper) is FilteredToolset:
        return True
    if _compat.is_scaffolding(wrapper):
        return True
    owner = _compat.owning_capability(wrapper)  # PydanticAI wraps the toolset of a capability to label it.
    return owner is not None and not owner.defer_loading
