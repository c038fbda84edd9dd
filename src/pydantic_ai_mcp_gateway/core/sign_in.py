"""Starts, finishes and ends a caller's sign-in to an upstream that has an `OAuthApp`."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from mcp.client.oauth import AuthorizationFailedError, OAuthError, PreRegistrationRequiredError, UserAuth

from .._utils import gather, logger
from ..errors import ConfigurationError, NotFoundError, SignInRequiredError, UnresolvedError
from ..identity import Router, keys, principal_of
from ..oauth.challenges import forget_challenges
from ..oauth.inherited import are_siblings
from ..oauth.links import note_link
from ..oauth.sign_ins import end_sign_in, how_to_register, is_signed_in, next_challenge, would_sign_in_help
from .tools import CallerTools
from .views import SIGNED_IN

SIGN_IN = 'sign_in'
"""The tool with which a model asks for a sign-in. An agent has one for each upstream, with its prefix."""

_OF_ANOTHER_UPSTREAM = ('wrong_server', 'unknown_state')


class NoSignInError(ConfigurationError):
    """A sign-in was asked for at an upstream that has none: it has no `OAuthApp`, or gets its tokens with a `grant`."""


class CallerSignIns:
    """One caller's sign-ins. The tool `SIGN_IN` of either front is made of `confirm`."""

    def __init__(self, tools: CallerTools) -> None:
        self._tools, self._caller = tools, tools.caller

    async def start(self, upstream: str, session_id: str) -> str:
        """The URL to send the user's browser to. It asks for what the upstream has lately demanded of this user."""
        auth = await self._auth(upstream)
        if (await auth.get_settings()).grant is not None:
            raise NoSignInError(
                f'Upstream {upstream!r} gets its tokens with a `grant`, so it has no consent page. '
                'Start no sign-in for it.'
            )
        try:
            return (await auth.start_authorization(await next_challenge(auth), session_id=session_id)).url
        except PreRegistrationRequiredError as error:
            logger.error('Upstream %r needs a client that is registered by hand. %s', upstream, how_to_register(error))
            raise

    async def finish(self, callback_url: str, session_id: str, among: Sequence[str] | None = None) -> str:
        """Exchange the callback's code for tokens, and return the name of the upstream that they are for.

        A callback does not say which upstream that is, so each is tried in turn, and another's failure is passed over.
        `among` names the ones to try, where the front knows for which this browser has begun a sign-in.
        """
        routers = (await self._tools.upstreams()).routers
        if among is None:
            among = sorted(routers, key=lambda name: not routers[name].has_fixed_sign_in)
        trouble: Exception | None = None
        is_unknown_to_a_store = False
        mismatch = AuthorizationFailedError('This user has no upstream to sign in to', reason='unknown_state')
        for name in among:
            try:
                # Only the flow's own upstream may finish it, because `public_only` has a say in where the code goes.
                if (auth := await routers[name].user_auth(self._caller)) is None:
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
                self._tools.gateway.catalog.on_change(SIGNED_IN, auth.user_id)
                return name
        if is_unknown_to_a_store and not isinstance(trouble, OAuthError):
            raise mismatch from trouble
        raise trouble or mismatch

    async def end(self, upstream: str) -> None:
        """Revoke and delete the user's tokens."""
        auth = await self._auth(upstream)
        # First, because a session's termination request needs the token.
        await self._tools.gateway.connections.pool.close_sessions_of(auth)
        await end_sign_in(auth, partial(self._siblings, auth))

    async def status(self) -> dict[str, bool]:
        """Whether the user is signed in, for each upstream that has an `OAuthApp`."""
        routers = (await self._tools.upstreams()).routers

        async def auth_of(router: Router) -> UserAuth | None:
            with suppress(UnresolvedError):
                return await router.user_auth(self._caller)

        found = await gather([auth_of(router) for router in routers.values()])
        auths = {name: auth for name, auth in zip(routers, found, strict=True) if auth is not None}
        return dict(zip(auths, await gather([is_signed_in(auth) for auth in auths.values()]), strict=True))

    async def tool_for(self, upstream: str) -> str | None:
        """The name of an agent's sign-in tool for this upstream, or `None` if nobody signs in to it."""
        own = await self._tools.upstreams()
        return own.names.name(upstream, SIGN_IN) if own.routers[upstream].may_sign_in else None

    async def upstream_of(self, tool: str) -> str | None:
        """The upstream whose sign-in tool has this name, if any."""
        for upstream in (await self._tools.upstreams()).names.owners(tool):
            if await self.tool_for(upstream) == tool:
                return upstream
        return None

    async def is_needed(self, upstream: str) -> bool:
        """Whether the token store shows that the user has to visit the consent page. No upstream is asked.

        It is false if the store cannot be read. The request that follows then reports the problem.
        """
        route = next(iter(await self._tools.routes([upstream])), None)
        if route is None or (auth := route.user_auth) is None or not route.has_consent_page:
            return False
        try:
            return await would_sign_in_help(auth)
        except OAuthError:
            return False

    async def confirm(self, upstream: str, *, fresh: bool) -> None:
        """Raise unless the user can list the upstream's tools. With `fresh`, a cached list is no proof of that.

        Raises:
            SignInRequiredError: They must sign in first.
        """
        if not fresh:
            await self._tools.route(upstream)
        elif await self.is_needed(upstream):
            raise SignInRequiredError(upstream, 'needs this user to sign in')
        for outage in (await self._tools.list_tools([upstream], fresh=fresh)).outages:
            raise outage

    async def with_consent_page(self, upstreams: Sequence[str]) -> list[str]:
        """Those of the upstreams at which the user can sign in.

        One with a grant has no such page. Nor has one whose account all users share, which is not theirs to replace.
        """
        routes = await self._tools.routes(upstreams) if upstreams else ()
        return [route.name for route in routes if route.has_consent_page]

    async def link_query(self, upstream: str) -> dict[str, str]:
        """What a link to the sign-in pages says: where to sign in and, by digests, for whom it was made."""
        route = await self._tools.route(upstream)
        auth = route.user_auth
        assert auth is not None
        query = {'upstream': upstream, 'for': await self.link_key()}
        if issuer := (auth.account or '').partition(':')[0]:  # Another issuer's user has the same subject.
            query['account'] = issuer
        if route.endpoint.is_per_caller:
            query['at'] = await note_link(auth)
        return query

    async def link_key(self) -> str:
        """Stands for this user in their links."""
        return keys.link_key(await principal_of(self._caller))

    async def account(self, upstream: str) -> tuple[str | None, bool]:
        """A key for the account with which the user is signed in now, and whether its tokens can be used."""
        sign_in = (await self._tools.route(upstream)).credentials.sign_in
        return (None, False) if sign_in is None else (sign_in.account, sign_in.failure is None)

    async def _auth(self, upstream: str) -> UserAuth:
        routers = (await self._tools.upstreams()).routers
        if upstream not in routers or await routers[upstream].locate(self._caller) is None:
            raise NotFoundError(
                f'There is no upstream named {upstream[:100]!r}.', [it for it in routers if it != upstream]
            )
        if (auth := await routers[upstream].user_auth(self._caller)) is None:
            raise NoSignInError(f'Nobody signs in to upstream {upstream!r}. Give it `auth=OAuthApp(...)`.')
        return auth

    async def _siblings(self, auth: UserAuth) -> list[UserAuth]:
        """The user's auth for each upstream whose URL differs from this one's in the query alone."""
        found: list[UserAuth] = []
        for router in (await self._tools.upstreams()).routers.values():
            with suppress(ConfigurationError, OAuthError):
                if (other := await router.user_auth(self._caller)) is not None and are_siblings(auth, other):
                    found.append(other)
        return found
