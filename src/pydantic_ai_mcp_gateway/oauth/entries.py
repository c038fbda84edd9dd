"""Turns the OAuth settings of a file's entry into the arguments of the SDK's auth objects."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import TypedDict
from urllib.parse import urlsplit

import httpx2
from mcp.client.oauth import (
    AuthContext,
    AuthorizationServerMetadata,
    InMemoryOAuthStore,
    OAuthApp,
    OAuthError,
    OAuthSteps,
    OAuthUnavailableError,
    RegisteredClient,
    ServerSettings,
    ServerSettingsLookup,
    StepContext,
    UserAuth,
    client_credentials,
)

from .._utils import logger, without_query
from .entry_steps import EntrySteps, origin
from .settings import OAuthSettings


class SdkArguments(TypedDict):
    """The arguments that a `BrowserAuth` and an `OAuthApp` have in common."""

    client_name: str
    server_settings: ServerSettingsLookup
    steps: OAuthSteps


def sdk_arguments(entry: OAuthSettings, url: str) -> SdkArguments:
    """All that a `BrowserAuth` or an `OAuthApp` for the MCP server at `url` needs to follow the entry."""
    return {
        'client_name': entry.client_name,
        'server_settings': server_settings(entry, url),
        'steps': EntrySteps(entry),
    }


def server_settings(entry: OAuthSettings, url: str) -> ServerSettingsLookup:
    """The `server_settings` of a `BrowserAuth` or an `OAuthApp`. Servers other than `url` get the defaults.

    The SDK binds a client to an issuer, which few files name. It is then discovered from the server at the first
    request and kept, so a server that later names another issuer cannot draw the secret there.
    """
    settled: list[ServerSettings] = []

    async def lookup(context: AuthContext) -> ServerSettings | None:
        if _place(context.server_url) != _place(url):
            return None
        if not settled:  # Of several first requests, the one that finishes first decides for all.
            settings = entry.without_client()
            step = StepContext(server_url=context.server_url, settings=settings)
            client = await _client(entry, step)
            settled.append(_with_client(entry, settings, client) if client else settings)
        return settled[0]

    return lookup


def machine_auth(entry: OAuthSettings, url: str) -> UserAuth:
    """The auth of a machine. The SDK's `ClientCredentialsAuth` would take neither endpoints nor opt-ins."""
    parts = urlsplit(url)
    url = parts._replace(netloc=parts.netloc.rpartition('@')[2], fragment='').geturl()
    return OAuthApp(store=InMemoryOAuthStore(), **sdk_arguments(entry, url)).auth(url, user_id='local')


def _with_client(entry: OAuthSettings, settings: ServerSettings, client: RegisteredClient) -> ServerSettings:
    settings = replace(settings, client=client, issuer=client.issuer)
    if not entry.is_machine:
        return settings
    # A machine makes no authorization request, so its audience goes in the token request.
    return replace(
        settings, grant=client_credentials, scopes=entry.scopes or (), token_params=settings.authorization_params
    )


async def _client(entry: OAuthSettings, step: StepContext) -> RegisteredClient | None:
    if entry.client_id is None:
        return None
    metadata = None
    if entry.token_url is None:
        issuer = entry.issuer or await _listed_issuer(entry, step)
    # Stored sign-ins are bound to the issuer, which has always been looked for here without the URL's query.
    elif (issuer := await _published_issuer(entry, _without_query(step), entry.token_url)) is None:
        metadata = _own_metadata(entry, entry.token_url)
        issuer = metadata.issuer
    return RegisteredClient(
        issuer=issuer, client_id=entry.client_id, client_secret=entry.client_secret, metadata=metadata
    )


async def _listed_issuer(entry: OAuthSettings, step: StepContext) -> str:
    """The query is sent only where the server cannot be discovered without it."""
    try:
        found = await EntrySteps(entry).discover(_without_query(step))
    except OAuthError as error:
        if '?' not in step.server_url or isinstance(error, OAuthUnavailableError):
            raise
        found = await EntrySteps(entry).discover(step)
    return found.authorization_server.issuer


async def _published_issuer(entry: OAuthSettings, step: StepContext, token_url: str) -> str | None:
    """The issuer whose metadata has the file's token endpoint, if there is one to be found."""
    if server := await _published(entry, step):
        return server.issuer
    home = origin(entry.authorization_url or token_url)
    if entry.issuer or home == origin(token_url):
        return None
    # Google's issuer is the origin of its authorization endpoint, and it names itself in each callback. Other
    # providers do as well without their metadata, and their stored sign-ins are under the token endpoint's origin.
    with suppress(OAuthUnavailableError):
        server = await _published(entry, replace(step, settings=replace(step.settings, issuer=home)))
    return server.issuer if server and server.authorization_response_iss_parameter_supported else None


async def _published(entry: OAuthSettings, step: StepContext) -> AuthorizationServerMetadata | None:
    try:
        server = (await EntrySteps(entry).discover(step)).authorization_server
    except OAuthUnavailableError:
        raise
    except OAuthError:
        return None
    return server if server.token_endpoint == entry.token_url else None


def _own_metadata(entry: OAuthSettings, token_url: str) -> AuthorizationServerMetadata:
    issuer = entry.issuer
    if issuer is None or origin(issuer) != origin(token_url):
        issuer = origin(token_url)  # The SDK takes given endpoints only on their issuer's origin.
    if entry.issuer not in (None, issuer):
        logger.warning(
            "An entry's `issuer` %s is ignored, because it publishes no metadata with the entry's `tokenUrl`.",
            entry.issuer,
        )
    return AuthorizationServerMetadata(
        issuer=issuer,
        token_endpoint=token_url,
        authorization_endpoint=entry.authorization_url,
        code_challenge_methods_supported=('S256',),
    )


def _without_query(step: StepContext) -> StepContext:
    return replace(step, server_url=without_query(step.server_url))


def _place(url: str) -> tuple[object, ...]:
    """A URL without its user info and query, which make no difference to the settings."""
    parsed = httpx2.URL(url)
    return parsed.scheme, parsed.host, parsed.port, parsed.path.rstrip('/')
