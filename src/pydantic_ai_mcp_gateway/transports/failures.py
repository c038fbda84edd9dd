"""What a failed exchange means, in words that hold no secret."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from http import HTTPStatus
from typing import Any, Literal, cast

import anyio
from mcp import ConnectionClosedError, MCPError, types
from mcp.client.oauth import OAuthError, PreRegistrationRequiredError
from pydantic import ValidationError
from pydantic_core import to_json

from .._utils import printable
from ..errors import (
    GatewayError,
    LimitExceededError,
    SignInRequiredError,
    UpstreamError,
    UpstreamStatusError,
    UpstreamUnavailableError,
)
from ..identity.credentials import Credentials
from ..identity.redaction import redacted
from ..oauth.sign_ins import how_to_register
from .exchange import Exchange
from .outcomes import Answered, CutOff, NotSent, Refused, Unreadable
from .sockets import ProxyUnusableError
from .tasks import asks_for_tasks

_MAX_QUOTE = 1_000
_MAX_LINKS = 10
_BROKEN = ConnectionClosedError | anyio.BrokenResourceError | anyio.ClosedResourceError
_ABOUT_THE_REQUEST = (types.INVALID_PARAMS, types.HEADER_MISMATCH, types.URL_ELICITATION_REQUIRED)
# Narrow, because a match costs the session's state, and a tool's own complaint may speak of a session too.
_WANTS_A_HANDSHAKE = re.compile(
    r'mcp-session-id|(valid|missing|unknown|expired|no|found for) session.?id|\b(server|session) (is )?not initialized'
    r'|(^|: )session(.?id)? (header )?(is |has )?(required|missing|invalid|not found|expired|terminated)'
    r'|(^|: )(invalid|unknown|expired|no such) session\b|before initialization|protocol.version',
    re.I,
)
_UNKNOWN_TOOL = re.compile(r'(unknown|no such) tool|\btool\b.{0,140}\b(not found|does not exist|disabled)', re.I)
_ADD_OAUTH = (
    'It asks for a token, and was sent none. To sign in with OAuth, add `"auth": "oauth"` to its entry in a file and '
    'run `login`, or in Python give it `auth=OAuthApp(...)`.'
)
_STATUS_MEANINGS = {
    401: "did not accept this user's credentials",
    403: 'does not allow this user to do that',
    429: 'is limiting requests',
}


class ProtocolError(UpstreamError):
    """An upstream answered with a JSON-RPC error."""

    rpc_code: int = 0
    rpc_message: str = ''
    rpc_data: Any = None
    """With `rpc_message`, the server's own error, less any credential."""

    is_unknown_tool: bool = False
    has_given_up: bool = False
    """Whether a proxy has stopped waiting for the server behind it, which may still carry the call out."""

    is_header_mismatch: bool = False
    """Whether the server refused the call without running it, because its headers and its body disagree.

    That needs an HTTP error status. In a 200, the same code may be a server's own.
    """

    links: Sequence[tuple[str, str]] = ()
    """The message and URL of each page that the user must visit first, such as a sign-in."""


class TaskNeededError(UpstreamError):
    """An upstream has refused a call that it would run only as a task. Other arguments would not help."""


def too_large(upstream: str, limit: int) -> LimitExceededError:
    """The error for a response past the size limit."""
    return LimitExceededError(upstream, f'sent more than `Limits.max_response_bytes` allows ({limit:,} bytes)')


def says_unknown_tool(complaint: str) -> bool:
    """Whether an error's text says that the tool does not exist.

    Servers agree on no code for that, and many report it as an ordinary failed result.
    """
    return _UNKNOWN_TOOL.search(complaint[:500]) is not None


def quote(exchange: Exchange, text: str) -> str:
    """An upstream's words as one bounded line of plain text. It is redacted first, so that no cut splits a secret."""
    return _quote(exchange.credentials, text)


