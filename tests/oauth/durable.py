"""A DBOS application whose workflow pauses for a sign-in. It prints what it decodes from its own checkpoints."""

import asyncio
import sys

from dbos import DBOS, SetWorkflowID
from pydantic_ai import Agent, DeferredToolRequests, DeferredToolResults
from pydantic_ai.durable_exec.dbos import DBOSDurability

from pydantic_ai_mcp_gateway import GatewaySearch, GatewayToolset, Upstream
from tests.support.authorization import oauth_app, sign_in
from tests.support.model import Script
from tests.support.paused_runs import DELETE, SIGN_IN

url, database = sys.argv[1:]
DBOS(config={'name': 'crm', 'system_database_url': f'sqlite:///{database}', 'log_level': 'ERROR'})
gateway = GatewayToolset({'crm': Upstream(url, auth=oauth_app())}, id='gateway', on_sign_in='pause')
agent = Agent(
    Script(*DELETE, SIGN_IN, DELETE[1]),
    name='crm',
    output_type=[str, DeferredToolRequests],
    toolsets=[gateway],
    capabilities=[GatewaySearch(), DBOSDurability()],
)


@DBOS.workflow()
async def work(prompt, history, answers):
    result = await agent.run(prompt, message_history=history, deferred_tool_results=answers, user_id='ada')
    return result.output, result.all_messages()


async def main():
    DBOS.launch()
    await sign_in(gateway, 'ada')
    with SetWorkflowID('paused'):
        asked, history = await work('Go.', None, None)
    await sign_in(gateway, 'ada')
    with SetWorkflowID('resumed'):
        await work(None, history, DeferredToolResults(approvals={asked.approvals[0].tool_call_id: True}))
    for workflow in ('paused', 'resumed'):
        print(await DBOS.list_workflow_steps_async(workflow), await DBOS.get_workflow_status_async(workflow))


asyncio.run(main())
DBOS.destroy()
