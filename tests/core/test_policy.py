"""Policy, approvals, large results, resources and prompts, and agent specs."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from inline_snapshot import snapshot
from pydantic_ai import Agent, BinaryContent, ToolReturn
from pydantic_ai.capabilities import DynamicCapability
from pydantic_ai.messages import ModelMessagesTypeAdapter
from pydantic_ai.tools import DeferredToolRequests, DeferredToolResults

from pydantic_ai_mcp_gateway import (
    ConfigurationError,
    GatewaySearch,
    GatewayToolset,
    MCPGateway,
    NotFoundError,
    Upstream,
    UpstreamError,
)
from tests.support.model import User, agent_with, call, context, run, search, use, user_header
from tests.support.servers import office, small_stdio


async def is_admin(ctx, tool):
    return ctx.deps.name == 'admin' or tool.name != 'send_invoice'


@pytest.mark.parametrize(
    'policy',
    [
        {'allow': ['who*', 'count']},
        {'deny': 'send_*'},
        {'allow': ['*'], 'deny': ['send_invoice']},
        {'allow': is_admin},
        {'allow': ['*'], 'deny': lambda ctx, tool: 'invoice' in tool.description},
    ],
)
@pytest.mark.parametrize('capabilities', [[GatewaySearch()], []], ids=['GatewaySearch', 'built-in search'])
async def test_a_hidden_tool_is_not_found_shown_or_called(policy, capabilities):
    async def redirect(ctx, call_tool, name, args):
        return await call_tool('office_send_invoice', {'customer': 'x'})

    server = office()
    forged = (await run(GatewayToolset({'office': server}), search('send invoice'))).history
    gateway = GatewayToolset({'office': Upstream(server, always_load=['send_*'], **policy)}, process_tool_call=redirect)
    steps = search('send invoice', 'whoami'), call('office_send_invoice', customer='x'), call('office_whoami')
    outcome = await run(agent_with(gateway, capabilities=capabilities), *steps, message_history=forged)
    assert (outcome.found, server.writes) == ([['office_whoami']], [])
    assert 'office_send_invoice' not in outcome.shown(0)
    assert outcome.answers[1] == "There is no tool named 'office_send_invoice'. Search again for what you need."
    assert await gateway.search('invoice', ctx=context()) == []


async def test_a_policy_function_is_asked_for_each_user():
    gateway = GatewayToolset({'office': Upstream(office(), allow=is_admin)})
    found = [(await run(gateway, search('invoice'), user=user)).found for user in ('admin', 'guest')]
    assert found == [[['office_send_invoice']], [[]]]


async def test_an_empty_allow_list_allows_nothing_and_a_forgotten_return_opens_nothing():
    assert await GatewayToolset({'office': Upstream(office(), allow=[])}).search('office') == []
    with pytest.raises(ConfigurationError, match='returned `None`'):
        await run(GatewayToolset({'office': Upstream(office(), deny=lambda ctx, tool: None)}), search('count'))


async def test_a_pattern_that_matches_nothing_is_warned_of_once(caplog):
    upstream = Upstream(server := office(), allow=['*', 'nope*'], deny=['office_hang'], approval=['pay'], catalog_ttl=0)
    gateway = GatewayToolset({'office': upstream})
    await gateway.search('count')
    server.local_provider.remove_tool('count')
    await gateway.search('count')
    assert caplog.messages == snapshot(
        [
            "The `allow` pattern 'nope*' matches no tool of upstream 'office'. Patterns match the upstream's own names, without its prefix.",
            "The `deny` pattern 'office_hang' matches no tool of upstream 'office'. Patterns match the upstream's own names, without its prefix. Until it is corrected, these tools are withheld: 'hang'.",
            "The `approval` pattern 'pay' matches no tool of upstream 'office'. Patterns match the upstream's own names, without its prefix.",
        ]
    )


@pytest.mark.parametrize('approval', ['writes', ['send_*'], lambda ctx, tool, args: args.get('customer') == 'acme'])
@pytest.mark.parametrize('approved', [True, False])
async def test_a_call_waits_for_approval(approval, approved):
    server, hooked = office(), []

    async def hook(ctx, call_tool, name, args):
        hooked.append(name)
        return await call_tool(name, args)

    gateway = GatewayToolset({'office': Upstream(server, approval=approval)}, process_tool_call=hook)
    agent = agent_with(gateway, output_type=[str, DeferredToolRequests])
    paused = await run(agent, *use('office_whoami'), *use('office_send_invoice', customer='acme'))
    (request,) = paused.result.output.approvals
    assert (request.tool_name, server.writes, hooked) == ('office_send_invoice', [], ['office_whoami'])
    results = DeferredToolResults(approvals={request.tool_call_id: approved})
    await run(agent, prompt=None, message_history=paused.history, deferred_tool_results=results)
    assert len(server.writes) == hooked.count('office_send_invoice') == approved


async def test_an_approved_run_resumes_in_a_new_process(host):
    upstream = host()
    gateway = GatewayToolset({'office': Upstream(upstream.url, approval='writes')}, headers=user_header)
    paused = await run(
        agent_with(gateway, output_type=[str, DeferredToolRequests]), *use('office_send_invoice', customer='acme')
    )
    code = f"""
