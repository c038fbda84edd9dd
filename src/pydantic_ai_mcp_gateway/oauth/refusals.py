"""Judges a server's refusal of a user's token: whether another sign-in would help, or meet the same."""

from __future__ import annotations

import asyncio
import json
import re
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import httpx2
from mcp.client.oauth import Challenge, OAuthError, UserAuth

from .._compat.oauth import SignInState
from .app import current_issuer, is_the_gateways
from .challenges import note_acceptance, note_challenge
from .sign_ins import read_state
from .signing import SigningFlow

_NEW_FOR = 120.0
"""For how many seconds after a sign-in the refusal of its token is taken to mean that another would fail too."""

_DISCOVERY_WAIT = 5.0
"""For how many seconds such a refusal waits to learn whether the server has changed its authorization server."""

_HAS_LAPSED = re.compile(r'expire|revo[kc]', re.I)


@dataclass(frozen=True, kw_only=True, repr=False)
class TokenRefusal:
    """A server's OAuth challenge to the last attempt at a request. Nothing here is redacted."""

    status: int
    challenge: Challenge
    token: str | None

    reason: str
    """The server's `error_description`."""

    words: str
    """The `reason`, or without one, whatever the body says."""


async def note_refusal(auth: UserAuth, state: SignInState, refusal: TokenRefusal, request: httpx2.Request) -> bool:
    """Note the challenge for the user's next sign-in, and say whether one straight away would be futile."""
    until = _futile_until(state, refusal)
    if until and await _has_another_issuer(auth, state, refusal):
        until = 0
    await note_challenge(
        auth, state, refusal.challenge, token=refusal.token, request=_subject(request), futile_until=until
    )
    return bool(until)


async def passed_authorization(auth: object, request: httpx2.Request, flow: SigningFlow) -> None:
    """Note that the server has accepted the request's token."""
    if flow.token is not None and is_the_gateways(auth):
        await note_acceptance(auth, flow.token, partial(_subject, request))


async def browser_sign_in(auth: UserAuth) -> SignInState | None:
    """The user's sign-in, unless the tokens come from a grant or the store cannot be read."""
    try:
        settings, state = await read_state(auth)
    except OAuthError:
        return None
    return None if settings.grant else state


def _subject(request: httpx2.Request) -> str:
    """The request's method, and for a call, its tool."""
    match json.loads(request.content or '{}'):
        case {'method': 'tools/call', 'params': {'name': name}}:
            return f'tools/call {name}'
        case {'method': 'server/discover'}:
            return 'initialize'  # The one is the other's successor, and a server answers only one of them.
        case {'method': str(method)}:
            return method
        case _:
            return request.method


def _futile_until(state: SignInState, refusal: TokenRefusal) -> float:
    """The Unix time until which another sign-in would meet the same refusal, or 0 if one may help.

    Only the refusal of a token from a recent sign-in counts.
    """
    recent = [moment for moment in state.signed_in_at if time.time() < moment + _NEW_FOR]
    tokens = state.tokens if state.status.state == 'authorized' else None
    if not recent or tokens is None or tokens.access_token != refusal.token:
        return 0
    if refusal.challenge.insufficient_scope:
        is_futile = set(refusal.challenge.scopes) <= set(tokens.requested_scopes)
    else:  # Without a reason, one refusal cannot be told from a user who has withdrawn their consent.
        is_futile = len(recent) > 1 or bool(refusal.reason and not _HAS_LAPSED.search(refusal.reason))
    return recent[-1] + _NEW_FOR if is_futile else 0


async def _has_another_issuer(auth: UserAuth, state: SignInState, refusal: TokenRefusal) -> bool:
    """Whether the server is known to have moved to another authorization server since the user signed in."""
    if state.tokens is not None and not refusal.challenge.insufficient_scope:
        with suppress(OAuthError, TimeoutError):
            async with asyncio.timeout(_DISCOVERY_WAIT):
                return await current_issuer(auth, refusal.challenge) != state.tokens.authorization_server.issuer
    return False
