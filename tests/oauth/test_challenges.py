"""What a server says when it refuses a request reaches the next sign-in, the status and the people concerned."""

import json
import threading
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import pytest
from inline_snapshot import snapshot
from mcp.client.oauth import AuthContext, InMemoryOAuthStore, StoreKey
from pydantic_ai import DeferredToolRequests, DeferredToolResults
from starlette.responses import JSONResponse

from pydantic_ai_mcp_gateway import GatewayToolset, SignInRequiredError, Upstream, UpstreamError
from pydantic_ai_mcp_gateway.oauth import refusals
from tests.support.authorization import deals, oauth_app, sign_in, signing_in_as
from tests.support.model import agent_with, call, eventually, run, search, use
from tests.support.served_sign_in import served

TOOL = 'crm_list_open_deals'


def gateway_to(crm, store=None, query='', **options):
    return GatewayToolset({'crm': Upstream(crm.url + query, auth=oauth_app(store))}, **options)


def wrong_audience(token):
    return f', error="invalid_token", error_description="{token} has the wrong audience"'


async def failure(gateway):
    with pytest.raises(UpstreamError) as raised:
        await gateway.call(TOOL, user_id='ada')
    return raised.value


@pytest.fixture
def call_guard(hosted):
    """It lists for anyone, and its metadata and scope can be learnt only from a refused call."""
    hosted.guards_only_calls, hosted.challenge = True, ', scope="read"'
    hosted.resource_path, hosted.issuer_path = '/metadata/deals', '/accounts'
    return hosted


@pytest.mark.parametrize('query', ['', '?site=east'])
async def test_another_process_signs_in_with_the_challenge_of_a_call(call_guard, query):
    store = InMemoryOAuthStore()
    assert 'needs this user to sign in' in await deals(gateway := gateway_to(call_guard, store, query))
    await sign_in(gateway_to(call_guard, store, query), 'ada')
    assert 'deals of ada' in await deals(gateway)
    assert [it['scope'] for it in call_guard.asked] == ['read']


async def test_a_served_gateway_signs_in_with_the_challenge_of_a_call(call_guard):
    with served({'crm': Upstream(call_guard.url, auth=oauth_app())}) as gateway:
        await gateway.sign_in()
        assert await gateway.call() == 'deals of ada'
    assert [it['scope'] for it in call_guard.asked] == ['read']


@pytest.mark.parametrize('signs_out', [False, True])
async def test_a_challenge_serves_later_sign_ins_until_another_replaces_it(call_guard, signs_out):
    call_guard.challenge, gateway = ', scope="deals"', gateway_to(call_guard)
    await deals(gateway)
    await sign_in(gateway, 'ada')
    if signs_out:
        await gateway.sign_out('crm', user_id='ada')
    await sign_in(gateway, 'ada')
    call_guard.challenge = ', scope="sales"'
    await gateway.sign_out('crm', user_id='ada')
    await deals(gateway)
    await sign_in(gateway, 'ada')
    assert [it['scope'] for it in call_guard.asked] == ['deals', 'deals', 'sales']


async def test_the_scopes_of_one_users_challenges_add_up_and_are_theirs_alone(hosted):
    hosted.guards_only_calls, gateway = True, gateway_to(hosted)
    for user, scope in [('ada', 'read'), ('bo', 'admin'), ('ada', 'write')]:
        hosted.challenge = f', scope="{scope}"'
        await deals(gateway, user=user)
    await sign_in(gateway, 'ada')
    assert hosted.asked[-1]['scope'] == 'read write'


async def test_a_missing_scope_is_added_to_those_that_the_user_has(call_guard):
    gateway = gateway_to(call_guard)
    await deals(gateway)
    await sign_in(gateway, 'ada')
    call_guard.challenge, call_guard.complaint = '', lambda token: ', error="insufficient_scope", scope="write"'
    assert (await failure(gateway)).scopes == ('write',)
    assert await gateway.sign_in_status(user_id='ada') == {'crm': True}
    await sign_in(gateway, 'ada')
    assert call_guard.asked[-1]['scope'] == 'read write'
    assert str(await failure(gateway)) == snapshot(
        "Upstream 'crm' refused the token of a new sign-in (HTTP 403), which was not granted the scope write. It will not help to sign in again straight away."
    )


