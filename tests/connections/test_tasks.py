"""Tools that a server runs as tasks. `make test-tasks` runs these with the extension installed."""

import asyncio
import threading
from contextlib import suppress
from importlib.util import find_spec

import pytest
from fastmcp import Context, FastMCP
from fastmcp.utilities.tasks import TaskConfig
from mcp import types
from pydantic_ai.mcp import MCPToolset
from starlette.responses import Response

from pydantic_ai_mcp_gateway import GatewayToolset, Upstream, UpstreamError, create_gateway
from tests.support.clients import client, execute
from tests.support.hosting import answering, text, tool
from tests.support.model import agent_with, call, eventually, run, search, use, user_header

HAS_EXTENSION = find_spec('fastmcp_tasks') is not None
with_extension = pytest.mark.skipif(not HAS_EXTENSION, reason='run by `make test-tasks`')
ONLY_AS_A_TASK = tool('research') | {'execution': {'taskSupport': 'required'}}


def laboratory():
    from fastmcp_tasks import TasksExtension

    server = FastMCP()
    server.add_extension(TasksExtension())
    server.began = threading.Event()

    @server.tool(task=TaskConfig(mode='required'))
    async def research(seconds: float = 0.1) -> dict:
        server.began.set()
        await asyncio.sleep(seconds)
        return {'answer': 42}

    @server.tool(task=TaskConfig(mode='required'))
    async def survey(ctx: Context):
        if ctx.input_responses:
            return ctx.input_responses['q'].content['value']
        form = {'type': 'object', 'properties': {'value': {'type': 'string'}}}
        question = types.ElicitRequest(params=types.ElicitRequestFormParams(message='Who?', requested_schema=form))
        return types.InputRequiredResult(input_requests={'q': question})

    return server


def saying(name):
    async def handler(message, response_type, params, context):
        return {'value': name}

    return handler


@pytest.mark.parametrize('era', ['session', 'modern'])
async def test_a_tool_that_is_listed_as_only_a_task_is_offered_only_if_it_can_be_run(host, era):
    optional = tool('review') | {'execution': {'taskSupport': 'optional'}}
    upstream = answering(host(era=era), list={'tools': [ONLY_AS_A_TASK, optional]}, call=text('done'))
    gateway = GatewayToolset({'lab': upstream.url})
    outcome = await run(gateway, search('lab_research', 'lab_review'), call('lab_research'))
    status = gateway.status()['lab']
    if HAS_EXTENSION and era == 'modern':
        assert (outcome.answers, status.left_out) == (['done'], {})
    else:
        assert (outcome.found, status.tool_count, upstream.requests('tools/call')) == ([['lab_review']], 1, [])
        assert 'only as a task' in status.left_out['research']


async def test_a_refusal_for_want_of_the_extension_spends_no_retry_and_names_the_remedy(host):
    needed = {'requiredCapabilities': {'extensions': {'io.modelcontextprotocol/tasks': {}}}}
    upstream = answering(host(), call=lambda seen: seen.error(-32021, 'count needs tasks', 400, data=needed))
    gateway = GatewayToolset({'office': upstream.url}, max_retries=0)
    assert (await run(gateway, *use('office_count'))).answers == [
        "Upstream 'office' runs this tool only as a task, which this application cannot do (count needs tasks)."
    ]
    assert 'Install `pydantic-ai-slim[mcp-tasks]`' in gateway.status()['office'].last_error


@with_extension
async def test_a_result_reaches_a_model_with_no_warning_and_no_second_listing(host, caplog):
    upstream = host(laboratory())
    for source in (upstream.url, laboratory()):
        outcome = await run(GatewayToolset({'lab': source}, headers=user_header), *use('lab_research'))
        assert outcome.answers == [{'answer': 42}]
    assert len(upstream.requests('tools/list')) == 1
    assert {seen.headers['x-user'] for seen in upstream.requests('tasks/get')} == {'ada'}
    assert (caplog.messages, upstream.requests('tasks/cancel')) == ([], [])


@with_extension
@pytest.mark.parametrize('mode', ['auto', 'legacy'])
async def test_a_result_and_a_question_reach_a_client(host, mode, caplog):
    url = host(create_gateway({'lab': host(laboratory()).url})).url
    async with client(url, mode=mode, elicitation_handler=saying('ada')) as connected:
        assert await execute(connected, 'lab_research') == '{"answer":42}'
        assert await execute(connected, 'lab_survey') == 'ada'
    assert caplog.messages == []


@with_extension
async def test_a_question_goes_to_the_user_whose_task_it_is(host):
    url = host(laboratory()).url
    gateway = GatewayToolset({'lab': lambda ctx: MCPToolset(url, elicitation_handler=saying(ctx.deps.name))})
    async with agent_with(gateway) as agent:
        for user in ('ada', 'bo'):
            assert (await run(agent, *use('lab_survey'), user=user)).answers == [user]


@with_extension
async def test_the_upstreams_timeout_is_the_only_one(host):
    slow = Upstream(MCPToolset(host(laboratory()).url, read_timeout=0.2), timeout=60)
    assert (await run(GatewayToolset({'lab': slow}), *use('lab_research', seconds=0.6))).answers == [{'answer': 42}]


@with_extension
@pytest.mark.parametrize('ending', ['cancelled', 'timed out'])
async def test_a_task_that_nobody_waits_for_is_cancelled(host, ending):
    upstream = host(laboratory())
    gateway = GatewayToolset({'lab': Upstream(upstream.url, timeout=60 if ending == 'cancelled' else 2)})
    work = asyncio.create_task(run(gateway, *use('lab_research', seconds=30)))
    await eventually(lambda: upstream.requests('tasks/get'))
    if ending == 'cancelled':
        work.cancel()
    with suppress(asyncio.CancelledError):
        await work
    (cancel,), task_id = upstream.requests('tasks/cancel'), upstream.requests('tasks/get')[0].params['taskId']
    assert cancel.params['taskId'] == cancel.headers['mcp-name'] == task_id


@with_extension
@pytest.mark.parametrize('refusal', [lambda seen: seen.error(-32602, 'No such task'), Response(status_code=401)])
async def test_a_failed_poll_does_not_start_a_write_again(host, refusal):
    upstream = answering(host(laboratory()), get=refusal)
    with pytest.raises(UpstreamError) as raised:
        await GatewayToolset({'lab': upstream.url}).call('lab_research')
    assert (raised.value.may_have_run, len(upstream.requests('tools/call'))) == (True, 1)


@with_extension
async def test_a_task_outlives_a_brief_outage_and_its_first_token(host):
    token, troubles = ['first'], [Response(status_code=503), Response(status_code=429, headers={'Retry-After': '0'})]

    def on_poll(seen):
        token[0] = 'second'
        if seen.headers['authorization'] != 'Bearer second':
            return Response(status_code=401)
        return troubles.pop() if troubles else None

    upstream = answering(host(laboratory()), get=on_poll)
    gateway = GatewayToolset({'lab': Upstream(upstream.url, auth=lambda ctx: token[0])})
    assert (await run(gateway, *use('lab_research'))).answers == [{'answer': 42}]
    assert (troubles, len(upstream.requests('tools/call')), upstream.requests('tasks/cancel')) == ([], 1, [])
