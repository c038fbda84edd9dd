"""Opens, keeps and closes one connection. That runs in a task of its own, so no run's cancellation can reach it."""

from __future__ import annotations

import asyncio
import contextvars
import copy
import time
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, ExitStack, suppress
from dataclasses import dataclass
from enum import IntEnum, auto
from functools import partial
from typing import Any

import anyio
from fastmcp import Client
from mcp import types

from .. import _compat
from ..errors import GatewayError, UpstreamError, UpstreamStatusError, UpstreamTimeoutError, UpstreamUnavailableError
from ..identity import Route
from ..identity.credentials import Credentials
from ..limits import Limits
from ..transports.deadline import Deadline, move_on_after
from ..transports.exchange import Exchange, current_exchange
from ..transports.failures import ProtocolError, explain
from ..transports.http import http_streams
from ..transports.outcomes import NotSent
from ..transports.session import SessionTransport, ping, set_log_level
from ..transports.sockets import Sockets
from ..transports.stdio import ServerProcess
from ..transports.tasks import send_task_questions_to
from .callbacks import Callbacks
from .health import Era, Health
from .telemetry import record_session

_PROBE_TIMEOUT = 5.0
_LATE_START = 60.0
_CLOSE_TIMEOUT = 10.0
_HTTP_CLOSE_TIMEOUT = 60.0


@dataclass
class PoolServices:
    """The objects that a pool shares among its connections."""

    limits: Limits
    health: Health
    sockets: Sockets
    starting: asyncio.Semaphore
    """Holds the number of stdio servers that start at once to `Limits.max_starting`."""

    on_tools_changed: Callable[[str, str | None], None]
    """Called with the endpoint's key, and the user's key or `None` for all users, when a server's tools change."""


class ConnectionState(IntEnum):
    """The stages of a connection's life. A connection only ever moves down this list, and may skip steps."""

    QUEUED = auto()
    """It waits for a free slot under `Limits.max_connections` and `Limits.max_processes`."""

    OPENING = auto()
    OPEN = auto()

    RETIRED = auto()
    """It takes no new request, and closes when the last one has ended."""

    LOST = auto()
    """As `RETIRED`, but its stream has ended, so the requests in flight get no answer."""

    CLOSING = auto()


