"""`GatewaySearch(preload=True)` searches with the user's message before the model is asked."""

import asyncio
import json
import re
import threading
from pathlib import Path

import pytest
from inline_snapshot import snapshot
from pydantic_ai import BinaryContent, FunctionToolset, ToolAvailabilityDeltaEvent
from pydantic_ai.capabilities import PrepareTools
from pydantic_ai.messages import ModelMessagesTypeAdapter
from pydantic_ai.ui.ag_ui import AGUIAdapter
from pydantic_ai.ui.vercel_ai import VercelAIAdapter

from pydantic_ai_mcp_gateway import ConfigurationError, CredentialsError, GatewaySearch, GatewayToolset, Upstream
from pydantic_ai_mcp_gateway.agent.discovery.preload import GuessedToolsPart
from tests.support.hosting import answering
from tests.support.model import Outcome, Script, User, agent_with, call, eventually, run, search, user_header
from tests.support.servers import with_tools

pytestmark = pytest.mark.usefixtures('preload_wait', 'also_behind_wrappers')

REPORTS = {f'report_{n:02}': f'Make report number {n} for the board.' for n in range(18)}
SKY = {'forecast': 'Forecast the weather.', 'tides': 'List the tides.'}
WEATHER = 'What will the weather be?'


def preloading(*toolsets, **options):
    return agent_with(*toolsets, capabilities=[GatewaySearch(preload=True, **options)])


def sky(**options):
    return GatewayToolset({'sky': Upstream(with_tools(SKY), **options)}, id='gateway')


def notes(history):
    return [part.content for message in history for part in message.parts if isinstance(part, GuessedToolsPart)]


async def test_a_simple_task_takes_two_model_requests_in_each_run():
    agent = preloading(sky())
    for _ in range(2):
        outcome = await run(agent, call('sky_forecast'), prompt=WEATHER)
        assert (outcome.shown(0), outcome.shown(1)) == (['search_tools', 'sky_forecast'],) * 2
        assert (outcome.answers, len(notes(outcome.history))) == (['ran forecast'], 1)


async def test_it_is_off_by_default():
    assert (await run(sky(), prompt=WEATHER)).shown(0) == ['search_tools']


@pytest.mark.parametrize('options', [{}, {'max_results': 20}])
async def test_five_are_loaded_and_the_next_ten_are_named(options):
    agent = preloading(GatewayToolset({'desk': with_tools(REPORTS)}), **options)
    outcome = await run(agent, call('desk_report_09'), prompt='Make a report.')
    [note] = notes(outcome.history)
    assert outcome.shown(0) == ['search_tools', *(f'desk_report_{n:02}' for n in range(5))]
    assert re.findall(r'^- (\w+): ', note, re.M) == [f'desk_report_{n:02}' for n in range(5, 15)]
    assert outcome.answers == ['ran report_09']


async def test_it_stays_within_max_tools():
    outcome = await run(preloading(GatewayToolset({'desk': with_tools(REPORTS)}), max_tools=4), prompt='A report.')
    assert 1 < len(outcome.shown(0)) <= 4


async def test_it_stays_within_max_results():
    outcome = await run(preloading(GatewayToolset({'desk': with_tools(REPORTS)}), max_results=2), prompt='A report.')
    assert outcome.shown(0) == ['search_tools', 'desk_report_00', 'desk_report_01']


async def test_only_the_text_of_a_message_is_searched():
    picture = BinaryContent(b'tides', media_type='image/png')
    assert (await run(preloading(sky()), prompt=[picture, WEATHER])).shown(0) == ['search_tools', 'sky_forecast']
    assert (await run(preloading(sky()), prompt=[picture])).shown(0) == ['search_tools']


async def test_an_agents_own_deferred_tools_are_preloaded_too():
    def check_weather():
        return 'fine'

    outcome = await run(preloading(FunctionToolset([check_weather]).defer_loading(), sky()), prompt=WEATHER)
    assert set(outcome.shown(0)) == {'search_tools', 'check_weather', 'sky_forecast'}


async def test_a_strategy_of_the_applications_gets_the_message():
    agent = preloading(sky(), strategy=lambda ctx, queries, tools: ['sky_tides'] * (queries == [WEATHER]))
    assert (await run(agent, prompt=WEATHER)).shown(0) == ['search_tools', 'sky_tides']


