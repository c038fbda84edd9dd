"""Memory for many users, indexing for many tools, and the size of the definitions that a model is sent."""

import asyncio
import gc
import json
import sys
import time
from contextlib import AsyncExitStack
from statistics import median

import psutil
from fastmcp import FastMCP
from pydantic_ai import Agent, RunContext
from pydantic_ai.messages import ModelResponse, TextPart, ToolCallPart
from pydantic_ai.models.function import FunctionModel
from pydantic_ai.models.test import TestModel
from pydantic_ai.usage import RunUsage

from benchmarks import runs
from benchmarks.datasets import Dataset
from benchmarks.upstreams import QUERY, SERVERS, WhoAsks, urls
from pydantic_ai_mcp_gateway import GatewaySearch, GatewayToolset, Upstream
from pydantic_ai_mcp_gateway.catalog import Listing
from pydantic_ai_mcp_gateway.search import Index


def _indexes() -> int:
    gc.collect()
    return sum(type(thing) is Index for thing in gc.get_objects())


def _bytes_held(roots: list) -> int:
    """The size of these objects and of all the data that they refer to."""
    sizes, waiting = {}, list(roots)
    while waiting:
        thing = waiting.pop()
        if id(thing) not in sizes and not isinstance(thing, type):
            sizes[id(thing)] = sys.getsizeof(thing)
            # A dictionary whose keys are all strings does not name them as referents.
            waiting += [*gc.get_referents(thing), *(thing if type(thing) is dict else ())]
    return sum(sizes.values())


async def idle_users(origin: str, users: int = 1_000) -> dict:
    """Each user lists all 20 upstreams and makes a call. The first 50 fill shared caches, and are not counted."""
    async with AsyncExitStack() as stack:
        before, run = _indexes(), await runs.gateway(stack, urls(origin, 50))
        for number in range(50):
            await run(f'warm{number}')
        gc.collect()
        resident = psutil.Process().memory_info().rss
        for number in range(users):
            await run(f'idle{number}')
        indexes = _indexes() - before
        grown = psutil.Process().memory_info().rss - resident
    return {'users': users, 'indexes_per_upstream': indexes / SERVERS, 'resident_kb_per_user': grown / users / 1000}


async def indexing(origin: str) -> dict:
    """The first search of 5,000 and of 50,000 tools, which lists and indexes them, while another user's runs go on."""

    def fresh(size: int) -> GatewayToolset:
        return GatewayToolset({name: Upstream(url, connect_timeout=300) for name, url in urls(origin, size).items()})

    async def first_search(toolset: GatewayToolset, size: int) -> None:
        await toolset.search(QUERY)
        assert sum(status.tool_count for status in toolset.status().values()) == size * SERVERS

    figures = {}
    for size in (250, 2_500):
        gc.collect()
        began = time.process_time()
        await first_search(toolset := fresh(size), size)
        seconds = time.process_time() - began
        megabytes = _bytes_held([it for it in gc.get_objects() if type(it) is Listing]) / 1e6
        del toolset
        figures[f'{size * SERVERS} tools'] = {'cpu_seconds': seconds, 'megabytes': megabytes}

    # The other runs' upstream is in this process, so that they wait for the gateway only, not for a busy server.
    local = FastMCP(tools=[WhoAsks(name=runs.TOOL, description=QUERY, parameters={'type': 'object'})])
    async with Agent(runs.MODEL, toolsets=[GatewayToolset({'s0': local})], capabilities=[GatewaySearch()]) as agent:

        async def timed() -> float:
            began = time.perf_counter()
            await runs.checked(agent, per_user=False)('other')
            return (time.perf_counter() - began) * 1000

        quiet, busy = [await timed() for _ in range(50)], []
        searching = asyncio.create_task(first_search(fresh(2_500), 2_500))
        while not searching.done():
            busy.append(await timed())
        await searching
    figures['other runs'] = {
        'median_ms_before': median(quiet),
        'median_ms_meanwhile': median(busy),
        'longest_ms_meanwhile': max(busy),
        'finished_meanwhile': len(busy),
    }
    return figures


async def definitions_sent(dataset: Dataset) -> dict:
    """For each query, a run that searches, calls the first result and answers, against all tools at each step."""

    def size(tools) -> int:
        return len(
            json.dumps([[it.name, it.description, it.parameters_json_schema] for it in tools], ensure_ascii=False)
        )

    sent = steps = 0

    async def respond(messages, info):
        nonlocal sent, steps
        sent, steps = sent + size(info.function_tools) + len(info.instructions), steps + 1
        if len(messages) == 1:
            return ModelResponse(parts=[ToolCallPart('search_tools', {'queries': [messages[0].parts[0].content]})])
        found = messages[2].parts[0].content['discovered_tools']
        return ModelResponse(
            parts=[ToolCallPart(found[0]['name'], {}) if found and len(messages) == 3 else TextPart('.')]
        )

    toolset = GatewayToolset(
        {
            server: FastMCP(
                tools=[WhoAsks(name=it.name, description=it.description, parameters=it.input_schema) for it in tools]
            )
            for server, tools in dataset.by_server().items()
        }
    )
    async with Agent(FunctionModel(respond), toolsets=[toolset], capabilities=[GatewaySearch()]) as agent:
        everything = await toolset.get_tools(RunContext(deps=None, model=TestModel(), usage=RunUsage()))
        for query in dataset.queries:
            await agent.run(query.text)
    whole = size(tool.tool_def for tool in everything.values()) * steps
    count = len(dataset.queries)
    return {
        'tools': len(everything),
        'runs': count,
        'characters_per_run': sent / count,
        'characters_per_run_with_all': whole / count,
        'percent_less': 100 * (1 - sent / whole),
    }
