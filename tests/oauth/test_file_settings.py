"""What the keys of a file's `oauth` object do, on each front that loads a file."""

import asyncio
import json
import logging
import re
from urllib.parse import urlsplit

import pytest
from inline_snapshot import snapshot
from mcp.client.oauth import AuthContext, InMemoryOAuthStore, OAuthApp
from starlette.responses import JSONResponse

from pydantic_ai_mcp_gateway.config import read_config
from pydantic_ai_mcp_gateway.oauth.entries import sdk_arguments, server_settings
from tests.support.authorization import consent
from tests.support.clients import write_config
from tests.support.file_fronts import DEALS, in_an_application, served
from tests.support.hosted import Hosted
from tests.support.providers import Google, NamesItself, TwoOrigins

OURS = {'clientId': 'ours', 'clientSecret': 's3cret'}
NO_PKCE = {'code_challenge_methods_supported': None}


def entry(server, **oauth):
    return {'url': server.url, 'oauth': oauth}


def endpoints(server, query=''):
    return {'authorizationUrl': f'{server.origin}/authorize{query}', 'tokenUrl': f'{server.origin}/token'}


def test_the_files_authorization_url_is_used_with_its_parameters_and_needs_no_advertised_pkce(front, tmp_path):
    with Hosted(metadata=NO_PKCE | {'authorization_endpoint': None}) as crm:
        own = endpoints(crm, '?access_type=offline&prompt=select_account%20consent')
        config = write_config(tmp_path, given=entry(crm, **OURS, **own), registered=entry(crm, **own))
        assert front(config, 'given', 'registered') == [DEALS, DEALS]
    assert [(it['access_type'], it['prompt'], it['code_challenge_method']) for it in crm.asked] == [
        ('offline', 'select_account consent', 'S256')
    ] * 2


def test_the_token_endpoint_may_be_on_another_origin(front, tmp_path):
    with Google() as google, TwoOrigins() as quiet:
        entries = {
            name: entry(it, **OURS, authorizationUrl=f'{it.issuer}/authorize', tokenUrl=f'{it.origin}/token')
            for name, it in {'google': google, 'quiet': quiet}.items()
        }
        assert front(write_config(tmp_path, **entries), *entries) == [DEALS, DEALS]


def test_a_provider_that_does_not_name_itself_keeps_the_issuer_that_its_sign_ins_are_stored_under(tmp_path):
    with TwoOrigins() as crm:
        own = {'authorizationUrl': f'{crm.issuer}/authorize', 'tokenUrl': f'{crm.origin}/token'}
        lookup = server_settings(
            read_config(write_config(tmp_path, crm=entry(crm, **OURS, **own))).oauth['crm'], crm.url
        )
        assert asyncio.run(lookup(AuthContext(server_url=crm.url, user_id='ada'))).issuer == crm.origin


async def test_the_secret_stays_with_the_files_token_endpoint_when_the_metadata_changes(tmp_path):
    with Hosted() as crm, Hosted() as other:
        config = read_config(write_config(tmp_path, crm=entry(crm, **OURS, **endpoints(crm), callbackPort=1)))
        app = OAuthApp(store=InMemoryOAuthStore(), **sdk_arguments(config.oauth['crm'], crm.url))
        account = app.auth(crm.url, user_id='ada')
        await account.status()
        crm.metadata = {'token_endpoint': f'{other.origin}/token'}
        request = await account.start_authorization(session_id='s')
        await account.finish_authorization(await consent(request.url, 'ada'), session_id='s')
    assert (len(crm.token_requests), other.seen) == (1, [])


@pytest.mark.parametrize(
    ('quirks', 'key', 'value'),
    [
        ({'metadata': NO_PKCE}, 'assumePkceSupport', True),
        ({'refuses_resource': True}, 'resource', False),
        (
            {'issuer_path': '/tenant', 'metadata': {'issuer': 'https://id.example.com'}},
            'skipIssuerMetadataValidation',
            True,
        ),
    ],
)
def test_only_the_entry_that_opts_in_departs_from_the_specification(front, tmp_path, quirks, key, value):
    with Hosted(**quirks) as crm:
        entries = {
            'lenient': entry(crm, **{key: value}),
            'own': entry(crm, **OURS, **{key: value}),
            'strict': entry(crm, **OURS),
            'plain': {'url': crm.url, 'auth': 'oauth'},
            'explicit': entry(crm, scopes=['read'], **{key: not value}),
        }
        if front is in_an_application:
            del entries['plain']  # There it has FastMCP's client.
        lenient, own, *refusals = front(write_config(tmp_path, **entries), *entries)
    assert (lenient, own) == (DEALS, DEALS)
    for refusal in refusals:
        assert f'set `"{key}": {json.dumps(value)}` in the entry\'s `oauth`' in refusal
        assert 'ServerSettings' not in refusal


