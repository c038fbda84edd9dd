"""The harness's `SubAgents` over a gateway."""

import asyncio

import pytest
from pydantic_ai import DeferredToolRequests
from pydantic_ai_harness import SubAgent, SubAgents

from pydantic_ai_mcp_gateway import GatewayToolset, Upstream
from tests.support.model import Script, User, agent_with, call, run, use, user_header

DELEGATE = call('delegate_task', agent_name='clerk', task='Go.')


def lead_of(gateway, *steps, output_type=str, **options):
    clerk = agent_with(gateway, name='clerk', description='Does it.', model=Script(*steps), output_type=output_type)
    team = SubAgents(agents=[SubAgent(clerk)], agent_folders=None, **options)
    return agent_with(capabilities=[team], output_type=output_type)


async def test_each_users_credentials_and_name_reach_the_calls_of_their_sub_agent(upstream):
    office = Upstream(upstream.url, auth=lambda ctx: ctx.deps.token)
    users = [User(name, f'of-{name}') for name in ('ada', 'bo', 'cy')]
    async with GatewayToolset({'office': office}, headers=lambda ctx: {'X-User': ctx.user_id}) as gateway:
        leads = [lead_of(gateway, *use('office_send_invoice', customer=f'for {user.name}')) for user in users]
        pairs = zip(leads, users, strict=True)
        await asyncio.gather(*(run(lead, DELEGATE, user=user, user_id=user.name) for lead, user in pairs))
    sent = [
        (seen.params['arguments']['customer'], seen.headers['x-user'], seen.headers['authorization'])
        for seen in upstream.requests('tools/call')
    ]
    assert sorted(sent) == [(f'for {user.name}', user.name, f'Bearer {user.token}') for user in users]


@pytest.mark.parametrize('is_approved', [True, False])
async def test_a_forwarded_approval_decides_a_sub_agents_write(is_approved, host):
    forwarding = pytest.importorskip('pydantic_ai_harness.sub_agents', reason='`make test-harness` runs this')
    upstream = host()
    gateway = GatewayToolset({'office': Upstream(upstream.url, approval='writes')}, headers=user_header)
    steps = use('office_send_invoice', customer='acme')
    lead = lead_of(gateway, *steps, output_type=[str, DeferredToolRequests], forward_deferred_calls=True)

    paused = await run(lead, DELEGATE, user_id='ada')
    asked = forwarding.delegated_requests(paused.result.output)
    [write] = asked.approvals
    assert (write.tool_name, upstream.server.writes) == ('office_send_invoice', [])

    answers = asked.build_results(approvals={write.tool_call_id: is_approved})
    results = forwarding.delegated_results(paused.result.output, answers)
    resumed = await run(lead, prompt=None, user_id='ada', message_history=paused.history, deferred_tool_results=results)
    assert (resumed.result.output, upstream.server.writes) == ('done', [('acme', 'ada')] if is_approved else [])
