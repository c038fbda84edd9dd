"""Many users and many tenants: their time and their memory."""

import asyncio
import gc
import time
from contextlib import AsyncExitStack

import httpx2
import psutil

from benchmarks import runs
from benchmarks.upstreams import QUERY, counts, urls
from pydantic_ai_mcp_gateway import GatewayToolset, Upstream


def resident_kb() -> float:
    gc.collect()
    return psutil.Process().memory_info().rss / 1000


async def crowd(origin: str, era: str, users: int = 200) -> dict:
    """Users who each start a run at the same moment, on a gateway that has listed nothing yet."""
    servers = urls(origin, 50, era)

    async def at_once(run: runs.Run, count: int) -> dict:
        before, memory = await counts(http, 0.1), resident_kb()
        began, cpu = time.perf_counter(), time.process_time()
        await asyncio.gather(*(run(f'user{n}') for n in range(count)))
        seconds, after = time.perf_counter() - began, await counts(http, 0.1)
        return {
            'users': count,
            'seconds': seconds,
            'runs_per_second': count / seconds,
            'cpu_ms_per_user': (time.process_time() - cpu) * 1000 / count,
            'kb_per_user': (resident_kb() - memory) / count,
            **{f'{name}_per_user': (after[name] - before[name]) / count for name in ('requests', 'sessions_open')},
        }

    async with httpx2.AsyncClient(base_url=origin) as http:
        async with AsyncExitStack() as stack:
            await (await runs.gateway(stack, servers))('imports')
        async with AsyncExitStack() as stack:
            gateway = await runs.gateway(stack, servers)
            figures = {'gateway, new users': await at_once(gateway, users)}
            figures['gateway, some of them again'] = await at_once(gateway, users // 4)
        # Two hundred of these would take minutes.
        figures['MCPToolset(headers=func)'] = await at_once(runs.per_user_toolsets(servers), 3)
    for it in list(figures.values())[1:]:
        del it['kb_per_user']  # They reuse what the first crowd has freed.
    return figures


async def idle_users(origin: str, era: str, users: int = 200) -> dict:
    """What stays of users who each make one run, in turn. The first 30 fill shared caches, and are not counted."""
    async with AsyncExitStack() as stack:
        run = await runs.gateway(stack, urls(origin, 50, era))
        for number in range(30):
            await run(f'warm{number}')
        before = resident_kb()
        for number in range(users):
            await run(f'idle{number}')
        return {'gateway': {'users': users, 'kb_per_user': (resident_kb() - before) / users}}


async def tenants(origin: str, rounds: int, sizes: tuple[int, ...] = (100, 10_000)) -> dict:
    """Tenants have 19 servers in common, and one with their own credential. For every tenth, its URL is theirs too."""
    servers = urls(origin, 5)

    def upstreams_of(tenant: str) -> dict[str, Upstream]:
        url = servers['s0'] + (f'?tenant={tenant}' if tenant.endswith('9') else '')
        common = {name: Upstream(address, catalog='shared') for name, address in servers.items()}
        return common | {'s0': Upstream(url, headers={'X-User': tenant})}

    figures = {}
    async with AsyncExitStack() as stack:
        http = await stack.enter_async_context(httpx2.AsyncClient(base_url=origin))
        # No list expires while the tenants arrive, so the two sides differ only in how they get their upstreams.
        by_tenant = GatewayToolset(lambda ctx: upstreams_of(ctx.deps), catalog_ttl=3600)
        cases = {
            'fixed': await runs.agent_with(stack, GatewayToolset(upstreams_of('t0'), catalog_ttl=3600)),
            'function': await runs.agent_with(stack, by_tenant),
        }
        for run in [*cases.values()] * 10:
            await run('t0')
        memory, known = resident_kb(), 0
        for size in sizes:
            for first in range(known, size, 10):
                found = await asyncio.gather(*(by_tenant.search(QUERY, deps=f't{n}') for n in range(first, first + 10)))
                assert all(matches[0].upstream == 's0' for matches in found)
            known, grown = size, resident_kb() - memory
            samples: dict[str, list[dict]] = {name: [] for name in cases}
            for turn in range(rounds * 20):
                samples['fixed'].append(await runs.sample(http, cases['fixed'], 't0'))
                samples['function'].append(await runs.sample(http, cases['function'], f't{turn * 163 % size}'))
            fixed, function = runs.medians(samples).values()
            figures[f'fixed mapping, beside {size:,}'] = fixed
            figures[f'{size:,} tenants'] = function | {
                'times_fixed': function['ms'] / fixed['ms'],
                'cpu_times_fixed': function['cpu_ms'] / fixed['cpu_ms'],
                'grown_mb': grown / 1000,
            }
    return figures
