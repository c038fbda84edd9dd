"""The pages through which a user of the served gateway signs in to an upstream.

A link only says where to sign in and, by a digest, for whom it was made. It grants nothing, so it may stand in a
history and works on any replica. The account always goes to the user whom `browser_user` names, never to one whom a
URL names, and only the browser that began a sign-in can end it.
"""

from __future__ import annotations

import inspect
import logging
import re
import secrets
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from html import escape
from typing import Any
from urllib.parse import urlencode, urlsplit

from fastmcp.server.dependencies import get_http_request
from mcp.client.oauth import AuthorizationFailedError, OAuthError, OAuthUnavailableError
from starlette.requests import Request
from starlette.responses import HTMLResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

from ..._utils import digest, printable
from ...caller import Caller, FromContext, InboundRequest
from ...core.access import Access
from ...core.gateway import Gateway
from ...core.sign_in import NoSignInError
from ...errors import ConfigurationError, GatewayError, NotFoundError, UpstreamError
from ...identity.sign_in import UnknownLinkError

logger = logging.getLogger('pydantic_ai_mcp_gateway')

START_PATH = '/sign-in'

_HEADERS = {
    'Cache-Control': 'no-store',
    'Content-Security-Policy': "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'",
    'Referrer-Policy': 'no-referrer',
    'X-Content-Type-Options': 'nosniff',
    'X-Frame-Options': 'DENY',
}
_STYLE = 'font: 16px/1.5 system-ui; max-width: 34rem; margin: 4rem auto; padding: 0 1rem; overflow-wrap: anywhere'
_SESSION_SECONDS = 3600
_MAX_BEGUN = 30
_SEE_LOG = "The gateway's log says why."
_ABOUT_THE_USER = ('access_denied', 'expired', 'unknown_state', 'wrong_server', 'wrong_session', 'wrong_user')


@dataclass(frozen=True)
class SignInPages:
    """Makes one gateway's sign-in links, and serves the page that starts a sign-in and the callback that ends it."""

    gateway: Gateway
    browser_user: FromContext[Request, str | None]
    tenant: FromContext[InboundRequest, str] | None
    public_url: str | None

    def __post_init__(self) -> None:
        if not callable(self.browser_user):
            raise ConfigurationError(
                "`browser_user` must be a function, such as `lambda request: request.headers.get('X-Forwarded-User')`."
            )

    async def link(self, access: Access, upstream: str) -> str:
        """Where this caller's user signs in to an upstream that has an `OAuthApp`."""
        try:
            base = self.public_url or _own_url(get_http_request())
        except RuntimeError:
            raise ConfigurationError(
                f'Upstream {upstream!r} needs a sign-in, whose pages are served only over HTTP. Set `public_url` to '
                'where this gateway serves them.'
            ) from None
        return f'{base}{START_PATH}?{urlencode(await access.sign_ins.link_query(upstream))}'

    async def start(self, request: Request) -> Response:
        """Send the browser to the upstream's consent page."""
        return await self._answer(request, self._start)

    def catching_callbacks(self, not_found: ASGIApp) -> ASGIApp:
        """Wrap the handler of unknown paths, since an `OAuthApp` may choose a redirect path for each user or server."""

        async def app(scope: Scope, receive: Receive, send: Send) -> None:
            if scope.get('method') != 'GET' or 'state' not in (request := Request(scope)).query_params:
                return await not_found(scope, receive, send)
            try:
                response = await self._answer(request, self._finish)
            finally:
                scope['query_string'] = b''  # The web server's access log is written from this, and the code is in it.
            await response(scope, receive, send)

        return app

    async def _start(self, request: Request, user: str) -> Response:
        caller = self._caller(request, user, request.query_params.get('account'))
        if request.query_params.get('for') != await Access(self.gateway, caller).sign_ins.link_key():
            return _page(403, 'This link is for another user', f'You are {user}. Ask for a link in your own client.')
        name, secure = self._cookie(request)
        session, begun = _read_cookie(request, name)  # Kept, so that sign-ins in two tabs both end well.
        session = session or secrets.token_hex(32)
        upstream = request.query_params.get('upstream', '')
        url_digest = _digest_or_none(request.query_params.get('at')) or ''
        caller = replace(caller, sign_in_urls={upstream: url_digest})
        url = await Access(self.gateway, caller).sign_ins.start(upstream, session_id=session)
        response = RedirectResponse(url, 303, _HEADERS)
        begun.pop(digest(upstream), None)
        entries = [''.join(entry) for entry in [(digest(upstream), url_digest), *begun.items()][:_MAX_BEGUN]]
        response.set_cookie(
            name, '.'.join([session, *entries]), _SESSION_SECONDS, secure=secure, httponly=True, samesite='lax'
        )
        if (account := caller.sign_in_account or '') != request.cookies.get(f'{name}-account', ''):
            response.set_cookie(f'{name}-account', account, _SESSION_SECONDS, secure=secure, httponly=True)
        return response

    async def _finish(self, request: Request, user: str) -> Response:
        name, _ = self._cookie(request)
        session, begun = _read_cookie(request, name)
        if session is None:
            return _page(400, 'The sign-in failed', 'It did not begin in this browser. Open the link again.')
        # The SDK compares the path with the redirect URI's, from which a proxy may have cut a prefix.
        path = request.scope['path'].removeprefix(request.scope.get('root_path', ''))
        url = f'{self.public_url or _own_url(request)}{path}?{request.scope["query_string"].decode("latin-1")}'
        caller = self._caller(request, user, request.cookies.get(f'{name}-account'))
        names = {digest(it): it for it in (await Access(self.gateway, caller).upstreams()).upstreams}
        urls = {names[it]: url_digest for it, url_digest in begun.items() if it in names}
        caller = replace(caller, sign_in_urls=urls)
        upstream = await Access(self.gateway, caller).sign_ins.finish(url, session, list(urls) if begun else None)
        return _page(200, f'You are signed in to {upstream}', 'Close this tab and return to your client.')

    async def _answer(self, request: Request, step: Callable[[Request, str], Awaitable[Response]]) -> Response:
        try:
            if not (user := await self._user(request)):
                return _page(403, 'The gateway does not know who you are', 'Log in, then open the link again.')
            return await step(request, user)
        except NotFoundError as error:
            return _page(404, 'There is no such sign-in', str(error))
        except NoSignInError:
            return _page(404, 'There is no such sign-in', 'Nobody signs in to that server here.')
        except OAuthError as error:
            return _oauth_failure(error)
        except UnknownLinkError as error:
            logger.error('%s', error)
            return _page(400, 'This link does not work', f'Ask for a new link in your client. {_SEE_LOG}')
        except ConfigurationError as error:
            logger.error('%s', error)
            return _page(500, 'The sign-in failed', f'The gateway is not set up for it. {_SEE_LOG}')
        except GatewayError as error:
            return _page(502, 'The sign-in failed', error.summary if isinstance(error, UpstreamError) else str(error))

    async def _user(self, request: Request) -> str | None:
        try:
            found: Any = self.browser_user(request)
            user: object = await found if inspect.isawaitable(found) else found
        except Exception as exc:  # Its text may quote the request, and so a code.
            raise ConfigurationError(
                f'The `browser_user` function raised {type(exc).__name__}. Have it return `None` for a stranger.'
            ) from None
        if user is None or isinstance(user, str):
            return user or None
        raise ConfigurationError(
            f'The `browser_user` function must return a string or `None`, not {type(user).__name__}.'
        )

    def _caller(self, request: Request, user: str, account: str | None) -> Caller:
        """The caller for a browser's request. It has no access token, so `browser_user` stands in for `identity`.

        The tenant too is the browser's own. Were it taken from the link, one tenant's `admin` could sign in another's.
        """
        context = InboundRequest(headers=request.headers, access_token=None, user_id=user)
        issuer = _digest_or_none(account)
        return Caller(context=context, user_id=user, tenant=self.tenant, sign_in_account=issuer, remote=True)

    def _cookie(self, request: Request) -> tuple[str, bool]:
        """The cookie's name, and whether it is for HTTPS alone. `__Host-` stops a neighbouring host from setting it."""
        secure = (self.public_url or _own_url(request)).startswith('https:')
        return f'{"__Host-" if secure else ""}mcp-gateway-sign-in', secure