async def test_a_challenge_stored_in_version_1_is_used(call_guard):
    fixture = json.loads((Path(__file__).parents[1] / 'fixtures/challenge-v1.json').read_text())
    key, store = (
        StoreKey(kind=fixture['kind'], context=AuthContext(server_url=call_guard.url, user_id='ada')),
        InMemoryOAuthStore(),
    )
    await store.compare_and_set(key, None, fixture['value'].replace('{origin}', call_guard.origin), None)
    url = await gateway_to(call_guard, store).start_sign_in('crm', user_id='ada', session_id='browser')
    assert parse_qs(urlsplit(url).query)['scope'] == ['read']


@pytest.mark.parametrize('gives_refresh_tokens', [False, True])
async def test_the_status_turns_false_in_every_process_once_a_request_finds_the_token_revoked(
    hosted, gives_refresh_tokens
):
    hosted.gives_refresh_tokens, store = gives_refresh_tokens, InMemoryOAuthStore()
    gateway, other = gateway_to(hosted, store), gateway_to(hosted, store)
    await sign_in(gateway, 'ada')
    hosted.revoke()
    assert await other.sign_in_status(user_id='ada') == {'crm': True}
    assert isinstance(await failure(gateway), SignInRequiredError)
    assert await other.sign_in_status(user_id='ada') == {'crm': False}
    await sign_in(other, 'ada')
    assert await gateway.sign_in_status(user_id='ada') == {'crm': True}


async def test_the_status_turns_true_again_if_the_refusal_was_a_passing_fault(hosted):
    gateway = gateway_to(hosted)
    await sign_in(gateway, 'ada')
    hosted.complaint = lambda token: ''
    await failure(gateway)
    assert await gateway.sign_in_status(user_id='ada') == {'crm': False}
    hosted.complaint = None
    await gateway.call(TOOL, user_id='ada')
    assert await gateway.sign_in_status(user_id='ada') == {'crm': True}


@pytest.mark.parametrize('gives_refresh_tokens', [False, True])
@pytest.mark.parametrize('guards_only_calls', [False, True])
async def test_a_run_does_not_pause_again_for_a_new_token_that_is_refused(
    hosted, caplog, gives_refresh_tokens, guards_only_calls
):
    vars(hosted).update(gives_refresh_tokens=gives_refresh_tokens, guards_only_calls=guards_only_calls)
    hosted.complaint, gateway = wrong_audience, gateway_to(hosted, on_sign_in='pause')
    agent = agent_with(gateway, output_type=[str, DeferredToolRequests])
    paused = await run(
        agent, *(use(TOOL) if guards_only_calls else [search('crm')]), call('crm_sign_in'), user_id='ada'
    )
    await sign_in(gateway, 'ada')
    yes = DeferredToolResults(approvals={it.tool_call_id: True for it in paused.result.output.approvals})
    options = {'prompt': None, 'message_history': paused.history, 'deferred_tool_results': yes, 'user_id': 'ada'}
    resumed = await run(agent, *[call(TOOL)] * guards_only_calls, **options)
    assert resumed.result.output == 'done'
    assert resumed.answers[-1] == snapshot(
        "Upstream 'crm' refused the token of a new sign-in (HTTP 401): *** has the wrong audience. It will not help to sign in again straight away."
    )
    assert '*** has the wrong audience' in caplog.text
    assert await gateway.sign_in_status(user_id='ada') == {'crm': False}


async def test_a_served_gateway_gives_the_reason_and_no_link_for_a_new_token_that_is_refused(hosted):
    hosted.complaint = wrong_audience
    with served({'crm': Upstream(hosted.url, auth=oauth_app())}) as gateway:
        await gateway.sign_in()
        answer = await gateway.call()
    assert ('*** has the wrong audience' in answer['message'], 'links' in answer) == (True, False)


async def test_a_refusal_without_a_reason_is_final_after_the_second_sign_in_but_not_for_ever(call_guard, monkeypatch):
    call_guard.complaint, gateway = lambda token: '', gateway_to(call_guard)
    for _ in range(2):
        assert isinstance(await failure(gateway), SignInRequiredError)
        await sign_in(gateway, 'ada')
    assert not isinstance(await failure(gateway), SignInRequiredError)
    monkeypatch.setattr(refusals, '_NEW_FOR', 0)
    assert isinstance(await failure(gateway), SignInRequiredError)


