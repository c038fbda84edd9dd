"""Walks down an agent's tree of toolsets, past only those wrappers that the caller accepts."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from pydantic_ai.toolsets import AbstractToolset, CombinedToolset, DynamicToolset, WrapperToolset

from .. import _compat


def beneath_scaffolding(toolset: AbstractToolset[Any]) -> AbstractToolset[Any]:
    """The toolset inside the wrappers that PydanticAI has added for its own purposes."""
    while isinstance(toolset, WrapperToolset) and _compat.is_scaffolding(toolset):
        toolset = toolset.wrapped
    return toolset


def toolsets_behind(
    toolset: AbstractToolset[Any] | None, can_pass: Callable[[WrapperToolset[Any]], bool]
) -> Iterator[AbstractToolset[Any]]:
    """The innermost toolsets that can be reached through wrappers for which `can_pass` is true.

    A subclass of `CombinedToolset` or `DynamicToolset` may do anything to its tools, so it is not looked into.
    """
    if type(toolset) is CombinedToolset:
        for child in toolset.toolsets:
            yield from toolsets_behind(child, can_pass)
    elif type(toolset) is DynamicToolset:
        yield from toolsets_behind(_compat.current_toolset(toolset), can_pass)
    elif isinstance(toolset, WrapperToolset):
        if can_pass(toolset):
            yield from toolsets_behind(toolset.wrapped, can_pass)
    elif toolset is not None:
        yield toolset
