"""One attempt at a request over a leased connection, and whether its failure allows another."""

from __future__ import annotations

import asyncio
import contextvars
from collections.abc import Awaitable, Callable, Generator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any, Generic, Literal, TypeVar

from fastmcp import Client
from fastmcp.telemetry import suppress_fastmcp_telemetry
from mcp import types
from pydantic import BaseModel

from .._utils import object_token
from ..errors import (
    GatewayError,
    SignInRequiredError,
    UpstreamError,
    UpstreamStatusError,
    UpstreamTimeoutError,
    UpstreamUnavailableError,
)
from ..identity import Route
from ..identity.credentials import Credentials
from ..identity.redaction import Redactor, redact_result
from ..transports.deadline import Deadline
from ..transports.exchange import Exchange, current_exchange
from ..transports.failures import ProtocolError, TaskNeededError, explain, refusal_of, session_loss
from ..transports.outcomes import Answered, NotSent, Sent
from ..transports.session import ping, set_log_level
from ..transports.tasks import cancel_task
from .callbacks import NoTurnError
from .connection import Connection, ConnectionState
from .health import Health
from .lost_state import ENDED, LastWrites
from .pool import Pool

T = TypeVar('T')

_CANCEL_TIMEOUT = 2.0

Cause = Literal['session', 'credentials', 'connection', 'socket']
"""A kind of failure that another attempt may get past."""


@dataclass(kw_only=True)
class Request(Generic[T]):
    """What to send, and how a failure to send it may be handled."""

    send: Callable[[Client[Any], Exchange], Awaitable[T]]

    repeatable: bool
    """Whether running twice does no harm."""

    is_listing: bool = False
    """A listing has the shorter time-out, and its failure starts a back-off."""

    needs_own_process: bool = False
    """Whether a listing must reach the caller's own process, and not any unused one that has started alike."""

    effect: Literal['read', 'write'] | None = None
    """For a tool's call, whether it may leave state in its session. Such a request gives a `CallToolResult`."""

    wants_changes: bool = False
    """Whether to tell the caller from now on when the server's resources or prompts change."""

    protocol_headers: Mapping[str, str] = field(default_factory=dict[str, str])
    """Sent only in the protocol versions that have no session."""

    before_repeat: Callable[[Route], Awaitable[None]] | None = None
    """Called before another attempt. It raises if the request must not be sent again as it is."""


