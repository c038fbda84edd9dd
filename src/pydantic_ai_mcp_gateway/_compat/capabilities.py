"""Finds the capabilities of a run."""

from __future__ import annotations

from typing import Any, cast

from pydantic_ai import RunContext
from pydantic_ai.capabilities import WrapperCapability


def capabilities_of(ctx: RunContext[Any]) -> list[object]:
    """The run's capabilities and what they wrap. Unlike `ctx.capabilities`, this works in a Temporal activity."""
    found: list[object] = []
    if ctx.root_capability is not None:
        ctx.root_capability.apply(found.append)
    for capability in found:
        if isinstance(capability, WrapperCapability):
            found.append(cast(WrapperCapability[Any], capability).wrapped)
    return found