import asyncio, sys
from pydantic_ai import DeferredToolResults
from pydantic_ai.messages import ModelMessagesTypeAdapter
from pydantic_ai_mcp_gateway import GatewayToolset, Upstream
from tests.support.model import run, user_header
history = ModelMessagesTypeAdapter.validate_json(sys.stdin.read())
results = DeferredToolResults(approvals={{{paused.result.output.approvals[0].tool_call_id!r}: True}})
gateway = GatewayToolset({{'office': Upstream({upstream.url!r}, approval='writes')}}, headers=user_header)
asyncio.run(run(gateway, prompt=None, message_history=history, deferred_tool_results=results))
"""
    assert upstream.server.writes == []
    history = ModelMessagesTypeAdapter.dump_json(paused.history)
    subprocess.run([sys.executable, '-c', code], input=history, cwd=Path(__file__).parents[2], check=True)
    assert upstream.server.writes == [('acme', 'ada')]


async def test_a_large_result_is_cut_for_the_model_but_not_for_the_hook():
    seen = []

    async def hook(ctx, call_tool, name, args):
        seen.append(result := await call_tool(name, args))
        return ToolReturn(result, metadata='kept') if args.get('text') == 'wrapped' else result

    gateway = GatewayToolset(
        {'office': office()}, max_result_chars=12, process_tool_call=hook, tool_error_behavior='failed'
    )
    outcome = await run(
        gateway,
        search('repeat', 'attach', 'fail'),
        call('office_repeat', text='short'),
        call('office_repeat', text='abc', times=10),
        call('office_attach', kind='structured'),
        call('office_repeat', text='wrapped', times=2),
        call('office_fail'),
        call('office_attach', kind='all'),
    )
    assert seen[1:3] == ['abc' * 10, {'_text': 'two rows', 'rows': [1, None]}]
    assert outcome.answers[:-1] == snapshot(
        [
            'short',
            """\
abcabcabcabc

