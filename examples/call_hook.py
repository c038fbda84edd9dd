"""A `process_tool_call` hook that adds headers and `_meta` to each call, and sees each result."""

import asyncio
from typing import Any

from pydantic_ai import Agent, RunContext
from setting import FIND_AND_LIST_DEALS, crm, scripted, serve

from pydantic_ai_mcp_gateway import CallTool, GatewaySearch, GatewayToolset


async def as_user(ctx: RunContext[str], call_tool: CallTool, name: str, args: dict[str, Any]) -> Any:
    result = await call_tool(name, args, headers={'X-User-Id': ctx.deps}, metadata={'com.example/run': ctx.run_id})
    print(f'audit: {ctx.deps} called {name}')
    return result


async def main(url: str) -> None:
    gateway = GatewayToolset[str]({'crm': url}, process_tool_call=as_user)
    agent = Agent(scripted(*FIND_AND_LIST_DEALS), deps_type=str, toolsets=[gateway], capabilities=[GatewaySearch()])
    print((await agent.run('My deals?', deps='ada')).output)


if __name__ == '__main__':
    with serve(crm()) as crm_url:
        asyncio.run(main(crm_url))
