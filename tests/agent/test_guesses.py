"""Models call tools that they have not searched for, by names that are wrong, with arguments in a near shape."""

import json
from dataclasses import replace

import pytest
from inline_snapshot import snapshot
from pydantic_ai import DeferredToolRequests, DeferredToolResults
from pydantic_ai.capabilities import AbstractCapability
from pydantic_ai.messages import ModelMessagesTypeAdapter, ToolAvailabilityDeltaPart
from pydantic_ai.toolsets import FunctionToolset
from starlette.responses import Response

from pydantic_ai_mcp_gateway import GatewaySearch, GatewayToolset, Upstream
from tests.support.hosting import answering
from tests.support.model import Outcome, Script, User, agent_with, call, run, search
from tests.support.model_providers import HTTP_MODELS, bodies
from tests.support.servers import office, with_tools

pytestmark = pytest.mark.usefixtures('also_behind_wrappers')

DEALS = {'list_deals': 'List the deals.', 'list_debts': 'List the debts.', 'add_note': 'Add a note.'}


def no_debts(ctx, tool):
    return 'debts' not in tool.name


async def test_an_unseen_tool_runs_at_once_and_is_loaded_by_that():
    outcome = await run(GatewayToolset({'crm': with_tools(DEALS)}), call('crm_list_deals'))
    assert outcome.answers == ['ran list_deals']
    assert (outcome.shown(0), outcome.shown(1)) == (['search_tools'], ['search_tools', 'crm_list_deals'])


async def test_a_guess_that_fails_loads_the_definition_and_spends_no_retry():
    steps = (
        call('office_send_invoice', client='a'),
        call('office_send_invoice'),
        call('office_send_invoice', customer='a'),
    )
    outcome = await run(GatewayToolset({'office': office()}), *steps)
    assert outcome.answers[0].endswith('The definition of office_send_invoice is now loaded.')
    assert outcome.answers[-1] == 'sent to a'


async def test_a_tool_that_made_room_for_others_comes_back_when_it_is_called_however_often_that_happens():
    agent = agent_with(GatewayToolset({'crm': with_tools(DEALS)}), capabilities=[GatewaySearch(max_tools=3)])
    back_and_forth = [search('crm_add_note'), call('crm_list_deals')] * 4
    outcome = await run(agent, search('crm_list_deals'), *back_and_forth, call('crm_list_deals'))
    assert ['crm_list_deals' in outcome.shown(step) for step in (2, 3)] == [False, True]
    assert outcome.answers == ["Tool 'crm_list_deals' is no longer available, so it wasn't run."] * 4 + [
        'ran list_deals'
    ]


async def test_a_deferred_function_of_the_agents_own_runs_unseen_too():
    def ping() -> str:
        return 'pong'

    assert (await run(FunctionToolset([ping]).defer_loading(), call('ping'))).answers == ['pong']


@pytest.mark.parametrize('where', ['policy', 'wrapper'])
async def test_an_unseen_tool_needs_its_approval_and_resumes_elsewhere(where):
    def agent():
        gateway = GatewayToolset({'office': Upstream(server, approval='writes' if where == 'policy' else None)})
        toolset = gateway if where == 'policy' else gateway.approval_required()
        return agent_with(toolset, output_type=[str, DeferredToolRequests])

    server = office()
    paused = await run(agent(), call('office_send_invoice', customer='a'))
    assert server.writes == []
    history = ModelMessagesTypeAdapter.validate_json(paused.result.all_messages_json())
    yes = DeferredToolResults(approvals={paused.result.output.approvals[0].tool_call_id: True})
    assert (await run(agent(), prompt=None, message_history=history, deferred_tool_results=yes)).answers == [
        'sent to a'
    ]


@pytest.mark.parametrize('hidden_by', ['deny', 'filter', 'prefixed filter'])
@pytest.mark.parametrize('name', ['crm_list_debts', 'crm_list_deal', 'list_deals', 'crm.listDeals', 'crm_lsit_daels'])
async def test_a_wrong_or_forbidden_name_gets_the_nearest_permitted_ones_and_ends_no_run(hidden_by, name):
    gateway = GatewayToolset({'crm': Upstream(with_tools(DEALS), deny='*debts' if hidden_by == 'deny' else None)})
    toolset = gateway if hidden_by == 'deny' else gateway.filtered(no_debts)
    outcome = await run(toolset.prefixed('x') if 'prefixed' in hidden_by else toolset, *[call(name)] * 3)
    nearest = [answer.partition('nearest names are: ')[2] for answer in outcome.answers]
    assert len(nearest) == 3 and all('crm_list_deals' in it and 'debts' not in it for it in nearest)


