import asyncio
import webbrowser
from dataclasses import replace
from urllib.parse import parse_qsl, urlsplit

import httpx2
import pytest
from fastmcp import FastMCP
from fastmcp.server.auth.providers.in_memory import InMemoryOAuthProvider
from inline_snapshot import snapshot
from mcp.client.oauth import AuthContext, InMemoryOAuthStore, OAuthApp
from mcp.shared.auth import OAuthClientInformationFull
from starlette.responses import JSONResponse

from pydantic_ai_mcp_gateway import GatewayToolset
from pydantic_ai_mcp_gateway.config import OAuthSettings, read_config
from pydantic_ai_mcp_gateway.oauth.entries import server_settings
from tests.support.config_files import URL, refusal, write

from ..support.hosting import Host, unused_url


def read(entry, client='claude'):
    return read_config(write({'dialect': client, 'mcpServers': {'docs': {'url': URL, **entry}}}))


@pytest.mark.parametrize(
    ('client', 'entry', 'redirect_uri'),
    [
        ('claude', {'oauth': {'clientId': 'a', 'scopes': 'r w', 'callbackPort': 81}}, 'http://localhost:81/callback'),
        ('cursor', {'auth': {'CLIENT_ID': 'a', 'CLIENT_SECRET': '${UNSET:-}', 'scopes': ['r', 'w']}}, None),
        (
            'gemini',
            {'oauth': {'enabled': True, 'clientId': 'a', 'scopes': ['r', 'w'], 'redirectUri': 'http://[::1]:81/x'}},
            'http://[::1]:81/x',
        ),
        (
            'opencode',
            {'oauth': {'clientId': 'a', 'scope': 'r w', 'callbackPort': 81}},
            'http://127.0.0.1:81/mcp/oauth/callback',
        ),
        (
            'codex',
            {
                'scopes': ['r', 'w'],
                'oauth': {'client_id': 'a', 'callback_url': 'http://127.0.0.1/x', 'callback_port': 81},
            },
            'http://127.0.0.1:81/x',
        ),
        (
            'kiro',
            {'oauthScopes': ['x'], 'oauth': {'clientId': 'a', 'oauthScopes': ['r', 'w'], 'redirectUri': ':81'}},
            'http://localhost:81/oauth/callback',
        ),
        (
            'kiro',
            {'oauthScopes': ['r', 'w'], 'oauth': {'clientId': 'a', 'redirectUri': '127.0.0.1:81'}},
            'http://127.0.0.1:81/oauth/callback',
        ),
    ],
)
def test_each_clients_spelling_is_read(client, entry, redirect_uri):
    settings = replace(read(entry, client).oauth['docs'], default_redirect_uri=None, redirect_uri_needs_iss=False)
    assert settings == OAuthSettings(client_id='a', scopes=('r', 'w'), redirect_uri=redirect_uri)


@pytest.mark.parametrize(
    'entry', [{'auth': 'oauth'}, {'oauth': True}, {'oauth': {}}, {'auth': 'oauth', 'oauth': False}]
)
def test_plain_oauth_has_empty_settings(entry):
    config = read(entry)
    assert (config.upstreams['docs'].auth, config.oauth) == ('oauth', {'docs': OAuthSettings()})


@pytest.mark.parametrize(
    'entry', [{}, {'oauth': {}}, {'scopes': ['r']}, {'oauth': {'enabled': False, 'clientId': 'a'}}]
)
def test_a_token_wins_over_a_hint_at_oauth(entry):
    config = read({**entry, 'bearer_token': 'k'})
    assert (config.upstreams['docs'].auth, config.oauth) == (None, {})


@pytest.mark.parametrize('path', ['/t/.well-known/openid-configuration', '/.well-known/oauth-authorization-server/t'])
def test_a_metadata_address_names_the_issuer(path):
    settings = read({'oauth': {'authServerMetadataUrl': f'https://id.example.com{path}'}}).oauth['docs']
    assert settings.issuer == 'https://id.example.com/t'


