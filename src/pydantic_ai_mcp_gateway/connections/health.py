"""What is known of each server: its protocol, its last failure, and when to try it again."""

from __future__ import annotations

import copy
import random
import threading
import time
from dataclasses import dataclass, replace
from typing import Literal

from cachetools import LRUCache
from mcp import types

from .._utils import Memo, logger, printable
from ..errors import (
    SignInRequiredError,
    UpstreamError,
    UpstreamStatusError,
    UpstreamTimeoutError,
    UpstreamUnavailableError,
)
from ..identity import Key, Route

Era = types.DiscoverResult | Literal['legacy']

_FIRST_DELAY = 1.0
_MAX_DELAY = 30.0
_MAX_RETRY_AFTER = 300.0


@dataclass
class HealthReport:
    """What the latest requests have shown of one upstream. `UpstreamStatus` is made from it."""

    state: Literal['idle', 'ready', 'down'] = 'idle'
    protocol_version: str | None = None
    last_error: str | None = None

    only_for: str | None = None
    """The `Keys.owner` who alone may see `last_error`, because it may quote their call or their process."""

    for_others: str | None = None


@dataclass
class _BackOff:
    """A server's latest failure, and when to try the server again. `delay` doubles with each further failure."""

    error: UpstreamError
    delay: float
    retry_at: float
    only_for: str | None
    """The `Keys.owner` whose call the server has answered with this error, if it was a call."""


@dataclass
class _Hang:
    """The user for whom a server last timed out, and until when others should not wait long for that server."""

    user: str
    until: float


