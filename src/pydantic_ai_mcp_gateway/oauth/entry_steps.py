"""The SDK's OAuth steps as one entry of a file needs them."""

from __future__ import annotations

import re
from collections.abc import Generator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from urllib.parse import urlsplit

from mcp.client.oauth import (
    AuthorizationServerMetadata,
    Discovery,
    OAuthError,
    OAuthSteps,
    PendingAuthorization,
    PreRegistrationRequiredError,
    RegisteredClient,
    StepContext,
    Tokens,
)

from .._utils import logger, without_query
from .redirects import with_port
from .settings import OAuthSettings

# The last sentence of an SDK message, where it says which argument to pass.
_PYTHON_ADVICE = re.compile(r'\. (?:(?!\. ).)*\bServerSettings\b.*')
_ENTRA_NO_RESOURCE = 'AADSTS901002'  # Entra's own code for the parameter, which need not come as `invalid_target`.

# By the SDK's `reason`.
_REMEDIES = {
    'pkce_not_advertised': 'If it supports S256, set `"assumePkceSupport": true` in the entry\'s `oauth`',
    'issuer_mismatch': 'If you trust both, set `"skipIssuerMetadataValidation": true` in the entry\'s `oauth`',
    'iss_mismatch': "Set `issuer` in the entry's `oauth` to the one that the provider sends",
    'resource_mismatch': "To choose the resource yourself, set `resource` in the entry's `oauth`",
    'metadata_not_found': (
        "Set `issuer` in the entry's `oauth`, or give a `clientId` with its `authorizationUrl` and `tokenUrl`"
    ),
    'client_rejected': "Check `clientId` and `clientSecret` in the entry's `oauth`",
    'insecure_server_url': 'Give the entry a `url` that starts with `https://`',
}


