"""Results, exits and messages that come in a shape or at a time that a well-behaved server would avoid."""

import asyncio
import contextvars
import os
import signal
import sys

import pytest
from fastmcp.client.transports import StdioTransport
from mcp import types
from pydantic_ai.mcp import MCPToolset

from pydantic_ai_mcp_gateway import GatewayToolset, Upstream, UpstreamUnavailableError
from pydantic_ai_mcp_gateway.connections import callbacks
from tests.support.hosting import unused_url
from tests.support.model import call, eventually, is_running, run, use
from tests.support.servers import office, small_stdio

SECRET = 'sk-not-for-the-model'
KEPT = [types.Tool(name='kept', input_schema={'type': 'object'})]

# It logs each call's topic only when the next call arrives, and answers a call unless told to hang.
LATE_SERVER = """
import json, sys
def send(**message):
    print(json.dumps({'jsonrpc': '2.0', **message}), flush=True)
topic = None
for message in map(json.loads, sys.stdin):
    method = message.get('method')
    if method == 'initialize':
        about = {'capabilities': {'tools': {}}, 'serverInfo': {'name': 'late', 'version': '1'}}
        send(id=message['id'], result={'protocolVersion': '2025-11-25', **about})
    elif method == 'tools/list':
        send(id=message['id'], result={'tools': [{'name': 'work', 'inputSchema': {'type': 'object'}}]})
    elif method == 'tools/call':
        arguments = message['params']['arguments']
        if topic:
            send(method='notifications/message', params={'level': 'info', 'data': topic})
        topic = arguments['topic']
        if not arguments.get('hang'):
            send(id=message['id'], result={'content': []})
    elif 'id' in message:
        send(id=message['id'], error={'code': -32601, 'message': 'What?'})
"""


def answering(host, result):
    async def intercept(seen):
        if seen.method == 'tools/call':
            return seen.answer(result)

    server = host()
    server.intercept = intercept
    return server.url


@pytest.mark.parametrize(
    'result',
    [
        {'content': [], 'structuredContent': {'errors': [{'text': f'bad {SECRET}', SECRET: 1}]}},
        {'content': [{'type': 'resource', 'resource': {'uri': 'log://1', 'text': f'bad {SECRET}'}}]},
        {'content': [{'type': 'resource_link', 'name': 'log', 'uri': f'log://1?key={SECRET}'}]},
    ],
)
async def test_no_part_of_a_failed_result_shows_a_credential(host, result):
    url = answering(host, {'isError': True, **result})
    outcome = await run(GatewayToolset({'s': url}, headers={'Authorization': f'Bearer {SECRET}'}), *use('s_whoami'))
    assert '***' in str(outcome.history)
    assert SECRET not in str(outcome.history)


@pytest.mark.parametrize('is_error', [False, True])
@pytest.mark.parametrize(
    'block',
    [
        {'type': 'image', 'data': 'aW1hZ', 'mimeType': 'image/png'},
        {'type': 'image', 'data': 'aW1hZ2U=', 'mimeType': 'text/plain'},
        {'type': 'resource', 'resource': {'uri': 'file:///a', 'blob': 'aW1hZ'}},
    ],
)
async def test_an_unreadable_block_becomes_a_note(host, block, is_error):
    url = answering(host, {'isError': is_error, 'content': [{'type': 'text', 'text': 'the caption'}, block]})
    outcome = await run(GatewayToolset({'s': url}), *use('s_whoami'))
    assert 'the caption' in str(outcome.history)
    assert f'The {block["type"]} here was left out' in str(outcome.history)


async def test_an_unreadable_resource_behind_a_link_becomes_a_note(host):
    async def intercept(seen):
        if seen.method == 'resources/read':
            return seen.answer({'contents': [{'uri': 'file:///a', 'blob': 'aW1hZ'}]})

    upstream = host()
    upstream.intercept = intercept
    gateway = GatewayToolset({'s': upstream.url}, follow_links=True)
    outcome = await run(gateway, call('read_resource', upstream='s', uri='file:///a'))
    assert outcome.answers == ['(The resource here was left out: its data or media type is not valid.)']


async def test_half_an_emoji_from_a_stdio_server_costs_only_that_character():
    gateway = GatewayToolset({'s': small_stdio('description=Cut \udc80 short.')})
    assert (await run(gateway, *use('s_pid'))).definition('s_pid').description == 'Cut \ufffd short.'


async def test_a_server_is_restarted_though_its_child_holds_stdout():
    gateway = GatewayToolset({'s': Upstream(small_stdio('child'), timeout=20)})
    async with gateway:
        assert "Upstream 's' exited" in (await run(gateway, *use('s_crash'))).answers[0]
        pid = int((await run(gateway, *use('s_pid'))).answers[0])
        os.kill(pid, signal.SIGKILL)
        await eventually(lambda: not is_running(pid))
        assert int((await run(gateway, *use('s_pid'))).answers[0]) != pid


async def test_a_run_started_by_a_handler_does_not_wait_for_its_turn_for_ever():
    inner = []

    async def on_question(*_):
        inner.extend((await run(gateway, *use('s_pid'))).answers)
        inner.append(gateway.status()['s'].state)
        return {'value': 'yes'}

    gateway = GatewayToolset(
        {'s': Upstream(MCPToolset(small_stdio(), elicitation_handler=on_question), timeout=1, scope='shared')}
    )
    async with asyncio.timeout(20):
        assert (await run(gateway, *use('s_ask', topic='May I?'))).answers == ['yes']
    assert 'busy with other runs for all of its `timeout` of 1 s' in inner[0]
    assert inner[1] == 'ready'


async def test_a_late_message_of_an_abandoned_call_is_not_given_to_the_next_run(monkeypatch):
    monkeypatch.setattr(callbacks, '_ABANDONED_GRACE', 60)
    user, heard = contextvars.ContextVar('user', default=None), []

    async def on_log(message):
        heard.append((message.data, user.get()))

    transport = StdioTransport(sys.executable, ['-S', '-c', LATE_SERVER])
    gateway = GatewayToolset({'s': Upstream(MCPToolset(transport, log_handler=on_log), timeout=1, scope='shared')})
    async with gateway:
        user.set('a')
        await run(gateway, *use('s_work', topic='first', hang=True), call('s_work', topic='second', hang=True))
        user.set('b')
        await run(gateway, *use('s_work', topic='third', hang=True))
    assert heard == [('first', 'a'), ('second', None)]


async def test_a_kept_tool_list_does_not_hide_that_a_required_server_is_down():
    gateway = GatewayToolset({'s': Upstream(MCPToolset(unused_url(), tools=KEPT), required=True)})
    with pytest.raises(UpstreamUnavailableError):
        await run(gateway)


@pytest.mark.parametrize('kind', ['modern', 'session', 'stdio', 'in-process'])
async def test_a_required_server_with_a_kept_tool_list_passes_when_it_is_up(host, kind):
    target = small_stdio() if kind == 'stdio' else office() if kind == 'in-process' else host(office(), kind).url
    gateway = GatewayToolset({'s': Upstream(MCPToolset(target, tools=KEPT), required=True)})
    await run(gateway)
    assert gateway.status()['s'].state == 'ready'
