"""Notices that a user's call is about to go into another session than the one that their earlier writes went to.

A write may leave state in its session or process, as `use_project('staging')` does. If that is replaced, the next write
would act on the defaults, and report success. So it is held back until whoever made it has been told.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass

from cachetools import LRUCache

from ..errors import UpstreamError
from ..identity import Key, Route

_LOST = 'has a new session, so whatever earlier calls had chosen or set up in the old one is gone'

ENDED = (
    "[The server's session has ended with this call, so a later call finds nothing that this one has chosen or set up.]"
)
"""The note on a write whose session no later request can use."""


def note_of_loss(upstream: str) -> str:
    """The note on a read that has gone into a new session. It is the result's last block."""
    return f'[Upstream {upstream!r} {_LOST}.]'


class StateLostError(UpstreamError):
    """A write was not sent, because the session that had carried its user's earlier writes has been replaced."""


@dataclass
class _Trace:
    """Where a user's latest write went, and what they have been told since that session was replaced."""

    session: str
    lifetime: str
    run: str
    has_noted: bool = False
    held_at: float | None = None
    held_in_step: object = None


class LastWrites:
    """Remembers the session of each user's latest write. Every event loop that uses a gateway shares one instance."""

    def __init__(self, size: int) -> None:
        self._lock = threading.Lock()
        self._writes: LRUCache[Key, _Trace] = LRUCache(size)
        self._anywhere: LRUCache[Key, _Trace] = LRUCache(size)  # Apart, since each write of a stranger adds to it.

    def record(self, route: Route, session: str, lifetime: str) -> None:
        """Note that this session has carried a write."""
        run = _run(route)
        with self._lock:
            # Each key has a trace of its own, so that to tell one conversation is not to have told another.
            for key in (_at_this_address(route), _in_this_conversation(route)):
                self._writes[key] = _Trace(session, lifetime, run)
            for key in _at_any_address(route, [None, run, route.caller.call_mark]):
                self._anywhere[key] = _Trace(session, lifetime, run)

    def check(self, route: Route, session: str, lifetime: str, *, is_write: bool) -> str | None:
        """Check a call that is about to go into this session, and return a note for its result if one is due.

        Raises:
            StateLostError: It is a write, and whoever made it cannot know yet that their state is lost.
        """
        caller = route.caller
        step = None if caller.step is None or caller.run_id is None else (caller.run_id, caller.step)
        with self._lock:
            lost, is_relied_on = self._lost(route, session, lifetime)
            if not (is_write and is_relied_on):
                unnoted = [write for write in lost if not write.has_noted and write.held_at is None]
                for write in unnoted:
                    write.has_noted = True
                return note_of_loss(route.name) if unnoted else None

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

    def _lost(self, route: Route, session: str, lifetime: str) -> tuple[list[_Trace], bool]:
        """The caller's latest write if it went to another session, and whether this call may count on that."""
        run = _run(route)

        def elsewhere(write: _Trace | None) -> list[_Trace]:
            # Outside `async with gateway`, the pool ends with the run, and nobody expects a session to outlast that.
            is_expected = write and (write.lifetime == lifetime or write.run == run)
            return [write] if write and is_expected and write.session != session else []

        if (own := self._writes.get(_at_this_address(route))) is not None:
            return [*elsewhere(own), *elsewhere(self._writes.get(_in_this_conversation(route)))], True
        keys = _at_any_address(route, [run, *reversed(route.caller.earlier_runs)])
        lost = elsewhere(next(filter(None, map(self._anywhere.get, keys)), None))
        return lost, bool(route.caller.earlier_runs) or any(write.run == run for write in lost)


def _at_this_address(route: Route) -> Key:
    """Finds a session that has expired, crashed or made room, or a process that a volatile value has replaced."""
    return *route.keys.pin, route.keys.owner


def _in_this_conversation(route: Route) -> Key:
    return *_at_this_address(route), str(route.caller.conversation_id)


def _at_any_address(route: Route, marks: Sequence[str | None]) -> list[Key]:
    """Finds a session that was left because an address, a sign-in or a stranger's headers have changed."""
    of_person = route.name, route.keys.person, str(route.keys.conversation)
    if route.principal.is_named:
        return [of_person]
    # Someone else may have chosen a stranger's conversation ID, so only the runs and calls of their own history count.
    conversation = route.name, str(route.principal.tenant), route.caller.conversation_id or _run(route)
    return [*((*conversation, str(mark)) for mark in marks), *([of_person] if route.principal.forwarded else [])]


def _run(route: Route) -> str:
    return route.caller.run_id or route.caller.run.token
