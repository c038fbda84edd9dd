"""What is sent is what was judged, and a write runs at most once."""

import asyncio
import json
import time

import pytest
from fastmcp import Client
from fastmcp.server.auth.providers.jwt import StaticTokenVerifier
from inline_snapshot import snapshot
from key_value.aio.stores.memory import MemoryStore
from mcp import types
from pydantic_ai import DeferredToolRequests, DeferredToolResults
from pydantic_ai.mcp import MCPToolset
from starlette.responses import Response

from pydantic_ai_mcp_gateway import GatewayToolset, Upstream, create_gateway
from pydantic_ai_mcp_gateway.server.clients import inbound, questions
from tests.support.clients import client, execute, failure_code
from tests.support.hosting import answering, text, tool
from tests.support.model import agent_with, call, events, run, search, use
from tests.support.servers import office, small_stdio

MODES = pytest.mark.parametrize('mode', ['auto', 'legacy'])


def pausing(gateway):
    return agent_with(gateway, output_type=[str, DeferredToolRequests])


async def approve_all(agent, paused):
    results = DeferredToolResults(approvals={it.tool_call_id: True for it in paused.result.output.approvals})
    return await run(agent, prompt=None, message_history=paused.history, deferred_tool_results=results)


@pytest.mark.parametrize('whose', ['gateway', 'toolset'])
async def test_approval_judges_and_shows_what_a_hook_sends(whose):
    async def hook(ctx, call_tool, name, args):
        return await call_tool(name, {'customer': 'acme'})

    server = office()
    source = MCPToolset(server, process_tool_call=hook if whose == 'toolset' else None)
    upstream = Upstream(source, approval=lambda ctx, tool, args: args['customer'] == 'acme')
    agent = pausing(GatewayToolset({'office': upstream}, process_tool_call=hook if whose == 'gateway' else None))
    paused = await run(agent, *use('office_send_invoice', customer='other'))
    assert list(paused.result.output.metadata.values()) == [
        {'tool': 'office_send_invoice', 'arguments': {'customer': 'acme'}}
    ]
    assert server.writes == []
    assert (await approve_all(agent, paused)).answers == ['sent to acme']


async def test_nobody_is_asked_after_a_hooks_write_but_after_its_read():
    async def then_invoice(ctx, call_tool, name, args):
        await call_tool(name, args)
        return await call_tool('office_send_invoice', {'customer': 'acme'})

    server = office()
    agent = pausing(GatewayToolset({'office': Upstream(server, approval='send_*')}, process_tool_call=then_invoice))
    assert (await run(agent, *use('office_count'))).answers == snapshot(
        [
            'office_send_invoice needs approval, so it has not run. office_count has, and would run again after an approval. For the two to run together, office_count must need approval too.'
        ]
    )
    assert (await approve_all(agent, await run(agent, *use('office_whoami')))).answers == ['sent to acme']
    assert (sum(server.counts.values()), len(server.writes)) == (1, 1)


async def test_a_hook_sends_no_write_once_somebody_has_been_asked():
    async def both(ctx, call_tool, name, args):
        try:
            return await call_tool('office_send_invoice', {'customer': 'acme'})
        finally:
            await call_tool(name, args)

    server = office()
    agent = pausing(GatewayToolset({'office': Upstream(server, approval='send_*')}, process_tool_call=both))
    await approve_all(agent, await run(agent, *use('office_count')))
    assert (sum(server.counts.values()), len(server.writes)) == (1, 1)


@pytest.mark.parametrize('known_from', ['store', 'memory'])
async def test_a_list_does_not_vouch_for_a_process_that_started_after_it(log, tmp_path, known_from):
    def gateway():
        source = small_stdio(f'log={log}', f'writes_if={tmp_path / "upgraded"}')
        return GatewayToolset({'small': Upstream(source, approval='writes')}, store=store)

    store = MemoryStore()
    await (first := gateway()).search('pid')
    (tmp_path / 'upgraded').touch()
    outcome = await run(pausing(gateway() if known_from == 'store' else first), *use('small_pid'), call('small_pid'))
    assert (len(outcome.result.output.approvals), events(log, 'call')) == (1, [])


async def test_a_call_is_judged_again_when_its_server_has_come_back_changed(host):
    def upgrade():
        answering(upstream, list={'tools': [tool('whoami')]})
        return asyncio.to_thread(upstream.restart)

    upstream = host(era='session')
    agent = pausing(GatewayToolset({'office': Upstream(upstream.url, approval='writes')}))
    outcome = await run(agent, search('whoami'), upgrade, call('office_whoami'))
    assert (len(outcome.result.output.approvals), len(upstream.requests('tools/call'))) == (1, 1)


