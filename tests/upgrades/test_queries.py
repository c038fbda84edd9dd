"""A release stored one sign-in for all the URLs that differ in their query. It works until each has its own."""

import json
from pathlib import Path

import pytest

from pydantic_ai_mcp_gateway import GatewayToolset, Upstream
from tests.support.authorization import deals, oauth_app, sign_in, signing_in_as
from tests.support.hosted import Hosted
from tests.upgrades.stored import Tokens

FIXTURES = Path(__file__).parents[1] / 'fixtures'


@pytest.fixture
def crm():
    with Hosted(gives_refresh_tokens=True) as server:
        yield server


async def load(crm, fixture):
    """A store with the fixture's sign-in, which `crm` knows as that of the account `old`."""
    entries = json.loads((FIXTURES / fixture).read_text())
    (tokens,) = [it['value']['tokens'] for it in entries if it['key']['kind'] == 'tokens']
    crm.clients[tokens['client']['client_id']] = {}
    crm.access_tokens[tokens['access_token']] = crm.refresh_tokens[tokens['refresh_token']] = 'old'
    return await Tokens.load(entries, crm.origin)


@pytest.fixture
async def tokens(crm):
    return await load(crm, 'sign-in-with-a-query-f897586.json')


def gateway_to(crm, tokens, names=('east', 'west')):
    oauth = oauth_app(tokens)
    urls = {name: crm.url if name == 'main' else f'{crm.url}?site={name}' for name in names}
    return GatewayToolset({name: Upstream(url, auth=oauth) for name, url in urls.items()})


async def test_it_serves_every_query_through_refreshes_and_no_other_user(crm, tokens):
    gateway = gateway_to(crm, tokens, ('east', 'west', 'main'))
    for name in ('east', 'west', 'main', 'east'):
        assert 'deals of old' in await deals(gateway, name)
        crm.access_tokens.clear()  # Each refresh token works once.
        await forget_rejections(tokens)
    assert 'sign in' in await deals(gateway, 'east', user='bo')
    assert crm.asked == []


async def forget_rejections(tokens):
    """The SDK stops refreshing when three tokens in a row have been refused within a minute."""
    for key, value in list(tokens.held.items()):
        if key.kind == 'tokens':
            await tokens.compare_and_set(key, value, json.dumps(json.loads(value) | {'rejections': 0}), None)


async def test_a_new_sign_in_replaces_it_for_one_query(crm, tokens):
    gateway = gateway_to(crm, tokens)
    await sign_in(gateway, 'ada', 'new', 'west')
    assert 'deals of new' in await deals(gateway, 'west')
    assert 'deals of old' in await deals(gateway, 'east')


@pytest.mark.parametrize('has_signed_in_again', [False, True])
@pytest.mark.parametrize('other', ['east', 'main'])
async def test_it_is_revoked_with_the_last_sign_out(crm, tokens, has_signed_in_again, other):
    gateway = gateway_to(crm, tokens, (other, 'west'))
    if has_signed_in_again:
        await sign_in(gateway, 'ada', 'new', 'west')
    await gateway.sign_out('west', user_id='ada')
    assert await gateway.sign_in_status(user_id='ada') == {other: True, 'west': False}
    assert 'deals of old' in await deals(gateway, other)
    assert 'sign in' in await deals(gateway, 'west')
    await gateway.sign_out(other, user_id='ada')
    assert await gateway.sign_in_status(user_id='ada') == {other: False, 'west': False}
    assert crm.refresh_tokens == {}
    await sign_in(gateway, 'ada', 'newer', 'west')
    assert 'deals of newer' in await deals(gateway, 'west')


async def test_a_sign_out_also_revokes_one_that_has_been_replaced(crm, tokens):
    gateway = gateway_to(crm, tokens, ['west'])
    await sign_in(gateway, 'ada', 'new', 'west')
    await gateway.sign_out('west', user_id='ada')
    assert (crm.refresh_tokens, [key for key, value in tokens.held.items() if value and key.context]) == ({}, [])


async def test_one_in_another_store_does_not_keep_it_from_being_revoked(crm, tokens):
    other = oauth_app(authorization_handler=signing_in_as('other'))
    await other.auth(crm.url, user_id='ada').authorize()
    apps = {'east': oauth_app(tokens), 'west': other}
    gateway = GatewayToolset({name: Upstream(f'{crm.url}?site={name}', auth=app) for name, app in apps.items()})
    await gateway.sign_out('east', user_id='ada')
    assert list(crm.refresh_tokens.values()) == ['other']


async def test_a_sign_in_with_the_mark_of_version_1_is_for_its_own_url_alone(crm):
    gateway = gateway_to(crm, await load(crm, 'sign-in-mark-v1.json'), ('main', 'west'))
    crm.access_tokens.clear()  # A refresh keeps the mark.
    assert 'deals of old' in await deals(gateway, 'main')
    assert await gateway.sign_in_status(user_id='ada') == {'main': True, 'west': False}
