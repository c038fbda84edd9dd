"""The gateway under the harness's `CodeMode`."""

import asyncio
import json
import logging
import re
from importlib.metadata import version
from pathlib import Path

import pytest
from fastmcp import FastMCP
from fastmcp.tools.base import ToolResult
from fastmcp.utilities.types import Image
from inline_snapshot import snapshot
from mcp import types
from pydantic_ai import DeferredToolRequests, ToolApproved, ToolDenied
from pydantic_ai.messages import ModelMessagesTypeAdapter, ToolAvailabilityDeltaPart
from pydantic_ai.toolsets import DynamicToolset, FunctionToolset
from pydantic_ai_harness import CodeMode
from pydantic_core import to_json
from starlette.responses import Response

from pydantic_ai_mcp_gateway import GatewayToolset, Upstream
from tests.support.authorization import Protected, oauth_app, sign_in
from tests.support.model import Outcome, Script, User, agent_with, call, run, search, user_header
from tests.support.scripts import agent_under, answering, cents_of, code, crm, shop, unless_approval
from tests.support.servers import PIXEL, READ_ONLY, office, with_tools
from tests.support.skills import Library
from tests.support.temporal import durable_runner, temporal_server

pytestmark = pytest.mark.filterwarnings('ignore:.*no return schema', 'ignore:.*enqueued a bare `SystemPromptPart`')

FIXTURES = Path(__file__).parents[1] / 'fixtures'
SANDBOXES_ALL = version('pydantic-ai-harness') == '0.36.0'
"""Later versions leave a tool that is `model_facing` to the model."""

COUNT_LINES = code('len((await shop_export_csv()).splitlines())')
CANCEL = search('cancel order'), code('await shop_cancel_order(id=7)')
JOIN = code("""
import asyncio
orders, customers = await asyncio.gather(shop_list_orders(), crm_list_customers())
country = {it['id']: it['country'] for it in customers}
totals = {}
for order in orders:
    totals[country[order['customer']]] = totals.get(country[order['customer']], 0) + order['cents']
{'totals': totals, 'rows': [len(orders), len(customers)], 'owners': sorted({it['owner'] for it in orders + customers})}
""")


def coder(gateway, *also, **options):
    return agent_under(CodeMode(**options), gateway, also=also)


def guarded(server, **options):
    return GatewayToolset({'shop': Upstream(server, approval='writes')}, **options)


async def test_twenty_users_join_two_long_results_at_once_and_the_model_sees_only_the_answer(host):
    gateway = GatewayToolset({'shop': host(shop()).url, 'crm': host(crm(), 'session').url}, headers=user_header)
    agent, users = coder(gateway), [f'user-{"x" * n}' for n in range(20)]
    async with agent:
        outcomes = await asyncio.gather(
            *(run(agent, search('list orders', 'list customers'), JOIN, user=it, user_id=it) for it in users)
        )
    for user, outcome in zip(users, outcomes, strict=True):
        totals = dict.fromkeys(['FR', 'NO', 'PE'], 0)
        for order in range(10_000):
            totals[list(totals)[(9_999 - order) % 3]] += cents_of(user, order)
        assert outcome.answers == [{'totals': totals, 'rows': [10_000, 10_000], 'owners': [user]}]
        assert sum(len(part.model_response_str()) for part in outcome.parts) < 2_000


async def test_a_script_gets_a_long_text_whole():
    assert (await run(coder(GatewayToolset({'shop': shop()})), search('export csv'), COUNT_LINES)).answers == [8_000]


async def test_it_does_so_without_gateway_search_too():
    agent = agent_with(GatewayToolset({'shop': Upstream(shop(), always_load='*')}), capabilities=[CodeMode()])
    assert (await run(agent, COUNT_LINES)).answers == [8_000]


async def test_a_call_outside_the_sandbox_is_still_cut():
    agent = coder(GatewayToolset({'shop': shop()}, max_result_chars=50), tools=[])
    (answer,) = (await run(agent, search('export csv'), call('shop_export_csv'))).answers
    assert 'these are the first 50 of its' in answer


