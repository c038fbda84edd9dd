"""One entry's OAuth settings, and what they are in the MCP SDK's terms."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TypedDict
from urllib.parse import urlsplit

import httpx2
from mcp.client.oauth import (
    AuthContext,
    AuthorizationServerMetadata,
    InMemoryOAuthStore,
    OAuthApp,
    OAuthError,
    OAuthSteps,
    OAuthUnavailableError,
    RegisteredClient,
    ServerSettings,
    ServerSettingsLookup,
    StepContext,
    UserAuth,
    client_credentials,
)

from .._utils import logger, without_query
from .entry_steps import EntrySteps, origin

CLIENT_NAME = 'pydantic-ai-mcp-gateway'


class SdkArguments(TypedDict):
    """The arguments that a `BrowserAuth` and an `OAuthApp` have in common."""

    client_name: str
    server_settings: ServerSettingsLookup
    steps: OAuthSteps


@dataclass(frozen=True, kw_only=True)
class OAuthSettings:
    """How to sign in to one server. With no settings, everything is discovered and a client is registered."""

    is_machine: bool = False
    """Whether the client gets tokens for itself, with the client credentials grant. Nobody signs in then."""

    client_name: str = CLIENT_NAME
    """The name under which a client is registered where there is no `client_id`. A consent page may show it."""

    client_id: str | None = None
    client_secret: str | None = field(default=None, repr=False)

    scopes: tuple[str, ...] | None = None
    """The scopes to ask for in place of those that the server suggests."""

    redirect_uri: str | None = None
    """The loopback URI that the file names, itself or by its port. `server_settings` includes it."""

    default_redirect_uri: str | None = None
    """Where the file's own client listens, and so what `client_id` is registered with if the file names no URI."""

    redirect_uri_needs_iss: bool = False
    """Whether `default_redirect_uri` replaces `redirect_uri` at a provider that sends no `iss`, as in Codex."""

    issuer: str | None = None
    """The only authorization server to use."""

    resource: str | None = None
    audience: str | None = None

    authorization_url: str | None = None
    token_url: str | None = None
    """The token endpoint of `client_id`, whose secret goes to no other. A sign-in also needs `authorization_url`."""

    assume_pkce_support: bool = False
    skip_issuer_metadata_validation: bool = False

    omits_resource: bool = False
    """Whether requests go without the `resource` parameter, which the specification demands."""

    def __post_init__(self) -> None:
        self._without_client()  # The SDK's checks, now and not at the first request.

    def sdk_arguments(self, url: str) -> SdkArguments:
        """All that a `BrowserAuth` or an `OAuthApp` for the MCP server at `url` needs to follow these settings."""
        return {
            'client_name': self.client_name,
            'server_settings': self.server_settings(url),
            'steps': EntrySteps(self),
        }

    def server_settings(
        self, url: str, *, http_client_factory: Callable[[], httpx2.AsyncClient] | None = None
    ) -> ServerSettingsLookup:
        """The `server_settings` of a `BrowserAuth` or an `OAuthApp`. Servers other than `url` get the defaults.

        The SDK binds a client to an issuer, which few files name. It is then discovered from the server at the first
        request and kept, so a server that later names another issuer cannot draw the secret there.

        Args:
            url: The MCP server.
            http_client_factory: Makes the HTTP client for that discovery.
        """
        settled: list[ServerSettings] = []

        async def lookup(context: AuthContext) -> ServerSettings | None:
            if _place(context.server_url) != _place(url):
                return None
            if not settled:  # Of several first requests, the one that finishes first decides for all.
                settings = self._without_client()
                step = StepContext(
                    server_url=context.server_url, settings=settings, http_client_factory=http_client_factory
                )
                client = await self._client(step)
                settled.append(self._with_client(settings, client) if client else settings)
            return settled[0]

        return lookup

    def machine_auth(self, url: str) -> UserAuth:
        """The auth of a machine. The SDK's `ClientCredentialsAuth` would take neither endpoints nor opt-ins."""
        parts = urlsplit(url)
        url = parts._replace(netloc=parts.netloc.rpartition('@')[2], fragment='').geturl()
        return OAuthApp(store=InMemoryOAuthStore(), **self.sdk_arguments(url)).auth(url, user_id='local')

    def _with_client(self, settings: ServerSettings, client: RegisteredClient) -> ServerSettings:
        settings = replace(settings, client=client, issuer=client.issuer)
        if not self.is_machine:
            return settings
        # A machine makes no authorization request, so its audience goes in the token request.
        return replace(
            settings, grant=client_credentials, scopes=self.scopes or (), token_params=settings.authorization_params
        )

    def _without_client(self) -> ServerSettings:
        redirect_uri = self.redirect_uri or self.default_redirect_uri
        removed: dict[str, str | None] = {'resource': None} if self.omits_resource else {}
        audience = {'audience': self.audience} if self.audience else {}
        return ServerSettings(
            issuer=self.issuer,
            scopes=self.scopes,
            resource=self.resource,
            redirect_uri=redirect_uri,
            # A registered URI cannot vary by issuer, and these settings serve one server, which the file trusts.
            allow_fixed_redirect_uri=redirect_uri is not None,
            authorization_params={**audience, **removed},
            token_params=removed,
            assume_pkce_support=self.assume_pkce_support,
            skip_issuer_metadata_validation=self.skip_issuer_metadata_validation,
        )

    async def _client(self, step: StepContext) -> RegisteredClient | None:
        if self.client_id is None:
            return None
        metadata = None
        if self.token_url is None:
            issuer = self.issuer or await self._listed_issuer(step)
        # Stored sign-ins are bound to the issuer, which has always been looked for here without the URL's query.
        elif (issuer := await self._published_issuer(_without_query(step), self.token_url)) is None:
            metadata = self._own_metadata(self.token_url)
            issuer = metadata.issuer
        return RegisteredClient(
            issuer=issuer, client_id=self.client_id, client_secret=self.client_secret, metadata=metadata
        )

    async def _listed_issuer(self, step: StepContext) -> str:
        """The query is sent only where the server cannot be discovered without it."""
        try:
            found = await EntrySteps(self).discover(_without_query(step))
        except OAuthError as error:
            if '?' not in step.server_url or isinstance(error, OAuthUnavailableError):
                raise
            found = await EntrySteps(self).discover(step)
        return found.authorization_server.issuer

    async def _published_issuer(self, step: StepContext, token_url: str) -> str | None:
        """The issuer whose metadata has the file's token endpoint, if there is one to be found."""
        if server := await self._published(step):
            return server.issuer
        home = origin(self.authorization_url or token_url)
        if self.issuer or home == origin(token_url):
            return None
        # Google's issuer is the origin of its authorization endpoint, and it names itself in each callback. Other
        # providers do as well without their metadata, and their stored sign-ins are under the token endpoint's origin.
        with suppress(OAuthUnavailableError):
            server = await self._published(replace(step, settings=replace(step.settings, issuer=home)))
        return server.issuer if server and server.authorization_response_iss_parameter_supported else None

    async def _published(self, step: StepContext) -> AuthorizationServerMetadata | None:
        try:
            server = (await EntrySteps(self).discover(step)).authorization_server
        except OAuthUnavailableError:
            raise
        except OAuthError:
            return None
        return server if server.token_endpoint == self.token_url else None

    def _own_metadata(self, token_url: str) -> AuthorizationServerMetadata:
        issuer = self.issuer
        if issuer is None or origin(issuer) != origin(token_url):
            issuer = origin(token_url)  # The SDK takes given endpoints only on their issuer's origin.
        if self.issuer not in (None, issuer):
            logger.warning(
                "An entry's `issuer` %s is ignored, because it publishes no metadata with the entry's `tokenUrl`.",
                self.issuer,
            )
        return AuthorizationServerMetadata(
            issuer=issuer,
            token_endpoint=token_url,
            authorization_endpoint=self.authorization_url,
            code_challenge_methods_supported=('S256',),
        )


def _without_query(step: StepContext) -> StepContext:
    return replace(step, server_url=without_query(step.server_url))


def _place(url: str) -> tuple[object, ...]:
    """A URL without its user info and query, which make no difference to the settings."""
    parsed = httpx2.URL(url)
    return parsed.scheme, parsed.host, parsed.port, parsed.path.rstrip('/')
