"""Roots, sampling and log messages between an upstream and the client whose call has caused them."""

import asyncio
import json
import os
import re
import signal
import ssl

import pytest
import trustme
from fastmcp import Client, Context, FastMCP
from fastmcp.client.transports import StdioTransport, StreamableHttpTransport
from fastmcp.server.dependencies import get_http_headers
from key_value.aio.stores.memory import MemoryStore
from mcp import types
from mcp.shared.message import ServerMessageMetadata
from pydantic_ai.mcp import MCPToolset

from pydantic_ai_mcp_gateway import GatewayToolset, Upstream, create_gateway, public
from tests.support.clients import ask, client, execute
from tests.support.hosting import answering, tool
from tests.support.model import events, eventually
from tests.support.programs import NODE_MODULES
from tests.support.servers import is_modern, small_stdio

pytestmark = pytest.mark.filterwarnings('ignore::mcp.MCPDeprecationWarning')


def workshop():
    server = FastMCP('workshop')

    @server.tool(output_schema=None)
    async def where(ctx: Context):
        if ctx.input_responses:
            return str(ctx.input_responses['q'].roots[0].uri)
        if is_modern(ctx):
            return types.InputRequiredResult(input_requests={'q': types.ListRootsRequest()})
        related = ServerMessageMetadata(related_request_id=ctx.request_id)
        answer = await ctx.session.send_request(types.ListRootsRequest(), types.ListRootsResult, metadata=related)
        return str(answer.roots[0].uri)

    @server.tool
    async def work(ctx: Context, lines: int = 1) -> str:
        for line in range(lines):
            for level in ('debug', 'warning'):
                data = f'{line} {get_http_headers(include_all=True).get("x-said")}'
                await ctx.session.send_log_message(level, data, 'bench', ctx.request_id)
        return 'done'

    @server.tool
    async def log_as_caller(ctx: Context) -> str:
        await ctx.session.send_log_message(
            'error', 'failed', get_http_headers(include_all=True)['x-said'], ctx.request_id
        )
        return 'done'

    return server


def hearing(heard):
    async def handler(message):
        heard.append((message.level, message.logger, message.data))

    return handler


def promised(upstream, method='tools/call'):
    """What the latest request of this method, or the handshake of the latest session, has declared."""
    if upstream.era == 'modern':
        return upstream.requests(method)[-1].params['_meta'][types.CLIENT_CAPABILITIES_META_KEY]
    return upstream.requests('initialize')[-1].params['capabilities']


@pytest.mark.parametrize('era', ['modern', 'session', 'sse'])
async def test_each_client_answers_for_its_own_calls_and_gets_their_logs(host, era, mode):
    upstreams = {'shop': host(workshop(), era).url, 'office': host(era=era).url}
    url = host(create_gateway(upstreams, forward_headers=['X-Said'])).url

    async def one(user):
        async def sample(messages, params, context):
            return f'{user} thinks of {messages[0].content.text}'

        heard = []
        handlers = {'roots': [f'file:///{user}'], 'sampling_handler': sample, 'log_handler': hearing(heard)}
        async with client(url, {'X-Said': user}, mode=mode, **handlers) as connected:
            assert await execute(connected, 'shop_where') == f'file:///{user}'
            assert await execute(connected, 'office_consult', topic=user) == f'{user} thinks of {user}'
            await execute(connected, 'shop_work', lines=20)
            await eventually(lambda: len(heard) >= 40)
        assert heard == [(level, 'bench', f'{line} {user}') for line in range(20) for level in ('debug', 'warning')]

    await asyncio.gather(one('ada'), one('bo'))


@pytest.mark.parametrize('era', ['modern', 'session'])
async def test_an_upstream_is_promised_just_what_the_client_can_do(host, era, mode):
    async def sample(*_): ...

    upstream = host(era=era)
    url = host(create_gateway({'office': upstream.url})).url
    async with client(url, mode=mode) as connected:
        await execute(connected, 'office_whoami')
    assert promised(upstream) == {}
    async with client(url, mode=mode, roots=['file:///a'], sampling_handler=sample) as connected:
        await execute(connected, 'office_whoami')
    assert promised(upstream) == {'roots': {'listChanged': True} if mode == 'legacy' else {}, 'sampling': {}}