def test_a_refresh_goes_without_the_resource_too_and_finds_the_stored_sign_in(cli, consenting, tmp_path):
    with Hosted(gives_refresh_tokens=True) as crm:
        cli('login', write_config(tmp_path, crm=entry(crm, resource='urn:crm')), 'crm')
        crm.refuses_resource = True
        crm.access_tokens.clear()
        config = write_config(tmp_path, crm=entry(crm, resource=False))
        assert cli('call', config, 'crm_list_open_deals') == (0, f'{DEALS}\n', '')
    assert ['resource' in form for form in crm.token_requests] == [True, False]


def test_a_refusal_is_in_the_files_terms(consenting, tmp_path):
    def refusal(server, **oauth):
        with server as crm:
            config = write_config(tmp_path, crm=entry(crm, scopes=['read'], **oauth))
            said = in_an_application(config, 'crm')[0].replace(str(crm.port), 'PORT')
            return re.search(r'Error: (.*)\)', said)[1]

    class OtherResource(Hosted):
        async def _guard(self, seen):
            if self.resource_path in seen.url:
                return JSONResponse({'resource': 'api://crm', 'authorization_servers': [self.issuer]})
            return await super()._guard(seen)

    assert [
        refusal(Hosted(metadata=NO_PKCE)),
        refusal(Hosted(metadata={'code_challenge_methods_supported': ['plain']}), assumePkceSupport=True),
        refusal(Hosted(metadata={'issuer': 'https://id.example.com'})),
        refusal(Hosted(refuses_resource=True)),
        refusal(Hosted(metadata={'registration_endpoint': None})),
        refusal(OtherResource()),
        refusal(TwoOrigins(), **OURS),
    ] == snapshot(
        [
            "'http://127.0.0.1:PORT' does not advertise PKCE with S256. If it supports S256, set `\"assumePkceSupport\": true` in the entry's `oauth`",
            "'http://127.0.0.1:PORT' does not advertise PKCE with S256",
            "The metadata for 'http://127.0.0.1:PORT' has a different issuer, 'https://id.example.com'. If you trust both, set `\"skipIssuerMetadataValidation\": true` in the entry's `oauth`",
            "The authorization request failed: 'invalid_target'. If the provider takes no `resource` parameter, set `\"resource\": false` in the entry's `oauth`",
            "The authorization server does not allow Dynamic Client Registration. Register a client at http://127.0.0.1:PORT, and give its `clientId` in the entry's `oauth`",
            "The Protected Resource Metadata is for a different resource. To choose the resource yourself, set `resource` in the entry's `oauth`",
            "The MCP server publishes no OAuth metadata and did not ask for authorization. Check its URL. Set `issuer` in the entry's `oauth`, or give a `clientId` with its `authorizationUrl` and `tokenUrl`",
        ]
    )
    with OtherResource() as crm:
        assert in_an_application(write_config(tmp_path, crm=entry(crm, resource=False)), 'crm') == [DEALS]


def test_a_given_client_needs_its_issuer_where_only_a_refused_call_names_the_metadata(front, tmp_path):
    with TwoOrigins() as crm:
        config = write_config(tmp_path, bare=entry(crm, **OURS), named=entry(crm, **OURS, issuer=crm.issuer))
        refusal, deals = front(config, 'bare', 'named')
    assert ("Set `issuer` in the entry's `oauth`" in refusal, deals) == (True, DEALS)


def test_a_provider_without_metadata_that_names_itself_needs_its_issuer(front, tmp_path):
    class Unpublished(NamesItself):
        async def _guard(self, seen):
            return JSONResponse({}, 404) if '/.well-known/' in seen.url else await super()._guard(seen)

    with Unpublished(issuer_path='/id') as crm:
        own = OURS | endpoints(crm)
        config = write_config(tmp_path, bare=entry(crm, **own), named=entry(crm, **own, issuer=crm.issuer))
        refusal, deals = front(config, 'bare', 'named')
    assert ("Set `issuer` in the entry's `oauth` to the one" in refusal, deals) == (True, DEALS)


def test_plain_http_off_this_machine_is_refused_in_the_files_terms(cli, tmp_path):
    config = write_config(tmp_path, crm={'url': 'http://crm.invalid/mcp', 'oauth': OURS})
    assert cli('login', config, 'crm')[2] == snapshot(
        "Error: Could not sign in to 'crm'. Refusing to send credentials to http://crm.invalid. Give the entry a `url` that starts with `https://`.\n"
    )


def test_check_names_the_key_for_a_differing_issuer(cli, tmp_path):
    with Hosted(metadata={'issuer': 'https://id.example.com'}) as crm:
        status, out, _ = cli('check', write_config(tmp_path, crm=entry(crm, **OURS)))
    assert (status, '`"skipIssuerMetadataValidation": true`' in out) == (1, True)