def test_the_secret_is_not_shown():
    config = read({'oauth': {'clientId': 'a', 'clientSecret': '${TOKEN}'}})
    assert config.oauth['docs'].client_secret == 't0ken'
    assert 't0ken' not in repr(config)


def test_settings_that_cannot_work_are_refused():
    settings = [
        {'clientSecret': 's3cret'},
        {'tokenUrl': 'https://id.example.com/token'},
        {'issuer': 'http://id.example.com'},
        {'callbackPort': 70_000},
        {'redirectUri': 'https://app.example.com/callback'},
        {'redirectUri': 'localhost:port'},
        {'resource': 'https://a.example.com#b'},
        {'enterpriseManaged': True},
    ]
    assert [refusal({'url': URL, 'oauth': it}) for it in settings] == snapshot(
        [
            '`oauth.clientSecret` is of no use without `client_id`. Add that, or remove this.',
            '`oauth.tokenUrl` is of no use without `authorization_url`. Add that, or remove this.',
            '`oauth.issuer` is not an HTTPS address. Write it as `https://host/path`.',
            '`oauth.callbackPort` must be a whole number up to 65535.',
            '`oauth.redirectUri` must be on this machine and have a port, as in `http://localhost:8080/callback`.',
            '`oauth.redirectUri` must be on this machine and have a port, as in `http://localhost:8080/callback`.',
            'the OAuth settings are not valid: resource= must be a valid URI with no credentials, fragment or dot segments.',
            '`oauth.enterpriseManaged` configures a sign-in that the gateway cannot do from a file. Use `"auth": "oauth"` or a token in `headers`, or give the `Upstream` an `auth` object in Python.',
        ]
    )


@pytest.fixture
def protected():
    """A server with FastMCP's authorization server, which knows one client and registers no others."""
    url, callback = unused_url(), urlsplit(unused_url()).port
    provider = InMemoryOAuthProvider(base_url=url.removesuffix('/mcp'))
    provider.clients['mine'] = OAuthClientInformationFull(
        client_id='mine',
        client_secret='s3cret',
        token_endpoint_auth_method='client_secret_post',
        redirect_uris=[f'http://localhost:{callback}/callback', 'http://localhost:8787/callback'],
        scope='read write',
    )
    docs = FastMCP('docs', auth=provider)
    docs.tool(lambda: '', name='get_page')
    upstream = Host(docs)
    upstream.port, upstream.provider = urlsplit(url).port, provider
    upstream.oauth = {'clientId': 'mine', 'clientSecret': 's3cret', 'scopes': ['read'], 'callbackPort': callback}
    yield upstream.start()
    upstream.stop()


@pytest.mark.anyio
@pytest.mark.parametrize('named', ['nothing', 'issuer', 'endpoints', 'unpublished endpoints'])
async def test_a_gateway_signs_in_as_the_files_client(protected, named, monkeypatch):
    base = protected.url.removesuffix('/mcp')
    endpoints = {'authorizationUrl': f'{base}/authorize', 'tokenUrl': f'{base}/token'}
    more = {'nothing': {}, 'issuer': {'issuer': base}}.get(named, endpoints)
    if named == 'unpublished endpoints':

        async def no_metadata(seen):
            return JSONResponse({}, 404) if '.well-known' in seen.url else None

        protected.intercept = no_metadata
    monkeypatch.setattr(webbrowser, 'open', lambda url: httpx2.get(url, follow_redirects=True))

    config = read({'url': f'{protected.url}?team=a', 'oauth': protected.oauth | more})
    assert [tool.name for tool in await GatewayToolset(config.upstreams).search('page')] == ['docs_get_page']
    assert [(token.client_id, token.scopes) for token in protected.provider.access_tokens.values()] == [
        ('mine', ['read'])
    ]


