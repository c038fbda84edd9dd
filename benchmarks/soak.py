"""10,000 calls by 500 users, 50 at a time, while upstreams are killed and restarted. `make soak` runs it.

Each upstream appends every write to a ledger file before it answers, so the ledgers outlive the kills.
"""

import argparse
import asyncio
import gc
import json
import logging
import os
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil
from fastmcp import Client, Context, FastMCP
from fastmcp.client.transports import StdioTransport
from fastmcp.server.dependencies import get_http_headers
from pydantic_ai import Agent
from pydantic_ai.messages import ModelResponse, TextPart, ToolCallPart, ToolReturnPart
from pydantic_ai.models.function import FunctionModel

from benchmarks.upstreams import free_port, wait_for
from pydantic_ai_mcp_gateway import GatewaySearch, GatewayToolset, Limits, Upstream

RESULTS = Path(__file__).parent / 'results' / 'soak.json'
UPSTREAMS = ('modern', 'session', 'sse', 'stdio')
RUN_TIMEOUT = 120


def serve(kind: str, ledger: str, port: str) -> None:
    server, first_users = FastMCP(kind), {}

    @server.tool
    async def write(ctx: Context, id: str, user: str) -> str:
        """Write an entry."""
        sent = get_http_headers().get('x-user', user if kind == 'stdio' else None)
        owner = first_users.setdefault(ctx.session_id, user) if kind in ('session', 'sse') else user
        with open(ledger, 'a') as file:
            file.write(json.dumps({'id': id, 'user': user, 'header': sent, 'session_of': owner}) + '\n')
        await asyncio.sleep(0.02)  # The time in which a kill loses an answer.
        return id

    if kind == 'stdio':
        return server.run(show_banner=False)
    server.run('sse' if kind == 'sse' else 'http', show_banner=False, host='127.0.0.1', port=int(port))


async def respond(messages, info):
    name, call_id, user = messages[0].parts[0].content.split()
    results = [part for part in messages[-1].parts if isinstance(part, ToolReturnPart)]
    if not results:
        return ModelResponse(parts=[ToolCallPart('search_tools', {'queries': ['write']})])
    if results[0].tool_name != 'search_tools':
        return ModelResponse(parts=[TextPart(str(results[0].content))])
    if f'{name}_write' not in (tool.name for tool in info.function_tools):
        return ModelResponse(parts=[TextPart('not found')])
    return ModelResponse(parts=[ToolCallPart(f'{name}_write', {'id': call_id, 'user': user})])


class Fleet:
    def __init__(self, folder: Path) -> None:
        self.folder, self.kills = folder, 0
        self.ports = {kind: free_port() for kind in UPSTREAMS if kind != 'stdio'}
        self.processes: dict[str, subprocess.Popen] = {}

    def command(self, kind: str) -> list[str]:
        return [
            sys.executable,
            '-m',
            'benchmarks.soak',
            '--serve',
            kind,
            str(self.folder / kind),
            str(self.ports.get(kind)),
        ]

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
        return {
            'modern': Upstream(url['modern']),
            'session': Upstream(Client(url['session'], mode='legacy'), scope='user'),
            'sse': Upstream(url['sse'], scope='user'),
            'stdio': Upstream(StdioTransport(sys.executable, self.command('stdio')[1:], env=dict(os.environ))),
        }


def sockets() -> int:
    return len(psutil.Process().net_connections('inet'))


async def soak(fleet: Fleet, calls: int) -> dict:
    chance, outcomes, answered, memory = random.Random(7), Counter(), set(), []
    baseline = len(asyncio.all_tasks()), sockets()
    gateway = GatewayToolset(
        fleet.upstreams(), headers=lambda ctx: {'X-User': ctx.deps}, limits=Limits(max_connections=128), catalog_ttl=600
    )
    agent = Agent(FunctionModel(respond), toolsets=[gateway], capabilities=[GatewaySearch()])
    numbers = iter(range(2 * calls))

    def made() -> int:
        return outcomes['answered'] + outcomes['outcome_unknown'] + outcomes['refused']

    async def worker() -> None:
        for number in numbers:
            if made() >= calls:
                return
            user = f'user{chance.randrange(500)}'
            try:
                async with asyncio.timeout(RUN_TIMEOUT):
                    answer = (await agent.run(f'{chance.choice(UPSTREAMS)} {number} {user}', deps=user)).output
            except TimeoutError:
                outcomes['runs_hung'] += 1
            except Exception as error:
                outcomes['runs_crashed'] += 1
                print(f'A run crashed: {error!r}')
            else:
                kind = (
                    'outcome_unknown'
                    if 'outcome is unknown' in answer
                    else 'not_listed'
                    if answer == 'not found'
                    else 'refused'
                )
                outcomes['answered' if answer == str(number) else kind] += 1
                answered.add((str(number), 'answered' if answer == str(number) else kind))

    async def disturb() -> None:
        """After each twentieth of the calls, note the memory and restart the next upstream."""
        for step in range(1, 20):
            while made() < calls * step / 20:
                await asyncio.sleep(0.1)
            gc.collect()
            memory.append(round(psutil.Process().memory_info().rss / 1e6))
            print(f'{made():6} calls, {memory[-1]} MB resident', flush=True)
            await asyncio.to_thread(fleet.restart, UPSTREAMS[step % len(UPSTREAMS)])

    began = time.monotonic()
    async with agent, asyncio.timeout(3_000):
        await asyncio.gather(disturb(), *(worker() for _ in range(50)))
    entries = [json.loads(line) for kind in UPSTREAMS for line in (fleet.folder / kind).read_text().splitlines()]
    written = Counter(entry['id'] for entry in entries)
    late = memory[len(memory) // 2 :]
    return {
        'seconds': round(time.monotonic() - began),
        'calls': made(),
        'kills': fleet.kills,
        **{name: outcomes[name] for name in ('answered', 'refused', 'outcome_unknown', 'not_listed')},
        'resident_mb': memory,
        'faults': {
            'calls_with_another_users_header': sum(entry['header'] != entry['user'] for entry in entries),
            'calls_in_another_users_session': sum(entry['session_of'] != entry['user'] for entry in entries),
            'writes_run_twice': sum(count > 1 for count in written.values()),
            'writes_reported_wrongly': sum(
                (number in written) != (kind == 'answered') for number, kind in answered if kind != 'outcome_unknown'
            ),
            'runs_hung': outcomes['runs_hung'],
            'runs_crashed': outcomes['runs_crashed'],
            'leaked_tasks': len(asyncio.all_tasks()) - baseline[0],
            'leaked_sockets': sockets() - baseline[1],
            'leaked_processes': len(fleet.others()),
            'memory_grew_over_5_percent_in_second_half': int(max(late) > 1.05 * late[0]),
        },
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--calls', type=int, default=10_000)
    parser.add_argument('--serve', nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        return serve(*arguments.serve)
    logging.disable(logging.CRITICAL)
    with tempfile.TemporaryDirectory() as folder:
        fleet = Fleet(Path(folder))
        try:
            for kind in fleet.ports:
                fleet.start(kind)
            report = asyncio.run(soak(fleet, arguments.calls))
        finally:
            for kind in fleet.processes:
                fleet.stop(kind)
    print(json.dumps(report, indent=2))
    if arguments.calls == parser.get_default('calls'):
        RESULTS.write_text(json.dumps(report, indent=2) + '\n')
    sys.exit(any(report['faults'].values()))


if __name__ == '__main__':
    main()