def test_a_search_at_the_provider_cannot_preload():
    with pytest.raises(ConfigurationError) as raised:
        GatewaySearch(strategy='bm25', preload=True)
    assert str(raised.value) == snapshot(
        "`preload` searches in this process, and `strategy='bm25'` at the provider. Give one."
    )


def without_forecast(ctx, tool):
    return not tool.name.endswith('forecast')


HIDING = {
    'policy': lambda: sky(deny=['forecast']),
    'filter': lambda: sky().filtered(without_forecast),
    'prefix and filter': lambda: sky().prefixed('x').filtered(without_forecast),
}


@pytest.mark.parametrize('hiding', HIDING)
@pytest.mark.parametrize('is_durable', [False, True])
async def test_a_hidden_tool_is_neither_loaded_nor_named(hiding, is_durable, durably):
    prompt = 'Forecast the weather and the tides.'
    if is_durable:
        outcome = await durably([HIDING[hiding]()], prompt=prompt, preload=True)
    else:
        outcome = await run(preloading(HIDING[hiding]()), prompt=prompt)
    assert [name.removeprefix('x_') for name in outcome.shown(0)] == ['search_tools', 'sky_tides']
    assert 'sky_forecast' not in outcome.result.all_messages_json().decode()


async def test_a_tool_that_a_capability_hides_is_neither_loaded_nor_named():
    hiding = PrepareTools(lambda ctx, tools: [tool for tool in tools if without_forecast(ctx, tool)])
    agent = agent_with(sky(), capabilities=[GatewaySearch(preload=True), hiding])
    outcome = await run(agent, prompt='Forecast the weather and the tides.')
    assert (outcome.shown(0), notes(outcome.history)) == (['search_tools', 'sky_tides'], ['Loaded: sky_tides.'])


@pytest.mark.parametrize('wrap', [lambda it: it, lambda it: it.renamed({'unused': 'sky_unknown'})])
async def test_a_list_that_is_late_goes_on_loading_while_the_model_thinks(host, preload_wait, wrap):
    preload_wait(times=1)
    may_answer = threading.Event()

    async def when_allowed(seen):
        await eventually(may_answer.is_set)

    late = answering(host(with_tools({'warn': 'Warn of bad weather.'})), list=when_allowed)
    async with GatewayToolset({'sky': with_tools(SKY), 'coast': late.url}) as gateway:
        await gateway.call('sky_tides')
        outcome = await run(preloading(wrap(gateway)), may_answer.set, search('warn'), prompt=WEATHER)
    assert outcome.shown(0) == ['search_tools', 'sky_forecast']
    assert (outcome.found, len(late.requests('tools/list'))) == ([['coast_warn']], 1)


async def test_an_upstream_that_hangs_does_not_stop_a_new_users_preload(host, preload_wait):
    preload_wait(times=8)
    may_answer = threading.Event()
    late = answering(host(with_tools(REPORTS)), list=lambda seen: eventually(may_answer.is_set))
    async with GatewayToolset({'sky': host(with_tools(SKY)).url, 'desk': late.url}, headers=user_header) as gateway:
        await gateway.call('sky_tides', deps=User('bo'))
        outcome = await run(preloading(gateway), may_answer.set, prompt=WEATHER)
    assert outcome.shown(0) == ['search_tools', 'sky_forecast']


@pytest.mark.parametrize('wrap', [lambda it: it, lambda it: it.prefixed('x')], ids=['plain', 'prefixed'])
async def test_the_time_limit_never_cancels_a_headers_function(host, preload_wait, wrap):
    preload_wait(times=1)
    events = []

    async def slow_at_first(ctx):
        events.append('began')
        await asyncio.sleep(0.7 if len(events) == 1 else 0)
        events.append('ended')
        return {}

    gateway = GatewayToolset({'sky': host(with_tools(SKY)).url}, headers=slow_at_first)
    await run(preloading(wrap(gateway)), prompt=WEATHER)
    assert events[:2] == ['began', 'ended']


async def test_a_headers_function_that_raises_ends_only_a_run_that_searches(host, caplog):
    agent = preloading(GatewayToolset({'sky': host(with_tools(SKY)).url}, headers=lambda ctx: {}['token']))
    assert (await run(agent, prompt=WEATHER)).shown(0) == ['search_tools']
    assert 'No tool is preloaded.' in caplog.text
    with pytest.raises(CredentialsError):
        await run(agent, search('weather'), prompt=WEATHER)