async def test_the_words_for_a_wrong_name():
    outcome = await run(GatewayToolset({'crm': with_tools(DEALS)}), [call('crm_add_notes'), call('zzz')])
    assert outcome.answers == snapshot(
        [
            "There is no tool named 'crm_add_notes'. The nearest names are: crm_add_note. Call one, or search for what you need.",
            "There is no tool named 'zzz'. Search for what you need.",
        ]
    )


async def test_streamed_runs_are_the_same():
    agent = agent_with(GatewayToolset({'crm': with_tools(DEALS)}))
    steps = call('crm list deal'), call('crm list deal'), call('crm_list_deals')
    async with agent.run_stream('Go.', model=Script(*steps), deps=User()) as streamed:
        assert await streamed.get_output() == 'done'
    assert Outcome(streamed).answers[2] == 'ran list_deals'
    assert [part.tool_name for part in Outcome(streamed).parts] == ['crm_list_deal', 'crm_list_deal', 'crm_list_deals']


@pytest.mark.parametrize('provider', HTTP_MODELS, ids=lambda provider: provider.__name__)
async def test_each_provider_gets_a_history_with_valid_names_and_an_answer_for_each_call(provider):
    steps = call('sky/for cast'), call('sky_forecast'), call('search_tools', query='tides'), call('sky_tides')
    sent = await bodies(provider, *steps)
    last = json.dumps(sent[-1])
    assert 'sky/for cast' not in last and 'ran forecast' in last and 'ran tides' in last
    assert all(last.count(f'"call_{n}"') == 2 for n in (1, 2, 3, 4))


@pytest.mark.parametrize(
    'arguments',
    [
        {'query': ['add note']},
        {'q': 'add note'},
        {'queries': 'add note', 'limit': 3},
        {'arguments': {'queries': ['add note']}},
    ],
)
async def test_a_search_in_a_near_shape_works_and_survives_storage(arguments):
    gateway = GatewayToolset({'crm': with_tools(DEALS)})
    outcome = await run(gateway, ('search_tools', arguments))
    history = ModelMessagesTypeAdapter.validate_json(outcome.result.all_messages_json())
    assert 'crm_add_note' in (await run(gateway, message_history=history)).shown(0)


async def test_searches_with_no_query_end_no_run():
    outcome = await run(GatewayToolset({'crm': with_tools(DEALS)}), *[call('search_tools'), search(' '), search(3)] * 2)
    assert outcome.result.output == 'done'


async def test_a_wrong_name_with_broken_json_ends_no_run():
    outcome = await run(GatewayToolset({'crm': with_tools(DEALS)}), *[('crm_nope', '{"a": ')] * 3)
    assert [answer.startswith('There is no tool') for answer in outcome.answers] == [True] * 3


@pytest.mark.parametrize('status', [401, 403, 500])
@pytest.mark.parametrize('prefix', ['', 'work_'])
async def test_a_call_hears_why_its_server_could_not_be_listed(host, status, prefix):
    desk = answering(host(), list=Response(status_code=status))
    gateway = GatewayToolset({'desk': desk.url, 'files': with_tools({'delete_ticket': 'Delete a ticket.'})})
    calls = call(f'{prefix}desk_list_tickets'), call(f'{prefix}files_delete_tickets')
    refused, misspelt = (await run(gateway.prefixed('work') if prefix else gateway, *calls)).answers
    assert str(status) in refused
    assert not any(false in refused for false in ('no tool named', 'delete', 'is now loaded'))
    assert f'The nearest names are: {prefix}files_delete_ticket.' in misspelt


@pytest.mark.parametrize('prefix', ['', 'work_'])
async def test_no_other_servers_outage_is_blamed(host, prefix):
    down = Upstream(answering(host(), list=Response(status_code=401)).url, always_load='*')
    gateway = GatewayToolset({'search': down, 'wiki': with_tools({'search_issues': 'Search the issues.'})})
    (said,) = (await run(gateway.prefixed('work') if prefix else gateway, call(f'{prefix}wiki_search_issue'))).answers
    assert f'The nearest names are: {prefix}wiki_search_issues' in said


