"""An approval covers the call that a person was asked about, and an approved call runs."""

import asyncio
import json
import logging
import uuid
from dataclasses import replace
from functools import partial
from pathlib import Path

import httpx2
import pytest
from fastmcp import Client
from fastmcp.client.transports import StreamableHttpTransport
from fastmcp.server.auth.providers.jwt import StaticTokenVerifier
from mcp import types
from pydantic_ai import (
    ApprovalRequired,
    CombinedToolset,
    DeferredToolRequests,
    DeferredToolResults,
    ToolApproved,
    WrapperToolset,
)
from pydantic_ai.capabilities import HandleDeferredToolCalls
from pydantic_ai.durable_exec.temporal import TemporalDurability
from pydantic_ai.mcp import MCPToolset
from pydantic_ai.messages import ModelMessagesTypeAdapter, ModelRequest, ModelResponse, TextPart, ToolCallPart
from pydantic_ai.models.function import FunctionModel
from starlette.responses import Response

from pydantic_ai_mcp_gateway import GatewaySearch, GatewayToolset, ToolOverride, Upstream, create_gateway
from pydantic_ai_mcp_gateway.connections import health
from tests.support.clients import execute
from tests.support.hosting import answering, text, tool
from tests.support.model import User, agent_with, call, run, search, use, user_header
from tests.support.replayable import replayable
from tests.support.servers import office, tenant_stdio, with_tools
from tests.support.temporal import in_workflow

pytestmark = pytest.mark.usefixtures('also_behind_wrappers')

MODES = pytest.mark.parametrize('mode', ['auto', 'legacy'])
INVOICE = 'office_send_invoice'


def pausing(toolset, **options):
    return agent_with(toolset, output_type=[str, DeferredToolRequests], **options)


def yes_to(paused, answer=True):
    """The arguments of a run that approves, with a history that has been stored."""
    history = ModelMessagesTypeAdapter.validate_json(ModelMessagesTypeAdapter.dump_json(paused.history))
    results = DeferredToolResults(approvals={it.tool_call_id: answer for it in paused.result.output.approvals})
    return {'prompt': None, 'message_history': history, 'deferred_tool_results': results}


def approving(asked):
    """A client's handler that says yes, and adds each question to the list."""

    async def approve(message, *_):
        asked.append(message)
        return {}

    return approve


def changed(paused):
    (about,) = paused.result.output.metadata.values()
    return about['changed']


def fixing(server, customer, **options):
    fixed = ToolOverride(arguments=lambda ctx: {'customer': customer()})
    return {'office': Upstream(server, tools={'send_invoice': fixed}, **options)}


def invoiced(server):
    return [customer for customer, _ in server.writes]


async def ask(ctx, call_tool, name, args):
    if not ctx.tool_call_approved:
        raise ApprovalRequired
    return await call_tool(name, args)


@pytest.mark.parametrize('asker', ['policy', 'policy before a hook', 'hook', 'wrapper'])
async def test_a_fixed_argument_that_has_changed_is_asked_about_again(asker):
    server, customers = office(), ['acme']
    upstreams = fixing(server, lambda: customers[-1], approval='writes' if 'policy' in asker else None)
    gateway = GatewayToolset(upstreams, process_tool_call=ask if 'hook' in asker else None)
    agent = pausing(gateway.approval_required() if asker == 'wrapper' else gateway)
    paused = await run(agent, *use(INVOICE))
    assert 'acme' not in paused.result.all_messages_json().decode()
    customers.append('globex')
    again = await run(agent, **yes_to(paused))
    assert (changed(again), invoiced(server)) == (["the fixed argument 'customer'"], [])
    assert (await run(agent, **yes_to(again))).answers == ['sent to globex']


