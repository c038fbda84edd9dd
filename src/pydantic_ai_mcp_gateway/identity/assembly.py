"""Merges the headers, auth and metadata from the gateway, the upstream and the hooks into one request's credentials."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from mcp.client.auth import OAuthClientProvider
from mcp.client.auth.extensions.identity_assertion import IdentityAssertionOAuthProvider
from mcp.client.oauth import BrowserAuth, ClientCredentialsAuth, UserAuth

from ..caller import Headers
from ..client import ROOTS, SAMPLING, Features, ServedClient
from ..errors import ConfigurationError
from ..upstream import Scope, Upstream
from .credentials import Credentials, SignIn, check_removals, fingerprint, is_single_user
from .endpoint import Endpoint

# These fetch URLs that the server names, through clients of their own.
_DISCOVERING_AUTH = (OAuthClientProvider, BrowserAuth, UserAuth, ClientCredentialsAuth, IdentityAssertionOAuthProvider)


@dataclass(kw_only=True, repr=False, slots=True)
class Layer:
    """The headers, auth and metadata that one source, such as a hook, adds to a request.

    The headers have been checked.
    """

    origin: Literal['gateway', 'upstream', 'gateway hook', 'upstream hook']
    """Where the layer comes from. The gateway's two kinds are for all upstreams, and include what a client has sent."""

    headers: Headers = field(default_factory=dict[str, str | None])
    auth: object = None
    sign_in: SignIn | None = None
    meta: Mapping[str, Any] = field(default_factory=dict[str, Any])
    option: str | None = None
    """The application's function that has given the headers, if one has. Each `None` must then remove a header."""


@dataclass(kw_only=True, repr=False, slots=True)
class ResolvedUpstream:
    """An upstream's settings for one caller, once each of its functions has been asked."""

    name: str
    options: Upstream
    endpoint: Endpoint
    scope: Scope
    """The upstream's scope, or `'conversation'` where that is `'user'` and the caller is a stranger."""

    is_stranger: bool
    """Whether nothing says that this caller is the same person as the caller of another conversation."""

    layers: Sequence[Layer]
    """From the most general to the most specific."""

    env: Mapping[str, str | None]
    fingerprints: Mapping[int, object]
    """By `id`, the fingerprint that each fixed auth object had at the start.

    So an object that refreshes its token keeps its session.
    """

    settings: tuple[str, ...]
    """Where a function gives the upstreams, a digest of this one's fixed headers, auth and environment."""

    is_from_function: bool
    """Whether a function gives the caller's upstreams."""

    has_source_function: bool
    has_header_function: bool
    features: Features | None
    """What a client of the served gateway can do and this upstream may use. It is `None` for any other caller."""


def withheld_features(client: ServedClient, endpoint: Endpoint, scope: Scope) -> Features:
    """The client's features that this upstream is not told of, and may not use."""
    if endpoint.public_only:  # The server is not trusted, and the client would take its requests for the gateway's own.
        return ROOTS | SAMPLING
    # Servers take roots for the folders that they may open, and keep them for the session. So a client from elsewhere
    # must not choose them for a server on the gateway's machine, or for a session that other users have too.
    if not client.is_local and (scope == 'shared' or not endpoint.is_http):
        return ROOTS
    return frozenset()


def assemble(upstream: ResolvedUpstream, hooks: Iterable[Layer] = ()) -> Credentials:
    """Merge the layers, with later ones winning. A `public_only` server gets none of the gateway-wide layers."""
    endpoint = upstream.endpoint
    request = Credentials(upstream.name, env=dict(upstream.env))
    for layer in (*upstream.layers, *hooks):
        if endpoint.public_only and layer.origin in ('gateway', 'gateway hook'):
            request.withheld.update(layer.headers)
            continue
        if layer.option is not None:
            present = {*request.headers, *request.withheld, *(['authorization'] if request.auth else [])}
            check_removals(layer.headers, present, layer.option, upstream.name)
        request.add_headers(layer.headers, gateway_wide=layer.origin == 'gateway')
        request.meta.update(layer.meta)
        if layer.auth is not None:
            request.add_auth(layer.auth)
        if layer.auth is not None or layer.sign_in is not None:
            request.sign_in = layer.sign_in
    request.may_look_user_up = endpoint.may_look_user_up
    if request.auth is None:
        return request
    auth, fixed = request.auth, upstream.fingerprints.get(id(request.auth))
    if request.account is not None and isinstance(auth, UserAuth):
        request.fingerprint = 'oauth', auth.user_id, request.account  # The same in every process, for a store.
    elif endpoint.public_only and isinstance(auth, _DISCOVERING_AUTH):
        raise ConfigurationError(f'Upstream {upstream.name!r} is `public_only`, so its OAuth must be an `OAuthApp`.')
    else:
        request.fingerprint = fixed or fingerprint(auth)
    request.may_look_user_up |= not is_single_user(auth)
    return request
