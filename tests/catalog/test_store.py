"""Tool lists shared between processes. A new `GatewayToolset` has none of an earlier one's memory."""

import asyncio
import json
import subprocess
import sys
from pathlib import Path

import pytest
from fastmcp import Client
from fastmcp.client.transports import StdioTransport
from key_value.aio.stores.filetree import FileTreeStore
from key_value.aio.stores.memory import MemoryStore
from key_value.aio.stores.redis import RedisStore
from redis.asyncio import Redis

from pydantic_ai_mcp_gateway import GatewayToolset, Upstream, create_gateway
from tests.support.clients import ask
from tests.support.hosting import unused_url
from tests.support.model import call, context, events, eventually, run, search, use, user_header
from tests.support.servers import canned, office, small_stdio
from tests.upgrades.stored import dump_store

FIXTURE = Path(__file__).parents[1] / 'fixtures' / 'store-v1'


def entries(folder):
    return sorted(folder.glob('*/*.json'))


async def test_a_new_process_searches_with_no_server_started_and_a_call_starts_one(tmp_path, log):
    def upstreams():
        return {f's{n}': small_stdio(f'log={log}') for n in range(10)}

    await GatewayToolset(upstreams(), store=FileTreeStore(data_directory=tmp_path / 'store')).search('count')
    log.unlink()
    code = f"""
import asyncio, pathlib
from key_value.aio.stores.filetree import FileTreeStore
from pydantic_ai_mcp_gateway import GatewayToolset
from tests.support.model import call, events, run, search
from tests.support.servers import small_stdio
log = pathlib.Path({str(log)!r})
upstreams = {{f's{{n}}': small_stdio(f'log={{log}}') for n in range(10)}}
gateway = GatewayToolset(upstreams, store=FileTreeStore(data_directory={str(tmp_path / 'store')!r}))
count = lambda: print(len(events(log, 'start')))
outcome = asyncio.run(run(gateway, search('count'), count, call('s7_count'), count))
print(len(outcome.found[0]), outcome.answers)
"""
    done = subprocess.run([sys.executable, '-c', code], capture_output=True, cwd=Path(__file__).parents[2], check=True)
    assert done.stdout.decode().splitlines() == ['0', '1', '10 [1]']


async def test_replicas_share_lists_through_redis(host, redis_url):
    upstream = host()
    for _ in range(2):
        async with RedisStore(url=redis_url) as store:
            gateway = GatewayToolset({'office': upstream.url}, headers=user_header, store=store)
            assert (await run(gateway, *use('office_whoami'))).answers == ['ada']
    assert len(upstream.requests('tools/list')) == 1


async def test_entries_keep_the_per_user_rule_and_hold_no_credential(host, tmp_path):
    upstream = host()

    async def search_as(user, token, **options):
        source = Upstream(f'{upstream.url}?key=query-secret', auth=lambda ctx: ctx.deps.token, **options)
        gateway = GatewayToolset({'office': source}, headers=user_header, store=FileTreeStore(data_directory=tmp_path))
        assert await gateway.search('whoami', ctx=context(user, token))
        return len(upstream.requests('tools/list'))

    assert await search_as('adalbert', 'token-one') == 1
    assert await search_as('adalbert', 'token-one') == 1
    assert await search_as('bo', 'token-one') == 2
    assert await search_as('adalbert', 'token-two') == 3
    assert await search_as('cy', 'token-one', catalog='shared') == 4
    assert await search_as('di', 'token-two', catalog='shared') == 4
    assert await search_as('ed', 'token-two') == 5  # A replica without `catalog='shared'` does not take that list.
    stored = ''.join(f'{path.name}{path.read_text()}' for path in entries(tmp_path))
    assert 'whoami' in stored
    assert not [secret for secret in ('token-', 'query-secret', 'adalbert', '127.0.0.1') if secret in stored]


async def test_an_old_entry_for_an_http_server_is_revalidated(host):
    upstream, store = host(), MemoryStore()
    await GatewayToolset({'office': upstream.url}, store=store).search('whoami')
    upstream.server.add_tool(canned('sprout'))
    async with GatewayToolset({'office': upstream.url}, store=store, catalog_ttl=0.001) as gateway:
        await eventually(lambda: gateway.search('sprout'))


@pytest.mark.parametrize('damage', ['garbage', 'cut', 'newer'])
async def test_a_damaged_entry_costs_one_listing(host, tmp_path, damage, caplog):
    upstream = host()

    def fresh():
        return GatewayToolset({'office': upstream.url}, store=FileTreeStore(data_directory=tmp_path))

    await fresh().search('whoami')
    (path,) = entries(tmp_path)
    entry = json.loads(path.read_text())
    entry['value'] |= {'tools': '[]'} if damage == 'cut' else {'version': 3}
    path.write_text('\0{' if damage == 'garbage' else json.dumps(entry))
    for _ in range(2):
        assert await fresh().search('whoami')
    assert len(upstream.requests('tools/list')) == 2
    assert 'The catalogue store failed' in caplog.text


