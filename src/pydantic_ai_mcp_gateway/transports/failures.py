"""What a failed exchange means, in words that hold no secret."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import cast

import anyio
import httpx2
from mcp import ConnectionClosedError, MCPError, types
from pydantic import ValidationError

from ..errors import GatewayError, LimitExceededError, UpstreamError, UpstreamStatusError, UpstreamUnavailableError
from .exchange import Exchange

_MAX_QUOTE = 1_000
_MAX_LINKS = 10
_SDK_STAND_INS = ('Server returned an error response', 'Not Found', 'Session terminated')
_BROKEN = (
    ConnectionClosedError
    | anyio.BrokenResourceError
    | anyio.ClosedResourceError
    | httpx2.ReadError
    | httpx2.WriteError
    | httpx2.RemoteProtocolError
)
_SAID_OF_A_BROKEN_STREAM = ('SSE stream', 'Connection closed')
_SAID_OF_AN_UNREADABLE_ANSWER = (
    'Failed to parse JSON',
    'Failed to parse SSE',
    'Unexpected content type',
    'server answered',
)
# Narrow, because a match repeats a write, and a tool's own complaint may speak of a session too.
_WANTS_A_HANDSHAKE = re.compile(
    r'mcp-session-id|(valid|missing|unknown|expired|no|found for) session.?id|\b(server|session) (is )?not initialized'
    r'|(^|: )session.?id (header )?(is )?(required|missing|invalid|not found)|before initialization|protocol.version',
    re.I,
)
_UNKNOWN_TOOL = re.compile(r'(unknown|no such) tool|\btool\b.{0,140}\b(not found|does not exist|disabled)', re.I)
_STATUS_MEANINGS = {
    401: "did not accept this user's credentials",
    403: 'does not allow this user to do that',
    429: 'is limiting requests',
}


class ProtocolError(UpstreamError):
    """An upstream answered with a JSON-RPC error."""

    rpc_code: int = 0
    is_unknown_tool: bool = False

    links: Sequence[tuple[str, str]] = ()
    """The message and URL of each page that the user must visit first, such as a sign-in."""


class SessionLostError(UpstreamUnavailableError):
    """An upstream turned a request away because it no longer knows the connection."""


def too_large(upstream: str, limit: int) -> LimitExceededError:
    """The error for a response past the size limit."""
    return LimitExceededError(upstream, f'sent more than `Limits.max_response_bytes` allows ({limit:,} bytes)')


def says_unknown_tool(complaint: str) -> bool:
    """Servers agree on no code for an unknown tool, and many report it as an ordinary failed result."""
    return _UNKNOWN_TOOL.search(complaint[:500]) is not None


def explain(exchange: Exchange, exc: BaseException | None, stderr: str | None = None) -> GatewayError:
    """Name the failure of an exchange, from what the transports noted on it and from what the client raised."""
    if exchange.failure is not None:
        return exchange.failure
    name, redact = exchange.credentials.upstream, exchange.credentials.redact
    exc = _root(exc)
    answer = exc if isinstance(exc, MCPError) and exc.message not in _SDK_STAND_INS else None
    if exchange.status is not None:
        if exchange.caller is not None and _is_session_lost(exchange, answer):
            return SessionLostError(name, 'no longer knows this session')
        if answer is None or exchange.status not in (400, 404):
            return status_error(exchange, exchange.status)
    # The transports report a broken or unreadable answer as if the server had sent an error.
    said = exc.message if isinstance(exc, MCPError) else ''
    if isinstance(exc, _BROKEN | None) or said.startswith(_SAID_OF_A_BROKEN_STREAM):
        what = 'exited' if exchange.endpoint.kind == 'stdio' else 'dropped the connection'
        return UpstreamUnavailableError(name, what, stderr)
    if isinstance(exc, ValidationError) or said.startswith(_SAID_OF_AN_UNREADABLE_ANSWER):
        return UpstreamError(name, 'sent an answer that is not valid MCP')
    if isinstance(exc, MCPError):
        message = redact(exc.message)[:_MAX_QUOTE]
        error = ProtocolError(name, f'answered with error {exc.code}: {message}')
        error.rpc_code = exc.code
        error.is_unknown_tool = exc.code == types.METHOD_NOT_FOUND or says_unknown_tool(message)
        if exc.code == types.URL_ELICITATION_REQUIRED:
            with suppress(ValidationError):
                pages = types.ElicitationRequiredErrorData.model_validate(exc.data).elicitations[:_MAX_LINKS]
                error.links = [(redact(page.message)[:_MAX_QUOTE], redact(page.url)) for page in pages]
        return error
    return UpstreamError(name, f'failed with {type(exc).__name__}', redact(str(exc))[:_MAX_QUOTE])


def _root(exc: BaseException | None) -> BaseException | None:
    """Look through the task groups and the `RuntimeError` that FastMCP wraps a failure in."""
    while True:
        if isinstance(exc, BaseExceptionGroup):
            exc = cast('BaseExceptionGroup[BaseException]', exc).exceptions[0]
        elif type(exc) is RuntimeError and exc.__cause__ is not None:
            exc = exc.__cause__
        else:
            return exc


def _is_session_lost(exchange: Exchange, answer: MCPError | None) -> bool:
    # The specification says 404, but the TypeScript SDK's examples answer 400, and many servers follow them.
    if exchange.status not in (400, 404):
        return False
    if answer is not None and answer.code in (types.UNSUPPORTED_PROTOCOL_VERSION, types.INVALID_PARAMS):
        return answer.code == types.UNSUPPORTED_PROTOCOL_VERSION
    if exchange.status == 404:
        return exchange.in_session and (answer is None or 'session' in answer.message.lower())
    # Without a session, this is a server that has come back speaking a protocol with a handshake.
    return _WANTS_A_HANDSHAKE.search(exchange.refusal if answer is None else answer.message) is not None


def status_error(exchange: Exchange, status: int) -> UpstreamStatusError:
    """The error for an HTTP status."""
    if 300 <= status < 400:
        meaning = 'redirected the request, which was not followed; configure its final URL'
    else:
        meaning = _STATUS_MEANINGS.get(status, 'failed' if status >= 500 else 'rejected the request')
    reason = f'{meaning} (HTTP {status})'
    if exchange.retry_after is not None:
        reason += f'; try again in {exchange.retry_after:.0f} s'
    error = UpstreamStatusError(exchange.credentials.upstream, reason)
    error.status_code, error.retry_after = status, exchange.retry_after
    return error
