"""One upstream's trouble stays its own."""

import asyncio

import pytest
from fastmcp.server.auth.providers.jwt import StaticTokenVerifier
from mcp.client.oauth import AuthorizationFailedError, InMemoryOAuthStore, OAuthUnavailableError

from pydantic_ai_mcp_gateway import GatewayToolset, Upstream
from pydantic_ai_mcp_gateway.oauth import store_timeouts
from tests.support.authorization import deals, oauth_app, sign_in
from tests.support.clients import ask, client, execute
from tests.support.served_sign_in import PUBLIC_URL, served
from tests.support.servers import office


class BrokenStore(InMemoryOAuthStore):
    async def get(self, key):
        raise ConnectionError


@pytest.mark.parametrize('own_source', ['fixed', 'function'])
async def test_the_pages_ask_only_the_functions_that_the_sign_in_needs(hosted, own_source):
    asked = []

    def recording(name, value):
        return lambda request: asked.append(name) or value

    source = hosted.url if own_source == 'fixed' else lambda request: hosted.url
    upstreams = {
        'mail': Upstream(hosted.url, auth=recording('auth', 'token')),
        'wiki': Upstream(recording('source', hosted.url), auth=oauth_app()),
        'crm': Upstream(source, auth=oauth_app(), headers=recording('headers', {})),
    }
    with served(upstreams, headers=recording('gateway headers', {})) as gateway:
        link = await gateway.link()
        asked.clear()
        assert ((await gateway.follow(link)).status_code, asked) == (200, [])
        assert await gateway.call() == 'deals of ada'


async def test_a_link_for_an_upstream_without_a_sign_in_is_not_found(hosted):
    with served({'crm': Upstream(hosted.url, auth=oauth_app()), 'mail': hosted.url}) as gateway:
        link = await gateway.link()
        assert link.startswith(PUBLIC_URL)
        assert (await gateway.follow(link.replace('=crm', '=mail'))).status_code == 404


async def test_a_sign_in_ends_although_other_upstreams_fail(hosted):
    upstreams = {
        'mail': Upstream(hosted.url, auth=lambda ctx: ctx.deps.missing),
        'wiki': Upstream(hosted.url, auth=oauth_app(BrokenStore())),
        'crm': Upstream(lambda ctx: hosted.url, auth=(oauth := oauth_app())),
    }
    assert await sign_in(GatewayToolset(upstreams), 'ada') == 'crm'
    assert 'deals of ada' in await deals(GatewayToolset({'crm': Upstream(hosted.url, auth=oauth)}))


async def test_a_stale_callback_is_not_blamed_on_another_upstreams_function(hosted):
    upstreams = {
        'mail': Upstream(hosted.url, auth=lambda ctx: ctx.deps.missing),
        'crm': Upstream(hosted.url, auth=oauth_app()),
    }
    with pytest.raises(AuthorizationFailedError, match='unknown or expired'):
        await GatewayToolset(upstreams).finish_sign_in(f'{PUBLIC_URL}/?state=gone', user_id='ada', session_id='browser')


@pytest.mark.parametrize('query', ['', '?site=east'])
async def test_a_sign_out_that_the_store_fails_raises_the_documented_error(hosted, query):
    gateway = GatewayToolset({'crm': Upstream(hosted.url + query, auth=oauth_app(BrokenStore()))})
    with pytest.raises(OAuthUnavailableError):
        await gateway.sign_out('crm', user_id='ada')


class HangingStore(InMemoryOAuthStore):
    """It answers while `is_up` is set, and counts the reads that it has kept waiting."""

    def __init__(self):
        super().__init__()
        self.is_up, self.kept_waiting = True, 0

    async def get(self, key):
        if not self.is_up:
            self.kept_waiting += 1
            await asyncio.Event().wait()
        return await super().get(key)


@pytest.fixture
def short_wait(monkeypatch):
    monkeypatch.setattr(store_timeouts, '_WAIT', 0.3)


async def test_a_store_that_hangs_costs_only_its_own_upstreams(hosted, short_wait):
    store = HangingStore()
    upstreams = {'crm': Upstream(hosted.url, auth=oauth_app(store)), 'wiki': Upstream(hosted.url, auth=oauth_app())}
    async with GatewayToolset(upstreams) as gateway:
        assert 'sign in' in await deals(gateway)  # This is remembered, and must not be taken for the state below.
        for name in upstreams:
            await sign_in(gateway, 'ada', upstream=name)
        store.is_up = False
        assert 'deals of ada' in await deals(gateway, 'wiki')
        assert store.kept_waiting == 1
        said = await deals(gateway)
        assert ('The OAuth store is not answering' in said, 'sign in' in said) == (True, False)
        with pytest.raises(OAuthUnavailableError):
            await gateway.sign_in_status(user_id='ada')
        store.is_up = True
        assert 'deals of ada' in await deals(gateway)


async def test_a_store_that_hangs_leaves_a_served_client_the_other_upstreams(hosted, short_wait):
    store = HangingStore()
    store.is_up = False
    verifier = StaticTokenVerifier({'token': {'client_id': 'editor', 'sub': 'ada'}})
    upstreams = {'crm': Upstream(hosted.url, auth=oauth_app(store)), 'office': office()}
    with served(upstreams, auth=verifier, identity=None) as gateway:
        async with client(gateway.url, {'Authorization': 'Bearer token'}) as connected:
            found = await ask(connected, 'discover_tools', query='send invoice')
            assert found['tools'][0]['name'] == 'office_send_invoice'
            assert 'The OAuth store is not answering' in await execute(connected, 'crm_list_open_deals')
    assert hosted.seen == []


async def test_a_run_can_follow_a_failure_that_the_application_has_caught(hosted):
    upstreams = {
        'crm': Upstream(hosted.url, auth=oauth_app(BrokenStore())),
        'wiki': Upstream(hosted.url, auth=oauth_app()),
    }
    gateway = GatewayToolset(upstreams)
    with pytest.raises(OAuthUnavailableError):
        await gateway.sign_in_status(user_id='ada')
    assert 'sign in' in await deals(gateway, 'wiki')