async def test_a_toolsets_own_handlers_come_before_the_clients(host, mode):
    own, heard = [], []
    toolset = MCPToolset(host(workshop()).url, roots=['file:///own'], log_handler=hearing(own))
    handlers = {'roots': ['file:///client'], 'log_handler': hearing(heard)}
    async with Client(create_gateway({'shop': toolset}), mode=mode, **handlers) as connected:
        assert await execute(connected, 'shop_where') == 'file:///own'
        await execute(connected, 'shop_work')
        await eventually(lambda: len(own) == 2)
    assert heard == []


@pytest.mark.parametrize('era', ['modern', 'session'])
async def test_the_clients_log_level_holds_and_no_credential_is_logged(host, era):
    upstream, heard = host(workshop(), era), []
    gateway = create_gateway({'shop': Upstream(upstream.url, headers={'X-Said': 'Bearer sk-a1b2c3d4e5'})})
    async with client(host(gateway).url, mode='legacy', log_handler=hearing(heard)) as connected:
        await connected.set_logging_level('warning')
        for _ in range(2):
            await execute(connected, 'shop_work')
        await execute(connected, 'shop_log_as_caller')
        await eventually(lambda: len(heard) >= 3)
    assert heard == [*[('warning', 'bench', '0 Bearer ***')] * 2, ('error', 'Bearer ***', 'failed')]
    assert [it.params['level'] for it in upstream.requests('logging/setLevel')] == ['warning'] * (era == 'session')


async def test_a_client_without_a_session_gets_the_log_level_that_its_request_names(host):
    heard = []
    async with client(host(create_gateway({'shop': workshop()})).url, log_handler=hearing(heard)) as connected:
        meta = {types.LOG_LEVEL_META_KEY: 'info'}
        await connected.call_tool('execute_tool', {'tool_name': 'shop_work'}, meta=meta)
        await eventually(lambda: heard)
    assert [level for level, *_ in heard] == ['warning']


async def test_on_a_shared_process_what_could_be_anothers_reaches_nobody(host, log, mode):
    async def answer(*_):
        return {'value': 'answered'}

    heard, overheard = [], []
    url = host(create_gateway({'small': Upstream(small_stdio('roots', f'log={log}'), scope='shared')})).url
    ada = client(url, mode=mode, roots=['file:///ada'], elicitation_handler=answer, log_handler=hearing(heard))
    async with client(url, mode=mode) as cy:
        assert await execute(cy, 'small_roots') == 'The client does not support roots.'
    async with ada, client(url, mode=mode, roots=['file:///ada'], log_handler=hearing(overheard)) as bo:
        assert 'file:///ada' in await execute(ada, 'small_roots')
        await execute(ada, 'small_ask', topic='alone')
        hanging = asyncio.create_task(execute(bo, 'small_hang'))
        await eventually(lambda: 'hang' in events(log, 'call'))
        assert 'it is unknown whom to ask' in await execute(ada, 'small_roots')
        await execute(ada, 'small_ask', topic='in company')
        hanging.cancel()
        await asyncio.wait([hanging])
    assert (heard, overheard) == ([('info', None, 'alone')], [])


async def test_what_is_logged_while_a_question_is_open_reaches_the_client(host, log, mode):
    async def answer(*_):
        os.kill(pid, signal.SIGUSR1)
        await eventually(lambda: events(log, 'spoke'))
        return {'value': 'answered'}

    heard, url = [], host(create_gateway({'small': Upstream(small_stdio(f'log={log}'), scope='shared')})).url
    async with client(url, mode=mode, elicitation_handler=answer, log_handler=hearing(heard)) as connected:
        pid = int(await execute(connected, 'small_pid'))
        assert await execute(connected, 'small_ask', topic='before') == 'answered'
    assert [data for *_, data in heard] == ['before', 'an afterthought']


@pytest.mark.parametrize('meanwhile', ['nothing', 'a call', 'a listing'])
async def test_a_call_on_a_shared_process_gets_no_logs_once_anothers_request_has_overlapped_it(
    host, log, mode, meanwhile
):
    heard, url = [], host(create_gateway({'small': Upstream(small_stdio(f'log={log}'), scope='shared')})).url
    async with client(url, mode=mode) as ada, client(url, mode=mode, log_handler=hearing(heard)) as bo:
        pid = int(await execute(ada, 'small_pid'))
        hanging = asyncio.create_task(execute(bo, 'small_hang'))
        await eventually(lambda: 'hang' in events(log, 'call'))
        if meanwhile != 'nothing':
            await (execute(ada, 'small_pid') if meanwhile == 'a call' else ada.list_resources())
        os.kill(pid, signal.SIGUSR1)
        assert await hanging == 'done'
    assert heard == [('info', None, 'an afterthought')] * (meanwhile == 'nothing')


