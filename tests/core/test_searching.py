"""A run asks only the upstreams that it needs."""

import asyncio
import time
from collections import Counter

import pytest
from mcp.server import MCPServer
from mcp.server.mcpserver import Context

from pydantic_ai_mcp_gateway import GatewayToolset, ToolMatch, Upstream, create_gateway
from pydantic_ai_mcp_gateway.catalog import cache
from pydantic_ai_mcp_gateway.transports import move_on_after
from tests.support.clients import ask, client
from tests.support.hosting import answering, tool, unused_url
from tests.support.model import User, call, eventually, run, search, use, user_header
from tests.support.servers import with_tools

pytestmark = pytest.mark.usefixtures('also_behind_wrappers')

TOPICS = {'crm': 'list_deals', 'sky': 'forecast_weather', 'bank': 'pay_bill'}
DEALS = search('list deals'), call('crm_list_deals')


@pytest.fixture(params=['modern', 'session'])
def hosts(request, host):
    return {name: host(with_tools({topic: None}), request.param) for name, topic in TOPICS.items()}


@pytest.fixture
def later():
    """Ages the lists that have been read so far."""

    def age(seconds, gateway):
        entries = gateway._gateway.catalog._entries._entries
        for key, entry in list(entries.items()):
            entries[key] = cache.Entry(entry.listing, None, entry.listed_at - seconds, None, False, read_at=0)

    return age


def gateway_of(hosts, **options):
    return GatewayToolset({name: it.url for name, it in hosts.items()}, headers=user_header, **options)


async def settled(hosts, kept=1):
    """Wait until only so many sessions are open, and forget the requests so far."""

    def open_sessions():
        counts = Counter(seen.method or seen.verb for it in hosts.values() for seen in it.seen)
        return counts['initialize'] - counts['DELETE']

    await eventually(lambda: open_sessions() <= kept)
    for it in hosts.values():
        it.seen.clear()


def counts(hosts):
    return {name: len(it.seen) for name, it in hosts.items()}


@pytest.mark.parametrize('user', ['ada', 'bo'], ids=['returning', 'new'])
async def test_a_returning_or_new_user_asks_only_the_upstream_that_they_need(hosts, later, user):
    async with gateway_of(hosts) as gateway:
        await run(gateway, *DEALS)
        await settled(hosts)
        later(65, gateway)
        outcome = await run(gateway, *DEALS, user=user)
        assert outcome.answers == ['ran list_deals']
        assert len(hosts['crm'].seen) in ((2,) if hosts['crm'].era == 'modern' else (4, 5))  # With its event stream.
        assert (counts(hosts)['sky'], counts(hosts)['bank'], len(hosts['crm'].requests('tools/list'))) == (0, 0, 1)
    assert outcome.searches[0]['message'].startswith('If no tool fits, another search will also ask these servers')
    assert outcome.searches[0]['message'].endswith(': sky, bank.' if user == 'bo' else ': crm, sky, bank.')


def listers(hosts, user):
    """The upstreams that have been asked for this user's list."""
    return [
        name for name, it in hosts.items() if any(one.headers['x-user'] == user for one in it.requests('tools/list'))
    ]


WRAPPERS = {
    'plain': lambda gateway: gateway,
    'filtered': lambda gateway: gateway.filtered(lambda ctx, tool: tool.name != 'bank_pay_bill'),
}


@pytest.mark.parametrize('wrapper', WRAPPERS)
@pytest.mark.parametrize('user', ['ada', 'bo'], ids=['returning', 'new'])
@pytest.mark.parametrize(
    ('searches', 'asks_all'),
    [
        ([['show the deals of last quarter, quickly']], False),
        ([['crm']], False),
        ([['list deals', 'deals']], False),
        ([['list deals', 'launch rocket']], True),
        ([['list deals'], ['open deals']], True),
    ],
    ids=['other words', "an upstream's name", 'one match for two queries', 'no match', 'a second search'],
)
async def test_which_upstreams_a_search_asks(host, later, wrapper, user, searches, asks_all):
    hosts = {name: host(with_tools({topic: None})) for name, topic in TOPICS.items()}
    async with gateway_of(hosts) as gateway:
        await run(gateway, *DEALS)
        await settled(hosts)
        later(65, gateway)
        outcome = await run(WRAPPERS[wrapper](gateway), *(search(*queries) for queries in searches), user=user)
    assert outcome.found[0] == ['crm_list_deals']
    assert ('another search' in outcome.searches[-1].get('message', '')) != asks_all
    assert listers(hosts, user) == (list(TOPICS) if asks_all else ['crm'] if user == 'bo' else [])


