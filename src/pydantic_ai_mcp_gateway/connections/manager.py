"""Sends requests, repeats those that are safe to repeat, and keeps a pool for each event loop while it is held."""

from __future__ import annotations

import asyncio
import contextvars
import threading
from collections.abc import AsyncGenerator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import anyio
from fastmcp import Client
from fastmcp.telemetry import suppress_fastmcp_telemetry

from ..errors import (
    GatewayError,
    UpstreamError,
    UpstreamStatusError,
    UpstreamTimeoutError,
    UpstreamUnavailableError,
)
from ..identity.routing import Route
from ..limits import Limits
from ..transports.exchange import Exchange, current_exchange
from ..transports.failures import ProtocolError, SessionLostError, explain
from ..transports.session import ping
from .callbacks import NoTurnError
from .connection import Connection
from .health import Health
from .pool import Pool

T = TypeVar('T')


@dataclass(kw_only=True)
class Request(Generic[T]):
    """What to send, and how a failure to send it may be handled."""

    send: Callable[[Client[Any], Exchange], Awaitable[T]]

    repeatable: bool
    """Whether running twice does no harm."""

    is_listing: bool = False
    """A listing has the shorter time-out, and its failure starts a back-off."""

    protocol_headers: Mapping[str, str] = field(default_factory=dict[str, str])
    """Sent only in the protocol versions that have no session."""


class Connections:
    """A gateway's way to its upstreams, from any thread and event loop."""

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.health = Health(limits.max_catalogs)
        self.on_tools_changed: Callable[[str, str | None], None] = lambda _endpoint, _user: None
        self._lock = threading.Lock()
        self._pools: dict[asyncio.AbstractEventLoop, Pool] = {}

    @property
    def pool(self) -> Pool:
        """The running event loop's pool. The caller holds it."""
        return self._pools[asyncio.get_running_loop()]

    @property
    def is_held(self) -> bool:
        """Whether anything holds a pool."""
        return bool(self._pools)

    def hold(self) -> Pool:
        """Keep this event loop's connections open until `release`."""
        loop = asyncio.get_running_loop()
        with self._lock:
            if loop not in self._pools:
                self._pools = {other: pool for other, pool in self._pools.items() if not other.is_closed()}
                self._pools[loop] = Pool(self.limits, self.health, self.on_tools_changed)
            pool = self._pools[loop]
            pool.holds += 1
        return pool

    async def release(self, pool: Pool) -> None:
        """Give up a hold, from any task or event loop. The last one closes the pool, even if it is cancelled."""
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
    async def held(self) -> AsyncGenerator[None]:
        """Hold the pool for one operation."""
        pool = self.hold()
        try:
            yield
        finally:
            await self.release(pool)

    async def request(self, route: Route, request: Request[T]) -> T:
        """Send a request. It is repeated at most once for each cause, and only if that cannot run a write twice."""
        causes: set[str] = set()
        while True:
            exchange = Exchange(credentials=route.credentials, endpoint=route.endpoint, caller=route.caller)
            exchange.repeatable = request.repeatable
            try:
                return await self._attempt(route, request, exchange)
            except UpstreamError as error:
                error.may_have_run = exchange.delivered and not (request.repeatable or isinstance(error, ProtocolError))
                cause = None if error.may_have_run else _passing_cause(error, exchange, causes)
                if cause is None or cause in causes:
                    self._note(route, request, exchange, error)
                    raise
                causes.add(cause)
            if cause == 'credentials':
                route = await route.again()

    async def ping(self, route: Route) -> None:
        """Raise unless the upstream answers."""
        await self.request(route, Request(send=lambda client, _: ping(client), repeatable=True, is_listing=True))

    def changed_session(self, route: Route) -> str | None:
        """A name for the route's session, if it has said that its tools changed and so may have tools of its own."""
        pool = self._pools.get(asyncio.get_running_loop())
        return None if pool is None else pool.changed_session(route)

    async def _attempt(self, route: Route, request: Request[T], exchange: Exchange) -> T:
        async with self.pool.lease(route) as connection:
            client = connection.client
            has_session = client.initialize_result is not None
            exchange.connection, exchange.context = connection, contextvars.copy_context()
            if not has_session:
                exchange.protocol_headers = request.protocol_headers
            if request.is_listing:
                connection.callbacks.listen(route.caller)
            else:
                connection.has_state = not connection.is_stateless
            timeout = route.connect_timeout if request.is_listing else route.timeout
            attending = connection.callbacks.attending
            turn = nullcontext() if request.is_listing else attending(exchange, has_session, timeout)
            token = current_exchange.set(exchange)
            cause = None
            try:
                async with turn:
                    exchange.scope.deadline = anyio.current_time() + timeout
                    # FastMCP's span would repeat the gateway's, and holds a tool's error text whatever the settings.
                    with exchange.scope, suppress_fastmcp_telemetry():
                        result = await request.send(client, exchange)
                        self.health.succeeded(route, client.protocol_version)
                        return result
            except Exception as exc:
                cause = exc
            finally:
                current_exchange.reset(token)
            error = self._failure(route, request, exchange, connection, cause, timeout)
            raise error from error.__cause__

    def _failure(
        self,
        route: Route,
        request: Request[Any],
        exchange: Exchange,
        connection: Connection,
        cause: Exception | None,
        timeout: float,
    ) -> GatewayError:
        is_gone = connection.is_lost or connection.is_closing
        if cause is None and exchange.failure is None and exchange.status is None and not is_gone:
            if connection.kind in ('stdio', 'sse'):  # All requests share one stream, which may be stuck for good.
                self.pool.once(('pulse', connection), lambda: connection.retire_if_frozen(route.connect_timeout))
            option = 'connect_timeout' if request.is_listing else 'timeout'
            return UpstreamTimeoutError(route.name, f'did not answer within its `{option}` of {timeout:g} s')
        if connection.kind != 'http' and is_gone and exchange.failure is None:
            exchange.failure = connection.failure_in_flight
        error = explain(exchange, None if is_gone and type(cause) is RuntimeError else cause, connection.stderr)
        if connection.kind == 'sse' and type(error) is UpstreamUnavailableError and exchange.delivered:
            connection.is_retired = True  # A POST can notice a break before the event stream does.
        if isinstance(error, SessionLostError) and not connection.is_retired:
            connection.is_retired = True
            if connection.is_stateless:
                self.health.set_era(route.endpoint.key, None)
        return error

    def _note(self, route: Route, request: Request[Any], exchange: Exchange, error: UpstreamError) -> None:
        failed_to_open = exchange.connection is None  # Then the connection has noted it, for all who waited.
        if failed_to_open and not (isinstance(error, UpstreamStatusError) and error.status_code == 401):
            return
        if isinstance(error, ProtocolError | NoTurnError) and not request.is_listing:
            return
        back_off = 'everyone' if exchange.unreachable else 'user' if request.is_listing else None
        self.health.failed(route, error, back_off=back_off)


def _passing_cause(error: UpstreamError, exchange: Exchange, earlier: set[str]) -> str | None:
    """The kind of a failure that another attempt may get past."""
    if isinstance(error, SessionLostError):
        return 'session'
    if isinstance(error, UpstreamStatusError):
        return 'credentials' if error.status_code == 401 else None
    if type(error) is not UpstreamUnavailableError or exchange.unreachable:
        return None
    if 'connection' in earlier and exchange.endpoint.is_http:
        return 'socket'  # The second attempt may have taken an idle socket that broke along with the first.
    return None if exchange.connection is None else 'connection'
