"""The HTTP layer: it puts each exchange's credentials on its requests, and notes what the SDK would hide."""

from __future__ import annotations

import email.utils
import logging
import time
from collections.abc import AsyncGenerator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any
from urllib.parse import unquote_plus

import httpx
import httpx2
from mcp import SessionNotFoundError
from mcp.client.oauth import AuthorizationRequiredError, OAuthError
from mcp.client.sse import sse_client
from mcp.client.streamable_http import streamable_http_client

from .. import _compat
from ..errors import CredentialsError, GatewayError, UpstreamError, UpstreamUnavailableError
from .bodies import bounded, buffered
from .exchange import Exchange, current_exchange
from .failures import status_error, too_large
from .httpx_auth import HttpxAuth
from .sockets import Sockets

_SHORT_TIMEOUT = 2.0
# The SDK sends nothing else until a notice is answered. A server that is still starting gets longer.
_NOTICE_TIMEOUTS = {'background': _SHORT_TIMEOUT, 'initialized': 10.0}
_MAX_REFUSAL = 1_000
_NOT_SENT = (httpx2.ConnectError, httpx2.ConnectTimeout, httpx2.PoolTimeout, httpx2.ProxyError)
_LEFT_TO_THE_SDK = ('accept', 'content-type', 'mcp-protocol-version', 'mcp-method', 'mcp-name', 'last-event-id')


@asynccontextmanager
async def http_streams(
    own: Exchange, sockets: Sockets, *, max_bytes: int, on_lost: Callable[[GatewayError | None], None]
) -> AsyncGenerator[Any]:
    """Open the SDK's streamable HTTP or SSE transport over a client that knows whose request it carries."""
    endpoint = own.endpoint
    backstop = 2 * max_bytes  # `bounded` refuses sooner, and can name the limit.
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
            yield streams


class _ExchangeClient(httpx2.AsyncClient):
    """The client that the SDK is given. It builds requests, and hands them to `wire` to send."""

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

    async def send(self, request: httpx2.Request, **_options: Any) -> httpx2.Response:  # pyright: ignore[reportIncompatibleMethodOverride]
        exchange = current_exchange.get()
        if exchange is None or exchange.connection is not self.own.connection:
            raise httpx2.RequestError('The request has no owner, so it has no credentials.')
        is_post, is_sse = request.method == 'POST', exchange.endpoint.kind == 'sse'
        watched = (is_post or is_sse) and not exchange.scope.cancel_called  # Not the notice that cancels it.
        kind = request.extensions.get(_compat.MESSAGE_KIND)
        try:
            response = await self._send(exchange, request, watched)
        except httpx2.RequestError as exc:
            if kind in _NOTICE_TIMEOUTS and isinstance(exc, httpx2.ReadTimeout):
                return httpx2.Response(202, request=request)  # It was sent, and its answer holds nothing.
            if not (is_sse and is_post):
                raise
            self.on_lost(None)
            response = None
        if is_sse and is_post and not (response and response.status_code < 300) and not _is_local_redirect(response):
            # The SDK's SSE transport stops writing after one failed POST, and tells nobody.
            exchange.abort()
            if response is not None:
                await response.aclose()
            return httpx2.Response(202, request=request)
        assert response is not None
        return self._bounded(exchange, response, is_post)

    async def _send(self, exchange: Exchange, request: httpx2.Request, watched: bool) -> httpx2.Response:
        wire = self.wire if exchange.repeatable else await self.sockets.client_for_a_write(exchange.endpoint, self.wire)
        if exchange.scope.cancel_called and request.extensions.get(_compat.MESSAGE_KIND) == 'request':
            # It was still queued when its caller gave up, and the caller has been told that it did not run.
            return httpx2.Response(202, request=request)
        self._stamp(exchange, request)
        auth = exchange.credentials.auth
        name = exchange.credentials.upstream
        delivered = exchange.delivered
        if watched:
            exchange.delivered, exchange.status, exchange.failure = True, None, None
            # An SSE server puts the session id in the URL that it gives for POSTs.
            exchange.in_session = exchange.endpoint.kind == 'sse' or 'mcp-session-id' in request.headers
        try:
            response = await wire.send(
                request,
                stream=True,
                follow_redirects=False,
                auth=HttpxAuth(auth) if isinstance(auth, httpx.Auth) else auth or self._default_auth(exchange),
            )
        except _NOT_SENT as exc:
            if watched:
                exchange.delivered = delivered
                _note_not_sent(exchange, request, exc)
            raise
        except SessionNotFoundError:  # The SDK's OAuth flow raises this in place of a 404.
            if watched:
                exchange.delivered, exchange.status = delivered, 404
            return httpx2.Response(404, request=request)
        except OAuthError as exc:
            if watched:
                exchange.delivered = delivered
                _note_not_authorized(exchange, exc)
            raise httpx2.RequestError('The request could not be authorized.') from None
        except httpx2.RequestError:
            raise
        except Exception as exc:
            # Any other error would end the SDK's task group, and with it every other user's request.
            exchange.failure = CredentialsError(
                f'The `auth` or the HTTP client of upstream {name!r} raised {type(exc).__name__}. Check its settings.'
            )
            exchange.failure.__cause__ = exc
            raise httpx2.RequestError('The request could not be signed.') from None
        self.sockets.keep_cookies(exchange, response, self.wire.cookies)
        if watched and response.status_code >= 300:
            exchange.status = response.status_code
            exchange.retry_after = _seconds(response.headers.get('retry-after'))
            # A proxy can answer 5xx after the server has done the work. So can a server that redirects with 303.
            if response.status_code < 500 and response.status_code != 303:
                exchange.delivered = delivered
            if response.status_code == 400:
                response = await buffered(response, self.max_bytes)
                exchange.refusal = response.content[:_MAX_REFUSAL].decode(errors='replace')
        return response

    def _default_auth(self, exchange: Exchange) -> httpx2.Auth:
        made_by_factory = exchange.endpoint.http_client is None and 'authorization' not in exchange.credentials.headers
        return (self.wire.auth if made_by_factory else None) or httpx2.Auth()

    def _stamp(self, exchange: Exchange, request: httpx2.Request) -> None:
        endpoint = exchange.endpoint
        headers = {name: value for name, value in request.headers.items() if name != 'cookie'}
        if endpoint.http_client is not None:
            for name in endpoint.headers:  # Already among the credentials, unless a `None` has removed it.
                headers.pop(name, None)
        elif 'cookie' in self.wire.headers:
            headers['cookie'] = self.wire.headers['cookie']
        for name, value in (*exchange.credentials.headers.items(), *exchange.protocol_headers.items()):
            if name not in _LEFT_TO_THE_SDK:
                headers[name] = value
        request.headers = httpx2.Headers(headers, encoding='utf-8')
        if endpoint.query and request.url.copy_with(query=None) == endpoint.url:
            query = _merged(request.url.query.decode(), f'{self.params}&{endpoint.query}')
            request.url = httpx2.URL(f'{endpoint.url}?{query}')
        if request.method == 'DELETE':
            request.extensions['timeout'] = httpx2.Timeout(_SHORT_TIMEOUT).as_dict()
        elif seconds := _NOTICE_TIMEOUTS.get(request.extensions.get(_compat.MESSAGE_KIND, '')):
            request.extensions['timeout'] = httpx2.Timeout(seconds).as_dict()
        self.sockets.add_cookies(exchange, request, self.wire.cookies)

    def _bounded(self, exchange: Exchange, response: httpx2.Response, is_post: bool) -> httpx2.Response:
        def refuse() -> None:
            error = too_large(exchange.credentials.upstream, self.max_bytes)
            exchange.abort(error) if exchange.caller is not None else self.on_lost(error)

        def end() -> None:
            if exchange.endpoint.kind == 'sse' and not is_post and response.is_success:
                self.on_lost(None)

        return bounded(response, self.max_bytes, whole=is_post, on_excess=refuse, on_end=end)


