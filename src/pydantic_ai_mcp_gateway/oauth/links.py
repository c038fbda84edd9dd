"""Lets a sign-in link say which query it is for, without holding that query.

A `source` function may build the query from a header that a client sends and a browser does not. The sign-in must
still be for the client's URL. A query may hold a secret, so it is noted beside the tokens, and the link has a digest
of the URL.
"""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import replace

from mcp.client.oauth import OAuthError, StoreKey, UserAuth

from .._utils import digest, query_of, without_query
from .inherited import old_auth, plain_store, store_key
from .store_timeouts import without_hanging

_KIND = 'gateway_linked_query'
_LIFETIME = 24 * 3600


async def note_link(auth: UserAuth) -> str:
    """The digest by which a link names this auth's URL."""
    url_digest = _digest(auth, auth.server_url)
    if query := query_of(auth.server_url):
        store, key = plain_store(auth), _key(auth, url_digest)

        async def write() -> None:
            noted = json.dumps({'version': 1, 'query': query})
            await store.compare_and_set(key, await store.get(key), noted, _LIFETIME)

        with suppress(OAuthError):  # The link still works where the browser is given the same URL.
            await without_hanging(write())
    return url_digest


async def linked_query(auth: UserAuth, url_digest: str) -> str | None:
    """The query of the URL that a link names, or `None` if this user has had no such link to the address of `auth`.

    Raises:
        OAuthUnavailableError: The store cannot be read.
    """
    for url in (auth.server_url, without_query(auth.server_url)):
        if _digest(auth, url) == url_digest:
            return query_of(url)
    stored = await without_hanging(plain_store(auth).get(_key(auth, url_digest)))
    match json.loads(stored or '{}'):
        case {'version': 1, 'query': str(query)}:
            return query
        case _:
            return None


def _digest(auth: UserAuth, url: str) -> str:
    return digest(auth.user_id, url)


def _key(auth: UserAuth, url_digest: str) -> StoreKey:
    return replace(store_key(_KIND, old_auth(auth)), id=url_digest)