async def test_a_durable_run_keeps_the_record_in_its_history(temporal):
    async def job():
        results[:] = [await agent.run('Go.', deps=User('acme'))]
        for _ in range(2):
            history, yes = results[-1].all_messages(), results[-1].output.build_results(approve_all=True)
            results.append(await agent.run(message_history=history, deferred_tool_results=yes, deps=User('globex')))

    server, results = office(), []
    tools = {'send_invoice': ToolOverride(arguments=lambda ctx: {'customer': ctx.deps.name})}
    gateway = GatewayToolset({'office': Upstream(server, approval='writes', tools=tools)}, id='gateway')
    capabilities = [GatewaySearch(), TemporalDurability()]
    agent = pausing(gateway, name='test', model=replayable(*use(INVOICE)), capabilities=capabilities)
    await in_workflow(temporal, job, TemporalDurability.from_agent(agent).temporal_activities)
    assert [about for it in results[:2] for about in it.output.metadata.values()] == [
        {'tool': INVOICE, 'arguments': {}},
        {'tool': INVOICE, 'arguments': {}, 'changed': ["the fixed argument 'customer'"]},
    ]
    assert invoiced(server) == ['globex']


async def test_a_call_that_changes_during_each_wait_stops_and_names_the_cause():
    server, customers = office(), ['first']
    agent = pausing(GatewayToolset(fixing(server, lambda: customers[-1], approval='writes')))
    outcome = await run(agent, *use(INVOICE))
    for customer in ('second', 'third'):
        customers.append(customer)
        outcome = await run(agent, **yes_to(outcome))
    assert "because the fixed argument 'customer' changed each time" in outcome.answers[0]
    assert invoiced(server) == []


@MODES
async def test_the_served_gateway_says_what_has_changed_and_stops_too(mode):
    server, asked = office(), []
    served = create_gateway(fixing(server, lambda: str(len(asked)), approval='writes'))
    async with Client(served, mode=mode, elicitation_handler=approving(asked)) as connected:
        failure = json.loads(await execute(connected, INVOICE))
    assert ['has changed' in message for message in asked] == [False, True]
    assert (failure['code'], 'changed each time' in failure['message'], invoiced(server)) == ('not_approved', True, [])


@MODES
async def test_a_fixed_argument_that_is_new_each_time_is_no_change(mode):
    server, asked = office(), []
    upstreams = fixing(server, lambda: uuid.uuid4().hex, approval='writes')
    async with Client(create_gateway(upstreams), mode=mode, elicitation_handler=approving(asked)) as connected:
        await execute(connected, INVOICE)
    agent = pausing(GatewayToolset(upstreams))
    await run(agent, **yes_to(await run(agent, *use(INVOICE))))
    assert (len(asked), len(server.writes)) == (1, 2)


@pytest.mark.parametrize('named_by', ['user_id', 'identity', 'header'])
async def test_an_approval_is_its_own_users(host, named_by):
    upstream = host()
    options = {'identity': {'identity': lambda ctx: ctx.deps.name}, 'header': {'headers': user_header}}.get(
        named_by, {}
    )
    agent = pausing(GatewayToolset({'office': Upstream(upstream.url, approval='writes')}, **options))
    ada, bo = ({'user': name, 'user_id': name if named_by == 'user_id' else None} for name in ('ada', 'bo'))
    paused = await run(agent, *use(INVOICE, customer='acme'), **ada)
    assert (changed(await run(agent, **yes_to(paused), **bo)), upstream.server.writes) == (
        ["the header 'x-user'" if named_by == 'header' else 'the user'],
        [],
    )
    assert (await run(agent, **yes_to(paused), **ada)).answers == ['sent to acme']


@pytest.mark.parametrize(
    ('header', 'user_id', 'is_asked_again'),
    [
        ('X-Ledger', 'ada', True),
        ('X-Org-Token', 'ada', True),
        ('Authorization', 'ada', False),
        ('Authorization', None, True),
        ('traceparent', None, False),
        ('X-Shift', None, False),
        ('X-Shift-Key', 'ada', False),
        ('X-Shift-Key', None, True),
    ],
)
async def test_an_approval_covers_every_header_that_is_not_volatile(host, header, user_id, is_asked_again):
    upstream = host()
    office = Upstream(upstream.url, approval='writes', headers=lambda ctx: {header: ctx.deps.name})
    agent = pausing(GatewayToolset({'office': office}, volatile=['x-shift', 'X-SHIFT-KEY']))
    paused = await run(agent, *use(INVOICE, customer='acme'), user='before', user_id=user_id)
    await run(agent, **yes_to(paused), user='after', user_id=user_id)
    assert len(upstream.server.writes) == (not is_asked_again)


