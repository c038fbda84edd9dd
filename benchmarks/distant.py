"""Runs over upstreams that are 100 ms away, and one, which no run needs, that is 1 s away."""

import secrets
import time
from collections import defaultdict
from contextlib import AsyncExitStack
from unittest.mock import patch

import httpx2

from benchmarks import runs
from benchmarks.upstreams import SERVERS, counts, urls

_AWAY_SECONDS = 65
_QUIET = 0.25


def with_new_token(tokens: dict[str, str]):
    return lambda ctx: {**runs.headers(ctx), 'Authorization': tokens.setdefault(ctx.run_id, secrets.token_hex())}


async def distant_runs(origin: str, era: str, rounds: int) -> dict:
    """Between two rounds this process's clock jumps, so lists, idle sockets and timers all age as in a real absence."""
    slow = f's{SERVERS - 1}'
    servers = urls(origin, 50, era, 100) | {slow: urls(origin, 50, era, 1000)[slow]}
    monotonic, skipped = time.monotonic, 0
    samples: dict[str, list[dict]] = defaultdict(list)
    async with AsyncExitStack() as stack:
        stack.enter_context(patch('time.monotonic', lambda: monotonic() + skipped))
        http = await stack.enter_async_context(httpx2.AsyncClient(base_url=origin))
        gateway = await runs.gateway(stack, servers)
        rotating = await runs.gateway(stack, servers, headers=with_new_token({}), identity=lambda ctx: ctx.deps)
        proxy = runs.through_proxy(stack, servers)
        samples['gateway, first run of the process'] = [await runs.sample(http, gateway, 'returning', _QUIET)]
        await rotating('returning')
        await counts(http, _QUIET)
        for number in range(rounds):
            skipped += _AWAY_SECONDS
            cases = {
                'gateway, user back after 65 s': (gateway, 'returning'),
                'gateway, warm': (gateway, 'returning'),
                'gateway, new user': (gateway, next(runs.new_users)),
                'gateway, new token on each run': (rotating, 'returning'),
            }
            if number == rounds - 1:  # These take seconds, most of it waiting.
                cases['MCPToolset(headers=func)'] = runs.per_user_toolsets(servers), 'returning'
                cases['FastMCP proxy'] = proxy, 'returning'
            for name, (run, user) in cases.items():
                samples[name].append(await runs.sample(http, run, user, _QUIET))
    figures = runs.medians(samples)
    return {name: it | {'times_warm': it['ms'] / figures['gateway, warm']['ms']} for name, it in figures.items()}
