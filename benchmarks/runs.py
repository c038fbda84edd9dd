"""What a run of search, call and answer costs with the gateway, at the floor, and in other set-ups."""

import itertools
import time
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from dataclasses import replace
from statistics import median

import httpx2
from pydantic_ai import Agent, RunContext
from pydantic_ai.mcp import MCPToolset
from pydantic_ai.messages import ModelResponse, TextPart, ToolCallPart
from pydantic_ai.models.function import FunctionModel
from pydantic_ai.toolsets import AbstractToolset, CombinedToolset, FunctionToolset, WrapperToolset

from benchmarks.upstreams import QUERY, TOOL, counts, start, urls
from pydantic_ai_mcp_gateway import GatewaySearch, GatewayToolset, Upstream

Run = Callable[..., Awaitable[None]]
"""Takes a user, and perhaps a prompt and the answer that is expected."""

new_users = (f'new{n}' for n in itertools.count())


def script(*calls: tuple[str, dict]) -> FunctionModel:
    async def respond(messages, info):
        step = len(messages) // 2
        part = ToolCallPart(*calls[step]) if step < len(calls) else TextPart(str(messages[-1].parts[0].content))
        return ModelResponse(parts=[part])

    return FunctionModel(respond)


MODEL = script(('search_tools', {'queries': [QUERY]}), (f's0_{TOOL}', {}))


def headers(ctx: RunContext[str]) -> dict[str, str]:
    return {'X-User': ctx.deps}


def checked(agent: Agent, *, per_user: bool = True) -> Run:
    async def run(user: str, prompt: str = 'Refund it.', expected: str | None = None, **options) -> None:
        answer = (await agent.run(prompt, deps=user, **options)).output
        if answer != (expected or (user if per_user else 'nobody')):
            raise SystemExit(f'A run for {user} answered {answer!r}.')

    return run


async def agent_with(stack: AsyncExitStack, toolset: AbstractToolset, model: FunctionModel = MODEL) -> Run:
    return checked(await stack.enter_async_context(Agent(model, toolsets=[toolset], capabilities=[GatewaySearch()])))


async def gateway(
    stack: AsyncExitStack, servers: dict[str, str], catalog: str = 'per_user', model: FunctionModel = MODEL, **options
) -> Run:
    upstreams = {name: Upstream(url, catalog=catalog) for name, url in servers.items()}
    return await agent_with(stack, GatewayToolset(upstreams, **{'headers': headers, **options}), model)


class Labelling(WrapperToolset):
    """A wrapper that the gateway knows nothing of. It makes a new definition for each tool."""

    async def get_tools(self, ctx):
        tools = await super().get_tools(ctx)
        return {name: replace(tool, tool_def=replace(tool.tool_def, strict=False)) for name, tool in tools.items()}


async def behind_wrappers(stack: AsyncExitStack, servers: dict[str, str]) -> Run:
    model = script(('search_tools', {'queries': [QUERY]}), (f'work_s0_{TOOL}', {}))
    return await agent_with(stack, Labelling(GatewayToolset(servers, headers=headers)).prefixed('work'), model)


def per_user_toolsets(
    servers: dict[str, str], kept: dict[str, list] | None = None, model: FunctionModel = MODEL
) -> Run:
    """`MCPToolset(headers=func)` for each server, behind PydanticAI's own tool search."""
    toolsets = [
        MCPToolset(url, headers=headers, init_timeout=300, tools=kept and kept[url]).prefixed(name)
        for name, url in servers.items()
    ]
    return checked(Agent(model, toolsets=[CombinedToolset(toolsets).defer_loading()]))


def through_proxy(stack: AsyncExitStack, servers: dict[str, str], model: FunctionModel) -> Run:
    """One such toolset, for a FastMCP server that mounts a proxy for each server."""
    origin = stack.enter_context(start('proxy', *servers.values()))
    toolset = MCPToolset(f'{origin}/mcp', headers=headers, init_timeout=300)
    return checked(Agent(model, toolsets=[toolset.defer_loading()]))


async def floor(stack: AsyncExitStack, servers: dict[str, str], *, in_a_toolset: bool = False) -> Run:
    warm = await stack.enter_async_context(MCPToolset(servers['s0']))

    async def search_tools(queries: list[str]) -> list[str]:
        return [TOOL]

    async def call() -> str:
        return await warm.direct_call_tool(TOOL, {})

    model = script(('search_tools', {'queries': [QUERY]}), ('call', {}))
    tools = [search_tools, call]
    agent = Agent(model, toolsets=[FunctionToolset(tools)]) if in_a_toolset else Agent(model, tools=tools)
    return checked(agent, per_user=False)


async def warm_runs(origin: str, rounds: int) -> dict:
    """The set-ups take turns run by run, so that a busy spell of the machine slows all alike."""
    small, large = urls(origin, 50), urls(origin, 500)
    async with AsyncExitStack() as stack:
        kept = {url: await MCPToolset(url).list_tools() for url in small.values()}
        # The run, whether each run is by a new user, and the turns between two runs.
        cases: dict[str, tuple[Run, bool, int]] = {
            'floor': (await floor(stack, small), False, 1),
            'floor, its tools in a toolset': (await floor(stack, small, in_a_toolset=True), False, 1),
            'gateway': (await gateway(stack, small), False, 1),
            'gateway, 10,000 tools': (await gateway(stack, large), False, 1),
            'gateway, 10,000 tools, two wrappers': (await behind_wrappers(stack, large), False, 1),
            'gateway, new user, shared catalogue': (await gateway(stack, small, 'shared'), True, 2),
            'gateway, new user': (await gateway(stack, small), True, 10),
            'MCPToolset(headers=func, tools=...)': (per_user_toolsets(small, kept), True, 40),
            'MCPToolset(headers=func)': (per_user_toolsets(small), True, 40),
        }
        http = await stack.enter_async_context(httpx2.AsyncClient(base_url=origin))
        samples: dict[str, list[dict]] = {name: [] for name in cases}
        for run, _, _ in cases.values():
            await run('returning')
        for turn in range(rounds * 40):
            for name, (run, is_new, interval) in cases.items():
                if turn % interval == 0:
                    user = next(new_users) if is_new else 'returning'
                    samples[name].append(await sample(http, run, user, quiet=0.05 if interval > 2 else 0))
    figures = medians(samples)
    for it in figures.values():
        it |= {
            'times_floor': it['ms'] / figures['floor']['ms'],
            'cpu_times_floor': it['cpu_ms'] / figures['floor']['cpu_ms'],
        }
    return figures


async def sample(http: httpx2.AsyncClient, run: Run, user: str, quiet: float = 0) -> dict[str, float]:
    """One run. With `quiet`, the counts include what it has left going on in the background."""
    before = await counts(http)
    began, cpu = time.perf_counter(), time.process_time()
    await run(user)
    spent = {'ms': (time.perf_counter() - began) * 1000, 'cpu_ms': (time.process_time() - cpu) * 1000}
    after = await counts(http, quiet)
    return spent | {name: after[name] - before[name] for name in ('requests', 'sessions_open')}


def medians(samples: dict[str, list[dict]]) -> dict[str, dict]:
    return {name: {unit: median(it[unit] for it in some) for unit in some[0]} for name, some in samples.items()}
