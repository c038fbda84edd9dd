"""Upstreams whose URL has a query."""

import logging
from urllib.parse import parse_qs, urlsplit

import httpx
import pytest
from mcp.client.oauth import (
    AuthorizationServerMetadata,
    BrowserAuth,
    ClientCredentialsAuth,
    RegisteredClient,
    ServerSettings,
    client_credentials,
)
from starlette.responses import JSONResponse

from pydantic_ai_mcp_gateway import GatewayToolset, Upstream
from tests.support.authorization import consent, deals, oauth_app, sign_in, signing_in_as
from tests.support.hosted import Hosted
from tests.support.served_sign_in import served

either_resource = pytest.mark.parametrize('resource_has_query', [False, True], ids=['plain resource', 'with query'])


def sites(crm, oauth, /, **queries):
    queries = queries or {'east': '?site=east', 'west': '?site=west', 'main': ''}
    return {name: Upstream(crm.url + query, auth=oauth) for name, query in queries.items()}


def our_client(crm, **options):
    return RegisteredClient(issuer=crm.issuer, client_id='ours', client_secret='s3cret', **options)


@either_resource
async def test_each_query_has_its_own_account(hosted, resource_has_query):
    hosted.resource_has_query = resource_has_query
    async with GatewayToolset(sites(hosted, oauth_app())) as gateway:
        assert await sign_in(gateway, 'ada', 'main', 'main') == 'main'
        assert await gateway.sign_in_status(user_id='ada') == {'east': False, 'west': False, 'main': True}
        assert [await sign_in(gateway, 'ada', name, name) for name in ('east', 'west')] == ['east', 'west']
        for name in ('east', 'west', 'main'):
            assert f'deals of {name}' in await deals(gateway, name)
        await gateway.sign_out('west', user_id='ada')
        assert await gateway.sign_in_status(user_id='ada') == {'east': True, 'west': False, 'main': True}
        assert 'deals of east' in await deals(gateway, 'east')
    assert hosted.asked[1]['resource'] == hosted.url + '?site=east' * resource_has_query


async def test_a_resource_keeps_its_query_if_only_a_challenge_names_its_metadata(hosted):
    hosted.resource_has_query, hosted.resource_path = True, '/metadata'
    await sign_in(GatewayToolset(sites(hosted, oauth_app())), 'ada', upstream='east')
    assert hosted.asked[0]['resource'] == f'{hosted.url}?site=east'


async def test_each_query_has_its_own_account_in_the_served_gateway(hosted):
    with served(sites(hosted, oauth_app())) as gateway:
        for name in ('main', 'east', 'west'):
            await gateway.sign_in(name, account=name)
        said = [await gateway.call(f'{name}_list_open_deals') for name in ('main', 'east', 'west')]
    assert said == ['deals of main', 'deals of east', 'deals of west']


async def test_equal_urls_are_one_account(hosted):
    gateway = GatewayToolset(sites(hosted, oauth_app(), one='?site=east', other='?site=east'))
    await sign_in(gateway, 'ada', upstream='one')
    assert 'deals of ada' in await deals(gateway, 'other')


@pytest.mark.parametrize('key', ['?site=east', ''], ids=['as written', 'without the query'])
@pytest.mark.parametrize('kind', ['mapping', 'None', 'KeyError', 'ValueError'])
async def test_settings_are_found(hosted, key, kind):
    """Each kind but the first is what a function does for a URL that it does not know."""
    hosted.metadata['registration_endpoint'] = None
    table = {hosted.url + key: ServerSettings(client=our_client(hosted))}

    async def look_up(context):
        if context.server_url not in table and kind.endswith('Error'):
            raise {'KeyError': KeyError, 'ValueError': ValueError}[kind]
        return table.get(context.server_url)

    gateway = GatewayToolset(sites(hosted, oauth_app(server_settings=table if kind == 'mapping' else look_up)))
    await sign_in(gateway, 'ada', upstream='east')
    assert 'deals of ada' in await deals(gateway, 'east')


@pytest.mark.parametrize('is_function', [False, True])
async def test_the_settings_of_the_whole_url_come_first(hosted, is_function):
    table = {hosted.url: ServerSettings(scopes=['read']), f'{hosted.url}?site=east': ServerSettings(scopes=['write'])}

    async def look_up(context):
        return table.get(context.server_url)

    gateway = GatewayToolset(sites(hosted, oauth_app(server_settings=look_up if is_function else table)))
    for name in ('east', 'west'):
        await sign_in(gateway, 'ada', upstream=name)
    assert [it['scope'] for it in hosted.asked] == ['write', 'read']


