"""One caller's way to one upstream: what the request carries, and by which keys it may share with others."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mcp.client.auth import OAuthClientProvider
from mcp.client.oauth import BrowserAuth, UserAuth

from .. import _compat
from .._utils import digest
from ..caller import Caller, Headers
from ..errors import CredentialsError
from ..upstream import Scope, Upstream
from .credentials import Credentials
from .endpoint import Endpoint

if TYPE_CHECKING:
    from .routing import Router

_TIMEOUT = 300.0
_LONGEST_CALL = 3600.0
_CONNECT_TIMEOUT = 10.0
_START_TIMEOUT = 30.0


@dataclass(repr=False, kw_only=True, slots=True)
class Route:
    """One caller's way to one upstream."""

    router: Router
    caller: Caller
    endpoint: Endpoint
    credentials: Credentials
    call_headers: Headers | None
    scope: Scope

    session_credentials: Credentials
    """What a session's own requests carry: its event stream and its goodbye."""

    credential_key: str
    """A digest of the credentials alone, without headers that merely label a request."""

    @property
    def name(self) -> str:
        """The upstream's name."""
        return self.router.name

    @property
    def upstream(self) -> Upstream:
        """The upstream's options."""
        return self.router.upstream

    @property
    def server_key(self) -> tuple[str, str]:
        """The server whose outage concerns all who share this key. A process fails or works by its environment."""
        return self.endpoint.key, self.credential_key if self.endpoint.kind == 'stdio' else ''

    @property
    def health_key(self) -> tuple[str, ...]:
        """Tenants who reach one server with settings of their own do not share its failures."""
        return *self.server_key, *self.router.variant

    @property
    def status_key(self) -> tuple[str, ...]:
        """Whose news `status` gives together. A server's words may be about a tenant, so tenants' never are."""
        if not self.router.variant:
            return (self.name,)
        return self.name, self.endpoint.key, self.credential_key, digest(self.credentials.headers)

    @property
    def user_auth(self) -> UserAuth | None:
        """The caller's own OAuth, where the upstream has an `OAuthApp`."""
        auth = self.credentials.auth
        return auth if isinstance(auth, UserAuth) and self.credentials.account is not None else None

    @property
    def session_key(self) -> tuple[str, ...]:
        """Routes with one key share a stateful connection."""
        if self.scope == 'shared':
            return *self.server_key, self.credential_key
        promised = self.caller.question_modes if self.scope == 'conversation' else None
        return *self.server_key, self.credentials.owner, *(promised or ())

    @property
    def stateless_key(self) -> tuple[str, ...]:
        """Routes with one key share a client that holds no state, unless a function may have made it for its user."""
        is_personal = self.router.is_dynamic or self.endpoint.has_factory
        return *self.server_key, 'stateless', self.credentials.user if is_personal else ''

    @property
    def session_question_modes(self) -> Sequence[str] | None:
        """The kinds of elicitation that its session promises. One that other clients may join cannot know."""
        return self.caller.question_modes if self.scope == 'conversation' or self.caller.sole_client else None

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
            return _compat.has_authorization_handler(auth)
        return isinstance(auth, OAuthClientProvider | BrowserAuth)

    @property
    def connect_timeout(self) -> float:
        """Seconds for a connection, or for one page of a listing."""
        default = _TIMEOUT if self.signs_in else _START_TIMEOUT if self.endpoint.kind == 'stdio' else _CONNECT_TIMEOUT
        return self.upstream.connect_timeout or _compat.chosen_init_timeout(self.endpoint.toolset) or default

    async def again(self, call_headers: Headers | None = None) -> Route:
        """Resolve everything afresh."""
        caller = self.caller.afresh()
        route = await self.router.route(caller, call_headers or self.call_headers)
        if route is None:
            raise CredentialsError(f'The source of upstream {self.name!r} returned `None` in the middle of a call.')
        return route
