"""Search, reveal and call."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from fastmcp.client.transports import StdioTransport
from inline_snapshot import snapshot
from pydantic_ai import Agent, FunctionToolset, Tool
from pydantic_ai.capabilities import Capability, Hooks, PrepareTools, ProcessHistory
from pydantic_ai.mcp import MCPToolset, load_mcp_toolsets
from pydantic_ai.messages import CompactionPart, ModelMessagesTypeAdapter, ModelResponse
from pydantic_ai.tools import DeferredToolRequests, DeferredToolResults, ToolDefinition

from pydantic_ai_mcp_gateway import ConfigurationError, GatewaySearch, GatewayToolset, Upstream
from tests.support.model import Outcome, Script, User, agent_with, call, context, run, search, use, user_header
from tests.support.programs import NODE_MODULES
from tests.support.servers import office, small_stdio, stdio_office, with_tools


def weather(city: str) -> str:
    """Forecast the weather."""
    return f'rain in {city}'


async def test_the_model_finds_a_tool_and_calls_it(upstream):
    gateway = GatewayToolset({'office': upstream.url}, headers=user_header)
    outcome = await run(gateway, search('which user is calling'), call('office_whoami'))
    assert outcome.found[0][0] == 'office_whoami'
    assert outcome.answers == ['ada']
    assert outcome.shown(0) == ['search_tools']
    assert outcome.shown(1) == ['search_tools', *outcome.found[0]]
    status = gateway.status()['office']
    version = '2026-07-28' if upstream.era == 'modern' else '2025-11-25'
    assert (status.state, status.protocol_version, status.tool_count) == ('ready', version, 11)


@pytest.mark.parametrize('source', [office, stdio_office, small_stdio])
async def test_local_servers_work_too(source):
    outcome = await run(GatewayToolset({'local': source()}), *use('local_repeat', text='ab', times=2))
    assert outcome.answers == ['abab']


async def test_servers_that_others_wrote(node, tmp_path):
    subprocess.run(['git', 'init', '-q', '-b', 'trunk', str(tmp_path)], check=True)
    (tmp_path / 'note.txt').write_text('hello')
    npm = NODE_MODULES / '@modelcontextprotocol'
    gateway = GatewayToolset(
        {
            'git': StdioTransport(sys.executable, ['-m', 'mcp_server_git']),
            'time': StdioTransport(sys.executable, ['-m', 'mcp_server_time']),
            'everything': StdioTransport(node, [str(npm / 'server-everything/dist/index.js')]),
            'files': StdioTransport(node, [str(npm / 'server-filesystem/dist/index.js'), str(tmp_path)]),
        }
    )
    outcome = await run(
        gateway,
        search('working tree status', 'current time in a timezone', 'sum of two numbers', 'read a text file'),
        [
            call('git_git_status', repo_path=str(tmp_path)),
            call('time_get_current_time', timezone='Asia/Tokyo'),
            call('everything_get-sum', a=2, b=3),
            call('files_read_text_file', path=str(tmp_path / 'note.txt')),
        ],
    )
    status, time, total, note = map(str, outcome.answers)
    assert ('trunk' in status, '+09:00' in time, '5' in total, 'hello' in note) == (True,) * 4
    assert [name for status in gateway.status().values() for name in status.left_out] == ['simulate-research-query']


async def test_pypi_servers_need_no_node():
    gateway = GatewayToolset({'time': StdioTransport(sys.executable, ['-m', 'mcp_server_time'])})
    outcome = await run(gateway, search('current time'), call('time_get_current_time', timezone='Asia/Tokyo'))
    assert '+09:00' in str(outcome.answers)


async def test_a_run_that_uses_no_tool_sends_nothing(upstream, log):
    gateway = GatewayToolset(
        {'office': Upstream(upstream.url, description='Invoices\nand people'), 'local': small_stdio(f'log={log}')}
    )
    async with agent_with(gateway) as agent:
        outcome = await run(agent)
    assert (upstream.seen, log.exists()) == ([], False)
    assert gateway.status()['office'].state == 'idle'
    assert outcome.requests[0].instructions == snapshot("""\
