"""With `keep_results`, a result that is cut loses nothing."""

import asyncio
import json
import re
from pathlib import Path

import pytest
from fastmcp import Client
from fastmcp.exceptions import ToolError
from inline_snapshot import snapshot
from key_value.aio.stores.filetree import FileTreeStore
from key_value.aio.stores.memory import MemoryStore
from pydantic_ai import ModelRetry, ToolFailed

from pydantic_ai_mcp_gateway import GatewayToolset, Limits, Upstream, create_gateway
from pydantic_ai_mcp_gateway.core.storage import kept
from tests.support.clients import ask, client, execute, failure_code
from tests.support.hosting import answering, text, tool
from tests.support.model import call, eventually, run, use, user_header
from tests.support.servers import office

LONG = 'a' * 30 + 'Needle' + 'b' * 30


def gateway(**options):
    return GatewayToolset({'office': office()}, headers=user_header, max_result_chars=25, keep_results=True, **options)


def handle_in(text):
    return re.search(r'the handle (\w+)', text)[1]


async def keep(toolset, text=LONG, **options):
    return handle_in((await run(toolset, *use('office_repeat', text=text), **options)).answers[0])


async def test_the_model_reads_on_and_looks_for_a_text_in_another_process():
    store = MemoryStore()
    handle = await keep(gateway(store=store))
    reads = {'offset': 25}, {'offset': '50'}, {'find': 'needle'}, {'find': 'a'}, {'find': '.*'}, {'offset': -1}
    assert (
        await run(gateway(store=store), *(call('read_result', handle=handle, **it) for it in reads))
    ).answers == snapshot(
        [
            """\
aaaaaNeedlebbbbbbbbbbbbbb

[Up to character 50 of 66. Read on from offset 50.]\
""",
            """\
bbbbbbbbbbbbbbbb

[Up to character 66 of 66. That is the end of what was kept.]\
""",
            '[At offset 18:] aaaaaaaaaaaaNeedlebbbbbbbbbbbb',
            """\
[At offset 0:] aaaaaaaaaaaaa
[There are more. Look on from offset 13.]\
""",
            'The result does not have that text.',
            '`offset`: Input should be greater than or equal to 0.',
        ]
    )


@pytest.mark.parametrize('named_by', ['user', 'user_id'])
async def test_a_handle_works_only_for_its_own_user(named_by):
    toolset = gateway()
    read = call('read_result', handle=await keep(toolset, **{named_by: 'ada'}))
    answers = [(await run(toolset, read, **{named_by: user})).answers[0] for user in ('ada', 'bo')]
    assert answers[0].startswith('aaa') and answers[1].startswith('No result is kept')


async def test_a_users_flood_costs_only_their_own_results():
    toolset = gateway(limits=Limits(max_kept_chars=800))
    handles = [(user, await keep(toolset, 'x' * 500, user=user)) for user in ('ada', *['bo'] * 9)]
    answers = [(await run(toolset, call('read_result', handle=it), user=user)).answers[0] for user, it in handles]
    assert ['of 100.' in answer for answer in answers] == [True, *[False] * 7, True, True]


async def test_a_result_stored_in_version_1_is_read():
    fixture, store = (
        json.loads((Path(__file__).parents[1] / 'fixtures' / 'kept-result-v1.json').read_text()),
        MemoryStore(),
    )
    await store.put(fixture['key'], fixture['value'], collection=fixture['collection'])
    outcome = await run(gateway(store=store), call('read_result', handle=fixture['handle']), user_id=fixture['user_id'])
    assert outcome.answers[0].startswith('The whole text.')


async def test_the_served_gateway_keeps_its_three_tools(host):
    server = create_gateway({'office': office()}, forward_headers=['x-user'], max_result_chars=25, keep_results=True)
    url = host(server).url
    async with client(url, {'X-User': 'ada'}) as ada, client(url, {'X-User': 'bo'}) as bo:
        result = await ada.call_tool_mcp('execute_tool', {'tool_name': 'office_repeat', 'arguments': {'text': LONG}})
        handle = handle_in(result.content[-1].text)
        assert (await execute(ada, 'read_result', handle=handle, offset=25)).startswith('aaaaaNeedle')
        assert await failure_code(bo, 'read_result', handle=handle) == 'not_found'
        assert 'handle' in (await ask(ada, 'get_tool_schema', tool_name='read_result'))['inputSchema']['properties']
        assert len(await ada.list_tools()) == 3


