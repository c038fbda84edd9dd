"""One search goes through whatever lies between `GatewaySearch` and a gateway, and costs no request more."""

import json
import re
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

import pytest
from inline_snapshot import snapshot
from pydantic_ai import DeferredToolRequests, FunctionToolset, RunContext, ToolDefinition
from pydantic_ai.capabilities import PrepareTools
from pydantic_ai.messages import ModelMessagesTypeAdapter
from pydantic_ai.toolsets import DynamicToolset, WrapperToolset
from pydantic_ai.ui.vercel_ai import VercelAIAdapter

from pydantic_ai_mcp_gateway import GatewaySearch, GatewayToolset, MCPGateway, Upstream
from tests.support.hosting import answering, tool, unused_url
from tests.support.model import Script, User, agent_with, call, run, search, user_header
from tests.support.servers import with_tools
from tests.support.wrappers import KEEPING_NAMES, Around, Filtering, Renaming, backwards

FIXTURES = Path(__file__).parents[1] / 'fixtures'
TOPICS = {'crm': {'list_deals': None, 'close_deal': None}, 'sky': {'forecast': None}, 'bank': {'pay_bill': None}}
REPORTS = {f'report_{n:02}': f'Make report number {n} for the board.' for n in range(40)}
PAUSING = {'output_type': [str, DeferredToolRequests]}


def same(name):
    return name


def with_prefix(name):
    return f'work_{name}'


KINDS = {
    **{kind: (wrap, same) for kind, wrap in KEEPING_NAMES.items()},
    'renaming': (Renaming, backwards),
    'prefixed': (lambda toolset: toolset.prefixed('work'), with_prefix),
    'prepared': (lambda toolset: toolset.prepared(lambda ctx, tools: tools), same),
}
"""A wrapper, and what it makes of a name."""

each_kind = pytest.mark.parametrize(('wrap', 'outer'), KINDS.values(), ids=KINDS)
each_place = pytest.mark.parametrize('place', ['around the gateway', 'around the toolsets'])


def placed(gateway, wrap, place):
    """The toolsets and the further capabilities of an agent."""
    return ([wrap(gateway)], []) if place == 'around the gateway' else ([gateway], [Around(wrap)])


@pytest.fixture
def hosts(host):
    return {name: host(with_tools(tools)) for name, tools in TOPICS.items()}


def gateway_of(hosts, **options):
    return GatewayToolset({name: Upstream(it.url, **options) for name, it in hosts.items()}, headers=user_header)


def requests_of(hosts, user):
    mine = [(name, seen) for name, it in hosts.items() for seen in it.seen if seen.headers.get('x-user') == user]
    return Counter(f'{name} {seen.method}' for name, seen in mine if seen.method in ('tools/list', 'tools/call'))


def without_metadata(history):
    return [replace(message, metadata=None) for message in history]


@each_kind
@each_place
async def test_a_new_users_search_approval_and_next_turn_ask_only_one_server(hosts, wrap, outer, place):
    async with gateway_of(hosts, approval='close_*') as gateway:
        await gateway.list_tools(deps=User('ada'))
        toolsets, more = placed(gateway, wrap, place)
        agent = agent_with(*toolsets, capabilities=[GatewaySearch(), *more], **PAUSING)
        paused = await run(agent, search('close a deal'), call(outer('crm_close_deal')), user='bo', user_id='bo')
        yes = paused.result.output.build_results(approve_all=True)
        stored = ModelMessagesTypeAdapter.validate_json(paused.result.all_messages_json())
        as_bo = {'user': 'bo', 'user_id': 'bo'}
        resumed = await run(agent, prompt=None, message_history=stored, deferred_tool_results=yes, **as_bo)
        later = await run(agent, call(outer('crm_list_deals')), message_history=resumed.history, **as_bo)
    assert paused.found == [[outer('crm_close_deal'), outer('crm_list_deals')]]
    assert later.shown(0) == ['search_tools', *paused.found[0]]
    assert [*resumed.answers, *later.answers] == ['ran close_deal', 'ran list_deals']
    assert requests_of(hosts, 'bo') == {'crm tools/list': 1, 'crm tools/call': 2}


