"""Approvals and sign-in pauses through Vercel's AI SDK and AG-UI's client, which alone hold the history."""

import json
from contextlib import AsyncExitStack
from functools import partial
from types import SimpleNamespace
from uuid import uuid4

import pytest
from mcp.client.oauth import InMemoryOAuthStore
from pydantic_ai import Agent, DeferredToolRequests
from pydantic_ai.messages import ToolCallPart, UserPromptPart
from pydantic_ai.models.function import DeltaToolCall, FunctionModel
from pydantic_ai.ui.ag_ui import AGUIAdapter
from pydantic_ai.ui.vercel_ai import VercelAIAdapter
from pydantic_ai.ui.vercel_ai.response_types import DataChunk
from starlette.applications import Starlette
from starlette.routing import Route

from pydantic_ai_mcp_gateway import GatewaySearch, GatewayToolset, ToolOverride, Upstream
from tests.support.authorization import Protected, oauth_app, sign_in
from tests.support.chat_clients import CLIENTS, open_chat
from tests.support.model import call, search, use

INVOICE, DELETE, SIGN_IN = 'office_send_invoice', 'crm_delete_deal', 'crm_sign_in'


async def send_pauses(result):
    """Tell the page why each call waits, which AG-UI's adapter does by itself and Vercel's does not."""
    if isinstance(result.output, DeferredToolRequests):
        yield DataChunk(type='data-pauses', data=result.output.metadata, transient=True)


DISPATCH = {
    'vercel': partial(VercelAIAdapter.dispatch_request, sdk_version=7, on_complete=send_pauses),
    'ag-ui': AGUIAdapter.dispatch_request,
}


def plan(*steps):
    """A user's message that tells the model its steps. Each is a call or a list of parallel calls."""
    return json.dumps([step if isinstance(step, list) else [step] for step in steps])


async def follow_plan(messages, info):
    """Take the first step of the user's last plan that the history does not show yet."""
    for part in (part for message in messages for part in message.parts):
        if isinstance(part, UserPromptPart) and not part.content.startswith('<system>'):  # Those announce new tools.
            steps, made = json.loads(part.content), 0
        elif isinstance(part, ToolCallPart):
            made += 1
    while steps and made > 0:
        made -= len(steps.pop(0))
    calls = steps[0] if steps else []
    yield {n: DeltaToolCall(name, json.dumps(arguments)) for n, (name, arguments) in enumerate(calls)} or 'done'


@pytest.fixture(params=CLIENTS)
def client(request):
    return request.param


@pytest.fixture
async def chat_with(client, node, host):
    """Opens a chat with a server that builds a new toolset, by the given function, and a new agent for each request."""

    async def start(new_toolset):
        async def respond(request):
            agent = Agent(
                FunctionModel(stream_function=follow_plan),
                toolsets=[new_toolset()],
                capabilities=[GatewaySearch()],
                output_type=[str, DeferredToolRequests],
            )
            return await DISPATCH[client](request, agent=agent, user_id='ada')

        app = Starlette(routes=[Route('/chat', respond, methods=['POST'])])
        server = host(SimpleNamespace(http_app=lambda transport: app))
        return await stack.enter_async_context(open_chat(node, client, f'http://127.0.0.1:{server.port}/chat'))

    async with AsyncExitStack() as stack:
        yield start


@pytest.fixture
def office(host):
    return host()


@pytest.fixture
def crm():
    with Protected() as server:
        yield server


@pytest.fixture
def crm_gateway(crm):
    """Builds gateways that pause for a sign-in, and share only their tokens."""
    tokens = InMemoryOAuthStore()
    return lambda **options: GatewayToolset(
        {'crm': Upstream(crm.url, auth=oauth_app(tokens), **options)}, on_sign_in='pause'
    )


@pytest.fixture(params=['tell', 'pause'])
def office_gateway(request, office):
    """Builds gateways to a server that needs no sign-in, under each `on_sign_in`."""
    return lambda **options: GatewayToolset({'office': Upstream(office.url, **options)}, on_sign_in=request.param)


def invoiced(office):
    return [customer for customer, _ in office.server.writes]


async def test_each_write_is_asked_for_once_and_runs_once(chat_with, office, office_gateway):
    chat = await chat_with(lambda: office_gateway(approval='writes'))
    assert await chat.say(plan(*use(INVOICE, customer='Acme'))) == [INVOICE]
    assert (chat.waiting[0]['arguments'], invoiced(office)) == ({'customer': 'Acme'}, [])
    assert (await chat.approve(), invoiced(office)) == ([], ['Acme'])

    assert await chat.say(plan(call(INVOICE, customer='Bolt'))) == [INVOICE]
    assert invoiced(office) == ['Acme']
    assert (await chat.approve(), invoiced(office)) == ([], ['Acme', 'Bolt'])
    assert chat.results(INVOICE) == ['sent to Acme', 'sent to Bolt']


