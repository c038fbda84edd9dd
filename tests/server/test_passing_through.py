"""Progress, cancellation, questions, approvals, resources and prompts between a client and an upstream."""

import asyncio

import httpx2
import pytest
from fastmcp import Client, Context, FastMCP
from fastmcp.client.elicitation import ElicitResult
from inline_snapshot import snapshot
from mcp import MCPError, types

from pydantic_ai_mcp_gateway import Upstream, create_gateway
from tests.support.clients import ask, client, execute
from tests.support.hosting import unused_url
from tests.support.model import events, eventually
from tests.support.servers import office, small_stdio


async def test_progress_and_questions_reach_the_client_that_called(upstream, host, mode):
    url = host(create_gateway({'office': upstream.url}, forward_headers=['X-User'])).url

    async def one(user):
        progress = []

        async def on_progress(*news):
            progress.append(news)

        async def on_question(message, response_type, params, context):
            return {'value': f'{user} was asked about {message}'}

        handlers = {'progress_handler': on_progress, 'elicitation_handler': on_question}
        async with client(url, {'X-User': user}, mode=mode, **handlers) as connected:
            assert await execute(connected, 'office_interview', topic=user) == f'{user}: {user} was asked about {user}'
        assert progress == [(1, 2, user)]

    await asyncio.gather(one('ada'), one('bo'))
    assert len(upstream.requests('tools/call')) == (4 if upstream.era == 'modern' else 2)


async def test_a_link_to_open_is_passed_on(host, mode):
    server = FastMCP()

    @server.tool
    async def sign_in(ctx: Context) -> str:
        return (await ctx.session.elicit_url('Sign in.', 'https://127.0.0.1/in', 'id', ctx.request_id)).action

    async def on_question(message, response_type, params, context):
        return ElicitResult(action='accept' if params.url == 'https://127.0.0.1/in' else 'decline')

    gateway = create_gateway({'shop': host(server, 'session').url})
    async with Client(gateway, mode=mode, elicitation_handler=on_question) as connected:
        assert await execute(connected, 'shop_sign_in') == 'accept'


@pytest.mark.parametrize(('declared', 'asked'), [({}, True), ({'form': {}}, True), ({'url': {}}, False)])
async def test_a_client_is_asked_only_in_a_mode_that_it_declares(host, declared, asked):
    url = host(create_gateway({'office': Upstream(office(), approval='writes')})).url
    meta = {
        'io.modelcontextprotocol/protocolVersion': '2026-07-28',
        'io.modelcontextprotocol/clientCapabilities': {'elicitation': declared},
    }
    params = {'name': 'execute_tool', 'arguments': {'tool_name': 'office_count'}, '_meta': meta}
    headers = {
        'Accept': 'application/json, text/event-stream',
        'Mcp-Protocol-Version': '2026-07-28',
        'Mcp-Method': 'tools/call',
        'Mcp-Name': 'execute_tool',
    }
    async with httpx2.AsyncClient(headers=headers) as http:
        answer = await http.post(url, json={'jsonrpc': '2.0', 'id': 1, 'method': 'tools/call', 'params': params})
    assert ('input_required' in answer.text, 'not_approved' in answer.text) == (asked, not asked)


async def test_an_error_that_asks_for_a_sign_in_keeps_its_link(host):
    server, page = FastMCP(), {'message': 'Sign in.', 'url': 'https://127.0.0.1/in'}
    server.tool(lambda: 'bought', name='buy')

    async def require_a_sign_in(seen):
        if seen.method == 'tools/call':
            return seen.error(
                -32042, 'Sign in first', data={'elicitations': [{'mode': 'url', 'elicitationId': '1', **page}]}
            )

    upstream = host(server, 'session')
    upstream.intercept = require_a_sign_in
    async with Client(create_gateway({'shop': upstream.url})) as connected:
        assert (await ask(connected, 'execute_tool', tool_name='shop_buy'))['links'] == [page]


async def test_a_question_that_could_be_anothers_is_refused(log, mode):
    async def on_question(*_):
        return {'value': 'answered'}

    server = create_gateway({'small': Upstream(small_stdio(f'log={log}'), scope='shared')})
    async with Client(server, mode=mode, elicitation_handler=on_question) as one, Client(server, mode=mode) as other:
        assert await execute(one, 'small_ask', topic='x') == 'answered'
        assert await execute(other, 'small_ask', topic='x') == 'The client does not support elicitation.'
        hanging = asyncio.create_task(execute(other, 'small_hang'))
        await eventually(lambda: 'hang' in events(log, 'call'))
        assert 'it is unknown whom to ask' in await execute(one, 'small_ask', topic='x')
        hanging.cancel()
        await asyncio.wait([hanging])


