"""Reaches a client that has a session, which can be sent requests and notifications at any time."""

from __future__ import annotations

import asyncio
import uuid
from contextlib import AsyncExitStack, suppress
from typing import Any

from fastmcp import Context
from fastmcp.server.middleware import CallNext, Middleware, MiddlewareContext
from mcp import MCPError, types
from mcp.server.session import ServerSession
from mcp.shared.message import ServerMessageMetadata

from ... import _compat
from ...client import Answer, is_as_severe
from ...core.gateway import Gateway

ANSWER_TIMEOUT = 600.0

_STATE_KEY = 'pydantic-ai-mcp-gateway/session'
MAX_UNSENT_LOGS = 1_000


class LogQueue:
    """Sends log messages in the order in which they came, and drops those that a slow client has no room for."""

    def __init__(self) -> None:
        self._turn, self._unsent = asyncio.Lock(), 0

    async def send(
        self, session: ServerSession, params: types.LoggingMessageNotificationParams, request_id: str | None
    ) -> None:
        """Send one, with the answer to that request or else on the session's own stream."""
        if self._unsent >= MAX_UNSENT_LOGS:
            return
        self._unsent += 1
        try:
            async with self._turn:
                with suppress(Exception):  # A client that has gone must not fail the call.
                    await session.send_notification(types.LoggingMessageNotification(params=params), request_id)
        finally:
            self._unsent -= 1

    async def flush(self) -> None:
        """Wait until those that have come are sent."""
        async with self._turn:
            pass


class SessionChannel:
    """Sends requests and notifications to one client outside its own requests, and holds its session's settings."""

    def __init__(self, session: ServerSession, on_end: AsyncExitStack) -> None:
        self._session, self._logs = session, LogQueue()
        self.log_level: types.LoggingLevel | None = None
        self.conversation_id: str | None = None
        self.on_end = on_end
        """Is unwound when the session ends."""

    @classmethod
    def of(cls, ctx: Context) -> SessionChannel:
        """The same object for each request of a session."""
        state, on_end = _compat.client_connection(ctx)
        if _STATE_KEY not in state:
            state[_STATE_KEY] = cls(ctx.session, on_end)
        return state[_STATE_KEY]

    async def ask(self, request: types.InputRequest) -> Answer:
        """Send a request on the session's own stream."""
        return await ask_in_session(self._session, request, None)

    async def log(self, params: types.LoggingMessageNotificationParams) -> None:
        """Send a log message on the session's own stream."""
        if is_as_severe(params.level, self.log_level or 'debug'):
            await self._logs.send(self._session, params, None)

    async def notify(self, notification: types.ServerNotification) -> None:
        """Send a notification on the session's own stream."""
        await self._session.send_notification(notification)


class ClientSettings(Middleware):
    """Middleware that records the log level that a client sets, and tells upstreams when its roots have changed."""

    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway

    async def on_message(self, context: MiddlewareContext[Any], call_next: CallNext[Any, Any]) -> Any:
        result = await call_next(context)  # It refuses what is invalid.
        is_setting = context.method in ('logging/setLevel', 'notifications/roots/list_changed')
        if is_setting and context.fastmcp_context:
            session = SessionChannel.of(context.fastmcp_context)
            if context.method == 'logging/setLevel':
                session.log_level = context.message['level']
            else:
                self._gateway.announce_new_roots(session)
        return result


async def ask_in_session(session: ServerSession, request: types.InputRequest, request_id: str | None) -> Answer:
    """Send a request to a client with a session, in the course of one of its own requests or outside any."""
    kind: type[types.InputResponse]
    if isinstance(request, types.ElicitRequest):
        kind = types.ElicitResult
        if isinstance(request.params, types.ElicitRequestURLParams):  # Only the later protocol does without an ID.
            request.params.elicitation_id = request.params.elicitation_id or uuid.uuid4().hex
    elif isinstance(request, types.ListRootsRequest):
        kind = types.ListRootsResult
    else:
        kind = types.CreateMessageResultWithTools
    try:
        async with asyncio.timeout(ANSWER_TIMEOUT):
            related = ServerMessageMetadata(related_request_id=request_id)
            return await session.send_request(request, kind, metadata=related)
    except MCPError as error:
        return error.error
    except (TimeoutError, ValueError):
        return no_answer(request)


def no_answer(request: types.InputRequest) -> Answer:
    """What an upstream is told when the client gives no answer that fits."""
    if isinstance(request, types.ElicitRequest):
        return types.ElicitResult(action='cancel')
    return types.ErrorData(code=types.INTERNAL_ERROR, message='The client gave no valid answer.')
