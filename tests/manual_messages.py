"""Brings about each message that the manual quotes."""

import asyncio
import json
import logging
import sys
from pathlib import Path

import httpx
import pytest
from fastmcp import Client, FastMCP
from fastmcp.client.transports import StdioTransport
from mcp.client.oauth import InMemoryOAuthStore, OAuthApp
from starlette.responses import Response

from pydantic_ai_mcp_gateway import GatewayError, GatewayToolset, Upstream, create_gateway, load_config
from tests.support.authorization import sign_in
from tests.support.clients import client, execute, write_config
from tests.support.hosted import Hosted
from tests.support.hosting import Host, unused_url
from tests.support.model import run, search


def crm():
    server = FastMCP('crm')
    server.tool(lambda: 'done', name='delete_deal')
    return server


def signing_in(url):
    callback = 'https://gateway.example.com/oauth/{issuer_hash}/callback'
    return Upstream(url, auth=OAuthApp('tests', store=InMemoryOAuthStore(), redirect_uri=callback))


def of_mistakes():
    write_config(Path(), crm={'url': unused_url(), 'headers': {'Authorization': 'Bearer ${CRM_TOKEN}'}})
    for mistake in (
        lambda: load_config('mcp.json'),
        lambda: GatewayToolset({'crm': 'crm.example.com/mcp'}),
        lambda: GatewayToolset({'crm': unused_url()}, lock='mcp.lock.json'),
    ):
        with pytest.raises(GatewayError) as raised:
            mistake()
        yield str(raised.value)


async def of_calls(host, protected):
    async def failure(source, name='crm_delete_deal', user=None, **options):
        with pytest.raises(GatewayError) as raised:
            await GatewayToolset({'crm': source}, **options).call(name, user_id=user)
        return str(raised.value)

    async def refuse(seen):
        return Response(status_code=401)

    async def keep_silent(seen):
        if seen.method == 'tools/call':
            await asyncio.Event().wait()

    sound, refusing, silent = host(crm()), host(crm()), host(crm())
    refusing.intercept, silent.intercept = refuse, keep_silent
    return [
        await failure(unused_url()),
        await failure(StdioTransport('crm-server', [])),
        await failure(StdioTransport(sys.executable, ['-c', 'raise SystemExit("CRM_KEY is not set")'])),
        await failure(sound.url.replace('/mcp', '/api')),
        await failure(refusing.url),
        await failure(Upstream(silent.url, timeout=1)),
        await failure(sound.url, user='ada', headers=lambda ctx: {'X-User': ctx.deps.name}),
        await failure(sound.url, headers=lambda ctx: {}),
        await failure(signing_in(protected.url)),
        await failure(protected.url),
        await of_a_refused_token(),
        await of_a_client_that_cannot_ask(),
        await failure(sound.url, 'delete_deal'),
    ]


async def of_a_client_that_cannot_ask():
    async with Client(create_gateway({'crm': Upstream(crm(), approval='writes')})) as connected:
        return json.loads(await execute(connected, 'crm_delete_deal'))['message']


async def of_a_refused_token():
    with Hosted(complaint=lambda token: ', error_description="wrong audience"') as hosted:
        await sign_in(gateway := GatewayToolset({'crm': signing_in(hosted.url)}), 'ada')
        with pytest.raises(GatewayError) as raised:
            await gateway.call('crm_list_open_deals', user_id='ada')
    return str(raised.value)


async def of_logs(host, caplog):
    Path('old.lock.json').write_text('{"version": 2, "upstreams": {"crm": {"delete_deal": {}}}}')
    caplog.clear()
    await GatewayToolset({'crm': Upstream(crm(), deny=['crm_delete_*'])}).search('deal')
    await GatewayToolset({'crm': crm()}, lock='old.lock.json').search('deal')
    served = host(create_gateway({'crm': crm()}))
    async with httpx.AsyncClient(trust_env=False) as http:
        assert (await http.post(served.url, headers={'Host': 'gateway.example.com'})).status_code == 421
    return [text for name, level, text in caplog.record_tuples if 'mcp_gateway' in name and level >= logging.WARNING]


def of_commands(cli, protected):
    write_config(Path(), crm={'url': protected.url, 'auth': 'oauth'})
    yield cli('call', 'mcp.json', 'crm_list_open_deals')[2].replace('mcp.json', '/home/ada/mcp.json')
    yield cli('serve', 'mcp.json', '--host', '0.0.0.0', '--port', '0')[2]


async def sign_in_for_a_model(protected):
    outcome = await run(GatewayToolset({'crm': signing_in(protected.url)}), search('open deals'), user_id='ada')
    return outcome.searches[0]['message']


async def sign_in_for_a_client(protected):
    options = {
        'identity': lambda _: 'ada',
        'browser_user': lambda _: 'ada',
        'public_url': 'https://gateway.example.com',
    }
    served = Host(create_gateway({'crm': signing_in(protected.url)}, **options)).start()
    try:
        async with client(served.url) as connected:
            return await execute(connected, 'crm_list_open_deals')
    finally:
        served.stop()