@pytest.mark.anyio
async def test_an_oauth_app_uses_the_redirect_uri_of_the_files_client(protected):
    entry = {'url': protected.url, 'auth': {'CLIENT_ID': 'mine', 'CLIENT_SECRET': 's3cret', 'audience': 'docs'}}
    lookup = server_settings(read(entry, 'cursor').oauth['docs'], protected.url)
    app = OAuthApp('test', store=InMemoryOAuthStore(), server_settings=lookup)
    request = await app.auth(protected.url, user_id='u').start_authorization(session_id='s')
    assert dict(parse_qsl(urlsplit(request.url).query))['audience'] == 'docs'
    async with httpx2.AsyncClient() as browser:
        callback = (await browser.get(request.url)).headers['location']
    assert callback.startswith('http://localhost:8787/callback?')
    await app.finish_authorization(callback, user_id='u', session_id='s')
    assert [token.client_id for token in protected.provider.access_tokens.values()] == ['mine']


@pytest.mark.anyio
async def test_the_issuer_is_discovered_once_and_the_client_serves_one_server(protected):
    lookup = server_settings(OAuthSettings(client_id='mine'), protected.url)
    context = AuthContext(server_url=protected.url, user_id='u')
    first, second = await asyncio.gather(lookup(context), lookup(context))
    requests = len(protected.seen)
    assert first is second is await lookup(context)
    assert first.client.issuer.rstrip('/') == protected.url.removesuffix('/mcp')
    assert await lookup(replace(context, server_url=f'{protected.url}/other')) is None
    assert len(protected.seen) == requests


def test_a_key_that_has_no_effect_is_named_in_a_warning_and_the_entry_loads(caplog):
    def warnings(**entry):
        caplog.clear()
        read(entry)
        return [message.partition("'docs': ")[2] for message in caplog.messages]

    endpoints = {'authorizationUrl': 'https://id.example.com/a?scope=r&x=1', 'tokenUrl': 'https://id.example.com/t'}
    machine = {'grantType': 'client_credentials', 'clientId': 'a', 'clientSecret': 's3cret'}
    quiet = {
        'enabled': True,
        '$comment': 'x',
        'tokenParamName': None,
        'scopes': ['r'],
        'grantType': 'authorization_code',
    }
    assert warnings(scopes=['r'], oauth=quiet) == []
    assert [
        *warnings(oauth={'usePkce': False, 'extra': {}, 'Enabled': False, 'grantType': False, 'assumePkceSupport': 0}),
        *warnings(auth='oauth', oauth={'enabled': False, 'clientId': 'a', 'other': 1}),
        *warnings(oauth=False, auth={'CLIENT_ID': 'a'}),
        *warnings(oauth={'clientId': 'a'}, auth={'CLIENT_ID': 'b', 'enabled': False}),
        *warnings(scopes=['r'], oauth={'scope': 'w'}),
        *warnings(bearer_token='k', oauth_resource='urn:a', oauth={'clientName': 'Desk', 'assumePkceSupport': False}),
        *warnings(oauth={'clientId': 'a', 'clientName': 'Desk'}),
        *warnings(oauth={'clientName': {'en': 'Desk'}}),
        *warnings(oauth={'clientName': '${UNSET}'}),
        *warnings(oauth={'callbackPort': 81, 'redirectUri': 'http://localhost:82/x'}),
        *warnings(oauth=endpoints),
        *warnings(oauth=machine | endpoints | {'callbackPort': 81}),
    ] == snapshot(
        [
            '`oauth.usePkce` is ignored, because it is not a known key.',
            '`oauth.extra` is ignored, because it is not a known key.',
            '`oauth.Enabled` is ignored, because only `enabled` in the first OAuth object counts.',
            "`oauth.clientId` is ignored, because the entry's OAuth settings are switched off.",
            "`oauth.other` is ignored, because the entry's OAuth settings are switched off.",
            '`oauth` is ignored, because `auth` is an object. Put `"enabled": false` in that.',
            '`oauth.clientId` is ignored, because `auth.CLIENT_ID` gives the same setting.',
            '`auth.enabled` is ignored, because only `enabled` in the first OAuth object counts.',
            '`scopes` is ignored, because `oauth.scope` gives the same setting.',
            '`oauth_resource` is ignored, because the entry has a token.',
            '`oauth.clientName` is ignored, because the entry has a token.',
            '`oauth.clientName` is ignored, because a client that has an id is already registered under a name.',
            '`oauth.clientName` must be a string, not an object. It is ignored.',
            '`oauth.clientName` needs the environment variable UNSET, which is not set. Set it, or disable the server. It is ignored.',
            '`oauth.callbackPort` is ignored, because the redirect URI has a port of its own.',
            '`oauth.authorizationUrl` has the parameter `scope`, which is ignored, because the sign-in sets it.',
            '`oauth.authorizationUrl` is ignored, because client credentials need no browser.',
            '`oauth.callbackPort` is ignored, because client credentials need no browser.',
        ]
    )


