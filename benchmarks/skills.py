"""What skills add to the prompt and to the servers' load, here and with PydanticAI's `MCP(include_skills=True)`.

python -m benchmarks.skills [INDEX] > benchmarks/results/skills.json

INDEX is `forge_skills/data/index.json` of the package `awesome-skill-forge`. Without it, the skills are made up.
"""

import asyncio
import json
import socket
import sys
from collections import Counter
from contextlib import AsyncExitStack, asynccontextmanager
from importlib.metadata import version
from pathlib import Path

import uvicorn
from mcp.extensions.skills.server import SkillDefinition, Skills
from mcp.extensions.skills.types import is_skill_name
from mcp.server.mcpserver import MCPServer
from pydantic_ai import Agent
from pydantic_ai.capabilities import MCP
from pydantic_ai.messages import ModelResponse, TextPart, ToolCallPart
from pydantic_ai.models.function import FunctionModel
from pydantic_core import to_json
from starlette.applications import Starlette
from starlette.datastructures import Headers
from starlette.routing import Mount

from pydantic_ai_mcp_gateway import GatewaySearch, GatewayToolset, Upstream

SERVERS = 20
SIZES = (5, 500)
SOUGHT = 'refund-an-order', 'How to refund an order to a customer.'


def made_up(count: int) -> dict[str, str]:
    return {f'chore-{n}': f'How to do chore number {n}, and when to do it.' for n in range(count)}


def real(index: Path, count: int) -> dict[str, str]:
    """Evenly spaced picks from those of ClawHub's skills whose names and descriptions are valid."""
    skills = (it for it in json.loads(index.read_bytes())['skills'] if it['source'] == 'ClawHub')
    valid = {it['name']: it['description'] for it in skills if is_skill_name(it['name']) and it['description'].strip()}
    names = sorted(name for name, description in valid.items() if len(description) <= 1024)
    return {name: valid[name] for name in names[:: len(names) // count][:count]}


@asynccontextmanager
async def fleet(skills: dict[str, str], requests: Counter):
    """Deal the skills out to servers on loopback, which count their requests by method. It yields their URLs."""
    apps = {}
    for n in range(SERVERS):
        own = [
            SkillDefinition(name=name, description=about, instructions=f'The steps of {name}.')
            for name, about in list(skills.items())[n::SERVERS]
        ]
        server = MCPServer(f's{n}', extensions=[Skills(*own)] if own else [], log_level='ERROR')
        server.add_tool(lambda: 'up', 'get_status', description='Say whether the service is up.')
        apps[f's{n}'] = server.streamable_http_app()
    router = Starlette(routes=[Mount(f'/{name}', app) for name, app in apps.items()])

    async def counted(scope, receive, send):
        requests[Headers(scope=scope).get('mcp-method', 'other')] += 1
        await router(scope, receive, send)

    config = uvicorn.Config(counted, lifespan='off', ws='none', log_config=None, timeout_graceful_shutdown=1)
    web = uvicorn.Server(config)
    async with AsyncExitStack() as stack:
        for app in apps.values():
            await stack.enter_async_context(app.router.lifespan_context(app))
        listener = stack.enter_context(socket.create_server(('127.0.0.1', 0)))
        serving = asyncio.create_task(web.serve([listener]))
        try:
            yield {name: f'http://127.0.0.1:{listener.getsockname()[1]}/{name}/mcp' for name in apps}
        finally:
            web.should_exit = True
            await serving


def with_gateway(urls: dict[str, str]):
    """An agent, and the calls with which its model loads the skill that is sought."""
    gateway = GatewayToolset({name: Upstream(url, include_skills=True) for name, url in urls.items()})
    calls = [('search_tools', {'queries': ['refund an order']}), (f's0_skill_{SOUGHT[0]}', {})]
    return Agent(toolsets=[gateway], capabilities=[GatewaySearch()]), calls


def with_pydantic_ai(urls: dict[str, str]):
    servers = [MCP(url, id=name, tool_prefix=name, include_skills=True) for name, url in urls.items()]
    return Agent(capabilities=servers), [('load_capability', {'id': f's0/{SOUGHT[0]}'})]


async def model_requests(agent: Agent, calls: list) -> list[str]:
    """Run once, and give all that the model was shown in each request: instructions, tools and messages."""
    shown = []

    def respond(messages, info):
        parameters = info.model_request_parameters
        visible = [it for it in parameters.function_tools if parameters.visibility_of(it.name) != 'withheld']
        tools = [(it.name, it.description, it.parameters_json_schema) for it in visible]
        said = [getattr(part, 'content', None) or getattr(part, 'args', '') for it in messages for part in it.parts]
        shown.append(to_json([info.instructions, tools, said]).decode())
        step = len(shown) - 1
        return ModelResponse(parts=[ToolCallPart(*calls[step]) if step < len(calls) else TextPart('Done.')])

    await agent.run('Refund order 7.', model=FunctionModel(respond))
    if calls and f'The steps of {SOUGHT[0]}.' not in shown[-1]:
        raise RuntimeError(f'The skill was not loaded: {shown[-1][-500:]}')
    return shown


async def measure(make_agent, others: dict[str, str]) -> dict:
    """Two runs that load one skill, and then one that needs none, all within one `async with agent`."""
    requests = Counter()
    async with fleet(dict([SOUGHT]) | others, requests) as urls:
        agent, calls = make_agent(urls)
        figures = {}
        async with agent:
            for name, steps in (('cold', calls), ('warm', calls), ('warm_without_a_skill', [])):
                shown = await model_requests(agent, steps)
                figures[name] = {'characters': list(map(len, shown)), 'requests': dict(sorted(requests.items()))}
                requests.clear()
    return figures


async def main(index: str | None = None) -> None:
    results = {'versions': {name: version(name) for name in ('pydantic-ai-slim', 'fastmcp', 'mcp')}}
    results['skills'] = 'ClawHub' if index else 'made up'
    for size in SIZES:
        others = real(Path(index), size - 1) if index else made_up(size - 1)
        results[size] = {
            'mean_description_characters': round(sum(map(len, others.values())) / len(others)),
            'gateway': await measure(with_gateway, others),
            'pydantic_ai': await measure(with_pydantic_ai, others),
        }
    print(json.dumps(results, indent=2))


if __name__ == '__main__':
    asyncio.run(main(*sys.argv[1:]))
