"""`Route`: all that is needed to send one caller's request to one upstream."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from mcp.client.auth import OAuthClientProvider
from mcp.client.oauth import BrowserAuth, UserAuth

from .. import _compat
from ..caller import Caller
from ..client import BackChannel, Features
from ..errors import CredentialsError
from ..upstream import Scope, Upstream
from .assembly import Layer, ResolvedUpstream, assemble, withheld_features
from .credentials import Credentials, check_headers
from .endpoint import Endpoint
from .keys import RUN_SESSIONS, Keys, route_keys
from .principal import Principal
from .redaction import Secrets, secrets_in_arguments

_HOOK_HEADERS = 'call_tool(headers=...)'
_TIMEOUT = 300.0
_LONGEST_CALL = 3600.0
_CONNECT_TIMEOUT = 10.0
_START_TIMEOUT = 30.0


@dataclass(repr=False, kw_only=True, slots=True)
class Route:
    """An upstream as resolved for one caller and one operation.

    It holds the server's address, the `credentials` that a request carries, the time-outs, and the `keys` that say
    which connections and caches the caller shares with others. A `Router` makes it.
    """

    caller: Caller
    principal: Principal
    resolved: ResolvedUpstream

    overlapping_names: Sequence[str]
    """The other upstreams whose names start with this one's."""

    presentation: str
    """A key for the options that shape a `Listing`: the description, overlapping names, tool overrides and skills.

    Two upstreams of one name can share a `Listing` only if it is equal.
    """

    resolve: Callable[[Caller], Awaitable[Route | None]]
    """Resolves the route again for a given caller. `again` uses it."""

    hooks: Sequence[Layer] = ()
    """What hooks add to one call."""

    other_secrets: Secrets = field(default_factory=Secrets)
    """See `Credentials.other_secrets`."""

    credentials: Credentials = field(init=False)
    keys: Keys = field(init=False)

    def __post_init__(self) -> None:
        self.credentials = assemble(self.resolved, self.hooks)
        self.credentials.other_secrets = self.other_secrets | self.endpoint.secrets
        self.keys = route_keys(self.caller, self.principal, self.resolved, self.credentials)

    @property
    def name(self) -> str:
        """The upstream's name."""
        return self.resolved.name

    @property
    def upstream(self) -> Upstream:
        """The upstream's options."""
        return self.resolved.options

    @property
    def endpoint(self) -> Endpoint:
        """Where this caller's server is."""
        return self.resolved.endpoint

    @property
    def scope(self) -> Scope:
        """Who shares a session with this caller."""
        return self.resolved.scope

    @property
    def session_credentials(self) -> Credentials:
        """The credentials for a session's own requests: its event stream and its termination."""
        # Without `identity`, one call's headers may be what names the user, so the session needs them too.
        if not self.hooks or self.principal.source != 'identity' or self.scope == 'shared':
            return self.credentials
        standing = assemble(self.resolved)
        if not (standing.auth or standing.secret_headers()):  # The call's are the only credentials that it has.
            standing.headers.update(self.credentials.secret_headers())
        return replace(self.credentials, headers=standing.headers, auth=standing.auth)

    @property
    def user_auth(self) -> UserAuth | None:
        """The caller's own OAuth, where the upstream has an `OAuthApp`."""
        auth = self.credentials.auth
        return auth if isinstance(auth, UserAuth) and self.credentials.account is not None else None

    @property
    def has_consent_page(self) -> bool:
        """Whether the caller can get their tokens by a sign-in that the gateway starts."""
        sign_in = self.credentials.sign_in
        return self.user_auth is not None and sign_in is not None and not (sign_in.is_by_grant or sign_in.failure)

    @property
    def session_features(self) -> Features | None:
        """The client features that the upstream session declares on behalf of the served gateway's clients."""
        if (client := self.caller.client) is None or not self._is_open_to_other_clients:
            return self.resolved.features
        return client.assumed_features - withheld_features(client, self.endpoint, self.scope)

    @property
    def session_channel(self) -> BackChannel | None:
        """Reaches the client between its requests, if the session with the upstream is that client's alone."""
        return None if self.caller.client is None or self._is_open_to_other_clients else self.caller.client.session

    @property
    def _is_open_to_other_clients(self) -> bool:
        return self.scope != 'conversation' and not self._is_for_the_sole_client

    @property
    def _is_for_the_sole_client(self) -> bool:
        return self.caller.client is not None and self.caller.client.is_sole

    @property
    def has_lasting_connection(self) -> bool:
        """Whether the connection stays open however long it is idle, since there is only one like it."""
        is_application = not (self.principal.is_named or self.principal.forwarded or self.resolved.is_stranger)
        is_only_user = self._is_for_the_sole_client or (is_application and self.scope == 'user')
        return self.scope == 'shared' or (is_only_user and not self.endpoint.is_http)

    @property
    def timeout(self) -> float:
        """Seconds for one call."""
        return self.upstream.timeout or self.endpoint.options.get('read_timeout_seconds') or _TIMEOUT

    @property
    def longest_call(self) -> float:
        """Seconds for a call that keeps reporting progress. A `timeout` that someone has chosen is a hard limit."""
        chosen = self.endpoint.options.get('read_timeout_seconds')  # `MCPToolset` has the same default.
        return _LONGEST_CALL if self.upstream.timeout is None and chosen in (None, _TIMEOUT) else self.timeout

    @property
    def signs_in(self) -> bool:
        """Whether connecting may have to wait for a person at a browser."""
        auth = self.credentials.auth
        if isinstance(auth, UserAuth):
            return _compat.oauth.has_authorization_handler(auth)
        return isinstance(auth, OAuthClientProvider | BrowserAuth)

    @property
    def connect_timeout(self) -> float:
        """Seconds for a connection, or for one page of a listing."""
        default = _TIMEOUT if self.signs_in else _START_TIMEOUT if self.endpoint.kind == 'stdio' else _CONNECT_TIMEOUT
        return self.upstream.connect_timeout or _compat.chosen_init_timeout(self.endpoint.toolset) or default

    def for_call(
        self, hooks: Sequence[Layer], fixed_arguments: Mapping[str, Any], hook_arguments: Mapping[str, Any]
    ) -> Route:
        """The route of one call, to which hooks may add headers, metadata and arguments."""
        hooks = [layer for layer in hooks if layer.headers or layer.meta]
        secrets = secrets_in_arguments(fixed_arguments, are_hidden=True)
        for added in (hook_arguments, *(layer.meta for layer in hooks)):
            secrets |= secrets_in_arguments(added, are_hidden=False)
        hooks = [
            replace(it, headers=check_headers(it.headers, _HOOK_HEADERS, self.name), option=_HOOK_HEADERS)
            for it in hooks
        ]
        route = self._with(hooks, secrets)
        # A run never changes its session half-way, whatever its later requests carry.
        self.caller.run[RUN_SESSIONS].setdefault(route.keys.pin, (route.keys.session, route.keys.cookies))
        return route

    async def again(self) -> Route:
        """Resolve the route anew, as for a new token. The old credentials are still redacted from messages."""
        if (route := await self.resolve(self.caller.afresh())) is None:
            raise CredentialsError(f'The source of upstream {self.name!r} returned `None` in the middle of a call.')
        return route._with(self.hooks, self.credentials.secrets())

    def _with(self, hooks: Sequence[Layer], secrets: Secrets) -> Route:
        if not self.endpoint.is_http and any(layer.headers for layer in hooks):
            raise not_http(f'`{_HOOK_HEADERS}`', self.name, self.endpoint)
        return replace(self, hooks=hooks, other_secrets=secrets)


def not_http(what: str, upstream: str, endpoint: Endpoint) -> CredentialsError:
    """The error for headers or auth that an upstream's transport cannot carry."""
    return CredentialsError(
        f'{what} cannot reach upstream {upstream!r}, because its transport is {endpoint.kind}, not HTTP. '
        'Leave them out for this upstream; a stdio server takes `env`.'
    )