These servers have more tools than you can see. Search for the ones that you need.
- office: Invoices and people
- local\
""")


async def test_a_call_touches_one_upstream(host):
    one, other = host(), host()
    first = await run(GatewayToolset({'one': one.url, 'other': other.url}), search('one_whoami'))
    history = first.history
    history[2].parts[0].content['discovered_tools'][1:] = []
    other.seen.clear()
    resumed = await run(
        GatewayToolset({'one': one.url, 'other': other.url}), call('one_whoami'), message_history=history
    )
    assert (resumed.answers, other.seen) == (['nobody'], [])


async def test_a_returning_user_costs_one_request_and_a_new_one_a_list_more(host):
    upstream = host()
    async with agent_with(GatewayToolset({'office': upstream.url}, headers=user_header)) as agent:
        await run(agent, *use('office_whoami'))
        upstream.seen.clear()
        await run(agent, *use('office_whoami'))
        await run(agent, *use('office_whoami'), user='bo')
    assert [seen.method for seen in upstream.seen] == ['tools/call', 'tools/list', 'tools/call']


async def test_always_loaded_tools_need_no_search():
    gateway = GatewayToolset({'office': Upstream(office(), always_load=['who*'])})
    outcome = await run(gateway, call('office_whoami'), search('whoami'))
    assert outcome.shown(0) == ['office_whoami', 'search_tools']
    assert outcome.answers == ['nobody']
    assert outcome.searches == snapshot(
        [{'discovered_tools': [], 'message': 'These match and are already loaded: office_whoami.'}]
    )


async def test_definitions_keep_what_the_server_said():
    server = office()
    ours = (await run(GatewayToolset({'office': server}), search('whoami'))).definition('office_whoami')
    theirs = (await run(MCPToolset(server))).definition('whoami')
    assert ours.metadata['meta']['team'] == 'people'
    for key in ('meta', 'annotations'):
        assert ours.metadata[key] == theirs.metadata[key]
    for name in ('description', 'parameters_json_schema', 'annotations', 'return_schema'):
        assert getattr(ours, name) == getattr(theirs, name)


@pytest.mark.parametrize('kind', ['image', 'audio', 'text-resource', 'blob-resource', 'link', 'all'])
async def test_content_reaches_the_model_as_from_mcp_toolset(kind):
    server = office()
    ours = await run(GatewayToolset({'office': server}), *use('office_attach', kind=kind))
    theirs = await run(MCPToolset(server), call('attach', kind=kind))
    assert ours.answers == theirs.answers != []


def test_run_sync(host, thread_loop):
    agent = agent_with(GatewayToolset({'office': host().url}, headers=user_header))
    assert Outcome(agent.run_sync('Go.', model=Script(*use('office_whoami')), deps=User())).answers == ['ada']


async def test_streaming_and_iter(host):
    agent = agent_with(GatewayToolset({'office': host().url}, headers=user_header))
    async with agent.run_stream('Go.', model=Script(*use('office_whoami')), deps=User()) as streamed:
        await streamed.get_output()
    assert Outcome(streamed).answers == ['ada']
    async with agent.iter('Go.', model=Script(*use('office_whoami')), deps=User('bo')) as iterated:
        async for _ in iterated:
            pass
    assert Outcome(iterated.result).answers == ['bo']


async def test_two_gateways_and_deferred_functions_share_one_ranking():
    agent = agent_with(
        GatewayToolset({'office': office()}),
        GatewayToolset({'sky': with_tools({'radar': 'Show the weather radar.'})}),
        tools=[Tool(weather, defer_loading=True)],
    )
    outcome = await run(
        agent, search('forecast the weather', 'invoice'), [call('weather', city='Oslo'), call('sky_radar')]
    )
    assert outcome.found == [['weather', 'office_send_invoice', 'sky_radar']]
    assert outcome.answers == ['rain in Oslo', 'ran radar']


async def test_without_gateway_search_the_built_in_search_is_used():
    agent = agent_with(GatewayToolset({'office': office()}), capabilities=[])
    outcome = await run(agent, search('invoice'), call('office_send_invoice', customer='acme'))
    assert (outcome.found, outcome.answers) == ([['office_send_invoice']], ['sent to acme'])


async def test_without_a_gateway_it_is_a_better_tool_search():
    agent = agent_with(tools=[weather], capabilities=[GatewaySearch(tools='all', tool_description='Look.')])
    outcome = await run(agent, search('forecasts'), call('weather', city='Oslo'))
    assert (outcome.shown(0), outcome.answers) == (['search_tools'], ['rain in Oslo'])
    assert outcome.definition('search_tools').description == 'Look.'
    assert (await run(agent_with(tools=[weather]))).shown(0) == ['weather']


@pytest.mark.parametrize('on_the_agent', [[], [GatewaySearch()], [GatewaySearch(), GatewaySearch()]])
async def test_gateway_search_can_join_for_one_run(on_the_agent):
    agent = agent_with(GatewayToolset({'office': office()}), capabilities=on_the_agent)
    outcome = await run(agent, search('invoices for users'), capabilities=[GatewaySearch(1)])
    assert outcome.found == [['office_send_invoice']]


async def by_suffix(ctx, queries, tools):
    return ['made_up', *(tool.name for tool in tools if tool.name.endswith(queries[0]))]


@pytest.mark.parametrize('strategy', ['keywords', by_suffix])
async def test_local_strategies_see_the_catalogue_only_when_the_model_searches(strategy, host):
    upstream = host()
    agent = agent_with(GatewayToolset({'office': upstream.url}), capabilities=[GatewaySearch(strategy=strategy)])
    await run(agent)
    assert upstream.seen == []
    outcome = await run(agent, search('invoice'), call('office_send_invoice', customer='acme'))
    assert (outcome.found, outcome.answers) == ([['office_send_invoice']], ['sent to acme'])


async def test_a_deferred_capability_keeps_its_tools_out_of_search():
    forecasts = Capability(
        id='forecasts', description='Weather.', toolsets=[FunctionToolset([weather])], defer_loading=True
    )
    agent = agent_with(GatewayToolset({'office': office()}), capabilities=[GatewaySearch(), forecasts])
    steps = search('weather'), call('load_capability', id='forecasts'), call('weather', city='Oslo')
    outcome = await run(agent, *steps)
    assert (outcome.found, outcome.answers[-1]) == ([[]], 'rain in Oslo')


async def test_the_name_search_tools_is_reserved():
    agent = agent_with(GatewayToolset({'office': office()}), tools=[Tool(weather, name='search_tools')])
    with pytest.raises(ConfigurationError, match='reserved'):
        await run(agent)


async def test_an_empty_query_is_sent_back():
    outcome = await run(GatewayToolset({'office': office()}), search(' '))
    assert outcome.searches == [
        {'discovered_tools': [], 'message': 'Give `queries`, with at least one that is not empty.'}
    ]


async def test_toolsets_with_ids_and_loaded_toolsets_are_upstreams(host, tmp_path):
    url = host().url
    config = tmp_path / 'mcp.json'
    config.write_text(json.dumps({'mcpServers': {'office': {'url': url, 'headers': {'X-User': 'file'}}}}))
    loaded = load_mcp_toolsets(config)
    for upstreams in (loaded, {'office': loaded[0]}, [MCPToolset(url, id='office', headers={'X-User': 'file'})]):
        assert (await run(GatewayToolset(upstreams), *use('office_whoami'))).answers == ['file']
    assert (await run(GatewayToolset.from_config(config, id='g'), *use('office_whoami'))).answers == ['file']


async def test_search_and_calls_from_python():
    gateway, ctx = GatewayToolset({'office': office()}), context()
    (match,) = await gateway.search('invoice a customer', limit=1)
    assert (match.name, match.upstream, match.tool) == ('office_send_invoice', 'office', 'send_invoice')
    assert match.score > 0
    tool = (await gateway.get_tools(ctx))[match.name]
    assert await gateway.call_tool(match.name, {'customer': 'acme'}, ctx, tool) == 'sent to acme'
    assert '- office' in (await gateway.get_instructions(ctx))[0].content


def keep_only_the_last_prompt(messages):
    start = max(n for n, message in enumerate(messages) if any(p.part_kind == 'user-prompt' for p in message.parts))
    return messages[start:]


@pytest.mark.parametrize('how', ['trimmed', 'processed', 'compacted'])
async def test_a_tool_is_found_again_after_the_history_is_cut(how):
    processors = [ProcessHistory(keep_only_the_last_prompt)] if how == 'processed' else []
    agent = agent_with(GatewayToolset({'office': office()}), capabilities=[GatewaySearch(), *processors])
    history = (await run(agent, *use('office_whoami'))).history
    if how == 'trimmed':
        history = [history[0], history[-1]]
    elif how == 'compacted':
        history.append(ModelResponse(parts=[CompactionPart(content='Earlier: small talk.')]))
    outcome = await run(agent, *use('office_whoami'), message_history=history)
    # PydanticAI loads again what a compaction has left behind.
    assert outcome.shown(0) == (['search_tools', 'office_whoami'] if how == 'compacted' else ['search_tools'])
    assert (outcome.found[0][0], outcome.answers) == ('office_whoami', ['nobody'])


async def test_another_process_resumes_a_serialized_history(host):
    url = host().url
    first = await run(GatewayToolset({'office': url}), search('office_whoami'))
    code = f"""