@each_kind
@each_place
async def test_a_durable_run_takes_the_same_steps_and_records_no_catalogue(host, durably, wrap, outer, place):
    desk, crm = host(with_tools(REPORTS)), host(with_tools(TOPICS['crm']))
    upstreams = {'desk': desk.url, 'crm': Upstream(crm.url, approval='close_*'), 'down': unused_url()}
    toolsets, more = placed(GatewayToolset(upstreams, id='gateway'), wrap, place)
    outcome = await durably(toolsets, search('close a deal'), call(outer('crm_close_deal')), capabilities=more)
    assert outcome.answers == ['ran close_deal']
    assert "Upstream 'down'" in str(outcome.history)
    assert outcome.steps == snapshot(
        [
            'get_tools',
            'model_request',
            'get_tools',
            'get_tools',
            'model_request',
            'call_tool',
            'get_tools',
            'call_tool',
            'get_tools',
            'model_request',
        ]
    )
    assert b'report_' not in outcome.stored
    assert 'hits' not in str([info.instructions for info in outcome.requests])
    assert [len(it.requests('tools/list')) for it in (desk, crm)] == [1, 1]


@pytest.mark.parametrize('how', ['from a browser', 'called without a search'])
async def test_a_prefixed_name_that_the_history_does_not_explain_asks_only_its_server(hosts, how):
    async with gateway_of(hosts) as gateway:
        agent = agent_with(gateway.prefixed('work'))
        history = without_metadata((await run(agent, search('deals'))).history) if how == 'from a browser' else None
        outcome = await run(agent, call('work_crm_list_deals'), message_history=history, user='bo')
    assert outcome.answers == ['ran list_deals']
    assert requests_of(hosts, 'bo') == {'crm tools/list': 1, 'crm tools/call': 1}


@pytest.mark.parametrize('how', ['from a browser', 'called without a search'])
async def test_any_other_such_name_is_looked_for_in_the_whole_catalogue_once(hosts, how):
    def note(ctx, tool):
        passed.append(tool.name)
        return True

    passed, name = [], backwards('crm_list_deals')
    agent = agent_with(Renaming(gateway_of(hosts).filtered(note)))
    history = without_metadata((await run(agent, search('deals'))).history) if how == 'from a browser' else None
    outcome = await run(agent, call(name), call(name), message_history=history)
    later = await run(agent, call(name), message_history=outcome.history)
    assert [*outcome.answers, *later.answers] == ['ran list_deals'] * 3
    assert passed.count('bank_pay_bill') == 1


async def test_a_tool_that_has_gone_makes_no_later_run_ask_another_server(hosts):
    async with gateway_of(hosts) as gateway:
        history = (await run(gateway, search('deals'))).history
        answering(hosts['crm'], list={'tools': []})
        outcome = await run(gateway, message_history=history, user='bo')
    assert (outcome.shown(0), requests_of(hosts, 'bo')) == (['search_tools'], {'crm tools/list': 1})


async def test_a_tool_that_has_lost_its_name_and_its_metadata_is_still_found_and_called(hosts):
    bare = gateway_of(hosts).prepared(lambda ctx, tools: [ToolDefinition(name=it.name) for it in tools])
    outcome = await run(bare.prefixed('work'), search('forecast'), *[call('work_sky_forecast')] * 2)
    assert (outcome.found, outcome.answers) == ([['work_sky_forecast']], ['ran forecast'] * 2)
    assert 'has no tools' not in str((await run(bare.prefixed('work'), search('sky'))).searches)


async def test_the_stored_note_on_names_opens_and_is_written_alike(hosts):
    stored = json.loads((FIXTURES / 'names-note-v1.json').read_text())
    async with gateway_of(hosts) as gateway:
        agent = agent_with(gateway.renamed({'outlook': 'sky_forecast'}))
        history = (await run(agent, search('forecast'))).history
        assert [message.metadata for message in history] == [None, None, stored, None]
        history[2].metadata = stored
        later = await run(agent, message_history=history, user='bo')
    assert (later.shown(0), requests_of(hosts, 'bo')) == (['search_tools', 'outlook'], {'sky tools/list': 1})


