"""Notices that a user's call is about to go into another session than the one that their earlier writes went to.

A write may leave state in its session or process, as `use_project('staging')` does. If that is replaced, the next write
would act on the defaults, and report success. So it is held back until whoever made it has been told.
"""

from __future__ import annotations

import threading
import time
from dataclasses import dataclass

from cachetools import LRUCache

from ..errors import UpstreamError
from ..identity import Key, Route

_LOST = 'has a new session, so whatever earlier calls had chosen or set up in the old one is gone'

ENDED = (
    "[The server's session has ended with this call, so a later call finds nothing that this one has chosen or set up.]"
)
"""The note on a write whose session no later request can use."""


class StateLostError(UpstreamError):
    """A write was not sent, because the session that had carried its user's earlier writes has been replaced."""


@dataclass
class _Trace:
    """Where a user's latest write went, and what they have been told since that session was replaced."""

    session: str
    pool: str
    run: str
    has_noted: bool = False
    held_at: float | None = None
    held_in_step: object = None


class LastWrites:
    """Remembers the session of each user's latest write. Every event loop that uses a gateway shares one instance."""

    def __init__(self, size: int) -> None:
        self._lock = threading.Lock()
        self._writes: LRUCache[Key, _Trace] = LRUCache(size)

    def record(self, route: Route, session: str, pool: str) -> None:
        """Note that this session, of this pool, has answered a write."""
        write = _Trace(session, pool, _run(route))
        with self._lock:
            for key in filter(None, (_of_user(route), _of_conversation(route))):
                self._writes[key] = write

    def check(self, route: Route, session: str, pool: str, *, is_write: bool) -> str | None:
        """Check a call that is about to go into this session, and return a note for its result if one is due.

        Raises:
            StateLostError: It is a write, and whoever made it cannot know yet that their state is lost.
        """
        caller = route.caller
        step = None if caller.step is None or caller.run_id is None else (caller.run_id, caller.step)
        with self._lock:
            lost = self._lost(route, session, pool)
            if not is_write:
                unnoted = [write for write in lost if not write.has_noted and write.held_at is None]
                for write in unnoted:
                    write.has_noted = True
                return f'[Upstream {route.name!r} {_LOST}.]' if unnoted else None

            untold = [write for write in lost if write.held_at is None]
            for write in untold:
                write.held_at, write.held_in_step = time.monotonic(), step
            # A write that was made beside the refused one was made before anyone could read the refusal.
            is_beside = any(
                caller.operation.began <= (write.held_at or 0) or (step is not None and step == write.held_in_step)
                for write in lost
            )
        if untold or is_beside:
            reason = f'{_LOST}. This call has not run. Set that up again if you need it, and then repeat the call'
            raise StateLostError(route.name, reason)
        return None

    def _lost(self, route: Route, session: str, pool: str) -> list[_Trace]:
        """The caller's latest writes that went to other sessions."""
        if not self._writes.currsize:
            return []
        run = _run(route)
        writes = [self._writes.get(_of_user(route))]
        # Someone else may have chosen the same conversation ID, but they have none of its history.
        if (key := _of_conversation(route)) and (write := self._writes.get(key)):
            writes.append(write if route.caller.continues or write.run == run else None)
        # Outside `async with gateway`, the pool ends with the run, and nobody expects a session to outlast that.
        return [it for it in writes if it and it.session != session and (it.pool == pool or it.run == run)]


def _of_user(route: Route) -> Key:
    """Finds a session that has expired, crashed or made room, or a process that a new token has replaced."""
    return *route.keys.pin, route.keys.owner


def _of_conversation(route: Route) -> Key | None:
    """Finds a session that a conversation has left, as when a stranger's headers have changed."""
    conversation = route.caller.conversation_id
    who = route.keys.person if route.principal.is_named else str(route.principal.tenant)
    return None if conversation is None else (route.name, who, conversation)


def _run(route: Route) -> str:
    return route.caller.run_id or route.caller.run.token
