"""Durable runs on a real Temporal server."""

import importlib
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from inline_snapshot import snapshot
from pydantic_ai import Embedder, FunctionToolset, Tool
from pydantic_ai.toolsets import DynamicToolset
from temporalio import activity

from benchmarks import durable as benchmark
from benchmarks import upstreams
from pydantic_ai_mcp_gateway import GatewayToolset, Upstream
from pydantic_ai_mcp_gateway.agent.selection import GatewayReport, ToolRequest
from tests.support import temporal_app
from tests.support.hosting import answering, text, unused_url
from tests.support.model import call, eventually, search
from tests.support.search import Topics
from tests.support.servers import with_tools
from tests.support.temporal import Recorded

pytestmark = pytest.mark.usefixtures('also_behind_wrappers')

ROOT = Path(__file__).parents[2]
SHOP = {f'item{n}': f'Get item {n} from the shelf.' for n in range(100)} | {'refund': 'Give money back.'}


@pytest.fixture
def shop(host):
    return GatewayToolset({'shop': Upstream(host(with_tools(SHOP)).url, description='Sells things.')}, id='shop')


async def test_a_history_stays_small_with_a_thousand_tools(temporal, host):
    lists = [
        [it.to_mcp_tool().model_dump(by_alias=True, exclude_none=True) for it in upstreams.tools(n, 50)]
        for n in range(20)
    ]
    server = answering(host(), list=lambda seen: {'tools': lists[int(seen.url.partition('=')[2])]}, call=text('ada'))
    sizes = await benchmark.history_sizes(temporal.client, {f's{n}': f'{server.url}?n={n}' for n in range(20)})
    assert len(server.requests('tools/list')) == 20
    assert sizes['no_tool_bytes'] < 30_000
    assert sizes['search_and_call_bytes'] < 150_000


async def test_no_write_runs_twice_when_a_worker_is_killed_during_one(temporal, host, monkeypatch):
    office, client = host(), temporal.client
    monkeypatch.setenv('OFFICE_URL', office.url)
    command = [sys.executable, '-m', 'tests.support.temporal_app', client.service_client.config.target_host]
    with subprocess.Popen(command, cwd=ROOT) as doomed:
        answering(office, call=lambda seen: doomed.kill() if seen.params['arguments']['customer'] == 'second' else None)
        try:
            handle = await client.start_workflow(temporal_app.Bill.run, 'ada', id='one', task_queue='billing')
            await eventually(doomed.poll, 200)
        finally:
            doomed.kill()
    # The server would retry the activity once it had timed out. This spares the test that minute.
    described = await handle.describe()
    (pending,) = described.raw_description.pending_activities
    lost = client.get_async_activity_handle(workflow_id='one', run_id=described.run_id, activity_id=pending.activity_id)
    await lost.fail(TimeoutError())
    async with temporal_app.worker(client):
        assert await handle.result() == snapshot(
            [
                'sent to first',
                'The call of office_send_invoice was interrupted. The outcome is unknown: the call may have run, so check before you repeat it.',
                'sent to third',
            ]
        )
    calls = office.requests('tools/call')
    assert [seen.params['arguments']['customer'] for seen in calls] == ['first', 'second', 'third']
    assert all('vault-secret' in seen.headers[name] for seen in calls for name in ('authorization', 'x-key'))
    stored = Recorded(None, events=(await handle.fetch_history()).events).stored
    assert b'sent to first' in stored
    assert b'vault-secret' not in stored


async def test_a_search_is_one_step_and_the_model_sees_nothing_of_its_report(durably, shop):
    outcome = await durably([shop], search('money back'), call('shop_refund'))
    assert (outcome.found, outcome.answers) == ([['shop_refund']], ['ran refund'])
    each = ['get_tools', 'model_request']
    assert outcome.steps == [*each, 'get_tools', *each, 'call_tool', *each]
    assert b'shop_item' not in outcome.stored
    assert {info.instructions for info in outcome.requests} == snapshot(
        {'These servers have more tools than you can see. Search for the ones that you need.\n- shop: Sells things.'}
    )


async def test_a_filtered_tool_is_never_named(durably, shop):
    filtered = shop.filtered(lambda ctx, tool: bool(ctx.messages) and tool.name in ('shop_item98', 'shop_item99'))
    outcome = await durably([filtered], search('shelf'), search('shop'), search('shop_refund'), call('shop_item1'))
    assert outcome.found[0] == ['shop_item98', 'shop_item99']
    assert 'Tools 1 to 2 of the 2 of shop' in outcome.searches[1]['message']
    assert outcome.answers[0].startswith("There is no tool named 'shop_item1'. The nearest names are: shop_item9")
    told = str([outcome.searches, outcome.answers]).replace("named 'shop_item1'", '')
    assert set(re.findall(r'shop_\w+', told)) == {'shop_item98', 'shop_item99'}