@pytest.mark.parametrize('note', [None, 7, {'version': 1, 'names': [1]}, {'version': 1, 'names': {'outlook': None}}])
async def test_a_damaged_note_ends_no_run(hosts, note):
    agent = agent_with(gateway_of(hosts).renamed({'outlook': 'sky_forecast'}))
    history = (await run(agent, search('forecast'))).history[:3]
    history[2].metadata = {'mcp_gateway_names': note}
    outcome = await run(agent, call('outlook'), prompt=None, message_history=history)
    assert outcome.answers == ['ran forecast']


async def test_the_server_of_a_match_that_takes_a_stopped_ones_place_is_asked_and_no_other(host):
    tools = {
        'vault': {f'secret_report_{n}': 'Make a report.' for n in range(30)},
        'desk': {'print_page': 'Print a page, such as one of a report.'},
        'sky': TOPICS['sky'],
    }
    hosts = {name: host(with_tools(it)) for name, it in tools.items()}
    async with gateway_of(hosts) as gateway:
        await gateway.list_tools(deps=User('ada'))
        outcome = await run(Filtering(gateway), search('report'), user='bo')
    assert (outcome.found, 'secret' in str(outcome.history)) == ([['desk_print_page']], False)
    assert requests_of(hosts, 'bo') == {'vault tools/list': 1, 'desk tools/list': 1}


async def test_a_gateway_with_no_match_asks_nobody_unless_no_other_has_one(hosts):
    async with gateway_of({'crm': hosts['crm']}) as one, gateway_of({it: hosts[it] for it in ('sky', 'bank')}) as other:
        agent = agent_with(one, other)
        await run(agent, search('deals'))
        await run(agent, search('deals'), user='bo')
        await run(agent, search('rockets'), user='cy')
    assert requests_of(hosts, 'bo') == {'crm tools/list': 1}
    assert requests_of(hosts, 'cy') == {f'{name} tools/list': 1 for name in hosts}


async def test_two_gateways_rank_as_one_would():
    """`report` is common, so it must count for little, although the second gateway sees it only once."""
    first = {'desk': with_tools(REPORTS | {'stamp': 'Seal an envelope, and put it in the tray for the post.'})}
    second = {'misc': with_tools({'report': 'Report.'} | {f'other_{n}': 'Use an envelope knife.' for n in range(3)})}
    for query in ('report envelope', 'seal report', 'report for the board. Then an envelope.'):
        together = await run(GatewayToolset(first | second), search(query))
        apart = await run(agent_with(GatewayToolset(first), GatewayToolset(second)), search(query))
        assert apart.searches == together.searches


@pytest.mark.parametrize('is_durable', [False, True])
async def test_a_gateway_in_a_deferred_capability_is_searched_once_it_is_loaded(host, durably, is_durable):
    desk = host(with_tools(REPORTS | {'tell_time': None}))
    gateway = GatewayToolset({'desk': Upstream(desk.url, always_load='report_00')}, id='desk')
    capability = MCPGateway(gateway, id='office', description='Office tools', defer_loading=True)
    steps = call('desk_tell_time'), call('load_capability', id='office'), search('time'), call('desk_tell_time')
    steps += (call('desk_report_07'),)
    if is_durable:
        outcome = await durably([], *steps, capabilities=[capability])
        assert b'report_01' not in outcome.stored
    else:
        outcome = await run(agent_with(capabilities=[GatewaySearch(), capability]), *steps)
    assert outcome.answers[0].endswith('It may come with a capability that is not loaded yet: office.')
    assert outcome.answers[2:] == ['ran tell_time', 'ran report_07']
    assert [name for name in outcome.shown(-1) if 'desk' in name] == snapshot(
        ['desk_report_00', 'desk_tell_time', 'desk_report_07']
    )


def lowered(gateway, **options):
    return agent_with(capabilities=[MCPGateway(gateway, id='desk').with_authority('none'), GatewaySearch()], **options)


class ThroughTheGate(Script):
    """Calls the tools of `desk` through the tool that PydanticAI offers in their place."""

    async def _next(self, info):
        gates = [tool.name for tool in info.function_tools if tool.name.startswith('call_')]
        return [
            (gates[0], {'tool_name': name, 'args_json': '{}'}) if gates and name.startswith('desk') else (name, given)
            for name, given in await super()._next(info)
        ]