@pytest.fixture
async def known(host):
    """A gateway that has seen the same lists for three users, and the hosts of its two upstreams."""
    hosts = host(with_tools(SKY)), host(with_tools(REPORTS))
    async with GatewayToolset({'sky': hosts[0].url, 'desk': hosts[1].url}, headers=user_header) as gateway:
        for name in ('bo', 'cy', 'di'):
            await gateway.list_tools(deps=User(name))
        yield gateway, *hosts


def has_listed(upstream):
    return any(seen.headers['x-user'] == 'ada' for seen in upstream.requests('tools/list'))


async def test_small_talk_adds_nothing_and_asks_no_server(known):
    gateway, *hosts = known
    outcome = await run(preloading(gateway), prompt='Thanks, goodbye!')
    assert (outcome.shown(0), notes(outcome.history)) == (['search_tools'], [])
    assert not any(map(has_listed, hosts))


async def test_a_tool_is_preloaded_from_the_users_own_list_and_no_other_server_is_asked(known):
    gateway, sky_host, desk_host = known
    outcome = await run(preloading(gateway), search('tides'), prompt=WEATHER)
    assert (outcome.shown(0), outcome.found) == (['search_tools', 'sky_forecast'], [['sky_tides']])
    assert (has_listed(sky_host), has_listed(desk_host)) == (True, False)


async def test_a_tool_that_only_other_users_have_is_not_preloaded(known):
    gateway, sky_host, _ = known
    answering(sky_host, list={'tools': []})
    outcome = await run(preloading(gateway), prompt=WEATHER)
    assert (outcome.shown(0), notes(outcome.history)) == (['search_tools'], [])


async def test_a_streamed_run_announces_what_was_loaded():
    model = Script(call('sky_forecast'))
    async with preloading(sky()).run_stream_events(WEATHER, model=model, deps=User()) as stream:
        events = [event async for event in stream]
    announced = [event.part.tools_added for event in events if isinstance(event, ToolAvailabilityDeltaEvent)]
    outcome = Outcome(events[-1].result, model.requests)
    assert (announced, outcome.shown(0)) == ([['sky_forecast']], ['search_tools', 'sky_forecast'])
    assert outcome.answers == ['ran forecast']


async def test_a_durable_run_preloads_once_however_often_it_is_replayed(durably):
    outcome = await durably([sky()], call('sky_forecast'), prompt=WEATHER, preload=True)
    assert (outcome.shown(0), outcome.answers) == (['search_tools', 'sky_forecast'], ['ran forecast'])
    assert (len(outcome.requests), len(notes(outcome.history))) == (2, 1)


@pytest.mark.parametrize('adapter', [VercelAIAdapter, AGUIAdapter])
async def test_a_chat_shows_only_the_users_own_words_as_theirs_and_keeps_the_tools(adapter):
    agent = preloading(sky())
    shown = adapter.dump_messages((await run(agent, prompt=WEATHER)).history)
    [said] = [message.model_dump() for message in shown if message.role == 'user']
    assert (said.get('content') or ' '.join(part['text'] for part in said['parts'] if 'text' in part)) == WEATHER
    assert 'Loaded' not in str(said)
    later = await run(agent, message_history=adapter.load_messages(shown), prompt='Thanks!')
    assert later.shown(0) == ['search_tools', 'sky_forecast']


async def test_a_stored_history_opens_with_its_note_and_its_tools():
    stored = await asyncio.to_thread((Path(__file__).parents[1] / 'fixtures' / 'guessed-tools-v1.json').read_text)
    history = ModelMessagesTypeAdapter.validate_json(stored)
    later = await run(sky(), message_history=history)
    assert (later.shown(0), notes(later.history)) == (['search_tools', 'sky_forecast'], ['Loaded: sky_forecast.'])

    written = json.loads((await run(preloading(sky()), prompt=WEATHER)).result.all_messages_json())
    of_one_run = {'timestamp': None, 'record_id': None}
    assert written[0]['parts'][-1] | of_one_run == json.loads(stored)[0]['parts'][-1] | of_one_run
