"""Carries questions and progress from a running call to the client that made it, in either protocol era.

A client with a session is asked in the middle of its request. A client of MCP 2026-07-28 gets the question as a
result and repeats its request with the answer, so the call waits here in between.
"""

from __future__ import annotations

import asyncio
import contextvars
import uuid
from collections import Counter
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Any

from fastmcp import Context
from mcp import MCPError, types
from mcp_types.version import MODERN_PROTOCOL_VERSIONS

from ..caller import Caller
from ..errors import InvalidRequestError
from .inbound import continued

_ANSWER_TIMEOUT = 600.0
_MAX_WAITING = 10_000
_MAX_WAITING_EACH = 100
_KEY = 'answer'

Answer = types.ElicitResult | types.ErrorData


class Channel:
    """One call's way back to its client."""

    caller: Caller
    """As of the client's latest request, which may carry newer credentials than its first."""

    def __init__(self, ctx: Context, caller: Caller) -> None:
        self.attach(ctx, caller)
        self.modes = caller.question_modes or ()
        self.asks_by_result = self._request is not None and self._request.protocol_version in MODERN_PROTOCOL_VERSIONS
        self.questions: asyncio.Queue[tuple[types.ElicitRequestParams, asyncio.Future[Answer]]] = asyncio.Queue()

    def attach(self, ctx: Context, caller: Caller) -> None:
        """Go on with this request."""
        self._ctx, self._request, self._variables = ctx, ctx.request_context, contextvars.copy_context()
        self.caller, caller.on_elicitation, caller.on_progress = caller, self.ask, self.report_progress

    async def report_progress(self, progress: float, total: float | None, message: str | None) -> None:
        """Pass an upstream's progress on."""
        await asyncio.create_task(self._ctx.report_progress(progress, total, message), context=self._variables.copy())

    async def ask(self, context: Any, params: types.ElicitRequestParams) -> Answer:
        """Put a question to the client's user."""
        if params.mode not in self.modes or self._request is None:
            what = f'elicitation in {params.mode} mode' if self.modes else 'elicitation'
            return types.ErrorData(code=types.INVALID_REQUEST, message=f'The client does not support {what}.')
        if self.asks_by_result:
            answer: asyncio.Future[Answer] = asyncio.get_running_loop().create_future()
            self.questions.put_nowait((params, answer))
            return await answer
        session, request_id = self._request.session, self._request.request_id
        try:
            async with asyncio.timeout(_ANSWER_TIMEOUT):
                if isinstance(params, types.ElicitRequestFormParams):
                    return await session.elicit_form(params.message, params.requested_schema, request_id)
                question_id = params.elicitation_id or uuid.uuid4().hex
                return await session.elicit_url(params.message, params.url, question_id, request_id)
        except MCPError as error:
            return error.error
        except TimeoutError:
            return types.ElicitResult(action='cancel')


@dataclass
class _Waiting:
    owner: str
    channel: Channel
    call: asyncio.Task[Any]
    answer: asyncio.Future[Answer]
    expiry: asyncio.TimerHandle


class WaitingCalls:
    """The calls whose clients have yet to come back with an answer."""

    def __init__(self) -> None:
        self._waiting: dict[str, _Waiting] = {}
        self._calls: set[asyncio.Task[Any]] = set()

    async def run(
        self, ctx: Context, caller: Caller, owner: str, start: Callable[[Channel], Coroutine[Any, Any, Any]]
    ) -> Any | types.InputRequiredResult:
        """Start the call or resume it, and return its result or its next question."""
        if ctx.request_state is not None:
            waiting = self._resume(ctx, ctx.request_state, owner)
            waiting.channel.attach(ctx, continued(waiting.channel.caller, caller))
            channel, call = waiting.channel, waiting.call
        elif (channel := Channel(ctx, caller)).modes and channel.asks_by_result:
            call = asyncio.create_task(start(channel))
            self._calls.add(call)
            call.add_done_callback(self._finished)
        else:
            return await start(channel)

        asked = asyncio.create_task(channel.questions.get())
        try:
            await asyncio.wait([call, asked], return_when=asyncio.FIRST_COMPLETED)
        except asyncio.CancelledError:
            call.cancel()
            raise
        finally:
            asked.cancel()
        if call.done():
            return call.result()
        question, answer = asked.result()
        self._make_room(owner)
        ticket = uuid.uuid4().hex
        expiry = asyncio.get_running_loop().call_later(_ANSWER_TIMEOUT, self._abandon, ticket)
        self._waiting[ticket] = _Waiting(owner, channel, call, answer, expiry)
        return types.InputRequiredResult(
            input_requests={_KEY: types.ElicitRequest(params=question)}, request_state=ticket
        )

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
                'If a forwarded header differs on each request, the gateway needs `identity` to know its users.'
            )
        del self._waiting[ticket]
        waiting.expiry.cancel()
        answer = (ctx.input_responses or {}).get(_KEY)
        if not waiting.answer.done():
            cancelled = types.ElicitResult(action='cancel')
            waiting.answer.set_result(answer if isinstance(answer, types.ElicitResult) else cancelled)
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