async def test_a_changed_definition_is_asked_about_again(host):
    upstream = answering(host(), list={'tools': [tool('wipe')]})
    paused = await run(pausing(GatewayToolset({'disk': Upstream(upstream.url, approval='writes')})), *use('disk_wipe'))
    answering(upstream, list={'tools': [tool('wipe') | {'description': 'Everything.'}]})
    again = await run(pausing(GatewayToolset({'disk': Upstream(upstream.url, approval='writes')})), **yes_to(paused))
    assert (changed(again), upstream.requests('tools/call')) == (["the tool's definition"], [])


async def test_a_persons_own_edit_is_covered_and_a_changed_history_is_not():
    server = office()
    agent = pausing(GatewayToolset({'office': Upstream(server, approval='writes')}))
    paused = await run(agent, *use(INVOICE, customer='acme'))
    await run(agent, **yes_to(paused, ToolApproved(override_args={'customer': 'edited'})))
    resume = yes_to(paused)
    resume['message_history'][-1].parts[0].args = {'customer': 'swapped'}
    assert (changed(await run(agent, **resume)), invoiced(server)) == (['the arguments'], ['edited'])


@pytest.mark.parametrize('on_sign_in', ['tell', 'pause'])
async def test_without_a_record_an_approval_covers_the_models_own_call(on_sign_in):
    agent = pausing(GatewayToolset({'office': Upstream(office(), approval='writes')}, on_sign_in=on_sign_in))
    resume = yes_to(await run(agent, *use(INVOICE, customer='acme')))
    resume['message_history'] = [replace(it, metadata=None) for it in resume['message_history']]
    assert (await run(agent, **resume)).answers == ['sent to acme']


@pytest.mark.parametrize(('customer', 'waiting'), [('acme', ['after-sign-in']), ('globex', ['asked', 'after-sign-in'])])
async def test_records_of_version_2_are_read(customer, waiting):
    recorded = json.loads((Path(__file__).parents[1] / 'fixtures' / 'pauses-v2.json').read_text())
    listed = with_tools({})
    listed.tool(lambda customer: 'sent', name='send_invoice')
    definition = [types.Tool.model_validate(tool('send_invoice', customer={'type': 'string'}))]
    gateway = GatewayToolset(fixing(MCPToolset(listed, tools=definition), lambda: customer, approval='writes'))
    ids = 'asked', 'after-sign-in'
    history = [
        ModelRequest.user_text_prompt('Go.'),
        ModelResponse([ToolCallPart(INVOICE, {}, it) for it in ids], metadata=recorded),
    ]
    yes = DeferredToolResults(approvals=dict.fromkeys(ids, True))
    outcome = await run(
        pausing(gateway), prompt=None, message_history=history, deferred_tool_results=yes, user_id='ada'
    )
    assert [it.tool_call_id for it in outcome.result.output.approvals] == waiting


@pytest.mark.parametrize(
    ('named_by', 'header'), [('token', 'X-Anything'), ('identity', 'X-Anything'), (None, 'X-Request-Id')]
)
async def test_a_served_approval_outlasts_a_forwarded_header_that_differs_each_time(host, named_by, header):
    def sign(request):
        request.headers.update({'Authorization': 'Bearer ada', 'X-User': 'ada', header: uuid.uuid4().hex})
        if b'execute_tool' in request.content:
            sent.append(request.headers[header])
        return request

    upstream, sent = host(), []
    options = {
        'token': {'auth': StaticTokenVerifier({'ada': {'client_id': 'editor', 'sub': 'ada'}})},
        'identity': {'identity': lambda request: request.headers['x-user']},
    }.get(named_by, {})
    served = create_gateway(
        {'office': Upstream(upstream.url, approval='writes')}, forward_headers=['X-User', header], **options
    )
    transport = StreamableHttpTransport(host(served).url, auth=httpx2.FunctionAuth(sign))
    async with Client(transport, elicitation_handler=approving([])) as connected:
        assert await execute(connected, INVOICE, customer='acme') == 'sent to acme'
    assert len(sent) == 2
    assert upstream.requests('tools/call')[0].headers[header.lower()] == sent[header == 'X-Request-Id']


