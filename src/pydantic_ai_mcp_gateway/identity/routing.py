"""From an upstream and a caller to a route: what the request carries, and what it may share with others."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any, TypeAlias, cast

from fastmcp import FastMCP
from fastmcp.client.transports import StdioTransport, StreamableHttpTransport
from mcp.client.auth import OAuthClientProvider
from mcp.client.auth.extensions.identity_assertion import IdentityAssertionOAuthProvider
from mcp.client.oauth import BrowserAuth, ClientCredentialsAuth, OAuthApp, UserAuth
from pydantic_ai.toolsets import DynamicToolset

from .. import _compat
from .._utils import Memo, digest
from ..caller import Caller, Headers
from ..errors import ConfigurationError, CredentialsError
from ..upstream import Scope, Upstream
from .credentials import (
    Credentials,
    Opaque,
    check_env,
    check_headers,
    fingerprint,
    general_headers,
    identity_of,
    is_single_user,
)
from .endpoint import Endpoint, as_toolset, read_endpoint, read_public_endpoint
from .route import Route
from .sign_in import account_of, user_auth

# These fetch URLs that the server names, through clients of their own.
_DISCOVERING_AUTH = (OAuthClientProvider, BrowserAuth, UserAuth, ClientCredentialsAuth, IdentityAssertionOAuthProvider)

EndpointCache: TypeAlias = Memo[object, Endpoint]


class Router:
    """Resolves one upstream's options for each caller. What is fixed is checked once, when the gateway is built."""

    def __init__(
        self, name: str, upstream: Upstream, rivals: Sequence[str] = (), endpoints: EndpointCache | None = None
    ) -> None:
        """`rivals` are the longer names that start with this one. `endpoints` is given where a function made it."""
        _compat.check_upstreams()
        if isinstance(upstream.auth, OAuthApp):
            _compat.check_oauth()  # At start-up, and not when the first user comes.
        self.name, self.upstream, self.rivals = name, upstream, tuple(rivals)
        self._endpoints = endpoints
        source: Any = upstream.source
        self.is_dynamic = isinstance(source, DynamicToolset) or callable(source)
        self.endpoint = None if self.is_dynamic else self._read(source)
        functions: Any = (
            cast(Any, source).toolset_func if isinstance(source, DynamicToolset) else source,
            upstream.headers,
            upstream.auth,
            upstream.env,
        )
        self.may_wait = isinstance(upstream.auth, OAuthApp) or any(map(inspect.iscoroutinefunction, functions))
        """Whether resolving a route may do I/O, and so is worth a task of its own."""

        self._auth: Any = upstream.auth
        if upstream.auth == 'oauth' or isinstance(upstream.auth, OAuthClientProvider):
            self._auth = self._bind_oauth()
        elif not (self._auth is None or callable(self._auth) or isinstance(self._auth, OAuthApp)):
            Credentials(name).add_auth(self._auth)
        if not (upstream.headers is None or callable(upstream.headers)):
            check_headers(upstream.headers, 'headers', name)
        if not (upstream.env is None or callable(upstream.env)):
            check_env(upstream.env, name)
        fixed = None if isinstance(self._auth, OAuthApp) else self._auth, self.endpoint and self.endpoint.auth
        self._fixed_auth = {id(auth): fingerprint(auth) for auth in fixed if not (auth is None or callable(auth))}
        """Fingerprints by `id`. They are taken once, so that an object which refreshes its token keeps its session."""

        shown = [(tool, it.description, tuple(it.keywords)) for tool, it in (upstream.tools or {}).items()]
        self.presentation = repr((upstream.description, self.rivals, shown))
        """Equal for two upstreams of one name that make the same `Listing` of the same list."""

        self.variant = () if endpoints is None else (self._digest_settings(),)
        """Tells apart the tenants of a server who each have fixed credentials for it."""

    @property
    def is_personal(self) -> bool:
        """Whether one of its own functions may tell users apart."""
        return self.is_dynamic or any(map(callable, (self.upstream.headers, self.upstream.auth, self.upstream.env)))

    @property
    def has_oauth_app(self) -> bool:
        """Whether each user signs in for themselves."""
        return isinstance(self._auth, OAuthApp)

    @property
    def may_sign_in(self) -> bool:
        """Whether it has an `OAuthApp`, or a function that may return one."""
        return self.has_oauth_app or callable(self._auth)

    @property
    def uses_one_account(self) -> bool:
        """Whether whoever first signs in at a browser does so for every caller."""
        auth = self._auth or (self.endpoint and self.endpoint.auth)
        return isinstance(auth, BrowserAuth) or (
            isinstance(auth, OAuthClientProvider) and bool(auth.context.redirect_handler)
        )

    def connection_settings(self) -> object:
        """Equal for two routers whose connections are alike."""
        return self.endpoint and self.endpoint.key, self.upstream.scope, self._digest_settings()

    async def locate(self, caller: Caller) -> Endpoint | None:
        """This caller's server, or `None` where it has none."""
        if self.endpoint is not None:
            return self.endpoint
        source: Any = self.upstream.source
        is_toolset = isinstance(source, DynamicToolset)
        known = (caller.run if is_toolset and not source.per_run_step else caller.operation).endpoints
        if self.name not in known:
            factory = cast(Any, source).toolset_func if is_toolset else source
            made: Any = await caller.evaluate(factory, option='source', upstream=self.name)
            known[self.name] = None if made is None else self._read(made)
        return known[self.name]

    async def route(self, caller: Caller, call_headers: Headers | None = None) -> Route | None:
        """Resolve what this caller's next request carries, or return `None` where it has no such server."""
        if (endpoint := await self.locate(caller)) is None:
            return None
        scope = self._scope(caller, endpoint)
        credentials = Credentials(self.name, url_parts=endpoint.url_parts)
        is_http = endpoint.is_http
        tells_users_apart = is_http or scope != 'shared'
        general: Headers = await general_headers(caller, self.name) if tells_users_apart else {}
        if not endpoint.public_only:
            credentials.add_headers(general, gateway_wide=True)
        if is_http:
            await self._add_http(credentials, endpoint, caller)
        elif isinstance(endpoint.transport, StdioTransport):
            credentials.env.update(endpoint.transport.env or {})
            if self.upstream.env is not None:
                credentials.env.update(check_env(await self._resolve(self.upstream.env, 'env', caller), self.name))
        standing = credentials
        if call_headers:
            credentials = replace(standing, headers=dict(standing.headers))
            if not is_http:
                raise self._not_http('`call_tool(headers=...)`', endpoint)
            credentials.add_headers(check_headers(call_headers, 'call_tool(headers=...)', self.name))

        fixed_auth = self._fixed_auth.get(id(credentials.auth))
        auth = fixed_auth or fingerprint(credentials.auth)
        if credentials.account is not None and isinstance(credentials.auth, UserAuth):
            auth = 'oauth', credentials.auth.user_id, credentials.account  # The same in every process, for a store.
        by_headers, credential_key = _digests(caller, credentials, auth, is_http)
        if credentials.account is not None:
            # Under `identity` too, the next request after a sign-in has that account's lists, sessions and cookies.
            credentials.user = digest(await identity_of(caller, self.name) or by_headers, credentials.account)
        elif tells_users_apart:
            if (identity := await identity_of(caller, self.name)) is not None:
                credentials.user = identity
            else:
                credentials.user = digest(by_headers, general) if endpoint.public_only else by_headers
                looks_up = (fixed_auth or isinstance(auth, Opaque)) and not is_single_user(credentials.auth)
                if (looks_up or endpoint.has_factory) and not self._names_user(caller, endpoint):
                    # It may read its user from a context variable, so two conversations may be two people.
                    credentials.user = digest(credentials.user, caller.conversation_id)
        if tells_users_apart:
            credentials.owner = credentials.user + (f':{caller.conversation_id}' if scope == 'conversation' else '')
        # Otherwise one call's headers are part of what selects the session, and so belong to it.
        spans_calls = call_headers and caller.identity is not None and scope != 'shared'
        return Route(
            router=self,
            caller=caller,
            endpoint=endpoint,
            credentials=credentials,
            session_credentials=_for_session(standing, credentials) if spans_calls else credentials,
            call_headers=call_headers,
            scope=scope,
            credential_key=credential_key,
        )

    def _scope(self, caller: Caller, endpoint: Endpoint) -> Scope:
        per_user = self.is_dynamic or self._endpoints is not None or callable(self.upstream.env)
        scope = self.upstream.scope or ('conversation' if endpoint.is_http else 'user' if per_user else 'shared')
        if scope == 'user' and caller.anonymous:
            # Unless one of the application's functions tells them apart, all such clients would be one user.
            is_named = self.is_personal or self._names_user(caller, endpoint)
            return scope if is_named else 'conversation'
        return scope

    def _names_user(self, caller: Caller, endpoint: Endpoint) -> bool:
        """Whether anything but the auth object tells users apart. Fixed headers may be the same for all."""
        return (
            caller.user_id is not None
            or any(map(callable, (*caller.headers, self.upstream.headers)))
            or _compat.has_credential_functions(endpoint.toolset)
        )

    def _read(self, source: Any) -> Endpoint:
        public = self.upstream.public_only

        def read() -> Endpoint:
            if public:
                return read_public_endpoint(self.name, source, is_typed=self.is_dynamic or self._endpoints is not None)
            return read_endpoint(self.name, as_toolset(self.name, source))

        is_cached = self._endpoints is not None and isinstance(cast(object, source), str | PurePath | FastMCP)
        endpoint = self._endpoints.get((self.name, source, public), read) if self._endpoints and is_cached else read()
        if endpoint.is_http:
            _compat.check_http()
        if not endpoint.is_http and (self.upstream.headers or self.upstream.auth is not None):
            raise self._not_http('`headers` and `auth`', endpoint)
        if endpoint.kind != 'stdio' and self.upstream.env:
            raise CredentialsError(
                f'`env` cannot reach upstream {self.name!r}, because it is not a stdio server. '
                'Remove it; over HTTP, use `headers` or `auth`.'
            )
        return endpoint

    def _digest_settings(self) -> str:
        endpoint, upstream = self.endpoint, self.upstream
        own_env = endpoint.transport.env if endpoint and isinstance(endpoint.transport, StdioTransport) else None
        given: Any = upstream.headers, upstream.env, upstream.auth, own_env, endpoint and endpoint.headers
        plain = [it for it in given if isinstance(cast(object, it), str | Mapping)]
        return digest(plain, [it for it in self._fixed_auth.values() if not isinstance(it, Opaque)])

    def _not_http(self, what: str, endpoint: Endpoint) -> CredentialsError:
        return CredentialsError(
            f'{what} cannot reach upstream {self.name!r}, because its transport is {endpoint.kind}, not HTTP. '
            'Leave them out for this upstream; a stdio server takes `env`.'
        )

    def _bind_oauth(self) -> object:
        if self.endpoint is None:
            raise ConfigurationError(
                f'OAuth needs a fixed URL. For upstream {self.name!r}, set it on the `MCPToolset`.'
            )
        verify = cast(StreamableHttpTransport, self.endpoint.transport).verify
        return StreamableHttpTransport(self.endpoint.url, auth=cast(Any, self.upstream.auth), verify=verify).auth

    async def _resolve(self, value: Any, option: str, caller: Caller) -> object:
        if not callable(value):
            return value
        return await caller.evaluate(value, option=option, upstream=self.name, error=CredentialsError)

    async def _add_http(self, credentials: Credentials, endpoint: Endpoint, caller: Caller) -> None:
        own = endpoint
        if _compat.has_credential_functions(endpoint.toolset):
            resolved = await self._resolve(endpoint.toolset.for_run, 'headers` or `auth', caller)
            fixed_auth = endpoint.auth  # `for_run` builds a new OAuth client, which would sign in again.
            endpoint = read_endpoint(self.name, cast(Any, resolved))
            endpoint.auth = fixed_auth or endpoint.auth
        credentials.add_headers(endpoint.headers)
        if endpoint.auth is not None:
            credentials.add_auth(endpoint.auth)
        if self.upstream.headers is not None:
            headers = await self._resolve(self.upstream.headers, 'headers', caller)
            credentials.add_headers(check_headers(headers, 'headers', self.name))
        if self._auth is not None:
            auth = await self._resolve(self._auth, 'auth', caller)
            if auth == 'oauth':
                raise CredentialsError(f"The `auth` function of upstream {self.name!r} cannot return 'oauth'. Fix it.")
            if isinstance(auth, OAuthApp):
                credentials.auth = await user_auth(auth, caller, self.name, own)
                credentials.account = await account_of(credentials.auth)
            else:
                credentials.add_auth(auth)
        if own.public_only and credentials.account is None and isinstance(credentials.auth, _DISCOVERING_AUTH):
            raise ConfigurationError(f'Upstream {self.name!r} is `public_only`, so its OAuth must be an `OAuthApp`.')


def _digests(caller: Caller, credentials: Credentials, auth: object, is_http: bool) -> tuple[str, str]:
    """Of the user with all headers, and of the credentials alone."""
    auth_and_env = auth, sorted(credentials.env.items())
    return (
        digest(caller.user_id, sorted(credentials.headers.items()), auth_and_env),
        digest(credentials.secret_headers() if is_http else (), auth_and_env),
    )


def _for_session(standing: Credentials, call: Credentials) -> Credentials:
    """Leave out one call's headers, except for credentials where the session has no others."""
    borrowed = () if standing.auth or standing.secret_headers() else call.secret_headers()
    return replace(call, headers={**standing.headers, **dict(borrowed)}, auth=standing.auth)
