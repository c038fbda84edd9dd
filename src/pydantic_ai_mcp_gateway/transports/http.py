"""The HTTP layer: it puts each exchange's credentials on its requests, and reports what the SDK would hide."""

from __future__ import annotations

import asyncio
import json
import logging
from collections.abc import AsyncGenerator, Callable
from contextlib import asynccontextmanager, nullcontext, suppress
from functools import partial
from typing import Any, Literal
from urllib.parse import unquote_plus, urljoin, urlsplit

import httpx
import httpx2
from mcp import SessionNotFoundError
from mcp.client.oauth import OAuthError
from mcp.client.sse import sse_client
from mcp.client.streamable_http import streamable_http_client

from ..errors import CredentialsError, GatewayError, UpstreamError, UpstreamUnavailableError
from ..identity.redaction import Secrets, secrets_in
from ..oauth.refusals import passed_authorization
from ..oauth.signing import SigningFlow
from ..public import NotPublicError
from .authorization import failed_authorization
from .bodies import BodyCallbacks, as_events, buffered
from .deadline import move_on_after
from .exchange import Exchange, current_exchange
from .failures import quote, too_large
from .httpx_auth import HttpxAuth
from .outcomes import CutOff, NotSent, Outcome, Refused
from .refusals import MAX_BODY, read_refusal
from .sockets import Sockets

_SHORT_TIMEOUT = 2.0
# The SDK sends nothing else until the POST of a notification is answered. A server that is still starting gets longer.
_NOTICE_TIMEOUTS = {'background': _SHORT_TIMEOUT, 'initialized': 10.0}
_NOT_SENT = (httpx2.ConnectError, httpx2.ConnectTimeout, httpx2.PoolTimeout, httpx2.ProxyError)
_LEFT_TO_THE_SDK = ('accept', 'content-type', 'mcp-protocol-version', 'mcp-method', 'mcp-name', 'last-event-id')


@asynccontextmanager
async def http_streams(
    own: Exchange, sockets: Sockets, *, max_bytes: int, on_lost: Callable[[GatewayError | None], None]
) -> AsyncGenerator[Any]:
    """Open the SDK's streamable HTTP or SSE transport over a client that knows whose request it carries."""
    endpoint = own.endpoint
    backstop = 2 * max_bytes  # `as_events` refuses sooner, and can name the limit.
    async with sockets.client(endpoint) as wire:
        client = _ExchangeClient(own, wire, sockets, max_bytes, on_lost)
        if endpoint.kind == 'sse':

            def factory(*_args: object, **_kwargs: object) -> httpx2.AsyncClient:
                return client

            transport = sse_client(endpoint.url, httpx_client_factory=factory, max_sse_event_size=backstop)
        else:
            transport = streamable_http_client(
                endpoint.url, http_client=client, max_sse_event_size=backstop, keep_open_on_network_error=True
            )
        async with transport as streams:
            try:
                yield streams
            finally:
                await client.finish_notices()