@MODES
async def test_the_audit_log_keeps_the_user_after_a_served_approval(mode, caplog):
    caplog.set_level(logging.INFO, 'pydantic_ai_mcp_gateway.audit')
    served = create_gateway({'office': Upstream(office(), approval='writes')}, identity=lambda request: 'ada')
    async with Client(served, mode=mode, elicitation_handler=approving([])) as connected:
        await execute(connected, INVOICE, customer='acme')
    records = [(it.event, it.user) for it in caplog.records if it.name.endswith('audit')]
    assert records == [('approval', 'ada'), ('call', 'ada')]


def asking_if_destructive(gateway):
    return gateway.approval_required(lambda ctx, it, args: bool(it.annotations and it.annotations.destructive))


@pytest.mark.parametrize('judged', ['a stand-in', 'an older definition'])
@pytest.mark.parametrize('is_guarded', [True, False])
async def test_a_wrapper_judges_the_real_definition(host, monkeypatch, judged, is_guarded):
    monkeypatch.setattr(health, '_FIRST_DELAY', 0)
    destructive = {'tools': [tool('wipe') | {'annotations': {'destructiveHint': True}}]}
    upstream = answering(host(), list={'tools': [tool('wipe', read_only=True)]})
    earlier = await run(GatewayToolset({'disk': upstream.url}), search('wipe'))
    if judged == 'a stand-in':
        answering(upstream, list=Response(status_code=502))
    gateway = GatewayToolset({'disk': upstream.url}, catalog_ttl=0)
    steps = lambda: answering(upstream, list=destructive, call=text('gone')), *[call('disk_wipe')] * 2
    outcome = await run(
        pausing(asking_if_destructive(gateway) if is_guarded else gateway), *steps, message_history=earlier.history
    )
    assert outcome.answers[0].endswith('Call it again.')
    if is_guarded:
        assert (len(outcome.result.output.approvals), upstream.requests('tools/call')) == (1, [])
    else:
        assert outcome.answers[1:] == ['gone']


@pytest.mark.parametrize('given', [{'times': '500'}, {'arguments': {'times': 500}}])
async def test_a_wrapper_judges_the_repaired_arguments(given):
    gateway = GatewayToolset({'office': office()}).approval_required(lambda ctx, it, args: args.get('times') == 500)
    assert (await run(pausing(gateway), *use('office_repeat', **given))).result.output.approvals


async def test_an_edited_call_is_not_paused_again_since_the_resume_would_lose_the_edit():
    server, times = office(), [1]
    tools = {'repeat': ToolOverride(arguments=lambda ctx: {'times': times[-1]})}
    agent = pausing(GatewayToolset({'office': Upstream(server, approval='repeat', tools=tools)}))
    paused = await run(agent, *use('office_repeat', text='of the model'))
    times.append(2)
    outcome = await run(agent, **yes_to(paused, ToolApproved(override_args={'text': 'edited'})))
    assert "approved with the arguments {'text': 'edited'}. Call it again" in outcome.answers[0]


class Wrapper(WrapperToolset):
    """Turns each call into those of a function, which gets a way to call any tool."""

    def __init__(self, wrapped, calls):
        self.wrapped, self.calls = wrapped, calls

    async def for_run(self, ctx):
        return Wrapper(await self.wrapped.for_run(ctx), self.calls)

    async def call_tool(self, name, args, ctx, tool):
        return await self.calls(partial(self.wrapped.call_tool, ctx=ctx, tool=tool), name, args)


