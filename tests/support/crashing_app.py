"""A DBOS or Prefect application that is killed in a call's step, and then finishes the run in a new process.

It prints what the model was told, as JSON.
"""

import asyncio
import json
import os
import signal
import sys
from pathlib import Path

from pydantic_ai import Agent
from pydantic_ai.toolsets import DynamicToolset, WrapperToolset

from pydantic_ai_mcp_gateway import GatewaySearch, GatewayToolset
from tests.support.model import Outcome, call, use
from tests.support.replayable import replayable

engine, death, url, folder = sys.argv[1:]


async def dying(ctx, call_tool, name, args):
    if (death, args['customer']) == ('before the write', 'b'):
        os.kill(os.getpid(), signal.SIGKILL)
    result = await call_tool(name, args)
    if (death, args['customer']) == ('after the write', 'b'):
        os.kill(os.getpid(), signal.SIGKILL)
    return result


class WithACopy(WrapperToolset):
    """Makes two writes in one step."""

    async def call_tool(self, name, tool_args, ctx, tool):
        if tool_args['customer'] == 'c':
            await super().call_tool(name, {'customer': 'copy'}, ctx, tool)
        return await super().call_tool(name, tool_args, ctx, tool)


def durable(durability):
    gateway = GatewayToolset({'office': url}, process_tool_call=dying)
    steps = *use('office_send_invoice', customer='a'), *(call('office_send_invoice', customer=it) for it in 'bc')
    toolset = DynamicToolset(lambda ctx: WithACopy(gateway), id='gateway')
    return Agent(replayable(*steps), name='billing', toolsets=[toolset], capabilities=[GatewaySearch(), durability])


async def on_dbos():
    from dbos import DBOS, SetWorkflowID
    from pydantic_ai.durable_exec.dbos import DBOSDurability

    database = f'sqlite:///{folder}/dbos.sqlite'
    DBOS(config={'name': 'billing', 'system_database_url': database, 'application_version': '1', 'log_level': 'ERROR'})
    agent = durable(DBOSDurability())

    @DBOS.workflow()
    async def bill():
        return Outcome(await agent.run('Go.')).answers

    DBOS.launch()
    if death != 'never':
        with SetWorkflowID('one'):
            await bill()
    return await (await DBOS.retrieve_workflow_async('one')).get_result()


async def on_prefect():
    from prefect import flow, get_client
    from prefect.flow_engine import run_flow_async
    from prefect.states import Pending
    from pydantic_ai.durable_exec.prefect import PrefectDurability

    agent, saved = durable(PrefectDurability()), Path(folder, 'flow-run')

    @flow
    async def bill():
        return Outcome(await agent.run('Go.')).answers

    async with get_client() as client:
        if not saved.exists():
            saved.write_text(str((await client.create_flow_run(bill)).id))
        await client.set_flow_run_state(saved.read_text(), Pending(), force=True)
        flow_run = await client.read_flow_run(saved.read_text())
    return await run_flow_async(bill, flow_run)


print(json.dumps(asyncio.run({'dbos': on_dbos, 'prefect': on_prefect}[engine]())))
if engine == 'dbos':
    sys.modules['dbos'].DBOS.destroy()