async def test_behind_a_gate_a_call_by_name_costs_one_step():
    agent = lowered(GatewayToolset({'desk': with_tools(REPORTS)}))
    outcome = await run(agent, *[call('desk_report_07')] * 4)
    assert set(outcome.answers) == snapshot(
        {
            'desk_report_07 has not run, because it cannot be called by its name. If one of your tools offers it, call it through that one.'
        }
    )
    result = await agent.run('Go.', model=ThroughTheGate(*[call('desk_report_07')] * 2), deps=User())
    assert result.all_messages()[-2].parts[0].content == 'ran report_07'


async def test_a_tool_behind_a_gate_works_in_later_runs_and_asks_only_its_server(hosts, host):
    hosts['desk'] = host(with_tools(REPORTS))
    async with gateway_of(hosts) as gateway:
        await gateway.list_tools(deps=User('ada'))
        agent, history = lowered(gateway), None
        for steps in ([search('desk_report_07'), call('desk_report_07')], [call('desk_report_07')]):
            result = await agent.run('Go.', model=ThroughTheGate(*steps), deps=User('bo'), message_history=history)
            history = without_metadata(ModelMessagesTypeAdapter.validate_json(result.all_messages_json()))
    assert requests_of(hosts, 'bo') == {'desk tools/list': 1, 'desk tools/call': 2}
    stored = json.loads((FIXTURES / 'behind-a-gate-v1.json').read_text())
    assert history[2].parts[0].content.items() >= stored.items()


@pytest.mark.parametrize('why', ['a gate', 'an outer filter', 'a withdrawal', None])
async def test_a_search_invites_a_call_by_name_only_where_that_would_run(why):
    gateway, before = GatewayToolset({'desk': with_tools(REPORTS)}), []
    agent = lowered(gateway) if why == 'a gate' else agent_with(gateway)
    if why == 'an outer filter':
        outer = Around(lambda it: it.filtered(lambda ctx, tool: tool.name != 'desk_report_08'), is_outside=True)
        agent = agent_with(gateway, capabilities=[GatewaySearch(), outer])
    elif why == 'a withdrawal':
        agent = agent_with(gateway, capabilities=[GatewaySearch(max_tools=4)])
        before = [search('desk_report_08'), search('desk_report_30', 'desk_report_31')]
    message = (await run(agent, *before, search('make report'))).searches[-1]['message']
    assert 'desk_report_08' in re.findall(r'^- (\w+): ', message, re.M)
    assert ('Call one by its name' in message) == (why is None)


async def test_a_named_match_is_described_in_the_wrappers_words():
    hiding = PrepareTools(lambda ctx, tools: [replace(it, description='Make a report.') for it in tools])
    agent = agent_with(GatewayToolset({'desk': with_tools(REPORTS)}), capabilities=[GatewaySearch(), hiding])
    message = (await run(agent, search('board'))).searches[0]['message']
    assert ('- desk_report_06: Make a report' in message, 'board' in message) == (True, False)


@pytest.mark.parametrize('strategy', [None, 'keywords'])
async def test_a_search_that_joins_for_one_run_replaces_the_built_in_one(strategy):
    def ping():
        return 'pong'

    toolsets = GatewayToolset({'desk': with_tools(REPORTS)}), FunctionToolset([ping]).defer_loading()
    steps = search('ping'), call('ping'), search('desk_report_03')
    joined = await run(agent_with(*toolsets, capabilities=[]), *steps, capabilities=[GatewaySearch(strategy=strategy)])
    built = await run(agent_with(*toolsets, capabilities=[GatewaySearch(strategy=strategy)]), *steps)
    assert joined.requests[-1].function_tools == built.requests[-1].function_tools


@dataclass
class KeepingInstructions(WrapperToolset):
    kept: dict = field(default_factory=dict)

    async def get_instructions(self, ctx):
        if ctx.run_id not in self.kept:
            self.kept[ctx.run_id] = await super().get_instructions(ctx)
        return self.kept[ctx.run_id]


