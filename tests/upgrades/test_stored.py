"""What a release has stored is still found by its user, and by nobody else."""

import json
import socket
from unittest.mock import patch

import pytest
from mcp.server.auth.provider import AccessToken, RefreshToken
from mcp.shared.auth import OAuthClientInformationFull
from pydantic import TypeAdapter
from pydantic_ai import DeferredToolRequests
from pydantic_ai.messages import ModelMessagesTypeAdapter

from pydantic_ai_mcp_gateway import GatewayToolset
from tests.support import authorization
from tests.support.hosting import Host
from tests.support.servers import office, small_stdio
from tests.upgrades import scenarios
from tests.upgrades.stored import Tokens, load_store, written

# Their keys took an auth object's attributes for its user, or had a user where processes now share a list.
READ_AGAIN = [
    scenarios.LISTS[name]
    for name in ('auth object', 'fixed auth object and a conversation', 'stdio with an env function')
]


def each(kind, table, having=None):
    cases = [
        pytest.param(table[name], stored, id=f'{release}: {name}')
        for release, name, stored in written(kind)
        if having is None or stored[having]
    ]
    return pytest.mark.parametrize(('scenario', 'stored'), cases)


@pytest.fixture
def attempts(monkeypatch):
    """Refuses and records connections to the ports that lists were read from, which may be anybody's by now."""
    refused, connect = [], socket.socket.connect

    def guarded(self, address):
        if isinstance(address, tuple) and address[1] in scenarios.PORTS:
            refused.append(address)
            raise ConnectionRefusedError
        return connect(self, address)

    monkeypatch.setattr(socket.socket, 'connect', guarded)
    return refused


@pytest.fixture(scope='module')
def upstream():
    host = Host(office()).start()
    yield host
    host.stop()


@pytest.fixture(scope='module')
def running_crm():
    with scenarios.closing_crm() as crm:
        yield crm


@pytest.fixture
def crm(running_crm):
    running_crm.revoke()
    running_crm.closed.clear()
    running_crm.provider.asked.clear()
    return running_crm


async def admitted(crm, entries):
    """The OAuth store, with its tokens made known to `crm` as if it had issued them."""
    provider = crm.provider
    (tokens,) = [entry['value']['tokens'] for entry in entries if entry['key']['kind'] == 'tokens']
    access, refresh, account = tokens['access_token'], tokens['refresh_token'], 'account-of-ada'
    grant = {'client_id': tokens['client']['client_id'], 'scopes': tokens['scopes']}
    provider.clients[grant['client_id']] = OAuthClientInformationFull(
        client_id=grant['client_id'], redirect_uris=[scenarios.PUBLIC_URL], token_endpoint_auth_method='none'
    )
    provider.access_tokens[access] = AccessToken(token=access, subject=account, **grant)
    provider.refresh_tokens[refresh] = RefreshToken(token=refresh, **grant)
    provider.accounts[refresh] = account
    return await Tokens.load(entries, crm.url.removesuffix('/mcp'))


@pytest.fixture
def crm_of_the_pauses(monkeypatch):
    """The address is part of what was approved. Its port may be anybody's by now, so connections to it are diverted."""
    origin, connect = f'http://127.0.0.1:{scenarios.OAUTH_PORT}', socket.socket.connect

    def diverted(self, address):
        return connect(self, ('127.0.0.1', crm.port) if address == ('127.0.0.1', scenarios.OAUTH_PORT) else address)

    def on_any_port(self):
        self.port = 0
        return self.start()

    monkeypatch.setattr(socket.socket, 'connect', diverted)
    monkeypatch.setattr(authorization, 'unused_url', lambda: origin)
    with (
        patch.multiple(authorization.Protected, __enter__=on_any_port, url=f'{origin}/mcp'),
        scenarios.closing_crm() as crm,
    ):
        yield crm


def load_pause(stored):
    history = ModelMessagesTypeAdapter.validate_python(stored['messages'])
    return history, TypeAdapter(DeferredToolRequests).validate_python(stored['requests'])


def test_every_scenario_has_been_written():
    tables = {
        'lists': scenarios.LISTS,
        'results': scenarios.RESULTS,
        'sign-ins': scenarios.SIGN_INS,
        'pauses': scenarios.PAUSES,
    }
    for kind, table in tables.items():
        assert {name for _, name, _ in written(kind)} == set(table)


