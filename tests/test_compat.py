"""The private names of dependencies still mean what the package takes them to mean."""

import itertools
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import httpx2
import pytest
from fastmcp import Client, Context, FastMCP
from mcp import types
from packaging.requirements import Requirement
from packaging.version import Version
from pydantic_ai.mcp import MCPToolset

from pydantic_ai_mcp_gateway import _compat

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / 'pyproject.toml').read_text())['project']
URL = 'http://127.0.0.1:1/mcp'  # Never connected to.


async def handler(*args):
    pass


def test_a_clients_handlers_can_be_read():
    assert _compat.has_log_handler(MCPToolset(URL, log_handler=handler))
    assert _compat.has_log_handler(MCPToolset(URL)) is False
    assert _compat.has_log_handler(MCPToolset(Client(URL))) is None
    assert _compat.progress_handler(Client(URL, progress_handler=handler)) is handler


def test_a_toolsets_settings_can_be_read():
    plain, tools = MCPToolset(URL), [types.Tool(name='one', input_schema={'type': 'object'})]
    assert _compat.chosen_init_timeout(plain) is None
    assert _compat.chosen_init_timeout(MCPToolset(URL, init_timeout=7)) == 7
    assert _compat.kept_tools(plain) is None
    assert _compat.kept_tools(MCPToolset(URL, tools=tools)) == tools
    assert not _compat.has_credential_functions(plain)
    assert _compat.has_credential_functions(MCPToolset(URL, headers=lambda ctx: {}))
    http_client = httpx2.AsyncClient()
    assert _compat.own_http_client(MCPToolset(URL, http_client=http_client)) is http_client


def test_results_map_as_in_pydantic_ai():
    result = types.CallToolResult(content=[types.TextContent(text='words')])
    assert _compat.result_for_model(result) == 'words'


@pytest.mark.anyio
async def test_a_client_has_one_stream():
    server, streams = FastMCP('one'), []

    @server.tool
    def note(ctx: Context) -> None:
        streams.append(_compat.client_stream(ctx))

    async with Client(server) as client:
        await client.call_tool('note')
        await client.call_tool('note')
    assert streams[0] is streams[1] is not None


def test_every_package_that_the_source_imports_is_declared():
    wanted = [*PROJECT['dependencies'], *itertools.chain(*PROJECT['optional-dependencies'].values())]
    declared = {re.match(r'[\w-]+', line)[0].replace('_', '-') for line in wanted}
    code = '\n'.join(path.read_text() for path in ROOT.glob('src/**/*.py'))
    imported = set(re.findall(r'^ *(?:from (\w+)[\w.]* import |import (\w+)[\w.]*(?: as \w+)?$)', code, re.M))
    owners = packages_distributions() | {'fastmcp': ['fastmcp']}
    for module in {''.join(names) for names in imported} - sys.stdlib_module_names:
        assert declared & {owner.lower().replace('_', '-') for owner in owners[module]}, module


@pytest.mark.parametrize('package', ['pydantic-ai-slim', 'fastmcp', 'mcp'])
def test_no_minor_version_after_the_tested_one_is_allowed(package):
    tested = Version(re.search(f'^{package}==(.+)', (ROOT / 'constraints.txt').read_text(), re.M)[1])
    (allowed,) = (it.specifier for it in map(Requirement, PROJECT['dependencies']) if it.name == package)
    assert tested in allowed
    assert f'{tested.major}.{tested.minor + 1}' not in allowed


def test_the_time_for_closing_is_where_fastmcp_keeps_it():
    client = MCPToolset('http://127.0.0.1/mcp').client
    before = dict(vars(client))
    _compat.allow_closing(client, 61)
    assert [before[name] for name, value in vars(client).items() if value == 61] == [5]
