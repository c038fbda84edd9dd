"""Reads an entry's OAuth settings, in any client's spelling, and turns them into the MCP SDK's."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from urllib.parse import urlsplit

import httpx2
from mcp.client.oauth import (
    AuthContext,
    AuthorizationServerMetadata,
    OAuthError,
    OAuthSteps,
    OAuthUnavailableError,
    RegisteredClient,
    ServerSettings,
    ServerSettingsLookup,
    StepContext,
)

from ..errors import ConfigurationError
from .keys import COMMENT, SIGN_IN, fold
from .section import Section
from .variables import Variables

CLIENT_NAME = 'pydantic-ai-mcp-gateway'

_LOOPBACK = ('localhost', '127.0.0.1', '::1')
_WELL_KNOWN = re.compile(r'/\.well-known/(oauth-authorization-server|openid-configuration)')

# Each setting by its folded spellings, so that `clientId`, `client_id` and `CLIENT_ID` are one.
_SETTINGS = {
    **dict.fromkeys(('clientid', 'clientmetadataurl'), 'client_id'),
    **dict.fromkeys(('scopes', 'scope', 'oauthscopes'), 'scopes'),
    **dict.fromkeys(('redirecturi', 'redirecturl', 'callbackurl'), 'redirect_uri'),
    **dict.fromkeys(('issuer', 'authorizationserverissuer', 'authservermetadataurl'), 'issuer'),
    **dict.fromkeys(('resource', 'oauthresource'), 'resource'),
    **dict.fromkeys(('audiences', 'audience'), 'audience'),
    'clientsecret': 'client_secret',
    'callbackport': 'port',
    'authorizationurl': 'authorization_url',
    'tokenurl': 'token_url',
}


@dataclass(frozen=True, kw_only=True)
class OAuthSettings:
    """How to sign in to one server. With no settings, everything is discovered and a client is registered."""

    client_id: str | None = None
    client_secret: str | None = field(default=None, repr=False)

    scopes: tuple[str, ...] | None = None
    """The scopes to ask for in place of those that the server suggests."""

    redirect_uri: str | None = None
    """The loopback URI that the file names, itself or by its port. `server_settings` includes it."""

    default_redirect_uri: str | None = None
    """Where the file's own client listens, and so what `client_id` is registered with if the file names no URI."""

    issuer: str | None = None
    """The only authorization server to use."""

    resource: str | None = None
    audience: str | None = None

    authorization_url: str | None = None
    token_url: str | None = None
    """With `authorization_url`, the endpoints of `client_id`. Its secret goes to no other."""

    def __post_init__(self) -> None:
        self._without_client()  # The SDK's checks, now and not at the first request.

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
                settled.append(replace(settings, client=client, issuer=client.issuer) if client else settings)
            return settled[0]

        return lookup

    def _without_client(self) -> ServerSettings:
        redirect_uri = self.redirect_uri or self.default_redirect_uri
        return ServerSettings(
            issuer=self.issuer,
            scopes=self.scopes,
            resource=self.resource,
            redirect_uri=redirect_uri,
            # A registered URI cannot vary by issuer, and these settings serve one server, which the file trusts.
            allow_fixed_redirect_uri=redirect_uri is not None,
            authorization_params={'audience': self.audience} if self.audience else {},
        )

    async def _client(self, step: StepContext) -> RegisteredClient | None:
        if self.client_id is None:
            return None
        issuer, metadata = self.issuer, None
        if self.token_url:
            # Published metadata is better, since it knows the real issuer, but only if it agrees with the file.
            try:
                published = (await OAuthSteps().discover(step)).authorization_server
            except OAuthUnavailableError:
                raise
            except OAuthError:
                published = None
            if published and published.token_endpoint == self.token_url:
                issuer = published.issuer
            else:
                # The SDK sends a secret only to its issuer's origin.
                origin = urlsplit(self.token_url)._replace(path='', query='', fragment='').geturl()
                issuer = issuer if issuer and f'{issuer}/'.startswith(f'{origin}/') else origin
                metadata = AuthorizationServerMetadata(
                    issuer=issuer,
                    token_endpoint=self.token_url,
                    authorization_endpoint=self.authorization_url,
                    code_challenge_methods_supported=('S256',),
                )
        issuer = issuer or (await OAuthSteps().discover(step)).authorization_server.issuer
        return RegisteredClient(
            issuer=issuer, client_id=self.client_id, client_secret=self.client_secret, metadata=metadata
        )