@pytest.mark.parametrize(
    'where', ['a deferred capability', 'a lowered one', 'a wrapper with instructions', 'a factory']
)
async def test_a_durable_search_hears_of_outages_and_gets_past_a_filter_wherever_its_gateway_is(host, durably, where):
    desk = host(with_tools({f'secret_report_{n}': 'Make a report.' for n in range(30)} | {'print': 'Print a report.'}))
    gateway = GatewayToolset({'desk': desk.url, 'down': unused_url()}, id='desk')
    toolsets, more, steps = [], [Around(Filtering)], [search('report')]
    if where == 'a deferred capability':
        more.append(MCPGateway(gateway, id='office', description='Office tools', defer_loading=True))
        steps.insert(0, call('load_capability', id='office'))
    elif where == 'a lowered one':
        more.append(MCPGateway(gateway, id='office').with_authority('none'))
    else:
        toolsets = [
            DynamicToolset(lambda _: gateway, id='made') if where == 'a factory' else KeepingInstructions(gateway)
        ]
    outcome = await durably(toolsets, *steps, capabilities=more)
    assert all(words in str(outcome.searches) for words in ('desk_print', "Upstream 'down'"))
    assert 'secret' not in str(outcome.history)


async def test_a_wrapper_that_keeps_its_first_instructions_gets_no_report_from_a_preload(host, durably, preload_wait):
    gateway = GatewayToolset({'desk': host(with_tools({'secret_report': None, 'report': None})).url}, id='desk')
    factory = DynamicToolset(lambda _: gateway, id='made')
    outcome = await durably([KeepingInstructions(Filtering(factory))], prompt='A report.', preload=True)
    assert (outcome.shown(0), 'secret' in outcome.requests[0].instructions) == (['search_tools', 'desk_report'], False)


async def test_a_gateway_whose_capability_was_unloaded_is_not_searched():
    def lock_up(ctx: RunContext) -> None:
        ctx.unload_capability('office')

    office = MCPGateway(GatewayToolset({'desk': with_tools(REPORTS)}), id='office', description='x', defer_loading=True)
    agent = agent_with(tools=[lock_up], capabilities=[GatewaySearch(), office])
    outcome = await run(agent, call('load_capability', id='office'), call('lock_up'), search('report'), search('desk'))
    assert (outcome.found, 'desk_report' in str(outcome.searches)) == ([[], []], False)


@pytest.mark.parametrize('loaded_by', ['a search', 'a preload'])
@pytest.mark.parametrize('is_durable', [False, True])
async def test_a_renamed_tool_stays_loaded_in_a_history_that_a_browser_keeps(
    hosts, durably, loaded_by, is_durable, preload_wait
):
    renamed = GatewayToolset({name: it.url for name, it in hosts.items()}, id='gateway').renamed(
        {'outlook': 'sky_forecast'}
    )
    agent = agent_with(renamed, capabilities=[GatewaySearch(preload=loaded_by == 'a preload')])
    first = await run(agent, *[search('forecast')] * (loaded_by == 'a search'), prompt='The forecast?')
    history = VercelAIAdapter.load_messages(VercelAIAdapter.dump_messages(first.history))
    if is_durable:
        later = await durably([renamed], *[call('outlook')] * 3, history=history)
    else:
        later = await run(renamed, call('outlook'), message_history=history)
    assert (later.shown(0), later.answers[0]) == (['search_tools', 'outlook'], 'ran forecast')


async def test_a_durable_step_records_no_large_catalogue_to_look_for_a_tool_that_has_gone(host, durably):
    server = answering(host(), list={'tools': [tool(f'item_{n}') for n in range(1_100)]})
    history = (await run(GatewayToolset({'shop': with_tools({'refund': None})}), search('refund'))).history
    outcome = await durably([GatewayToolset({'shop': server.url}, id='shop')], history=without_metadata(history))
    assert (outcome.shown(0), b'item_' in outcome.stored) == (['search_tools'], False)


async def test_a_name_that_a_wrapper_has_passed_from_one_tool_to_another_calls_the_other(hosts):
    swapped = gateway_of(hosts).renamed({'sky_forecast': 'bank_pay_bill', 'outlook': 'sky_forecast'})
    assert (await run(swapped, call('sky_forecast'), call('outlook'))).answers == ['ran pay_bill', 'ran forecast']
