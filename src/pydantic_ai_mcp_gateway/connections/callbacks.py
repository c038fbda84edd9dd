"""Routes a server's own requests and notifications to the run or the client that they are for.

A *question* is a request from the server: elicitation, sampling or roots. Several runs may share a connection, and over
stdio and SSE nothing links a question or a log message to a request. If it could belong to more than one run, a
question is refused and a log message goes to no client, so that no user gets another's.
"""

from __future__ import annotations

import asyncio
import time
from collections.abc import AsyncGenerator, Callable, Generator
from contextlib import asynccontextmanager, contextmanager, suppress
from functools import partial
from typing import Any

from cachetools import LRUCache
from mcp import types

from .. import _compat
from ..caller import Caller, ChangeListener
from ..client import Answer, BackChannel, refusal_to_ask
from ..errors import UpstreamTimeoutError
from ..identity import Route
from ..identity.endpoint import QUESTIONS
from ..identity.redaction import Redactor, redacted
from ..transports.exchange import Exchange, current_exchange
from .forms import with_defaults, with_optional_defaults

_MAX_LISTENERS = 1_000
_ABANDONED_GRACE = 5.0


class NoTurnError(UpstreamTimeoutError):
    """A request timed out while it waited for other runs to finish with the connection. The server may be well."""


