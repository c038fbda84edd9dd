"""A DBOS application whose step fails after its write and is retried. A factory puts a wrapper around its gateway."""

import asyncio
import sys

from dbos import DBOS
from pydantic_ai import Agent
from pydantic_ai.durable_exec.dbos import DBOSDurability
from pydantic_ai.toolsets import DynamicToolset

from pydantic_ai_mcp_gateway import GatewaySearch, GatewayToolset
from tests.support.model import Outcome, use
from tests.support.replayable import fail_after_first_call, replayable

url, database = sys.argv[1:]
DBOS(config={'name': 'billing', 'system_database_url': f'sqlite:///{database}', 'log_level': 'ERROR'})
gateway = GatewayToolset({'office': url}, process_tool_call=fail_after_first_call())
agent = Agent(
    replayable(*use('my_office_send_invoice', customer='a')),
    name='billing',
    toolsets=[DynamicToolset(lambda ctx: gateway.prefixed('my'), id='gateway')],
    capabilities=[GatewaySearch(), DBOSDurability(mcp_step_config={'retries_allowed': True, 'interval_seconds': 0})],
)


@DBOS.workflow()
async def bill():
    return Outcome(await agent.run('Go.')).answers[0]


async def main():
    DBOS.launch()
    print(await bill())


asyncio.run(main())
DBOS.destroy()