@pytest.mark.parametrize(
    ('headers', 'options'),
    [
        ({'X-User': 'ada'}, {'forward_headers': ['X-User']}),
        ({'X-Forwarded-For': '127.0.0.1'}, {}),
        ({}, {'allow_unauthenticated': True}),
    ],
)
async def test_a_client_from_elsewhere_cannot_choose_the_folders_of_a_local_process(host, mode, headers, options):
    shared = host(workshop(), 'session')
    upstreams = {'small': Upstream(small_stdio('roots'), scope='user'), 'shop': Upstream(shared.url, scope='shared')}
    url = host(create_gateway(upstreams, **options)).url
    async with client(url, headers, mode=mode, roots=['file:///']) as connected:
        assert await execute(connected, 'small_roots') == 'The client does not support roots.'
        assert 'file:///' not in await execute(connected, 'shop_where')
    assert set(promised(shared)) == {'elicitation', 'sampling'}


async def test_a_public_only_server_gets_neither_roots_nor_sampling(host, tmp_path, monkeypatch):
    async def handler(*_): ...

    monkeypatch.setattr(public, 'is_public', lambda address: address == '127.0.0.1')
    authority, trust = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(trust)
    authority.issue_cert('127.0.0.1').private_key_and_cert_chain_pem.write_to_path(tmp_path / 'server.pem')
    upstream = host(ssl_certfile=tmp_path / 'server.pem')
    transport = StreamableHttpTransport(upstream.url, verify=trust)
    gateway = create_gateway({'office': Upstream(transport, public_only=True)})
    async with Client(gateway, roots=['file:///a'], sampling_handler=handler, elicitation_handler=handler) as connected:
        assert re.search('support.* sampling', await execute(connected, 'office_consult', topic='x'))
    assert set(promised(upstream)) == {'elicitation'}


async def test_the_filesystem_server_follows_the_roots_of_an_editor(node, tmp_path):
    """It asks as soon as it has started and whenever they change, so never in the course of a call."""
    given, first, second = folders = [tmp_path / name for name in ('given', 'first', 'second')]
    for folder in folders:
        folder.mkdir()
    script = str(NODE_MODULES / '@modelcontextprotocol/server-filesystem/dist/index.js')
    gateway, roots = create_gateway({'files': StdioTransport(node, [script, str(given)])}), [first.as_uri()]

    async def until_allowed(folder):
        async with asyncio.timeout(30):
            while str(folder) not in await execute(connected, 'files_list_allowed_directories'):
                await asyncio.sleep(0.02)

    async with Client(gateway, mode='legacy', roots=lambda _: roots) as connected:
        await until_allowed(first)
        roots[:] = [second.as_uri()]
        await connected.send_roots_list_changed()
        await until_allowed(second)
        assert str(first) not in await execute(connected, 'files_list_allowed_directories')


def listing_by_features(upstream):
    def tools(seen):
        can_sample = 'sampling' in seen.params['_meta'][types.CLIENT_CAPABILITIES_META_KEY]
        return {'tools': [tool('read_notes'), *[tool('summarise_notes')] * can_sample]}

    return answering(upstream, list=tools)


async def names(connected, **arguments):
    return sorted(it['name'] for it in (await ask(connected, 'discover_tools', **arguments))['tools'])


async def test_clients_with_other_features_do_not_share_a_tool_list(host, mode):
    url = host(create_gateway({'crm': listing_by_features(host()).url})).url
    async with client(url, mode=mode) as plain, client(url, mode=mode, sampling_handler=json.dumps) as sampling:
        assert await names(plain, domain='crm') == ['crm_read_notes']
        assert await names(sampling, domain='crm') == ['crm_read_notes', 'crm_summarise_notes']
        assert await names(plain, domain='crm') == ['crm_read_notes']


async def test_a_list_that_was_stored_without_features_serves_a_first_search_and_is_then_read_again(host):
    upstream, store = listing_by_features(host()), MemoryStore()
    await GatewayToolset({'crm': upstream.url}, store=store).list_tools()
    async with Client(create_gateway({'crm': upstream.url}, store=store), sampling_handler=json.dumps) as connected:
        assert (await names(connected, query='notes'), len(upstream.requests('tools/list'))) == (['crm_read_notes'], 1)
        assert await names(connected, domain='crm') == ['crm_read_notes', 'crm_summarise_notes']
