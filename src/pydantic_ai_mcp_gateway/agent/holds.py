"""Keeps a run's connections open between steps.

At every step at which a toolset factory returns a new object, PydanticAI exits the old toolset and only then enters
the new one. The old one therefore parks its hold here, and the new one takes it over.
"""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator
from contextlib import asynccontextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from pydantic_ai.toolsets import AbstractToolset

from ..core.gateway import Gateway, Hold

_SECONDS_TO_CLAIM = 1.0


@dataclass(eq=False)
class _Parked:
    """A hold that waits for the next step's toolset, and the timer that releases it if none comes."""

    hold: Hold
    run_id: str | None
    timer: asyncio.Task[None] | None = None


# The exit and the entry happen one after the other in one task, so a context variable reaches from one to the other.
_parked: ContextVar[list[_Parked]] = ContextVar('parked')


async def acquire(gateway: Gateway, run_id: str | None) -> Hold:
    """Hold the gateway's connections for a run, taking over from the toolset of the step before."""
    parked = _parked.get([])
    for earlier in parked:
        if earlier.run_id == run_id and list(earlier.hold.gateway.fixed_upstreams) == list(gateway.fixed_upstreams):
            hold = earlier.hold.pass_on(gateway)
            await _release(parked, earlier)
            return hold
    return Hold(gateway)


def park(hold: Hold, run_id: str | None) -> None:
    """Leave the hold for the next step's toolset. If the factory gives none, it is released shortly."""
    _parked.set(parked := _parked.get([]))
    parked.append(entry := _Parked(hold, run_id))

    async def expire() -> None:
        try:
            await asyncio.sleep(_SECONDS_TO_CLAIM)
        finally:
            entry.timer = None
            await _release(parked, entry)

    entry.timer = asyncio.create_task(expire())


@asynccontextmanager
async def step_change() -> AsyncGenerator[None]:
    """Wrap the change from one step to the next, and then release at once each hold that nobody has taken over."""
    parked: list[_Parked] = []
    token = _parked.set(parked)
    try:
        yield
    finally:
        _parked.reset(token)
        for entry in list(parked):
            await _release(parked, entry)


def is_part_of(root: AbstractToolset[Any], toolset: AbstractToolset[Any]) -> bool:
    """Whether the toolset is among those under `root`.

    This tells a swap from the end of a run: a toolset that is swapped out has left the tree by the time it exits.
    """
    leaves: list[AbstractToolset[Any]] = []
    root.apply(leaves.append)
    return any(leaf is toolset for leaf in leaves)


async def _release(parked: list[_Parked], entry: _Parked) -> None:
    if entry in parked:
        parked.remove(entry)
        if entry.timer is not None:
            entry.timer.cancel()
        await entry.hold.release()