async def test_a_served_cut_leaves_what_is_for_the_user_alone_whole_and_out_of_the_models_reach(host):
    private = {'type': 'text', 'text': f'Door code 7731 {LONG}', 'annotations': {'audience': ['user']}}
    upstream = answering(host(), call={'content': [private, {'type': 'text', 'text': LONG}]})
    async with Client(create_gateway({'office': upstream.url}, max_result_chars=25, keep_results=True)) as connected:
        result = await connected.call_tool_mcp('execute_tool', {'tool_name': 'office_count'})
        for_user, for_model, notice = result.content
        assert (for_user.model_dump(exclude_none=True), for_model.text) == (private, LONG[:25])
        found = await execute(connected, 'read_result', handle=handle_in(notice.text), find='7731')
    assert found == 'The result does not have that text.'


async def test_an_upstreams_own_credentials_tell_the_owners_of_results_apart(host):
    upstream = Upstream(host().url, auth=lambda ctx: f'token-of-{ctx.deps.name}')
    toolset = GatewayToolset({'office': upstream}, headers=lambda ctx: {}, max_result_chars=25, keep_results=True)
    read = call('read_result', handle=await keep(toolset))
    assert [(await run(toolset, read, user=user)).answers[0][:2] for user in ('ada', 'bo')] == ['aa', 'No']


class Hanging(MemoryStore):
    """Never answers for kept results."""

    waits = 0

    async def get(self, key, *, collection=None):
        return await (self._hang() if 'results' in collection else super().get(key, collection=collection))

    async def put(self, key, value, *, collection=None, ttl=None):
        await (self._hang() if 'results' in collection else super().put(key, value, collection=collection, ttl=ttl))

    async def _hang(self):
        self.waits += 1
        await asyncio.Event().wait()


async def test_a_store_that_hangs_is_waited_for_once(monkeypatch):
    monkeypatch.setattr(kept, '_STORE_TIMEOUT', 0.05)
    toolset = gateway(store=(store := Hanging()))
    handles = [await keep(toolset) for _ in range(3)]
    assert (len(set(handles)), store.waits) == (3, 1)


async def test_a_failed_read_is_logged_and_an_unknown_handle_is_not(monkeypatch, caplog):
    monkeypatch.setattr(kept, '_STORE_TIMEOUT', 0.05)
    for store in (MemoryStore(), Hanging()):
        await run(gateway(store=store), call('read_result', handle='0' * 16))
    assert caplog.messages == [
        'The store failed with TimeoutError, so a kept result can be read only in the process that kept it.'
    ]


@pytest.mark.parametrize('behavior', ['retry', 'error'])
async def test_what_a_hook_takes_out_of_a_failed_result_is_not_kept(host, behavior):
    async def scrub(ctx, call_tool, name, args):
        try:
            return await call_tool(name, args)
        except (ModelRetry, ToolError) as failure:
            raise ToolFailed(str(failure).replace('private', 'hidden')) from None

    crm = answering(host(), list={'tools': [tool('read')]}, call=text('trace ' * 100 + 'private') | {'isError': True})
    toolset = GatewayToolset(
        {'crm': crm.url}, process_tool_call=scrub, keep_results=True, max_result_chars=400, tool_error_behavior=behavior
    )
    [cut] = (await run(toolset, *use('crm_read'), user_id='ada')).answers
    [rest] = (await run(toolset, call('read_result', handle=handle_in(cut), offset=400), user_id='ada')).answers
    assert ('hidden' in cut, 'hidden' in rest, 'private' in rest) == (False, True, False)


async def test_a_folder_store_deletes_expired_results_that_nobody_reads(tmp_path):
    def files_with(words):
        return [path for path in tmp_path.rglob('*.json') if words in path.read_text()]

    earlier = FileTreeStore(data_directory=tmp_path)
    await earlier.put('old', {'version': 1, 'text': 'expired'}, collection=kept._COLLECTION, ttl=0.001)
    [expired] = files_with('expired')
    await keep(gateway(store=tmp_path))
    await eventually(lambda: not expired.exists())
    assert len(files_with('Needle')) == 1