async def test_a_denied_write_does_not_run(chat_with, office, office_gateway):
    chat = await chat_with(lambda: office_gateway(approval='writes'))
    assert await chat.say(plan(*use(INVOICE, customer='Acme'))) == [INVOICE]
    assert (await chat.deny(), office.requests('tools/call')) == ([], [])
    [result] = chat.results(INVOICE)
    assert 'denied' in result


async def test_a_write_beside_one_that_waits_is_not_repeated(chat_with, office, office_gateway):
    chat = await chat_with(lambda: office_gateway(approval=['send_invoice']))
    both = [call(INVOICE, customer='Acme'), call('office_count')]
    assert await chat.say(plan(search(INVOICE, 'office_count'), both)) == [INVOICE]
    assert invoiced(office) == []
    assert (await chat.approve(), invoiced(office), office.server.counts.total()) == ([], ['Acme'], 1)


async def test_a_fixed_argument_that_changes_every_time_is_asked_for_once(chat_with, office, office_gateway):
    tools = {'send_invoice': ToolOverride(arguments=lambda ctx: {'customer': str(uuid4())})}
    chat = await chat_with(lambda: office_gateway(approval='writes', tools=tools))
    assert (await chat.say(plan(*use(INVOICE))), invoiced(office)) == ([INVOICE], [])
    assert (await chat.approve(), len(invoiced(office))) == ([], 1)


async def test_the_model_asks_for_a_sign_in_and_then_reads(chat_with, crm_gateway):
    chat = await chat_with(crm_gateway)
    assert await chat.say(plan(search('crm deals'), call(SIGN_IN), *use('crm_list_open_deals'))) == [SIGN_IN]
    assert SIGN_IN in chat.results('search_tools')[0]
    assert chat.sign_ins == ['crm']
    assert await chat.approve() == [SIGN_IN]  # Nobody has signed in yet.
    await sign_in(crm_gateway(), 'ada')
    assert (await chat.approve(), chat.results('crm_list_open_deals')) == ([], ['deals of ada'])


DELETE_AFTER_A_SIGN_IN = plan(*use(DELETE, deal='D-7'), call(SIGN_IN), call(DELETE, deal='D-7'))


async def test_a_write_that_lacks_a_scope_runs_once_after_a_second_sign_in(chat_with, crm, crm_gateway):
    await sign_in(crm_gateway(), 'ada')
    chat = await chat_with(crm_gateway)
    assert (await chat.say(DELETE_AFTER_A_SIGN_IN), crm.deleted) == ([SIGN_IN], [])
    assert chat.sign_ins == ['crm']
    await sign_in(crm_gateway(), 'ada')
    assert (await chat.approve(), crm.deleted) == ([], [('D-7', 'ada')])


async def test_after_the_sign_in_for_a_missing_scope_the_user_is_asked_again_since_it_may_be_another_account(
    chat_with, crm, crm_gateway
):
    await sign_in(crm_gateway(), 'ada')
    chat = await chat_with(lambda: crm_gateway(approval='writes'))
    assert (await chat.say(DELETE_AFTER_A_SIGN_IN), crm.requests('tools/call')) == ([DELETE], [])
    assert chat.sign_ins == [None]
    assert (await chat.approve(), chat.sign_ins, crm.deleted) == ([SIGN_IN], ['crm'], [])
    await sign_in(crm_gateway(), 'ada')
    assert (await chat.approve(), chat.sign_ins, crm.deleted) == ([DELETE], [None], [])
    assert (await chat.approve(), crm.deleted) == ([], [('D-7', 'ada')])


@pytest.mark.parametrize('asker', ['policy', 'wrapper'])
async def test_resuming_after_a_sign_in_approves_nothing(chat_with, crm, crm_gateway, asker):
    def is_delete(ctx, tool, args):
        return (tool.metadata or {}).get('tool') == 'delete_deal'  # Unknown until the user has signed in.

    chat = await chat_with(
        lambda: crm_gateway(approval='writes') if asker == 'policy' else crm_gateway().approval_required(is_delete)
    )
    delete = call(DELETE, deal='D-7')
    assert await chat.say(plan(delete, *[call(SIGN_IN), delete] * 2)) == [SIGN_IN]
    assert SIGN_IN in chat.results(DELETE)[0]
    await sign_in(crm_gateway(), 'ada')
    assert (await chat.approve(), crm.requests('tools/call')) == ([DELETE], [])
    assert chat.sign_ins == [None]

    # Approved, it is sent, and needs a sign-in again because the first sign-in lacks the scope.
    assert (await chat.approve(), chat.sign_ins, crm.deleted) == ([SIGN_IN], ['crm'], [])
    await sign_in(crm_gateway(), 'ada')
    assert (await chat.approve(), chat.sign_ins, crm.deleted) == ([DELETE], [None], [])
    assert (await chat.approve(), crm.deleted) == ([], [('D-7', 'ada')])
