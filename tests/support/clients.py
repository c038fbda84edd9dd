"""Real MCP clients of the served gateway, and the gateway as a process."""

import json
import subprocess
import sys
from contextlib import contextmanager

from fastmcp import Client
from fastmcp.client.transports import StreamableHttpTransport

COMMAND = [sys.executable, '-m', 'pydantic_ai_mcp_gateway']


def client(url, headers=None, **options):
    return Client(StreamableHttpTransport(url, headers=headers), **options)


async def ask(connected, tool, /, **arguments):
    return (await connected.call_tool_mcp(tool, arguments)).structured_content


async def execute(connected, tool_name, **arguments):
    """The text of the result."""
    result = await connected.call_tool_mcp('execute_tool', {'tool_name': tool_name, 'arguments': arguments})
    return result.content[0].text


async def failure_code(connected, tool_name, **arguments):
    return json.loads(await execute(connected, tool_name, **arguments))['code']


def write_config(folder, **servers):
    """Each server is a URL, a stdio transport, or an entry."""
    for name, server in servers.items():
        if isinstance(server, str):
            servers[name] = {'url': server}
        elif not isinstance(server, dict):
            servers[name] = {'command': server.command, 'args': server.args}
    (folder / 'mcp.json').write_text(json.dumps({'mcpServers': servers}))
    return str(folder / 'mcp.json')


@contextmanager
def serving(config, *options, count=1, **process_options):
    """Run `serve` on a free port, and yield each process with its `url`."""
    command = [*COMMAND, 'serve', config, '--port', '0', *options]
    processes = [subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **process_options) for _ in range(count)]
    try:
        for process in processes:
            line = process.stderr.readline()
            assert line.startswith('Serving on '), line + process.stderr.read()
            process.url = line.split()[-1]
        yield processes[0] if count == 1 else processes
    finally:
        for process in processes:
            process.terminate()
            process.communicate(timeout=60)
