"""Reads and ends one user's sign-in to one server."""

from __future__ import annotations

import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress

from mcp.client.oauth import Challenge, OAuthError, PreRegistrationRequiredError, ServerSettings, UserAuth

from .. import _compat
from .._compat.oauth import SignInState
from .._utils import printable
from .challenges import forget_challenges, noted_challenge
from .inherited import OldSignIn, old_auth, old_sign_in
from .store_timeouts import without_hanging


async def read_state(auth: UserAuth) -> tuple[ServerSettings, SignInState]:
    """The user's settings and sign-in. The store's time-out does not cover a slow `server_settings` function."""
    settings = await auth.get_settings()
    settled = _compat.oauth.with_user_config(auth, server_settings={auth.server_url: settings})
    return settings, await without_hanging(_compat.oauth.sign_in_state(settled))


async def is_signed_in(auth: UserAuth) -> bool:
    """Whether the user has a token that no request has found revoked."""
    _, state = await read_state(auth)
    return state.status.state == 'authorized' and not (await noted_challenge(auth, state)).refuses(state)


async def would_sign_in_help(auth: UserAuth) -> bool:
    """Whether the user lacks a token or a scope, and a new sign-in is not expected to be refused like the last."""
    _, state = await read_state(auth)
    if state.status.state != 'authorized':
        return True
    noted = await noted_challenge(auth, state)
    return (noted.refuses(state) or bool(noted.missing_scopes)) and time.time() >= noted.futile_until


async def next_challenge(auth: UserAuth, more_scopes: Sequence[str] = ()) -> Challenge | None:
    """What the user's next sign-in must answer: all that the server has lately demanded of them."""
    settings, state = await read_state(auth)
    noted = (await noted_challenge(auth, state)).with_more_scopes(tuple(more_scopes))
    return noted.as_challenge(auth.server_url, has_own_scopes=settings.scopes is not None)


async def end_sign_in(auth: UserAuth, siblings: Callable[[], Awaitable[Sequence[UserAuth]]] | None = None) -> bool:
    """Delete the user's tokens and what is noted about them, and say whether the tokens were revoked too.

    A sign-in of version 0.1.0 is spared while it is used by one of the `siblings`, whose URLs have other queries.
    """
    old = await without_hanging(old_sign_in(auth)) if '?' in auth.server_url else None
    if old is None:
        is_revoked = await auth.delete_tokens()
    elif siblings and await _is_used_by_any(old, await siblings()):
        is_revoked = await auth.delete_tokens(revoke=not old.is_used)
    else:
        is_old_revoked = await old_auth(auth).delete_tokens()
        is_revoked = is_old_revoked if old.is_used else await auth.delete_tokens()
    await forget_challenges(auth)
    return is_revoked


async def _is_used_by_any(old: OldSignIn, auths: Sequence[UserAuth]) -> bool:
    for auth in auths:
        with suppress(OAuthError):  # It may have another store, whose failure must not stop this sign-out.
            if await without_hanging(old_sign_in(auth)) == OldSignIn(old.stored, is_used=True):
                return True
    return False


def how_to_register(error: PreRegistrationRequiredError) -> str:
    """A sentence that names the issuer and the callback for registering a client. The SDK's message leaves them out."""
    return printable(f'Register one at {error.issuer} with the callback {error.redirect_uri}')