class _ExchangeClient(httpx2.AsyncClient):
    """The HTTP client that the SDK is given for one connection.

    It adds the current exchange's credentials to each request, sends that through the real client, `wire`, and records
    the outcome on the exchange.
    """

    def __init__(
        self,
        own: Exchange,
        wire: httpx2.AsyncClient,
        sockets: Sockets,
        max_bytes: int,
        on_lost: Callable[[GatewayError | None], None],
    ) -> None:
        super().__init__(
            transport=httpx2.AsyncBaseTransport(),
            headers=wire.headers,
            params=wire.params,
            timeout=None,
            trust_env=False,
        )
        self.own, self.wire, self.sockets, self.max_bytes, self.on_lost = own, wire, sockets, max_bytes, on_lost
        self._sending_notice = asyncio.Lock()

    async def finish_notices(self) -> None:
        """Wait briefly for a notification that is on its way. It may be the one that cancels a call."""
        if self._sending_notice.locked():
            with move_on_after(_SHORT_TIMEOUT):
                async with self._sending_notice:
                    pass

    async def send(self, request: httpx2.Request, **_options: Any) -> httpx2.Response:  # pyright: ignore[reportIncompatibleMethodOverride]
        kind = _kind_of(await request.aread())
        if seconds := _NOTICE_TIMEOUTS.get(kind):
            request.extensions['timeout'] = httpx2.Timeout(None, read=seconds).as_dict()
        async with self._sending_notice if kind == 'background' else nullcontext():
            return await self._send_for_exchange(request, kind)

    async def _send_for_exchange(self, request: httpx2.Request, kind: str) -> httpx2.Response:
        exchange = current_exchange.get()
        if exchange is None or exchange.connection is not self.own.connection:
            raise httpx2.RequestError('The request has no owner, so it has no credentials.')
        is_post, is_sse = request.method == 'POST', exchange.endpoint.kind == 'sse'
        wire = self.wire if exchange.repeatable else await self.sockets.client_for_a_write(exchange.endpoint, self.wire)
        if exchange.scope.cancel_called and kind == 'request':
            # It was still queued when its caller gave up, and the caller has been told that it did not run.
            return httpx2.Response(202, request=request)
        # A request's cancellation, a session's event stream and its termination do not change the exchange's outcome.
        sets_outcome = (is_post or is_sse) and not exchange.scope.cancel_called
        if sets_outcome:
            exchange.begin_message()
        try:
            response, outcome = await self._send(wire, exchange, request)
        except httpx2.RequestError as exc:
            if kind in _NOTICE_TIMEOUTS and isinstance(exc, httpx2.ReadTimeout):
                return httpx2.Response(202, request=request)  # It was sent, and its answer holds nothing.
            response, outcome = exc, _not_sent(exchange, request, exc) if isinstance(exc, _NOT_SENT) else CutOff()
        if sets_outcome and outcome is not None:
            exchange.outcome = outcome
        if is_sse and is_post and outcome is not None and not _is_local_redirect(response):
            # The SDK's SSE transport stops writing after one failed POST, and tells nobody.
            if isinstance(response, httpx2.RequestError):
                self.on_lost(None)
            exchange.abort()
            return httpx2.Response(202, request=request)
        if isinstance(response, httpx2.RequestError):
            raise response
        is_reply = kind == 'request' and not is_sse
        if outcome is None and (is_reply or request.method == 'GET'):
            return self._as_events(exchange, response, is_reply)
        return response if outcome is not None else await buffered(response, MAX_BODY)

    async def _send(
        self, wire: httpx2.AsyncClient, exchange: Exchange, request: httpx2.Request
    ) -> tuple[httpx2.Response | httpx2.RequestError, Outcome | None]:
        """What the SDK is to get, and unless the status is one of success, the outcome."""
        credentials, endpoint = exchange.credentials, exchange.endpoint
        self._stamp(exchange, request)
        if request.url.scheme == 'https':
            request.extensions['trace'] = partial(_close_if_cut_short, [])
        auth = HttpxAuth(credentials.auth) if isinstance(credentials.auth, httpx.Auth) else credentials.auth
        if auth is None and endpoint.has_factory and not credentials.has_own_authorization:
            auth = self.wire.auth
        # An SSE server puts the session id in the URL that it gives for POSTs.
        in_session = request.method == 'POST' if endpoint.kind == 'sse' else 'mcp-session-id' in request.headers
        exchange.in_session |= in_session
        flow, before_auth = None, set(request.headers.values()) if auth else set[str]()
        try:
            flow = None if auth is None else SigningFlow(auth, endpoint.full_url, public_only=endpoint.public_only)
            response = await wire.send(request, stream=True, follow_redirects=False, auth=flow or httpx2.Auth())
        except SessionNotFoundError:  # The SDK's OAuth flow raises this in place of a 404.
            return httpx2.Response(404, request=request), Refused(404, in_session=True)
        except OAuthError as exc:
            outcome = await failed_authorization(exchange, request, exc, flow)
            return httpx2.RequestError('The request could not be authorized.'), outcome
        except httpx2.RequestError:
            raise
        except Exception as exc:
            # Any other error would end the SDK's task group, and with it every other user's request.
            error = CredentialsError(
                f'The `auth` or the HTTP client of upstream {credentials.upstream!r} raised {type(exc).__name__}. '
                'Check its settings.'
            )
            error.__cause__ = exc
            return httpx2.RequestError('The request could not be signed.'), CutOff(error)
        if auth is not None or 'cookie' in request.headers:
            credentials.added.update(response.request.headers)
        if auth is not None:  # What it has added may be a key, whatever the header's name.
            by_auth = set(response.request.headers.values()) - before_auth
            tokens = secrets_in(('key', value) for value in by_auth).tokens
            credentials.other_secrets |= Secrets(tokens, tokens)
        self.sockets.keep_cookies(exchange, response, self.wire.cookies)
        if response.status_code < 300:
            if flow is not None:
                await passed_authorization(auth, request, flow)
            return response, None
        response = await buffered(response, MAX_BODY)
        return response, read_refusal(response, in_session=in_session)

    def _stamp(self, exchange: Exchange, request: httpx2.Request) -> None:
        """Put the exchange's headers, query, time-out and cookies on the request."""
        endpoint, credentials = exchange.endpoint, exchange.credentials
        headers = {name: value for name, value in request.headers.items() if name != 'cookie'}
        if endpoint.http_client is not None:
            for name in endpoint.headers:  # Already among the credentials, unless a `None` has removed it.
                headers.pop(name, None)
        elif 'cookie' in self.wire.headers:
            headers['cookie'] = self.wire.headers['cookie']
        # A gateway-wide `Authorization` is not meant for an upstream that has credentials of its own.
        by_factory = endpoint.has_factory and (self.wire.auth is not None or 'authorization' in self.wire.headers)
        withheld = (credentials.auth is not None or by_factory) and not credentials.has_own_authorization
        for name, value in (*credentials.headers.items(), *exchange.protocol_headers.items()):
            if name not in _LEFT_TO_THE_SDK and not (withheld and name == 'authorization'):
                headers[name] = value
        request.headers = httpx2.Headers(headers, encoding='utf-8')
        if endpoint.query and request.url.copy_with(query=None) == endpoint.url:
            query = _merged(request.url.query.decode(), f'{self.params}&{endpoint.query}')
            request.url = httpx2.URL(f'{endpoint.url}?{query}')
        if request.method == 'DELETE':
            request.extensions['timeout'] = httpx2.Timeout(_SHORT_TIMEOUT).as_dict()
        self.sockets.add_cookies(exchange, request, self.wire.cookies)

    def _as_events(self, exchange: Exchange, response: httpx2.Response, is_reply: bool) -> httpx2.Response:
        name, url = exchange.credentials.upstream, exchange.endpoint.url

        def on_excess() -> None:
            error = too_large(name, self.max_bytes)
            exchange.abort(error) if exchange.caller is not None else self.on_lost(error)

        def on_end() -> None:
            if exchange.endpoint.kind == 'sse':
                self.on_lost(None)

        def on_endpoint(given: str) -> None:
            # The SDK refuses it too, but then only waits.
            if (origin := urlsplit(urljoin(url, given))[:2]) != urlsplit(url)[:2]:
                where = quote(exchange, '://'.join(origin))
                reason = f'asked for its messages at another origin ({where}), so none was sent; use that in its URL'
                exchange.abort(UpstreamError(name, reason))

        while_queued = nullcontext if exchange.deadline is None else exchange.deadline.paused
        callbacks = BodyCallbacks(
            on_excess=on_excess, on_end=on_end, on_endpoint=on_endpoint, while_queued=while_queued
        )
        if exchange.endpoint.kind == 'sse' and 'html' in response.headers.get('content-type', ''):
            exchange.abort(UpstreamError(name, 'answered with a web page, not an event stream; check its URL'))
        return as_events(response, self.max_bytes, callbacks, is_reply=is_reply)


