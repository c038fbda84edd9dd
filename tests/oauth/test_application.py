"""Sign-in through a `GatewayToolset`, against FastMCP's authorization server."""

import asyncio
import logging
import re

import pytest
from key_value.aio.stores.filetree import FileTreeStore
from mcp.client.oauth import InMemoryOAuthStore, OAuthError
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from pydantic_ai.capabilities import Instrumentation
from pydantic_ai.models.instrumented import InstrumentationSettings

from pydantic_ai_mcp_gateway import GatewayError, GatewaySearch
from tests.support.authorization import consent, sign_in
from tests.support.model import call, run, search
from tests.support.paused_runs import DEALS, DELETE, SIGN_IN, gateway_to, pausing, resume, sign_ins


async def heard(target, steps, user='ada'):
    outcome = await run(target, *steps, user_id=user)
    return str([part.content for part in outcome.parts])


def asks_for_sign_in(said):
    return bool(re.search('sign.in', said)) and 'deals of' not in said


async def test_two_users_act_with_their_own_accounts_until_one_signs_out(crm):
    async with gateway_to(crm) as gateway:
        assert asks_for_sign_in(await heard(gateway, [search('open deals')]))
        assert gateway.status()['crm'].state != 'down'
        assert await sign_in(gateway, 'ada') == 'crm'
        assert [await gateway.sign_in_status(user_id=user) for user in ('ada', 'bo')] == [{'crm': True}, {'crm': False}]
        assert asks_for_sign_in(await heard(gateway, DEALS, 'bo'))
        await sign_in(gateway, 'bo')
        users = ['ada', 'bo'] * 3
        for user, said in zip(users, await asyncio.gather(*(heard(gateway, DEALS, it) for it in users)), strict=True):
            assert f'deals of {user}' in said
        await gateway.sign_out('crm', user_id='ada')
        assert crm.signed_in == ['bo']
        assert asks_for_sign_in(await heard(gateway, [search('open deals')]))
        assert 'deals of bo' in await heard(gateway, DEALS, 'bo')
    assert all(params.code_challenge for params in crm.provider.asked)


async def test_a_sign_in_to_another_account_takes_effect_within_a_conversation(crm):
    async with gateway_to(crm) as gateway:
        await sign_in(gateway, 'ada', 'work')
        steps = *DEALS, lambda: sign_in(gateway, 'ada', 'home'), call('crm_list_open_deals')
        assert (await run(gateway, *steps, user_id='ada')).answers == ['deals of work', 'deals of home']


async def test_each_expiry_costs_one_refresh_with_the_rotated_token(crm):
    async with gateway_to(crm) as gateway:
        await sign_in(gateway, 'ada')
        again = crm.expire, call('crm_list_open_deals')
        assert (await run(gateway, *DEALS, *again, *again, user_id='ada')).answers == ['deals of ada'] * 3
    assert crm.provider.refreshes == 2


async def test_a_token_that_says_it_has_run_out_is_refreshed_before_it_is_sent(modern_crm):
    modern_crm.provider.lifetime = 1
    async with gateway_to(modern_crm) as gateway:
        await sign_in(gateway, 'ada')
        (first,) = modern_crm.provider.access_tokens
        modern_crm.provider.lifetime = 3600
        await asyncio.sleep(1.1)
        assert 'deals of ada' in await heard(gateway, DEALS)
    assert modern_crm.provider.refreshes == 1
    assert f'Bearer {first}' not in [seen.headers.get('authorization') for seen in modern_crm.seen]


async def test_a_grant_that_the_upstream_revoked_asks_for_a_sign_in_and_is_no_outage(crm):
    async with gateway_to(crm) as gateway:
        await sign_in(gateway, 'ada')
        outcome = await run(gateway, DEALS[0], crm.revoke, DEALS[1], user_id='ada')
        assert asks_for_sign_in(str(outcome.answers))
        assert gateway.status()['crm'].state != 'down'
        assert await gateway.sign_in_status(user_id='ada') == {'crm': False}
        await sign_in(gateway, 'ada')
        assert 'deals of ada' in await heard(gateway, DEALS)


async def test_a_missing_scope_leads_to_a_sign_in_for_it(crm):
    async with gateway_to(crm) as gateway:
        await sign_in(gateway, 'ada')
        assert asks_for_sign_in(await heard(gateway, DELETE))
        assert 'deals of ada' in await heard(gateway, DEALS)
        await sign_in(gateway, 'bo')
        await sign_in(gateway, 'ada')
        assert 'deleted D-7' in await heard(gateway, DELETE)
    assert [params.scopes for params in crm.provider.asked] == [['read'], ['read'], ['read', 'write']]
    assert crm.deleted == [('D-7', 'ada')]


