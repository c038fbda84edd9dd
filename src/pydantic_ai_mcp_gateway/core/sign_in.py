"""Starts, finishes and ends a caller's sign-in to an upstream that has an `OAuthApp`."""

from __future__ import annotations

from mcp.client.oauth import AuthorizationFailedError, UserAuth

from .._utils import gather
from ..caller import Caller
from ..errors import ConfigurationError
from ..identity.sign_in import missing_scopes, note_missing_scopes
from .gateway import Gateway

_OF_ANOTHER_UPSTREAM = ('wrong_server', 'unknown_state')


async def start_sign_in(gateway: Gateway, caller: Caller, upstream: str, session_id: str) -> str:
    """The URL to send the user's browser to. It asks for any scopes that the upstream has lately found missing."""
    auth = await _auth(gateway, caller, upstream)
    return (await auth.start_authorization(session_id=session_id, additional_scopes=await missing_scopes(auth))).url


async def finish_sign_in(gateway: Gateway, caller: Caller, callback_url: str, session_id: str) -> str:
    """Exchange the callback's code for tokens, and return the name of the upstream that they are for."""
    failure = AuthorizationFailedError('This user has no upstream to sign in to', reason='unknown_state')
    # Only the flow's own upstream may finish it, because `public_only` has a say in where the code goes.
    for name, auth in (await _auths(gateway, caller)).items():
        try:
            await auth.finish_authorization(callback_url, session_id=session_id)
        except AuthorizationFailedError as error:
            if error.reason not in _OF_ANOTHER_UPSTREAM:
                raise
            failure = error
        else:
            await note_missing_scopes(auth, None)
            return name
    raise failure


async def sign_out(gateway: Gateway, caller: Caller, upstream: str) -> None:
    """Revoke and delete the user's tokens."""
    route = await gateway.route(caller, upstream)
    auth = await _auth(gateway, caller, upstream)
    await gateway.connections.pool.close_sessions_of(route)  # While their goodbyes still have a token.
    await auth.delete_tokens()
    await note_missing_scopes(auth, None)


async def sign_in_status(gateway: Gateway, caller: Caller) -> dict[str, bool]:
    """Whether the user is signed in, for each upstream that has an `OAuthApp`."""
    auths = await _auths(gateway, caller)
    statuses = await gather([auth.status() for auth in auths.values()])
    return {name: status.state == 'authorized' for name, status in zip(auths, statuses, strict=True)}


async def _auth(gateway: Gateway, caller: Caller, upstream: str) -> UserAuth:
    if (auth := (await gateway.route(caller, upstream)).user_auth) is None:
        raise ConfigurationError(f'Nobody signs in to upstream {upstream!r}. Give it `auth=OAuthApp(...)`.')
    return auth


async def _auths(gateway: Gateway, caller: Caller) -> dict[str, UserAuth]:
    names = [name for name, router in (await gateway.source.of(caller)).routers.items() if router.may_sign_in]
    return {route.name: route.user_auth for route in await gateway.routes(caller, names) if route.user_auth}
