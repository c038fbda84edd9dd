"""Carries questions, log messages and progress from a running call to the client that made it, in either protocol era.

A client with a session is asked in the middle of its request. A client of MCP 2026-07-28 gets the question as a
result and repeats its request with the answer, so the call waits here in between.
"""

from __future__ import annotations

import asyncio
import contextvars
import uuid
from collections import Counter, deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from fastmcp import Context
from mcp import types

from ...client import Answer, Features, is_as_severe, refusal_to_ask
from ...core.access import Access
from ...errors import InvalidRequestError
from .inbound import continued, is_modern
from .sessions import ANSWER_TIMEOUT, MAX_UNSENT_LOGS, LogQueue, ask_in_session, no_answer

T = TypeVar('T')

_MAX_WAITING = 10_000
_MAX_WAITING_EACH = 100
_KEY = 'answer'
_ANSWERS = {
    'elicitation/create': types.ElicitResult,
    'roots/list': types.ListRootsResult,
    'sampling/createMessage': types.CreateMessageResult | types.CreateMessageResultWithTools,
}


class Channel:
    """Carries questions, log messages and progress from one call to the client that made it."""

    access: Access
    """The caller of the client's latest request for this call, which may carry newer credentials than its first."""

    def __init__(self, ctx: Context, access: Access) -> None:
        self.attach(ctx, access)
        client = access.caller.client
        self.features: Features = client.features if client and self._request else frozenset()
        self.asks_by_result = is_modern(ctx)
        self.questions: asyncio.Queue[tuple[types.InputRequest, asyncio.Future[Answer]]] = asyncio.Queue()
        self._logs, self._ended = LogQueue(), asyncio.get_running_loop().create_future()
        self._held_logs: deque[types.LoggingMessageNotificationParams] | None = None

    def hold_logs(self) -> None:
        """Keep log messages from now on, because the client has left with a question and has no request open."""
        self._held_logs = deque(maxlen=MAX_UNSENT_LOGS)

    async def release_logs(self) -> None:
        """Send those that were kept, with the request that is attached now."""
        while self._held_logs:
            await self._send_log(self._held_logs.popleft())
        self._held_logs = None

    def attach(self, ctx: Context, access: Access) -> None:
        """Send through this request from now on."""
        self._ctx, self._request, self._variables = ctx, ctx.request_context, contextvars.copy_context()
        self.access = access
        access.caller.channel, access.caller.on_progress = self, self.report_progress

    async def serve(self, start: Callable[[Channel], Awaitable[T]]) -> T:
        """Run the call.

        When it ends, its open questions are given up and its log messages are sent before the result.
        """
        try:
            return await start(self)
        finally:
            self._ended.set_result(None)
            await self.flush()

    async def flush(self) -> None:
        """Wait until the log messages so far are sent. They cannot be sent once their request has been answered."""
        if (task := asyncio.current_task()) is not None and not task.cancelling():
            await self._logs.flush()

    async def report_progress(self, progress: float, total: float | None, message: str | None) -> None:
        """Pass an upstream's progress on."""
        await asyncio.create_task(self._ctx.report_progress(progress, total, message), context=self._variables.copy())

    async def log(self, params: types.LoggingMessageNotificationParams) -> None:
        """Pass an upstream's log message on. Without a session, a client gets none unless its request names a level."""
        if self._held_logs is None:
            await self._send_log(params)
        else:
            self._held_logs.append(params)

    async def _send_log(self, params: types.LoggingMessageNotificationParams) -> None:
        if self._request is None or (client := self.access.caller.client) is None:
            return
        named = (self._request.meta or {}).get(types.LOG_LEVEL_META_KEY)
        if is_as_severe(params.level, named if self.asks_by_result else client.chosen_log_level or 'debug'):
            await self._logs.send(self._request.session, params, self._request.request_id)

    async def ask(self, request: types.InputRequest) -> Answer:
        """Put a request to the client, if it takes that kind."""
        if (refusal := refusal_to_ask(request, self.features)) is not None:
            return refusal
        assert self._request is not None
        if not self.asks_by_result:
            return await ask_in_session(self._request.session, request, self._request.request_id)
        answer: asyncio.Future[Answer] = asyncio.get_running_loop().create_future()
        self.questions.put_nowait((request, answer))
        await asyncio.wait([answer, self._ended], return_when=asyncio.FIRST_COMPLETED)
        return answer.result() if answer.done() else no_answer(request)


