"""Sharing the event loop during long work."""

from __future__ import annotations

import asyncio
import weakref
from time import perf_counter

SLICE_SECONDS = 0.001
"""How long work goes on before other tasks get a turn."""

_queues: weakref.WeakValueDictionary[int, asyncio.Lock] = weakref.WeakValueDictionary()


class Pacer:
    """Cuts one task's work into slices of time. However many tasks do that, an event loop runs one slice at a turn."""

    def __init__(self) -> None:
        self._deadline = perf_counter() + SLICE_SECONDS

    async def tick(self) -> None:
        """Let other tasks run if this slice is used up."""
        if perf_counter() >= self._deadline:
            async with _queues.setdefault(id(asyncio.get_running_loop()), asyncio.Lock()):
                yielded = perf_counter()
                await asyncio.sleep(0)
            # A busy loop has few turns, so the slices grow with them, or the work would never end.
            now = perf_counter()
            self._deadline = now + min(max(SLICE_SECONDS, (now - yielded) / 2), 50 * SLICE_SECONDS)
