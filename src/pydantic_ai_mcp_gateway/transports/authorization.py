"""Decides what a failure of the SDK's OAuth means: that the user must sign in, or that a sign-in would not help."""

from __future__ import annotations

import json
import re
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import httpx2
from mcp.client.oauth import AuthorizationRequiredError, Challenge, OAuthError, OAuthUnavailableError, UserAuth

from .._compat.oauth import SignInState
from ..errors import SignInRequiredError, UpstreamError
from ..identity.oauth.app import current_issuer, is_the_gateways
from ..identity.oauth.challenges import note_acceptance, note_challenge
from ..identity.redaction import secrets_in
from ..identity.sign_in import read_state
from .deadline import move_on_after
from .exchange import Exchange
from .failures import not_authorized, quote, words_of
from .outcomes import NotSent, Outcome, Refused
from .refusals import error_description, read_refusal
from .signing import SigningFlow

_NEW_FOR = 120.0
"""For how many seconds after a sign-in the refusal of its token is taken to mean that another would fail too."""

_DISCOVERY_WAIT = 5.0
"""For how many seconds such a refusal waits to learn whether the server has changed its authorization server."""

_HAS_LAPSED = re.compile(r'expire|revo[kc]', re.I)


@dataclass(frozen=True, kw_only=True, repr=False)
class _Refusal:
    """A server's OAuth challenge to the last attempt at a request. Nothing here is redacted."""

    status: int
    challenge: Challenge
    token: str | None

    reason: str
    """The server's `error_description`."""

    words: str
    """The `reason`, or without one, whatever the body says."""


async def failed_authorization(
    exchange: Exchange, request: httpx2.Request, error: OAuthError, flow: SigningFlow | None
) -> Outcome:
    """The outcome of the request. The server's challenge is noted for the user's next sign-in."""
    credentials, auth = exchange.credentials, exchange.credentials.auth
    refusal = flow and _refusal_in(flow)
    if flow is not None:  # The server's words may quote any of the tokens.
        credentials.other_secrets |= secrets_in(('authorization', header) for header in flow.sent)
    said, is_futile = refusal.words if refusal and refusal.token else '', False
    # A server may refuse a session's event stream or its termination, and still serve the user.
    concerns_the_user = request.method == 'POST' or exchange.endpoint.kind == 'sse'
    concerns_the_user &= not isinstance(error, OAuthUnavailableError)  # A refresh may yet succeed.
    if refusal and concerns_the_user and is_the_gateways(auth) and (state := await _browser_sign_in(auth)):
        until = _futile_until(state, refusal)
        if until and await _has_another_issuer(auth, state, refusal):
            until = 0
        await note_challenge(
            auth, state, refusal.challenge, token=refusal.token, request=_subject(request), futile_until=until
        )
        is_futile = bool(until)
        if state.status.state != 'authorized':
            said = ''  # The sign-in has simply ended.

    if not isinstance(error, AuthorizationRequiredError):
        return NotSent(not_authorized(credentials, error, said))
    if refusal and is_futile:
        return NotSent(_refused_new_token(exchange, refusal))
    lacking = error.challenge.scopes if error.challenge and error.challenge.insufficient_scope else ()
    status = 403 if lacking else 401
    if error.reason == 'login_required':  # The command line's handler has worded the remedy.
        remedy = f'{error}. The server said: {said}' if said else str(error)
        needed = SignInRequiredError(credentials.upstream, quote(exchange, remedy))
        needed.status_code, needed.scopes = status, lacking
        return NotSent(needed)
    if credentials.sign_in is not None and credentials.sign_in.is_by_grant:
        said = f'{error} {said}'  # The application's grant function has said where to sign in.
    return Refused(status, wants_sign_in=True, scopes=lacking, text=said)


async def passed_authorization(auth: object, request: httpx2.Request, flow: SigningFlow) -> None:
    """Note that the server has accepted the request's token."""
    if flow.token is not None and is_the_gateways(auth):
        await note_acceptance(auth, flow.token, partial(_subject, request))


def _refusal_in(flow: SigningFlow) -> _Refusal | None:
    if (response := flow.response) is None or (challenge := Challenge.from_response(response, '')) is None:
        return None
    reason = error_description(response)
    words = reason or words_of(read_refusal(response, in_session=False))
    return _Refusal(status=response.status_code, challenge=challenge, token=flow.token, reason=reason, words=words)


async def _browser_sign_in(auth: UserAuth) -> SignInState | None:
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


def _futile_until(state: SignInState, refusal: _Refusal) -> float:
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


async def _has_another_issuer(auth: UserAuth, state: SignInState, refusal: _Refusal) -> bool:
    """Whether the server is known to have moved to another authorization server since the user signed in."""
    if state.tokens is not None and not refusal.challenge.insufficient_scope:
        with suppress(OAuthError), move_on_after(_DISCOVERY_WAIT):
            return await current_issuer(auth, refusal.challenge) != state.tokens.authorization_server.issuer
    return False


def _refused_new_token(exchange: Exchange, refusal: _Refusal) -> UpstreamError:
    reason = f'refused the token of a new sign-in (HTTP {refusal.status})'
    if refusal.challenge.insufficient_scope and refusal.challenge.scopes:
        reason += f', which was not granted the scope {quote(exchange, " ".join(refusal.challenge.scopes))}'
    if refusal.words:
        reason += f': {quote(exchange, refusal.words).rstrip(".")}'
    return UpstreamError(exchange.credentials.upstream, f'{reason}. It will not help to sign in again straight away')
