"""One MCP session, opened by the user's own FastMCP client over the gateway's transports."""

from __future__ import annotations

import asyncio
import contextvars
import warnings
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import anyio
from fastmcp import Client
from fastmcp.client.transports import ClientTransport
from fastmcp.client.transports.base import TransportOptions
from mcp import ClientSession, ConnectionClosedError, MCPDeprecationWarning, MCPError, RequestTimeoutError, types
from mcp.client import MCPMessage, SendNext
from opentelemetry import context as otel_context

from .. import _compat
from ..client import Features, as_capabilities
from ..identity.endpoint import QUESTIONS
from .deadline import move_on_after
from .exchange import Exchange, current_exchange
from .messages import unreadable_text
from .outcomes import Answered, Sent, Unreadable
from .repairs import repair_result
from .tasks import poll, task_id_in

LISTINGS = {
    'tools/list': 'tools',
    'resources/list': 'resources',
    'resources/templates/list': 'resourceTemplates',
    'prompts/list': 'prompts',
    'skills/list': 'skills',
}

Streams = Callable[[], Any]
"""Opens a transport's read and write streams, as an async context manager."""


@dataclass(repr=False)
class _Original:
    """Carries an error past the SDK without redaction, because a failure is classified by its exact words."""

    error: types.ErrorData


class _Redacted:
    """A read stream whose error messages hold no credential. The SDK copies them into its spans."""

    def __init__(self, stream: Any, own: Exchange) -> None:
        self._stream, self._own = stream, own
        self.aclose = stream.aclose

    @property
    def last_context(self) -> contextvars.Context | None:
        return _compat.sender_context(self._stream)

    async def receive(self) -> Any:
        item = await self._stream.receive()
        if isinstance(message := getattr(item, 'message', None), types.JSONRPCError):
            context = self.last_context
            exchange = (None if context is None else context.get(current_exchange)) or self._own
            if (redacted := exchange.credentials.redact(message.error.message)) != message.error.message:
                message.error = types.ErrorData(
                    code=message.error.code, message=redacted, data=_Original(message.error)
                )
        return item

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Any:
        try:
            return await self.receive()
        except anyio.EndOfStream:
            raise StopAsyncIteration from None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()


class _UncheckedSession(ClientSession):
    """A session that checks no result against its tool's output schema.

    To do that, the SDK would list again, and judge one user's result by another user's schema.
    """

    async def validate_tool_result(self, name: str, result: types.CallToolResult) -> None:
        """Do nothing. FastMCP calls this for a task's result, whatever `validate_tool_results` says."""


class SessionTransport(ClientTransport):
    """The FastMCP transport of one connection. It opens the session over the gateway's own streams.

    It also intercepts each request, to declare client features, repair results and record the outcome. Without
    `streams`, as for an in-process server, it uses the toolset's own transport.
    """

    def __init__(
        self,
        own: Exchange,
        streams: Streams | None,
        *,
        handlers: dict[str, Any],
        discovered: types.DiscoverResult | None,
        probe_timeout: float | None,
    ) -> None:
        self.own, self.streams, self.handlers = own, streams, handlers
        self.discovered, self.probe_timeout = discovered, probe_timeout
        self.legacy_only = own.endpoint.transport.legacy_only
        self.probed = False
        self.task: asyncio.Task[Any] | None = None

    @asynccontextmanager
    async def connect_session(self, **options: Any) -> AsyncGenerator[ClientSession]:  # pyright: ignore[reportIncompatibleMethodOverride]
        """Open the session. FastMCP calls this in a task of its own."""
        self.task = asyncio.current_task()
        options.pop('transport_options', None)
        options.update(
            self.handlers, read_timeout_seconds=None, middleware=[self._intercept], validate_tool_results=False
        )
        if (level := self.own.endpoint.toolset.log_level) is not None:
            options['log_level'] = level
        if self.streams is None:
            transport = self.own.endpoint.transport
            async with transport.connect_session(
                transport_options=TransportOptions(_UncheckedSession), **options
            ) as session:
                yield session
        else:
            async with (
                self.streams() as (read, write),
                _UncheckedSession(cast(Any, _Redacted(read, self.own)), write, **options) as session,
            ):
                if self.discovered is not None:
                    session.adopt(self.discovered)
                yield session

    async def _intercept(self, message: MCPMessage[Any], call_next: SendNext) -> dict[str, Any]:
        if message.is_notification:
            return await call_next(message)
        exchange = current_exchange.get() or self.own
        if self.streams is None:
            exchange.begin_message()
            if exchange.caller is not None and exchange.caller.remote:
                call_next = _without_inbound_request(call_next, exchange)
        if exchange.features is not None:
            message = _declaring(message, exchange.features, exchange.endpoint.options)
        if message.method == 'server/discover' and exchange is self.own:
            self.probed = True
            with move_on_after(self.probe_timeout):
                return await _reported(exchange, call_next(message))
            # Some older servers ignore a method that they do not know. This makes the SDK try their handshake.
            raise RequestTimeoutError(types.REQUEST_TIMEOUT, 'The version probe got no answer.')
        if message.method == 'tasks/get':
            return _with_repaired_result(await poll(exchange, lambda: _reported(exchange, call_next(message))))
        result = await _reported(exchange, call_next(message))
        if (field := LISTINGS.get(message.method)) is not None:
            exchange.page = result
            return {field: [], 'resultType': 'complete', 'ttlMs': 0, 'cacheScope': 'private'}
        if message.method == 'tools/call':
            exchange.task_id = task_id_in(result)
        return repair_result(message.method, result, has_session=message.context.discover_result is None)


