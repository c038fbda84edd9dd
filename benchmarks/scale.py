"""Indexing for many tools, and the size of the definitions that a model is sent."""

import asyncio
import gc
import json
import sys
import time
from statistics import median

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


async def indexing(origin: str) -> dict:
    """The first search of 5,000 and of 50,000 tools, which lists and indexes them, while another user's runs go on."""

    def fresh(size: int) -> GatewayToolset:
        return GatewayToolset({name: Upstream(url, connect_timeout=300) for name, url in urls(origin, size).items()})

    async def first_search(toolset: GatewayToolset, size: int) -> None:
        await toolset.search(QUERY)
        assert sum(status.tool_count for status in toolset.status().values()) == size * SERVERS

    gc.collect()
    began = time.process_time()
    await first_search(toolset := fresh(250), 250)
    figures = {'5,000 tools': {'cpu_seconds': time.process_time() - began, 'megabytes': _megabytes_listed()}}

    # The other runs' upstream is in this process, so that they wait for the gateway only, not for a busy server.
    local = FastMCP(tools=[WhoAsks(name=runs.TOOL, description=QUERY, parameters={'type': 'object'})])
    async with Agent(runs.MODEL, toolsets=[GatewayToolset({'s0': local})], capabilities=[GatewaySearch()]) as agent:

        async def timed() -> tuple[float, float]:
            began, cpu = time.perf_counter(), time.thread_time()
            await runs.checked(agent, per_user=False)('other')
            return (time.perf_counter() - began) * 1000, (time.thread_time() - cpu) * 1000

        quiet, busy, toolset = [await timed() for _ in range(30)], [], fresh(2_500)
        collection_ms = _collection_ms()
        searching = asyncio.create_task(first_search(toolset, 2_500))
        watching = asyncio.create_task(_stalls(searching))
        began = time.perf_counter()
        while not searching.done():
            busy.append(await timed())
            await asyncio.sleep(0.2)
        await searching
    figures['50,000 tools'] = {'seconds': time.perf_counter() - began, 'megabytes': _megabytes_listed()}
    figures['other runs'] = {
        'finished_meanwhile': len(busy),
        'median_ms_before': median(ms for ms, _ in quiet),
        'median_ms_meanwhile': median(ms for ms, _ in busy),
        'longest_ms': max(ms for ms, _ in busy),
        'longest_cpu_ms': max(cpu for _, cpu in busy),
    }
    figures['event loop'] = await watching | {'full_collection_before_cpu_ms': collection_ms}
    return figures


async def _stalls(until: asyncio.Task) -> dict[str, float]:
    """The longest wait for a turn of the event loop, in its own CPU time, which other programs do not lengthen."""
    longest = without = collecting = 0.0

    def note(phase: str, _) -> None:
        nonlocal collecting
        collecting += time.thread_time() * (1 if phase == 'stop' else -1)

    gc.callbacks.append(note)
    while not until.done():
        began, collecting = time.thread_time(), 0.0
        await asyncio.sleep(0)
        spent = time.thread_time() - began
        longest, without = max(longest, spent), max(without, spent - collecting)
        if spent < 0.0002:  # Nothing else is running.
            time.sleep(0.001)
    gc.callbacks.remove(note)
    return {'longest_stall_cpu_ms': longest * 1000, 'less_garbage_collection_cpu_ms': without * 1000}


def _megabytes_listed() -> float:
    gc.collect()
    return _bytes_held([it for it in gc.get_objects() if type(it) is Listing]) / 1e6


def _collection_ms() -> float:
    began = time.thread_time()
    gc.collect()
    return (time.thread_time() - began) * 1000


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
    figures = {
        'tools': len(everything),
        'runs': count,
        'characters_per_run': sent / count,
        'characters_per_run_with_all': whole / count,
        'percent_less': 100 * (1 - sent / whole),
    }
    return {dataset.name: figures}