async def test_a_durable_call_hears_it_too(host, durably):
    gateway = GatewayToolset({'desk': answering(host(), list=Response(status_code=401)).url}, id='gateway')
    assert '401' in (await durably([gateway], call('desk_list_tickets'))).answers[0]


async def test_a_call_hears_it_when_the_token_expires_after_the_search(host):
    desk = host()
    gateway = GatewayToolset({'desk': Upstream(desk.url, approval='count')}, catalog_ttl=0)
    agent = agent_with(gateway, output_type=[str, DeferredToolRequests])
    paused = await run(agent, search('desk_count'), call('desk_count'))
    answering(desk, list=Response(status_code=401))
    results = DeferredToolResults(approvals={it.tool_call_id: True for it in paused.result.output.approvals})
    resumed = await run(
        agent, call('desk_count'), prompt=None, message_history=paused.history, deferred_tool_results=results
    )
    assert '401' in resumed.answers[0]
    assert (resumed.shown(0), resumed.result.output) == (['search_tools'], 'done')


def withdrawn(history):
    parts = (part for message in history for part in message.parts)
    return [name for part in parts if isinstance(part, ToolAvailabilityDeltaPart) for name in part.tools_removed]


async def called_during_an_outage(agent, desk):
    """The history of a run that has called `desk_send_invoice` while its server was down. The server is up again."""
    answering(desk, list=Response(status_code=401))
    history = (await run(agent, call('desk_send_invoice', customer='a'))).history
    assert withdrawn(history) == []
    desk.intercept = None
    return history


async def test_a_tool_that_was_called_during_an_outage_runs_after_it(host):
    desk = host()
    agent = agent_with(GatewayToolset({'desk': desk.url}))
    history = await called_during_an_outage(agent, desk)
    steps = [call('desk_send_invoice', customer=customer) for customer in 'bc']
    assert (await run(agent, *steps, message_history=history)).answers == ['sent to b', 'sent to c']


@pytest.mark.parametrize('cause', ['an outage', 'max_tools'])
async def test_a_tool_that_was_out_of_reach_and_waits_for_approval_runs_when_it_has_that(host, cause):
    desk = host()
    gateway = GatewayToolset({'desk': Upstream(desk.url, approval='writes')})
    agent = agent_with(gateway, capabilities=[GatewaySearch(max_tools=3)], output_type=[str, DeferredToolRequests])
    if cause == 'an outage':
        history = await called_during_an_outage(agent, desk)
    else:
        history = (await run(agent, search('desk_send_invoice'), search('desk_whoami'))).history
        assert withdrawn(history) == ['desk_send_invoice']
    calls = [call('desk_send_invoice', customer='b')] * (2 if cause == 'max_tools' else 1)
    paused = await run(agent, *calls, message_history=history)
    assert desk.server.writes == []
    yes = paused.result.output.build_results(approve_all=True)
    resumed = await run(agent, prompt=None, message_history=paused.history, deferred_tool_results=yes)
    assert resumed.answers == ['sent to b']


async def test_a_wrong_name_ends_no_later_run_of_the_conversation():
    agent, history = agent_with(GatewayToolset({'crm': with_tools(DEALS)})), None
    for _ in range(2):
        outcome = await run(agent, *[call('nope')] * 3, message_history=history)
        assert outcome.answers == ["There is no tool named 'nope'. Search for what you need."] * 3
        history = outcome.history
    assert withdrawn(history) == []


async def test_a_wrong_name_ends_no_durable_run(durably):
    outcome = await durably([GatewayToolset({'crm': with_tools(DEALS)}, id='gateway')], *[call('nope')] * 3)
    assert outcome.answers == ["There is no tool named 'nope'. Search for what you need."] * 3


async def test_a_loaded_tool_that_the_application_withdraws_stays_refused():
    class Withdraw(AbstractCapability):
        async def before_model_request(self, ctx, request_context):
            parameters = request_context.model_request_parameters
            tools = [it for it in parameters.function_tools if ctx.run_step < 3 or it.name != 'office_send_invoice']
            return replace(request_context, model_request_parameters=replace(parameters, function_tools=tools))

    server = office()
    agent = agent_with(GatewayToolset({'office': server}), capabilities=[GatewaySearch(), Withdraw()])
    steps = search('office_send_invoice'), call('nope'), [call('nope'), call('office_send_invoice', customer='a')]
    outcome = await run(agent, *steps)
    assert 'no longer available' in outcome.answers[-1]
    assert server.writes == []