@each('lists', scenarios.LISTS)
async def test_a_stored_list_is_served_with_no_request_to_those_it_was_stored_for(scenario, stored, attempts):
    async with scenario.users(scenarios.URL, store=await load_store(stored)) as (ada, bo):
        if scenario in READ_AGAIN:
            assert await ada.find('whoami') == await bo.find('whoami') == []
            return
        assert (await ada.find('whoami'), attempts) == (['office_whoami'], [])
        assert await bo.find('whoami') == (['office_whoami'] if scenario.shared else [])


@each('sign-ins', scenarios.SIGN_INS)
async def test_the_list_of_a_signed_in_user_is_served_with_no_request_to_them_alone(scenario, stored, attempts):
    origin = f'http://127.0.0.1:{scenarios.OAUTH_PORT}'
    source = f'{origin}/mcp', await Tokens.load(stored['oauth_store'], origin)
    async with scenario.users(source, store=await load_store(stored['store'])) as (ada, bo):
        assert 'crm_list_open_deals' in await ada.find('open deals')
        assert attempts == []
        assert await bo.find('open deals') == []


@each('results', scenarios.RESULTS)
async def test_a_kept_result_is_read_by_its_owner_alone(scenario, stored, upstream):
    async with scenario.users(upstream.url, store=await load_store(stored['store']), **scenarios.KEEPING) as users:
        hers, his = [await user.call('read_result', handle=stored['handle'], offset=25) for user in users]
    assert hers.startswith(scenarios.LONG_TEXT[25:])
    assert (hers if scenario.shared else 'No result is kept') in his


@each('sign-ins', scenarios.SIGN_INS)
async def test_a_user_stays_signed_in_and_no_other_is(scenario, stored, crm):
    async with scenario.users((crm.url, await admitted(crm, stored['oauth_store']))) as (ada, bo):
        assert 'deals of account-of-ada' in await ada.call('crm_list_open_deals')
        crm.expire()  # The stored refresh token and client must work too.
        assert 'deals of account-of-ada' in await ada.call('crm_list_open_deals')
        assert 'sign in' in await bo.call('crm_list_open_deals')
    assert crm.provider.asked == []


@each('sign-ins', scenarios.SIGN_INS, having='link')
async def test_a_link_that_was_handed_out_signs_in_its_user_and_no_other(scenario, stored, crm):
    async with scenario.users((crm.url, Tokens())) as (ada, _):
        assert [await ada.open(stored['link'], user) for user in ('bo', 'ada')] == [403, 200]
        assert await ada.call('crm_list_open_deals') == 'deals of account-of-ada'


@pytest.mark.parametrize('with_metadata', [True, False], ids=['with metadata', 'history alone'])
@each('pauses', scenarios.PAUSES)
async def test_a_paused_call_runs_once_and_a_sign_in_is_no_approval(scenario, stored, with_metadata, crm_of_the_pauses):
    crm = crm_of_the_pauses
    history, requests = load_pause(stored)
    signed_in = next(it['oauth_store'] for _, name, it in written('sign-ins') if name == 'user_id')
    async with scenario.gateway(crm, await admitted(crm, signed_in)) as gateway:
        outcome = await scenarios.resume(gateway, history, requests, with_metadata=with_metadata)
        has_kept_an_approval = '"approval": {' in json.dumps(stored['messages'])  # From version 2 of the record on.
        if scenario.still_needs_approval and not has_kept_an_approval:
            assert crm.closed == []
            assert outcome.result.output.approvals == requests.approvals
            outcome = await scenarios.resume(
                gateway, outcome.history, outcome.result.output, with_metadata=with_metadata
            )
    assert (outcome.result.output, crm.closed) == ('done', [('D-7', scenario.reason, 'account-of-ada')])


@pytest.mark.parametrize('stored', [stored for *_, stored in written('process-pauses')])
async def test_a_paused_call_of_a_process_runs_once_with_a_new_token_and_not_at_another_site(stored):
    with scenarios.command_on_the_path(small_stdio().command, *small_stdio().args):
        elsewhere = await scenarios.resume(GatewayToolset(scenarios.shop(site='west')), *load_pause(stored))
        gateway = GatewayToolset(scenarios.shop(token='second'))
        first, second = [await scenarios.resume(gateway, *load_pause(stored)) for _ in range(2)]
    assert (elsewhere.answers, len(elsewhere.result.output.approvals)) == ([], 1)
    assert (first.answers, 'has been resumed before' in second.answers[0]) == ([1], True)
