"""Whom `serve` admits, and how it tells them apart."""

from __future__ import annotations

import os

import httpx2
from fastmcp.server.auth import AuthProvider, RemoteAuthProvider
from fastmcp.server.auth.providers.jwt import JWTVerifier
from pydantic import AnyHttpUrl, ConfigDict, TypeAdapter, ValidationError
from starlette.datastructures import Headers

from .._utils import is_loopback
from ..caller import HEADER_NAME
from ..config import Config
from ..errors import ConfigurationError
from ..server import SharedToken
from ..server.hosting.sign_in import check_public_url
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


def check_sign_in_options(user_header: str | None, public_url: str | None, host: str) -> str | None:
    """Check `--user-header` and `--public-url`, and return the URL in its plain form."""
    if user_header is None:
        if public_url is not None:
            raise ConfigurationError('`--public-url` is for sign-in pages, which need `--user-header`. Add that.')
        return None
    if not HEADER_NAME.fullmatch(user_header):
        raise ConfigurationError('`--user-header` takes the name of a header, such as `X-Forwarded-User`.')
    if public_url is None:
        if not is_loopback(host):
            raise ConfigurationError(
                f'Browsers must come back from a sign-in, and cannot use {host}. Pass `--public-url`.'
            )
        return None
    public_url = check_public_url(public_url, '--public-url')
    if not (public_url.startswith('https:') or is_loopback(httpx2.URL(public_url).host)):
        raise ConfigurationError('Sign-in codes are sent to `--public-url`, so it must start with `https://`.')
    return public_url


def named_by(header: str, headers: Headers) -> str | None:
    """The user whom the proxy names in this header.

    It is `None` if the header comes twice: one value is then the client's own, and nothing says which.
    """
    values = headers.getlist(header)
    # Starlette reads header bytes as Latin-1, and a JWT's subject, which must be equal, is UTF-8.
    return values[0].encode('latin-1').decode(errors='backslashreplace') if len(values) == 1 else None


def refuse_one_account(config: Config) -> None:
    """Refuse to let many users share the account that `login` keeps, unless its entry says `"scope": "shared"`."""
    for name in config.oauth:
        if config.upstreams[name].scope != 'shared':
            raise ConfigurationError(
                f'Every admitted user would act with the one account that signs in to upstream {name!r}. Pass '
                '`--user-header` to let each sign in for themselves, or give the entry `"scope": "shared"`.'
            )


def _url(text: str | None) -> AnyHttpUrl | None:
    try:
        # An issuer is compared letter for letter, so it must not gain a slash.
        return TypeAdapter(AnyHttpUrl, config=ConfigDict(url_preserve_empty_path=True)).validate_python(text)
    except ValidationError:
        return None
