"""A protection that cannot be applied stops the call. It never vanishes in silence."""

import pytest
from fastmcp import Client
from pydantic_ai.mcp import MCPToolset

from pydantic_ai_mcp_gateway import (
    ConfigurationError,
    GatewayToolset,
    NotApprovedError,
    NotFoundError,
    ToolOverride,
    Upstream,
    create_gateway,
)
from tests.support.clients import failure_code
from tests.support.hosting import answering, text, tool
from tests.support.model import User
from tests.support.servers import office

URL = 'http://127.0.0.1:1/mcp'
STRING = {'type': 'string'}


@pytest.mark.parametrize('method', ['call_tool', 'direct_call_tool', 'get_tools', 'list_tools'])
@pytest.mark.parametrize('front', [GatewayToolset, create_gateway])
async def test_a_toolset_whose_own_method_would_be_passed_by_is_refused(method, front):
    async def guard(*_): ...

    subclass, patched = type('Guarded', (MCPToolset,), {method: guard}), MCPToolset(URL)
    setattr(patched, method, guard)
    for toolset in (subclass(URL), type('Derived', (subclass,), {})(URL), patched):
        with pytest.raises(ConfigurationError, match=f'its own `{method}`.*`process_tool_call`'):
            front({'crm': toolset})
    with pytest.raises(ConfigurationError, match=f'its own `{method}`'):
        await GatewayToolset({'crm': lambda ctx: subclass(URL)}).search('deals', deps=User())


def test_a_toolsets_own_method_for_resources_is_warned_of_once(caplog):
    guarded = type('Guarded', (MCPToolset,), {'read_resource': lambda *_: None})
    for _ in range(2):
        GatewayToolset({'library': guarded(URL)})
    assert ['its own `read_resource`' in it for it in caplog.messages] == [True]


async def test_a_subclass_that_only_sets_itself_up_is_taken():
    class Office(MCPToolset):
        def __init__(self):
            super().__init__(office())

    assert not (await GatewayToolset({'office': Office()}).call('office_count')).is_error


@pytest.mark.parametrize(
    'parsed',
    [
        {'mcpServers': {'crm': {'url': URL, 'deny': ['delete_*']}}},
        {'mcpServers': {'crm': {'url': URL, 'allow': []}}},
        {'servers': {'crm': {'url': URL, 'approval': 'writes'}}},
        {'mcpServers': {'crm': {'command': 'crm', 'disabledTools': ['delete_deal']}}},
        {'mcpServers': {'crm': {'url': URL, 'enabled': False}}},
        {'crm': {'mcpServers': {'crm': {'url': URL, 'public_only': True}}}},
        {'crm': {'mcpServers': {'crm': {'url': URL}}, 'permissions': {'deny': ['mcp__crm']}}},
        {'crm': MCPToolset({'mcpServers': {'crm': {'url': URL, 'tools': ['list_deals']}}})},
    ],
)
def test_a_parsed_file_whose_policy_would_be_lost_is_refused(parsed):
    with pytest.raises(ConfigurationError, match=r'would be ignored.*`load_config`'):
        GatewayToolset(parsed)


async def test_a_parsed_file_that_restricts_nothing_is_taken(host):
    entry = {'url': host().url, 'disabled': False, 'enabled': True, 'deny': [], 'autoApprove': ['count']}
    assert not (await GatewayToolset({'mcpServers': {'office': entry}}).call('mcpServers_count')).is_error


@pytest.mark.parametrize('approval', ['write', 'Writes', ['writes'], 'always', 'destructive', ['send_*', 'writes']])
async def test_a_misspelt_approval_withholds_every_write(approval, caplog):
    server = office()
    upstreams = {'office': Upstream(server, approval=approval)}
    gateway = GatewayToolset(upstreams)
    with pytest.raises(NotFoundError):
        await gateway.call('office_count', approved=True)
    async with Client(create_gateway(upstreams)) as connected:
        assert await failure_code(connected, 'office_count') == 'not_found'
    assert not (await gateway.call('office_whoami')).is_error
    assert "write `approval='writes'`" in gateway.status()['office'].left_out['count']
    assert ('are withheld' in caplog.text, server.counts) == (True, {})


async def test_a_tool_that_is_called_write_can_be_named(host):
    upstream = answering(host(), list={'tools': [tool('write'), tool('move')]}, call=text('moved'))
    gateway = GatewayToolset({'disk': Upstream(upstream.url, approval='write')})
    with pytest.raises(NotApprovedError):
        await gateway.call('disk_write')
    assert (await gateway.call('disk_move')).content[0].text == 'moved'
    answering(upstream, list={'tools': [tool('move')]}, call=text('moved'))  # As for a user who may not write.
    assert not (await GatewayToolset({'disk': Upstream(upstream.url, approval=['write'])}).call('disk_move')).is_error


async def test_one_tenants_list_of_patterns_does_not_stand_for_anothers_misspelt_word():
    server, approvals = office(), {'ada': ['write'], 'bo': 'write'}
    gateway = GatewayToolset(lambda ctx: {'office': Upstream(server, approval=approvals[ctx.deps.name])})
    assert not (await gateway.call('office_count', deps=User('ada'))).is_error
    with pytest.raises(NotFoundError):
        await gateway.call('office_count', deps=User('bo'))


@pytest.mark.parametrize('option', ['deny', 'approval'])
async def test_a_pattern_that_has_the_upstreams_prefix_withholds_its_tools(option):
    gateway = GatewayToolset({'office': Upstream(office(), **{option: ['office_send_*']})})
    with pytest.raises(NotFoundError):
        await gateway.call('office_send_invoice', {'customer': 'acme'})
    assert list(gateway.status()['office'].left_out) == ['send_invoice']


@pytest.mark.parametrize('arguments', [{'tenant_id': 'acme'}, lambda ctx: {'Tenant': 'acme'}])
async def test_a_tool_is_withheld_if_a_fixed_argument_just_misses_its_parameter(host, arguments, caplog):
    upstream = answering(host(), list={'tools': [tool('list_deals', tenant=STRING)]})
    gateway = GatewayToolset({'crm': Upstream(upstream.url, tools={'list_deals': ToolOverride(arguments=arguments)})})
    for _ in range(2):
        with pytest.raises(NotFoundError):
            await gateway.call('crm_list_deals', {'tenant': 'globex'}, deps=User())
    (warning,) = caplog.messages
    assert ("the model could set 'tenant'" in warning, upstream.requests('tools/call')) == (True, [])
    assert callable(arguments) or 'tenant_id' in gateway.status()['crm'].left_out['list_deals']


async def test_a_fixed_argument_that_resembles_no_parameter_is_sent_with_a_warning(host, caplog):
    upstream = answering(host(), list={'tools': [tool('list_deals', deal_id=STRING)]}, call=text('none'))
    tools = {'list_deals': ToolOverride(arguments={'tenant_id': 'acme'})}
    gateway = GatewayToolset({'crm': Upstream(upstream.url, tools=tools)})
    for _ in range(2):
        await gateway.call('crm_list_deals')
    assert upstream.requests('tools/call')[-1].params['arguments'] == {'tenant_id': 'acme'}
    (warning,) = caplog.messages
    assert "'tenant_id'" in warning
