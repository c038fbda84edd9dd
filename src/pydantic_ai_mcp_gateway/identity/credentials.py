"""The headers, auth and environment of a user's request: how they are checked, compared and kept out of messages."""

from __future__ import annotations

import asyncio
import re
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import httpx
import httpx2
from fastmcp.client.auth import BearerAuth
from mcp.client import oauth
from mcp.client.auth import OAuthClientProvider
from mcp.client.auth.extensions.identity_assertion import IdentityAssertionOAuthProvider
from pydantic import SecretStr

from .. import _compat
from .._utils import is_credential, object_token
from ..caller import HEADER_NAME, Caller, upstream_label
from ..errors import CredentialsError
from ..state import Slot
from .redaction import Redactor, Secrets, secrets_in

_CONTROL = re.compile(r'[\x00-\x08\x0a-\x1f\x7f\x85\u2028\u2029\ud800-\udfff]')
_RESERVED = frozenset({'content-length', 'transfer-encoding', 'mcp-session-id'})

# Matched exactly, because a subclass may look its user up.
_SINGLE_USER_AUTH = (
    BearerAuth,
    httpx.BasicAuth,
    httpx.DigestAuth,
    httpx.NetRCAuth,
    httpx2.BasicAuth,
    httpx2.DigestAuth,
    httpx2.NetRCAuth,
    oauth.BrowserAuth,
    oauth.ClientCredentialsAuth,
    oauth.UserAuth,
    IdentityAssertionOAuthProvider,
)


@dataclass(frozen=True, slots=True)
class SignIn:
    """What is known of a user's sign-in through an `OAuthApp` when a request is put together."""

    account: str
    """Identifies the sign-in.

    It changes with each sign-in and sign-out in any process, and is empty while signed out.
    """

    is_by_grant: bool = False
    """Whether the tokens come from `ServerSettings.grant`, and not from a visit to a consent page."""

    failure: oauth.OAuthError | None = None
    """Why the token store could not be read.

    Nothing may then be sent, since it is unknown whose account would answer.
    """


@dataclass(repr=False, slots=True)
class Credentials:
    """The headers, auth and environment of one request, built from the most general layer to the most specific."""

    upstream: str
    headers: dict[str, str] = field(default_factory=dict[str, str])
    auth: httpx2.Auth | httpx.Auth | None = None
    env: dict[str, str | None] = field(default_factory=dict[str, str | None])

    added: dict[str, str] = field(default_factory=dict[str, str])
    """The headers as they were sent, with what `auth` and the cookie jar added. They are kept only for `redact`."""

    other_secrets: Secrets = field(default_factory=Secrets)
    """Those in the server's address, in what the application adds to a call, and in an earlier attempt."""

    has_own_authorization: bool = False
    """Whether the `Authorization` header was set for this upstream, rather than for the whole gateway."""

    sign_in: SignIn | None = None
    """The user's sign-in, if the upstream has an `OAuthApp`."""

    meta: dict[str, Any] = field(default_factory=dict[str, Any])
    """For the request's `_meta`."""

    withheld: dict[str, str | None] = field(default_factory=dict[str, str | None])
    """The headers that `public_only` keeps from the server. They still tell users apart."""

    fingerprint: object = None
    """Plain data that stands for `auth`."""

    may_look_user_up: bool = False
    """Whether the auth object or the HTTP client may read its user from elsewhere, such as a context variable."""

    @property
    def account(self) -> str | None:
        """See `SignIn.account`. It is `None` without an `OAuthApp`."""
        return self.sign_in and self.sign_in.account

    def add_headers(self, headers: Mapping[str, str | None], *, gateway_wide: bool = False) -> None:
        """Add headers that have been checked. They replace those of the same name, and `None` removes one."""
        for name, value in headers.items():
            if value is None:
                self.headers.pop(name, None)
            else:
                self.headers[name] = value
        if 'authorization' in headers:
            self.auth = None  # It would overwrite the more specific header.
            self.has_own_authorization = not gateway_wide and headers['authorization'] is not None

    def add_auth(self, auth: object) -> None:
        """Replace the auth with a bearer token or an auth object, or raise `CredentialsError` for anything else."""
        if isinstance(auth, BearerAuth):
            auth = auth.token.get_secret_value()
        if isinstance(auth, str) and auth.strip():
            self.add_headers(check_headers({'authorization': f'Bearer {auth}'}, 'auth', self.upstream))
        elif isinstance(auth, httpx2.Auth | httpx.Auth):
            self.auth = auth
        else:
            what = 'an empty string' if isinstance(auth, str) else type(auth).__name__
            raise CredentialsError(
                f'`auth` for upstream {self.upstream!r} is {what}, so nothing was sent. '
                'It must be a bearer token, an `httpx` or `httpx2` auth object, or an `OAuthApp`.'
            )

    def secret_headers(self) -> list[tuple[str, str]]:
        """The headers whose names mark them as credentials."""
        return sorted(item for item in self.headers.items() if is_credential(item[0]))

    def secrets(self) -> Secrets:
        """All the secrets of this request: in its address, headers, auth, environment, arguments and metadata."""
        of_auth = [item for item in getattr(self.auth, '__dict__', {}).items() if isinstance(item[1], str)]
        pairs = *self.headers.items(), *self.added.items(), *self.env.items(), *of_auth
        return secrets_in(pairs) | self.other_secrets

    def redact(self, text: str) -> str:
        """Blank out whatever an upstream or a library may have echoed of these credentials in a message."""
        return Redactor(self.secrets().suspects)(text)

    def redact_tokens(self, text: str) -> str:
        """Blank out only what is sure to be a credential, in a text that must otherwise stay as it is."""
        return Redactor(self.secrets().tokens, also_shortened=False)(text)


