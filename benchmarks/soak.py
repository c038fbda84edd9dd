"""100,000 writes by 300 users while upstreams lag and are killed, and lists and sign-ins expire. `make soak` runs it.

What the runs were told is then compared with the upstreams' ledgers. `SIGTERM` ends it early, with a report.
"""

import argparse
import asyncio
import gc
import itertools
import json
import logging
import os
import random
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from functools import partial
from pathlib import Path
from statistics import fmean

import httpx2
import psutil
from fastmcp.client.transports import StdioTransport
from mcp.client.oauth import InMemoryOAuthStore, OAuthApp, OAuthError
from pydantic_ai import Agent
from pydantic_ai.messages import ModelResponse, TextPart, ToolCallPart
from pydantic_ai.models.function import FunctionModel

from benchmarks.ledgers import LIST_SECONDS
from benchmarks.upstreams import free_port, wait_for
from pydantic_ai_mcp_gateway import GatewaySearch, GatewayToolset, Limits, Upstream

RESULTS = Path(__file__).parent / 'results' / 'soak.json'
UPSTREAMS = ('modern', 'oauth', 'session', 'sse', 'stdio')
USERS, RUNS_AT_ONCE, CALLS_A_RUN, CALLS_A_KILL = 300, 6, 40, 2_500
RUN_TIMEOUT = 900  # A busy machine can starve the process for minutes. `longest_run_seconds` shows shorter waits.
OUTCOMES = ANSWERED, REFUSED, UNKNOWN = 1, 2, 3