class Connection:
    """One MCP connection. It owns a FastMCP client, the task that keeps it open, and for stdio the server's process.

    A `Pool` makes it and leases it to requests. `client` can be used once `settled` is set and `failure` is `None`.
    """

    client: Client[Any]

    def __init__(self, route: Route, services: PoolServices, era: Era | None) -> None:
        self.state = ConnectionState.QUEUED
        self.kind, self.scope = route.endpoint.kind, route.scope
        self.leases = 0
        self._is_lasting = route.has_lasting_connection
        self._is_of_one_request = route.caller.one_request and route.scope == 'conversation'
        self.last_used = self.created = time.monotonic()
        self.calls = 0
        """How many requests other than listings it has carried. After one, the session may hold state worth keeping."""

        self.is_stateless = False
        """Whether the server has turned out to keep no session, so that users can share the connection."""

        self.failure: GatewayError | None = None
        """Why the connection could not be opened."""

        self.settled = asyncio.Event()
        """Set once it has opened, or `failure` says why not."""

        self.own = Exchange(credentials=route.credentials, endpoint=route.endpoint, keys=route.keys, connection=self)
        """The exchange of the connection's own traffic: its handshake, its event stream and its session termination."""
        self.own.features = route.session_features
        self.callbacks = Callbacks(self.own, self._tools_changed, route.session_channel)
        self._route: Route | None = route
        self._services, self._era = services, era
        self._loss: GatewayError | None = None
        self._process: ServerProcess | None = None
        self._transport: SessionTransport | None = None
        self.closing = asyncio.Event()
        self.task: asyncio.Task[None] | None = None

    @property
    def is_usable(self) -> bool:
        """Whether a new request may use the connection."""
        return self.state < ConnectionState.RETIRED

    @property
    def is_for_one_request(self) -> bool:
        """Whether its session must end with the request, since its client is a stranger who has no session."""
        return self._is_of_one_request and not self.is_stateless

    @property
    def stderr(self) -> str | None:
        """The end of the server's stderr."""
        return self._process.stderr if self._process else None

    @property
    def loss(self) -> GatewayError | None:
        """The error with which the connection's stream ended, or `None` if it has not ended or the cause is unknown."""
        return copy.copy(self._loss)

    def start(self, admission: AbstractAsyncContextManager[None], on_open: Callable[[], None]) -> asyncio.Task[None]:
        """Start the task that waits for `admission`, opens the connection, and keeps it open until it is stopped."""
        # An auth object or an HTTP client may read its caller's context variables. Without one the task gets an empty
        # context, so that it does not keep its first run's objects in memory.
        reads_context = self.own.credentials.auth or self.own.endpoint.may_look_user_up
        context = contextvars.copy_context() if reads_context else contextvars.Context()
        context.run(current_exchange.set, self.own)
        self.task = asyncio.create_task(self._run(admission, on_open), context=context)
        self.task.add_done_callback(lambda _: self._end())
        return self.task

    def take_credentials(self, route: Route) -> None:
        """Use this request's credentials for the connection's own traffic from now on, since they are the newest."""
        if not self.is_stateless:
            self.own.credentials, self.own.keys = route.session_credentials, route.keys
        if self._process is not None:
            self._process.note_secrets(route.other_secrets.suspects)

    def retire(self) -> None:
        """Take no new request, and close once those in flight have ended. The next request opens another connection."""
        if not self.leases:
            self.stop()
        self._advance(ConnectionState.RETIRED)

    def stop(self) -> None:
        """Begin to close."""
        if self.state < ConnectionState.OPEN and self.task is not None:
            self.task.cancel()
        self._advance(ConnectionState.CLOSING)
        self.closing.set()

    async def retire_if_frozen(self, timeout: float) -> None:
        """Retire unless the server answers a ping in time."""
        current_exchange.set(self.own)
        with move_on_after(timeout) as waiting, suppress(Exception):  # Even an error is a sign of life.
            await ping(self.client)
        if waiting.cancelled_caught:
            self.retire()

    async def announce_new_roots(self) -> None:
        """Tell the server that its client's roots have changed, if the session has declared `roots.listChanged`."""
        await self.settled.wait()
        if self.state is ConnectionState.OPEN and 'roots.listChanged' in (self.own.features or ()):
            current_exchange.set(self.own)
            with suppress(Exception):  # The next request reports a broken connection.
                if self.client.initialize_result is not None:
                    await self.client.session.send_notification(types.RootsListChangedNotification())

    def _advance(self, state: ConnectionState) -> None:
        self.state = max(self.state, state)

    def _end(self) -> None:
        self._advance(ConnectionState.CLOSING)
        if not self.settled.is_set():
            self.failure = self.failure or UpstreamUnavailableError(self.own.credentials.upstream, 'was disconnected')
            self.settled.set()
        seconds = time.monotonic() - self.created
        record_session(self.own.credentials.upstream, self.own.endpoint, seconds, self.failure or self._loss)

    def _lost(self, failure: GatewayError | None) -> None:
        if self.state >= ConnectionState.OPEN:
            self._advance(ConnectionState.LOST)
            self._loss = self._loss or failure
        elif failure is not None:
            self.own.cut_off(failure)

    def _tools_changed(self, user: str) -> None:
        self._services.on_tools_changed(self.own.endpoint.key, None if self.scope == 'shared' else user)

    async def _run(self, admission: AbstractAsyncContextManager[None], on_open: Callable[[], None]) -> None:
        try:
            async with admission, AsyncExitStack() as stack:
                self._advance(ConnectionState.OPENING)
                await self._open(stack)
                self._route = self.failure = None
                self._advance(ConnectionState.OPEN)
                on_open()
                self.settled.set()
                await self._serve()
        except Exception as exc:
            # Only a failure to open is recorded. If an open session dies, its requests report that, and the errors from
            # closing it add nothing.
            if self._route is not None:
                self.failure = exc if isinstance(exc, GatewayError) else explain(self.own, exc, self.stderr)

    async def _serve(self) -> None:
        """Wait until the connection is stopped, its transport ends, or it has been idle for too long."""
        assert self._transport is not None and self._transport.task is not None
        self._transport.task.add_done_callback(lambda _: self.stop())
        idle_timeout = self._services.limits.idle_timeout
        while self.state < ConnectionState.CLOSING:
            with suppress(TimeoutError):
                async with asyncio.timeout(None if self._is_lasting else idle_timeout / 2):
                    await self.closing.wait()
            if not self.leases and time.monotonic() - self.last_used >= idle_timeout:
                self.stop()

    async def _open(self, stack: AsyncExitStack) -> None:
        """Connect within `connect_timeout`, and record a failure in `Health`."""
        route, health = self._route, self._services.health
        assert route is not None
        timeout = route.connect_timeout
        overdue = UpstreamTimeoutError(route.name, f'did not answer within its `connect_timeout` of {timeout:g} s')

        def give_up_waiting() -> None:
            slot.close()
            overdue.detail = self.stderr
            health.failed(route, overdue, back_off='everyone' if self.kind == 'stdio' else 'user')
            self.failure = overdue
            self.settled.set()
            # A slow process, such as a first `npx`, goes on starting after its callers have stopped waiting.
            limit.reschedule(asyncio.get_running_loop().time() + (_LATE_START if self.kind == 'stdio' else 0))

        slot = ExitStack()  # It can be closed early, and more than once.
        if self.kind == 'stdio':
            await self._services.starting.acquire()
            slot.callback(self._services.starting.release)
        alarm = Deadline(timeout, give_up_waiting)
        try:
            async with asyncio.timeout(None) as limit:
                await self._negotiate(route, stack)
        except TimeoutError:
            health.set_era(route.endpoint.key, None)
            raise overdue from None
        except UpstreamError as error:
            everyone = self.own.was_unreachable or not route.endpoint.is_http
            if not _is_about_the_user(error):
                health.set_era(route.endpoint.key, None)
            if not (isinstance(error, UpstreamStatusError) and error.status_code == 401):
                health.failed(route, error, back_off='everyone' if everyone else 'user')
            raise
        finally:
            alarm.cancel()
            slot.close()

    async def _negotiate(self, route: Route, stack: AsyncExitStack) -> None:
        """Connect with the protocol that the server last spoke, and try the other kind once if that fails."""
        health, key, era = self._services.health, route.endpoint.key, self._era
        known = era if self.kind == 'http' and isinstance(era, types.DiscoverResult) else None
        try:
            await self._enter(route, stack, known, legacy=era == 'legacy')
        except UpstreamError as error:
            assert self._transport is not None
            probed = self._transport.probed and self.client.mode == 'auto'
            # Some older servers exit, or drop the socket, when they meet the version probe.
            broke_on_probe = probed and type(error) is UpstreamUnavailableError and not self.own.was_unreachable
            moved_on = era == 'legacy' and isinstance(error, ProtocolError)
            if not (broke_on_probe or moved_on):
                raise
            self.own.outcome = NotSent()
            await self._enter(route, stack, None, legacy=broke_on_probe)
        discovered = self.client.session.discover_result
        self.is_stateless = self.kind == 'http' and discovered is not None
        health.set_era(key, discovered or 'legacy')
        if known is None:
            health.succeeded(route, self.client.protocol_version)
        if self.is_stateless:
            self.own.credentials = Credentials(route.name)  # It has no traffic of its own, and now serves everyone.
            self.callbacks.note_client(None)

    async def _enter(
        self, route: Route, stack: AsyncExitStack, known: types.DiscoverResult | None, *, legacy: bool
    ) -> None:
        """Build a client and open its session. `known` skips the version probe, and `legacy` forces the handshake."""
        max_bytes = self._services.limits.max_response_bytes
        streams = None
        if route.endpoint.is_http:
            streams = partial(http_streams, self.own, self._services.sockets, max_bytes=max_bytes, on_lost=self._lost)
        elif self.kind == 'stdio':
            self._process = ServerProcess(self.own, max_bytes=max_bytes, on_lost=self._lost)
            streams = self._process.streams
        handlers = self.callbacks.session_options(relays_questions=route.caller.remote)
        self._transport = transport = SessionTransport(
            self.own,
            streams,
            handlers=handlers,
            discovered=known,
            probe_timeout=None if route.signs_in else min(_PROBE_TIMEOUT, route.connect_timeout / 2),
        )
        self.client = _compat.untimed_copy(route.endpoint.toolset.client)
        self.client.transport = transport
        if (ask := handlers.get('elicitation_callback')) is not None:
            send_task_questions_to(ask, self.client)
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


def _is_about_the_user(error: UpstreamError) -> bool:
    return isinstance(error, UpstreamStatusError) and error.status_code in (401, 403, 429)


async def _finish(transport: SessionTransport) -> None:
    """Wait for FastMCP's session task, which it abandons when closing is slow or cancelled."""
    if (task := transport.task) is not None and not task.done():
        task.cancel()
        await asyncio.wait([task], timeout=_CLOSE_TIMEOUT)
    if task is not None and task.done() and not task.cancelled():
        task.exception()