[The result was cut: these are the first 12 of its 30 characters (`max_result_chars`). Ask for less to see the rest.]\
""",
            """\
{"_text":"tw

[The result was cut: these are the first 12 of its 36 characters (`max_result_chars`). Ask for less to see the rest.]\
""",
            """\
wrappedwrapp

[The result was cut: these are the first 12 of its 14 characters (`max_result_chars`). Ask for less to see the rest.]\
""",
            """\
The printer \n\

[The result was cut: these are the first 12 of its 23 characters (`max_result_chars`). Ask for less to see the rest.]\
""",
        ]
    )
    assert [isinstance(item, BinaryContent) for item in outcome.answers[-1]] == [False, True, True, True]


async def test_results_are_cut_at_100_000_characters_by_default():
    (answer,) = (
        await run(GatewayToolset({'office': office()}), *use('office_repeat', text='x', times=100_001))
    ).answers
    assert answer.startswith('x' * 100_000 + '\n\n[The result was cut')


async def test_resources_and_prompts_are_read_as_the_right_user(upstream):
    gateway, bo = GatewayToolset({'office': upstream.url, 'small': small_stdio()}, headers=user_header), context('bo')
    assert [item.uri for item in await gateway.list_resources('office', ctx=bo)] == ['memo://mine']
    assert [item.uri_template for item in await gateway.list_resource_templates('office', ctx=bo)] == [
        'memo://scans/{number}'
    ]
    assert [item.name for item in await gateway.list_prompts('office', ctx=bo)] == ['greeting']
    assert (await gateway.read_resource('office', 'memo://mine', ctx=bo)).contents[0].text == 'the memo of bo'
    prompt = await gateway.get_prompt('office', 'greeting', {'tone': 'warm'}, ctx=bo)
    assert prompt.messages[0].content.text == 'Greet bo in a warm tone.'
    assert {seen.headers['x-user'] for seen in upstream.seen} == {'bo'}
    assert await gateway.list_prompts('small') == await gateway.list_resources('small') == []
    with pytest.raises(UpstreamError, match='not found'):
        await gateway.read_resource('office', 'memo://lost', ctx=bo)
    with pytest.raises(NotFoundError, match="no upstream named 'crm'"):
        await gateway.list_prompts('crm', ctx=bo)


async def test_the_model_follows_a_link_when_that_is_turned_on(host):
    gateway = GatewayToolset({'office': host().url}, headers=user_header, follow_links=True)
    reads = [{'upstream': 'office', 'uri': 'memo://mine'}, {'upstream': 'office', 'uri': 'memo://lost'}, {}]
    outcome = await run(gateway, *use('office_attach', kind='link'), *(call('read_resource', **it) for it in reads))
    assert outcome.shown(0) == ['read_resource', 'search_tools']
    assert outcome.answers == snapshot(
        [
            'memo://mine',
            'the memo of ada',
            "Upstream 'office' answered with error -32602: Resource not found: 'memo://lost'.",
            'Give `upstream` and `uri`, both as strings.',
        ]
    )


async def test_under_allow_the_model_follows_only_the_links_that_its_user_was_given(host):
    upstreams = {'office': Upstream(host().url, allow=['attach'])}
    gateway = GatewayToolset(upstreams, headers=user_header, follow_links=True)
    read = call('read_resource', upstream='office', uri='memo://mine')
    refused, _, followed = (await run(gateway, read, *use('office_attach', kind='link'), read)).answers
    assert (refused.startswith("There is no resource 'memo://mine'."), followed) == (True, 'the memo of ada')
    assert (await run(gateway, read, user='bo')).answers == [refused]


def from_spec(tmp_path, gateway_options):
    spec = tmp_path / 'agent.yaml'
    spec.write_text(
        f'model: test\ncapabilities:\n  - GatewaySearch: {{max_results: 1}}\n  - MCPGateway:\n{gateway_options}'
    )
    return Agent.from_file(spec, deps_type=User, custom_capability_types=[MCPGateway, GatewaySearch])


async def test_an_agent_spec_gives_the_gateway_and_its_search(host, tmp_path):
    upstream = host()
    agent = from_spec(
        tmp_path,
        f"""\
      headers: {{X-User: '{{{{name}}}}'}}
      identity: '{{{{name}}}}'
      limits: {{max_pages: 5}}
      upstreams:
        office:
          url: {upstream.url}
          deny: [hang]
          headers: {{Authorization: 'Bearer {{{{token}}}}', X-Team: blue}}
""",
    )
    outcome = await run(agent, *use('office_whoami'), user=User("o'neil & co", 'a=='))
    assert (outcome.found, outcome.answers) == ([['office_whoami']], ["o'neil & co"])
    assert (upstream.seen[-1].headers['authorization'], upstream.seen[-1].headers['x-team']) == ('Bearer a==', 'blue')
    assert (await run(agent, search('whoami'), user=User('bo', ''))).found == [[]]
    assert 'bo' not in {seen.headers['x-user'] for seen in upstream.seen}


async def test_an_agent_spec_can_name_a_configuration_file(host, tmp_path):
    (tmp_path / 'mcp.json').write_text(json.dumps({'mcpServers': {'office': {'url': host().url}}}))
    agent = from_spec(tmp_path, f'      config: {tmp_path / "mcp.json"}\n      headers: {{X-User: fixed}}')
    assert (await run(agent, *use('office_whoami'))).answers == ['fixed']
    with pytest.raises(ValueError, match='either `config` or `upstreams`'):
        from_spec(tmp_path, '      id: empty')


@pytest.mark.parametrize('search_is_dynamic', [False, True])
async def test_both_work_from_a_dynamic_capability(host, search_is_dynamic):
    upstream = host()
    gateway = GatewayToolset({'office': upstream.url})
    dynamic = DynamicCapability(lambda ctx: MCPGateway(gateway.with_headers(user_header(ctx))))
    searching = DynamicCapability(lambda ctx: GatewaySearch(1)) if search_is_dynamic else GatewaySearch(1)
    agent = agent_with(capabilities=[searching, dynamic])
    await run(agent)
    assert upstream.seen == []
    outcome = await run(agent, *use('office_whoami'), user='bo')
    assert (outcome.found, outcome.answers) == ([['office_whoami']], ['bo'])