class Fleet:
    def __init__(self, folder: Path) -> None:
        self.folder, self.kills = folder, 0
        self.ports = {kind: free_port() for kind in UPSTREAMS if kind != 'stdio'}
        self.processes: dict[str, subprocess.Popen] = {}

    def command(self, kind: str) -> list[str]:
        return [sys.executable, '-m', 'benchmarks.ledgers', kind, str(self.folder / kind), str(self.ports.get(kind))]

    def start(self, kind: str) -> None:
        self.processes[kind] = subprocess.Popen(
            self.command(kind), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        wait_for(self.ports[kind], self.processes[kind])

    def others(self) -> list[psutil.Process]:
        """The children of this process that the gateway has started."""
        own = {process.pid for process in self.processes.values()}
        return [child for child in psutil.Process().children(recursive=True) if child.pid not in own]

    def restart(self, kind: str) -> None:
        if kind == 'stdio':
            for child in self.others():
                with suppress(psutil.NoSuchProcess):
                    child.kill()
                    self.kills += 1
        else:
            self.stop(kind)
            self.kills += 1
            self.start(kind)

    def stop(self, kind: str) -> None:
        self.processes[kind].kill()
        self.processes[kind].wait()

    def upstreams(self) -> dict[str, Upstream]:
        url = {
            kind: f'http://127.0.0.1:{port}/{"sse" if kind == "sse" else "mcp"}' for kind, port in self.ports.items()
        }
        app = OAuthApp(
            'soak',
            store=InMemoryOAuthStore(),
            redirect_uri='http://127.0.0.1/{issuer_hash}/callback',
            http_client_factory=partial(httpx2.AsyncClient, verify=httpx2.create_ssl_context()),
        )
        return {
            'modern': Upstream(url['modern']),
            'oauth': Upstream(url['oauth'], auth=app),
            'session': Upstream(url['session']),
            'sse': Upstream(url['sse'], scope='user', catalog_ttl=LIST_SECONDS),
            'stdio': Upstream(StdioTransport(sys.executable, self.command('stdio')[1:], env=dict(os.environ))),
        }


def sockets() -> int:
    return len(psutil.Process().net_connections('inet'))


def reason_of(refusal: str) -> str:
    """The start of a refusal, less the addresses and numbers in which two for the same reason differ."""
    return re.sub(r'http://\S+|[\d.]*\d', '#', refusal)[:100]


class Soak:
    """The users, their model and what they were told. Its own memory does not grow with the calls."""

    def __init__(self, fleet: Fleet, calls: int) -> None:
        self.fleet, self.calls, self.chance = fleet, calls, random.Random(7)
        self.numbers, self.made = itertools.count(), 0
        self.told = bytearray(2 * calls)
        self.counts: Counter[str] = Counter()
        self.refusals: Counter[str] = Counter()
        self.samples: list[tuple[int, int, float]] = []
        limits = Limits(max_connections=128, max_catalogs=1_500)
        self.gateway = GatewayToolset(fleet.upstreams(), headers=lambda ctx: {'X-User': ctx.deps}, limits=limits)
        self.agent = Agent(FunctionModel(self.respond), toolsets=[self.gateway], capabilities=[GatewaySearch()])

    async def respond(self, messages, info) -> ModelResponse:
        """Search, make the run's writes all at once on two upstreams, and note what came of each."""
        if len(messages) == 1:
            queries = [*(f'{kind}_write' for kind in self.chance.sample(UPSTREAMS, 2)), 'open a diary']
            return ModelResponse([ToolCallPart('search_tools', {'queries': queries})])
        user, names = messages[0].parts[0].content, [tool.name for tool in info.function_tools]
        heard = f'{names} {[getattr(part, "content", "") for part in messages[-1].parts]}'
        self.counts['steps_that_showed_another_user'] += bool(set(re.findall(r'user\d+', heard)) - {user})
        self.counts['steps_with_a_personal_tool'] += f'diary_of_{user}' in heard
        writes = [name for name in names if name.endswith('_write')]
        if len(messages) == 3 and writes:
            chosen = self.chance.choices(writes, k=2) * (CALLS_A_RUN // 2)
            return ModelResponse(
                [
                    ToolCallPart(name, {'id': n, 'user': user}, str(n))
                    for name, n in zip(chosen, self.numbers, strict=False)
                ]
            )
        for part in messages[-1].parts if len(messages) > 3 else ():
            # A note on a lost session may follow the answer.
            number, text = int(part.tool_call_id), part.content[0] if isinstance(part.content, list) else part.content
            self.counts['answers_to_another_call'] += text.startswith('wrote') and text != f'wrote {number} for {user}'
            self.told[number] = (
                ANSWERED if text.startswith('wrote') else UNKNOWN if 'outcome is unknown' in text else REFUSED
            )
            if self.told[number] == REFUSED:
                self.refusals[reason_of(text)] += 1
            self.made += 1
        return ModelResponse([TextPart('Done.')])

    async def sign_in(self, browser: httpx2.AsyncClient, user: str) -> None:
        who = {'user_id': user, 'deps': user}
        with suppress(OAuthError, httpx2.TransportError):  # The server may just have been killed.
            if not (await self.gateway.sign_in_status(**who))['oauth']:
                session = str(self.chance.random())
                url = await self.gateway.start_sign_in('oauth', session_id=session, **who)
                back = (await browser.get(f'{url}&account={user}')).headers['location']
                await self.gateway.finish_sign_in(back, session_id=session, **who)

    async def work(self, browser: httpx2.AsyncClient) -> None:
        while self.made < self.calls:
            # A few users come often, so that their runs overlap and their lists are still current.
            user = f'user{self.chance.randrange(self.chance.choice([10, USERS]))}'
            began = time.monotonic()
            try:
                async with asyncio.timeout(RUN_TIMEOUT):
                    await self.sign_in(browser, user)
                    await self.agent.run(user, deps=user, user_id=user)
            except TimeoutError:
                self.counts['runs_hung'] += 1
            except Exception as error:
                self.counts['runs_crashed'] += 1
                print(f'A run crashed: {error!r}', flush=True)
            self.counts['runs'] += 1
            self.counts['longest_run_seconds'] = max(
                self.counts['longest_run_seconds'], round(time.monotonic() - began)
            )

    async def disturb(self) -> None:
        """At even intervals, note the memory and restart the next upstream."""
        for step in range(1, self.calls // CALLS_A_KILL):
            while self.made < step * CALLS_A_KILL:
                if self.made >= self.calls:
                    return
                await asyncio.sleep(0.1)
            gc.collect()
            self.samples.append((self.made, round(psutil.Process().memory_info().rss / 1e6), os.getloadavg()[0]))
            print(
                '{:6} calls, {} MB resident, load {:.1f}'.format(*self.samples[-1]),
                f'longest run {self.counts["longest_run_seconds"]} s',
                sep=', ',
                flush=True,
            )
            await asyncio.to_thread(self.fleet.restart, UPSTREAMS[step % len(UPSTREAMS)])

    async def run(self) -> dict:
        tasks, open_sockets, began = len(asyncio.all_tasks()), sockets(), time.monotonic()
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, setattr, self, 'calls', 0)
        async with self.agent, httpx2.AsyncClient(trust_env=False) as browser:
            await asyncio.gather(self.disturb(), *(self.work(browser) for _ in range(RUNS_AT_ONCE)))
        leaks = {
            'leaked_tasks': len(asyncio.all_tasks()) - tasks,
            'leaked_sockets': sockets() - open_sockets,
            'leaked_processes': len(self.fleet.others()),
        }
        lines = [json.loads(line) for kind in UPSTREAMS for line in (self.fleet.folder / kind).read_text().splitlines()]
        entries = [line for line in lines if 'id' in line]
        written, memory = Counter(entry['id'] for entry in entries), [sample[1] for sample in self.samples]
        late = memory[len(memory) // 2 :]
        seen = ('steps_that_showed_another_user', 'answers_to_another_call', 'runs_hung', 'runs_crashed')
        return {
            'seconds': round(time.monotonic() - began),
            'cpu_seconds': round(time.process_time()),
            'mean_load': round(fmean(sample[2] for sample in self.samples), 1),
            'calls': self.made,
            'kills': self.fleet.kills,
            **{
                name: self.told.count(it)
                for name, it in zip(('answered', 'refused', 'outcome_unknown'), OUTCOMES, strict=True)
            },
            'refused_because': dict(self.refusals.most_common()),
            **{name: self.counts[name] for name in ('runs', 'longest_run_seconds', 'steps_with_a_personal_tool')},
            **Counter(line['event'] for line in lines if 'event' in line),
            'resident_mb': memory,
            'faults': {
                'calls_with_another_users_credentials': sum(entry['sender'] != entry['user'] for entry in entries),
                'calls_in_another_users_session': sum(entry['session_of'] != entry['user'] for entry in entries),
                'writes_run_twice': sum(count > 1 for count in written.values()),
                'writes_reported_wrongly': sum(
                    (number in written) != (told == ANSWERED)
                    for number, told in enumerate(self.told)
                    if told in (ANSWERED, REFUSED)
                ),
                'writes_never_reported': sum(not self.told[number] for number in written),
                **{name: self.counts[name] for name in seen},
                **leaks,
                'memory_grew_over_5_percent_in_second_half': int(max(late) > 1.05 * late[0]),
            },
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--calls', type=int, default=100_000)
    arguments = parser.parse_args()
    if arguments.calls < 2 * CALLS_A_KILL:
        parser.error(f'--calls must be at least {2 * CALLS_A_KILL}, or no upstream is killed')
    logging.disable(logging.CRITICAL)
    with tempfile.TemporaryDirectory() as folder:
        fleet = Fleet(Path(folder))
        try:
            for kind in fleet.ports:
                fleet.start(kind)
            report = asyncio.run(Soak(fleet, arguments.calls).run())
        finally:
            for kind in fleet.processes:
                fleet.stop(kind)
    print(json.dumps(report, indent=2))
    if report['calls'] >= parser.get_default('calls'):
        RESULTS.write_text(json.dumps(report, indent=2) + '\n')
    sys.exit(any(report['faults'].values()))


if __name__ == '__main__':
    main()
