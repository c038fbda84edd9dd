"""The gateway in a DBOS workflow. It needs `pydantic-ai-slim[dbos]`."""

import asyncio
import tempfile

from dbos import DBOS
from pydantic_ai import Agent
from pydantic_ai.durable_exec.dbos import DBOSDurability
from setting import FIND_AND_LIST_DEALS, crm, scripted, serve

from pydantic_ai_mcp_gateway import GatewaySearch, GatewayToolset, Upstream

# DBOS stores a workflow's arguments. So they hold the user's ID, and the token is looked up inside each step.
VAULT = {'ada': 'crm-token-of-ada'}


async def main(url: str, folder: str) -> None:
    DBOS(config={'name': 'sales', 'system_database_url': f'sqlite:///{folder}/dbos.sqlite', 'log_level': 'ERROR'})
    gateway = GatewayToolset[str]({'crm': Upstream(url, auth=lambda ctx: VAULT[ctx.deps])}, id='gateway')
    agent = Agent(
        scripted(*FIND_AND_LIST_DEALS),
        name='sales',
        deps_type=str,
        toolsets=[gateway],
        capabilities=[GatewaySearch(), DBOSDurability()],
    )

    @DBOS.workflow()
    async def answer(question: str, user_id: str) -> str:
        return (await agent.run(question, deps=user_id)).output

    DBOS.launch()
    async with gateway:
        print(await answer('My deals?', 'ada'))


if __name__ == '__main__':
    with serve(crm()) as crm_url, tempfile.TemporaryDirectory() as database_folder:
        asyncio.run(main(crm_url, database_folder))
        DBOS.destroy()
