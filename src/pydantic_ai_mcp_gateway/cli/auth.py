"""Whom `serve` admits."""

from __future__ import annotations

import os

import httpx2
from fastmcp.server.auth import AuthProvider, RemoteAuthProvider
from fastmcp.server.auth.providers.jwt import JWTVerifier
from pydantic import AnyHttpUrl, ConfigDict, TypeAdapter, ValidationError

from ..errors import ConfigurationError
from ..server import SharedToken
from . import terminal


def auth_provider(
    token_env: str | None, jwks_uri: str | None, issuer: str | None, audience: str | None
) -> AuthProvider | None:
    """The provider that the options ask for."""
    if token_env is not None:
        if jwks_uri or issuer or audience:
            raise ConfigurationError('Give either `--token-env` or the JWT options, not both.')
        if not (token := os.environ.get(token_env, '').strip()):
            raise ConfigurationError('The variable that `--token-env` names is not set. Put the token in it.')
        return SharedToken(token)
    if jwks_uri is None and issuer is None and audience is None:
        return None
    if not (jwks_uri and audience):
        # Without an audience, a token that was issued for any other service would be admitted.
        raise ConfigurationError('Checking JWTs needs both `--jwks-uri` and `--audience`.')
    if _url(jwks_uri) is None:
        raise ConfigurationError("`--jwks-uri` is not a URL. Give the `https://` address of your issuer's key set.")
    verifier = JWTVerifier(jwks_uri=jwks_uri, issuer=issuer, audience=audience)
    if (sign_in := _url(issuer)) and _url(audience) and audience.endswith('/mcp'):
        # The audience is the gateway's public URL, so clients can be told where to sign in (RFC 9728).
        return RemoteAuthProvider(verifier, [sign_in], audience.removesuffix('/mcp'))
    return verifier


async def check_key_set(jwks_uri: str) -> None:
    """Warn of a key set that admits nobody, of which the verifier says nothing. It may yet recover."""
    try:
        async with httpx2.AsyncClient(timeout=5) as http:
            keys = (await http.get(jwks_uri)).raise_for_status().json()['keys']
        problem = None if any(key['kty'] == 'RSA' for key in keys) else 'holds no RSA key'
    except httpx2.HTTPError as exc:
        problem = f'cannot be fetched ({type(exc).__name__})'
    except (ValueError, LookupError, TypeError):
        problem = 'is not a key set'
    if problem:
        terminal.note(f'Warning: `--jwks-uri` {problem}, so every token is refused for now. Check the address.')


def _url(text: str | None) -> AnyHttpUrl | None:
    try:
        # An issuer is compared letter for letter, so it must not gain a slash.
        return TypeAdapter(AnyHttpUrl, config=ConfigDict(url_preserve_empty_path=True)).validate_python(text)
    except ValidationError:
        return None