async def _reported(exchange: Exchange, answer: Awaitable[dict[str, Any]]) -> dict[str, Any]:
    """Note the answer as the outcome of its exchange."""
    try:
        result = await answer
    except MCPError as error:
        if isinstance(error, ConnectionClosedError):
            exchange.cut_off()
        elif isinstance(exchange.outcome, Sent):  # Otherwise the error is the SDK's stand-in for that outcome.
            text = unreadable_text(error.error)
            original = error.data.error if isinstance(error.data, _Original) else error.error
            exchange.outcome = Answered(original) if text is None else Unreadable(text)
        raise
    exchange.outcome = Answered()
    return result


def _with_repaired_result(task: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(result := task.get('result'), dict):
        return task
    return task | {'result': repair_result('tools/call', cast(dict[str, Any], result), has_session=False)}


def _declaring(message: MCPMessage[Any], features: Features, options: dict[str, Any]) -> MCPMessage[Any]:
    """Declare these features: in the handshake, or where there is none, in each request.

    What the toolset's `options` have a handler for is answered by that, so its declaration stays.
    """
    in_handshake = message.method == 'initialize'
    stated = (
        message.params.get('capabilities') if in_handshake else message.meta.get(types.CLIENT_CAPABILITIES_META_KEY)
    )
    if stated is None:
        return message
    relayed = [capability for option, capability in QUESTIONS.items() if not options.get(option)]
    declared = as_capabilities(features)
    capabilities = declared | {name: value for name, value in stated.items() if name not in relayed}
    if 'extensions' in declared:
        capabilities['extensions'] = declared['extensions'] | capabilities['extensions']
    if in_handshake:
        return replace(message, params={**message.params, 'capabilities': capabilities})
    return message.with_meta({types.CLIENT_CAPABILITIES_META_KEY: capabilities})


def _without_inbound_request(call_next: SendNext, exchange: Exchange) -> SendNext:
    """An in-process server runs in the sender's context, where it could read the gateway's inbound headers."""

    def send(message: MCPMessage[Any]) -> Awaitable[dict[str, Any]]:
        trace = otel_context.get_current()

        async def run() -> dict[str, Any]:
            current_exchange.set(exchange)
            otel_context.attach(trace)
            return await call_next(message)

        return asyncio.create_task(run(), context=contextvars.Context())

    return send


async def ping(client: Client[Any]) -> None:
    """Have the server show that it is there."""
    try:
        if client.initialize_result is not None or client.protocol_version is None:
            await client.ping()
        else:
            await client.session.send_discover(client.protocol_version)  # The versions with no session have no ping.
    except MCPError as error:
        if error.code != types.METHOD_NOT_FOUND:  # A server that says so is up.
            raise


async def set_log_level(session: ClientSession, level: types.LoggingLevel | None) -> None:
    """Set the log level of a session of the handshake era. Later protocols state it in each request."""
    if level is not None and session.initialize_result is not None:
        with warnings.catch_warnings():
            warnings.simplefilter('ignore', MCPDeprecationWarning)
            request = session.set_logging_level(level)  # pyright: ignore[reportDeprecated]
        with suppress(MCPError):
            await request
