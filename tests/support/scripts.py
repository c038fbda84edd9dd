"""For tests with the harness: the step that runs a script, and two servers whose rows depend on the user."""

from fastmcp import FastMCP
from fastmcp.server.dependencies import get_http_headers
from pydantic import BaseModel
from pydantic_ai import DeferredToolRequests
from pydantic_ai.capabilities import HandleDeferredToolCalls

from pydantic_ai_mcp_gateway import GatewaySearch
from tests.support.model import agent_with, call
from tests.support.servers import READ_ONLY


def code(source):
    return call('run_code', code=source)


def unless_approval(ctx, tool):
    """The selector that keeps the tools which may pause outside a sandbox or a bridge."""
    return not (tool.metadata or {}).get('needs_approval')


def agent_under(capability, *toolsets, also=(), **search_options):
    capabilities = [GatewaySearch(**search_options), capability, *also]
    return agent_with(*toolsets, capabilities=capabilities, output_type=[str, DeferredToolRequests])


def answering(answer, asked=None):
    """An inline handler that gives one answer to every question, and notes the questions in `asked`."""

    def handle(ctx, requests):
        if asked is not None:
            asked.extend(requests.metadata[it.tool_call_id] for it in requests.approvals)
        return requests.build_results(approvals={it.tool_call_id: answer for it in requests.approvals})

    return HandleDeferredToolCalls(handle)


class Order(BaseModel):
    id: int
    customer: int
    cents: int
    owner: str


class Customer(BaseModel):
    id: int
    country: str
    owner: str


def _user():
    return get_http_headers().get('x-user', 'nobody')


def cents_of(user, order):
    return order % 97 + sum(user.encode())


def shop():
    server = FastMCP('shop')
    server.cancelled = []

    @server.tool(annotations=READ_ONLY)
    async def list_orders(count: int = 10_000) -> list[Order]:
        """List the orders."""
        user = _user()
        return [Order(id=n, customer=count - 1 - n, cents=cents_of(user, n), owner=user) for n in range(count)]

    @server.tool(annotations=READ_ONLY)
    async def export_csv() -> str:
        """Export the orders as CSV."""
        return '\n'.join(f'{n},customer number {n}' for n in range(8_000))

    @server.tool
    async def cancel_order(id: int) -> str:
        """Cancel an order."""
        server.cancelled.append((id, _user()))
        return 'cancelled'

    return server


def crm():
    server = FastMCP('crm')

    @server.tool(annotations=READ_ONLY)
    async def list_customers(count: int = 10_000) -> list[Customer]:
        """List the customers."""
        user = _user()
        return [Customer(id=n, country=('FR', 'NO', 'PE')[n % 3], owner=user) for n in range(count)]

    return server
