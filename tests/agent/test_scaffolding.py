"""What PydanticAI itself puts around an agent's toolsets costs no request."""

import json

import pytest
from pydantic_ai import Agent
from pydantic_ai.capabilities import Instrumentation
from pydantic_ai.ui.vercel_ai import VercelAIAdapter

from pydantic_ai_mcp_gateway import GatewaySearch, GatewayToolset, MCPGateway
from tests.support.model import Script, User, agent_with, run, search, user_header
from tests.support.servers import with_tools


async def under_an_adapter(agent, *steps, user='ada'):
    message = {'id': '1', 'role': 'user', 'parts': [{'type': 'text', 'text': 'Go.'}]}
    body = json.dumps({'trigger': 'submit-message', 'id': 'chat', 'messages': [message]}).encode()
    adapter = VercelAIAdapter(agent, VercelAIAdapter.build_run_input(body))
    events = [event async for event in adapter.run_stream(model=Script(*steps), deps=User(user))]
    assert 'error' not in {event.type for event in events}


async def with_search_for_one_run(agent, *steps, **options):
    await run(agent, *steps, capabilities=[GatewaySearch()], **options)


SETUPS = {
    'plain': (agent_with, run),
    'a capability': (lambda gateway: agent_with(capabilities=[GatewaySearch(), MCPGateway(gateway)]), run),
    'a factory': (lambda gateway: agent_with(lambda ctx: gateway), run),
    'instrumented': (lambda gateway: agent_with(gateway, capabilities=[GatewaySearch(), Instrumentation()]), run),
    'search for one run': (lambda gateway: Agent(deps_type=User, toolsets=[gateway]), with_search_for_one_run),
    'a UI adapter': (agent_with, under_an_adapter),
}


@pytest.mark.parametrize(('build', 'go'), SETUPS.values(), ids=SETUPS)
async def test_a_new_users_search_asks_only_the_server_with_a_match(host, build, go):
    crm, sky = host(with_tools({'list_deals': 'List the deals.'})), host(with_tools({'forecast': 'Tell the weather.'}))
    async with GatewayToolset({'crm': crm.url, 'sky': sky.url}, headers=user_header) as gateway:
        for user in ('ada', 'bo'):
            await go(build(gateway), search('deals'), user=user)
    assert [[seen.headers['x-user'] for seen in it.requests('tools/list')] for it in (crm, sky)] == [
        ['ada', 'bo'],
        ['ada'],
    ]
