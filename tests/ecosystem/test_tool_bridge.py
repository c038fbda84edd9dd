"""The gateway under the harness's `ToolBridge`. `make test-harness` has a harness that is new enough."""

import json

import pytest
from pydantic_ai import DeferredToolRequests, UnexpectedModelBehavior
from pydantic_ai.capabilities import HandleDeferredToolCalls
from pydantic_ai.toolsets import FunctionToolset
from pydantic_ai_harness import CodeMode

from pydantic_ai_mcp_gateway import GatewayToolset, MCPGateway, ToolOverride, Upstream
from tests.support.authorization import Protected, oauth_app
from tests.support.hosting import unused_url
from tests.support.model import agent_with, call, run, search, user_header
from tests.support.scripts import agent_under, answering, code, crm, shop, unless_approval
from tests.support.servers import with_tools

ToolBridge = pytest.importorskip('pydantic_ai_harness.tool_bridge').ToolBridge

pytestmark = pytest.mark.filterwarnings('ignore:.*no return schema')

DESK = {
    'close_ticket': 'Close a support ticket.',
    'create_invoice': 'Make a new invoice for a customer.',
    **{f'report_{n:02}': 'Make a report on tickets, invoices or customers.' for n in range(30)},
}


def find(*queries):
    return call('tool_search', queries=list(queries))


def through(tool, /, **arguments):
    return call('tool_call', name=tool, args_json=json.dumps(arguments))


def names(matches):
    return [match['name'] for match in matches]


def notes(outcome):
    parts = [part for message in outcome.result.new_messages()[1:] for part in message.parts]
    return ' '.join(str(part.content) for part in parts if part.part_kind == 'user-prompt')


async def test_its_search_gives_the_gateways_ranking():
    desk = Upstream(with_tools(DESK), tools={'create_invoice': ToolOverride(keywords=['bill'])})
    gateway = GatewayToolset({'desk': desk, 'shop': shop()})
    for query in ('closing tickets', 'bill', 'report on invoices', 'desk_report_07'):
        (matches,) = (await run(agent_under(ToolBridge(), gateway), find(query))).answers
        assert names(matches) == [it.name for it in await gateway.search(query, limit=10)]
    assert matches[0] == {'name': 'desk_report_07', 'description': DESK['report_07']}


@pytest.mark.parametrize('preload', [False, True])
@pytest.mark.parametrize('form', ['toolset', 'capability', 'lowered'])
async def test_the_list_of_tools_and_the_instructions_never_change(host, preload, form):
    server = shop()
    gateway = GatewayToolset({'shop': host(server).url, 'down': unused_url()}, headers=user_header, keep_results=True)
    if form == 'toolset':
        agent = agent_under(ToolBridge(), gateway, preload=preload)
    else:
        capability = MCPGateway(gateway, id='servers').with_authority('none' if form == 'lowered' else 'operator')
        agent = agent_under(ToolBridge(), also=[capability], preload=preload)
    steps = find('cancel order'), call('tool_describe', name='shop_cancel_order'), through('shop_cancel_order', id=7)
    first = await run(agent, *steps, call('shop_export_csv'), search('csv'), user='bo', prompt='Cancel my order.')
    second = await run(agent, through('shop_cancel_order', id=8), user='bo', message_history=first.history)

    assert list(first.answers[1]['parameters_json_schema']['properties']) == ['id']
    assert 'call it through that one' in first.answers[3]
    assert server.cancelled == [(7, 'bo'), (8, 'bo')]
    assert first.shown(0) == ['tool_search', 'tool_describe', 'tool_call']
    for request in [*first.requests, *second.requests]:
        assert (request.function_tools, request.instructions) == (
            first.requests[0].function_tools,
            first.requests[0].instructions,
        )
    assert not [part for it in second.history for part in it.parts if part.part_kind == 'tool-availability-delta']


async def test_a_run_asks_only_the_server_that_it_uses(host):
    hosts = {'shop': host(shop()), 'crm': host(crm())}
    agent = agent_under(ToolBridge(), GatewayToolset({name: it.url for name, it in hosts.items()}))
    await run(agent)
    assert [it.seen for it in hosts.values()] == [[], []]
    await run(agent, through('shop_list_orders', count=1))
    assert (len(hosts['shop'].requests('tools/call')), hosts['crm'].seen) == (1, [])


