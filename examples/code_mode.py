"""A script joins 10,000 rows from each of two servers, and the model sees only its answer.

It needs the harness: `pip install 'pydantic-ai-harness[code-mode]==0.36.0'`.
"""

import asyncio

from fastmcp import FastMCP
from pydantic import BaseModel
from pydantic_ai import Agent
from pydantic_ai_harness import CodeMode
from setting import caller, scripted, serve

from pydantic_ai_mcp_gateway import GatewaySearch, GatewayToolset

SCRIPT = """
country_of = {customer['id']: customer['country'] for customer in await crm_list_customers()}
revenue = {}
for order in await shop_list_orders():
    country = country_of[order['customer']]
    revenue[country] = revenue.get(country, 0) + order['euros']
revenue
"""

shop = FastMCP('shop')
crm = FastMCP('crm')


class Order(BaseModel):
    customer: int
    euros: int


class Customer(BaseModel):
    id: int
    country: str


@shop.tool(annotations={'readOnlyHint': True})
def list_orders() -> list[Order]:
    """List the user's orders."""
    euros = {'ada': 3, 'bo': 5}[caller()]
    return [Order(customer=number, euros=euros) for number in range(10_000)]


@crm.tool(annotations={'readOnlyHint': True})
def list_customers() -> list[Customer]:
    """List the customers."""
    return [Customer(id=number, country='FR' if number % 4 else 'NO') for number in range(10_000)]


async def main(shop_url: str, crm_url: str) -> None:
    agent = Agent(
        scripted(('search_tools', {'queries': ['list orders', 'list customers']}), ('run_code', {'code': SCRIPT})),
        deps_type=str,
        toolsets=[GatewayToolset[str]({'shop': shop_url, 'crm': crm_url}, headers=lambda ctx: {'X-User-Id': ctx.deps})],
        capabilities=[GatewaySearch(), CodeMode()],
    )
    for user in ('ada', 'bo'):
        result = await agent.run('What is my revenue by country?', deps=user, user_id=user)
        print(f'{user}: {result.output}')


if __name__ == '__main__':
    with serve(shop) as shop_url, serve(crm) as crm_url:
        asyncio.run(main(shop_url, crm_url))