@pytest.mark.parametrize('can_answer', [False, True])
async def test_cancellation_reaches_the_upstream(upstream, host, mode, can_answer):
    async def on_question(*_): ...

    url = host(create_gateway({'office': upstream.url})).url
    async with client(url, mode=mode, elicitation_handler=on_question if can_answer else None) as connected:
        calling = asyncio.create_task(execute(connected, 'office_hang'))
        await eventually(upstream.server.hanging.is_set)
        calling.cancel()
        await asyncio.wait([calling])
        await eventually(upstream.server.cancelled.is_set)


@pytest.mark.parametrize('action', ['accept', 'decline', 'cancel', None])
async def test_approval_is_asked_of_the_user_and_refused_where_it_cannot_be(host, mode, action):
    asked, server = [], office()

    async def on_question(message, response_type, params, context):
        asked.append(message)
        return ElicitResult(action=action)

    url = host(create_gateway({'office': Upstream(server, approval='writes')})).url
    async with client(url, mode=mode, elicitation_handler=action and on_question) as connected:
        assert await execute(connected, 'office_whoami') == 'nobody'
        answer = await execute(connected, 'office_send_invoice', customer='ac\u202eme')
    assert asked == (['Allow this call of office_send_invoice?\n{\n  "customer": "ac\\u202eme"\n}'] if action else [])
    assert (len(server.writes), 'not_approved' in answer) == ((1, False) if action == 'accept' else (0, True))


async def test_an_approval_cannot_be_replayed_forged_or_given_by_another_user(host):
    async def on_question(*_): ...

    server = office()
    url = host(create_gateway({'office': Upstream(server, approval='writes')}, forward_headers=['X-User'])).url
    yes = {'answer': types.ElicitResult(action='accept')}

    def send(connected, customer='acme', **more):
        arguments = {'tool_name': 'office_send_invoice', 'arguments': {'customer': customer}}
        return connected.session.call_tool('execute_tool', arguments, allow_input_required=True, **more)

    ada, bo = (client(url, {'X-User': user}, elicitation_handler=on_question) for user in ('ada', 'bo'))
    async with ada, bo:
        state = (await send(ada, input_responses=yes)).request_state
        assert (await send(bo, input_responses=yes, request_state=state)).is_error
        with pytest.raises(MCPError):
            await send(ada, 'other', input_responses=yes, request_state=state)
        assert server.writes == []
        assert not (await send(ada, input_responses=yes, request_state=state)).is_error
        assert (await send(ada, input_responses=yes, request_state=state)).is_error
        assert (await send(ada, 'left waiting')).request_state
    assert server.writes == [('acme', None)]


async def test_resources_and_prompts_are_offered_as_the_right_user(upstream, host, mode):
    server = create_gateway({'my office': upstream.url, 'gone': unused_url()}, forward_headers=['X-User'])
    async with client(host(server).url, {'X-User': 'bo'}, mode=mode) as connected:
        own, memo = [item.uri for item in await connected.list_resources()]
        (template,) = [item.uri_template for item in await connected.list_resource_templates()]
        (prompt,) = await connected.list_prompts()
        assert (own, memo, template, prompt.name, [it.name for it in prompt.arguments]) == snapshot(
            (
                'gateway://system-prompt',
                'gateway://upstreams/my%20office/memo://mine',
                'gateway://upstreams/my%20office/memo://scans/{number}',
                'my_office_greeting-f002dc8cc9',
                ['tone'],
            )
        )
        assert (await connected.read_resource(memo))[0].text == 'the memo of bo'
        assert (await connected.read_resource(template.format(number=7)))[0].blob == 'Bw=='
        rendered = await connected.get_prompt(prompt.name, {'tone': 'warm'})
        assert rendered.messages[0].content.text == 'Greet bo in a warm tone.'
        references = [
            (types.PromptReference(name=prompt.name), ['w-greeting']),
            (types.ResourceTemplateReference(uri=template), ['w-memo://scans/{number}']),
            (types.PromptReference(name='unknown'), []),
            (types.PromptReference(name='gone_prompt'), []),
        ]
        for reference, values in references:
            assert (await connected.complete(reference, {'name': 'tone', 'value': 'w'})).values == values
        for uri in (f'{memo}-lost', 'gateway://upstreams/nobody/memo://mine', 'gateway://upstreams/gone/memo://mine'):
            with pytest.raises(MCPError, match=r'not found|cannot be reached'):
                await connected.read_resource(uri)
        with pytest.raises(MCPError, match='Unknown prompt'):
            await connected.get_prompt('nothing')