def _note_not_sent(exchange: Exchange, request: httpx2.Request, exc: httpx2.RequestError) -> None:
    name, redact = exchange.credentials.upstream, exchange.credentials.redact
    url = request.url
    with suppress(RuntimeError):  # An error that names no request.
        url = exc.request.url
    # An `auth` may call a token service of its own, whose outage says nothing of the upstream or of other users.
    exchange.unreachable = (url.scheme, url.netloc) == (request.url.scheme, request.url.netloc)
    if exchange.unreachable:
        detail = redact(f'{type(exc).__name__} for {exchange.endpoint.url}: {exc}')
        exchange.failure = UpstreamUnavailableError(name, 'cannot be reached', detail)
    else:
        detail = redact(f'{type(exc).__name__} for {url.scheme}://{url.netloc.decode()}: {exc}')
        exchange.failure = UpstreamError(name, 'needs a sign-in service that cannot be reached', detail)


def _note_not_authorized(exchange: Exchange, exc: OAuthError) -> None:
    if isinstance(exc, AuthorizationRequiredError):
        exchange.status, exchange.retry_after = 401, None
        exchange.failure = status_error(exchange, 401)
    else:
        reason = f'could not be signed in to for this user ({type(exc).__name__})'
        exchange.failure = UpstreamError(exchange.credentials.upstream, reason)
    exchange.failure.__cause__ = exc


def _merged(own: str, configured: str) -> str:
    """A query with the configured parameters that it lacks, each spelled as it was given."""
    present = {unquote_plus(part) for part in own.split('&')}
    return '&'.join(filter(None, (own, *(part for part in configured.split('&') if unquote_plus(part) not in present))))


def _is_local_redirect(response: httpx2.Response | None) -> bool:
    if response is None or response.next_request is None or response.status_code not in (307, 308):
        return False
    here, there = response.request.url, response.next_request.url
    return (here.scheme, here.netloc) == (there.scheme, there.netloc)


def _seconds(retry_after: str | None) -> float | None:
    if retry_after is None:
        return None
    try:
        if retry_after.isdecimal():
            return float(int(retry_after))  # By way of `int`, too many digits overflow rather than give infinity.
        moment = email.utils.parsedate_tz(retry_after)
        return max(0.0, email.utils.mktime_tz(moment) - time.time()) if moment else None
    except (ValueError, OverflowError):
        return None


def _redact_record(record: logging.LogRecord) -> bool:
    """The HTTP libraries log whole URLs and response headers. Only records of the gateway's requests are touched."""
    if (exchange := current_exchange.get()) is None:
        return True
    record.msg, record.args = exchange.credentials.redact(record.getMessage()), None
    return 'set-cookie' not in record.msg.lower()


for _name in ('httpx2', 'httpcore2.http11', 'httpcore2.http2', 'mcp.client.streamable_http', 'mcp.client.sse'):
    logging.getLogger(_name).addFilter(_redact_record)
