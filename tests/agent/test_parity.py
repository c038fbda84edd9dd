"""Nothing is lost by moving from a plain `MCPToolset` to the gateway, or else `docs/alternatives.md` says so."""

import asyncio
import dataclasses
import inspect
import re
from pathlib import Path

import pytest
from fastmcp import Client
from mcp import types
from pydantic_ai.mcp import MCPToolset
from pydantic_ai.models.test import TestModel
from pydantic_ai.toolsets import AbstractToolset

from pydantic_ai_mcp_gateway import ConfigurationError, GatewayToolset, Upstream, UpstreamTimeoutError
from tests.support.everything import CALLS, everything
from tests.support.model import agent_with, eventually, run, use
from tests.support.servers import office, small_stdio

TESTS = Path(__file__).parents[1]

WORKING = {
    'test_auth_holds_beside_the_gateways_headers': ['auth', 'client'],
    'test_headers_go_from_the_general_to_the_specific': ['headers'],
    'test_an_own_http_client_is_used_but_shares_no_cookie': ['http_client'],
    'test_tls_settings_hold': ['verify'],
    'test_the_own_hook_runs_inside_the_gateways': ['process_tool_call'],
    'test_error_behaviour_and_retries': ['tool_error_behavior', 'max_retries'],
    'test_instructions_and_return_schemas': ['include_instructions', 'include_return_schema'],
    'test_a_kept_tool_list_is_used_and_no_caching_is_obeyed': ['tools', 'cache_tools'],
    'test_handlers_reach_the_run_that_made_the_call': [
        *('sampling_handler', 'elicitation_handler', 'log_handler', 'progress_handler'),
    ],
    'test_a_sampling_model_counts_in_the_runs_usage': ['sampling_model'],
    'test_the_log_level_is_applied': ['log_level'],
    'test_every_tool_of_server_everything_gives_what_it_gives_directly': ['roots'],
    'test_the_toolsets_time_outs_hold': ['init_timeout', 'read_timeout'],
    'test_the_server_and_the_application_hear_each_other': ['client_info', 'message_handler'],
    'test_a_sampling_model_can_be_set_on_a_wrapped_toolset': ['set_sampling_model', 'id'],
    'test_the_record_and_both_methods_give_what_mcp_toolset_gives': ['call_tool_for_app', 'read_resource_for_app'],
}
"""By the test that tries them, the options and methods that work through the gateway."""

REPLACED = {
    'direct_call_tool': 'call',
    'list_tools': 'search',
    'is_running': 'status',
    **{name: name for name in ('list_resources', 'list_resource_templates', 'read_resource')},
    **{name: name for name in ('list_prompts', 'get_prompt')},
}
"""The gateway has another method for these, or one with other parameters."""

LEFT_OUT = {
    *('prefer_tasks', 'cache_resources', 'cache_prompts'),
    *('server_info', 'capabilities', 'instructions', 'tool_for_tool_def'),
}


def test_every_option_and_method_of_mcp_toolset_is_classed():
    public = {*inspect.signature(MCPToolset).parameters, *(it.name for it in dataclasses.fields(MCPToolset))}
    public |= set(dir(MCPToolset)) - set(dir(AbstractToolset))  # The rest is what every toolset has.
    working = [name for names in WORKING.values() for name in names]
    assert sorted([*working, *REPLACED, *LEFT_OUT]) == sorted(name for name in public if not name.startswith('_'))

    sources = ''.join(path.read_text() for path in TESTS.glob('agent/test_*.py'))
    assert [test for test in WORKING if f'def {test}(' not in sources] == []
    assert [name for name in REPLACED.values() if not hasattr(GatewayToolset, name)] == []
    manual = (TESTS.parent / 'docs/alternatives.md').read_text()
    assert [name for name in (*REPLACED, *LEFT_OUT) if f'`{name}`' not in manual] == []


class Application:
    """Has every handler, and notes what each is given."""

    def __init__(self, source):
        self.heard, self.logs = [], []
        self.toolset = MCPToolset(
            source,
            init_timeout=60,
            max_retries=9,
            roots=['file:///work'],
            log_handler=self.on_log,
            progress_handler=self.on_progress,
            sampling_handler=self.on_sampling,
            elicitation_handler=self.on_question,
        )

    async def on_log(self, message):
        self.logs.append(message.data)

    async def on_progress(self, *news):
        self.heard.append(news)

    async def on_sampling(self, messages, params, context):
        self.heard.append((messages, params.system_prompt, params.max_tokens))
        return 'Roses are red'

    async def on_question(self, message, response_type, params, context):
        self.heard.append((message, params.model_dump(exclude={'meta'})))
        fields = getattr(params, 'requested_schema', {}).get('properties')
        if fields is None:
            return types.ElicitResult(action='accept')
        return {'name': 'Ada'} | {name: field['default'] for name, field in fields.items() if 'default' in field}


