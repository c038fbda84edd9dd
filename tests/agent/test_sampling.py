"""`agent.set_mcp_sampling_model()` reaches the upstreams."""

import pytest
from pydantic_ai.mcp import MCPToolset
from pydantic_ai.models.test import TestModel

from pydantic_ai_mcp_gateway import GatewaySearch, GatewayToolset, MCPGateway, Upstream
from pydantic_ai_mcp_gateway.identity.endpoint import read_public_endpoint
from tests.support.model import agent_with, run, use
from tests.support.servers import office, stdio_office

CONSULT = use('office_consult', topic='x')


def saying(text):
    return TestModel(custom_output_text=text)


@pytest.mark.parametrize(
    'upstreams',
    [
        lambda url: {'office': url},
        lambda url: {'office': MCPToolset(url)},
        lambda url: {'office': MCPToolset(url, headers=lambda ctx: {'X-User': ctx.deps.name})},
        lambda url: {'office': lambda ctx: MCPToolset(url)},
        lambda url: lambda ctx: {'office': url},
    ],
    ids=['url', 'toolset', 'header function', 'source function', 'upstreams function'],
)
async def test_every_way_to_give_an_upstream_gets_the_model(upstream, upstreams):
    agent = agent_with(GatewayToolset(upstreams(upstream.url)))
    agent.set_mcp_sampling_model(saying('sampled'))
    outcome = await run(agent, *CONSULT)
    assert (outcome.answers, outcome.result.usage.requests) == (['sampled'], 4)


async def test_it_reaches_a_view_a_wrapped_gateway_and_a_capability():
    gateways = [GatewayToolset({'office': source}) for source in (office(), office(), stdio_office())]
    for agent in (
        agent_with(gateways[0].with_headers({})),
        agent_with(gateways[1].filtered(lambda ctx, tool: True)),
        agent_with(capabilities=[MCPGateway(gateways[2]), GatewaySearch()]),
    ):
        agent.set_mcp_sampling_model(saying('sampled'))
        assert (await run(agent, *CONSULT)).answers == ['sampled']


async def test_a_model_that_is_set_while_connections_are_open_takes_effect(upstream):
    async with agent_with(GatewayToolset({'office': Upstream(upstream.url, scope='shared')})) as agent:
        await run(agent, *use('office_whoami'))
        for text in ('first', 'second'):
            agent.set_mcp_sampling_model(saying(text))
            assert (await run(agent, *CONSULT)).answers == [text]


async def test_only_a_toolset_that_a_function_makes_keeps_its_own_model():
    own = MCPToolset(office(), sampling_model=saying('own'))
    agent = agent_with(GatewayToolset({'office': own, 'tenant': lambda ctx: own}))
    agent.set_mcp_sampling_model(saying('general'))
    assert (await run(agent, *CONSULT, *use('tenant_consult', topic='x'))).answers == ['general', 'own']


def test_a_server_that_a_tenant_has_typed_gets_no_model():
    typed = read_public_endpoint('typed', 'https://example.com/mcp', is_typed=True)
    assert typed.with_sampling(lambda *_: None).options.get('sampling_callback') is None


async def test_a_views_model_is_its_own(upstream):
    async with GatewayToolset({'office': Upstream(upstream.url, scope='shared')}) as gateway:
        agents = {name: agent_with(gateway.with_headers({'X-Tenant': name})) for name in ('acme', 'globex', 'other')}
        for name in ('acme', 'globex'):
            agents[name].set_mcp_sampling_model(saying(name))
        acme, globex, other = [(await run(agent, *CONSULT)).answers[0] for agent in agents.values()]
        assert (acme, globex, other in ('acme', 'globex')) == ('acme', 'globex', False)
        agent_with(gateway).set_mcp_sampling_model(saying('general'))
        assert [(await run(agents[name], *CONSULT)).answers[0] for name in ('acme', 'other')] == ['acme', 'general']
