"""From an upstream and a caller to a route, by asking the application's functions."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any, TypeAlias, cast

from fastmcp import FastMCP
from fastmcp.client.transports import StdioTransport, StreamableHttpTransport
from mcp.client.auth import OAuthClientProvider
from mcp.client.oauth import BrowserAuth, OAuthApp, UserAuth
from mcp.client.stdio import DEFAULT_INHERITED_ENV_VARS
from pydantic_ai.mcp import MCPToolset
from pydantic_ai.toolsets import DynamicToolset

from .. import _compat
from .._utils import Memo, logger
from ..caller import Caller, Headers
from ..errors import ConfigurationError, CredentialsError, UnresolvedError
from ..oauth.app import is_sure_to_need_a_browser
from ..state import Slot
from ..upstream import Scope, Upstream
from . import keys
from .assembly import Layer, ResolvedUpstream, withheld_features
from .credentials import (
    Credentials,
    check_env,
    check_headers,
    check_removals,
    fingerprint,
    general_headers,
    is_single_user,
)
from .endpoint import Endpoint, as_toolset, read_endpoint, read_public_endpoint, unresolved_endpoint
from .principal import Principal, is_application, principal_of
from .route import Route, not_http
from .sign_in import auth_for_link, read_sign_in, user_auth

EndpointCache: TypeAlias = Memo[object, Endpoint]

_ENDPOINTS = Slot(dict[str, Endpoint | None])
"""By upstream, what its `source` has returned for an operation, or with `per_run_step=False` for a run."""

_UNRESOLVED = Slot(set[str])
"""The upstreams whose own functions have failed in a run, which has been logged."""


class Router:
    """Makes each caller's `Route` to one upstream, by calling the functions among the upstream's options.

    The options that are not functions are checked once, when the router is built.
    """

    def __init__(
        self,
        name: str,
        upstream: Upstream,
        overlapping_names: Sequence[str] = (),
        endpoints: EndpointCache | None = None,
    ) -> None:
        """Check the upstream's fixed options.

        Args:
            name: The upstream's name.
            upstream: Its options.
            overlapping_names: The other upstreams whose names start with this one's.
            endpoints: A cache of endpoints. It is given only where a function of the context has returned the upstream.
        """
        self.name, self.upstream, self.overlapping_names = name, upstream, tuple(overlapping_names)
        self._endpoints = endpoints
        source: Any = upstream.source
        if source is MCPToolset:  # It would be called with the context, and its error would quote that.
            raise ConfigurationError(f'Upstream {name!r} is the class `MCPToolset`. Write `MCPToolset(url)`.')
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

        shown = [(tool, it.description, tuple(it.keywords)) for tool, it in (upstream.tools or {}).items()]
        self._presentation = repr((upstream.description, self.overlapping_names, shown, upstream.include_skills))
        self._settings = () if endpoints is None else (self._settings_key(),)

    @property
    def is_personal(self) -> bool:
        """Whether its `source`, `headers`, `auth` or `env` is a function, and so may differ between users."""
        return self.is_dynamic or any(map(callable, (self.upstream.headers, self.upstream.auth, self.upstream.env)))

    @property
    def may_tell_users_apart(self) -> bool:
        """Whether one of its functions or auth objects may make another request for one caller than for the next."""
        has_functions = self.endpoint is None or self._has_credential_functions(self.endpoint)
        return has_functions or self._endpoints is not None or self.hides_its_user

    @property
    def hides_its_user(self) -> bool:
        """Whether a fixed argument, a hook or a fixed auth object may name the user, where no header shows it."""
        if any(callable(it.arguments) for it in (self.upstream.tools or {}).values()):
            return True
        auths = [it for it in (self._auth, self.endpoint and self.endpoint.auth) if not callable(it)]
        if not all(is_single_user(it) for it in auths if not isinstance(it, str | OAuthApp | None)):
            return True
        return bool(self.endpoint and (self.endpoint.may_look_user_up or self.endpoint.toolset.process_tool_call))

    @property
    def has_oauth_app(self) -> bool:
        """Whether each user signs in for themselves."""
        return isinstance(self._auth, OAuthApp)

    @property
    def may_sign_in(self) -> bool:
        """Whether it has an `OAuthApp`, or a function that may return one."""
        return self.has_oauth_app or callable(self._auth)

    @property
    def needs_sign_in_pages(self) -> bool:
        """Whether its users are sure to sign in at a browser."""
        url = self.endpoint and self.endpoint.full_url
        return isinstance(self._auth, OAuthApp) and is_sure_to_need_a_browser(self._auth, url)

    @property
    def has_fixed_sign_in(self) -> bool:
        """Whether `user_auth` can answer without asking one of the upstream's functions."""
        return self.has_oauth_app and not self.is_dynamic

    @property
    def uses_one_account(self) -> bool:
        """Whether whoever first signs in at a browser does so for every caller."""
        auth = self._auth or (self.endpoint and self.endpoint.auth)
        return isinstance(auth, BrowserAuth) or (
            isinstance(auth, OAuthClientProvider) and bool(auth.context.redirect_handler)
        )

    def connection_settings(self) -> object:
        """A value that is equal for two routers if one can keep using the other's connections."""
        return self.endpoint and self.endpoint.key, self.upstream.scope, self._settings_key()

    async def locate(self, caller: Caller) -> Endpoint | None:
        """This caller's server, or `None` where it has none."""
        if self.endpoint is not None:
            return self.endpoint
        source: Any = self.upstream.source
        is_toolset = isinstance(source, DynamicToolset)
        known = (caller.run if is_toolset and not source.per_run_step else caller.operation)[_ENDPOINTS]
        if self.name not in known:
            try:
                made = await self._resolve(cast(Any, source).toolset_func if is_toolset else source, 'source', caller)
            except CredentialsError as error:
                known[self.name] = self._unresolved(caller, error)
            else:
                known[self.name] = None if made is None else self._read(made)
        return known[self.name]

    async def route(self, caller: Caller) -> Route | None:
        """Resolve what this caller's next request carries, or return `None` where it has no such server."""
        if (endpoint := await self.locate(caller)) is None:
            return None
        if caller.on_sampling is not None:
            endpoint = endpoint.with_sampling(caller.on_sampling)
        # Without a context, a process can still be used by the application or by a stranger.
        can_ask = endpoint.is_http or caller.context is not None
        principal = (
            await principal_of(caller, self.name) if can_ask or caller.tenant else Principal.authenticated(caller)
        )
        # A process gets no headers, but they may be all that tells two strangers apart.
        can_ask = can_ask or not any(map(callable, caller.headers))
        needs_headers = endpoint.is_http or (can_ask and not principal.is_named)
        general: Headers = await general_headers(caller, self.name) if needs_headers else {}
        layers = [Layer(origin='gateway', headers=general, meta=caller.meta)]
        try:
            if endpoint.is_http and endpoint.failure is None:
                layers += await self._http_layers(caller, principal, endpoint)
            return self._route(caller, principal, endpoint, layers, await self._env(caller, endpoint))
        except CredentialsError as error:
            if not self._has_credential_functions(endpoint):  # Then it is a mistake that holds for every user.
                raise
            return self._route(caller, principal, self._unresolved(caller, error), [], {})

    def _route(
        self,
        caller: Caller,
        principal: Principal,
        endpoint: Endpoint,
        layers: Sequence[Layer],
        env: Mapping[str, str | None],
    ) -> Route:
        is_stranger = not (principal.is_named or principal.forwarded or is_application(caller))
        scope: Scope = self.upstream.scope or ('conversation' if endpoint.is_http else 'user')
        if scope == 'user' and is_stranger:
            scope = 'conversation'
        header_layers = *caller.headers, self.upstream.headers
        resolved = ResolvedUpstream(
            name=self.name,
            options=self.upstream,
            endpoint=endpoint,
            scope=scope,
            is_stranger=is_stranger,
            layers=layers,
            env=env,
            fingerprints=self._fixed_auth,
            settings=self._settings,
            is_from_function=self._endpoints is not None,
            has_source_function=self.is_dynamic,
            has_header_function=any(map(callable, header_layers)) or _compat.has_credential_functions(endpoint.toolset),
            features=caller.client and caller.client.features - withheld_features(caller.client, endpoint, scope),
        )
        return Route(
            caller=caller,
            principal=principal,
            resolved=resolved,
            overlapping_names=self.overlapping_names,
            presentation=self._presentation,
            resolve=self.route,
        )

    def _has_credential_functions(self, endpoint: Endpoint) -> bool:
        return self.is_personal or _compat.has_credential_functions(endpoint.toolset)

    def _unresolved(self, caller: Caller, error: CredentialsError) -> Endpoint:
        """The placeholder for a caller whom one of this upstream's own functions has failed. Other upstreams work."""
        if self.upstream.required or caller.context is None:
            raise error
        if self.name not in caller.run[_UNRESOLVED]:
            caller.run[_UNRESOLVED].add(self.name)
            logger.error('%s', error)
        failure = UnresolvedError(self.name, 'is not set up for this user, so nothing was sent', str(error))
        failure.__cause__ = error.__cause__
        return unresolved_endpoint(failure)

    async def user_auth(self, caller: Caller) -> UserAuth | None:
        """The caller's own OAuth, if there is an `OAuthApp`. A sign-in sends no headers, so none is resolved."""
        if not self.may_sign_in or (endpoint := await self.locate(caller)) is None:
            return None
        app = None
        try:
            app = None if endpoint.failure else await self._resolve(self._auth, 'auth', caller)
        except CredentialsError as error:
            endpoint = self._unresolved(caller, error)
        if endpoint.failure is not None:
            raise endpoint.failure
        if not isinstance(app, OAuthApp):
            return None
        auth = await user_auth(app, caller, await principal_of(caller, self.name), self.name, endpoint)
        if url_digest := caller.sign_in_urls.get(self.name):
            return await auth_for_link(app, auth, self.name, endpoint, url_digest)
        return auth

    def _read(self, source: Any) -> Endpoint:
        public, is_per_caller = self.upstream.public_only, self.is_dynamic or self._endpoints is not None

        def read() -> Endpoint:
            if public:
                endpoint = read_public_endpoint(self.name, source, is_typed=is_per_caller)
            else:
                endpoint = read_endpoint(self.name, as_toolset(self.name, source))
            endpoint.is_per_caller = is_per_caller
            return endpoint

        is_cached = self._endpoints is not None and isinstance(cast(object, source), str | PurePath | FastMCP)
        endpoint = self._endpoints.get((self.name, source, public), read) if self._endpoints and is_cached else read()
        if not endpoint.is_http and (self.upstream.headers or self.upstream.auth is not None):
            raise not_http('`headers` and `auth`', self.name, endpoint)
        if endpoint.kind != 'stdio' and self.upstream.env:
            raise CredentialsError(
                f'`env` cannot reach upstream {self.name!r}, because it is not a stdio server. '
                'Remove it; over HTTP, use `headers` or `auth`.'
            )
        return endpoint

    def _settings_key(self) -> str:
        return keys.settings_key(self.upstream, self.endpoint, self._fixed_auth.values())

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

    async def _env(self, caller: Caller, endpoint: Endpoint) -> Mapping[str, str | None]:
        if not isinstance(endpoint.transport, StdioTransport):
            return {}
        env: dict[str, str | None] = {**(endpoint.transport.env or {})}
        if self.upstream.env is not None:
            given = check_env(await self._resolve(self.upstream.env, 'env', caller), self.name)
            if callable(self.upstream.env):
                check_removals(given, {*env, *DEFAULT_INHERITED_ENV_VARS}, 'env', self.name)
            env.update(given)
        return env

    async def _http_layers(self, caller: Caller, principal: Principal, endpoint: Endpoint) -> list[Layer]:
        """What the `MCPToolset` adds, and then what the `Upstream` does."""
        headers, auth = endpoint.headers, endpoint.auth
        if _compat.has_credential_functions(endpoint.toolset):
            resolved = await self._resolve(endpoint.toolset.for_run, 'headers` or `auth', caller)
            for_run = read_endpoint(self.name, cast(Any, resolved))
            # `for_run` builds a new OAuth client, which would sign in again.
            headers, auth = for_run.headers, auth or for_run.auth
        layers = [Layer(origin='upstream', headers=headers, auth=auth)] if headers or auth is not None else []
        if self.upstream.headers is not None:
            given = await self._resolve(self.upstream.headers, 'headers', caller)
            option = 'headers' if callable(self.upstream.headers) else None
            layers.append(Layer(origin='upstream', headers=check_headers(given, 'headers', self.name), option=option))
        if self._auth is not None:
            auth = await self._resolve(self._auth, 'auth', caller)
            if auth == 'oauth':
                raise CredentialsError(f"The `auth` function of upstream {self.name!r} cannot return 'oauth'. Fix it.")
            if isinstance(auth, OAuthApp):
                auth, sign_in = await read_sign_in(auth, caller, principal, self.name, endpoint)
                layers.append(Layer(origin='upstream', auth=auth, sign_in=sign_in))
            else:
                Credentials(self.name).add_auth(auth)  # Refuses `None` too, which a layer would take for no auth.
                layers.append(Layer(origin='upstream', auth=auth))
        return layers
