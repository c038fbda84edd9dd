"""Decides what a failure of the SDK's OAuth means: that the user must sign in, or that a sign-in would not help."""

from __future__ import annotations

import httpx2
from mcp.client.oauth import AuthorizationRequiredError, Challenge, OAuthError, OAuthUnavailableError

from ..errors import SignInRequiredError, UpstreamError
from ..identity.redaction import secrets_in
from ..oauth.app import is_the_gateways
from ..oauth.refusals import TokenRefusal, browser_sign_in, note_refusal
from ..oauth.signing import SigningFlow
from .exchange import Exchange
from .failures import not_authorized, quote, words_of
from .outcomes import NotSent, Outcome, Refused
from .refusals import error_description, read_refusal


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
    if refusal and concerns_the_user and is_the_gateways(auth) and (state := await browser_sign_in(auth)):
        is_futile = await note_refusal(auth, state, refusal, request)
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


def _refusal_in(flow: SigningFlow) -> TokenRefusal | None:
    if (response := flow.response) is None or (challenge := Challenge.from_response(response, '')) is None:
        return None
    reason = error_description(response)
    words = reason or words_of(read_refusal(response, in_session=False))
    return TokenRefusal(status=response.status_code, challenge=challenge, token=flow.token, reason=reason, words=words)


def _refused_new_token(exchange: Exchange, refusal: TokenRefusal) -> UpstreamError:
    reason = f'refused the token of a new sign-in (HTTP {refusal.status})'
    if refusal.challenge.insufficient_scope and refusal.challenge.scopes:
        reason += f', which was not granted the scope {quote(exchange, " ".join(refusal.challenge.scopes))}'
    if refusal.words:
        reason += f': {quote(exchange, refusal.words).rstrip(".")}'
    return UpstreamError(exchange.credentials.upstream, f'{reason}. It will not help to sign in again straight away')
