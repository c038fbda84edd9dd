"""The private names of the SDK's OAuth client.

An `OAuthApp` and its `UserAuth`s neither give back the arguments that they were made with, nor make a copy with
others. The gateway is handed a finished app, and must fit it to each upstream while its locks stay shared.
"""
# pyright: reportPrivateUsage=false

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

from mcp.client.oauth import (
    AuthContext,
    AuthStatus,
    BrowserAuth,
    OAuthApp,
    OAuthSteps,
    OAuthStore,
    ServerSettings,
    ServerSettingsLookup,
    StepContext,
    Tokens,
    UserAuth,
)
from mcp.client.oauth._discovery import _find_resource_metadata, _request_challenge
from mcp.shared._httpx_utils import SERVER_URL_EXTENSION

SERVER_URL = SERVER_URL_EXTENSION
"""The request extension from which the SDK's auth objects learn which MCP server a request is for.

The SDK's transport sets it to its own URL, which is given no query, since it would log that.
"""

IMPORTED = 'imported'
"""The sign-in ID of tokens that came from no browser sign-in. It is part of a tool list's stored key."""


class AppConfig(Protocol):
    """The arguments of an `OAuthApp` that this package reads."""

    @property
    def store(self) -> OAuthStore: ...
    @property
    def steps(self) -> OAuthSteps: ...
    @property
    def server_settings(self) -> Mapping[str, ServerSettings] | ServerSettingsLookup: ...


def app_of(auth: UserAuth) -> object:
    """One object for all the auth objects that one `OAuthApp` has made."""
    return auth._config.locks


def has_authorization_handler(auth: UserAuth) -> bool:
    """Whether its `OAuthApp` can have the user sign in during a request."""
    return auth._handler is not None


class SignInState(NamedTuple):
    """What the store holds of one user's sign-in."""

    id: str
    """Names the sign-in, or is empty without one. Unlike the tokens, it outlasts a refresh."""

    tokens: Tokens | None
    status: AuthStatus
    signed_in_at: tuple[float, ...]
    """When this sign-in was completed, preceded by the times of those that it replaced within a few minutes."""


async def sign_in_state(auth: UserAuth) -> SignInState:
    """Read the user's sign-in from the store. `status` and `get_tokens` say neither which one it is nor how old."""
    state = await auth._load()
    name = '' if state.tokens is None else state.authorization_id or IMPORTED
    return SignInState(name, state.tokens, state.status, state.authorization_times)


async def has_resource_metadata(ctx: StepContext) -> bool:
    """Whether discovery takes the `resource` from the server's metadata. Otherwise it guesses one from the URL.

    A `Discovery` looks the same in both cases.
    """
    if ctx.settings.client and ctx.settings.client.metadata:
        return False
    challenge = ctx.challenge
    if not (challenge and challenge.resource_metadata_url):
        challenge = await _request_challenge(ctx) or challenge
    return await _find_resource_metadata(ctx, challenge) is not None


def authorization_id_in(stored_tokens: Mapping[str, Any]) -> object:
    """Names the sign-in of a stored value of the kind `tokens`. The public `StoredTokens` leaves that out."""
    return stored_tokens.get('authorization_id')


def config_of(owner: OAuthApp | UserAuth) -> AppConfig:
    """What the `OAuthApp` was given."""
    return owner._config


def with_config(app: OAuthApp, **changes: object) -> OAuthApp:
    """The same app, with the same locks, as if it had been given these arguments."""
    twin = copy.copy(app)
    twin._config = replace(app._config, **changes)
    return twin


def with_user_config(auth: UserAuth, *, server_url: str | None = None, **changes: object) -> UserAuth:
    """The same user's auth, as `with_config` would have made it, and for another URL if one is given."""
    context = AuthContext(server_url=server_url or auth.server_url, user_id=auth.user_id, account=auth.account)
    return UserAuth(replace(auth._config, **changes), context, auth._handler)


def with_app(auth: BrowserAuth, change: Callable[[OAuthApp], OAuthApp]) -> BrowserAuth:
    """The same `BrowserAuth`, with a change to the `OAuthApp` that it holds."""
    twin = copy.copy(auth)
    twin._app = change(auth._app)
    return twin
