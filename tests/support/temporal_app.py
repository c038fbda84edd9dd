"""A Temporal application whose workflow runs in the sandbox. `python -m tests.support.temporal_app ADDRESS` works."""

import asyncio
import os
import sys

from temporalio import workflow

with workflow.unsafe.imports_passed_through():
    from pydantic_ai import Agent
    from pydantic_ai.durable_exec.temporal import PydanticAIPlugin, PydanticAIWorkflow, TemporalDurability
    from temporalio import activity
    from temporalio.client import Client
    from temporalio.worker import Worker

    from pydantic_ai_mcp_gateway import GatewaySearch, GatewayToolset, Upstream
    from tests.support.model import Outcome, call, search
    from tests.support.replayable import replayable

STEPS = [search('invoice'), *(call('office_send_invoice', customer=name) for name in ('first', 'second', 'third'))]


def headers(ctx):
    assert activity.in_activity(), 'The gateway is working outside an activity.'
    return {'X-User': ctx.deps, 'Authorization': f'Bearer vault-secret-of-{ctx.deps}'}


def upstreams(_):
    return {'office': Upstream(os.environ['OFFICE_URL'], headers={'X-Key': 'vault-secret-of-the-application'})}


agent = Agent(
    replayable(*STEPS),
    name='billing',
    deps_type=str,
    toolsets=[GatewayToolset(upstreams, id='gateway', headers=headers)],
    capabilities=[GatewaySearch(), TemporalDurability()],
)


@workflow.defn
class Bill(PydanticAIWorkflow):
    __pydantic_ai_agents__ = (agent,)

    @workflow.run
    async def run(self, user: str) -> list[str]:
        return Outcome(await agent.run('Go.', deps=user)).answers


def worker(client):
    # With no cache, the server does not hold the workflow back for a worker that has died.
    return Worker(client, task_queue='billing', workflows=[Bill], max_cached_workflows=0)


async def main(address):
    await worker(await Client.connect(address, plugins=[PydanticAIPlugin()])).run()


if __name__ == '__main__':
    asyncio.run(main(sys.argv[1]))