@pytest.mark.parametrize(
    'ending',
    [
        'text',
        'print(text)',
        'print(text); 1 / 0',
        'raise ValueError(text)',
        'print(text); await shop_list_orders(count=text)',
    ],
)
async def test_what_a_later_script_shows_the_model_is_cut(ending):
    agent = coder(GatewayToolset({'shop': shop()}, max_result_chars=500))
    outcome = await run(agent, search('export csv'), code('text = await shop_export_csv()'), code(ending))
    assert len(outcome.answers[-1]) < 700
    assert outcome.answers[-1].endswith('(`max_result_chars`). Have the script print and return less.]')


async def test_a_scripts_output_is_whole_if_the_gateway_has_no_limit():
    unbounded = coder(GatewayToolset({'shop': shop()}, max_result_chars=None))
    assert len((await run(unbounded, search('export csv'), code('await shop_export_csv()'))).answers[0]) > 100_000


async def test_it_is_cut_before_any_call_since_a_variable_may_be_from_an_earlier_run():
    (answer,) = (await run(coder(GatewayToolset({'shop': shop()}, max_result_chars=10)), code("'x' * 50"))).answers
    assert 'the first 10 of its 50 characters' in answer


async def test_another_tool_that_takes_code_is_left_alone():
    own = FunctionToolset()

    @own.tool_plain(metadata={'code_arg_name': 'command'})
    def shell(command: str) -> str:
        return command

    agent = agent_under(CodeMode(), GatewayToolset({'shop': shop()}, max_result_chars=10), own)
    assert (await run(agent, call('shell', command='x' * 50))).answers == ['x' * 50]


def reports():
    server = FastMCP('reports')
    schema = {'type': 'object', 'properties': {'rows': {'type': 'array', 'items': {'type': 'integer'}}}}

    @server.tool(annotations=READ_ONLY, output_schema=schema)
    async def with_words():
        return ToolResult(content='Two rows were found.', structured_content={'rows': [1, 2]})

    @server.tool(annotations=READ_ONLY, output_schema=schema)
    async def with_a_chart():
        return ToolResult(content=[Image(data=PIXEL).to_image_content()], structured_content={'rows': [1, 2]})

    @server.tool(annotations=READ_ONLY)
    async def broken_chart():
        return types.ImageContent(data='AAAA', mime_type='image/png')

    return server


async def pass_on(ctx, call_tool, name, args):
    return await call_tool(name, args)


@pytest.mark.parametrize('hook', [None, pass_on])
@pytest.mark.parametrize('tool', ['r_with_words', 'r_with_a_chart'])
async def test_a_script_gets_the_declared_type_and_nothing_that_is_added_for_a_model(tool, hook):
    agent = coder(GatewayToolset({'r': reports()}, process_tool_call=hook))
    assert (await run(agent, search(tool), code(f'await {tool}()'))).answers == [{'rows': [1, 2]}]


async def test_a_file_that_a_script_returns_is_made_fit_for_the_model():
    outcome = await run(coder(GatewayToolset({'r': reports()})), search('broken'), code('await r_broken_chart()'))
    assert outcome.answers[0].startswith('(A file of type image/png and 3 bytes was left out')


@pytest.mark.parametrize('was_called_by_name', [False, True])
async def test_a_failure_is_an_exception_and_never_a_value(was_called_by_name):
    first = call('office_fail') if was_called_by_name else search('office_fail')
    script = code("try:\n    said = await office_fail()\nexcept Exception as e:\n    said = f'raised: {e}'\nsaid")
    outcome = await run(coder(GatewayToolset({'office': office()})), first, script)
    assert outcome.answers[-1] == 'raised: The printer is on fire.'


async def test_a_dead_server_fails_the_script_and_not_the_run(host):
    server = host(shop())
    outcome = await run(coder(GatewayToolset({'shop': server.url})), search('export csv'), server.stop, COUNT_LINES)
    assert (outcome.result.output, "Upstream 'shop'" in outcome.answers[0]) == ('done', True)


