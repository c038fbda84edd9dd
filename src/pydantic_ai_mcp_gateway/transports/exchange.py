"""One attempt at one request, as the layers beneath the MCP client see it.

The SDK sends each message in its sender's `contextvars` context. So a transport reads `current_exchange` to learn
whose request it is carrying, and reports there what became of it.
"""

from __future__ import annotations

import asyncio
import contextvars
from collections.abc import Awaitable, Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, TypeVar

import anyio

from ..caller import Caller
from ..client import Features
from ..errors import GatewayError
from ..identity.credentials import Credentials
from ..identity.endpoint import Endpoint
from ..identity.keys import Keys
from .deadline import Deadline
from .outcomes import Answered, CutOff, NotSent, Outcome, Sent, may_have_acted

T = TypeVar('T')


@dataclass(eq=False, repr=False, kw_only=True)
class Exchange:
    """The state of one attempt at a request, which the caller and the transport share.

    The caller fills in whose request it is and what it carries. The transport records its `outcome`.
    """

    credentials: Credentials
    endpoint: Endpoint
    keys: Keys

    caller: Caller | None = None
    """`None` for a connection's own traffic: its handshake, its event stream and its session termination."""

    repeatable: bool = True
    connection: object = None
    protocol_headers: Mapping[str, str] = field(default_factory=dict[str, str])
    context: contextvars.Context = field(default_factory=contextvars.Context)
    scope: anyio.CancelScope = field(default_factory=anyio.CancelScope)
    deadline: Deadline | None = None

    features: Features | None = None
    """The client features to declare to the server on behalf of a client of the served gateway."""

    outcome: Outcome = field(default_factory=NotSent)
    """What became of the latest message. A request has several if it is redirected, or if the server asks questions."""

    page: dict[str, Any] | None = None
    """A page of a listing as it came, before the SDK could reject all of it for one bad item."""

    task_id: str | None = None
    """The ID of the MCP task, if the server runs the call as one.

    From then on, an error is about a poll, not the call.
    """

    renew: Callable[[], Awaitable[Credentials]] | None = None
    """Asks the application's functions again, for a token that has expired while the task ran."""

    in_session: bool = False
    """Whether it was sent over HTTP with the ID of a session."""

    made_progress: bool = False
    may_have_acted_earlier: bool = False
    """Whether the server may have acted on a message before the latest."""

    @property
    def may_have_acted(self) -> bool:
        """Whether the server may have acted on any of its messages."""
        return self.may_have_acted_earlier or may_have_acted(self.outcome)

    @property
    def was_unreachable(self) -> bool:
        """Whether the server itself could not be reached or started."""
        return isinstance(self.outcome, NotSent) and self.outcome.unreachable

    def begin_message(self) -> None:
        """Note that a message is about to be written. The transport then sets `outcome` to what became of it."""
        self.may_have_acted_earlier, self.outcome = self.may_have_acted, Sent()

    def cut_off(self, error: GatewayError | None = None) -> None:
        """Note that no answer can come, unless more is known already."""
        if self.outcome == NotSent():
            self.outcome = NotSent(error)
        elif self.outcome in (Sent(), Answered(), CutOff()):
            self.outcome = CutOff(error)

    def abort(self, error: GatewayError | None = None) -> None:
        """Stop waiting for an answer that cannot come."""
        self.cut_off(error)
        self.scope.cancel()

    def note_progress(self, limit: float) -> None:
        """Progress starts the time-out again, up to `limit` seconds in all."""
        self.made_progress = True
        if self.deadline is not None:
            self.deadline.extend(limit)

    async def run_handler(self, handler: Callable[..., Awaitable[T]], *args: Any, pause: bool = False) -> T:
        """Run one of the application's handlers in the context of the run that made the request.

        With `pause`, the request's time-out stands still meanwhile: the wait is for a person or a model.
        """

        async def run() -> T:
            return await handler(*args)

        with self.deadline.paused() if pause and self.deadline else nullcontext():
            return await asyncio.create_task(run(), context=self.context.copy())


current_exchange: contextvars.ContextVar[Exchange | None] = contextvars.ContextVar('exchange', default=None)