class Health:
    """Tracks each server's status, protocol era and back-off, so that a failing server is not tried by every request.

    One instance is shared by every event loop and thread that uses a gateway.
    """

    def __init__(self, size: int) -> None:
        self._lock = threading.Lock()
        self._reports = Memo[Key, HealthReport](size)
        self._overall = Memo[str, HealthReport](size)
        self._back_offs: LRUCache[Key, _BackOff] = LRUCache(size)
        self._hangs: LRUCache[Key, _Hang] = LRUCache(size)
        self._eras: LRUCache[str, Era] = LRUCache(size)

    def overall(self, upstream: str) -> HealthReport:
        """The status of a fixed upstream, from whichever user last reached it."""
        return self._overall.get(upstream, HealthReport)

    def report(self, route: Route) -> HealthReport:
        """The status for one caller. Until their first request, it shows what other users found of the same server."""
        if route.endpoint.failure is not None:
            return HealthReport('down', None, route.endpoint.failure.summary)
        own = self._reports.get(route.keys.status, HealthReport)
        if own != HealthReport():
            return own if own.only_for in (None, route.keys.owner) else replace(own, last_error=own.for_others)
        if (outage := self.outage(route)) is not None:
            return HealthReport('down', None, str(outage) if route.endpoint.is_http else outage.summary)
        if route.keys.overall_status is None or route.resolved.has_source_function:
            return own
        return replace(self.overall(route.keys.overall_status), last_error=None)

    def era(self, endpoint_key: str) -> Era | None:
        """What the version probe last found, so that the next connection can skip it."""
        with self._lock:
            return self._eras.get(endpoint_key)

    def set_era(self, endpoint_key: str, era: Era | None) -> None:
        """Remember what the version probe found, or forget it."""
        with self._lock:
            if era is None:
                self._eras.pop(endpoint_key, None)
            else:
                self._eras[endpoint_key] = era

    def outage(self, route: Route) -> UpstreamError | None:
        """The failure that this route is backing off from, or `None` if the server may be tried."""
        if not self._back_offs.currsize:
            return None
        with self._lock:
            for key in (route.keys.health, route.keys.own_health):
                if (back_off := self._back_offs.get(key)) is not None and time.monotonic() < back_off.retry_at:
                    is_own = back_off.only_for in (None, route.keys.owner)
                    return _without_traceback(back_off.error) if is_own else _without_words(back_off.error)
        return None

    def told_to_wait(self, route: Route) -> UpstreamStatusError | None:
        """The HTTP error whose `Retry-After` has yet to pass, if there is one."""
        error = self.outage(route)
        return error if isinstance(error, UpstreamStatusError) and error.retry_after is not None else None

    def has_failed(self, route: Route) -> bool:
        """Whether the server was down when it was last tried."""
        if not self._back_offs.currsize:
            return False
        with self._lock:
            return route.keys.health in self._back_offs

    def hung_lately(self, route: Route) -> bool:
        """Whether a request to the server has recently timed out, for any user."""
        with self._lock:
            hang = self._hangs.get(route.keys.health)
        return hang is not None and time.monotonic() < hang.until

    def succeeded(self, route: Route, protocol_version: str | None) -> None:
        """Record that the server has answered. That ends its back-off, but not a `Retry-After`."""
        reports = self._reports_of(route)
        if reports[-1].state == 'down':
            logger.info('Upstream %r is back.', route.name)
        for report in reports:
            report.state, report.protocol_version = 'ready', protocol_version
        must_wait = self.told_to_wait(route)  # The answer may be to a request that was sent before that.
        with self._lock:
            self._back_offs.pop(route.keys.health, None)
            if not must_wait:
                self._back_offs.pop(route.keys.own_health, None)
            self._hangs.pop(route.keys.health, None)

    def failed(
        self,
        route: Route,
        error: UpstreamError,
        *,
        back_off: Literal['user', 'everyone'] | None,
        of_a_call: bool = False,
    ) -> None:
        """Record and log a failure, and start a back-off for this user, for everyone, or with `None` for nobody.

        A time-out backs off for one user at first, and for everyone once a second user has had one. With `of_a_call`,
        only the caller is shown the error in their status.
        """
        if isinstance(error, SignInRequiredError):
            return
        own, *overall = reports = self._reports_of(route)
        # A process's stderr is about all of its calls, so it is for its one user, and for no user of a shared one.
        is_shared_process = route.scope == 'shared' and not route.endpoint.is_http
        own.last_error = error.summary if is_shared_process else str(error)
        own.only_for = route.keys.owner if of_a_call or not route.endpoint.is_http else None
        own.for_others = None if of_a_call else error.summary
        for report in overall:
            report.last_error = str(error)
        logger.warning('%s', printable(' '.join(str(error).splitlines())))
        refused_user = isinstance(error, UpstreamStatusError) and error.status_code in (401, 403)
        if back_off is None or refused_user:
            return
        now, hung = time.monotonic(), isinstance(error, UpstreamTimeoutError)
        user = route.keys.person
        with self._lock:
            hang = self._hangs.get(route.keys.health) if hung else None
            if hang is not None and hang.user != user:
                back_off = 'everyone'
            key = route.keys.health if back_off == 'everyone' else route.keys.own_health
            last = self._back_offs.get(key)
            if last is not None and now < last.retry_at:
                return  # Requests that fail together count as one failure.
            delay = min(_MAX_DELAY, last.delay * 2 if last else max(_FIRST_DELAY, route.connect_timeout * hung))
            wait = delay * random.uniform(0.75, 1.25)
            if isinstance(error, UpstreamStatusError) and error.retry_after is not None:
                wait = min(error.retry_after, _MAX_RETRY_AFTER)
            self._back_offs[key] = _BackOff(
                _without_traceback(error), delay, now + wait, route.keys.owner if of_a_call else None
            )
            if hung:
                self._hangs[route.keys.health] = _Hang(user, now + wait + 5 * route.connect_timeout)
        if isinstance(error, UpstreamUnavailableError) or (
            isinstance(error, UpstreamStatusError) and error.status_code >= 500
        ):
            for report in reports:
                report.state = 'down'

    def _reports_of(self, route: Route) -> list[HealthReport]:
        own, overall = self._reports.get(route.keys.status, HealthReport), route.keys.overall_status
        return [own] if overall is None else [own, self.overall(overall)]


def _without_words(error: UpstreamError) -> UpstreamError:
    """The failure of one user's call, for another who shares the pause that it has earned."""
    if not isinstance(error, UpstreamStatusError):
        return _without_traceback(error)
    plain = UpstreamStatusError(error.upstream, f'has asked for a pause (HTTP {error.status_code}); try again later')
    plain.status_code, plain.retry_after = error.status_code, error.retry_after
    return plain


def _without_traceback(error: UpstreamError) -> UpstreamError:
    """A copy without the traceback, which would keep one user's run alive and show it to the next."""
    return copy.copy(error)
