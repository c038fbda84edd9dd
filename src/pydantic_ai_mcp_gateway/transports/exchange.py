"""One attempt at one request, as the layers beneath the MCP client see it.

The SDK sends each message in its sender's `contextvars` context. So a transport reads `current_exchange` to learn
whose request it is carrying, and writes there what became of it.
"""

from __future__ import annotations

import asyncio
import contextvars
import math
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import anyio

from ..caller import Caller
from ..errors import GatewayError
from ..identity.credentials import Credentials
from ..identity.endpoint import Endpoint

T = TypeVar('T')


@dataclass(eq=False, repr=False, kw_only=True)
class Exchange:
    """One attempt at one request."""

    credentials: Credentials
    endpoint: Endpoint

    caller: Caller | None = None
    """`None` for a connection's own traffic: its handshake, its event stream and its goodbye."""

    repeatable: bool = True
    connection: object = None
    protocol_headers: Mapping[str, str] = field(default_factory=dict[str, str])
    context: contextvars.Context = field(default_factory=contextvars.Context)
    scope: anyio.CancelScope = field(default_factory=anyio.CancelScope)

    delivered: bool = False
    """Whether the server may have taken the request up. While this is false, it provably has not."""

    unreachable: bool = False
    status: int | None = None
    retry_after: float | None = None
    failure: GatewayError | None = None

    in_session: bool = False
    """Whether the request carried a session id."""

    refusal: str = ''
    """The start of the body of an HTTP 400, which the SDK drops unless it is JSON-RPC."""

    page: dict[str, Any] | None = None
    """A page of a listing as it came, before the SDK could reject all of it for one bad item."""

    _pauses: int = 0
    _remaining: float = math.inf

    def abort(self, failure: GatewayError | None = None) -> None:
        """Stop waiting for an answer that cannot come."""
        self.failure = failure or self.failure
        self.scope.cancel()

    async def run_handler(self, handler: Callable[..., Awaitable[T]], *args: Any, pause: bool = False) -> T:
        """Run one of the application's handlers in the context of the run that made the request.

        With `pause`, the request's time-out stands still meanwhile: the wait is for a person or a model.
        """

        async def run() -> T:
            return await handler(*args)

        if pause:
            if not self._pauses:
                self._remaining, self.scope.deadline = self.scope.deadline - anyio.current_time(), math.inf
            self._pauses += 1
        try:
            return await asyncio.create_task(run(), context=self.context.copy())
        finally:
            if pause:
                self._pauses -= 1
                if not self._pauses:
                    self.scope.deadline = anyio.current_time() + self._remaining


current_exchange: contextvars.ContextVar[Exchange | None] = contextvars.ContextVar('exchange', default=None)
