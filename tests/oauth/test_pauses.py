"""How a model asks for a sign-in, and what a pause leaves in the history and the token store."""

import asyncio
import json
from dataclasses import replace
from functools import partial
from pathlib import Path
from urllib.parse import unquote

import pytest
from mcp.client.oauth import AuthContext, InMemoryOAuthStore, StoreKey
from pydantic_ai import ApprovalRequired, DeferredToolResults, ToolApproved, WrapperToolset
from pydantic_ai.capabilities import AbstractCapability
from pydantic_ai.messages import ModelRequest, ModelResponse, ToolCallPart

from pydantic_ai_mcp_gateway import CredentialsError, GatewaySearch, GatewayToolset, Upstream
from tests.support.authorization import oauth_app, sign_in
from tests.support.model import User, call, eventually, run, search, use
from tests.support.paused_runs import DEALS, DELETE, gateway_to, pausing, resume, sign_ins

FIXTURES = Path(__file__).parents[1] / 'fixtures'


@pytest.mark.parametrize('how', ['GatewaySearch', 'behind a wrapper', 'built-in search'])
async def test_the_model_asks_for_a_sign_in_before_it_has_seen_a_tool(modern_crm, how):
    gateway = gateway_to(modern_crm, on_sign_in='pause')
    toolset = gateway.renamed({}) if how == 'behind a wrapper' else gateway
    agent = pausing(toolset, **{'capabilities': []} if how == 'built-in search' else {})
    paused = await run(agent, search('crm deals'), call('crm_sign_in'), user_id='ada')
    assert (paused.found, sign_ins(paused)) == ([['crm_sign_in']], ['crm'])
    assert sign_ins(await resume(agent, paused)) == ['crm']  # Nobody has signed in yet.
    await sign_in(gateway, 'ada')
    answers = (await resume(agent, paused, *DEALS)).answers
    assert answers[0].startswith('The user is signed in to crm.') and 'deals of ada' in answers[1]


async def test_with_no_user_nothing_is_sent_and_the_error_says_what_to_set(host):
    upstream = host()
    with pytest.raises(CredentialsError, match='Pass `user_id=`, or give the gateway an `identity`'):
        await run(gateway_to(upstream), *DEALS)
    assert upstream.seen == []


async def test_identity_names_the_user_and_a_web_route_may_give_either_form(modern_crm):
    gateway = gateway_to(modern_crm, identity=lambda ctx: ctx.deps.name)
    await sign_in(gateway, 'ada')
    assert 'deals of ada' in (await run(gateway, *DEALS, user='ada', user_id='other')).answers[0]
    assert await gateway.sign_in_status(user_id='other', deps=User('ada')) == {'crm': True}
    assert await gateway.sign_in_status(user_id='other') == {'crm': False}


@pytest.mark.parametrize('proof', ['history', 'metadata'])
async def test_a_pause_of_version_1_that_was_for_a_sign_in_approves_nothing(modern_crm, proof):
    gateway = gateway_to(modern_crm, approval=['list_*'], on_sign_in='pause')
    await sign_in(gateway, 'ada')
    ids = 'after-approval', 'after-sign-in', 'unknown'
    calls = [ToolCallPart('crm_list_open_deals', {}, it) for it in ids]
    noted = json.loads((FIXTURES / 'pauses-v1.json').read_text()) if proof == 'history' else None
    handed_back = {ids[0]: {'tool': 'crm_list_open_deals', 'arguments': {}}, ids[1]: {'sign_in': 'crm'}}
    yes = DeferredToolResults(approvals=dict.fromkeys(ids, True), metadata={} if noted else handed_back)
    history = [ModelRequest.user_text_prompt('Go.'), ModelResponse(calls, metadata=noted)]
    outcome = await run(
        pausing(gateway), prompt=None, message_history=history, deferred_tool_results=yes, user_id='ada'
    )
    assert [it.tool_call_id for it in outcome.result.output.approvals] == ['after-sign-in', 'unknown']


async def test_scopes_stored_in_version_1_are_asked_for_by_another_process(modern_crm):
    fixture, tokens = json.loads((FIXTURES / 'missing-scopes-v1.json').read_text()), InMemoryOAuthStore()
    key = StoreKey(kind=fixture['kind'], context=AuthContext(server_url=modern_crm.url, user_id='ada'))
    await tokens.compare_and_set(key, None, fixture['value'], None)
    url = await gateway_to(modern_crm, tokens).start_sign_in('crm', user_id='ada', session_id='browser')
    assert 'deals:write' in unquote(url)


async def asking_hook(ctx, call_tool, name, args):
    if not ctx.tool_call_approved:
        raise ApprovalRequired
    return await call_tool(name, args)


class AskingCapability(AbstractCapability):
    async def before_tool_execute(self, ctx, *, call, tool_def, args):
        if 'tool' in (tool_def.metadata or {}) and not ctx.tool_call_approved:
            raise ApprovalRequired
        return args


def without_records(paused):
    """As a browser returns the history."""
    paused.result.all_messages()[:] = [replace(it, metadata=None) for it in paused.history]
    assert not any(it.metadata for it in paused.history)
    return paused


