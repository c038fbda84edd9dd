"""Sharing the event loop during long work."""

from __future__ import annotations

import asyncio
from time import perf_counter

SLICE_SECONDS = 0.001
"""How long work goes on before other tasks get a turn."""


class Pacer:
    """Cuts one task's work into slices of time."""

    def __init__(self) -> None:
        self._deadline = perf_counter() + SLICE_SECONDS

    async def tick(self) -> None:
        """Let other tasks run if this slice is used up."""
        if perf_counter() >= self._deadline:
            await asyncio.sleep(0)
            self._deadline = perf_counter() + SLICE_SECONDS
