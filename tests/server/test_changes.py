"""A client hears when its own list of tools has changed, in either protocol era."""

import asyncio
import itertools
import threading
import time
from types import SimpleNamespace

import pytest
from fastmcp.server.auth.providers.jwt import StaticTokenVerifier
from mcp.client.subscriptions import listen

from pydantic_ai_mcp_gateway import Upstream, create_gateway
from pydantic_ai_mcp_gateway.catalog import cache
from pydantic_ai_mcp_gateway.server.clients import inbound
from pydantic_ai_mcp_gateway.server.tools import changes
from tests.support.clients import client, hearing_of_changes, list_after_change
from tests.support.hosting import answering, text, tool
from tests.support.model import eventually
from tests.support.servers import small_stdio, with_tools


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(changes, '_PAUSE', 0.02)


def watches(gateway):
    return next(it for it in gateway.middleware if isinstance(it, changes.ListChangeNotifier))._tasks


async def test_an_upstreams_notice_reaches_just_the_clients_whose_list_has_changed(host, mode):
    small = Upstream(
        small_stdio(), scope='shared', allow=lambda request, it: it.name != 'sprout' or 'x-gardener' in request.headers
    )
    gateway = create_gateway({'small': small}, forward_headers=['X-Gardener'], expose='all')
    url = (served := host(gateway)).url
    async with (
        hearing_of_changes(url, {'X-Gardener': 'ada'}, mode=mode) as ada,
        hearing_of_changes(url, mode=mode) as bo,
    ):
        assert ada.server_capabilities.tools.list_changed
        await bo.call_tool('small_grow')
        assert set(await list_after_change(ada)) - set(ada.first_list) == {'small_sprout'}

        # A notice of the first change would come to Bo before the one of this second.
        served.on_its_loop(gateway.reload, {'other': with_tools({'one': 'One.'})})
        assert await list_after_change(bo) == await list_after_change(ada) == ['other_one']
        assert bo.changes.empty()
    await eventually(lambda: not watches(gateway))


async def test_a_change_that_a_later_call_finds_is_announced(host, mode):
    tools = [tool('one')]
    upstream = answering(host(), list=lambda _: {'tools': tools}, call=text('done'))
    url = host(create_gateway({'crm': upstream.url}, expose='all', catalog_ttl=0)).url
    async with hearing_of_changes(url, mode=mode) as connected:
        tools.append(tool('two'))
        await connected.call_tool('crm_one')
        assert await list_after_change(connected) == ['crm_one', 'crm_two']


async def test_a_list_that_differs_at_each_reading_is_looked_at_ever_more_rarely(host, mode, monkeypatch):
    pauses, readings = [], itertools.count()

    async def sleep(seconds):
        pauses.append(seconds)

    upstream = answering(host(), list=lambda _: {'tools': [tool('one') | {'description': f'No. {next(readings)}'}]})
    monkeypatch.setattr(changes, 'asyncio', SimpleNamespace(**vars(asyncio) | {'sleep': sleep}))
    url = host(create_gateway({'crm': upstream.url}, expose='all', catalog_ttl=0)).url
    async with hearing_of_changes(url, mode=mode) as connected:
        await connected.list_tools()
        await eventually(lambda: len(pauses) >= 4)
    assert pauses[:4] == [0.02, 0.04, 0.08, 0.16]


async def test_the_upstream_sessions_that_a_listing_has_opened_end_with_their_client(host, mode):
    upstream = host(era='session')
    served = create_gateway({'crm': upstream.url}, expose='all', allow_unauthenticated=True)
    async with hearing_of_changes(host(served).url, mode=mode):
        opened = len(upstream.requests('initialize'))
    await eventually(lambda: 0 < opened <= sum(seen.verb == 'DELETE' for seen in upstream.seen))


@pytest.mark.parametrize('trouble', ['down', 'slow'])
async def test_an_upstream_that_was_missing_is_announced_when_it_answers(host, mode, trouble, monkeypatch):
    monkeypatch.setattr(cache, '_BRIEF_WAIT', 0.05)
    upstream, is_ready = host(), threading.Event()

    async def tools(_):
        await eventually(is_ready.is_set)
        return {'tools': [tool('one')]}

    answering(upstream, list=tools)
    if trouble == 'down':
        upstream.stop()
    async with hearing_of_changes(
        host(create_gateway({'crm': upstream.url}, expose='all')).url, mode=mode
    ) as connected:
        is_ready.set()
        if trouble == 'down':
            upstream.start()
        assert (connected.first_list, await list_after_change(connected)) == ([], ['crm_one'])


async def test_a_change_between_the_list_and_the_stream_is_announced(host):
    gateway = create_gateway({'crm': with_tools({'one': 'One.'})}, expose='all')
    async with client((served := host(gateway)).url) as connected:
        await connected.list_tools()
        served.on_its_loop(gateway.reload, {'crm': with_tools({'two': 'Two.'})})
        async with listen(connected.session, tools_list_changed=True) as stream, asyncio.timeout(60):
            assert type(await anext(stream)).__name__ == 'ToolsListChanged'


async def test_no_list_is_made_with_a_token_that_has_expired(host, mode, monkeypatch):
    expires_at, asked = time.time() + 3600, []
    auth = StaticTokenVerifier({'token': {'client_id': 'editor', 'expires_at': int(expires_at)}})
    upstreams = {'crm': host().url}
    gateway = create_gateway(upstreams, auth=auth, headers=lambda request: asked.append(1) or {}, expose='all')
    async with hearing_of_changes(host(gateway).url, {'Authorization': 'Bearer token'}, mode=mode) as connected:
        monkeypatch.setattr(inbound, 'time', lambda: expires_at + 1)
        asked.clear()
        gateway.reload(upstreams)
        async with asyncio.timeout(60):
            await connected.changes.get()
        await eventually(lambda: not watches(gateway))
    assert asked == []


async def test_a_stream_is_promised_only_changes_of_tools(host):
    async with client(host(create_gateway({'crm': host().url}, expose='pinned')).url) as connected:
        offered = connected.server_capabilities
        assert not (offered.resources.subscribe or offered.resources.list_changed or offered.prompts.list_changed)
        wanted = {'tools_list_changed': True, 'prompts_list_changed': True, 'resource_subscriptions': ['memo://mine']}
        async with listen(connected.session, **wanted) as stream:
            assert stream.honored.model_dump(exclude_none=True) == {'tools_list_changed': True}