def check_headers(headers: object, option: str, upstream: str | None) -> dict[str, str | None]:
    """Return the headers under lower-case names, or refuse them without quoting a value."""
    checked: dict[str, str | None] = {}
    where = f'`{option}` for {upstream_label(upstream)}'
    for name, value in _check_mapping(headers, where).items():
        if not HEADER_NAME.fullmatch(name):
            raise CredentialsError(f'{where} holds an invalid header name. Use letters, digits and hyphens.')
        if name.lower() in _RESERVED:
            raise CredentialsError(f'{where} sets {name!r}, which belongs to the protocol. Remove it.')
        if value is not None and _CONTROL.search(value):
            raise CredentialsError(
                f'{where} has a line break or control character in {name!r}, so nothing was sent. Strip or encode it.'
            )
        checked[name.lower()] = None if value is None else value.strip(' \t')
    return checked


def check_removals(given: Mapping[str, str | None], present: Container[str], option: str, upstream: str | None) -> None:
    """Refuse a `None` that removes nothing. It is a value that was not found, and the request would go without it."""
    for name, value in given.items():
        if value is None and name not in present:
            raise CredentialsError(
                f'`{option}` for {upstream_label(upstream)} gives `None` for {name!r}, which removes nothing, so '
                'nothing was sent. Give it a value, perhaps by passing `deps=`, or leave the name out.'
            )


def check_caller_options(headers: Iterable[object], identity: object, tenant: object) -> None:
    """Refuse wrong gateway-wide options, as far as that can be told without calling a function."""
    for layer in headers:
        if not callable(layer):
            check_headers(layer, 'headers', None)
    for option, given in (('identity', identity), ('tenant', tenant)):
        if not (given is None or callable(given)):
            raise CredentialsError(f'`{option}` must be a function of the context, not {type(given).__name__}.')


def check_env(env: object, upstream: str) -> Mapping[str, str | None]:
    """Return the environment, or refuse it without quoting a value."""
    where = f'`env` for upstream {upstream!r}'
    checked = _check_mapping(env, where)
    if any(not name or '=' in name or '\0' in name + (value or '') for name, value in checked.items()):
        raise CredentialsError(f'{where} has an empty name, `=` in a name, or a null character. Remove it.')
    return checked


def _check_mapping(given: object, where: str) -> Mapping[str, str | None]:
    if not isinstance(given, Mapping):
        raise CredentialsError(
            f'{where} is {type(given).__name__}, so nothing was sent. It must be a mapping of strings; `{{}}` for none.'
        )
    mapping = cast(Mapping[Any, Any], given)
    for name, value in mapping.items():
        if not isinstance(name, str) or not isinstance(value, str | None):
            raise CredentialsError(
                f'{where} gives {name!r} a value of type {type(value).__name__}, so nothing was sent. '
                'Names and values must be strings.'
            )
    return mapping


_GENERAL_HEADERS = Slot[Mapping[str, str | None] | None](lambda: None)
_ASKING_FOR_HEADERS = Slot(asyncio.Lock)


async def general_headers(caller: Caller, upstream: str | None) -> Mapping[str, str | None]:
    """The caller's headers for every upstream. Their functions are asked once for each operation."""
    if (known := caller.operation[_GENERAL_HEADERS]) is not None:
        return known
    async with caller.operation[_ASKING_FOR_HEADERS]:  # Upstreams are resolved side by side.
        if (known := caller.operation[_GENERAL_HEADERS]) is not None:
            return known
        headers: dict[str, str | None] = {}
        for layer in (caller.forwarded, *caller.headers):
            if callable(layer):
                layer = await caller.evaluate(layer, option='headers', upstream=upstream, error=CredentialsError)
            checked = check_headers(layer, 'headers', upstream)
            check_removals(checked, headers, 'headers', upstream)
            headers.update(checked)
        caller.operation[_GENERAL_HEADERS] = headers
        return headers


def is_single_user(auth: object) -> bool:
    """Whether an auth object is known to send the same user's credentials whoever calls."""
    if type(auth) is oauth.BearerAuth:
        return _compat.plain_token(auth) is not None
    return type(auth) in _SINGLE_USER_AUTH or isinstance(auth, OAuthClientProvider)


class Opaque(NamedTuple):
    """The fingerprint of an auth object whose state cannot be read."""

    token: str


def fingerprint(auth: object) -> object:
    """Plain data that is equal for two auth objects only if they hold the same state."""
    if auth is None:
        return None
    if isinstance(auth, oauth.UserAuth):  # `OAuthApp.auth` makes a new one each time.
        return object_token(_compat.oauth.app_of(auth)), auth.server_url, auth.user_id, auth.account
    if type(auth) is oauth.BearerAuth and (token := _compat.plain_token(auth)) is not None:
        return 'bearer', token
    kind = type(auth)
    if not getattr(auth, '__dict__', None) or getattr(kind, '__slots__', None) or '<locals>' in kind.__qualname__:
        return Opaque(object_token(auth))
    state: list[object] = [kind.__module__, kind.__qualname__]
    for name, value in sorted(vars(auth).items()):
        value = value.get_secret_value() if isinstance(value, SecretStr) else value
        if not isinstance(value, str | bytes | int | float | None):
            return Opaque(object_token(auth))
        state.append((name, value))
    return state
