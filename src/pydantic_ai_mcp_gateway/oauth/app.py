"""Fits an application's `OAuthApp` to one upstream.

The SDK gets the URL with its query, so each query has its own sign-in and can have its own settings. Whatever has been
set up for the URL without a query still applies.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Generator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from typing import Any, TypeGuard
from urllib.parse import parse_qsl

import httpx2
from mcp.client.oauth import (
    AuthContext,
    BrowserAuth,
    Challenge,
    Discovery,
    OAuthApp,
    OAuthError,
    OAuthSteps,
    PendingAuthorization,
    ServerSettings,
    ServerSettingsLookup,
    StepContext,
    Tokens,
    UserAuth,
)

from .. import _compat
from .._utils import is_credential, query_of, without_query
from ..public import public_oauth_client
from .inherited import InheritingStore, not_inheritable

_hides_queries: ContextVar[bool] = ContextVar('hides_queries', default=False)


def app_for(app: OAuthApp, url: str, *, public_only: bool) -> OAuthApp:
    """The app to ask for a user's auth at this URL. It shares its tokens and locks with the given one."""
    config = _compat.oauth.config_of(app)
    changes: dict[str, object] = {'steps': _Steps(config.steps)}
    if query_of(url):
        changes['store'] = InheritingStore(config.store)
        changes['server_settings'] = _with_or_without_query(config.server_settings)
    if public_only:
        changes['http_client_factory'] = public_oauth_client
    return _compat.oauth.with_config(app, **changes)


def auth_for(auth: httpx2.Auth, url: str, *, public_only: bool) -> httpx2.Auth:
    """As `app_for`, for those of the SDK's auth objects that an application makes for all its users."""
    if isinstance(auth, BrowserAuth):
        return _compat.oauth.with_app(auth, partial(app_for, url=url, public_only=public_only))
    if query_of(url) and type(auth) is UserAuth and not is_the_gateways(auth):
        return _compat.oauth.with_user_config(auth, steps=_Discovery(_compat.oauth.config_of(auth).steps))
    return auth


def fixed_settings(app: OAuthApp, url: str) -> ServerSettings | None:
    """The upstream's settings, or `None` where a function gives them."""
    if callable(given := _compat.oauth.config_of(app).server_settings):
        return None
    return given.get(url) or given.get(without_query(url)) or ServerSettings()


def is_sure_to_need_a_browser(app: OAuthApp, url: str | None) -> bool:
    """Whether it is known before any request that the upstream has no grant. `url` is `None` if it varies."""
    if callable(given := _compat.oauth.config_of(app).server_settings):
        return False
    candidates = given.values() if url is None else [fixed_settings(app, url)]
    return not any(settings and settings.grant for settings in candidates)


def is_the_gateways(auth: object) -> TypeGuard[UserAuth]:
    """Whether the auth object comes from `app_for`, which means that the gateway manages its sign-ins."""
    return isinstance(auth, UserAuth) and isinstance(_compat.oauth.config_of(auth).steps, _Steps)


async def current_issuer(auth: UserAuth, challenge: Challenge) -> str:
    """The authorization server at which the user would sign in now, in answer to this challenge.

    Raises:
        OAuthError: The metadata is unavailable or invalid, or the settings allow none of its issuers.
    """
    steps = _DiscoveryAfter(_compat.oauth.config_of(auth).steps, challenge)
    return (await _compat.oauth.with_user_config(auth, steps=steps).discover()).authorization_server.issuer


def _with_or_without_query(given: Mapping[str, ServerSettings] | ServerSettingsLookup) -> ServerSettingsLookup:
    async def look_up(context: AuthContext) -> ServerSettings | None:
        if callable(given):
            with _queries_hidden():  # The function for a file's entry sends discovery requests, whose URLs are logged.
                return await _settings_from_function(given, context)
        return given.get(context.server_url) or given.get(without_query(context.server_url))

    return look_up