@pytest.mark.parametrize('ending', ['len(said)', '1 / 0'])
@pytest.mark.parametrize('is_durable', [False, True])
async def test_the_model_hears_of_a_lost_session_and_the_script_gets_only_the_value(ending, is_durable, host):
    server, calls = host(era='session'), []

    async def forget_the_session(seen):
        calls.extend([seen] if seen.method == 'tools/call' else [])
        if len(calls) > 1 and seen.headers.get('mcp-session-id') == calls[0].headers['mcp-session-id']:
            return Response(status_code=404)

    server.intercept = forget_the_session
    script = code(f"await office_count()\nsaid = await office_repeat(text='abcde')\n{ending}")
    steps = search('office_count', 'office_repeat'), script, code('7')
    async with GatewayToolset({'office': server.url}, id='gateway') as gateway:
        if is_durable:
            async with temporal_server() as temporal:
                outcome = await durable_runner(temporal)([gateway], *steps, capabilities=[CodeMode()])
        else:
            outcome = await run(coder(gateway), *steps)
    (output, note), later = outcome.answers
    stored = json.loads((FIXTURES / 'script-note-v1.json').read_text())
    assert (note, later) == (stored['mcp_gateway_note']['text'], 7)
    if ending == 'len(said)':
        assert output == 5
        assert list(outcome.parts[1].metadata['tool_returns'].values())[-1].metadata == stored


@pytest.mark.parametrize('dynamic_catalog', [False, True])
async def test_a_tool_that_a_search_has_only_named_can_be_loaded_and_used(dynamic_catalog):
    tools = {f'report_{n:02}': 'Make a report.' for n in range(30)}
    agent = coder(GatewayToolset({'desk': with_tools(tools)}), dynamic_catalog=dynamic_catalog)
    message = (await run(agent, search('make report'))).searches[0]['message']
    assert message.startswith('These match too, and a search for its name loads one:')
    name = re.findall(r'^- (\w+): ', message, re.M)[0]

    too_early = [call(name), call(name)]
    outcome = await run(agent, search('make report'), *too_early, search(name), code(f'await {name}()'))
    assert outcome.answers[-1] == f'ran {name.removeprefix("desk_")}'


async def test_the_answer_to_a_wrong_name_invites_no_call_by_name():
    (said,) = (await run(coder(GatewayToolset({'shop': shop()})), call('shop_export_cvs'))).answers
    assert ('shop_export_csv' in said, said.endswith('Search for one of those, or for what you need.')) == (True, True)


@pytest.mark.parametrize('preload', [False, True])
@pytest.mark.parametrize('wrap', [lambda it: it, lambda it: lambda ctx: it], ids=['listed', 'from a function'])
async def test_a_found_tool_stays_usable_in_later_turns(preload, wrap, preload_wait):
    agent = agent_under(wrap(CodeMode()), GatewayToolset({'shop': shop()}), preload=preload)
    outcome = await run(agent, *([] if preload else [search('export csv')]), COUNT_LINES, prompt='Export the CSV.')
    for _ in range(2):
        history = ModelMessagesTypeAdapter.validate_json(outcome.result.all_messages_json())
        outcome = await run(agent, COUNT_LINES, message_history=history)
        assert outcome.answers == [8_000]
    deltas = [it for message in outcome.history for it in message.parts if isinstance(it, ToolAvailabilityDeltaPart)]
    assert not any(delta.tools_removed for delta in deltas)


async def test_it_stays_usable_in_streamed_runs_too():
    agent, history = coder(GatewayToolset({'shop': shop()})), []
    for steps in ([search('export csv'), COUNT_LINES], [COUNT_LINES]):
        async with agent.run_stream('Go.', model=Script(*steps), deps=User(), message_history=history) as stream:
            await stream.get_output()
        history = stream.all_messages()
        assert Outcome(stream).answers == [8_000]


async def test_a_tool_that_scripts_use_is_not_the_one_to_make_room():
    gateway = GatewayToolset({'shop': shop(), 'desk': with_tools({f'r{n}': 'Make a report.' for n in range(4)})})
    agent = agent_under(CodeMode(), gateway, max_tools=5)
    first = await run(agent, search('shop_export_csv'), search('desk_r0', 'desk_r1'), COUNT_LINES, search('desk_r2'))
    history = ModelMessagesTypeAdapter.validate_json(first.result.all_messages_json())
    later = await run(agent, COUNT_LINES, search('desk_r3'), COUNT_LINES, message_history=history)
    assert later.answers == [8_000, 8_000]