async def test_the_model_hears_of_an_outage_and_can_list_a_server():
    gateway = GatewayToolset({'desk': with_tools(DESK), 'down': unused_url()})
    outcome = await run(agent_under(ToolBridge(), gateway), find('desk'), through('down_anything'))
    assert 'Some servers are unavailable' in notes(outcome)
    assert 'Tools 1 to 32 of the 32 of desk' in notes(outcome)
    assert (outcome.result.output, outcome.parts[1].outcome) == ('done', 'failed')


async def test_a_result_is_cut_and_can_be_read_on():
    agent = agent_under(ToolBridge(), GatewayToolset({'shop': shop()}, max_result_chars=50, keep_results=True))
    (cut,) = (await run(agent, through('shop_export_csv'), user_id='ada')).answers
    assert 'these are the first 50 of its' in cut
    handle = cut.rpartition('the handle ')[2].rstrip('.]')
    (more,) = (await run(agent, through('read_result', handle=handle, find='7999'), user_id='ada')).answers
    assert 'number 7999' in more


async def test_a_tool_that_policy_or_a_wrapper_hides_is_neither_found_nor_called():
    server = shop()
    gateway = GatewayToolset({'shop': Upstream(server, deny='cancel_*')})
    agent = agent_under(ToolBridge(), gateway.filtered(lambda ctx, tool: 'csv' not in tool.name))
    outcome = await run(agent, find('order'), through('shop_cancel_order', id=7), through('shop_export_csv'))
    assert names(outcome.answers[0]) == ['shop_list_orders']
    assert ([it.outcome for it in outcome.parts[1:]], server.cancelled) == (['retried', 'retried'], [])


@pytest.mark.parametrize(
    ('wrap', 'name'),
    [(lambda it: it.prefixed('eu'), 'eu_shop_cancel_order'), (lambda it: it.renamed({'x': 'shop_cancel_order'}), 'x')],
)
async def test_a_renamed_tool_is_found_and_called_in_a_later_turn(wrap, name):
    agent = agent_under(ToolBridge(), wrap(GatewayToolset({'shop': shop()})))
    first = await run(agent, find('cancel order'))
    assert names(first.answers[0])[0] == name
    assert (await run(agent, through(name, id=7), message_history=first.history)).answers == ['cancelled']


async def test_the_agents_own_tools_and_always_loaded_ones_are_found_too():
    own = FunctionToolset()

    @own.tool_plain
    def print_label() -> str:
        """Print a shipping label."""
        return 'printed'

    agent = agent_under(ToolBridge(), GatewayToolset({'shop': Upstream(shop(), always_load='export_*')}), own)
    outcome = await run(agent, find('shipping label'), find('csv'), through('print_label'))
    assert [*map(names, outcome.answers[:2]), outcome.answers[2]] == [['print_label'], ['shop_export_csv'], 'printed']


async def test_without_gateway_search_what_the_bridge_leaves_outside_still_waits_for_a_search():
    agent = agent_with(GatewayToolset({'shop': shop()}), capabilities=[ToolBridge(['shop_export_csv'])])
    assert 'shop_list_orders' not in (await run(agent)).shown(0)


async def test_a_tool_of_a_capability_that_is_not_loaded_is_not_described():
    later = MCPGateway(GatewayToolset({'shop': shop()}), id='later', description='A shop.', defer_loading=True)
    outcome = await run(agent_under(ToolBridge(), also=[later]), call('tool_describe', name='shop_export_csv'))
    assert outcome.answers[0].startswith("No tool named 'shop_export_csv'")


async def test_the_bridges_own_options_hold():
    gateway = GatewayToolset({'desk': with_tools(DESK)})
    bridge = ToolBridge(search=lambda ctx, queries, tools: sorted(it.name for it in tools)[::-1], max_results=2)
    (matches,) = (await run(agent_under(bridge, gateway), find('anything'))).answers
    assert names(matches) == ['desk_report_29', 'desk_report_28']
    with pytest.raises(UnexpectedModelBehavior):
        await run(agent_under(ToolBridge(max_retries=1), gateway), through('wrong'), through('wrong'))