class Callbacks:
    """The handlers that one connection's session is given for questions, log messages and notifications.

    It tracks which requests are in flight, to tell whom each message is for. `own` is the exchange of the connection's
    own traffic, which belongs to no caller.
    """

    def __init__(self, own: Exchange, on_tools_changed: Callable[[str], None], sole_client: BackChannel | None) -> None:
        self.sole_client = sole_client
        """The served gateway's client that has this session to itself, if any. It gets what comes between its calls."""

        self._lent_roots: list[types.Root] | None = None
        """The roots of a local client that the server has been given, in a session that other clients can use."""
        self._log_level: types.LoggingLevel | None = None
        self._own, self._on_tools_changed = own, on_tools_changed
        self._active: list[Exchange] = []
        self._abandoned: dict[str | None, float] = {}
        """By run ID, until when the server may still send messages about a request that was cancelled or timed out."""

        self._overlapped: dict[Exchange, bool] = {}
        """For each request in flight, listings included, whether it has overlapped with a request of another run."""

        self._turn_ended = asyncio.Event()
        self._listeners: LRUCache[str | None, ChangeListener] | None = None

    def session_options(self, *, relays_questions: bool) -> dict[str, Any]:
        """The `ClientSession` arguments that put this object's handlers in place of the toolset's.

        A session declares a capability for each handler that it has. So it gets one for a question only if the toolset
        has one, or if questions are relayed to a client.
        """
        options: dict[str, Any] = {'logging_callback': self._log, 'message_handler': self._message}
        for name in QUESTIONS:
            if relays_questions or self._own.endpoint.options.get(name):
                options[name] = partial(self._ask, name)
        return options

    def note_client(self, client: BackChannel | None) -> None:
        """Record which client is about to use the connection. After a second one has, there is no `sole_client`."""
        if client is not self.sole_client:
            self.sole_client = None

    async def has_other_roots(self, caller: Caller) -> bool:
        """Whether the server may still work in another client's roots. Only this client's answer rules that out."""
        if self._lent_roots is None:
            return False
        answer = caller.channel and await caller.channel.ask(types.ListRootsRequest())
        return not isinstance(answer, types.ListRootsResult) or answer.roots != self._lent_roots

    def log_level_to_set(self, route: Route) -> types.LoggingLevel | None:
        """The log level to send to the server now, or `None` if there is nothing to send.

        A session that clients share is set to `debug`, and the messages are filtered for each client. A `log_level` on
        the toolset wins over any client's choice.
        """
        if (chosen := route.caller.client and route.caller.client.chosen_log_level) is None:
            return None
        wanted = 'debug' if self.sole_client is None else chosen
        if wanted == self._log_level or route.endpoint.toolset.log_level is not None:
            return None
        self._log_level = wanted
        return wanted

    @property
    def has_listeners(self) -> bool:
        """Whether a client or one of the application's handlers waits for the server's notifications."""
        return bool(self._listeners) or _compat.has_message_handler(self._own.endpoint.toolset)

    def listen(self, caller: Caller) -> None:
        """Tell this caller from now on when resources or prompts change."""
        if caller.on_change is not None:
            self._listeners = self._listeners or LRUCache(_MAX_LISTENERS)
            self._listeners[caller.conversation_id] = caller.on_change

    @contextmanager
    def tracking_overlap(self, exchange: Exchange) -> Generator[None]:
        """Track whether this request overlaps with another run's.

        A server may log about a request after it has answered it, so such a message could be the other run's.
        """
        others = [other for other in self._overlapped if not _same_run(exchange, other)]
        self._overlapped |= dict.fromkeys(others, True) | {exchange: bool(others)}
        try:
            yield
        finally:
            del self._overlapped[exchange]

    @asynccontextmanager
    async def in_flight(self, exchange: Exchange, has_session: bool, timeout: float) -> AsyncGenerator[None]:
        """Count a request as in flight within the block, after waiting for its run's turn if need be.

        Over one shared stream nothing links a server's question or log message to a request. Where the application has
        handlers for those, runs therefore take turns, and wait at most `timeout` for one.
        """
        endpoint = exchange.endpoint
        if endpoint.kind not in ('http', 'in-process'):
            asks = has_session and any(endpoint.options.get(name) for name in QUESTIONS)
            if asks or _compat.has_log_handler(endpoint.toolset):
                await self._wait_for_turn(exchange, timeout)
        self._active.append(exchange)
        cancelled = False
        try:
            yield
        except asyncio.CancelledError:
            cancelled = True
            raise
        finally:
            if cancelled or exchange.scope.cancelled_caught:
                now = time.monotonic()
                self._abandoned = {run: until for run, until in self._abandoned.items() if until > now}
                self._abandoned[exchange.caller.run_id if exchange.caller else None] = now + _ABANDONED_GRACE
            self._active.remove(exchange)
            if not self._active:
                self._turn_ended.set()
                self._turn_ended = asyncio.Event()

    async def _wait_for_turn(self, exchange: Exchange, timeout: float) -> None:
        try:
            # The run whose turn it is may be waiting for this one, if its handler started it.
            async with asyncio.timeout(timeout):
                while not all(_same_run(exchange, other) for other in self._active):
                    await self._turn_ended.wait()
        except TimeoutError:
            reason = f'was busy with other runs for all of its `timeout` of {timeout:g} s, so the request was not sent'
            detail = 'Runs take turns on this connection because its `MCPToolset` has handlers.'
            raise NoTurnError(exchange.credentials.upstream, reason, detail) from None

    def _exchange_of_response(self) -> Exchange | None:
        """The exchange in whose HTTP response the current message has come. Over stdio and SSE there is none."""
        exchange = current_exchange.get()
        if exchange is None or exchange is self._own or exchange.connection is not self._own.connection:
            return None
        return exchange

    def _owner_of_message(self) -> Exchange | None:
        """The exchange that the server's current message belongs to, or `None` if it could belong to several runs."""
        if (exchange := self._exchange_of_response()) is not None:
            return exchange
        if not self._active:
            return self._own
        latest, now = self._active[-1], time.monotonic()
        run_id = latest.caller.run_id if latest.caller else None
        if any(until > now and (run is None or run != run_id) for run, until in self._abandoned.items()):
            return None
        return latest if all(_same_run(latest, other) for other in self._active) else None

    def _channel(self, exchange: Exchange) -> BackChannel | None:
        return (exchange.caller and exchange.caller.channel) or self.sole_client

    async def _ask(self, name: str, context: Any, *params: Any) -> Answer:
        exchange = self._owner_of_message()
        if exchange is None:
            return _refusal('Several callers have requests on this connection, so it is unknown whom to ask.')
        run = partial(exchange.run_handler, pause=exchange is not self._own)
        form = next((it for it in params if isinstance(it, types.ElicitRequestFormParams)), None)
        answer: Answer
        if handler := exchange.endpoint.options.get(name):
            answer = await run(handler, context, *(params if form is None else [with_optional_defaults(form)]))
        elif (channel := self._channel(exchange)) is not None:
            request = _as_request(*params)
            answer = refusal_to_ask(request, exchange.features or frozenset()) or await run(channel.ask, request)
            client = exchange.caller and exchange.caller.client
            has_neighbours = client and client.is_local and not client.is_sole and self.sole_client is None
            if isinstance(answer, types.ListRootsResult) and has_neighbours:
                self._lent_roots = answer.roots
        else:
            return _refusal('There is nobody to ask.')
        return with_defaults(form, answer) if form is not None and isinstance(answer, types.ElicitResult) else answer

    async def _log(self, params: types.LoggingMessageNotificationParams) -> None:
        owner = self._owner_of_message()
        exchange = owner or self._own
        has_handler = _compat.has_log_handler(exchange.endpoint.toolset)
        if not has_handler and owner is not None:
            await self._pass_on_log(owner, params)
        if has_handler or (has_handler is None and owner is not None):
            await exchange.run_handler(exchange.endpoint.options['logging_callback'], params)

    async def _pass_on_log(self, exchange: Exchange, params: types.LoggingMessageNotificationParams) -> None:
        may_be_anothers = (
            self._overlapped.get(exchange) and self._exchange_of_response() is None and self.sole_client is None
        )
        if not may_be_anothers and (channel := self._channel(exchange)) is not None:
            redact = Redactor((exchange.credentials.secrets() | self._own.credentials.secrets()).suspects)
            blanked = {name: redacted(getattr(params, name), redact) for name in ('data', 'logger', 'meta')}
            await channel.log(params.model_copy(update=blanked))

    async def _message(self, message: types.ServerNotification | Exception) -> None:
        exchange = self._owner_of_message() or self._own
        if isinstance(message, types.ToolListChangedNotification):
            self._on_tools_changed(exchange.keys.user)
        elif isinstance(message, types.ResourceListChangedNotification | types.PromptListChangedNotification):
            for listener in list((self._listeners or {}).values()):
                with suppress(Exception):  # One client that has gone must not keep the notification from the rest.
                    await listener(message)
        if (handler := exchange.endpoint.options.get('message_handler')) is not None:
            await exchange.run_handler(handler, message)


def _as_request(
    params: types.ElicitRequestParams | types.CreateMessageRequestParams | None = None,
) -> types.InputRequest:
    if params is None:
        return types.ListRootsRequest()
    if isinstance(params, types.CreateMessageRequestParams):
        # To the client, "this server" is the gateway, so its context would be that of every upstream.
        return types.CreateMessageRequest(params=params.model_copy(update={'include_context': None}))
    return types.ElicitRequest(params=params)


def _same_run(one: Exchange, other: Exchange) -> bool:
    assert one.caller is not None and other.caller is not None
    return one is other or (one.caller.run_id is not None and one.caller.run_id == other.caller.run_id)


def _refusal(message: str) -> types.ErrorData:
    return types.ErrorData(code=types.INVALID_REQUEST, message=message)