@pytest.mark.parametrize('named_by', ['forwarded header', 'identity'])
async def test_a_link_in_a_result_can_be_read_as_it_is_by_its_own_user(host, mode, named_by):
    def user(request):
        return request.headers['x-user']

    by_identity = {'identity': user, 'headers': lambda request: {'X-User': user(request)}}
    options = by_identity if named_by == 'identity' else {'forward_headers': ['X-User']}
    url = host(create_gateway({'office': host().url}, **options)).url
    async with client(url, {'X-User': 'ada'}, mode=mode) as ada, client(url, {'X-User': 'bo'}, mode=mode) as bo:
        link = (
            await ada.call_tool_mcp('execute_tool', {'tool_name': 'office_attach', 'arguments': {'kind': 'link'}})
        ).content[0]
        assert (await ada.read_resource(link.uri))[0].text == 'the memo of ada'
        with pytest.raises(MCPError, match='not found'):
            await bo.read_resource(link.uri)


async def test_a_resource_keeps_its_size_and_each_part_its_own_uri(host, mode):
    async def answer(seen):
        if seen.method == 'resources/list':
            return seen.answer({'resources': [{'name': 'folder', 'uri': 'file:///dir', 'size': 7}]})
        if seen.method == 'resources/read':
            return seen.answer({'contents': [{'uri': f'file:///dir{end}', 'text': end} for end in ('', '/a')]})

    upstream = host()
    upstream.intercept = answer
    async with Client(create_gateway({'office': upstream.url}), mode=mode) as connected:
        _, folder = await connected.list_resources()
        parts = await connected.read_resource(folder.uri)
    assert (folder.size, folder.mime_type) == (7, None)
    assert [(part.uri, part.text) for part in parts] == [(folder.uri, ''), (f'{folder.uri}/a', '/a')]


async def test_a_bad_resource_costs_only_itself(host):
    async def answer(seen):
        items = [{'name': 'good', 'uri': 'memo://good'}, {'uri': 'memo://nameless'}]
        return seen.answer({'resources': items}) if seen.method == 'resources/list' else None

    upstream = host()
    upstream.intercept = answer
    async with Client(create_gateway({'office': upstream.url})) as connected:
        assert [item.name for item in await connected.list_resources()] == ['system-prompt', 'good']


async def test_list_changed_goes_out_only_for_what_a_client_can_list(host):
    heard = []

    async def on_message(message):
        heard.append(type(message).__name__)

    url = host(create_gateway({'small': small_stdio()})).url
    async with client(url, mode='legacy', message_handler=on_message) as connected:
        assert connected.server_capabilities.resources.list_changed
        await connected.list_resources()
        await execute(connected, 'small_grow')
        await eventually(lambda: heard)
    assert heard == ['ResourceListChangedNotification']


@pytest.mark.parametrize('era', ['modern', 'session'])
async def test_an_upstream_is_promised_only_the_questions_that_each_client_takes(host, era, mode):
    async def handler(*_): ...

    upstream, promised = host(era=era), []
    url = host(create_gateway({'office': upstream.url}, forward_headers=['x-user'])).url
    for options in ({}, {'elicitation_handler': handler}, {}):
        async with client(url, {'X-User': 'ada'}, mode=mode, **options) as connected:
            await execute(connected, 'office_whoami')
        sent = upstream.requests('tools/call')[-1]
        if era == 'modern':
            promised.append('elicitation' in sent.params['_meta'][types.CLIENT_CAPABILITIES_META_KEY])
        else:
            sessions = list(dict.fromkeys(it.headers['mcp-session-id'] for it in upstream.requests('tools/call')))
            hello = upstream.requests('initialize')[sessions.index(sent.headers['mcp-session-id'])]
            promised.append('elicitation' in hello.params['capabilities'])
    assert promised == [False, True, False]