async def test_a_search_without_a_query_fails():
    outcome = await run(agent_under(ToolBridge(), GatewayToolset({'shop': shop()})), find(' '))
    assert outcome.answers == ['Give `queries`, with at least one that is not empty.']


@pytest.mark.parametrize('has_handler', [False, True])
async def test_a_write_behind_the_bridge_runs_only_if_a_handler_approves(has_handler):
    server = shop()
    gateway = GatewayToolset({'shop': Upstream(server, approval='writes')})
    agent = agent_under(ToolBridge(), gateway, also=[answering(True)] * has_handler)
    outcome = await run(agent, through('shop_cancel_order', id=7))
    assert (outcome.result.output, len(server.cancelled)) == ('done', has_handler)
    assert ('Do not try again' in outcome.answers[0]) != has_handler


@pytest.mark.parametrize('asker', ['the gateway', 'a wrapper'])
async def test_a_question_that_the_handler_leaves_open_fails_only_its_call(asker):
    server = shop()
    gateway = GatewayToolset({'shop': Upstream(server, approval='writes' if asker == 'the gateway' else None)})
    toolset = gateway.approval_required() if asker == 'a wrapper' else gateway
    agent = agent_under(ToolBridge(), toolset, also=[HandleDeferredToolCalls(lambda ctx, requests: None)])
    outcome = await run(agent, through('shop_cancel_order', id=7))
    assert (outcome.result.output, server.cancelled, 'Do not try again' in outcome.answers[0]) == ('done', [], True)


async def test_a_write_that_the_selector_keeps_outside_is_loaded_and_pauses():
    server = shop()
    agent = agent_under(ToolBridge(unless_approval), GatewayToolset({'shop': Upstream(server, approval='writes')}))
    mistaken = call('tool_describe', name='shop_cancel_order'), through('shop_cancel_order', id=7)
    paused = await run(agent, find('cancel order'), *mistaken, call('shop_cancel_order', id=7))
    assert 'not through `tool_call`: shop_cancel_order.' in notes(paused)
    assert paused.answers[1]['description'] == 'Cancel an order.'
    assert paused.answers[2] == 'shop_cancel_order is not behind `tool_call`. Call it by its own name.'
    assert ('shop_cancel_order' in paused.shown(1), type(paused.result.output)) == (True, DeferredToolRequests)
    yes = paused.result.output.build_results(approve_all=True)
    await run(agent, prompt=None, message_history=paused.history, deferred_tool_results=yes)
    assert len(server.cancelled) == 1


@pytest.mark.parametrize('selector', ['all', unless_approval])
async def test_a_call_that_needs_a_sign_in_fails_and_leads_to_the_sign_in(selector):
    with Protected() as server:
        gateway = GatewayToolset({'crm': Upstream(server.url, auth=oauth_app())}, on_sign_in='pause')
        steps = through('crm_list_open_deals'), call('crm_sign_in'), through('crm_sign_in')
        outcome = await run(agent_under(ToolBridge(selector), gateway), *steps, user_id='ada')
    assert (outcome.parts[0].outcome, outcome.answers[0].endswith('call `crm_sign_in`.')) == ('failed', True)
    if selector == 'all':
        assert outcome.answers[1].endswith('call it through that one.')
        assert outcome.answers[2].endswith('Ask them to, and then try again.')
    else:
        assert list(outcome.result.output.metadata.values()) == [{'sign_in': 'crm'}]


async def test_a_script_that_calls_through_the_bridge_gets_a_whole_result():
    agent = agent_under(ToolBridge(), GatewayToolset({'shop': shop()}), also=[CodeMode()])
    script = code("len((await tool_call(name='shop_export_csv', args_json='{}')).splitlines())")
    assert (await run(agent, script)).answers == [8_000]


async def test_a_temporal_workflow_searches_and_calls_without_recording_the_catalogue(durably, host):
    gateway = GatewayToolset({'desk': host(with_tools(DESK)).url}, id='gateway')
    outcome = await durably([gateway], find('close'), through('desk_close_ticket'), capabilities=[ToolBridge()])
    assert (names(outcome.answers[0]), outcome.answers[1]) == (['desk_close_ticket'], 'ran close_ticket')
    assert b'desk_report_20' not in outcome.stored