async def test_a_new_run_of_a_conversation_has_a_first_search_again(hosts, later):
    async with gateway_of(hosts) as gateway:
        before = await run(gateway, *DEALS)
        await settled(hosts)
        later(65, gateway)
        await run(gateway, search('open deals'), message_history=before.history)
    assert listers(hosts, 'ada') == []


async def test_the_applications_own_search_is_on_current_lists(hosts, later):
    async with gateway_of(hosts) as gateway:
        await run(gateway, *DEALS)
        await settled(hosts)
        later(65, gateway)
        for user in ('ada', 'bo'):
            await gateway.search('list deals', deps=User(user))
            assert listers(hosts, user) == list(TOPICS)


async def test_an_application_lists_what_one_user_has(hosts):
    answering(hosts['bank'], list=lambda seen: {'tools': [tool(f'audit_{seen.headers["x-user"]}')]})
    upstreams = {
        name: Upstream(it.url, deny=lambda ctx, it: ctx.deps.name == 'bo' and 'deals' in it.name)
        for name, it in hosts.items()
    }
    async with GatewayToolset({**upstreams, 'down': unused_url()}, headers=user_header) as gateway:
        assert await gateway.list_tools(deps=User('ada')) == [
            ToolMatch('crm_list_deals', 'crm', 'list_deals', 0),
            ToolMatch('sky_forecast_weather', 'sky', 'forecast_weather', 0),
            ToolMatch('bank_audit_ada', 'bank', 'audit_ada', 0),
        ]
        assert [it.name for it in await gateway.list_tools(deps=User('bo'))] == [
            'sky_forecast_weather',
            'bank_audit_bo',
        ]


async def test_a_served_client_that_searches_again_has_every_upstream_asked(hosts, host):
    url = host(create_gateway({name: it.url for name, it in hosts.items()}, forward_headers=['x-user'])).url
    async with client(url, {'X-User': 'ada'}) as connected:
        await ask(connected, 'discover_tools', query='list deals')
    async with client(url, {'X-User': 'bo'}) as connected:
        first = await ask(connected, 'discover_tools', query='show deals of last quarter')
        assert (first['yet_to_answer'], listers(hosts, 'bo')) == (['sky', 'bank'], ['crm'])
        assert 'search again' in first['message']
        second = await ask(connected, 'discover_tools', query='open deals')
        assert (second.keys(), listers(hosts, 'bo')) == ({'tools'}, list(TOPICS))


@pytest.mark.parametrize('why', ['explicit ttl', 'a day old', 'nothing fits'])
async def test_all_lists_are_read_again_when_there_is_a_reason(hosts, later, why):
    async with gateway_of(hosts, catalog_ttl=60 if why == 'explicit ttl' else None) as gateway:
        await run(gateway, *DEALS)
        await settled(hosts)
        later(90_000 if why == 'a day old' else 65, gateway)
        await run(gateway, search('launch rocket' if why == 'nothing fits' else 'list deals'))
        await eventually(lambda: all(it.requests('tools/list') for it in hosts.values()))


@pytest.mark.parametrize('why', ["the gateway's ttl", "the upstream's ttl", 'lists have differed'])
async def test_no_hint_stands_in_for_a_new_users_list_when_there_is_a_reason(hosts, why):
    if why == 'lists have differed':
        answering(
            hosts['bank'], list=lambda seen: {'tools': [tool('audit' if seen.headers['x-user'] == 'bo' else 'pay')]}
        )
    upstreams = {name: it.url for name, it in hosts.items()}
    upstreams['bank'] = Upstream(hosts['bank'].url, catalog_ttl=600 if why == "the upstream's ttl" else None)
    ttl = 600 if why == "the gateway's ttl" else None
    async with GatewayToolset(upstreams, headers=user_header, catalog_ttl=ttl) as gateway:
        for user in ('ada', 'bo', 'cy', 'di'):
            await run(gateway, search('bank'), user=user)
        await run(gateway, *DEALS, user='new')
    asked = [name for name, it in hosts.items() if any(seen.headers.get('x-user') == 'new' for seen in it.seen)]
    assert asked == (['crm', 'sky', 'bank'] if ttl else ['crm', 'bank'])


async def test_a_tool_that_has_gone_from_an_old_list_is_not_called_and_then_not_offered(hosts, later):
    async with gateway_of(hosts) as gateway:
        await run(gateway, *DEALS)
        await settled(hosts)
        answering(hosts['crm'], list={'tools': []})
        later(65, gateway)
        outcome = await run(gateway, *DEALS)
    assert outcome.found == [['crm_list_deals']] and hosts['crm'].requests('tools/call') == []
    assert "There is no tool named 'crm_list_deals'" in str(outcome.history[4].parts[0].content)
    assert outcome.shown(2) == ['search_tools']


