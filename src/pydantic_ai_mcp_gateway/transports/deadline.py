"""Time-outs that count only the time for which this process could have been listening."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable, Generator
from contextlib import contextmanager

import anyio

_STEPS = 100
_SHORTEST_STEP = 0.01


class Deadline:
    """Runs down in a hundred steps, each of which counts for little more than its length, however late it comes.

    So while the event loop is behind with its own work, the time does not count against the server.
    """

    def __init__(self, seconds: float, on_expiry: Callable[[], object]) -> None:
        self._seconds, self._on_expiry = seconds, on_expiry
        self._loop = asyncio.get_running_loop()
        self._step = max(_SHORTEST_STEP, seconds / _STEPS)
        self._spent, self._allowed = 0.0, seconds
        self._pauses = 0
        self._schedule()

    def extend(self, limit: float) -> None:
        """Allow its whole length again from now, but no more than `limit` in all."""
        self._allowed = min(limit, self._spent + self._step + self._seconds)

    @contextmanager
    def paused(self) -> Generator[None]:
        """Stand still, as while the wait is for a person or a model."""
        self._pauses += 1
        try:
            yield
        finally:
            self._pauses -= 1

    def cancel(self) -> None:
        """Never expire."""
        self._timer.cancel()

    def _schedule(self) -> None:
        self._timer = self._loop.call_later(min(self._step, self._allowed - self._spent), self._tick, self._loop.time())

    def _tick(self, since: float) -> None:
        if not self._pauses:
            self._spent += min(self._loop.time() - since, self._step + _SHORTEST_STEP)
        if self._spent >= self._allowed or math.isclose(self._spent, self._allowed):
            self._on_expiry()
        else:
            self._schedule()


@contextmanager
def move_on_after(seconds: float | None) -> Generator[anyio.CancelScope]:
    """Like `anyio.move_on_after`, by a `Deadline`."""
    with anyio.CancelScope() as scope:
        deadline = None if seconds is None else Deadline(seconds, scope.cancel)
        try:
            yield scope
        finally:
            if deadline is not None:
                deadline.cancel()
