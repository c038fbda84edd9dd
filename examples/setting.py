"""What the examples stand on: real MCP servers on loopback, and a scripted model that needs no API key."""

import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import uvicorn
from fastmcp import FastMCP
from fastmcp.server.dependencies import get_http_headers
from pydantic_ai.messages import ModelMessage, ModelResponse, TextPart, ToolCallPart, ToolReturnPart
from pydantic_ai.models.function import AgentInfo, FunctionModel


def caller() -> str:
    """Who the server that is handling a request takes its user to be."""
    headers = get_http_headers(include={'authorization'})
    return headers.get('x-user-id') or headers.get('authorization', 'nobody').rpartition('-of-')[2]


def crm() -> FastMCP:
    server = FastMCP('crm')

    @server.tool(annotations={'readOnlyHint': True})
    def list_open_deals() -> str:
        """List the user's open deals."""
        return f'{caller()} has 3 open deals'

    @server.tool
    def delete_deal(deal: str) -> str:
        """Delete a deal for good."""
        return f'{caller()} deleted {deal}'

    return server


@contextmanager
def serve(server: FastMCP | Callable[[str], FastMCP]) -> Iterator[str]:
    """Serve over HTTP on a free port, and yield the URL. A function is given the address, and makes the server."""
    with socket.create_server(('127.0.0.1', 0)) as listener:
        address = f'http://127.0.0.1:{listener.getsockname()[1]}'
        server = server if isinstance(server, FastMCP) else server(address)
        web = uvicorn.Server(uvicorn.Config(server.http_app(), log_level='warning', ws='none'))
        thread = threading.Thread(target=web.run, args=([listener],), daemon=True)
        thread.start()
        while not web.started and thread.is_alive():
            time.sleep(0.01)
        try:
            yield f'{address}/mcp'
        finally:
            web.should_exit = True
            thread.join()


def scripted(*calls: tuple[str, dict[str, Any]]) -> FunctionModel:
    """A model that makes these calls, one in each step, and then repeats the last result."""

    def respond(messages: list[ModelMessage], info: AgentInfo) -> ModelResponse:
        results = [part for message in messages for part in message.parts if isinstance(part, ToolReturnPart)]
        if len(results) < len(calls):
            return ModelResponse(parts=[ToolCallPart(*calls[len(results)])])
        return ModelResponse(parts=[TextPart(str(results[-1].content))])

    return FunctionModel(respond)


FIND_AND_LIST_DEALS = ('search_tools', {'queries': ['open deals']}), ('crm_list_open_deals', {})
