"""Two users, one agent, three HTTP MCP servers. Pass `provider:name` to use a real model."""

import asyncio
import itertools
import json
import sys
from contextlib import ExitStack
from dataclasses import dataclass, field

from fastmcp import Client, FastMCP
from fastmcp.server.middleware import Middleware
from pydantic_ai import Agent, UserError
from pydantic_ai.capabilities import Hooks
from pydantic_ai.messages import ToolCallPart, ToolSearchReturnPart
from setting import caller, scripted, serve

from pydantic_ai_mcp_gateway import GatewaySearch, GatewayToolset, Upstream

RECORDS = {
    'crm': 'customer deal contact lead quote invoice campaign call note territory',
    'tracker': 'issue project sprint milestone label comment release board epic worklog',
    'wiki': 'page space template attachment draft tag diagram glossary bookmark revision',
}
ACTIONS = 'list get create update delete archive share export'
TASKS = {
    'ada': ('Which deals do I have?', 'list deals', 'crm_list_deal'),
    'bo': ('Create an issue titled "Login fails".', 'create an issue', 'tracker_create_issue'),
}


@dataclass
class Deps:
    user_id: str
    definitions_sent: list[int] = field(default_factory=list)


class Witness(Middleware):
    def __init__(self, name: str, seen: list[str]):
        self.name, self.seen = name, seen

    async def on_request(self, context, call_next):
        if (context.method or '').startswith('tools/'):
            self.seen.append(f'{self.name} saw {caller()}: {context.method}')
        return await call_next(context)


def upstream(name: str, seen: list[str]) -> FastMCP:
    server = FastMCP(name, middleware=[Witness(name, seen)])

    def add(action: str, record: str) -> None:
        def act(id: str = '', title: str = '', limit: int = 20) -> str:
            return f'{action} {record}: done for {caller()}'

        server.tool(act, name=f'{action}_{record}', description=f'{action.capitalize()} {record} records in {name}.')

    for action, record in itertools.product(ACTIONS.split(), RECORDS[name].split()):
        add(action, record)
    return server


def size(name: str, description: str | None, schema: dict) -> int:
    return len(json.dumps({'name': name, 'description': description, 'parameters': schema}))


async def measure(ctx, request):
    tools = request.model_request_parameters.function_tools
    ctx.deps.definitions_sent.append(sum(size(it.name, it.description, it.parameters_json_schema) for it in tools))
    return request


async def main(urls: dict[str, str], seen: list[str], model: str | None) -> None:
    everything = []
    for name, url in urls.items():
        async with Client(url) as client:
            everything += [
                size(f'{name}_{it.name}', it.description, it.input_schema) for it in await client.list_tools()
            ]
    print(f'{len(urls)} HTTP MCP servers on loopback, with {len(everything)} tools in all.')
    print(
        f'Model: {model}'
        if model
        else 'The model is scripted, not an LLM. For a real one: make demo MODEL=provider:name'
    )

    gateway = GatewayToolset[Deps](
        {name: Upstream(url, description=RECORDS[name].replace(' ', ', ')) for name, url in urls.items()},
        headers=lambda ctx: {'X-User-Id': ctx.deps.user_id},
    )
    capabilities = [GatewaySearch(max_results=5), Hooks(before_model_request=measure)]
    async with Agent(deps_type=Deps, toolsets=[gateway], capabilities=capabilities) as agent:
        for user, (prompt, query, tool) in TASKS.items():
            seen.clear()
            deps, script = Deps(user), scripted(('search_tools', {'queries': [query]}), (tool, {}))
            result = await agent.run(prompt, deps=deps, model=model or script)
            print(f'\n{user}: {prompt}')
            for part in (part for message in result.all_messages() for part in message.parts):
                if isinstance(part, ToolCallPart):
                    print(f'  call      {part.tool_name}({part.args_as_json_str()})')
                elif isinstance(part, ToolSearchReturnPart):
                    print('  revealed ', ', '.join(match['name'] for match in part.discovered_tools))
            print(f'  answer    {result.output}')
            print('  upstreams', '\n            '.join(sorted(seen, key=lambda line: (line.endswith('call'), line))))
            sent, all_tools = sum(deps.definitions_sent), sum(everything) * len(deps.definitions_sent)
            saved = 1 - sent / all_tools
            print(f'  sent      {sent:,} bytes of tool definitions, against {all_tools:,} for all ({saved:.0%} less)')


if __name__ == '__main__':
    with ExitStack() as stack:
        witnessed: list[str] = []
        served = {name: stack.enter_context(serve(upstream(name, witnessed))) for name in RECORDS}
        try:
            asyncio.run(main(served, witnessed, sys.argv[1] if len(sys.argv) > 1 else None))
        except (UserError, ImportError) as error:
            sys.exit(f'The model cannot be used: {error}')