async def test_a_lookup_that_fails_does_not_fall_back_on_the_account_of_the_url_without_a_query(hosted):
    async def look_up(context):
        if context.server_url != hosted.url:
            raise ConnectionError
        return ServerSettings(client=our_client(hosted), grant=client_credentials, scopes=[])

    said = await deals(GatewayToolset(sites(hosted, oauth_app(server_settings=look_up), east='?site=east')), 'east')
    assert ('server_settings' in said, hosted.token_requests) == (True, [])


@pytest.mark.parametrize(('made_for', 'resource_has_query'), [('?site=east', True), ('', False)])
async def test_client_credentials_are_sent(hosted, made_for, resource_has_query):
    hosted.resource_has_query = resource_has_query
    auth = ClientCredentialsAuth(
        hosted.url + made_for, issuer=hosted.issuer, client_id='ours', client_secret='s3cret', scopes=[]
    )
    assert 'deals of the robot' in await deals(GatewayToolset(sites(hosted, auth)), 'east')


async def test_client_credentials_for_one_query_are_not_sent_to_another(hosted):
    auth = ClientCredentialsAuth(
        f'{hosted.url}?site=east', issuer=hosted.issuer, client_id='ours', client_secret='s3cret', scopes=[]
    )
    assert 'for a different server URL' in await deals(GatewayToolset(sites(hosted, auth)), 'west')
    assert hosted.token_requests == []


@either_resource
async def test_a_grant_asks_for_the_resource_that_the_server_names(hosted, resource_has_query):
    hosted.resource_has_query, url = resource_has_query, f'{hosted.url}?site=east'
    settings = ServerSettings(client=our_client(hosted), grant=client_credentials, scopes=[])
    gateway = GatewayToolset(sites(hosted, oauth_app(server_settings={url: settings})))
    assert 'deals of the robot' in await deals(gateway, 'east')
    assert [it['resource'] for it in hosted.token_requests] == [url if resource_has_query else hosted.url]


@either_resource
async def test_a_handler_signs_in_during_a_request(hosted, resource_has_query):
    hosted.resource_has_query = resource_has_query
    oauth = oauth_app(authorization_handler=signing_in_as('ada'))
    assert 'deals of ada' in await deals(GatewayToolset(sites(hosted, oauth, east='?site=east')), 'east')


async def test_a_browser_auth_signs_in_to_each_query(hosted):
    hosted.resource_has_query, accounts = True, iter(['east', 'west'])

    async def open_url(url):
        async with httpx.AsyncClient(trust_env=False, verify=False) as browser:
            await browser.get(await consent((await browser.get(url)).headers['location'], next(accounts)))

    gateway = GatewayToolset(sites(hosted, BrowserAuth('tests', open_url=open_url)))
    for name in ('east', 'west', 'east'):
        assert (await gateway.call(f'{name}_list_open_deals')).content[0].text == f'deals of {name}'


@pytest.mark.parametrize('has_own_endpoints', [False, True])
async def test_a_secret_in_the_query_reaches_neither_the_browser_nor_a_log(caplog, has_own_endpoints):
    caplog.set_level(logging.DEBUG)
    with Hosted(resource_has_query=True) as crm:
        endpoints = AuthorizationServerMetadata(**crm._metadata()) if has_own_endpoints else None
        oauth = oauth_app(server_settings={crm.url: ServerSettings(client=our_client(crm, metadata=endpoints))})
        query = '?s=hunter22' if has_own_endpoints else '?api_key=hunter22'
        gateway = GatewayToolset(sites(crm, oauth, crm=query))
        url = await gateway.start_sign_in('crm', user_id='ada', session_id='browser')
        assert parse_qs(urlsplit(url).query)['resource'] == [crm.url]
        await gateway.finish_sign_in(await consent(url, 'ada'), user_id='ada', session_id='browser')
        assert 'deals of ada' in await deals(gateway)
    logged = [it.getMessage() for it in caplog.records if not it.name.startswith('uvicorn')]
    assert any('?***' in line for line in logged)
    assert not [line for line in logged if 'hunter22' in line]


async def test_no_query_reaches_the_browser_from_a_server_without_resource_metadata():
    class Of2025March(Hosted):
        async def _guard(self, seen):
            if 'oauth-protected-resource' in seen.url:
                return JSONResponse({}, 404)
            answer = await super()._guard(seen)
            return JSONResponse({}, 401) if answer and answer.status_code == 401 else answer

    with Of2025March() as crm:
        gateway = GatewayToolset(sites(crm, oauth_app(), crm='?s=hunter22'))
        await sign_in(gateway, 'ada')
        assert 'deals of ada' in await deals(gateway)
    assert [it['resource'] for it in (*crm.asked, *crm.token_requests)] == [crm.url] * 2
