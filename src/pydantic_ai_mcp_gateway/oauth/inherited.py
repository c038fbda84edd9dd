"""Keeps the sign-ins of version 0.1.0 working, which stored each under its URL without the query.

A URL with a query inherits such a sign-in until it has one of its own. The tokens are never copied, since a refresh
token may work only once: every URL that inherits them reads and refreshes the one stored value.
"""

from __future__ import annotations

import json
from dataclasses import asdict, replace
from typing import Any, NamedTuple

from mcp.client.oauth import AuthContext, OAuthStore, StoredTokens, StoreKey, Tokens, UserAuth

from .. import _compat
from .._utils import without_query

_MARK = 'gateway_sign_in'


def not_inheritable(tokens: Tokens) -> Tokens:
    """Mark the tokens of a new sign-in as being for their own URL alone. A refresh keeps the mark."""
    return tokens.model_copy(update={'extra': {**tokens.extra, _MARK: {'version': 1}}})


class InheritingStore:
    """An `OAuthStore` in which a URL that has no tokens of its own finds those that it inherits."""

    def __init__(self, store: OAuthStore) -> None:
        self.store = store

    async def get(self, key: StoreKey, /) -> str | None:
        """The key's own value, or else the inherited one."""
        if (own := await self.store.get(key)) is not None:
            return own
        old = await _old_tokens(self.store, key)
        return old and _moved(old, key)

    async def compare_and_set(self, key: StoreKey, expected: str | None, value: str | None, ttl: int | None, /) -> bool:
        """A refresh of an inherited sign-in goes back to where that is stored. Any other change is the key's own."""
        if (old := await _old_tokens(self.store, key)) is None:
            return await self.store.compare_and_set(key, expected, value, ttl)
        assert key.context is not None
        if expected == _moved(old, key):
            if value is not None and _sign_in(value) == _sign_in(old):
                return await self.store.compare_and_set(_old_key(key), old, _moved(value, _old_key(key)), ttl)
            expected = None
        # With no value at all, a user who has signed out would inherit again.
        value = value or StoredTokens(context=key.context).model_dump_json()
        return await self.store.compare_and_set(key, expected, value, ttl)


class OldSignIn(NamedTuple):
    """A sign-in that version 0.1.0 stored for a user at an address."""

    stored: str

    is_used: bool
    """Whether requests to the URL in question use this sign-in. They stop once that URL has a sign-in of its own."""


async def old_sign_in(auth: UserAuth) -> OldSignIn | None:
    """The sign-in that version 0.1.0 stored for this user at this URL without its query, if there is one."""
    store, key = plain_store(auth), store_key('tokens', auth)
    if (stored := await _old_tokens(store, key)) is None:
        return None
    return OldSignIn(stored, is_used=key == _old_key(key) or await store.get(key) is None)


def are_siblings(one: UserAuth, other: UserAuth) -> bool:
    """Whether their URLs differ in the query alone."""
    return one.server_url != other.server_url and without_query(one.server_url) == without_query(other.server_url)


def old_auth(auth: UserAuth) -> UserAuth:
    """The user's auth as version 0.1.0 made it."""
    return _compat.oauth.with_user_config(auth, server_url=without_query(auth.server_url), store=plain_store(auth))


def plain_store(auth: UserAuth) -> OAuthStore:
    """The store that the application has given to the `OAuthApp`."""
    store = _compat.oauth.config_of(auth).store
    return store.store if isinstance(store, InheritingStore) else store


def store_key(kind: str, auth: UserAuth) -> StoreKey:
    """The key of a value that belongs to this user and server."""
    context = AuthContext(server_url=auth.server_url, user_id=auth.user_id, account=auth.account)
    return StoreKey(kind=kind, context=context)


async def _old_tokens(store: OAuthStore, key: StoreKey) -> str | None:
    if key.kind != 'tokens' or (stored := await store.get(_old_key(key))) is None:
        return None
    try:
        tokens = StoredTokens.model_validate_json(stored).tokens
    except ValueError:
        return None
    return None if tokens is None or _MARK in tokens.extra else stored


def _old_key(key: StoreKey) -> StoreKey:
    assert key.context is not None
    return replace(key, context=replace(key.context, server_url=without_query(key.context.server_url)))


def _moved(stored: str, key: StoreKey) -> str:
    """The stored value, rewritten to name this key. The SDK refuses a value that names another."""
    assert key.context is not None
    value: dict[str, Any] = json.loads(stored)
    return json.dumps(value | {'context': asdict(key.context)}, separators=(',', ':'))


def _sign_in(stored: str) -> object:
    return _compat.oauth.authorization_id_in(json.loads(stored))
