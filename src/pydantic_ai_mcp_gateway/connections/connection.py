"""One connection's life, in a task of its own, so that no run's cancellation can reach it."""

from __future__ import annotations

import asyncio
import contextvars
import copy
import time
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import anyio
from fastmcp import Client
from mcp import types

from .. import _compat
from ..errors import GatewayError, UpstreamError, UpstreamStatusError, UpstreamTimeoutError, UpstreamUnavailableError
from ..identity.credentials import Credentials
from ..identity.routing import Route
from ..limits import Limits
from ..transports.exchange import Exchange, current_exchange
from ..transports.failures import ProtocolError, explain
from ..transports.http import http_streams
from ..transports.session import SessionTransport, ping, set_log_level
from ..transports.sockets import Sockets
from ..transports.stdio import ServerProcess
from .callbacks import Callbacks
from .health import Era, Health

_PROBE_TIMEOUT = 5.0
_LATE_START = 60.0
_CLOSE_TIMEOUT = 10.0
_HTTP_CLOSE_TIMEOUT = 60.0


@dataclass
class Services:
    """What the connections of one pool have in common."""

    limits: Limits
    health: Health
    sockets: Sockets
    starting: asyncio.Semaphore
    on_tools_changed: Callable[[str, str | None], None]


class Connection:
    """A FastMCP client that is opening, open or closing."""

    client: Client[Any]

    def __init__(self, route: Route, services: Services, era: Era | None) -> None:
        self.kind = route.endpoint.kind
        self.is_shared = route.scope == 'shared'
        self.leases = 0
        self.last_used = time.monotonic()
        self.has_state = False
        """A tool has been called over it, so closing it may lose something."""

        self.is_admitted = self.is_open = self.is_stateless = self.is_lost = False
        self.is_retired = False
        """It takes no new request, and closes when the last one has ended."""

        self.failure: GatewayError | None = None
        self.settled = asyncio.Event()
        """Set once it is open, or `failure` says why not."""

        self.own = Exchange(credentials=route.credentials, endpoint=route.endpoint, connection=self)
        self.callbacks = Callbacks(self.own, self._tools_changed)
        self._route: Route | None = route
        self._services, self._era = services, era
        self._process: ServerProcess | None = None
        self._transport: SessionTransport | None = None
        self._stop = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    @property
    def is_closing(self) -> bool:
        """Whether it has been told to stop, or has ended by itself."""
        return self._stop.is_set()

    @property
    def stderr(self) -> str | None:
        """The end of the server's stderr."""
        return self._process.stderr if self._process else None

    @property
    def failure_in_flight(self) -> GatewayError | None:
        """Why the stream that all its requests share has ended, where more is known than that it has."""
        return copy.copy(self.own.failure)

    def start(self, admission: AbstractAsyncContextManager[None], on_open: Callable[[], None]) -> asyncio.Task[None]:
        """Open once `admission` lets it, and stay open until stopped."""
        # An auth object may read its caller's context. Otherwise the task must not keep its first run alive.
        context = contextvars.copy_context() if self.own.credentials.auth else contextvars.Context()
        context.run(current_exchange.set, self.own)
        self._task = asyncio.create_task(self._live(admission, on_open), context=context)
        self._task.add_done_callback(lambda _: self._end())
        return self._task

    def stop(self) -> None:
        """Begin to close."""
        if not self.is_closing:
            self._stop.set()
            if not self.is_open and self._task is not None:
                self._task.cancel()

    async def retire_if_frozen(self, timeout: float) -> None:
        """Unless the server answers a ping in time, let the next request open another connection."""
        current_exchange.set(self.own)
        with anyio.move_on_after(timeout) as waiting, suppress(Exception):  # Even an error is a sign of life.
            await ping(self.client)
        if waiting.cancelled_caught:
            self.is_retired = True
            if not self.leases:
                self.stop()

    def _end(self) -> None:
        self._stop.set()
        if not self.settled.is_set():
            self.failure = self.failure or UpstreamUnavailableError(self.own.credentials.upstream, 'was disconnected')
            self.settled.set()

    def _lost(self, failure: GatewayError | None) -> None:
        self.is_retired = self.is_lost = self.is_open
        self.own.failure = self.own.failure or failure

    def _tools_changed(self, credentials: Credentials) -> None:
        self._services.on_tools_changed(self.own.endpoint.key, None if self.is_shared else credentials.user)

    async def _live(self, admission: AbstractAsyncContextManager[None], on_open: Callable[[], None]) -> None:
        try:
            async with admission, AsyncExitStack() as stack:
                self.is_admitted = True
                await self._open(stack)
                self._route, self.failure, self.is_open = None, None, True
                on_open()
                self.settled.set()
                await self._serve()
        except GatewayError as error:
            self.failure = error
        except Exception as exc:
            # The requests in flight report a session's death. Closing a dead one fails in as many ways.
            self.failure = explain(self.own, exc, self.stderr)

    async def _serve(self) -> None:
        assert self._transport is not None and self._transport.task is not None
        self._transport.task.add_done_callback(lambda _: self._stop.set())
        idle_timeout = self._services.limits.idle_timeout
        while not self.is_closing:
            with suppress(TimeoutError):
                async with asyncio.timeout(None if self.is_shared else idle_timeout / 2):
                    await self._stop.wait()
            if not self.leases and time.monotonic() - self.last_used >= idle_timeout:
                self._stop.set()

    async def _open(self, stack: AsyncExitStack) -> None:
        route, health = self._route, self._services.health
        assert route is not None
        timeout = route.connect_timeout
        overdue = UpstreamTimeoutError(route.name, f'did not answer within its `connect_timeout` of {timeout:g} s')

        def give_up_waiting() -> None:
            turn.close()
            overdue.detail = self.stderr
            health.failed(route, overdue, back_off='everyone' if self.kind == 'stdio' else 'user')
            self.failure = overdue
            self.settled.set()

        turn = _Turn(self._services.starting)
        if self.kind == 'stdio':
            await turn.take()
        alarm = asyncio.get_running_loop().call_later(timeout, give_up_waiting)
        try:
            # A slow process, such as a first `npx`, goes on starting after its callers have stopped waiting.
            async with asyncio.timeout(timeout + (_LATE_START if self.kind == 'stdio' else 0.01)):
                await self._negotiate(route, stack)
        except TimeoutError:
            health.set_era(route.endpoint.key, None)
            raise overdue from None
        except UpstreamError as error:
            everyone = self.own.unreachable or not route.endpoint.is_http
            if not _is_about_the_user(error):
                health.set_era(route.endpoint.key, None)
            if not (isinstance(error, UpstreamStatusError) and error.status_code == 401):
                health.failed(route, error, back_off='everyone' if everyone else 'user')
            raise
        finally:
            alarm.cancel()
            turn.close()

    async def _negotiate(self, route: Route, stack: AsyncExitStack) -> None:
        health, key, era = self._services.health, route.endpoint.key, self._era
        known = era if self.kind == 'http' and isinstance(era, types.DiscoverResult) else None
        try:
            await self._enter(route, stack, known, legacy=era == 'legacy')
        except UpstreamError as error:
            assert self._transport is not None
            probed = self._transport.probed and self.client.mode == 'auto'
            # Some older servers exit, or drop the socket, when they meet the version probe.
            broke_on_probe = probed and type(error) is UpstreamUnavailableError and not self.own.unreachable
            moved_on = era == 'legacy' and isinstance(error, ProtocolError)
            if not (broke_on_probe or moved_on):
                raise
            self.own.failure = self.own.status = None
            await self._enter(route, stack, None, legacy=broke_on_probe)
        discovered = self.client.session.discover_result
        self.is_stateless = self.kind == 'http' and discovered is not None
        health.set_era(key, discovered or 'legacy')
        if known is None:
            health.succeeded(route, self.client.protocol_version)
        if self.is_stateless:
            self.own.credentials = Credentials(route.name)  # It has no traffic of its own, and now serves everyone.

    async def _enter(
        self, route: Route, stack: AsyncExitStack, known: types.DiscoverResult | None, *, legacy: bool
    ) -> None:
        max_bytes = self._services.limits.max_response_bytes
        streams = None
        if route.endpoint.is_http:
            streams = partial(http_streams, self.own, self._services.sockets, max_bytes=max_bytes, on_lost=self._lost)
        elif self.kind == 'stdio':
            self._process = ServerProcess(self.own, max_bytes=max_bytes, on_lost=self._lost)
            streams = self._process.streams
        self._transport = transport = SessionTransport(
            self.own,
            streams,
            handlers=self.callbacks.session_options(relays_elicitation=route.caller.on_elicitation is not None),
            discovered=known,
            probe_timeout=None if route.signs_in else min(_PROBE_TIMEOUT, route.connect_timeout / 2),
        )
        self.client = _compat.untimed_copy(route.endpoint.toolset.client)
        self.client.transport = transport
        if route.endpoint.is_http:
            # Hundreds of sessions that end together outlast FastMCP's 5 s, and its cancellation leaves sockets open.
            _compat.allow_closing(self.client, _HTTP_CLOSE_TIMEOUT)
        if legacy and self.client.mode == 'auto':
            self.client.mode = 'legacy'
        stack.push_async_callback(_finish, transport)
        self.own.scope = anyio.CancelScope()
        try:
            with self.own.scope:
                await stack.enter_async_context(self.client)
                await set_log_level(self.client.session, route.endpoint.toolset.log_level)
                return
            cause = None
        except Exception as exc:
            cause = exc
        await _finish(transport)
        error = explain(self.own, cause, self.stderr)
        raise error from error.__cause__


class _Turn:
    """A place among the servers that are starting. It can be given up early, and more than once."""

    def __init__(self, semaphore: asyncio.Semaphore) -> None:
        self._semaphore, self._held = semaphore, False

    async def take(self) -> None:
        self._held = await self._semaphore.acquire()

    def close(self) -> None:
        if self._held:
            self._held = False
            self._semaphore.release()


def _is_about_the_user(error: UpstreamError) -> bool:
    return isinstance(error, UpstreamStatusError) and error.status_code in (401, 403, 429)


async def _finish(transport: SessionTransport) -> None:
    """Wait for FastMCP's session task, which it abandons when closing is slow or cancelled."""
    if (task := transport.task) is not None and not task.done():
        task.cancel()
        await asyncio.wait([task], timeout=_CLOSE_TIMEOUT)
    if task is not None and task.done() and not task.cancelled():
        task.exception()