def not_authorized(credentials: Credentials, cause: OAuthError, server_said: str = '') -> UpstreamError:
    """The error for an OAuth failure that a sign-in would not mend."""
    said = _quote(credentials, f'{type(cause).__name__}: {cause} {cause.description or server_said}')
    detail = how_to_register(cause) if isinstance(cause, PreRegistrationRequiredError) else None
    error = UpstreamError(credentials.upstream, f'could not be signed in to for this user ({said})', detail)
    error.__cause__ = cause
    return error


def _quote(credentials: Credentials, text: str) -> str:
    line = ' '.join(credentials.redact(text).split())
    return printable(line if len(line) <= _MAX_QUOTE else f'{line[:_MAX_QUOTE]}…')


def explain(exchange: Exchange, exc: BaseException | None, stderr: str | None = None) -> GatewayError:
    """Name the failure of an exchange from its outcome, or where that is no failure, from what the client raised."""
    name, exc = exchange.credentials.upstream, _root(exc)
    match exchange.outcome:
        case NotSent(error=GatewayError() as error) | CutOff(error=GatewayError() as error):
            return error
        case (
            Answered(error=types.ErrorData() as answer) | Refused(status=400 | 404, answer=types.ErrorData() as answer)
        ):
            return _protocol_error(exchange, answer)
        case Refused() as refusal:
            return _status_error(exchange, refusal)
        case Unreadable(text=text):
            return _not_mcp(exchange, text)
        case outcome if isinstance(outcome, CutOff) or isinstance(exc, _BROKEN | None):
            what = 'exited' if exchange.endpoint.kind == 'stdio' else 'dropped the connection'
            return UpstreamUnavailableError(name, what, stderr)
        case _ if isinstance(exc, ValidationError):
            problem = exc.errors()[0]
            return _not_mcp(exchange, f'{".".join(map(str, problem["loc"]))}: {problem["msg"]}')
        case _ if isinstance(exc, ProxyUnusableError):
            return UpstreamError(name, f'cannot be reached through the proxy that the environment names; {exc}')
        case _ if isinstance(exc, MCPError):
            return _protocol_error(exchange, exc.error)
        case _:
            return UpstreamError(name, f'failed with {quote(exchange, f"{type(exc).__name__}: {exc}")}')


def session_loss(exchange: Exchange) -> Literal['proven', 'claimed', 'possible'] | None:
    """How sure it is that an HTTP server has lost the session. Only `'proven'` shows that the request did not run.

    `'claimed'` means that the error's wording says so, and `'possible'` that only its status would fit.
    """
    outcome = exchange.outcome
    if not exchange.endpoint.is_http or (said := refusal_of(exchange)) is None:
        return None
    status, code, words = said
    if (status == 404 and isinstance(outcome, Refused) and outcome.in_session) or (
        status == 400 and code == types.UNSUPPORTED_PROTOCOL_VERSION
    ):
        return 'proven'
    if code in _ABOUT_THE_REQUEST or status in (401, 403, 429):
        return None
    if _WANTS_A_HANDSHAKE.search(words):
        return 'claimed'
    # The specification says 404, but the TypeScript SDK's examples answer 400, and many servers follow them.
    return 'possible' if status in (400, 410) else None


def refusal_of(exchange: Exchange) -> tuple[int, int | None, str] | None:
    """The HTTP status, the JSON-RPC code and the words with which the server turned the exchange down."""
    match exchange.outcome:
        case Answered(error=types.ErrorData() as answer):
            return 200, answer.code, answer.message[:_MAX_QUOTE]
        case Refused(status=status, answer=answer, text=text):
            return status, answer.code if answer else None, (answer.message if answer else text)[:_MAX_QUOTE]
        case _:
            return None


def words_of(refusal: Refused) -> str:
    """All that the refusal's body and headers say, not yet redacted."""
    return f'{_words(refusal.answer) if refusal.answer else ""} {refusal.text}'.strip()


def _not_mcp(exchange: Exchange, text: str) -> UpstreamError:
    said = quote(exchange, text)
    return UpstreamError(exchange.credentials.upstream, f'sent an answer that is not valid MCP{said and ": "}{said}')