def check_public_url(url: str, option: str = 'public_url') -> str:
    """The URL without a slash at its end."""
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ('http', 'https') and parts.hostname and parts.port != 0 and '@' not in parts.netloc
    except (ValueError, AttributeError):
        valid = False
    if not valid or re.search(r'[\s?#{}]', url):
        raise ConfigurationError(f'`{option}` must be where browsers reach the gateway, as in `https://host/prefix`.')
    return url.rstrip('/')


def _oauth_failure(error: OAuthError) -> Response:
    """The SDK's messages say which argument to change, so they go to the log, unless they are about the user."""
    is_about_the_user = isinstance(error, AuthorizationFailedError) and error.reason in _ABOUT_THE_USER
    said = error.description or ''
    if is_about_the_user:
        return _page(400, 'The sign-in failed', f'{error}. Open the link again.', said)
    logger.error('A sign-in has failed: %s', printable(f'{error}. {said[:1000]}'.strip()))
    said = ': '.join(filter(None, (error.error_code, said)))
    if isinstance(error, AuthorizationFailedError):
        return _page(400, 'The sign-in failed', f'It was not completed. Open the link again. {_SEE_LOG}', said)
    if isinstance(error, OAuthUnavailableError):
        return _page(502, 'The sign-in failed', f'A service that it needs is down. Try again later. {_SEE_LOG}')
    return _page(502, 'The sign-in failed', f'The gateway is not set up for it. {_SEE_LOG}', said)


def _read_cookie(request: Request, name: str) -> tuple[str | None, dict[str, str]]:
    """The browser's session, and the sign-ins that it has begun, the latest first.

    Each is a digest of the upstream's name, with the digest of the URL if its link had one.
    """
    value = request.cookies.get(name, '')
    if not re.fullmatch(r'[0-9a-f]{64}(\.([0-9a-f]{32}){1,2})*', value):
        return None, {}
    session, *begun = value.split('.')
    return session, {entry[:32]: entry[32:] for entry in begun}


def _digest_or_none(given: str | None) -> str | None:
    return given if re.fullmatch('[0-9a-f]{32}', given or '') else None


def _own_url(request: Request) -> str:
    return f'{request.url.scheme}://{request.url.netloc}{request.scope.get("root_path", "")}'


def _page(status: int, title: str, *paragraphs: str) -> Response:
    """An HTML page of plain text. Everything is escaped, since some of it comes from an upstream or from the URL."""
    title, *paragraphs_ = (escape(printable(text[:1000])) for text in (title, *paragraphs))
    body = ''.join(f'<p>{text}</p>' for text in paragraphs_ if text)
    head = f'<!doctype html><html lang="en"><meta name="viewport" content="width=device-width"><title>{title}</title>'
    return HTMLResponse(f'{head}<body style="{_STYLE}"><h1>{title}</h1>{body}', status, _HEADERS)