@dataclass
class _Waiting:
    """A call that is suspended until its client repeats the request with the answer to `question`."""

    owner: str
    channel: Channel
    call: asyncio.Task[Any]
    question: types.InputRequest
    answer: asyncio.Future[Answer]
    expiry: asyncio.TimerHandle


class WaitingCalls:
    """Runs calls, and keeps those alive whose client of protocol 2026-07-28 has yet to come back with an answer."""

    def __init__(self) -> None:
        self._waiting: dict[str, _Waiting] = {}
        self._calls: set[asyncio.Task[Any]] = set()

    async def run(
        self, ctx: Context, access: Access, start: Callable[[Channel], Awaitable[T]]
    ) -> T | types.InputRequiredResult:
        """Start the call or resume it, and return its result or its next question."""
        owner = await access.client_key()
        if ctx.request_state is not None:
            waiting = self._resume(ctx, ctx.request_state, owner)
            waiting.channel.attach(ctx, Access(access.gateway, continued(waiting.channel.access.caller, access.caller)))
            channel, call = waiting.channel, waiting.call
        elif (channel := Channel(ctx, access)).features and channel.asks_by_result:
            call = asyncio.create_task(channel.serve(start))
            self._calls.add(call)
            call.add_done_callback(self._finished)
        else:
            return await channel.serve(start)

        asked = asyncio.create_task(channel.questions.get())
        try:
            await channel.release_logs()
            await asyncio.wait([call, asked], return_when=asyncio.FIRST_COMPLETED)
            await channel.flush()
        except asyncio.CancelledError:
            call.cancel()
            raise
        finally:
            asked.cancel()
        if call.done():
            return call.result()
        question, answer = asked.result()
        channel.hold_logs()
        self._make_room(owner)
        ticket = uuid.uuid4().hex
        expiry = asyncio.get_running_loop().call_later(ANSWER_TIMEOUT, self._abandon, ticket)
        self._waiting[ticket] = _Waiting(owner, channel, call, question, answer, expiry)
        return types.InputRequiredResult(input_requests={_KEY: question}, request_state=ticket)

    async def close(self) -> None:
        """Cancel every call that is still waiting."""
        for ticket in list(self._waiting):
            self._abandon(ticket)
        if self._calls:
            await asyncio.wait(self._calls, timeout=5)

    def _resume(self, ctx: Context, ticket: str, owner: str) -> _Waiting:
        waiting = self._waiting.get(ticket)
        if waiting is None:
            raise InvalidRequestError('No call is waiting for this answer: it has expired or has been answered.')
        if waiting.owner != owner:
            raise InvalidRequestError(
                'No call is waiting for this answer from this user. '
                'If a forwarded header differs on each request, the gateway needs it in `volatile`, or `identity`.'
            )
        del self._waiting[ticket]
        waiting.expiry.cancel()
        answer = (ctx.input_responses or {}).get(_KEY)
        fits = answer is not None and isinstance(answer, _ANSWERS[waiting.question.method])
        waiting.answer.set_result(answer if answer is not None and fits else no_answer(waiting.question))
        return waiting

    def _make_room(self, owner: str) -> None:
        """Give up the oldest call of this user, or when the table is full, of the user who has the most."""
        counts = Counter(waiting.owner for waiting in self._waiting.values())
        if counts[owner] >= _MAX_WAITING_EACH or len(self._waiting) >= _MAX_WAITING:
            loser = owner if counts[owner] >= _MAX_WAITING_EACH else counts.most_common(1)[0][0]
            self._abandon(next(ticket for ticket, waiting in self._waiting.items() if waiting.owner == loser))

    def _abandon(self, ticket: str) -> None:
        waiting = self._waiting.pop(ticket)
        waiting.expiry.cancel()
        waiting.call.cancel()

    def _finished(self, call: asyncio.Task[Any]) -> None:
        self._calls.discard(call)
        if not call.cancelled():
            call.exception()  # Its client may never come back for it.