async def _settings_from_function(function: ServerSettingsLookup, context: AuthContext) -> ServerSettings | None:
    """What the function says of this very URL, or else of the URL without its query.

    Only "not known" is passed over. After any other failure, the other URL's settings may be those of another account.
    """
    not_known: list[Exception] = []
    for url in (context.server_url, without_query(context.server_url)):
        try:
            if settings := await function(replace(context, server_url=url)):
                return settings
        except Exception as error:
            if not (isinstance(error, LookupError) or type(error) is ValueError):
                raise
            not_known.append(error)
    if len(not_known) == 2:
        raise not_known[0]
    return None


class _Discovery:
    """Wraps the application's `OAuthSteps`, to make discovery work for a URL with a query.

    Other steps are passed on.
    """

    def __init__(self, steps: OAuthSteps) -> None:
        self.steps = steps

    def __getattr__(self, name: str) -> Any:
        return getattr(self.steps, name)

    async def discover(self, ctx: StepContext, /) -> Discovery:
        if not (query := query_of(ctx.server_url)):
            return await self.steps.discover(ctx)
        with _queries_hidden():
            return await self._discover_with_query(ctx, query)

    async def _discover_with_query(self, ctx: StepContext, query: str) -> Discovery:
        try:
            found = await self.steps.discover(ctx)
        except OAuthError as error:
            if error.reason != 'resource_mismatch':
                raise
            # Most servers call themselves by the URL without its query, which the SDK does not accept for a grant.
            found = await self.steps.discover(_context_without_query(ctx))
        # The `resource` goes to the browser and the authorization server. It has the query only if the server wants it.
        if ctx.settings.resource is not None or '?' not in found.resource:
            return found
        has_secret = any(is_credential(name) for name, _ in parse_qsl(query))
        if has_secret or not await _compat.oauth.has_resource_metadata(ctx):
            return found.model_copy(update={'resource': without_query(found.resource)})
        return found


class _Steps(_Discovery):
    """The steps for the sign-ins that the gateway manages. They also mark new tokens as not inheritable."""

    async def discover(self, ctx: StepContext, /) -> Discovery:
        if ctx.tokens and ctx.challenge and not ctx.challenge.resource_metadata_url:
            # Only without a challenge does the SDK fall back on the authorization server that issued the tokens.
            ctx = replace(ctx, challenge=None)
        return await super().discover(ctx)

    async def finish_authorization(
        self, ctx: StepContext, pending: PendingAuthorization, callback_url: str, /, **params: str | None
    ) -> Tokens:
        return not_inheritable(await self.steps.finish_authorization(ctx, pending, callback_url, **params))


class _DiscoveryAfter:
    """Gives a challenge to `UserAuth.discover`, which takes none. Some servers name their metadata nowhere else."""

    def __init__(self, steps: OAuthSteps, challenge: Challenge) -> None:
        self._steps, self._challenge = steps, challenge

    async def discover(self, ctx: StepContext, /) -> Discovery:
        challenge = Challenge(server_url=ctx.server_url, params=self._challenge.params)
        return await self._steps.discover(replace(ctx, challenge=challenge))


def _context_without_query(ctx: StepContext) -> StepContext:
    url = without_query(ctx.server_url)
    if ctx.challenge is None:
        return replace(ctx, server_url=url)
    params = dict(ctx.challenge.params)
    if ctx.challenge.resource_metadata_url:
        params['resource_metadata'] = without_query(ctx.challenge.resource_metadata_url)
    return replace(ctx, server_url=url, challenge=Challenge(server_url=url, params=params))


@contextmanager
def _queries_hidden() -> Generator[None]:
    hiding = _hides_queries.set(True)
    try:
        yield
    finally:
        _hides_queries.reset(hiding)


def _hide_query(record: logging.LogRecord) -> bool:
    """A log filter that blanks out queries during discovery, since the HTTP libraries log whole URLs and headers."""
    if _hides_queries.get():
        record.msg, record.args = re.sub(r'\?[^\s"]+', '?***', record.getMessage()), None
    return True


for _name in ('httpx2', 'httpcore2.http11', 'httpcore2.http2'):
    logging.getLogger(_name).addFilter(_hide_query)
