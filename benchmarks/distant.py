"""Runs over the servers of a real catalogue, each 100 ms away, with that catalogue's own queries."""

import secrets
import time
from collections import defaultdict
from contextlib import AsyncExitStack
from functools import partial
from statistics import fmean
from unittest.mock import patch

import httpx2
from pydantic_ai.messages import ModelResponse, TextPart, ToolCallPart
from pydantic_ai.models.function import FunctionModel

from benchmarks import runs, search_quality
from benchmarks.datasets import Dataset
from benchmarks.upstreams import counts, real_urls
from pydantic_ai_mcp_gateway.search import Ranker

_AWAY_SECONDS = 65
_QUIET = 0.25
_OF_EACH_KIND = 8


async def search_and_call(messages, info) -> ModelResponse:
    """Searches with the prompt, calls the first tool that was loaded, and repeats its answer."""
    last = messages[-1].parts[0].content
    if len(messages) == 1:
        return ModelResponse([ToolCallPart('search_tools', {'queries': [last]})])
    if len(messages) == 3:
        found = last['discovered_tools']
        return ModelResponse([ToolCallPart(found[0]['name'], {}) if found else TextPart('nothing')])
    return ModelResponse([TextPart(str(last))])


async def queries_of(dataset: Dataset) -> tuple[list[str], list[str]]:
    """Plain and paraphrased queries at even steps through the set; and apart, those that leave nothing to call."""
    search = await search_quality.gateway(dataset, Ranker())
    chosen, unmatched = [], []
    for kind in ('plain', 'paraphrase'):
        matching = []
        for query in dataset.queries:
            if query.kind == kind:
                (matching if await search(query.text) else unmatched).append(query.text)
        chosen += matching[:: len(matching) // _OF_EACH_KIND][:_OF_EACH_KIND]
    return chosen, unmatched


def with_new_token(tokens: dict[str, str]):
    return lambda ctx: {**runs.headers(ctx), 'Authorization': tokens.setdefault(ctx.run_id, secrets.token_hex())}


async def distant_runs(origin: str, era: str, dataset: Dataset) -> dict:
    """Before each query this process's clock jumps, so lists, idle sockets and timers all age as in a real absence."""
    servers = real_urls(origin, dataset, era, 100)
    queries, unmatched = await queries_of(dataset)
    model = FunctionModel(search_and_call)
    monotonic, skipped = time.monotonic, 0
    samples: dict[str, list[dict]] = defaultdict(list)
    async with AsyncExitStack() as stack:
        stack.enter_context(patch('time.monotonic', lambda: monotonic() + skipped))
        http = await stack.enter_async_context(httpx2.AsyncClient(base_url=origin))

        async def measure(name: str, run: runs.Run, user: str, query: str) -> None:
            samples[name].append(await runs.sample(http, partial(run, prompt=query), user, _QUIET))

        gateways = await stack.enter_async_context(AsyncExitStack())
        gateway = await runs.gateway(gateways, servers, model=model)
        rotating = await runs.gateway(
            gateways, servers, model=model, headers=with_new_token({}), identity=lambda ctx: ctx.deps
        )
        await measure('gateway, first run of the process', gateway, 'returning', queries[0])
        await rotating('returning', queries[0])
        await counts(http, _QUIET)
        for query in queries:
            skipped += _AWAY_SECONDS
            await measure('gateway, user back after 65 s', gateway, 'returning', query)
            await measure('gateway, warm', gateway, 'returning', query)
            await measure('gateway, new user', gateway, next(runs.new_users), query)
            await measure('gateway, new token on each run', rotating, 'returning', query)
        for query in unmatched:
            skipped += _AWAY_SECONDS
            await measure('gateway, back with no match', partial(gateway, expected='nothing'), 'returning', query)
        await gateways.aclose()  # Or the requests that end their idle sessions would count in the next rows.
        by_name = await runs.gateway(gateways, servers, model=model)

        async def named(user: str, prompt: str) -> None:
            await by_name(user, prompt, user_id=user)

        await named('returning', queries[0])
        await counts(http, _QUIET)
        for query in queries:
            skipped += _AWAY_SECONDS
            await measure('gateway, named user back after 65 s', named, 'returning', query)
            await measure('gateway, new named user', named, next(runs.new_users), query)
        # These list every server whatever the query, so one run of each will do.
        await measure('MCPToolset(headers=func)', runs.per_user_toolsets(servers, model=model), 'returning', queries[0])
        await measure('FastMCP proxy', runs.through_proxy(stack, servers, model), 'returning', queries[0])
    figures = {name: {unit: fmean(it[unit] for it in some) for unit in some[0]} for name, some in samples.items()}
    return {name: it | {'times_warm': it['ms'] / figures['gateway, warm']['ms']} for name, it in figures.items()}
