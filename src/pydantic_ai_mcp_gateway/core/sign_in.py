"""Starts, finishes and ends a caller's sign-in to an upstream that has an `OAuthApp`."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from mcp.client.oauth import AuthorizationFailedError, OAuthError, PreRegistrationRequiredError, UserAuth

from .._utils import gather
from ..caller import Caller
from ..errors import ConfigurationError, NotFoundError, UnresolvedError
from ..identity import Route, Router
from ..oauth.challenges import forget_challenges
from ..oauth.inherited import are_siblings
from ..oauth.sign_ins import end_sign_in, how_to_register, is_signed_in, next_challenge, would_sign_in_help
from .gateway import Gateway

logger = logging.getLogger('pydantic_ai_mcp_gateway')

_OF_ANOTHER_UPSTREAM = ('wrong_server', 'unknown_state')


class NoSignInError(ConfigurationError):
    """A sign-in was asked for at an upstream that has none: it has no `OAuthApp`, or gets its tokens with a `grant`."""


async def start_sign_in(gateway: Gateway, caller: Caller, upstream: str, session_id: str) -> str:
    """The URL to send the user's browser to. It asks for what the upstream has lately demanded of this user."""
    auth = await _auth(gateway, caller, upstream)
    if (await auth.get_settings()).grant is not None:
        raise NoSignInError(
            f'Upstream {upstream!r} gets its tokens with a `grant`, so it has no consent page. Start no sign-in for it.'
        )
    try:
        return (await auth.start_authorization(await next_challenge(auth), session_id=session_id)).url
    except PreRegistrationRequiredError as error:
        logger.error('Upstream %r needs a client that is registered by hand. %s', upstream, how_to_register(error))
        raise


async def finish_sign_in(
    gateway: Gateway, caller: Caller, callback_url: str, session_id: str, among: Sequence[str] | None = None
) -> str:
    """Exchange the callback's code for tokens, and return the name of the upstream that they are for.

    A callback does not say which upstream that is, so each is tried in turn, and another's failure is passed over.
    `among` names the ones to try, where the front knows for which this browser has begun a sign-in.
    """
    routers = (await gateway.source.of(caller)).routers
    if among is None:
        among = sorted(routers, key=lambda name: not routers[name].has_fixed_sign_in)
    trouble: Exception | None = None
    is_unknown_to_a_store = False
    mismatch = AuthorizationFailedError('This user has no upstream to sign in to', reason='unknown_state')
    for name in among:
        try:
            # Only the flow's own upstream may finish it, because `public_only` has a say in where the code goes.
            if (auth := await routers[name].user_auth(caller)) is None:
                continue
            await auth.finish_authorization(callback_url, session_id=session_id)
        except AuthorizationFailedError as error:
            if error.reason not in _OF_ANOTHER_UPSTREAM:
                raise
            mismatch, is_unknown_to_a_store = error, is_unknown_to_a_store or error.reason == 'unknown_state'
        except (ConfigurationError, OAuthError) as error:
            trouble = trouble or error
        else:
            await forget_challenges(auth)
            return name
    if is_unknown_to_a_store and not isinstance(trouble, OAuthError):
        raise mismatch from trouble
    raise trouble or mismatch


async def sign_out(gateway: Gateway, caller: Caller, upstream: str) -> None:
    """Revoke and delete the user's tokens."""
    auth = await _auth(gateway, caller, upstream)
    # First, because a session's termination request needs the token.
    await gateway.connections.pool.close_sessions_of(auth)
    await end_sign_in(auth, partial(_siblings, gateway, caller, auth))


async def sign_in_status(gateway: Gateway, caller: Caller) -> dict[str, bool]:
    """Whether the user is signed in, for each upstream that has an `OAuthApp`."""
    routers = (await gateway.source.of(caller)).routers

    async def auth_of(router: Router) -> UserAuth | None:
        with suppress(UnresolvedError):
            return await router.user_auth(caller)

    found = await gather([auth_of(router) for router in routers.values()])
    auths = {name: auth for name, auth in zip(routers, found, strict=True) if auth is not None}
    return dict(zip(auths, await gather([is_signed_in(auth) for auth in auths.values()]), strict=True))


async def must_sign_in(route: Route) -> bool:
    """Whether the token store shows that the user has to visit the consent page.

    It is false if the store cannot be read. The request that follows then reports the problem.
    """
    if (auth := route.user_auth) is None or not route.has_consent_page:
        return False
    try:
        return await would_sign_in_help(auth)
    except OAuthError:
        return False


async def _auth(gateway: Gateway, caller: Caller, upstream: str) -> UserAuth:
    routers = (await gateway.source.of(caller)).routers
    if upstream not in routers or await routers[upstream].locate(caller) is None:
        raise NotFoundError(f'There is no upstream named {upstream[:100]!r}.', [it for it in routers if it != upstream])
    if (auth := await routers[upstream].user_auth(caller)) is None:
        raise NoSignInError(f'Nobody signs in to upstream {upstream!r}. Give it `auth=OAuthApp(...)`.')
    return auth


async def _siblings(gateway: Gateway, caller: Caller, auth: UserAuth) -> list[UserAuth]:
    """The user's auth for each upstream whose URL differs from this one's in the query alone."""
    found: list[UserAuth] = []
    for router in (await gateway.source.of(caller)).routers.values():
        with suppress(ConfigurationError, OAuthError):
            if (other := await router.user_auth(caller)) is not None and are_siblings(auth, other):
                found.append(other)
    return found