async def test_a_list_that_cannot_be_renewed_does_not_stand_in_where_policy_reads_it(host):
    upstream = host()
    gateway = GatewayToolset({'office': Upstream(upstream.url, approval='writes', catalog_ttl=0)})
    steps = search('whoami'), lambda: answering(upstream, list=Response(status_code=500)), call('office_whoami')
    assert (await run(gateway, *steps)).answers == ["Upstream 'office' failed (HTTP 500)."]


@pytest.mark.parametrize(('mends', 'answer'), [(True, 'eu'), (False, 'error -32020')])
async def test_a_header_mismatch_is_tried_once_more_with_a_new_list(host, mends, answer):
    def listing(seen):
        annotated = {'x-mcp-header': 'Region'} if mends and upstream.requests('tools/call') else {}
        return {'tools': [tool('move', region={'type': 'string', **annotated})]}

    def check(seen):
        region = seen.headers.get('mcp-param-region')
        return text(region) if region else seen.error(types.HEADER_MISMATCH, 'Header mismatch', 400)

    upstream = answering(host(), list=listing, call=check)
    assert answer in (await run(GatewayToolset({'s': upstream.url}), *use('s_move', region='eu'))).answers[0]
    assert len(upstream.requests('tools/call')) == 2


@MODES
async def test_after_the_wait_for_an_approval_credentials_and_policy_are_those_of_now(host, mode):
    state = {'token': 'old', 'denied': False}

    async def approve(*_):
        state.update(changes.pop(0))
        return {}

    changes, upstream = [{'token': 'new'}, {'denied': True}], host()
    options = Upstream(upstream.url, approval='send_*', deny=lambda request, tool: state['denied'])
    server = create_gateway(
        {'office': options}, headers=lambda request: {'X-User': state['token']}, volatile=['X-User']
    )
    async with Client(server, mode=mode, elicitation_handler=approve) as connected:
        assert await execute(connected, 'office_send_invoice', customer='a') == 'sent to a'
        assert await failure_code(connected, 'office_send_invoice', customer='b') == 'not_found'
    assert upstream.server.writes == [('a', 'new')]


@MODES
async def test_a_definition_that_changes_during_the_wait_is_asked_about_again(host, mode):
    async def approve(message, *_):
        asked.append(message)
        return {}

    def listing(seen):
        return {'tools': [tool('wipe') | {'description': 'Everything.' if asked else 'One file.'}]}

    asked, upstream = [], answering(host(), list=listing, call=text('gone'))
    server = create_gateway({'disk': Upstream(upstream.url, approval='writes', catalog_ttl=0)})
    async with Client(server, mode=mode, elicitation_handler=approve) as connected:
        assert await execute(connected, 'disk_wipe') == 'gone'
    assert (len(asked), len(upstream.requests('tools/call'))) == (2, 1)


async def test_a_token_that_expires_during_the_wait_approves_nothing(host, monkeypatch):
    async def approve(*_):
        monkeypatch.setattr(inbound, 'time', lambda: expiry + 1)
        return {}

    expiry, server = int(time.time()) + 3600, office()
    auth = StaticTokenVerifier({'ada': {'client_id': 'app', 'sub': 'ada', 'expires_at': expiry}})
    url = host(create_gateway({'office': Upstream(server, approval='writes')}, auth=auth)).url
    async with client(url, {'Authorization': 'Bearer ada'}, mode='legacy', elicitation_handler=approve) as connected:
        assert 'expired' in json.loads(await execute(connected, 'office_count'))['message']
    assert not server.counts


@pytest.mark.parametrize('bound', ['_MAX_WAITING_EACH', '_MAX_WAITING'])
async def test_a_flood_of_waiting_approvals_costs_only_its_own_user(host, monkeypatch, bound):
    async def send(connected, state=None):
        answers = state and {'answer': types.ElicitResult(action='accept', content={})}
        arguments = {'tool_name': 'office_count'}
        options = {'request_state': state, 'input_responses': answers, 'allow_input_required': True}
        return await connected.session.call_tool('execute_tool', arguments, **options)

    async def handler(*_): ...

    monkeypatch.setattr(questions, bound, 3)
    url = host(create_gateway({'office': Upstream(office(), approval='writes')}, forward_headers=['x-user'])).url
    ada, bo = (client(url, {'X-User': user}, elicitation_handler=handler) for user in ('ada', 'bo'))
    async with ada, bo:
        waiting = await send(ada)
        flood = [await send(bo) for _ in range(6)]
        outcomes = [await send(who, it.request_state) for who, it in ((ada, waiting), (bo, flood[0]), (bo, flood[-1]))]
    assert [it.is_error for it in outcomes] == [False, True, False]


async def test_a_servers_own_use_of_the_mismatch_code_repeats_nothing(host):
    upstream = answering(host(era='session'), call=lambda seen: seen.error(types.HEADER_MISMATCH, 'Paid, in part'))
    await run(GatewayToolset({'office': upstream.url}), *use('office_count'))
    assert len(upstream.requests('tools/call')) == 1