async def test_a_store_that_is_down_or_hangs_costs_speed_only(host):
    class Hanging(MemoryStore):
        asked = 0

        async def get(self, *args, **kwargs):
            self.asked += 1
            await asyncio.Event().wait()

    down = RedisStore(url=unused_url().replace('http', 'redis').replace('/mcp', '/0'))
    for store in (down, hanging := Hanging()):
        gateway = GatewayToolset({'office': host().url, 'local': office()}, headers=user_header, store=store)
        for user in ('ada', 'bo'):
            assert (await run(gateway, *use('office_whoami'), user=user)).answers == [user]
    assert hanging.asked == 1


async def test_a_released_store_still_opens(tmp_path):
    """The fixture pins the entry's format and the way that its key is made. Nothing listens on port 1."""
    store = MemoryStore()
    for path in FIXTURE.glob('*.json'):
        await store.put(path.stem, json.loads(path.read_text()), collection='pydantic_ai_mcp_gateway_catalog')
    gateway = GatewayToolset({'office': 'http://127.0.0.1:1/mcp'}, headers=user_header, store=store, catalog_ttl=1e12)
    assert [match.name for match in await gateway.search('invoice', ctx=context())] == ['office_send_invoice']
    assert (await gateway.search('invoice', ctx=context('bo')), gateway.status()['office'].state) == ([], 'down')


@pytest.mark.parametrize('kind', [str, Path, 'redis'])
async def test_a_folder_or_a_url_names_a_store_for_both_fronts(host, tmp_path, redis_url, kind, caplog):
    upstream, place = host(), redis_url if kind == 'redis' else kind(tmp_path / 'new' / 'store')
    gateway = GatewayToolset({'office': upstream.url}, store=place, keep_results=True, max_result_chars=5)
    for user in ('ada', 'bo'):  # Each on an event loop of its own.
        work = run(gateway, search('office_repeat'), call('office_repeat', text='a' * 9), user_id=user)
        await asyncio.to_thread(asyncio.run, work)
    assert await GatewayToolset({'office': upstream.url}, store=place).search('whoami', user_id='bo')
    assert len(upstream.requests('tools/list')) == 2
    for _ in range(2):
        async with Client(create_gateway({'office': upstream.url}, store=place)) as connected:
            await connected.call_tool('discover_tools', {'query': 'whoami'})
    assert (len(upstream.requests('tools/list')), caplog.messages) == (3, [])


async def test_a_redis_url_may_have_an_escaped_password_and_leaves_no_socket(host, redis_url):
    async with Redis.from_url(redis_url) as admin:
        await admin.execute_command('ACL', 'SETUSER', 'gateway', 'on', '>p@ss/word', '~*', '+@all')
        gateway = GatewayToolset({'office': host().url}, store=redis_url.replace('//', '//gateway:p%40ss%2Fword@'))
        await gateway.search('whoami')
        await gateway._gateway.store.put('outside', {'a': 'run'})
        assert await admin.dbsize() == 2

        async def is_alone():
            return len(await admin.client_list()) == 1

        await eventually(is_alone)


UPGRADED = """
import fastmcp, os, sys
server = fastmcp.FastMCP()
server.tool(lambda: 1, name='count')
if os.path.exists(sys.argv[1]):
    server.tool(lambda: 1, name='send_invoice')
    server.resource('memo://new')(lambda: 'new')
server.run(show_banner=False, log_level='ERROR')
"""


@pytest.mark.parametrize('catalog_ttl', [None, 30])
async def test_what_an_upgraded_process_has_added_is_found_once_its_stored_lists_are_old(tmp_path, catalog_ttl):
    async def start(*queries):
        upstreams = {'p': StdioTransport(sys.executable, ['-c', UPGRADED, str(tmp_path / 'upgraded')])}
        async with Client(create_gateway(upstreams, store=store, catalog_ttl=catalog_ttl)) as connected:
            found = [
                it['name'] for query in queries for it in (await ask(connected, 'discover_tools', query=query))['tools']
            ]
            return found if queries else [it.uri for it in await connected.list_resources() if 'memo' in it.uri]

    store = MemoryStore()
    assert (await start('count'), await start()) == (['p_count'], [])
    (tmp_path / 'upgraded').touch()
    for entry in await dump_store(store):
        entry['value']['listed_at'] -= 120
        await store.put(**entry)
    if catalog_ttl is None:  # A search that reads the tools again also checks what was empty.
        assert await start('invoice') == ['p_send_invoice']
    assert await start() == ['gateway://upstreams/p/memo://new']
    assert await start('invoice') == ['p_send_invoice']


@pytest.mark.parametrize(('catalog_ttl', 'starts'), [(None, 1), (30, 2)])
async def test_an_old_stored_list_spares_a_first_search_a_start_unless_an_age_is_set(tmp_path, catalog_ttl, starts):
    store, log = MemoryStore(), tmp_path / 'log'
    for _ in range(2):
        gateway = GatewayToolset({'p': small_stdio(f'log={log}')}, store=store, catalog_ttl=catalog_ttl)
        assert (await run(gateway, search('count'))).found == [['p_count']]
        for entry in await dump_store(store):
            entry['value']['listed_at'] -= 120
            await store.put(**entry)
    assert len(events(log, 'start')) == starts
