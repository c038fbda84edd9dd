"""The servers that the speed benchmark talks to, each in a process of its own.

python -m benchmarks.upstreams fleet PORT TOOLS...   20 FastMCP servers for each number of tools; `urls` addresses them
python -m benchmarks.upstreams real PORT FOLDER      one for each server of a tool-search set; see `real_urls`
python -m benchmarks.upstreams proxy PORT URL...     FastMCP's proxy for some of them
"""

import asyncio
import random
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from pathlib import Path

import httpx2
import uvicorn
from fastmcp import FastMCP
from fastmcp.server import create_proxy
from fastmcp.server.dependencies import get_http_headers
from fastmcp.tools import Tool
from fastmcp.tools.base import ToolResult
from starlette.applications import Starlette
from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.routing import Mount, Route

from benchmarks import datasets

SERVERS = 20
ERAS = ('stateless', 'sessions')
QUERY, TOOL = 'refund a payment', 'refund_payment'

_VERBS = ['list', 'get', 'create', 'update', 'delete', 'search', 'export', 'archive', 'approve', 'assign']
_SYLLABLES = ['ba', 'de', 'fi', 'go', 'hu', 'ka', 'le', 'mi', 'no', 'pu', 'ra', 'se', 'ti', 'vo', 'zu']
_FILLER_TEXT = 'the a of for with by from and record item account team date status owner filter result page field'
_FILLER = _FILLER_TEXT.split()


class WhoAsks(Tool):
    async def run(self, arguments):
        return ToolResult(content=get_http_headers().get('x-user', 'nobody'))


def tools(server: int, count: int) -> list[Tool]:
    """Made-up tools, in a mix of common and rare words. The first server's first one is the one that is sought."""
    chance = random.Random(server)

    def noun() -> str:
        return ''.join(chance.choices(_SYLLABLES, k=3))

    def sentence(length: int) -> str:
        return ' '.join(noun() if chance.random() < 0.25 else chance.choice(_FILLER) for _ in range(length))

    made = []
    for number in range(count):
        verb, thing = chance.choice(_VERBS), noun()
        fields = {name: {'type': 'string', 'description': sentence(6)} for name in ('id', noun(), noun())}
        name, about = f'{verb}_{thing}_{number}', f'{verb.capitalize()} a {thing} payment {sentence(14)}.'
        if server == number == 0:
            name, about = TOOL, 'Refund a payment to a customer.'
        made.append(WhoAsks(name=name, description=about, parameters={'type': 'object', 'properties': fields}))
    return made


def made_up(sizes: list[str]) -> dict[str, list[Tool]]:
    return {f'/{size}/{n}': tools(n, int(size)) for size in sizes for n in range(SERVERS)}


def real(folder: str) -> dict[str, list[Tool]]:
    """Real names, descriptions and schemas. Only what the tools do is made up."""
    return {
        f'/real/{n}': [WhoAsks(name=it.name, description=it.description, parameters=it.input_schema) for it in listed]
        for n, listed in enumerate(datasets.load(Path(folder)).by_server().values())
    }


def fleet(tools_by_path: dict[str, list[Tool]]):
    apps = {path: FastMCP(tools=listed).http_app() for path, listed in tools_by_path.items()}
    counts, sessions = {'requests': 0, 'unanswered': 0, 'sessions_opened': 0}, set()

    @asynccontextmanager
    async def lifespan(_):
        async with AsyncExitStack() as stack:
            for app in apps.values():
                await stack.enter_async_context(app.lifespan(app))
            yield

    report = Route('/counts', lambda _: JSONResponse({**counts, 'sessions_open': len(sessions)}))
    router = Starlette(routes=[report, *(Mount(path, app) for path, app in apps.items())], lifespan=lifespan)
    refusal = JSONResponse({'jsonrpc': '2.0', 'id': None, 'error': {'code': -32000, 'message': 'No session.'}}, 400)

    async def counted(scope, receive, send):
        if not scope.get('path', '').endswith('/mcp'):
            return await router(scope, receive, send)
        _, era, delay, path = scope['path'].split('/', 3)
        asked = Headers(scope=scope)
        is_stream = scope['method'] == 'GET' or asked.get('mcp-method') == 'subscriptions/listen'

        async def noting_sessions(message):
            if 'mcp-session-id' not in asked and (new := Headers(raw=message.get('headers', [])).get('mcp-session-id')):
                sessions.add(new)
                counts['sessions_opened'] += 1
            await send(message)

        counts['requests'] += 1
        counts['unanswered'] += not is_stream
        if scope['method'] == 'DELETE':
            sessions.discard(asked.get('mcp-session-id'))
        try:
            await asyncio.sleep(int(delay) / 1000)
            app = refusal if era == 'sessions' and asked.get('mcp-protocol-version', '') >= '2026' else router
            await app({**scope, 'path': f'/{path}'}, receive, noting_sessions)
        finally:
            counts['unanswered'] -= not is_stream

    return counted


def proxy(addresses: list[str]):
    if len(addresses) == 1:
        return create_proxy(addresses[0]).http_app()
    front = FastMCP()
    for number, address in enumerate(addresses):
        # By default it would speak its own client's protocol, which a server with sessions refuses.
        front.mount(create_proxy(address, mode='legacy' if '/sessions/' in address else None), namespace=f's{number}')
    return front.http_app()


async def counts(http: httpx2.AsyncClient, quiet: float = 0) -> dict[str, int]:
    """The fleet's counts. With `quiet`, once it has had nothing to do for that long, so background work is in them."""
    before, now = None, (await http.get('/counts')).json()
    while quiet and (now != before or now['unanswered']):
        await asyncio.sleep(quiet)
        before, now = now, (await http.get('/counts')).json()
    return now


def free_port() -> int:
    with socket.create_server(('127.0.0.1', 0)) as listener:
        return listener.getsockname()[1]


def wait_for(port: int, process: subprocess.Popen) -> None:
    deadline = time.monotonic() + 300
    while process.poll() is None and time.monotonic() < deadline:
        with socket.socket() as probe:
            if probe.connect_ex(('127.0.0.1', port)) == 0:
                return
        time.sleep(0.05)
    raise SystemExit(f'{process.args} did not start.')


@contextmanager
def running(command: list[str], port: int, **options) -> Iterator[str]:
    """Run a server, and yield its origin."""
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options) as process:
        try:
            wait_for(port, process)
            yield f'http://127.0.0.1:{port}'
        finally:
            process.terminate()


def start(kind: str, *arguments: object):
    port = free_port()
    return running([sys.executable, '-m', 'benchmarks.upstreams', kind, str(port), *map(str, arguments)], port)


def urls(origin: str, size: int, era: str = 'stateless', delay_ms: int = 0) -> dict[str, str]:
    """With `sessions` the servers refuse protocol 2026-07-28, as older ones do. Each request waits `delay_ms`."""
    return {f's{n}': f'{origin}/{era}/{delay_ms}/{size}/{n}/mcp' for n in range(SERVERS)}


def real_urls(origin: str, dataset: datasets.Dataset, era: str, delay_ms: int) -> dict[str, str]:
    return {name: f'{origin}/{era}/{delay_ms}/real/{n}/mcp' for n, name in enumerate(dataset.by_server())}


if __name__ == '__main__':
    role, listen_on, *rest = sys.argv[1:]
    application = proxy(rest) if role == 'proxy' else fleet(made_up(rest) if role == 'fleet' else real(*rest))
    uvicorn.run(application, host='127.0.0.1', port=int(listen_on), log_level='error', timeout_graceful_shutdown=1)
