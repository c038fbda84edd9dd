"""The OAuth settings of one entry in a configuration file."""

from __future__ import annotations

from dataclasses import dataclass, field

from mcp.client.oauth import ServerSettings

CLIENT_NAME = 'pydantic-ai-mcp-gateway'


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
        self.without_client()  # The SDK's checks, now and not at the first request.

    def without_client(self) -> ServerSettings:
        """The SDK's settings, but for the client, whose issuer may have to be discovered."""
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