async def test_without_code_mode_a_tool_that_goes_is_still_recorded_as_withdrawn():
    first = await run(GatewayToolset({'shop': shop()}), search('export csv'))
    later = await run(GatewayToolset({'shop': Upstream(shop(), deny='export_*')}), message_history=first.history)
    parts = later.result.new_messages()[0].parts
    assert [it.tools_removed for it in parts if isinstance(it, ToolAvailabilityDeltaPart)] == [['shop_export_csv']]


async def test_each_call_of_a_script_passes_policy_and_the_audit_log(host, caplog):
    caplog.set_level(logging.INFO, 'pydantic_ai_mcp_gateway.audit')
    server, denied = shop(), []
    upstream = Upstream(host(server).url, deny=lambda ctx, tool: tool.name in denied)
    agent = coder(GatewayToolset({'shop': upstream}, headers=user_header))
    twice = code('[await shop_cancel_order(id=n) for n in (1, 2)]')
    steps = search('cancel order'), twice, lambda: denied.append('cancel_order'), twice
    await run(agent, *steps, user='bo', user_id='bo')
    assert server.cancelled == [(1, 'bo'), (2, 'bo')]
    records = [(it.event, it.user, it.tool) for it in caplog.records if it.name.endswith('.audit')]
    assert records == [(event, 'bo', 'shop_cancel_order') for event in ('call', 'call', 'refusal')]


@pytest.mark.parametrize(
    ('approval', 'marked'),
    [
        (None, []),
        ('writes', ['shop_cancel_order']),
        (['export_*'], ['shop_export_csv']),
        (lambda ctx, tool, args: False, ['shop_cancel_order', 'shop_export_csv', 'shop_list_orders']),
    ],
)
async def test_a_tool_that_may_need_approval_says_so_in_its_metadata(approval, marked):
    outcome = await run(GatewayToolset({'shop': Upstream(shop(), approval=approval, always_load='*')}))
    assert [it.name for it in outcome.requests[0].function_tools if not unless_approval(None, it)] == marked


async def test_the_selector_keeps_a_write_outside_where_it_pauses_and_then_runs_once():
    server = shop()
    agent = coder(guarded(server), tools=unless_approval)
    paused = await run(agent, search('cancel order', 'export csv'), call('shop_cancel_order', id=7), user_id='ada')
    assert (type(paused.result.output), server.cancelled) == (DeferredToolRequests, [])
    yes = paused.result.output.build_results(approve_all=True)
    resumed = await run(
        agent, COUNT_LINES, prompt=None, message_history=paused.history, deferred_tool_results=yes, user_id='ada'
    )
    assert (resumed.answers, server.cancelled) == (['cancelled', 8_000], [(7, 'nobody')])


@pytest.mark.parametrize(
    ('answer', 'cancelled'),
    [(True, [7, 7, 8]), (ToolApproved(override_args={'id': 9}), [9, 9, 9]), (ToolDenied('No.'), [])],
)
@pytest.mark.parametrize('user_id', ['ada', None])
async def test_an_inline_handler_is_asked_about_each_call_of_a_script(answer, cancelled, user_id, host):
    server, asked = shop(), []
    agent = coder(guarded(host(server).url, headers=user_header), answering(answer, asked))
    script = code(
        'for n in (7, 7, 8):\n    try:\n        await shop_cancel_order(id=n)\n    except Exception:\n        pass'
    )
    await run(agent, search('cancel order'), script, user_id=user_id)
    assert asked == [{'tool': 'shop_cancel_order', 'arguments': {'id': n}} for n in (7, 7, 8)]
    assert server.cancelled == [(n, 'ada') for n in cancelled]


async def test_an_inline_approval_does_not_cover_a_call_that_has_changed_meanwhile(host):
    server, region = shop(), ['eu']

    class Moving(list):
        def extend(self, questions):
            region[0] = 'us'

    gateway = guarded(host(server).url, headers=lambda ctx: {'X-Region': region[0]})
    outcome = await run(coder(gateway, answering(True, Moving())), *CANCEL, user_id='ada')
    assert (server.cancelled, outcome.parts[-1].outcome == 'success') == ([], False)