async def test_a_callback_works_only_for_the_user_and_browser_that_began_it(modern_crm):
    async with gateway_to(modern_crm) as gateway:
        callback = await consent(await gateway.start_sign_in('crm', user_id='ada', session_id='hers'), 'ada')
        for user, session in (('bo', 'hers'), ('ada', 'another')):
            with pytest.raises((OAuthError, GatewayError), match='different'):
                await gateway.finish_sign_in(callback, user_id=user, session_id=session)
        assert modern_crm.signed_in == []
        assert await gateway.finish_sign_in(callback, user_id='ada', session_id='hers') == 'crm'


async def test_a_paused_run_resumes_on_another_toolset_and_makes_its_call_once(crm):
    tokens = InMemoryOAuthStore()
    first, second = (gateway_to(crm, tokens, on_sign_in='pause') for _ in range(2))
    await sign_in(first, 'ada')
    paused = await run(pausing(first), DELETE[0], crm.revoke, DELETE[1], SIGN_IN, user_id='ada')
    assert sign_ins(paused) == ['crm']
    await sign_in(second, 'ada')
    paused = await resume(pausing(second), paused, DELETE[1], SIGN_IN)  # Now the scope is missing.
    assert (sign_ins(paused), crm.deleted) == (['crm'], [])
    await sign_in(first, 'ada')
    assert (await resume(pausing(first), paused, DELETE[1])).answers[1:] == ['deleted D-7']
    assert crm.deleted == [('D-7', 'ada')]


async def test_resuming_after_a_sign_in_is_not_an_approval(crm):
    async with gateway_to(crm, approval=['list_*'], on_sign_in='pause') as gateway:
        agent = pausing(gateway)
        await sign_in(gateway, 'ada')
        steps = DEALS[0], lambda: gateway.sign_out('crm', user_id='ada'), DEALS[1], call('crm_sign_in')
        paused = await run(agent, *steps, user_id='ada')
        assert paused.answers[0].endswith('To ask them, call `crm_sign_in`.')
        assert ('crm_sign_in' in paused.shown(-1), sign_ins(paused)) == (True, ['crm'])
        await sign_in(gateway, 'ada')
        paused = await resume(agent, paused, DEALS[1])
        assert (sign_ins(paused), crm.requests('tools/call')) == ([None], [])
        assert (await resume(agent, paused)).answers == ['deals of ada']


async def test_a_catalogue_store_serves_only_who_is_signed_in(crm, tmp_path):
    tokens = InMemoryOAuthStore()

    async def found(user):
        gateway = gateway_to(crm, tokens, store=FileTreeStore(data_directory=tmp_path / 'lists'))
        return (await run(gateway, search('crm_list_open_deals'), user_id=user)).found[0][:1] == ['crm_list_open_deals']

    await sign_in(gateway_to(crm, tokens), 'ada')
    assert [await found('ada'), await found('ada'), len(crm.requests('tools/list'))] == [True, True, 1]
    assert not await found('bo')
    stored = ''.join(path.read_text() for path in (tmp_path / 'lists').rglob('*.json'))
    assert 'list_open_deals' in stored
    assert [secret for secret in crm.secrets if secret in stored] == []
    await gateway_to(crm, tokens).sign_out('crm', user_id='ada')
    assert not await found('ada')


async def test_no_secret_is_in_a_history_a_log_or_a_span(crm, caplog):
    caplog.set_level(logging.DEBUG)
    spans, provider = InMemorySpanExporter(), TracerProvider()
    provider.add_span_processor(SimpleSpanProcessor(spans))
    capabilities = [GatewaySearch(), Instrumentation(InstrumentationSettings(tracer_provider=provider))]
    async with gateway_to(crm, on_sign_in='pause') as gateway:
        agent = pausing(gateway, capabilities=capabilities)
        await sign_in(gateway, 'ada')
        paused = await run(agent, DEALS[0], crm.expire, DEALS[1], *DELETE, SIGN_IN, user_id='ada')
        await sign_in(gateway, 'ada')
        done = await resume(agent, paused, DELETE[1])
        await gateway.sign_out('crm', user_id='ada')
    # The test's browser uses `httpx`, and the authorization server logs its own requests.
    others = ('httpx', 'httpcore', 'uvicorn')
    records = {
        'history': done.result.all_messages_json().decode() + repr(paused.result.output),
        'log': '\n'.join(caplog.handler.format(it) for it in caplog.records if it.name.split('.')[0] not in others),
        'spans': ''.join(span.to_json() for span in spans.get_finished_spans()),
    }
    assert ('deleted D-7' in records['history'], '/token' in records['log'], 'deleted D-7' in records['spans']) == (
        True,
    ) * 3
    assert len(crm.secrets) == 10
    assert [place for place, text in records.items() for secret in crm.secrets if secret in text] == []