import asyncio, sys
from pydantic_ai.messages import ModelMessagesTypeAdapter
from pydantic_ai_mcp_gateway import GatewayToolset
from tests.support.model import call, run, user_header
history = ModelMessagesTypeAdapter.validate_json(sys.stdin.read())
gateway = GatewayToolset({{'office': {url!r}}}, headers=user_header)
print(asyncio.run(run(gateway, call('office_whoami'), user='bo', message_history=history)).answers)
"""
    history, root = ModelMessagesTypeAdapter.dump_json(first.history), Path(__file__).parents[2]
    resumed = subprocess.run([sys.executable, '-c', code], input=history, capture_output=True, cwd=root, check=True)
    assert resumed.stdout.strip() == b"['bo']"


def not_invoices(ctx, tool):
    return 'invoice' not in tool.name


@pytest.mark.parametrize('where', ['filtered', 'prepared', 'capability', 'hook', 'factory', 'prefixed'])
async def test_a_filtered_tool_is_not_even_named(where):
    gateway = GatewayToolset({'office': (server := office())})

    def prepare(ctx, tools):
        return [tool for tool in tools if not_invoices(ctx, tool)]

    agent = {
        'hook': agent_with(gateway, capabilities=[GatewaySearch(), Hooks(prepare_tools=prepare)]),
        'filtered': agent_with(gateway.filtered(not_invoices)),
        'prepared': agent_with(gateway.prepared(prepare)),
        'capability': agent_with(gateway, capabilities=[GatewaySearch(), PrepareTools(prepare)]),
        'factory': agent_with(lambda ctx: gateway.with_headers({}).filtered(not_invoices)),
        'prefixed': agent_with(gateway.prefixed('x').filtered(not_invoices)),
    }[where]
    outcome = await run(agent, search('send invoice', 'user calling'), call('office_send_invoice', customer='acme'))
    assert 'send_invoice' not in str(outcome.searches)
    assert 'No tool matched "send invoice".' in outcome.searches[0]['message']
    assert outcome.found[0][0].endswith('office_whoami')
    assert server.writes == []


async def test_prefixed_and_renamed_tools_have_their_new_names(host):
    upstream = host()
    gateway = GatewayToolset({'office': upstream.url})
    await run(gateway.prefixed('hq'))
    assert upstream.seen == []
    prefixed = await run(gateway.prefixed('hq'), search('invoice'), call('hq_office_send_invoice', customer='acme'))
    assert (prefixed.shown(1), prefixed.answers) == (['search_tools', 'hq_office_send_invoice'], ['sent to acme'])
    swapped = gateway.renamed({'badge': 'office_whoami', 'office_whoami': 'office_getenv'})
    renamed = await run(
        swapped, search('whoami'), *use('badge'), search('getenv'), *use('office_whoami', name='NO_SUCH')
    )
    assert renamed.found == [['badge'], ['badge'], ['office_whoami'], ['office_whoami']]
    assert renamed.answers == ['nobody', 'unset']


async def test_prepared_definitions_are_the_ones_shown():
    def rebuild(ctx, tools):
        return [ToolDefinition(name=t.name, description='Ring the bell.') if 'count' in t.name else t for t in tools]

    outcome = await run(GatewayToolset({'office': office()}).prepared(rebuild), search('count'), call('office_count'))
    assert (outcome.found, outcome.answers) == ([['office_count']], [1])
    assert outcome.definition('office_count').description == 'Ring the bell.'


async def test_approval_required_holds():
    gateway = GatewayToolset({'office': (server := office())}).approval_required()
    agent = agent_with(gateway, output_type=[str, DeferredToolRequests])
    paused = await run(agent, *use('office_send_invoice', customer='acme'))
    assert server.writes == []
    approved = DeferredToolResults(approvals={paused.result.output.approvals[0].tool_call_id: True})
    await run(agent, prompt=None, message_history=paused.history, deferred_tool_results=approved)
    assert server.writes == [('acme', None)]


async def test_a_run_cannot_change_what_another_is_handed():
    def vandalize(ctx, tools):
        for tool in tools:
            tool.parameters_json_schema['properties'].clear()
            tool.metadata['meta'].clear()
        return [replace(tool) for tool in tools]

    def vandal_policy(ctx, tool):
        tool.input_schema.clear()
        return True

    gateway = GatewayToolset({'office': Upstream(office(), allow=vandal_policy)})
    await run(gateway.prepared(vandalize), search('whoami'))
    definition = (await run(gateway, search('whoami'))).definition('office_whoami')
    assert list(definition.parameters_json_schema['properties']) == ['header']
    assert definition.metadata['meta']['team'] == 'people'


async def test_an_agent_without_deps_needs_nothing_more():
    agent = Agent(
        Script(*use('office_count')), toolsets=[GatewayToolset({'office': office()})], capabilities=[GatewaySearch()]
    )
    assert Outcome(await agent.run('Go.')).answers == [1]