class Attempt(Generic[T]):
    """One attempt at a request: it leases a connection, sends, and turns a failure into a `GatewayError`.

    After a failure, `retry_cause` says whether another attempt is safe. Each attempt needs a new instance.
    """

    def __init__(
        self, pool: Pool, health: Health, writes: LastWrites, lifetime: str, route: Route, request: Request[T]
    ) -> None:
        self._writes, self._lifetime = writes, lifetime
        self._pool, self._health, self._route, self._request = pool, health, route, request
        self._timeout = route.connect_timeout if request.is_listing else route.timeout
        self._exchange = self._new_exchange(request.repeatable)
        self._session_loss: Literal['proven', 'claimed', 'possible'] | None = None

    async def run(self) -> T:
        """Return the answer, or raise the `GatewayError` that says why there is none."""
        route, request, exchange = self._route, self._request, self._exchange
        if not request.is_listing:
            await self._pool.retire_if_in_other_roots(route)
        async with self._pool.lease(
            route, may_borrow=request.is_listing and not request.needs_own_process
        ) as connection:
            client = connection.client
            has_session = client.initialize_result is not None
            exchange.connection, exchange.context = connection, contextvars.copy_context()
            if not has_session:
                exchange.protocol_headers = request.protocol_headers
            place = object_token(connection), self._lifetime
            note = request.effect and self._writes.check(route, *place, is_write=request.effect == 'write')
            if request.wants_changes:
                connection.callbacks.listen(route.caller)
            connection.calls += not request.is_listing
            if not request.is_listing and (level := connection.callbacks.log_level_to_set(route)) is not None:
                await self._set_log_level(connection, level)
            in_flight = connection.callbacks.in_flight
            cause = None
            async with nullcontext() if request.is_listing else in_flight(exchange, has_session, self._timeout):
                try:
                    with connection.callbacks.tracking_overlap(exchange), _sending(exchange, self._timeout):
                        result = await request.send(client, exchange)
                        self._health.succeeded(route, client.protocol_version)
                        _blank_secrets(result, exchange)
                        return self._noted(result, connection, note)
                except Exception as exc:
                    cause = exc
                except asyncio.CancelledError:
                    await self._cancel_task(connection)
                    raise
            error = self._failure(connection, cause)
            await self._cancel_task(connection)
            await self._check_session(connection)
            if isinstance(error, UpstreamError):
                is_verdict = isinstance(error, TaskNeededError) or (
                    isinstance(error, ProtocolError) and not error.has_given_up
                )
                was_refused = is_verdict and exchange.task_id is None
                error.may_have_run = exchange.may_have_acted and not (request.repeatable or was_refused)
                # A write that has ended its own session leaves no state to count on, and its error says what happened.
                if exchange.may_have_acted and not was_refused and connection.is_usable:
                    self._record_write(connection)
            raise error from error.__cause__

    def retry_cause(self, error: UpstreamError, earlier: set[Cause]) -> Cause | None:
        """The kind of failure, if another attempt is safe and may succeed, or else `None`.

        `earlier` holds the causes for which the request has been repeated already.
        """
        exchange = self._exchange
        if self._session_loss == 'proven' and (self._request.repeatable or not exchange.may_have_acted_earlier):
            return 'session'
        if self._session_loss == 'claimed':  # An error's wording is no proof that a write did not run.
            return 'session' if self._request.repeatable else None
        if error.may_have_run:
            return None
        if isinstance(error, UpstreamStatusError):
            return 'credentials' if error.status_code == 401 and not isinstance(error, SignInRequiredError) else None
        if type(error) is not UpstreamUnavailableError or exchange.was_unreachable:
            return None
        if 'connection' in earlier and exchange.endpoint.is_http:
            return 'socket'  # The second attempt may have taken an idle socket that broke along with the first.
        return None if exchange.connection is None else 'connection'

    def record_failure(self, error: UpstreamError) -> None:
        """Record the request's final failure in `Health`, which may start a back-off."""
        is_listing, refusal = self._request.is_listing, error if isinstance(error, UpstreamStatusError) else None
        # A connection that fails to open records that itself, once for all its waiters.
        failed_to_open = self._exchange.connection is None
        if failed_to_open and not (refusal and refusal.status_code == 401):
            return
        if isinstance(error, ProtocolError | NoTurnError) and not is_listing:
            return
        back_off = None
        if self._exchange.was_unreachable:
            back_off = 'everyone'
        elif is_listing or (refusal and refusal.retry_after is not None):
            back_off = 'user'
        self._health.failed(self._route, error, back_off=back_off, of_a_call=not is_listing)

    def _noted(self, result: T, connection: Connection, note: str | None) -> T:
        """The result, with what its caller must know of the session."""
        caller = self._route.caller
        # A stranger's call outside a run is a conversation of its own, although an open gateway suggests otherwise.
        is_alone = self._route.keys.conversation == caller.run.token and self._pool.is_lasting
        if self._record_write(connection) and (connection.is_for_one_request or is_alone):
            note = ENDED
        if note and isinstance(result, types.CallToolResult):
            result.content.append(types.TextContent(text=note))
        return result

    def _record_write(self, connection: Connection) -> bool:
        """If the request is a write that may have left state in its session, record that and say so."""
        has_handshake = connection.client.initialize_result is not None
        keeps_state = self._exchange.in_session if self._route.endpoint.is_http else has_handshake
        is_in_state = self._request.effect == 'write' and (keeps_state or connection.kind == 'stdio')
        if is_in_state and not connection.is_for_one_request:
            self._writes.record(self._route, object_token(connection), self._lifetime)
        return is_in_state

    def _new_exchange(self, repeatable: bool) -> Exchange:
        route = self._route
        return Exchange(
            credentials=route.credentials,
            endpoint=route.endpoint,
            keys=route.keys,
            caller=route.caller,
            repeatable=repeatable,
            features=route.resolved.features,
            renew=self._renew,
        )

    async def _renew(self) -> Credentials:
        self._route = await self._route.again()
        return self._route.credentials

    def _failure(self, connection: Connection, cause: Exception | None) -> GatewayError:
        """The error for this attempt. `cause` is `None` if it timed out or the transport aborted it."""
        route, exchange = self._route, self._exchange
        is_gone = connection.state >= ConnectionState.LOST
        if cause is None and exchange.outcome in (NotSent(), Sent(), Answered()) and not is_gone:
            if connection.kind in ('stdio', 'sse'):  # All requests share one stream, which may be stuck for good.
                self._pool.once(('ping', connection), lambda: connection.retire_if_frozen(route.connect_timeout))
            option = 'connect_timeout' if self._request.is_listing else 'timeout'
            reason = f'did not answer within its `{option}` of {self._timeout:g} s'
            if exchange.made_progress and route.longest_call == self._timeout:
                reason += ', although it was reporting progress'
            elif exchange.made_progress:
                reason = f'reported progress, then none for {self._timeout:g} s or no end in {route.longest_call:g} s'
            return UpstreamTimeoutError(route.name, reason, connection.stderr)
        if is_gone:
            exchange.cut_off(None if connection.kind == 'http' else connection.loss)
        error = explain(exchange, None if is_gone and type(cause) is RuntimeError else cause, connection.stderr)
        if connection.kind == 'sse' and type(error) is UpstreamUnavailableError and exchange.may_have_acted:
            connection.retire()  # A POST can notice a break before the event stream does.
        return error

    @contextmanager
    def _side_request(self, connection: Connection, timeout: float, *, shield: bool = False) -> Generator[Exchange]:
        """Run a request that is not the call itself, such as a ping, and ignore its failure.

        The block gets its own exchange, so that its outcome is not mistaken for the call's.
        """
        exchange = self._new_exchange(repeatable=True)
        exchange.connection, exchange.scope.shield = connection, shield
        with suppress(Exception), _sending(exchange, timeout):
            yield exchange

    async def _set_log_level(self, connection: Connection, level: types.LoggingLevel) -> None:
        if (offered := connection.client.session.server_capabilities) is None or offered.logging is None:
            return
        with self._side_request(connection, self._route.connect_timeout):
            await set_log_level(connection.client.session, level)

    async def _cancel_task(self, connection: Connection) -> None:
        """If the server runs the call as an MCP task, cancel the task. Closing the connection would not stop it."""
        if (task_id := self._exchange.task_id) is None:
            return
        with self._side_request(connection, _CANCEL_TIMEOUT, shield=True):
            await cancel_task(connection.client, task_id)

    async def _check_session(self, connection: Connection) -> None:
        """Find out whether the server has lost the session, and if so retire the connection."""
        self._session_loss = session_loss(self._exchange)
        refusal = refusal_of(self._exchange)
        # After a 200 or a 5xx the call may have run, and a ping would show only that the session has gone since.
        if self._session_loss in ('claimed', 'possible') and refusal is not None and 400 <= refusal[0] < 500:
            # A ping runs nothing. If it is refused in the same way, the refusal is about the session, not the call.
            with self._side_request(connection, self._route.connect_timeout) as probe:
                await ping(connection.client)
            if refusal_of(probe) == refusal:
                self._session_loss = 'proven'
        if self._session_loss in ('proven', 'claimed') and connection.is_usable:
            connection.retire()
            if connection.is_stateless:  # The server has come back speaking a protocol with a handshake.
                self._health.set_era(self._route.endpoint.key, None)


def _blank_secrets(result: object, exchange: Exchange) -> None:
    """Blank the request's tokens in any result. In a failed one, blank all that may be secret."""
    if not isinstance(result, BaseModel):
        return
    secrets = exchange.credentials.secrets()
    if isinstance(result, types.CallToolResult) and result.is_error:
        redact_result(result, Redactor(secrets.suspects))
    elif secrets.tokens:
        redact_result(result, Redactor(secrets.tokens, also_shortened=False))


@contextmanager
def _sending(exchange: Exchange, timeout: float) -> Generator[None]:
    """Send the block's messages as part of this exchange. At the time-out the block ends without an exception."""
    token = current_exchange.set(exchange)
    exchange.deadline = Deadline(timeout, exchange.scope.cancel)
    try:
        # FastMCP's span would repeat the gateway's, and holds a tool's error text whatever the settings.
        with exchange.scope, suppress_fastmcp_telemetry():
            yield
    finally:
        exchange.deadline.cancel()
        current_exchange.reset(token)