ID = 'epMNJ6P1xGQ9'  # Codex's for `https://mcp.example.com/mcp`.


@pytest.mark.parametrize(
    ('top', 'oauth', 'callback'),
    [
        ({}, {'client_id': 'a'}, f'http://127.0.0.1:0/callback/{ID}'),
        ({}, {'client_id': 'a', 'callback_port': 81}, f'http://127.0.0.1:81/callback/{ID}'),
        ({}, {'client_id': 'a', 'callback_url': f'http://127.0.0.1/x/{ID}'}, f'http://127.0.0.1:0/x/{ID}'),
        ({}, {'scopes': ['r']}, None),
        ({'port': 82}, {'scopes': ['r']}, f'http://127.0.0.1:82/callback/{ID}'),
        ({'port': 82}, {'client_id': 'a', 'callback_port': 81}, f'http://127.0.0.1:81/callback/{ID}'),
        ({'port': 82}, {'client_id': 'a', 'callback_url': 'http://127.0.0.1/x'}, 'http://127.0.0.1:82/x'),
        ({'port': 82, 'url': 'http://localhost:82/x/'}, {'client_id': 'a'}, f'http://localhost:82/x/{ID}'),
        ({'url': 'http://127.0.0.1/x'}, {'client_id': 'a'}, f'http://127.0.0.1:0/x/{ID}'),
    ],
)
@pytest.mark.parametrize('url', ['https://mcp.example.com/mcp', 'https://MCP.example.com:443/mcp#top'])
def test_the_callback_of_a_codex_file_is_the_one_that_codex_uses(url, top, oauth, callback):
    document = {f'mcp_oauth_callback_{key}': value for key, value in top.items()}
    settings = read_config(write({**document, 'mcp_servers': {'docs': {'url': url, 'oauth': oauth}}})).oauth['docs']
    assert (settings.redirect_uri or settings.default_redirect_uri) == callback


def test_codexs_id_counts_a_query_and_not_the_slash_of_an_empty_path():
    urls = 'https://mcp.example.com', 'https://mcp.example.com/', 'https://mcp.example.com/?team=a'
    servers = {str(index): {'url': url, 'oauth': {'client_id': 'a'}} for index, url in enumerate(urls)}
    bare, slash, query = (it.default_redirect_uri for it in read_config(write({'mcp_servers': servers})).oauth.values())
    assert bare == slash != query


def test_a_callback_for_a_whole_codex_file_that_cannot_be_used_is_a_warning(caplog):
    top = {'mcp_oauth_callback_port': 'any', 'mcp_oauth_callback_url': 'https://devbox.example.com/callback'}
    read_config(write({**top, 'mcp_servers': {'docs': {'url': URL, 'oauth': {'client_id': 'a'}}}}))
    assert caplog.messages == [
        'mcp.json: `mcp_oauth_callback_port` is ignored, because it is not a whole number up to 65535.',
        'mcp.json: `mcp_oauth_callback_url` is ignored, because it is not an `http://` address on this machine.',
    ]