async def test_a_token_that_is_said_to_be_revoked_asks_for_a_sign_in(hosted):
    hosted.complaint, gateway = lambda token: ', error_description="Revoked by an admin"', gateway_to(hosted)
    await sign_in(gateway, 'ada')
    assert str(await failure(gateway)) == snapshot(
        "Upstream 'crm' needs this user to sign in (HTTP 401): Revoked by an admin."
    )


@pytest.mark.parametrize('query', ['', '?site=east'])
async def test_a_new_token_that_is_refused_asks_for_a_sign_in_if_the_issuer_has_changed(call_guard, query):
    gateway = gateway_to(call_guard, query=query)
    await failure(gateway)
    await sign_in(gateway, 'ada')
    call_guard.resource_path, call_guard.issuer_path = '/metadata/moved', '/other-accounts'
    call_guard.complaint = lambda token: ', error_description="Unknown issuer"'
    assert isinstance(await failure(gateway), SignInRequiredError)

    await sign_in(gateway, 'ada')
    first, second = (it['client_id'] for it in call_guard.asked)
    assert first != second
    assert 'It will not help to sign in again' in str(await failure(gateway))
    call_guard.complaint = None
    assert 'deals of ada' in await deals(gateway)


@pytest.mark.parametrize('hangs', [False, True])
async def test_the_refusal_of_a_new_token_is_final_if_the_issuer_cannot_be_looked_up(hosted, monkeypatch, hangs):
    await sign_in(gateway := gateway_to(hosted), 'ada')
    guard, has_failed = hosted.intercept, threading.Event()

    async def withhold_metadata(seen):
        if '/.well-known/' not in seen.url:
            return await guard(seen)
        if hangs:
            await eventually(has_failed.is_set)
        return JSONResponse({}, 503)

    hosted.complaint, hosted.intercept = wrong_audience, withhold_metadata
    monkeypatch.setattr(refusals, '_DISCOVERY_WAIT', 0.2)
    error = await failure(gateway)
    has_failed.set()
    assert 'has the wrong audience. It will not help' in str(error)


async def test_a_reason_in_the_body_is_given_too(hosted):
    await sign_in(gateway := gateway_to(hosted), 'ada')

    async def refuse(seen):
        return JSONResponse({'error': 'invalid_token', 'error_description': 'wrong audience'}, 401)

    hosted.intercept = refuse
    assert '(HTTP 401): wrong audience. It will not help' in str(await failure(gateway))


async def test_the_reason_is_given_after_a_handlers_sign_in(hosted):
    hosted.complaint = wrong_audience
    gateway = GatewayToolset({'crm': Upstream(hosted.url, auth=oauth_app(authorization_handler=signing_in_as('ada')))})
    assert '*** has the wrong audience' in str(await failure(gateway))
    assert len(hosted.asked) == 1


async def test_the_sign_in_tool_pauses_for_a_token_that_only_calls_find_revoked(call_guard):
    gateway = gateway_to(call_guard, on_sign_in='pause')
    await failure(gateway)
    await sign_in(gateway, 'ada')
    call_guard.revoke()
    await failure(gateway)
    agent = agent_with(gateway, output_type=[str, DeferredToolRequests])
    outcome = await run(agent, call('crm_sign_in'), user_id='ada')
    assert list(outcome.result.output.metadata.values()) == [{'sign_in': 'crm'}]


async def test_a_demand_for_a_scope_need_not_name_the_metadata_again(call_guard):
    gateway, guard = gateway_to(call_guard), call_guard.intercept
    await deals(gateway)
    await sign_in(gateway, 'ada')

    async def demand_scope(seen):
        challenge = {'WWW-Authenticate': 'Bearer error="insufficient_scope", scope="write"'}
        return JSONResponse({}, 403, challenge) if seen.method == 'tools/call' else await guard(seen)

    call_guard.intercept = demand_scope
    await failure(gateway)
    await sign_in(gateway, 'ada')
    assert call_guard.asked[-1]['scope'] == 'read write'
