"""Says whose sign-in a caller's request uses, at an upstream that has an `OAuthApp`."""

from __future__ import annotations

import json
from dataclasses import replace

from mcp.client.oauth import (
    OAuthApp,
    OAuthError,
    UserAuth,
    client_credentials,
)

from .. import _compat
from .._utils import digest, warn_once
from ..caller import Caller
from ..errors import ConfigurationError, CredentialsError
from ..oauth.app import app_for, fixed_settings
from ..oauth.inherited import plain_store, store_key
from ..oauth.links import linked_query
from ..oauth.sign_ins import read_state
from ..oauth.store_timeouts import without_hanging
from .credentials import SignIn
from .endpoint import Endpoint
from .keys import sign_in_key
from .principal import Principal

_ISSUER_KIND = 'gateway_first_issuer'
_NO_USER = 'pydantic-ai-mcp-gateway:no-user'
_UNREADABLE = 'unreadable'


class UnknownLinkError(ConfigurationError):
    """A sign-in link names a URL that the pages cannot find."""


async def user_auth(app: OAuthApp, caller: Caller, principal: Principal, upstream: str, endpoint: Endpoint) -> UserAuth:
    """The auth that sends this caller's token.

    Raises:
        OAuthUnavailableError: The store, which tells the equal subjects of two issuers apart, cannot be read.
    """
    app = app_for(app, endpoint.full_url, public_only=endpoint.public_only)
    if principal.source in (None, 'client'):
        if (settings := fixed_settings(app, endpoint.full_url)) and settings.grant is client_credentials:
            return app.auth(endpoint.full_url, user_id=_NO_USER)
        remedy = 'Give the gateway an `auth` whose tokens have a subject' if caller.remote else 'Pass `user_id=`'
        raise CredentialsError(
            f'Each user signs in to upstream {upstream!r}, and nothing says who this user is, so nothing was sent. '
            f'{remedy}, or give the gateway an `identity` function.'
        )
    issuer = caller.sign_in_account
    if principal.source == 'subject':
        name, account = sign_in_key(principal)
        if await _first_issuer(app.auth(endpoint.url, user_id=name, account=account), principal) != principal.issuer:
            issuer = digest('issuer', principal.issuer)
    name, account = sign_in_key(principal, issuer)
    return app.auth(endpoint.full_url, user_id=name, account=account)


async def auth_for_link(app: OAuthApp, auth: UserAuth, upstream: str, endpoint: Endpoint, url_digest: str) -> UserAuth:
    """A browser's auth, changed to have the query of the client that was given the link.

    Raises:
        OAuthUnavailableError: The store cannot be read.
    """
    if (query := await linked_query(auth, url_digest)) is None:
        raise UnknownLinkError(
            f'The `source` function of upstream {upstream!r} gave a browser another URL than the one that its sign-in '
            'link was made for. If a new link fails too, have it give both the same host and path.'
        )
    url = replace(endpoint, query=query).full_url
    return app_for(app, url, public_only=endpoint.public_only).auth(url, user_id=auth.user_id, account=auth.account)


async def read_sign_in(
    app: OAuthApp, caller: Caller, principal: Principal, upstream: str, endpoint: Endpoint
) -> tuple[UserAuth | None, SignIn]:
    """The caller's auth, as from `user_auth`, and the state of their sign-in.

    A failure of the store is returned in `SignIn.failure` and not raised, so that other upstreams still work.
    """
    auth = None
    try:
        auth = await user_auth(app, caller, principal, upstream, endpoint)
        settings, state = await read_state(auth)
    except OAuthError as error:
        return auth, SignIn(_UNREADABLE, failure=error)
    if settings.grant is not None:  # Its tokens come and go, and are always of the same account.
        return auth, SignIn(_compat.oauth.IMPORTED, is_by_grant=True)
    return auth, SignIn(state.id)


async def _first_issuer(auth: UserAuth, principal: Principal) -> str | None:
    """The issuer that was first seen with this subject. It is noted beside the tokens, for every process."""
    store, key = plain_store(auth), store_key(_ISSUER_KIND, auth)

    async def read() -> str | None:
        if (stored := await store.get(key)) is None:
            await store.compare_and_set(key, None, json.dumps({'version': 1, 'issuer': principal.issuer}), None)
            stored = await store.get(key)
        return json.loads(stored or '{}').get('issuer')

    if (first := await without_hanging(read())) != principal.issuer:
        warn_once(
            'Tokens from two issuers have the same subject. Each of those users has a sign-in of their own, but '
            "`browser_user` cannot tell their browsers apart, so one could open the other's link. "
            'Have `tenant` name the issuer, or have `identity` and `browser_user` give names that include it.'
        )
    return first