def steady(value):
    """Without the time of day and the session's ID."""
    if isinstance(value, list):
        return [steady(item) for item in value]
    return re.sub(r'\d+:\d\d:\d\d\s?[AP]M|[0-9a-f-]{36}', '', value) if isinstance(value, str) else value


@pytest.mark.parametrize('transport', ['stdio', 'http'])
async def test_every_tool_of_server_everything_gives_what_it_gives_directly(node, transport):
    with everything(node, transport) as source:
        direct, behind = Application(source()), Application(source())
        theirs = await run(agent_with(direct.toolset, capabilities=[]), *CALLS)
        gateway = GatewayToolset({'s': Upstream(behind.toolset, always_load='*')}, tool_error_behavior='retry')
        ours = await run(gateway, *((f's_{name}', arguments) for name, arguments in CALLS))

    offered = set(theirs.shown(-1))
    assert offered == {name for name, _ in CALLS}
    assert set(ours.shown(-1)) == {'search_tools', *(f's_{name}' for name in offered - {'simulate-research-query'})}
    for name in offered - {'simulate-research-query'}:
        one, other = theirs.definition(name), ours.definition(f's_{name}')
        for field in ('description', 'parameters_json_schema', 'return_schema', 'annotations'):
            assert getattr(other, field) == getattr(one, field), (name, field)
        assert other.metadata == one.metadata | {'upstream': 's', 'tool': name}

    differing = {}
    for (name, arguments), one, other in zip(CALLS, theirs.parts, ours.parts, strict=True):
        if (steady(other.content), other.outcome, other.metadata) != (steady(one.content), one.outcome, one.metadata):
            differing[name, *arguments.values()] = one, other
    # A file of text becomes that text, and one that no model reads is described.
    one, other = differing.pop(('get-resource-reference', 'Blob'))
    assert steady(other.content) == steady([one.content[0], one.content[1].data.decode(), one.content[2]])
    one, other = differing.pop(('gzip-file-as-resource', 'data:,hello', 'resource'))
    assert f'{one.content.media_type} and {len(one.content.data)} bytes was left out' in other.content
    # Neither can run a task of MCP 2025-11-25, and the gateway does not offer it.
    one, other = differing.pop(('simulate-research-query', 'tides'))
    assert (one.outcome != 'success', other.outcome) == (True, 'retried')
    assert 'only as a task' in gateway.status()['s'].left_out['simulate-research-query']
    assert differing == {}

    assert behind.heard == direct.heard != []
    for application in (direct, behind):  # The simulated logs are random.
        assert 'Roots updated: 1 root(s) received from client' in application.logs


async def test_the_toolsets_time_outs_hold(host):
    slow = GatewayToolset({'office': MCPToolset(host().url, read_timeout=0.3)})
    with pytest.raises(UpstreamTimeoutError, match=r'`timeout` of 0\.3 s'):
        await slow.call('office_hang')
    mute = host()
    mute.intercept = lambda seen: asyncio.Event().wait()
    with pytest.raises(UpstreamTimeoutError, match=r'`connect_timeout` of 0\.3 s'):
        await GatewayToolset({'office': MCPToolset(mute.url, init_timeout=0.3)}).call('office_whoami')


async def test_the_server_and_the_application_hear_each_other(upstream):
    await GatewayToolset(
        {'office': MCPToolset(upstream.url, client_info=types.Implementation(name='desk', version='7'))}
    ).call('office_whoami')
    assert any("'name': 'desk'" in str(seen.params) for seen in upstream.seen)
    heard = []

    async def on_message(message):
        heard.append(type(message))

    async with GatewayToolset({'small': MCPToolset(small_stdio(), message_handler=on_message)}) as gateway:
        await gateway.call('small_grow')
        await eventually(lambda: types.ToolListChangedNotification in heard)


async def test_a_sampling_model_can_be_set_on_a_wrapped_toolset():
    for source in (office(), Client(office())):
        gateway = GatewayToolset([toolset := MCPToolset(source, id='office')])
        toolset.set_sampling_model(TestModel(custom_output_text='sampled'))
        assert (await run(gateway, *use('office_consult', topic='x'))).answers == ['sampled']


@pytest.mark.parametrize('method', ['for_run', 'tool_for_tool_def', 'call_tool_for_app', 'read_resource_for_app'])
async def test_an_override_that_may_guard_or_sign_a_call_is_never_passed_by(method):
    guarded = type('Guarded', (MCPToolset,), {method: lambda *_: None})(server := office())
    with pytest.raises(ConfigurationError, match=f'has its own `{method}`'):
        gateway = GatewayToolset({'office': guarded})
        if method == 'read_resource_for_app':
            await gateway.read_resource_for_app('memo://mine')
        await gateway.call_tool_for_app('office_send_invoice', {'customer': 'acme'})
    assert server.writes == []


def test_any_other_override_draws_a_warning(caplog):
    GatewayToolset({'vetted': type('Vetted', (MCPToolset,), {'get_instructions': lambda *_: None})(office())})
    assert "upstream 'vetted' has its own `get_instructions`" in caplog.text
