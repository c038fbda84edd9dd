"""Bounds the wait for an `OAuthApp`'s store, so that one that hangs does not hold up every search."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from mcp.client.oauth import OAuthError, OAuthUnavailableError, UserAuth

from .._utils import Memo, object_token
from .inherited import plain_store

T = TypeVar('T')

_WAIT = 2.0
_WAIT_AFTER_A_HANG = 0.25
_LONGEST_ACCESS = 10.0
_FIRST_DELAY, _MAX_DELAY = 1.0, 8.0

_USERS_TO_BE_SURE = 3
"""After time-outs for this many users, the store is skipped for all. One user's row may just be locked."""


class _StoreHealth:
    """Tracks when one token store last answered, for whom it has timed out, and its back-off."""

    def __init__(self) -> None:
        self.answered_at = self.delay = self.retry_at = 0.0
        self.kept_waiting: set[str] = set()

    def is_left_alone_for(self, user: str) -> bool:
        is_affected = user in self.kept_waiting or len(self.kept_waiting) >= _USERS_TO_BE_SURE
        return is_affected and time.monotonic() < self.retry_at

    def note_end(self, access: asyncio.Task[Any]) -> None:
        if not access.cancelled() and access.exception() is None:
            self.answered_at, self.delay, self.retry_at = time.monotonic(), 0.0, 0.0
            self.kept_waiting.clear()

    def note_hang(self, user: str) -> None:
        if len(self.kept_waiting) < _USERS_TO_BE_SURE:
            self.kept_waiting.add(user)
        if (now := time.monotonic()) >= self.retry_at:  # Accesses that hang together count as one.
            self.delay = min(_MAX_DELAY, 2 * self.delay or _FIRST_DELAY)
            self.retry_at = now + self.delay


_stores = Memo[str, _StoreHealth](1_000)
_accesses: set[asyncio.Task[Any]] = set()


async def without_hanging(auth: UserAuth, access: Callable[[], Awaitable[T]]) -> T:
    """Run a function that uses the store of `auth`.

    An access that takes too long is not cancelled. It goes on in the background for a while, and if it is answered, the
    back-off ends.

    Raises:
        OAuthUnavailableError: The store has not answered in time, now or lately.
    """
    health = _stores.get(object_token(plain_store(auth)), _StoreHealth)
    if health.is_left_alone_for(auth.user_id):
        raise _not_answering()
    task = asyncio.create_task(_bounded(access))
    _accesses.add(task)
    task.add_done_callback(_accesses.discard)
    task.add_done_callback(health.note_end)
    while not task.done():
        began = time.monotonic()
        await asyncio.wait([task], timeout=_WAIT_AFTER_A_HANG if health.delay else _WAIT)
        if not task.done() and health.answered_at < began:  # A store that answers others is only busy.
            health.note_hang(auth.user_id)
            raise _not_answering()
    return task.result()


async def _bounded(access: Callable[[], Awaitable[T]]) -> T:
    try:
        async with asyncio.timeout(_LONGEST_ACCESS):
            return await access()
    except OAuthError:
        raise
    except TimeoutError:
        raise _not_answering() from None
    except Exception as exc:
        raise OAuthUnavailableError(f'The OAuth store failed with {type(exc).__name__}', reason='store_failed') from exc


def _not_answering() -> OAuthUnavailableError:
    return OAuthUnavailableError('The OAuth store is not answering', reason='store_failed')
