"""The private names of dependencies still mean what the package takes them to mean."""

from dataclasses import fields

import httpx2
import pytest
from fastmcp import Client, Context, FastMCP
from mcp import types
from pydantic_ai import Agent
from pydantic_ai.capabilities import ToolSearch
from pydantic_ai.mcp import MCPToolset
from pydantic_ai.models.test import TestModel
from pydantic_ai.toolsets import DynamicToolset, FunctionToolset, WrapperToolset

from pydantic_ai_mcp_gateway import _compat

URL = 'http://127.0.0.1:1/mcp'  # Never connected to.


async def handler(*args):
    pass


def test_a_clients_handlers_can_be_read():
    client = Client(URL, log_handler=handler, progress_handler=handler)
    assert _compat.has_log_handler(client)
    assert not _compat.has_log_handler(Client(URL))
    assert _compat.progress_handler(client) is handler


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
    assert 'words' in _compat.error_for_model('tool', result)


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


@pytest.mark.anyio
async def test_a_swap_between_steps_differs_from_the_end_of_a_run():
    exits = []

    class Watched(FunctionToolset):
        async def __aexit__(self, *args):
            exits.append(_compat.between_steps())

    def ping() -> str:
        return 'pong'

    await Agent(TestModel(), toolsets=[DynamicToolset(lambda ctx: Watched([ping]))]).run('Go.')
    assert exits[-2:] == [True, False]


def test_pydantic_ais_own_wrappers_can_be_recognised():
    assert isinstance(ToolSearch().get_wrapper_toolset(FunctionToolset()), _compat.ToolSearchToolset)
    assert issubclass(_compat.CapabilityOwnedToolset, WrapperToolset)
    assert 'capability' in {field.name for field in fields(_compat.CapabilityOwnedToolset)}


def test_the_time_for_closing_is_where_fastmcp_keeps_it():
    client = MCPToolset('http://127.0.0.1/mcp').client
    before = dict(vars(client))
    _compat.allow_closing(client, 61)
    assert [before[name] for name, value in vars(client).items() if value == 61] == [5]
