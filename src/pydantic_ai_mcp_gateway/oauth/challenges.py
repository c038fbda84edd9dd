"""Remembers a server's `WWW-Authenticate` challenge to a user's request, for the sign-in that follows.

A server may name its metadata and scopes only in that answer, and the sign-in may start in another process. So the
challenge is stored beside the tokens. A refused token and missing scopes concern one sign-in, and no longer count once
that has been replaced. The metadata's URL and the suggested scopes hold for later sign-ins too.
"""

from __future__ import annotations

import json
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Literal

from cachetools import LRUCache
from mcp.client.oauth import Challenge, OAuthError, UserAuth
from pydantic import BaseModel, ValidationError

from .._compat.oauth import SignInState
from .._utils import digest
from .inherited import old_auth, plain_store, store_key
from .store_timeouts import without_hanging

_KIND = 'gateway_challenge'
_OLD_SCOPES_KIND = 'gateway_missing_scopes'  # Version 0.1.0 noted only these.
_LIFETIME = 24 * 3600
_MAX_SCOPES = 100
_MAX_TEXT = 2_000
_ATTEMPTS = 3

_refused_here: LRUCache[str, str] = LRUCache(10_000)
"""By the digest of its token, each request that this process has noted as refused."""

_lock = threading.Lock()


class NotedChallenge(BaseModel, frozen=True):
    """A stored summary of the challenges that a user's requests have met, with their current sign-in or with none."""

    version: Literal[1] = 1
    sign_in: str | None = None
    """The ID of the sign-in that met them. It is `None` if that was replaced, and nothing has been refused since."""

    resource_metadata: str | None = None

    scopes: tuple[str, ...] = ()
    """The scopes that a 401 has suggested. An application's own `scopes` replace them."""

    missing_scopes: tuple[str, ...] = ()
    """The scopes that a 403 has demanded. The next sign-in asks for them in any case."""

    refused_token: str | None = None
    """A digest of the access token that was answered with a 401."""

    futile_until: float = 0
    """Until when, as a Unix time, another sign-in is expected to meet the same refusal."""

    def refuses(self, state: SignInState) -> bool:
        """Whether the server has refused the token that the user has now."""
        return state.tokens is not None and self.refused_token == digest(state.tokens.access_token)

    def as_challenge(self, server_url: str, *, has_own_scopes: bool) -> Challenge | None:
        """One challenge that combines the noted ones, or `None` if they said nothing that a sign-in needs."""
        params = {
            'resource_metadata': self.resource_metadata,
            'scope': ' '.join(_joined(() if has_own_scopes else self.scopes, self.missing_scopes)),
            'error': 'insufficient_scope' if self.missing_scopes else None,
        }
        given = {name: value for name, value in params.items() if value}
        return Challenge(server_url=server_url, params=given) if given else None

    def with_more_scopes(self, scopes: tuple[str, ...]) -> NotedChallenge:
        """A copy in which these scopes are missing too."""
        return self.model_copy(update={'missing_scopes': _joined(self.missing_scopes, scopes)})

    def for_a_later_sign_in(self) -> NotedChallenge:
        """What still holds when the sign-in has been replaced or has ended."""
        return NotedChallenge(resource_metadata=self.resource_metadata, scopes=self.scopes)

    def adding(self, challenge: Challenge, state: SignInState, futile_until: float) -> NotedChallenge:
        """A copy with one more challenge, met by a request with the user's current token or with none."""
        url = challenge.resource_metadata_url
        changes: dict[str, object] = {
            'sign_in': state.id,
            'resource_metadata': url if url and len(url) <= _MAX_TEXT else self.resource_metadata,
            'refused_token': None,
            'futile_until': futile_until,
        }
        if challenge.insufficient_scope:
            return self.with_more_scopes(challenge.scopes).model_copy(update=changes)
        if state.tokens is not None:
            changes['refused_token'] = digest(state.tokens.access_token)
        if challenge.scopes:  # Those of an earlier sign-in give way, since the server may no longer know them.
            changes['scopes'] = _joined(self.scopes if self.sign_in == state.id else (), challenge.scopes)
        return self.model_copy(update=changes)


def _joined(first: tuple[str, ...], second: tuple[str, ...]) -> tuple[str, ...]:
    usable = (scope for scope in (*first, *second) if len(scope) <= _MAX_TEXT // 4)
    return tuple(dict.fromkeys(usable))[:_MAX_SCOPES]


async def noted_challenge(auth: UserAuth, state: SignInState) -> NotedChallenge:
    """What the server has lately asked of this sign-in.

    Raises:
        OAuthUnavailableError: The store cannot be read.
    """
    store = plain_store(auth)

    async def read() -> NotedChallenge:
        noted = _parse(await store.get(store_key(_KIND, auth)), state)
        match json.loads(await store.get(store_key(_OLD_SCOPES_KIND, old_auth(auth))) or '{}'):
            case {'version': 1, 'scopes': [*scopes]}:
                return noted.with_more_scopes(tuple(scopes))
            case _:
                return noted

    return await without_hanging(read())


async def note_challenge(
    auth: UserAuth, state: SignInState, challenge: Challenge, *, token: str | None, request: str, futile_until: float
) -> None:
    """Note the challenge that a request with this token has met, unless the user has another token by now.

    `request` says what was asked for, as it does for `note_acceptance`.
    """
    if token != (state.tokens and state.tokens.access_token):
        return
    if token is not None and not challenge.insufficient_scope:
        with _lock:
            _refused_here[digest(token)] = request
    await _update(auth, lambda stored: _parse(stored, state).adding(challenge, state, futile_until))


async def note_acceptance(auth: UserAuth, token: str, request: Callable[[], str]) -> None:
    """Clear the record of a token's refusal if the server has now accepted it, as it may after a temporary fault.

    Only the same kind of request counts, since the server may answer others without checking the token.
    """
    if not _refused_here.currsize:
        return
    key = digest(token)
    with _lock:
        if key not in _refused_here or _refused_here[key] != request():
            return
        del _refused_here[key]
    await _update(auth, lambda stored: _without_refusal(stored, key))


async def forget_challenges(auth: UserAuth) -> None:
    """The user has signed in or out, so drop what concerns only the sign-in that they had."""
    await _update(auth, lambda stored: (noted := _read(stored)) and noted.for_a_later_sign_in())
    await _update(old_auth(auth), lambda _: None, _OLD_SCOPES_KIND)


async def _update(auth: UserAuth, change: Callable[[str | None], NotedChallenge | None], kind: str = _KIND) -> None:
    store, key = plain_store(auth), store_key(kind, auth)

    async def write() -> None:
        for _ in range(_ATTEMPTS):
            noted = change(before := await store.get(key))
            after = noted and noted.model_dump_json()
            # A refusal holds for as long as its token is stored.
            lifetime = None if noted and noted.refused_token else _LIFETIME
            if before == after or await store.compare_and_set(key, before, after, lifetime):
                return

    with suppress(OAuthError):  # At worst, the user is asked once more.
        await without_hanging(write())


def _read(stored: str | None) -> NotedChallenge | None:
    try:
        return NotedChallenge.model_validate_json(stored or '')
    except ValidationError:
        return None


def _parse(stored: str | None, state: SignInState) -> NotedChallenge:
    noted = _read(stored) or NotedChallenge()
    return noted if noted.sign_in == state.id else noted.for_a_later_sign_in()


def _without_refusal(stored: str | None, refused: str) -> NotedChallenge | None:
    noted = _read(stored)
    return noted.model_copy(update={'refused_token': None}) if noted and noted.refused_token == refused else noted