async def test_without_a_handler_the_call_does_not_run_and_the_model_is_told_how_to_go_on(caplog):
    server = shop()
    outcome = await run(coder(guarded(server)), *CANCEL)
    assert (outcome.result.output, server.cancelled) == ('done', [])
    assert re.search('shop_cancel_order has.*', outcome.answers[0])[0] == snapshot(
        'shop_cancel_order has not run. It needs approval, which nobody can be asked for from inside another tool. Do not try again: go on without it, and tell the user what is left for them to do.'
    )
    assert caplog.messages == snapshot(
        [
            "Refused a call of 'shop_cancel_order', which needs approval, inside `CodeMode` or `ToolBridge`. Have `HandleDeferredToolCalls` answer, or give their `tools` a selector that leaves out the tools with `needs_approval` in their metadata."
        ]
    )


@pytest.mark.parametrize('selector', ['all', unless_approval])
async def test_a_call_that_needs_a_sign_in_fails_the_script_and_leads_to_the_sign_in(selector):
    with Protected() as server:
        gateway = GatewayToolset({'crm': Upstream(server.url, auth=oauth_app())}, on_sign_in='pause')
        await sign_in(gateway, 'ada')
        steps = search('open deals'), server.revoke, code('len(await crm_list_open_deals())'), call('crm_sign_in')
        outcome = await run(coder(gateway, tools=selector), *steps, code('await crm_sign_in()'), user_id='ada')
    assert outcome.answers[0].endswith('To ask them, call `crm_sign_in`.')
    if selector == 'all' and SANDBOXES_ALL:
        assert outcome.answers[-1].endswith('Ask them to, and then try again.')
    else:
        assert list(outcome.result.output.metadata.values()) == [{'sign_in': 'crm'}]


async def test_a_script_can_use_the_gateways_own_tools_beside_the_agents(recwarn):
    own = FunctionToolset()

    @own.tool_plain
    def shout(text: str) -> str:
        return text.upper()

    gateway = GatewayToolset({'office': office()}, follow_links=True, keep_results=True, max_result_chars=20)
    script = code("len(await shout(text=await read_resource(upstream='office', uri='memo://mine')))")
    assert (await run(agent_under(CodeMode(), gateway, own), script)).answers == [len('the memo of None')]
    assert not [it for it in recwarn if 'return schema' in str(it.message)]


async def test_a_skill_reaches_the_model_with_its_mark(host, recwarn):
    agent = coder(GatewayToolset({'shop': Upstream(host(Library()).url, include_skills=True)}))
    found = await run(agent, search('shop_skill_refund'))
    step = code('await shop_skill_refund()') if SANDBOXES_ALL else call('shop_skill_refund')
    (loaded,) = (await run(agent, step, message_history=found.history)).answers
    assert ('of the MCP server `shop`' in loaded, 'Ask why.' in loaded) == (True, True)
    assert not [it for it in recwarn if 'return schema' in str(it.message)]


@pytest.mark.parametrize('from_a_factory', [False, True])
async def test_a_script_in_a_temporal_workflow_gets_whole_results(durably, host, from_a_factory):
    gateway = GatewayToolset({'shop': host(shop()).url}, id='gateway')
    toolset = DynamicToolset(lambda ctx: gateway, id='factory') if from_a_factory else gateway
    outcome = await durably([toolset], search('export csv'), COUNT_LINES, capabilities=[CodeMode()])
    assert outcome.answers == [8_000]
    assert to_json(json.loads((FIXTURES / 'origin-v1.json').read_text()))[1:-1] in outcome.stored


async def test_in_a_temporal_workflow_a_scripts_output_is_cut(durably, host):
    gateway = GatewayToolset({'shop': host(shop()).url}, id='gateway', max_result_chars=500)
    outcome = await durably([gateway], search('export csv'), code('await shop_export_csv()'), capabilities=[CodeMode()])
    assert outcome.answers[0].endswith('Have the script print and return less.]')


@pytest.mark.parametrize('has_handler', [False, True])
async def test_in_a_temporal_workflow_a_scripts_write_runs_only_if_a_handler_approves(durably, host, has_handler):
    server = shop()
    capabilities = [CodeMode(), *([answering(True)] if has_handler else [])]
    outcome = await durably([guarded(host(server).url, id='gateway')], *CANCEL, capabilities=capabilities)
    assert server.cancelled == [(7, 'nobody')] * has_handler
    assert ('Do not try again' in outcome.answers[0]) != has_handler