def _kind_of(body: bytes) -> Literal['request', 'initialized', 'background', 'other']:
    """Which kind of JSON-RPC message a request carries. A session can go on without its background messages."""
    match json.loads(body or '{}', parse_int=str):  # Python refuses to read a very long integer.
        case {'method': _, 'id': _}:
            return 'request'
        case {'method': 'notifications/initialized'}:
            return 'initialized'
        case {'method': _}:
            return 'background'
        case {'result': result} if not result:  # The answer to a ping.
            return 'background'
        case _:
            return 'other'


def _not_sent(exchange: Exchange, request: httpx2.Request, exc: httpx2.RequestError) -> NotSent:
    if isinstance(exc, NotPublicError):
        return _not_public(exchange, exc)
    name, url = exchange.credentials.upstream, request.url
    with suppress(RuntimeError):  # An error that names no request.
        url = exc.request.url
    # An `auth` may call a token service of its own, whose outage says nothing of the upstream or of other users.
    is_upstream = (url.scheme, url.netloc) == (request.url.scheme, request.url.netloc)
    detail = quote(exchange, f'{type(exc).__name__} for {url.scheme}://{url.netloc.decode()}: {exc}')
    if is_upstream:
        return NotSent(UpstreamUnavailableError(name, 'cannot be reached', detail), unreachable=True)
    return NotSent(UpstreamError(name, 'needs a sign-in service that cannot be reached', detail))


def _not_public(exchange: Exchange, refusal: NotPublicError) -> NotSent:
    reason = f'was not contacted, because it is `public_only` and {quote(exchange, str(refusal))}'
    return NotSent(UpstreamError(exchange.credentials.upstream, reason))


def _merged(own: str, configured: str) -> str:
    """A query with the configured parameters that it lacks, each spelled as it was given."""
    present = {unquote_plus(part) for part in own.split('&')}
    return '&'.join(filter(None, (own, *(part for part in configured.split('&') if unquote_plus(part) not in present))))


def _is_local_redirect(response: object) -> bool:
    if (
        not isinstance(response, httpx2.Response)
        or response.next_request is None
        or response.status_code not in (307, 308)
    ):
        return False
    here, there = response.request.url, response.next_request.url
    return (here.scheme, here.netloc) == (there.scheme, there.netloc)


def _redact_record(record: logging.LogRecord) -> bool:
    """The HTTP libraries log whole URLs and response headers. Only records of the gateway's requests are touched."""
    if (exchange := current_exchange.get()) is None:
        return True
    message, query = record.getMessage(), exchange.endpoint.query
    record.msg, record.args = exchange.credentials.redact(message.replace(query, '***') if query else message), None
    return 'set-cookie' not in record.msg.lower()


for _name in ('httpx2', 'httpcore2.http11', 'httpcore2.http2', 'mcp.client.streamable_http', 'mcp.client.sse'):
    logging.getLogger(_name).addFilter(_redact_record)


async def _close_if_cut_short(opened: list[Any], event: str, info: dict[str, Any]) -> None:
    """Close a socket whose TLS handshake is cancelled, which httpcore leaves to the garbage collector."""
    if event.endswith('connect_tcp.complete'):
        opened.append(info['return_value'])
    elif event.endswith('start_tls.failed') and opened:
        await opened.pop().aclose()
