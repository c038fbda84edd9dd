"""The gateway as an MCP server, with an agent as one of its clients."""

import asyncio

from pydantic_ai import Agent
from pydantic_ai.mcp import MCPToolset
from setting import crm, scripted, serve

from pydantic_ai_mcp_gateway import Upstream, create_gateway


async def main(gateway_url: str) -> None:
    model = scripted(
        ('discover_tools', {'query': 'open deals'}), ('execute_tool', {'tool_name': 'crm_list_open_deals'})
    )
    toolset = MCPToolset[str](gateway_url, headers=lambda ctx: {'X-User-Id': ctx.deps}, include_instructions=True)
    agent = Agent(model, deps_type=str, toolsets=[toolset])
    for user in ('ada', 'bo'):
        print((await agent.run('My deals?', deps=user)).output)


if __name__ == '__main__':
    with serve(crm()) as crm_url:
        server = create_gateway({'crm': Upstream(crm_url, description='Deals')}, forward_headers=['X-User-Id'])
        with serve(server) as url:
            asyncio.run(main(url))