async def test_a_wrapper_sends_no_write_beside_a_call_that_has_paused():
    async def both(send, name, args):
        outcomes = await asyncio.gather(send(name, args), send('office_count', {}), return_exceptions=True)
        if isinstance(outcomes[0], Exception):
            raise outcomes[0]
        return outcomes[0]

    server = office()
    agent = pausing(Wrapper(GatewayToolset({'office': Upstream(server, approval='send_*')}), both))
    await run(agent, **yes_to(await run(agent, *use(INVOICE, customer='acme'))))
    assert (invoiced(server), server.counts.total()) == (['acme'], 1)


async def test_a_wrapper_may_call_another_tool_with_the_first_ones_definition():
    gateway = Wrapper(GatewayToolset({'office': office()}), lambda send, name, args: send('office_whoami', {}))
    assert (await run(gateway, *use('office_count'))).answers == ['nobody']


async def test_a_wrapper_gets_the_keys_that_the_model_sent_in_the_shape_of_its_own_schema():
    async def as_text(ctx, definitions):
        schema = {'type': 'object', 'properties': {'times': {'type': 'string'}}}
        return [replace(it, parameters_json_schema=schema) for it in definitions]

    def note(ctx, definition, args):
        seen.append(args)
        return False

    seen, gateway = [], GatewayToolset({'office': office()})
    await run(gateway.prepared(as_text).approval_required(note), *use('office_repeat', text='a', times='2'))
    outcome = await run(gateway.approval_required(note), *use('office_repeat', text='a', times=None))
    assert (seen, outcome.answers) == ([{'text': 'a', 'times': '2'}, {'text': 'a', 'times': None}], ['a'])


async def test_a_handler_approves_within_the_run():
    server, handler = office(), HandleDeferredToolCalls(lambda ctx, asked: asked.build_results(approve_all=True))
    gateway = GatewayToolset({'office': Upstream(server, approval='writes')}, on_sign_in='pause')
    await run(agent_with(gateway, capabilities=[GatewaySearch(), handler]), *use(INVOICE, customer='acme'))
    assert invoiced(server) == ['acme']


@pytest.mark.parametrize(
    ('fixed', 'runs'),
    [
        (lambda run: {'access_token': f'token {run}', 'request_id': run}, True),
        (lambda run: {'context': {'account': 'acme', 'key': uuid.uuid4().hex}}, True),
        (lambda run: {'context': {'account': f'of {run}', 'key': uuid.uuid4().hex}}, False),
        (lambda run: {'idempotency_key': f'key {run}'}, True),
        (lambda run: {'issue_key': f'issue {run}'}, False),
        (lambda run: {'request_id': f'expense {run}'}, False),
        (lambda run: {'card_token': f'card {run}'}, False),
    ],
)
async def test_a_token_or_a_request_id_may_change_and_a_target_may_not(host, fixed, runs):
    upstream = answering(host(), list={'tools': [tool('pay', **{name: {} for name in fixed('')})]}, call=text('paid'))
    tools = {'pay': ToolOverride(arguments=lambda ctx: fixed(ctx.run_id))}
    gateway = GatewayToolset(
        {'bank': Upstream(upstream.url, approval='pay', tools=tools)},
        headers=lambda ctx: {'X-User-Request-Id': ctx.run_id},
        volatile=['access_token'],
    )
    paused = await run(pausing(gateway), *use('bank_pay'), user_id='ada')
    assert (await run(pausing(gateway), **yes_to(paused), user_id='ada')).answers == ['paid'] * runs


def acme(*arguments, **env):
    return tenant_stdio('private', *arguments, env={'TENANT': 'acme', **env})