async def test_prefixed_and_renamed_tools_are_found_called_and_guessed_without_the_catalogue(durably, shop):
    wrapped = shop.renamed({'reimburse': 'shop_refund'}).prefixed('my').with_metadata(team='sales')
    outcome = await durably(
        [wrapped],
        call('my_shop_refund'),
        search('money back'),
        call('my_reimburs'),
        call('my_reimburse'),
        call('my_shop_item7'),
        search('my_shop_item8'),
    )
    old_name, misspelt, *ran = outcome.answers
    assert old_name.startswith("There is no tool named 'my_shop_refund'.")
    assert 'The nearest names are: my_reimburse' in misspelt
    assert (outcome.found, ran) == ([['my_reimburse'], ['my_shop_item8']], ['ran refund', 'ran item7'])
    assert outcome.shown(-1) == ['search_tools', 'my_reimburse', 'my_shop_item7', 'my_shop_item8']
    assert len(set(re.findall(rb'shop_item\d+', outcome.stored))) < 60


async def test_a_factory_may_wrap_its_gateway_inside_the_step(durably, shop):
    factory = DynamicToolset(lambda _: shop.renamed({'reimburse': 'shop_refund'}), id='factory')
    outcome = await durably([factory], search('money back'), call('reimburse'))
    assert (outcome.found, outcome.answers) == ([['reimburse']], ['ran refund'])


async def test_an_unseen_call_runs_after_its_approval(durably, host):
    office = host()
    gateway = GatewayToolset({'office': Upstream(office.url, approval=['send_*'])}, id='gateway', on_sign_in='pause')
    outcome = await durably([gateway], call('office_send_invoice', customer='one'))
    assert (outcome.answers, office.server.writes) == (['sent to one'], [('one', None)])


async def test_a_search_tells_of_an_outage(durably, host):
    gateway = GatewayToolset({'office': host().url, 'down': unused_url()}, id='gateway')
    outcome = await durably([gateway], search('send invoice'))
    assert outcome.found == [['office_send_invoice']]
    assert "Upstream 'down'" in outcome.searches[0]['message']


class InActivities(Topics):
    async def embed(self, inputs, **options):
        assert activity.in_activity()
        return await super().embed(inputs, **options)


async def playlist():
    return 'la la'


async def test_an_embedder_ranks_one_gateway(durably, host):
    gateway = GatewayToolset({'sky': host(with_tools({'forecast': None, 'stars': None})).url}, id='sky')
    outcome = await durably([gateway], search('umbrella'), embedder=Embedder(InActivities()))
    assert outcome.found == [['sky_forecast']]


@pytest.mark.parametrize('queries', [('umbrella', 'song', 'money back'), ('forecast', 'playlist', 'money back')])
async def test_gateways_and_function_tools_share_one_ranking(durably, host, shop, queries):
    sky = GatewayToolset({'sky': host(with_tools({'forecast': None, 'stars': None})).url}, id='sky')
    own = FunctionToolset([Tool(playlist, defer_loading=True)], id='own')
    embedder = Embedder(InActivities()) if 'song' in queries else None
    outcome = await durably([sky, shop, own], search(*queries), embedder=embedder)
    assert set(outcome.found[0]) == {'sky_forecast', 'playlist', 'shop_refund'}
    assert b'shop_item' not in outcome.stored


async def test_the_guide_runs(temporal, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / 'examples')
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, 'durable_guide', raising=False)
    setting = importlib.import_module('setting')
    code = re.search(r'^```py\n(.*?)^```', (ROOT / 'docs/durable.md').read_text(), re.MULTILINE | re.DOTALL)[1]
    with setting.serve(setting.crm()) as url:
        code = code.replace('https://crm.example.com/mcp', url)
        code = code.replace("'openai:gpt-6.1-sol'", 'setting.scripted(*setting.FIND_AND_LIST_DEALS)')
        code = code.replace('imports_passed_through():', 'imports_passed_through():\n    import setting')
        (tmp_path / 'durable_guide.py').write_text(code)
        assert 'ada has 3 open deals' in await importlib.import_module('durable_guide').ask(temporal.client)


@pytest.mark.parametrize('version', [1, 2, 3])
def test_recorded_requests_and_reports_still_open(version):
    recorded = json.loads((ROOT / f'tests/fixtures/durable-steps-v{version}.json').read_text())
    opened = {
        key: [kind.model_validate(it).model_dump(mode='json', exclude_defaults=True) for it in recorded[key]]
        for key, kind in (('requests', ToolRequest), ('reports', GatewayReport))
    }
    if version == 1:
        assert recorded['reports'][0]['hits'][0][1].pop(5) == [1.0]  # The share of the query's words, now unused.
    assert opened == recorded
