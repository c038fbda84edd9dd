"""What a run of search, call and answer costs with the gateway, at the floor, and in PydanticAI's own set-ups."""

import asyncio
import itertools
import time
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from statistics import median

import httpx2
from pydantic_ai import Agent, RunContext
from pydantic_ai.mcp import MCPToolset
from pydantic_ai.messages import ModelResponse, TextPart, ToolCallPart
from pydantic_ai.models.function import FunctionModel
from pydantic_ai.toolsets import CombinedToolset

from benchmarks.upstreams import QUERY, TOOL, urls
from pydantic_ai_mcp_gateway import GatewaySearch, GatewayToolset, Upstream

Run = Callable[[str], Awaitable[None]]
_new_users = (f'new{n}' for n in itertools.count())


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
    async def run(user: str) -> None:
        answer = (await agent.run('Refund it.', deps=user)).output
        if answer != (user if per_user else 'nobody'):
            raise SystemExit(f'A run for {user} answered {answer!r}.')

    return run


async def gateway(stack: AsyncExitStack, servers: dict[str, str], catalog: str = 'per_user') -> Run:
    # No list expires while the slow set-ups take their turns. Revalidation costs what a new user's listing does.
    upstreams = {name: Upstream(url, catalog=catalog) for name, url in servers.items()}
    toolset = GatewayToolset(upstreams, headers=headers, catalog_ttl=3600)
    return checked(await stack.enter_async_context(Agent(MODEL, toolsets=[toolset], capabilities=[GatewaySearch()])))


async def floor(stack: AsyncExitStack, servers: dict[str, str]) -> Run:
    warm = await stack.enter_async_context(MCPToolset(servers['s0']))

    async def search_tools(queries: list[str]) -> list[str]:
        return [TOOL]

    async def call() -> str:
        return await warm.direct_call_tool(TOOL, {})

    model = script(('search_tools', {'queries': [QUERY]}), ('call', {}))
    return checked(Agent(model, tools=[search_tools, call]), per_user=False)


async def stock(stack: AsyncExitStack, servers: dict[str, str]) -> dict[str, Run]:
    def each(make: Callable[[str], MCPToolset]):
        return CombinedToolset([make(url).prefixed(name) for name, url in servers.items()]).defer_loading()

    def agent(toolset):
        return Agent(MODEL, toolsets=[toolset])

    patient = {'init_timeout': 300}
    kept = {url: await MCPToolset(url).list_tools() for url in servers.values()}
    factory = agent(lambda ctx: each(lambda url: MCPToolset(url, headers=headers(ctx), **patient)))
    shared = await stack.enter_async_context(agent(each(MCPToolset)))
    return {
        'toolset factory': checked(factory),
        'MCPToolset(headers=func)': checked(agent(each(lambda url: MCPToolset(url, headers=headers, **patient)))),
        'the same with tools=': checked(
            agent(each(lambda url: MCPToolset(url, headers=headers, tools=kept[url], **patient)))
        ),
        'shared MCPToolsets, no user headers': checked(shared, per_user=False),
    }


async def single_runs(origin: str, rounds: int) -> dict:
    """The set-ups take turns run by run, so that a busy spell of the machine slows all alike."""
    small, large = urls(origin, 50), urls(origin, 500)
    async with AsyncExitStack() as stack:
        per_user, theirs = await gateway(stack, small), await stock(stack, small)
        # The run, whether each run is by a new user, and the runs in one round.
        cases: dict[str, tuple[Run, bool, int]] = {
            'floor': (await floor(stack, small), False, 20),
            'gateway, returning user': (per_user, False, 20),
            'gateway, new user, shared catalogue': (await gateway(stack, small, 'shared'), True, 20),
            'floor, 10,000 tools': (await floor(stack, large), False, 20),
            'gateway, returning user, 10,000 tools': (await gateway(stack, large), False, 20),
            'gateway, new user': (per_user, True, 2),
            **{name: (run, True, 1) for name, run in theirs.items()},
        }
        http = await stack.enter_async_context(httpx2.AsyncClient(base_url=origin))
        times: dict[str, list[float]] = {name: [] for name in cases}
        requests = dict.fromkeys(cases, 0)
        for run, _, _ in cases.values():
            await run('returning')
        for turn in range(rounds * 20):
            for name, (run, is_new, repeats) in cases.items():
                if turn % (20 // repeats) == 0:
                    before = (await http.get('/requests')).json()
                    user, began = next(_new_users) if is_new else 'returning', time.perf_counter()
                    await run(user)
                    times[name].append((time.perf_counter() - began) * 1000)
                    requests[name] += (await http.get('/requests')).json() - before
    return {
        name: {'median_ms': median(spent), 'requests': requests[name] / len(spent)} for name, spent in times.items()
    }


async def concurrent_runs(origin: str, rounds: int) -> dict:
    """Runs a second when 100 users each start a run at the same moment."""
    servers, users = urls(origin, 50), [f'user{n}' for n in range(100)]

    async def rate(run: Run) -> float:
        began = time.perf_counter()
        await asyncio.gather(*map(run, users))
        return len(users) / (time.perf_counter() - began)

    async with AsyncExitStack() as stack:
        cases = {
            'gateway, returning users': await gateway(stack, servers),
            'gateway, shared catalogue': await gateway(stack, servers, 'shared'),
            'the same with tools=': (await stock(stack, servers))['the same with tools='],
        }
        rates: dict[str, list[float]] = {name: [] for name in cases}
        first = await rate(cases['gateway, returning users'])
        await cases['gateway, shared catalogue']('first')
        for _ in range(rounds):
            for name, run in cases.items():
                rates[name].append(await rate(run))
    medians = {'gateway, new users': first, **{name: median(measured) for name, measured in rates.items()}}
    return {name: {'runs_per_second': value} for name, value in medians.items()}