@dataclass(frozen=True)
class EntrySteps(OAuthSteps):
    """Applies the endpoints that an entry gives, and words failures for someone who edits a file.

    The SDK's messages name its Python arguments. These name the key of the entry that has the same effect.
    """

    entry: OAuthSettings

    async def discover(self, ctx: StepContext, /) -> Discovery:
        if self.entry.omits_resource:  # It is never sent, so the resource that the metadata names need not match.
            ctx = replace(ctx, settings=replace(ctx.settings, resource=without_query(ctx.server_url)))
        with self._reworded():
            found = await super().discover(ctx)
        server = found.authorization_server
        # A client's secret goes to the file's endpoint, even if the metadata has changed since the first request.
        if self.entry.token_url and (ctx.settings.client or server.token_endpoint == self.entry.token_url):
            server = self._with_own_endpoints(server)
        elif self.entry.token_url and self.entry.client_id is None:
            logger.warning(
                "An entry's `authorizationUrl` and `tokenUrl` are ignored, because it has no `clientId`, and %r, "
                'which registers the client, has another token endpoint.',
                server.issuer,
            )
        return found.model_copy(update={'authorization_server': server})

    async def select_scopes(self, ctx: StepContext, discovery: Discovery, /) -> list[str]:
        scopes = await super().select_scopes(ctx, discovery)
        needed = ctx.challenge.scopes if ctx.challenge and ctx.challenge.insufficient_scope else ()
        # Only a machine can lack one, since no person is there to agree to more than the file asks for.
        if lacking := ' '.join(scope for scope in needed if scope not in scopes):
            message = f"The MCP server requires the scope {lacking!r:.200}. Add it to `scopes` in the entry's `oauth`"
            raise OAuthError(message, reason='scope_excluded', error_code='insufficient_scope')
        return scopes

    async def get_client(self, ctx: StepContext, discovery: Discovery, scopes: Sequence[str], /) -> RegisteredClient:
        with self._reworded():
            return await super().get_client(ctx, discovery, scopes)

    async def start_authorization(
        self,
        ctx: StepContext,
        discovery: Discovery,
        client: RegisteredClient,
        scopes: Sequence[str],
        /,
        **params: str | None,
    ) -> PendingAuthorization:
        if not discovery.authorization_server.authorization_response_iss_parameter_supported:
            ctx = self._without_iss(ctx)
        with self._reworded():
            return await super().start_authorization(ctx, discovery, client, scopes, **params)

    async def finish_authorization(
        self, ctx: StepContext, pending: PendingAuthorization, callback_url: str, /, **params: str | None
    ) -> Tokens:
        with self._reworded():
            return await super().finish_authorization(ctx, pending, callback_url, **params)

    async def refresh(self, ctx: StepContext, tokens: Tokens, /, **params: str | None) -> Tokens:
        with self._reworded():
            return await super().refresh(ctx, tokens, **params)

    async def request_tokens(
        self,
        ctx: StepContext,
        discovery: Discovery,
        client: RegisteredClient | None,
        scopes: Sequence[str],
        /,
        **params: str | None,
    ) -> Tokens:
        with self._reworded():
            return await super().request_tokens(ctx, discovery, client, scopes, **params)

    async def revoke(self, ctx: StepContext, tokens: Tokens, /) -> bool:
        entry, endpoint = self.entry, tokens.authorization_server.revocation_endpoint
        trusted = {origin(url) for url in (entry.token_url, entry.authorization_url, entry.issuer) if url}
        # The request has the client's secret, and the MCP server may have written the metadata that names the endpoint.
        if entry.client_id and entry.token_url and endpoint and origin(endpoint) not in trusted:
            return False
        return await super().revoke(ctx, tokens)

    def _with_own_endpoints(self, server: AuthorizationServerMetadata) -> AuthorizationServerMetadata:
        own = {
            'token_endpoint': self.entry.token_url,
            'authorization_endpoint': self.entry.authorization_url,  # The SDK keeps its query.
            # Whoever wrote the endpoints into the file vouches for them.
            'code_challenge_methods_supported': server.code_challenge_methods_supported or ('S256',),
        }
        return server.model_copy(update=own)

    def _without_iss(self, ctx: StepContext) -> StepContext:
        """Use the callback that Codex would, since that is the one which its client is registered with."""
        default, listening = self.entry.default_redirect_uri, ctx.settings.redirect_uri
        if not (self.entry.redirect_uri_needs_iss and default and listening):
            return ctx
        uri = with_port(default, urlsplit(listening).port)
        logger.warning(
            "An entry's `callback_url` gives way to %s, as in Codex, because the provider does not advertise `iss`. "
            'To keep the URL as it is, give it as `redirect_uri`.',
            uri,
        )
        return replace(ctx, settings=replace(ctx.settings, redirect_uri=uri))

    @contextmanager
    def _reworded(self) -> Generator[None]:
        try:
            yield
        except OAuthError as error:
            if remedy := self._remedy(error):  # The error is changed in place, because callers go by its type.
                error.args = (f'{_PYTHON_ADVICE.sub("", str(error))}. {remedy}',)
            if error.description and self.entry.client_secret:  # A provider may quote the request.
                error.description = error.description.replace(self.entry.client_secret, '***')
            raise

    def _remedy(self, error: OAuthError) -> str | None:
        if isinstance(error, PreRegistrationRequiredError):
            return f"Register a client at {error.issuer}, and give its `clientId` in the entry's `oauth`"
        if error.reason == 'pkce_not_advertised' and not _PYTHON_ADVICE.search(str(error)):
            return None  # The provider lists other methods, and no key overrides that.
        refuses_resource = error.error_code == 'invalid_target' or _ENTRA_NO_RESOURCE in (error.description or '')
        if refuses_resource and not self.entry.omits_resource:
            return 'If the provider takes no `resource` parameter, set `"resource": false` in the entry\'s `oauth`'
        return _REMEDIES.get(error.reason)


def origin(url: str) -> str:
    """A URL's scheme, host and port."""
    return urlsplit(url)._replace(path='', query='', fragment='').geturl()