async def test_another_users_list_is_never_shown_and_a_tool_of_ones_own_is_found(hosts):
    async def slowly_for_bo(seen):
        await asyncio.sleep(0.6 * (seen.headers['x-user'] == 'bo'))
        return {'tools': [tool('launch_rocket' if seen.headers['x-user'] == 'bo' else 'list_salaries')]}

    answering(hosts['bank'], list=slowly_for_bo)
    async with gateway_of(hosts) as gateway:
        await run(gateway, *DEALS)
        assert (await run(gateway, search('launch rocket'), user='bo')).found == [['bank_launch_rocket']]
        for user, query in (('bo', 'list deals'), ('bo', 'list salaries')):
            assert 'salaries' not in str((await run(gateway, search(query), user=user)).searches)


@pytest.mark.parametrize('front', ['toolset', 'server'])
async def test_a_new_user_does_not_wait_for_a_slow_upstream_with_a_lesser_match(hosts, host, front):
    async def never_for_bo(seen):
        if seen.headers['x-user'] == 'bo':
            await asyncio.Event().wait()
        return {'tools': [tool('list_old_deals_of_banks')]}

    answering(hosts['bank'], list=never_for_bo)
    upstreams = {name: Upstream(it.url, connect_timeout=500) for name, it in hosts.items()}
    if front == 'toolset':
        async with GatewayToolset(upstreams, headers=user_header) as gateway:
            assert (await run(gateway, *DEALS)).found == [['crm_list_deals', 'bank_list_old_deals_of_banks']]
            outcome = await run(gateway, *DEALS, user='bo')
        assert (outcome.found, 'bank.' in outcome.searches[0]['message']) == ([['crm_list_deals']], True)
        assert 'old_deals' not in str(outcome.searches)
    else:
        url = host(create_gateway(upstreams, forward_headers=['x-user'])).url
        for user in ('ada', 'bo'):
            async with client(url, {'X-User': user}) as connected:
                answer = await ask(connected, 'discover_tools', query='list deals')
        assert ([it['name'] for it in answer['tools']], answer['yet_to_answer']) == (
            ['crm_list_deals'],
            ['sky', 'bank'],
        )


async def test_only_the_session_that_was_called_stays_open(host):
    hosts = {name: host(with_tools({topic: None}), 'session') for name, topic in TOPICS.items()}
    async with gateway_of(hosts) as gateway:
        await run(gateway, *DEALS)
        await eventually(lambda: [it.seen[-1].verb == 'DELETE' for it in hosts.values()] == [False, True, True])
    assert [len(it.requests('initialize')) for it in hosts.values()] == [1, 1, 1]


async def test_of_a_crowd_of_first_users_one_lists_everything(hosts, monkeypatch):
    monkeypatch.setattr(cache, '_WAIT_FOR_A_FIRST_LIST', 500)
    async with gateway_of(hosts) as gateway:
        outcomes = await asyncio.gather(*(run(gateway, *DEALS, user=f'user{n}') for n in range(8)))
    assert [it.answers for it in outcomes] == [['ran list_deals']] * 8
    assert [len(it.requests('tools/list')) for it in hosts.values()] == [8, 1, 1]


async def test_time_that_the_event_loop_spends_on_other_work_counts_against_no_server():
    with move_on_after(0.5) as waiting:
        for _ in range(3):
            time.sleep(0.3)
            await asyncio.sleep(0.001)
    assert not waiting.cancelled_caught


async def test_one_subscription_tells_all_users_of_a_new_tool(host):
    server = MCPServer('shop')
    server.http_app = lambda transport: server.streamable_http_app()

    @server.tool()
    async def grow(ctx: Context) -> str:
        server.add_tool(lambda: 'green', name='sprout')
        await ctx.notify_tools_changed()
        return 'grown'

    async def found():
        await run(gateway, *use('shop_grow'), user='bo')
        return (await run(gateway, search('sprout'))).found == [['shop_sprout']]

    upstream = host(server)
    gateway = GatewayToolset({'shop': upstream.url}, headers=user_header, catalog_ttl=3600)
    assert (await run(gateway, search('sprout'))).found == [[]]
    assert upstream.requests('subscriptions/listen') == []  # It would not outlast the run.
    async with gateway:
        await eventually(found)
    assert len(upstream.requests('subscriptions/listen')) == 1