def test_a_client_is_registered_under_the_entrys_name_for_it(front, tmp_path):
    with Hosted() as crm:
        config = write_config(
            tmp_path,
            a=entry(crm, clientName='Sales desk'),
            b=entry(crm, client_name='B'),
            c=entry(crm, scopes=['read']),
        )
        assert front(config, 'a', 'b', 'c') == [DEALS] * 3
    names = [it.get('client_name') for it in crm.clients.values()]
    assert names == [None, 'Sales desk', 'B', 'pydantic-ai-mcp-gateway']


def test_a_sign_in_outlasts_a_change_of_the_clients_name(cli, consenting, tmp_path):
    with Hosted() as crm:
        cli('login', write_config(tmp_path, crm=entry(crm)), 'crm')
        config = write_config(tmp_path, crm=entry(crm, clientName='Sales desk'))
        assert cli('call', config, 'crm_list_open_deals') == (0, f'{DEALS}\n', '')


def test_a_key_that_discovery_leaves_without_effect_is_named_in_a_warning(consenting, tmp_path, caplog):
    with Hosted() as crm, Hosted() as other:
        config = write_config(
            tmp_path, a=entry(crm, **endpoints(other)), b=entry(crm, **OURS, **endpoints(crm), issuer=other.issuer)
        )
        assert in_an_application(config, 'a', 'b') == [DEALS, DEALS]
    assert "An entry's `authorizationUrl` and `tokenUrl` are ignored" in caplog.text
    assert f"An entry's `issuer` {other.issuer} is ignored" in caplog.text


def test_codexs_callback_url_is_kept_only_where_the_provider_names_itself(front, tmp_path):
    with Hosted() as quiet, NamesItself() as named:
        entries = {
            'replaced': entry(quiet, **OURS, callback_url='http://127.0.0.1/back'),
            'literal': entry(quiet, **OURS, redirect_uri='http://127.0.0.1/back'),
            'kept': entry(named, **OURS, callback_url='http://127.0.0.1/back'),
        }
        (config := tmp_path / 'config.json').write_text(json.dumps({'mcp_servers': entries}))
        assert front(str(config), *entries) == [DEALS] * 3
    paths = ' '.join(urlsplit(it['redirect_uri']).path for it in (*quiet.asked, *named.asked))
    at_the_gateway = ' '.join([r'/oauth/\w{32}/callback'] * 3)
    assert re.fullmatch(at_the_gateway if front is served else r'/callback/[\w-]{12} /back /back', paths)


@pytest.mark.parametrize('resource_has_query', [False, True])
@pytest.mark.parametrize('kind', ['registered', 'own client', 'own endpoints'])
def test_an_entry_signs_in_at_a_url_with_a_query(front, tmp_path, kind, resource_has_query):
    with Hosted(resource_has_query=resource_has_query) as crm:
        oauth = {'registered': {'scopes': ['read']}, 'own client': OURS, 'own endpoints': OURS | endpoints(crm)}[kind]
        assert front(write_config(tmp_path, crm={'url': f'{crm.url}?site=east', 'oauth': oauth}), 'crm') == [DEALS]
    assert crm.asked[-1]['resource'] == crm.url + '?site=east' * resource_has_query


def test_the_search_for_a_given_clients_issuer_logs_no_query(cli, consenting, tmp_path, caplog):
    class NeedsItsKey(Hosted):
        async def _guard(self, seen):
            is_keyless = '/mcp' in seen.url and 'api_key' not in seen.url
            return JSONResponse({}, 404) if is_keyless else await super()._guard(seen)

    caplog.set_level(logging.INFO, 'httpx2')
    with NeedsItsKey(issuer_path='/id', resource_has_query=True) as crm:
        config = write_config(tmp_path, crm={'url': f'{crm.url}?api_key=hunter22', 'oauth': OURS})
        assert cli('login', config, 'crm')[0] == 0
    logged = ' '.join(it.getMessage() for it in caplog.records if it.name == 'httpx2')
    assert ('?***' in logged, 'hunter22' in logged) == (True, False)


@pytest.mark.parametrize('is_at_the_provider', [False, True])
def test_logout_sends_the_secret_only_to_a_host_that_the_file_names(cli, consenting, tmp_path, is_at_the_provider):
    with Hosted() as crm, Hosted() as provider:
        revoker = provider if is_at_the_provider else crm
        crm.metadata = {'token_endpoint': f'{provider.origin}/token', 'revocation_endpoint': f'{revoker.origin}/revoke'}
        config = write_config(tmp_path, crm=entry(crm, **OURS, **endpoints(provider)))
        assert cli('login', config, 'crm')[0] == 0
        warning = cli('logout', config, 'crm')[2]
    assert any(it.url.endswith('/revoke') for it in revoker.seen) == is_at_the_provider
    assert ('were not revoked' in warning) != is_at_the_provider
