"""What one call costs through the served gateway and through other proxies, against a direct call; and `--help`."""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import AsyncExitStack
from pathlib import Path
from statistics import median

from fastmcp import Client

from benchmarks.upstreams import TOOL, free_port, running, start, urls


async def calls(origin: str, peer_python: str | None, rounds: int) -> dict:
    url = urls(origin, 50)['s0']
    through = ('execute_tool', {'tool_name': f's0_{TOOL}', 'arguments': {}})
    async with AsyncExitStack() as stack:
        config = Path(stack.enter_context(tempfile.TemporaryDirectory())) / 'mcp.json'
        config.write_text(json.dumps({'mcpServers': {'s0': {'url': url}}}))
        port = free_port()
        command = [sys.executable, '-m', 'pydantic_ai_mcp_gateway', 'serve', str(config), '--port', str(port)]
        cases = {
            'direct': (url, (TOOL, {})),
            'gateway': (f'{stack.enter_context(running(command, port))}/mcp', through),
            'FastMCP proxy': (f'{stack.enter_context(start("proxy", url))}/mcp', (TOOL, {})),
        }
        if peer_python:
            port = free_port()
            settings = {
                'GATEWAY_HOST': '127.0.0.1',
                'GATEWAY_PORT': str(port),
                'GATEWAY_UPSTREAMS': json.dumps({'s0': url}),
            }
            peer = running(
                [peer_python, '-m', 'fastmcp_gateway'], port, env={**os.environ, **settings, 'LOG_LEVEL': 'ERROR'}
            )
            cases['fastmcp-gateway'] = (f'{stack.enter_context(peer)}/mcp', ('execute_tool', {'tool_name': TOOL}))
        clients = {name: await stack.enter_async_context(Client(address)) for name, (address, _) in cases.items()}
        times: dict[str, list[float]] = {name: [] for name in cases}
        for turn in range(rounds + 1):
            for name, (_, request) in cases.items():
                for _ in range(20):
                    began = time.perf_counter()
                    result = await clients[name].call_tool(*request)
                    times[name] += [(time.perf_counter() - began) * 1000] if turn else []
                    if 'nobody' not in result.content[0].text:
                        raise SystemExit(f'{name} answered {result.content[0].text!r}.')
    return {name: {'median_ms': median(spent)} for name, spent in times.items()}


def help_time(rounds: int) -> dict:
    commands = {
        '--help': ['-m', 'pydantic_ai_mcp_gateway', '--help'],
        'importing the gateway': ['-c', 'from pydantic_ai_mcp_gateway import GatewayToolset, create_gateway'],
    }
    times: dict[str, list[float]] = {name: [] for name in commands}
    for _ in range(rounds):
        for name, arguments in commands.items():
            before = sum(os.times()[2:4])
            subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
            times[name].append(sum(os.times()[2:4]) - before)
    return {name: {'cpu_seconds': median(spent)} for name, spent in times.items()}
