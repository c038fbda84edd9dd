"""Sign-in links to an upstream whose URL a function builds from a header that only the client sends."""

import json
from pathlib import Path

import pytest
from inline_snapshot import snapshot
from mcp.client.oauth import AuthContext, InMemoryOAuthStore, StoreKey

from pydantic_ai_mcp_gateway import Upstream
from pydantic_ai_mcp_gateway._utils import digest
from tests.support.authorization import oauth_app
from tests.support.clients import client, execute
from tests.support.served_sign_in import PUBLIC_URL, served


def by_header(crm, store, browsers_url):
    def source(request):
        return crm.url + request.headers['x-end'] if 'x-end' in request.headers else browsers_url

    return {'crm': Upstream(source, auth=oauth_app(store=store))}


async def call(gateway, end, user='ada'):
    async with client(gateway.url, {'X-User': user, 'X-End': end}) as connected:
        return await execute(connected, 'crm_list_open_deals')


async def link(gateway, end, user='ada'):
    return json.loads(await call(gateway, end, user))['links'][0]['url']


@pytest.mark.parametrize('browsers_query', ['', '?site=east', '?site=other'])
async def test_a_link_signs_in_to_the_clients_query_on_any_replica(hosted, browsers_query):
    queries, store = {'east': '?site=east', 'west': '?site=west', 'main': ''}, InMemoryOAuthStore()
    with (
        served(by_header(hosted, store, hosted.url + browsers_query)) as gateway,
        served(by_header(hosted, store, hosted.url + browsers_query)) as replica,
    ):
        links = {account: await link(gateway, query) for account, query in queries.items()}
        for account, url in links.items():
            assert 'east' not in url and 'west' not in url
            (await replica.follow(url, account=account)).raise_for_status()
        said = [await call(gateway, query) for query in queries.values()]
    assert said == ['deals of east', 'deals of west', 'deals of main']


async def test_a_link_to_another_path_than_the_browser_gets_says_why_it_fails(hosted, caplog):
    with served(by_header(hosted, InMemoryOAuthStore(), f'{hosted.url}/elsewhere')) as gateway:
        page = await gateway.follow(await link(gateway, '?site=west'))
    assert (page.status_code, 'Ask for a new link' in page.text, hosted.asked) == (400, True, [])
    assert [it.getMessage() for it in caplog.records if it.levelname == 'ERROR'] == snapshot(
        [
            "The `source` function of upstream 'crm' gave a browser another URL than the one that its sign-in link was made for. If a new link fails too, have it give both the same host and path."
        ]
    )


async def test_a_user_cannot_borrow_the_query_of_anothers_link(hosted):
    with served(by_header(hosted, InMemoryOAuthStore(), hosted.url)) as gateway:
        adas = await link(gateway, '?site=west')
        page = await gateway.follow(adas.replace(digest('ada'), digest('bob')), user='bob')
    assert (page.status_code, hosted.asked) == (400, [])


async def test_a_query_stored_in_version_1_is_used(hosted):
    fixture = json.loads((Path(__file__).parents[1] / 'fixtures/linked-query-v1.json').read_text())
    store, at = InMemoryOAuthStore(), digest('ada', f'{hosted.url}?site=west')
    key = StoreKey(kind=fixture['kind'], context=AuthContext(server_url=hosted.url, user_id='ada'), id=at)
    await store.compare_and_set(key, None, fixture['value'], None)
    with served(by_header(hosted, store, hosted.url)) as gateway:
        await gateway.follow(f'{PUBLIC_URL}/sign-in?upstream=crm&for={digest("ada")}&at={at}')
        assert await call(gateway, '?site=west') == 'deals of ada'
