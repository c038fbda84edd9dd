"""Sends requests, repeats those that are safe to repeat, and keeps a pool for each event loop while it is held."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import AsyncGenerator, Callable
from contextlib import asynccontextmanager
from typing import TypeVar

import anyio
from mcp import types

from .._utils import object_token
from ..errors import UpstreamError
from ..identity import Route
from ..limits import Limits
from ..transports import tasks
from ..transports.failures import not_authorized
from ..transports.session import ping
from .attempt import Attempt, Cause, Request
from .health import Health
from .lost_state import LastWrites
from .pool import Pool

T = TypeVar('T')


class ConnectionManager:
    """Sends a gateway's requests to its upstreams. It owns the servers' `Health`, and a `Pool` for each event loop.

    A pool exists only while something holds it, such as a run or an `async with gateway` block. So take a hold with
    `hold` or `held` before you send. Any thread and event loop may use one manager.
    """

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.health = Health(limits.max_catalogs)
        self._writes = LastWrites(limits.max_catalogs)
        self.on_tools_changed: Callable[[str, str | None], None] = lambda _endpoint, _user: None
        self._lock = threading.Lock()
        self._pools: dict[asyncio.AbstractEventLoop, Pool] = {}

    @property
    def pool(self) -> Pool:
        """The running event loop's pool. The caller must be holding it."""
        return self._pools[asyncio.get_running_loop()]

    @property
    def held_pool(self) -> Pool | None:
        """The running event loop's pool, if anything holds it."""
        return self._pools.get(asyncio.get_running_loop())

    @property
    def is_held(self) -> bool:
        """Whether anything holds a pool."""
        return bool(self._pools)

    def hold(self, *, lasting: bool = False) -> Pool:
        """Keep this event loop's connections open until `release`. `lasting` says that this spans many runs."""
        loop = asyncio.get_running_loop()
        with self._lock:
            if loop not in self._pools:
                self._pools = {other: pool for other, pool in self._pools.items() if not other.is_closed()}
                self._pools[loop] = Pool(self.limits, self.health, self.on_tools_changed)
            pool = self._pools[loop]
            pool.holds += 1
            pool.is_lasting |= lasting
        return pool

    async def release(self, pool: Pool) -> None:
        """Give up a hold, from any task or event loop.

        The last release closes the pool, even if its task is cancelled.
        """
        with self._lock:
            pool.holds -= 1
            if pool.holds:
                return
            self._pools.pop(pool.loop, None)
        with anyio.CancelScope(shield=True):
            if pool.loop is asyncio.get_running_loop():
                await pool.close()
            elif pool.loop.is_running():
                await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(pool.close(), pool.loop))
            elif not pool.loop.is_closed():
                await asyncio.to_thread(pool.loop.run_until_complete, pool.close())

    @asynccontextmanager
    async def held(self, *, lasting: bool = False) -> AsyncGenerator[None]:
        """Hold the pool within the block."""
        pool = self.hold(lasting=lasting)
        try:
            yield
        finally:
            await self.release(pool)

    async def request(self, route: Route, request: Request[T]) -> T:
        """Send a request. It is repeated at most once for each cause, and only if that cannot run a write twice."""
        if (refusal := self.health.told_to_wait(route)) is not None:
            raise refusal
        causes: set[Cause] = set()
        while True:
            self._check_credentials(route)
            attempt = Attempt(self.pool, self.health, self._writes, self._lifetime(), route, request)
            try:
                return await attempt.run()
            except UpstreamError as error:
                cause = attempt.retry_cause(error, causes)
                if cause is None or cause in causes:
                    attempt.record_failure(error)
                    raise
                causes.add(cause)
            if cause == 'credentials':
                route = await route.again()
            if request.before_repeat is not None:
                await request.before_repeat(route)

    async def ping(self, route: Route) -> None:
        """Raise unless the upstream answers."""
        await self.request(route, Request(send=lambda client, _: ping(client), repeatable=True, is_listing=True))

    async def start_process(self, route: Route) -> None:
        """Start the caller's own process, unless it is running."""

        async def send_nothing(*_: object) -> None: ...

        await self.request(route, Request(send=send_nothing, repeatable=True, is_listing=True, needs_own_process=True))

    def runs_tasks(self, route: Route) -> bool:
        """Whether the route's client has the tasks extension, and the server is known to speak protocol 2026-07-28."""
        has_extension = tasks.EXTENSION in (route.endpoint.options.get('extensions') or ())
        return has_extension and isinstance(self.health.era(route.endpoint.key), types.DiscoverResult)

    def _lifetime(self) -> str:
        """Names the span for which sessions are expected to last: an `async with gateway` in any thread, or the run."""
        return object_token(next((pool for pool in list(self._pools.values()) if pool.is_lasting), self.pool))

    def _check_credentials(self, route: Route) -> None:
        if route.endpoint.failure is not None:
            raise route.endpoint.failure
        if (sign_in := route.credentials.sign_in) is not None and sign_in.failure is not None:
            error = not_authorized(route.credentials, sign_in.failure)
            self.health.failed(route, error, back_off='user')
            raise error
