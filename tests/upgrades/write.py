"""Writes the fixtures of these tests with whichever version of the package is importable.

    PYTHONPATH=<a release>/src python -m tests.upgrades.write tests/fixtures/written-by-<its commit>

The tests open every such folder. One that exists is never written again, since users still have what it holds.
"""

import asyncio
import ipaddress
import json
import os
import re
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import trustme
from key_value.aio.stores.memory import MemoryStore
from pydantic import TypeAdapter
from pydantic_ai import DeferredToolRequests
from pydantic_ai.messages import ModelMessagesTypeAdapter

import pydantic_ai_mcp_gateway
from tests.support import authorization
from tests.support.authorization import Protected, sign_in
from tests.support.hosting import Host, answering, tool
from tests.support.model import call, context, search
from tests.support.servers import office, small_stdio, with_tools
from tests.upgrades import scenarios
from tests.upgrades.stored import Tokens, dump_store

TOOLS = {'whoami': 'Tell which user is calling.'}


@contextmanager
def hosted(server, port=0, era='modern', **options):
    host = Host(server, era, **options)
    host.port = port
    try:
        yield host.start()
    finally:
        host.stop()


@contextmanager
def listed_servers():
    """All that `scenarios.LISTS` points at."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        authority = trustme.CA()
        authority.cert_pem.write_to_path(folder / 'authority')
        authority.issue_cert('127.0.0.1').private_key_and_cert_chain_pem.write_to_path(folder / 'certificate')
        program = (
            "import fastmcp; server = fastmcp.FastMCP(); server.tool(lambda: 'nobody', name='whoami'); "
            "server.run(show_banner=False, log_level='ERROR')"
        )
        stack.enter_context(scenarios.command_on_the_path(sys.executable, '-c', program))
        stack.enter_context(patch.dict(os.environ, SSL_CERT_FILE=str(folder / 'authority')))
        # So that a `public_only` upstream can be listed from loopback.
        stack.enter_context(patch.object(ipaddress.IPv4Address, 'is_global', True))

        public = {'tools': [tool('whoami')], 'cacheScope': 'public', 'ttlMs': 60_000}
        plain = stack.enter_context(hosted(with_tools(TOOLS), scenarios.HTTP_PORT))
        answering(plain, list=lambda seen: public if seen.url.endswith('?public') else None)
        stack.enter_context(hosted(with_tools(TOOLS), scenarios.SSE_PORT, 'sse'))
        stack.enter_context(hosted(with_tools(TOOLS), scenarios.TLS_PORT, ssl_certfile=folder / 'certificate'))
        yield


async def lists():
    with listed_servers():
        for name, scenario in scenarios.LISTS.items():
            store = MemoryStore()
            async with scenario.users(scenarios.URL, store=store) as (ada, _):
                assert await ada.find('whoami') == ['office_whoami'], name
            yield name, await dump_store(store)


async def results():
    with hosted(office()) as upstream:
        for name, scenario in scenarios.RESULTS.items():
            store = MemoryStore()
            async with scenario.users(upstream.url, store=store, **scenarios.KEEPING) as (ada, _):
                answer = await ada.call('office_repeat', text=scenarios.LONG_TEXT)
            kept = [entry for entry in await dump_store(store) if 'listed_at' not in entry['value']]
            yield name, {'handle': re.search(r'handle (\w+)', answer)[1], 'store': kept}


async def sign_ins():
    origin = f'http://127.0.0.1:{scenarios.OAUTH_PORT}'
    for name, scenario in scenarios.SIGN_INS.items():
        store, tokens, link = MemoryStore(), Tokens(), None
        with patch.object(authorization, 'unused_url', return_value=origin), Protected() as crm:
            async with scenario.users((crm.url, tokens), store=store) as (ada, _):
                if isinstance(scenario, scenarios.Served):
                    link = await ada.sign_in_link()
                    assert await ada.open(link, 'ada') == 200, name
                else:
                    identity = scenario.options.get('identity', scenarios.name_of)
                    await sign_in(ada.gateway, str(identity(context('ada'))), 'account-of-ada')
                assert 'deals of account-of-ada' in await ada.call('crm_list_open_deals'), name
        yield name, {'link': link, 'oauth_store': tokens.dump(origin), 'store': await dump_store(store)}


async def paused_run(scenario, crm):
    async with scenario.gateway(crm, Tokens()) as gateway:
        await sign_in(gateway, 'ada')
        steps = [search('crm_close_deal'), call('crm_close_deal', deal='D-7')]
        if scenario.pauses[0] == 'sign_in':
            history = (await scenarios.run_as_ada(gateway, steps.pop(0))).history

            async def sign_out():
                await gateway.sign_out('crm', user_id='ada')

            outcome = await scenarios.run_as_ada(gateway, sign_out, *steps, message_history=history)
        else:
            outcome = await scenarios.run_as_ada(gateway, *steps)
        if outcome.result.output == 'done':  # This version leaves that pause to the tool `crm_sign_in`.
            return outcome.history, None
        for pause in scenario.pauses[1:]:
            if pause == 'sign_in':
                crm.revoke()
            else:
                await sign_in(gateway, 'ada')
            outcome = await scenarios.resume(gateway, outcome.history, outcome.result.output)
    return outcome.history, outcome.result.output


async def pauses():
    origin = f'http://127.0.0.1:{scenarios.OAUTH_PORT}'
    with patch.object(authorization, 'unused_url', return_value=origin), scenarios.closing_crm() as crm:
        for name, scenario in scenarios.PAUSES.items():
            history, requests = await paused_run(scenario, crm)
            if requests is None:
                continue
            (waiting,) = requests.approvals
            is_for_sign_in = 'sign_in' in requests.metadata.get(waiting.tool_call_id, {})
            assert (is_for_sign_in, crm.closed) == (scenario.pauses[-1] == 'sign_in', []), name
            yield name, dump_pause(history, requests)


async def process_pauses():
    with scenarios.command_on_the_path(small_stdio().command, *small_stdio().args):
        outcome = await scenarios.run_as_ada(
            pydantic_ai_mcp_gateway.GatewayToolset(scenarios.shop()), search('shop_count'), call('shop_count')
        )
    yield 'approval', dump_pause(outcome.history, outcome.result.output)


def dump_pause(history, requests):
    messages = ModelMessagesTypeAdapter.dump_python(history, mode='json')
    return {'requests': TypeAdapter(DeferredToolRequests).dump_python(requests, mode='json'), 'messages': messages}


def readable(value, depth=0):
    """JSON with a line for each field of an entry or a message."""
    if depth == 4 or not isinstance(value, dict | list) or len(json.dumps(value)) < 100:
        return json.dumps(value)
    if isinstance(value, dict):
        brackets, items = '{}', [f'{json.dumps(key)}: {readable(item, depth + 1)}' for key, item in value.items()]
    else:
        brackets, items = '[]', [readable(item, depth + 1) for item in value]
    indent = '\n' + '  ' * depth
    return brackets[0] + ','.join(f'{indent}  {item}' for item in items) + indent + brackets[1]


async def main(folder):
    if folder.exists():
        sys.exit(f'{folder} exists. Name a new folder.')
    print(f'Writing with {pydantic_ai_mcp_gateway.__file__}')
    kinds = {
        'lists': lists,
        'results': results,
        'sign-ins': sign_ins,
        'pauses': pauses,
        'process-pauses': process_pauses,
    }
    files = {kind: {name: stored async for name, stored in write()} for kind, write in kinds.items()}
    folder.mkdir()
    for kind, content in files.items():
        (folder / f'{kind}.json').write_text(readable(content) + '\n', 'utf-8')


if __name__ == '__main__':
    asyncio.run(main(Path(sys.argv[1])))
