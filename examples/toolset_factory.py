"""Per-user headers from an `@agent.toolset` factory, which can also decide who gets the gateway at all."""

import asyncio

from pydantic_ai import Agent, RunContext
from setting import FIND_AND_LIST_DEALS, crm, scripted, serve

from pydantic_ai_mcp_gateway import GatewaySearch, GatewayToolset


async def main(url: str) -> None:
    gateway = GatewayToolset[str]({'crm': url})
    agent = Agent(scripted(*FIND_AND_LIST_DEALS), deps_type=str, capabilities=[GatewaySearch()])

    @agent.toolset
    def tools_of_user(ctx: RunContext[str]) -> GatewayToolset[str]:
        return gateway.with_headers({'X-User-Id': ctx.deps})

    # The agent cannot see inside a factory, so it is the gateway that is kept open.
    async with gateway:
        for user in ('ada', 'bo'):
            print((await agent.run('My deals?', deps=user)).output)


if __name__ == '__main__':
    with serve(crm()) as crm_url:
        asyncio.run(main(crm_url))
