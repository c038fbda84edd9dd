"""Keeping the event loop free during long work: in slices, or in a thread."""

from __future__ import annotations

import asyncio
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from time import perf_counter
from typing import TypeVar

T = TypeVar('T')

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


def start_thread(work: Callable[[], T]) -> Future[T]:
    """Do the work in a daemon thread that ends with it. An executor's threads would stay, and delay the exit."""
    future: Future[T] = Future()
    future.set_running_or_notify_cancel()  # so that a waiter that is cancelled cannot cancel it for the others

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name='mcp-gateway-search', daemon=True).start()
    return future


async def in_thread(work: Callable[[], T]) -> T:
    """Wait for `start_thread`."""
    return await asyncio.wrap_future(start_thread(work))