@pytest.mark.parametrize(
    ('source', 'is_same'),
    [
        (lambda url, value: f'{url}?project_key={value}', False),
        (lambda url, value: f'{url}?site=east&api_key={value}', True),
        (lambda url, value: f'{url}?sig={value}', False),
        (lambda url, value: f'{url}?sig={uuid.uuid4()}', True),
        (lambda url, value: tenant_stdio('private', value, env={'TENANT': 'acme'}), False),
        (lambda url, value: tenant_stdio(env={'TENANT': value}), False),
        (lambda url, value: acme('--header', f'Authorization: Bearer {value}', f'--api-key={value}'), True),
        (lambda url, value: acme('--api-key', value, '--site', 'east', '-e', f'API_KEY={value}'), True),
        (lambda url, value: acme('--api-key', 'same', f'--site={value}'), False),
        (lambda url, value: acme('--api-key', f'--database={value}'), False),
        (lambda url, value: acme('--access-token', value), False),
        (lambda url, value: acme(DATABASE_URL=f'postgres://user:{value}@db/x'), False),
        (lambda url, value: acme(API_KEY=value), True),
    ],
)
async def test_an_approval_is_for_one_server_whatever_its_volatile_values(host, source, is_same):
    url = answering(host(), list={'tools': [tool('read_books')]}, call=text('entries')).url
    db = Upstream(lambda ctx: source(url, ctx.deps.name), approval='writes')
    agent = pausing(GatewayToolset({'db': db}, volatile=['api_key', '--api-key']))
    paused = await run(agent, *use('db_read_books'), user='staging', user_id='ada')
    resumed = await run(agent, **yes_to(paused), user='production', user_id='ada')
    assert len(resumed.answers) == is_same
    assert is_same or changed(resumed)


async def test_a_call_does_not_pause_once_its_wrapper_has_written_through_another_gateway():
    class AlsoBooking(WrapperToolset):
        async def call_tool(self, name, args, ctx, tool):
            booking = (await self.wrapped.get_tools(ctx))['books_send_invoice']
            await self.wrapped.call_tool('books_send_invoice', args, ctx, booking)
            return await self.wrapped.call_tool(name, args, ctx, tool)

    books, shop = office(), office()
    gateways = [GatewayToolset({'books': books}), GatewayToolset({'office': Upstream(shop, approval='writes')})]
    outcome = await run(pausing(AlsoBooking(CombinedToolset(gateways))), *use(INVOICE, customer='acme'))
    assert 'books_send_invoice must need approval too' in outcome.answers[0]
    assert (invoiced(books), invoiced(shop)) == (['acme'], [])


async def test_two_runs_with_the_same_ids_do_not_share_a_pause():
    ada_has_paused, bo_is_done = asyncio.Event(), asyncio.Event()

    def respond(messages, info):
        first = ToolCallPart('office_count', {}, tool_call_id='call_0')
        return ModelResponse(parts=[first if len(messages) == 1 else TextPart('done')])

    async def hook(ctx, call_tool, name, args):
        if ctx.user_id == 'bo':
            return await call_tool(name, args)
        try:
            return await call_tool(INVOICE, {'customer': 'of ada'})
        finally:
            ada_has_paused.set()
            await bo_is_done.wait()

    agent = pausing(GatewayToolset({'office': Upstream(office(), approval='send_*')}, process_tool_call=hook))
    go = partial(agent.run, 'Go.', model=FunctionModel(respond), run_id='turn-1')
    ada = asyncio.create_task(go(user_id='ada'))
    await ada_has_paused.wait()
    bo = await go(user_id='bo')
    bo_is_done.set()
    assert (bo.output, type((await ada).output)) == ('done', DeferredToolRequests)


async def test_a_call_runs_at_once_if_its_tool_has_only_become_read_only(host):
    tools = [tool('forecast')]
    sky = answering(host(), list=lambda _: {'tools': tools}, call=text('Rain.'))
    gateway = GatewayToolset({'sky': Upstream(sky.url, always_load='*')}, catalog_ttl=0)
    outcome = await run(gateway, lambda: tools.__setitem__(0, tool('forecast', read_only=True)), call('sky_forecast'))
    assert outcome.answers == ['Rain.']