@pytest.mark.parametrize('keep', [lambda paused: paused, without_records], ids=['with records', 'without'])
@pytest.mark.parametrize('asker', ['policy', 'hook', 'wrapper', 'capability'])
async def test_a_call_that_someone_may_ask_about_is_not_the_one_that_pauses_for_a_sign_in(modern_crm, asker, keep):
    hook = asking_hook if asker == 'hook' else None
    gateway = gateway_to(
        modern_crm, approval='list_*' if asker == 'policy' else None, on_sign_in='pause', process_tool_call=hook
    )
    wrapped = gateway.approval_required(lambda ctx, tool, args: 'tool' in (tool.metadata or {}))
    capabilities = [GatewaySearch(), *[AskingCapability()] * (asker == 'capability')]
    agent = pausing(wrapped if asker == 'wrapper' else gateway, capabilities=capabilities)
    paused = await run(agent, DEALS[1], call('crm_sign_in'), user_id='ada')
    assert [it.tool_name for it in paused.result.output.approvals] == ['crm_sign_in']
    await sign_in(gateway, 'ada')
    asked = await resume(agent, keep(paused), DEALS[1])
    assert (sign_ins(asked), modern_crm.requests('tools/call')) == ([None], [])
    assert 'deals of ada' in (await resume(agent, keep(asked))).answers[0]


@pytest.mark.parametrize('prefix', ['', 'work_'])
@pytest.mark.parametrize('capabilities', [[GatewaySearch()], []], ids=['GatewaySearch', 'built-in search'])
async def test_a_call_that_needs_a_sign_in_leaves_the_pause_to_the_sign_in_tool(modern_crm, capabilities, prefix):
    gateway = gateway_to(modern_crm, on_sign_in='pause')
    agent = pausing(gateway.prefixed('work') if prefix else gateway, capabilities=capabilities)
    find, delete = use(f'{prefix}crm_delete_deal', deal='D-7')
    await sign_in(gateway, 'ada')  # Without the scope for a write.
    paused = await run(agent, find, delete, call(f'{prefix}crm_sign_in'), user_id='ada')
    assert paused.answers[0].endswith(f'To ask them, call `{prefix}crm_sign_in`.')
    assert [name for name in paused.shown(2) if 'sign_in' in name] == [f'{prefix}crm_sign_in']
    assert [it.tool_name for it in paused.result.output.approvals] == [f'{prefix}crm_sign_in']
    await sign_in(gateway, 'ada')
    assert (await resume(agent, without_records(paused), delete)).answers[1:] == ['deleted D-7']


@pytest.mark.parametrize('capabilities', [[GatewaySearch()], []], ids=['GatewaySearch', 'built-in search'])
@pytest.mark.parametrize('sender', ['hook', 'wrapper'])
async def test_a_write_that_ran_beside_a_refused_one_is_not_repeated(modern_crm, sender, capabilities):
    async def refuse_late(seen):
        if seen.params.get('arguments') == {'deal': 'D-8'} and not modern_crm.provider.asked[1:]:
            await eventually(lambda: modern_crm.deleted)
            return await demand_scope(seen)

    async def both(send):
        return await asyncio.gather(*(send({'deal': deal}) for deal in ('D-8', 'D-7')))

    async def hook(ctx, call_tool, name, args):
        return await both(partial(call_tool, name))

    class Twice(WrapperToolset):
        async def call_tool(self, name, args, ctx, tool):
            send = partial(self.wrapped.call_tool, name, ctx=ctx, tool=tool)
            if name != 'crm_delete_deal':
                return await send(args)
            return (await both(send))[0]

    demand_scope, modern_crm.intercept = modern_crm.intercept, refuse_late
    gateway = gateway_to(modern_crm, on_sign_in='pause', process_tool_call=hook if sender == 'hook' else None)
    agent = pausing(Twice(gateway) if sender == 'wrapper' else gateway, capabilities=capabilities)
    await sign_in(gateway, 'ada')
    paused = await run(agent, *DELETE, call('crm_sign_in'), user_id='ada')
    assert 'A part of this call was sent all the same' in paused.answers[0]
    assert [it.tool_name for it in paused.result.output.approvals] == ['crm_sign_in']
    await sign_in(gateway, 'ada')
    await resume(agent, paused)
    assert modern_crm.deleted == [('D-7', 'ada')]


async def test_an_edited_call_does_not_pause_for_a_sign_in(modern_crm):
    gateway = gateway_to(modern_crm, approval='writes', on_sign_in='pause')
    await sign_in(gateway, 'ada')
    paused = await run(pausing(gateway), *DELETE, user_id='ada')
    edit = {paused.result.output.approvals[0].tool_call_id: ToolApproved(override_args={'deal': 'D-8'})}
    options = {'message_history': paused.history, 'deferred_tool_results': DeferredToolResults(approvals=edit)}
    outcome = await run(pausing(gateway), prompt=None, user_id='ada', **options)
    assert outcome.answers[0].endswith('call `crm_sign_in`.')


async def test_a_name_that_the_model_makes_up_before_a_sign_in_does_not_become_a_tool(modern_crm):
    agent = pausing(gateway_to(modern_crm, approval='writes', on_sign_in='pause'))
    outcome = await run(agent, call('crm_launch_rockets'), search('launch rockets'), user_id='ada')
    assert 'crm_sign_in' in outcome.answers[0]
    assert (outcome.found, sorted(outcome.shown(-1))) == ([['crm_sign_in']], ['crm_sign_in', 'search_tools'])


@pytest.mark.parametrize('since', ['signed in', 'lost the server'])
async def test_the_sign_in_tool_is_not_offered_or_found_once_it_is_of_no_use(modern_crm, since):
    urls = [modern_crm.url]
    gateway = GatewayToolset({'crm': Upstream(lambda ctx: urls[-1], auth=oauth_app())}, on_sign_in='pause')
    first = await run(pausing(gateway), search('hello there'), user_id='ada')
    assert first.shown(1) == ['search_tools', 'crm_sign_in']
    if since == 'signed in':
        await sign_in(gateway, 'ada')
    else:
        urls.append(None)
    later = await run(pausing(gateway), search('hello there'), message_history=first.history, user_id='ada')
    assert (later.shown(0), later.shown(1), later.found) == (['search_tools'], ['search_tools'], [[]])
