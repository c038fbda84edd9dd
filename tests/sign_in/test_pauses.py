"""How a model asks for a sign-in, and what a pause leaves in the history and the token store."""

import json
from pathlib import Path
from urllib.parse import unquote

import pytest
from mcp.client.oauth import AuthContext, InMemoryOAuthStore, StoreKey
from pydantic_ai import ApprovalRequired, DeferredToolResults
from pydantic_ai.messages import ModelRequest, ModelResponse, ToolCallPart

from pydantic_ai_mcp_gateway import CredentialsError, GatewayToolset, Upstream
from tests.sign_in.test_application import DEALS, gateway_to, pausing, resume, sign_ins
from tests.support.authorization import oauth_app, sign_in
from tests.support.model import User, call, run, search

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
async def test_only_a_pause_that_is_known_to_have_been_for_approval_counts_as_one(modern_crm, proof):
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


@pytest.mark.parametrize('asker', ['policy of a user auth', 'hook', 'wrapper'])
async def test_a_sign_in_is_nobodys_approval(modern_crm, asker):
    async def hook(ctx, call_tool, name, args):
        if not ctx.tool_call_approved:
            raise ApprovalRequired
        return await call_tool(name, args)

    app = oauth_app()
    own = Upstream(modern_crm.url, auth=app.auth(modern_crm.url, user_id='ada'), approval='*')
    plain = Upstream(modern_crm.url, auth=app)
    gateway = GatewayToolset(
        {'crm': own if 'policy' in asker else plain},
        on_sign_in='pause',
        process_tool_call=hook if asker == 'hook' else None,
    )
    agent = pausing(
        gateway.approval_required(lambda ctx, tool, args: bool(tool.metadata)) if asker == 'wrapper' else gateway
    )
    paused = await run(agent, call('crm_list_open_deals'), user_id='ada')
    assert sign_ins(paused) == ['crm']
    await sign_in(GatewayToolset({'crm': plain}), 'ada')
    asked = await resume(agent, paused)
    assert (asked.answers, len(asked.result.output.approvals)) == ([], 1)
    assert 'deals of ada' in (await resume(agent, asked)).answers[0]