def read_oauth(entry: Section, variables: Variables, *, asked: bool, has_token: bool) -> OAuthSettings | None:
    """An entry's settings, or `None` if it does not use OAuth.

    Args:
        entry: The server's entry.
        variables: What its values may refer to.
        asked: Whether it says `"auth": "oauth"`.
        has_token: Whether it has a token, which wins over keys that only hint at OAuth, as it does in the clients.
    """
    sections = [entry.child(key) for key in ('oauth', 'auth') if isinstance(entry.values.get(key), Mapping)]
    switch = sections[0].flag('enabled') if sections else entry.flag('oauth')
    if switch is False:
        return OAuthSettings() if asked else None
    # Codex and Kiro keep some settings in the entry itself. Those in `oauth` come later, and win.
    places = {_SETTINGS[fold(key)]: (entry, key) for key in ('scopes', 'oauthScopes', 'oauth_resource') if key in entry}
    hinted = bool(sections) or any(entry.values[key] for _, key in places.values())
    for section in sections:
        for key, value in section.values.items():
            if value is not None and fold(key) in _SETTINGS:
                places[_SETTINGS[fold(key)]] = section, key
                asked = True
            elif value and fold(key) not in ('enabled', 'clientname') and not key.startswith(COMMENT):
                raise section.error(key, SIGN_IN)
    if not (asked or switch or (hinted and not has_token)):
        return None
    try:
        return _settings(places, variables)
    except ConfigurationError:
        raise
    except ValueError as exc:
        raise ConfigurationError(f'{entry.place}: the OAuth settings are not valid: {exc}.') from None


def _settings(places: Mapping[str, tuple[Section, str]], variables: Variables) -> OAuthSettings:
    def error(setting: str, problem: str) -> Exception:
        section, key = places[setting]
        return section.error(key, problem)

    given: dict[str, str] = {}
    for setting, (section, key) in places.items():
        if setting in ('scopes', 'audience') and isinstance(section.values[key], list):
            items = section.items(key)
            given[setting] = ' '.join(variables.expand(items, index) for index in items.values)
        elif value := (variables.optional(section, key) or '').strip():
            given[setting] = value

    for setting in sorted(given.keys() & {'issuer', 'authorization_url', 'token_url'}):
        if not re.fullmatch(
            r'(https://[\w.:-]+|http://(localhost|127\.0\.0\.1|\[::1\])(:\d+)?)(/\S*)?', given[setting]
        ):
            raise error(setting, 'is not an HTTPS address. Write it as `https://host/path`.')
    for setting, needed in (
        ('client_secret', 'client_id'),
        ('token_url', 'authorization_url'),
        ('authorization_url', 'token_url'),
    ):
        if setting in given and needed not in given:
            raise error(setting, f'is of no use without `{needed}`. Add that, or remove this.')
    port = given.pop('port', None)
    if port and not (re.fullmatch('[0-9]{1,5}', port) and int(port) < 65536):
        raise error('port', 'must be a whole number up to 65535.')
    if port or 'redirect_uri' in given:
        if not (uri := _redirect_uri(given.get('redirect_uri'), port, variables.dialect.callback)):
            raise error(
                'redirect_uri', 'must be on this machine and have a port, as in `http://localhost:8080/callback`.'
            )
        given['redirect_uri'] = uri
    if 'issuer' in given:  # The address of an issuer's metadata is the issuer with this put in (RFC 8414).
        given['issuer'] = _WELL_KNOWN.sub('', given['issuer'])

    scopes = given.pop('scopes', None)
    return OAuthSettings(
        scopes=None if scopes is None else tuple(scopes.split()),
        default_redirect_uri=variables.dialect.callback if 'client_id' in given else None,
        **given,
    )


def _redirect_uri(uri: str | None, port: str | None, callback: str | None) -> str | None:
    """The URI to listen on. What the file leaves out is as its own client has it."""
    parts = default = urlsplit(callback or 'http://localhost/callback')
    try:
        if uri and '://' in uri:
            parts = urlsplit(uri)
            port = port if parts.port is None else str(parts.port)
        elif uri:  # Kiro also takes `host:port` and `:port`.
            parts = urlsplit(f'http://{default.hostname if uri.startswith(":") else ""}{uri}')
            parts, port = (
                parts._replace(path=parts.path or default.path),
                port if parts.port is None else str(parts.port),
            )
    except ValueError:
        return None
    if parts.scheme != 'http' or parts.hostname not in _LOOPBACK or port is None or '{' in parts.geturl():
        return None
    return parts._replace(netloc=f'{re.sub(r":[0-9]*$", "", parts.netloc)}:{port}').geturl()


def _place(url: str) -> tuple[object, ...]:
    """A URL without its user info and query, which the gateway keeps from the SDK."""
    parsed = httpx2.URL(url)
    return parsed.scheme, parsed.host, parsed.port, parsed.path.rstrip('/')