def _words(answer: types.ErrorData) -> str:
    """The message, with the data unless that only repeats it."""
    data: Any = answer.data
    values: Iterable[Any] = cast(dict[str, Any], data).values() if isinstance(data, dict) else [data]
    if all(value is None or (isinstance(value, str) and value in answer.message) for value in values):
        return answer.message
    return f'{answer.message} ({data if isinstance(data, str) else to_json(data).decode()})'


def _protocol_error(exchange: Exchange, answer: types.ErrorData) -> UpstreamError:
    if asks_for_tasks(answer):
        reason = f'runs this tool only as a task, which this application cannot do ({quote(exchange, answer.message)})'
        remedy = 'Install `pydantic-ai-slim[mcp-tasks]`, or hide the tool with `deny`.'
        return TaskNeededError(exchange.credentials.upstream, reason, remedy)
    links: list[tuple[str, str]] = []
    if answer.code == types.URL_ELICITATION_REQUIRED:
        with suppress(ValidationError):
            pages = types.ElicitationRequiredErrorData.model_validate(answer.data).elicitations[:_MAX_LINKS]
            links = [(quote(exchange, page.message), exchange.credentials.redact(page.url)) for page in pages]
    # A link is for the user. It may hold a secret of its own, so it stays out of the text, which is logged.
    said = quote(exchange, answer.message if links else _words(answer))
    error = ProtocolError(exchange.credentials.upstream, f'answered with error {answer.code}: {said}')
    error.rpc_code, error.links = answer.code, links
    error.rpc_message, error.rpc_data = (
        quote(exchange, answer.message),
        redacted(answer.data, exchange.credentials.redact),
    )
    is_unread = isinstance(exchange.outcome, Refused) and not exchange.may_have_acted_earlier
    error.is_header_mismatch = answer.code == types.HEADER_MISMATCH and is_unread
    is_closed = answer.code == types.CONNECTION_CLOSED and answer.message.endswith('Connection closed')
    error.has_given_up = is_closed or answer.code in (types.REQUEST_TIMEOUT, HTTPStatus.REQUEST_TIMEOUT)
    error.is_unknown_tool = answer.code == types.METHOD_NOT_FOUND or says_unknown_tool(answer.message)
    return error


def _status_error(exchange: Exchange, refusal: Refused) -> UpstreamStatusError:
    status = refusal.status
    if refusal.wants_sign_in:
        meaning = 'needs this user to sign in'
    elif 300 <= status < 400:
        meaning = 'redirected the request, which was not followed; configure its final URL'
    else:
        meaning = _STATUS_MEANINGS.get(status, 'failed' if status >= 500 else 'rejected the request')
    reason = f'{meaning} (HTTP {status})'
    if refusal.scopes:
        reason += f'; it needs the scope {quote(exchange, " ".join(refusal.scopes))}'
    if refusal.retry_after is not None:
        reason += f'; try again in {refusal.retry_after:.0f} s'
    if said := quote(exchange, words_of(refusal)):
        reason += f': {said}'
    detail = refusal.location and quote(exchange, f'It points to {refusal.location}')
    if refusal.lacks_oauth:
        detail = _ADD_OAUTH
    error = (SignInRequiredError if refusal.wants_sign_in else UpstreamStatusError)(
        exchange.credentials.upstream, reason, detail
    )
    if isinstance(error, SignInRequiredError):
        error.scopes = refusal.scopes
    error.status_code, error.retry_after = status, refusal.retry_after
    return error


def _root(exc: BaseException | None) -> BaseException | None:
    """Look through the task groups and the `RuntimeError` that FastMCP wraps a failure in."""
    while True:
        if isinstance(exc, BaseExceptionGroup):
            exc = cast('BaseExceptionGroup[BaseException]', exc).exceptions[0]
        elif type(exc) is RuntimeError and exc.__cause__ is not None:
            exc = exc.__cause__
        else:
            return exc
