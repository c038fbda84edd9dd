"""A form's defaults are filled in for whoever answers it."""

import json

import pytest
from fastmcp import Context, FastMCP
from fastmcp.client.elicitation import ElicitResult
from mcp import types
from pydantic_ai.mcp import MCPToolset

from pydantic_ai_mcp_gateway import GatewayToolset, create_gateway
from tests.support.clients import client, execute
from tests.support.hosting import ERAS
from tests.support.model import run, use
from tests.support.servers import is_modern

FIELDS = {
    'name': {'type': 'string', 'default': 'ada'},
    'seats': {'type': 'integer', 'default': 2},
    'window': {'type': 'boolean', 'default': True},
    'meals': {'type': 'array', 'items': {'type': 'string', 'enum': ['tea', 'soup']}, 'default': ['tea']},
    'note': {'type': 'string'},
}
DEFAULTS = {'name': 'ada', 'seats': 2, 'window': True, 'meals': ['tea']}


def booking(*required):
    server, form = FastMCP(), {'type': 'object', 'properties': FIELDS, 'required': list(required)}

    @server.tool(output_schema=None)
    async def book(ctx: Context):
        if ctx.input_responses:
            answer = ctx.input_responses['form']
        elif is_modern(ctx):
            question = types.ElicitRequest(params=types.ElicitRequestFormParams(message='?', requested_schema=form))
            return types.InputRequiredResult(input_requests={'form': question})
        else:
            answer = await ctx.session.elicit_form('?', form, related_request_id=ctx.request_id)
        return json.dumps([answer.action, answer.content])

    return server


def replying(answer):
    async def handler(message, response_type, params, context):
        return answer

    return handler


@pytest.mark.parametrize('era', ERAS)
@pytest.mark.parametrize(
    ('answer', 'received'),
    [
        ({}, ['accept', DEFAULTS]),
        (ElicitResult(action='accept'), ['accept', DEFAULTS]),
        ({'seats': 0, 'window': False}, ['accept', DEFAULTS | {'seats': 0, 'window': False}]),
        (ElicitResult(action='decline'), ['decline', None]),
    ],
)
async def test_what_a_handler_leaves_out_gets_its_default(host, era, answer, received):
    toolset = MCPToolset(host(booking('name'), era).url, elicitation_handler=replying(answer))
    assert (await run(GatewayToolset({'trains': toolset}), *use('trains_book'))).answers == [received]


@pytest.mark.parametrize('mode', ['auto', 'legacy'])
async def test_what_a_client_leaves_out_gets_its_default(host, mode):
    url = host(create_gateway({'trains': host(booking()).url})).url
    async with client(url, mode=mode, elicitation_handler=replying({'seats': 1})) as connected:
        assert json.loads(await execute(connected, 'trains_book')) == ['accept', DEFAULTS | {'seats': 1}]
