"""A server that fails costs only its own tools, and only for as long as it fails."""

import asyncio
import itertools
import os
import signal

import pytest
from fastmcp.client.transports import StdioTransport
from inline_snapshot import snapshot
from mcp.client import oauth
from pydantic_ai.mcp import MCPToolset
from starlette.responses import PlainTextResponse, Response

from pydantic_ai_mcp_gateway import (
    GatewayToolset,
    LimitExceededError,
    Limits,
    Upstream,
    UpstreamTimeoutError,
    UpstreamUnavailableError,
)
from pydantic_ai_mcp_gateway.transports import sockets
from tests.support.hosting import answering, unused_url
from tests.support.model import (
    Script,
    User,
    agent_with,
    call,
    context,
    events,
    eventually,
    is_running,
    run,
    search,
    use,
    user_header,
)
from tests.support.servers import READ_ONLY, office, small_stdio

UNKNOWN = 'The outcome is unknown: the call may have run, so check before you repeat it.'


async def never(seen):
    await asyncio.Event().wait()


async def test_the_run_goes_on_and_the_search_names_what_is_down(host, tmp_path, caplog):
    hanging = host()
    hanging.intercept = never
    gateway = GatewayToolset(
        {
            'refused': unused_url(),
            'missing': StdioTransport('no-such-program', []),
            'dying': small_stdio('die=no licence'),
            'hanging': Upstream(hanging.url, connect_timeout=0.5),
            'stuck': Upstream(small_stdio(f'wait_for={tmp_path / "never"}'), connect_timeout=0.5),
            'office': host().url,
        }
    )
    outcome = await run(gateway, *use('office_whoami'))
    assert outcome.answers == ['nobody']
    assert outcome.searches[0]['message'] == snapshot(
        "Some servers are unavailable, so the tool that you need may exist but be out of reach for now. Upstream 'refused' cannot be reached. Upstream 'missing' cannot be started. Upstream 'dying' exited. Upstream 'hanging' did not answer within its `connect_timeout` of 0.5 s. Upstream 'stuck' did not answer within its `connect_timeout` of 0.5 s."
    )
    status = gateway.status()
    assert [it.state for it in status.values()] == ['down'] * 5 + ['ready']
    assert 'no-such-program' in status['missing'].last_error
    assert 'Cannot start: no licence' in status['dying'].last_error
    assert len([record for record in caplog.records if record.name == 'pydantic_ai_mcp_gateway']) == 5
    assert len({request.instructions for request in outcome.requests}) == 1


@pytest.mark.parametrize('warm', [True, False])
async def test_the_next_runs_do_not_try_the_dead_again(host, log, tmp_path, warm):
    hanging = host()
    hanging.intercept = never
    stuck = small_stdio(f'log={log}', f'wait_for={tmp_path / "never"}')
    upstreams = {'hanging': Upstream(hanging.url, connect_timeout=2), 'stuck': Upstream(stuck, connect_timeout=2)}
    gateway = GatewayToolset(upstreams)
    if warm:
        await gateway.__aenter__()
    await run(gateway, search('anything'))
    tried = len(hanging.seen)
    for _ in range(3):
        message = (await run(gateway, search('anything'))).searches[0]['message']
        assert "'hanging'" in message and "'stuck'" in message
    assert (len(hanging.seen), len(events(log, 'start'))) == (tried, 1)
    if warm:
        await gateway.__aexit__()


async def test_a_hang_holds_back_one_user_and_then_everyone(host):
    upstream, patient = host(), ['ada']

    async def hang_for_some(seen):
        return None if seen.headers['x-user'] in patient else await never(seen)

    upstream.intercept = hang_for_some
    async with GatewayToolset({'office': Upstream(upstream.url, connect_timeout=2)}, headers=user_header) as gateway:
        assert await gateway.search('whoami', ctx=context('bo')) == []
        await eventually(lambda: gateway.search('whoami', ctx=context('ada')))
        await asyncio.gather(*(gateway.search('whoami', ctx=context(user)) for user in ('cy', 'di')))
        assert await gateway.search('whoami', ctx=context('ed')) == []
        assert await gateway.search('whoami', ctx=context('ada')) != []
    assert 'ed' not in {seen.headers['x-user'] for seen in upstream.seen}


async def test_a_header_that_varies_does_not_turn_one_users_hang_into_everyones(host):
    async def hang_for_bo(seen):
        return await never(seen) if seen.headers['x-user'] == 'bo' else None

    def headers(ctx):
        return {**user_header(ctx), 'X-Request-Id': str(next(request_ids))}

    async def search_as(user):
        return await gateway.search('whoami', ctx=context(user, user_id=user))

    upstream, request_ids = host(), itertools.count()
    upstream.intercept = hang_for_bo
    async with GatewayToolset({'office': Upstream(upstream.url, connect_timeout=2)}, headers=headers) as gateway:
        assert await asyncio.gather(search_as('bo'), search_as('bo')) == [[], []]
        await search_as('ada')
        await eventually(lambda: any(seen.headers['x-user'] == 'ada' for seen in upstream.seen), seconds=5)


async def test_retries_back_off_with_jitter(log, monkeypatch):
    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

    monkeypatch.setattr('pydantic_ai_mcp_gateway.connections.health.time', clock := Clock())
    gateway, tried_at = GatewayToolset({'dying': small_stdio(f'log={log}', 'die=x')}), []
    while clock.now < 130:
        starts = len(events(log, 'start'))
        await gateway.search('anything')
        tried_at += [clock.now] * (len(events(log, 'start')) > starts)
        clock.now += 0.05
    waits = [later - earlier for earlier, later in itertools.pairwise(tried_at)]
    ratios = [wait / nominal for wait, nominal in zip(waits, [1, 2, 4, 8, 16, 30, 30], strict=False)]
    assert len(ratios) == 7 and all(0.75 <= ratio <= 1.31 for ratio in ratios)
    assert len({round(ratio, 2) for ratio in ratios}) > 1


@pytest.mark.parametrize('how', ['refusing', 'hanging', 'failing'])
async def test_an_upstream_rejoins_when_it_recovers(upstream, how):
    async def fail(seen):
        return Response(status_code=503)

    upstream.intercept = {'hanging': never, 'failing': fail}.get(how)
    if how == 'refusing':
        upstream.stop()
    async with GatewayToolset({'office': Upstream(upstream.url, connect_timeout=1)}) as gateway:
        assert (await gateway.search('whoami'), gateway.status()['office'].state) == ([], 'down')
        upstream.intercept = None
        if how == 'refusing':
            upstream.start()
        await eventually(lambda: gateway.search('whoami'))
    assert gateway.status()['office'].state == 'ready'


async def test_known_tools_stay_through_an_outage_and_their_calls_say_what_is_wrong(upstream):
    async with GatewayToolset({'office': upstream.url}) as gateway:
        history = (await run(gateway, *use('office_count'))).history
        upstream.stop()
        await asyncio.sleep(0.05)
        outcome = await run(gateway, *[call('office_count')] * 3, search('whoami'), message_history=history)
    assert outcome.answers == ["Upstream 'office' cannot be reached."] * 3
    assert outcome.found == [['office_whoami']]
    assert "Upstream 'office' cannot be reached." in outcome.searches[0]['message']
    elsewhere = await run(GatewayToolset({'office': upstream.url}), call('office_count'), message_history=history)
    assert elsewhere.answers == ["Upstream 'office' cannot be reached."]


async def test_a_slow_revalidation_does_not_hold_up_the_search(host):
    upstream = host()
    async with GatewayToolset({'office': Upstream(upstream.url, connect_timeout=80, catalog_ttl=0.01)}) as gateway:
        first = await gateway.search('whoami')
        upstream.intercept = never
        await asyncio.sleep(0.02)
        assert await gateway.search('whoami') == await gateway.search('whoami') == first
        assert gateway.status()['office'].last_error is None
    assert len(upstream.requests('tools/list')) == 2


async def test_a_required_upstream_that_is_down_fails_the_run_before_the_model_is_asked(upstream):
    agent = agent_with(GatewayToolset({'office': Upstream(upstream.url, required=True)}))
    assert (await run(agent, *use('office_whoami'))).answers == ['nobody']
    upstream.stop()
    model = Script()
    with pytest.raises(UpstreamUnavailableError, match="'office' cannot be reached"):
        await agent.run('Go.', model=model, deps=User())
    assert model.requests == []


async def test_stdio_servers_start_a_few_at_a_time_and_the_queue_is_not_timed(log):
    upstreams = {f's{n}': Upstream(small_stdio(f'log={log}', 'delay=0.4'), connect_timeout=2) for n in range(14)}
    gateway = GatewayToolset(upstreams, limits=Limits(max_starting=2))
    assert len(await gateway.search('pid', limit=50)) == 14
    starting = peak = 0
    for line in log.read_text().splitlines():
        starting += line.startswith('start') - line.startswith('ready')
        peak = max(peak, starting)
    assert peak == 2


async def test_a_late_server_joins_later(log, tmp_path):
    late = small_stdio(f'log={log}', f'wait_for={tmp_path / "go"}')
    async with GatewayToolset({'late': Upstream(late, connect_timeout=1)}) as gateway:
        assert await gateway.search('pid') == []
        (tmp_path / 'go').touch()
        await eventually(lambda: gateway.search('pid'))
    assert len(events(log, 'start')) == 1


@pytest.mark.parametrize('lost_as', ['sse', 404, 400, 'plain 400'])
async def test_after_a_restart_ten_parallel_calls_open_one_session(host, lost_as):
    upstream = host(era='sse' if lost_as == 'sse' else 'session')

    async def restart():
        old = upstream.seen[-1].headers.get('mcp-session-id')

        async def as_typescript_servers_do(seen):
            if seen.headers.get('mcp-session-id') == old:
                plain = PlainTextResponse('Invalid or missing session ID', 400)
                return seen.error(-32000, 'Bad Request: No valid session ID provided', 400) if lost_as == 400 else plain

        upstream.intercept = None if lost_as in ('sse', 404) else as_typescript_servers_do
        await asyncio.to_thread(upstream.restart)

    calls = [call('office_send_invoice', customer=str(n)) for n in range(10)]
    outcome = await run(GatewayToolset({'office': upstream.url}), search('invoice'), restart, calls)
    assert outcome.answers == [f'sent to {n}' for n in range(10)]
    assert (len(upstream.requests('initialize')), len(upstream.server.writes)) == (2, 10)


async def test_a_session_is_recovered_under_the_sdks_oauth_too(host):
    upstream = host(era='session')
    auth = oauth.OAuthApp('test', store=oauth.InMemoryOAuthStore()).auth(upstream.url, user_id='ada')
    steps = search('invoice'), lambda: asyncio.to_thread(upstream.restart), call('office_send_invoice', customer='a')
    assert (await run(GatewayToolset({'office': Upstream(upstream.url, auth=auth)}), *steps)).answers == ['sent to a']


@pytest.mark.parametrize(('before', 'after'), [('modern', 'modern'), ('modern', 'session'), ('session', 'modern')])
async def test_a_server_may_come_back_in_either_era(host, before, after):
    upstream = host(era=before)

    async def only_modern(seen):
        return seen.error(-32022, 'Unsupported protocol version', 400) if seen.method == 'initialize' else None

    async def restart():
        upstream.era, upstream.intercept = after, only_modern if after == 'modern' else None
        await asyncio.to_thread(upstream.restart)

    steps = search('invoice'), restart, call('office_send_invoice', customer='a')
    assert (await run(GatewayToolset({'office': upstream.url}), *steps)).answers == ['sent to a']
    assert len(upstream.server.writes) == 1


async def test_a_crashed_stdio_server_is_restarted_and_its_stderr_reaches_only_the_application(log, tmp_path):
    gateway = GatewayToolset({'small': small_stdio(f'log={log}', log_file=tmp_path / 'stderr')})
    outcome = await run(gateway, *use('small_crash'), *use('small_count'))
    assert outcome.answers == [f"Upstream 'small' exited. {UNKNOWN}", 1]
    assert events(log, 'call') == ['crash', 'count']
    assert 'out of toner' in gateway.status()['small'].last_error
    assert 'out of toner' in (tmp_path / 'stderr').read_text()


async def test_a_stdio_server_killed_between_calls_costs_nothing_if_it_held_nothing(log):
    async def kill():
        os.kill(pid := int(events(log, 'start')[-1]), signal.SIGKILL)
        await eventually(lambda: not is_running(pid))

    steps = *use('small_repeat', text='read'), kill, [call('small_count')] * 10
    outcome = await run(GatewayToolset({'small': small_stdio(f'log={log}')}), *steps)
    assert (sorted(outcome.answers[1:]), len(events(log, 'start'))) == ([*range(1, 11)], 2)


async def test_a_frozen_stdio_server_is_replaced(log):
    def freeze():
        os.kill(int(events(log, 'start')[0]), signal.SIGSTOP)

    def replaced():
        return eventually(lambda: not is_running(events(log, 'start')[0]))

    gateway = GatewayToolset({'small': Upstream(small_stdio(f'log={log}'), timeout=1, connect_timeout=2)})
    outcome = await run(
        gateway, search('small_count', 'small_pid'), freeze, call('small_pid'), replaced, call('small_count')
    )
    assert outcome.answers == ["Upstream 'small' did not answer within its `timeout` of 1 s.", 1]


async def test_a_stdio_server_that_answers_a_ping_keeps_its_state_after_a_time_out(log):
    def pinged():
        return eventually(lambda: events(log, 'ping'))

    gateway = GatewayToolset({'small': Upstream(small_stdio(f'log={log}'), timeout=1)})
    outcome = await run(gateway, *use('small_count'), *use('small_hang'), pinged, call('small_count'))
    assert (outcome.answers[-1], len(events(log, 'start'))) == (2, 1)


async def test_an_event_stream_that_has_gone_silent_is_replaced(host):
    upstream, streams, silent = host(era='sse'), [], set()
    app = upstream._app

    async def drop_events(scope, receive, send):
        async def unless_silent(message):
            if send not in silent:
                await send(message)

        if scope['method'] == 'GET':
            streams.append(send)
        await app(scope, receive, unless_silent)

    async def answers():
        return (await run(gateway, *use('office_whoami'), user_id='ada')).answers == ['nobody']

    upstream._app = drop_events
    async with GatewayToolset(
        {'office': Upstream(upstream.url, scope='user', timeout=1, connect_timeout=2)}
    ) as gateway:
        assert await answers()
        silent.update(streams)
        assert not await answers()
        await eventually(answers)
    assert len(streams) == 2


async def test_an_sse_post_that_breaks_is_a_dropped_connection_even_while_the_stream_lives(host):
    async def break_the_first_call(seen):
        if seen.method == 'tools/call' and len(upstream.requests('tools/call')) == 1:
            upstream.drop_sockets(but='GET')
            await never(seen)

    upstream = host(era='sse')
    upstream.intercept = break_the_first_call
    assert (await run(GatewayToolset({'office': upstream.url}), *use('office_whoami'))).answers == ['nobody']
    assert len(upstream.requests('initialize')) == 2


async def test_a_write_whose_answer_is_lost_runs_once_but_a_read_is_repeated(upstream):
    runs = []

    async def commit_and_drop(name: str) -> str:
        runs.append(name)
        if runs.count(name) == 1:
            upstream.drop_sockets()
        return 'answered'

    upstream.server.tool(commit_and_drop, name='write')
    upstream.server.tool(commit_and_drop, name='read', annotations=READ_ONLY)
    upstream.server.tool(commit_and_drop, name='put', annotations={'idempotentHint': True})
    steps = [step for name in ('write', 'read', 'put') for step in use(f'office_{name}', name=name)]
    outcome = await run(GatewayToolset({'office': upstream.url}), *steps)
    assert outcome.answers == [f"Upstream 'office' dropped the connection. {UNKNOWN}", 'answered', 'answered']
    assert runs == ['write', 'read', 'read', 'put', 'put']


@pytest.mark.parametrize(('breaks', 'answer'), [(2, 'nobody'), (3, "Upstream 'office' dropped the connection.")])
async def test_a_read_outlasts_a_retry_that_meets_another_broken_socket(host, breaks, answer):
    async def drop(seen):
        if seen.method == 'tools/call' and len(upstream.requests('tools/call')) <= breaks:
            upstream.drop_sockets()
            await never(seen)

    upstream = host()
    upstream.intercept = drop
    assert (await run(GatewayToolset({'office': upstream.url}), *use('office_whoami'))).answers == [answer]


async def test_while_the_event_loop_lags_a_write_takes_a_new_socket(host, monkeypatch):
    def lag():
        monkeypatch.setattr(sockets, '_MAX_LAG', 0)

    upstream = host()
    monkeypatch.setattr(sockets, '_MAX_LAG', 60)
    steps = search('count', 'whoami'), call('office_count'), lag, call('office_count'), call('office_whoami')
    await run(GatewayToolset({'office': upstream.url}), *steps)
    earlier = [seen.client_port for seen in upstream.seen]
    assert [earlier.count(seen.client_port) > 1 for seen in upstream.requests('tools/call')] == [True, False, True]


async def test_a_crowd_of_new_users_lists_a_few_at_a_time(host):
    listing, most = 0, 0

    async def slowly(seen):
        nonlocal listing, most
        if seen.method == 'tools/list':
            listing += 1
            most = max(most, listing)
            await asyncio.sleep(0.3)
            listing -= 1

    upstream = host()
    upstream.intercept = slowly
    gateway = GatewayToolset({'office': upstream.url}, headers=user_header, limits=Limits(max_listing=3))
    assert all(await asyncio.gather(*(gateway.search('whoami', ctx=context(f'user{n}')) for n in range(9))))
    assert most == 3


async def test_those_who_queue_to_list_a_server_that_hangs_do_not_each_wait_for_it(host):
    upstream = host()
    upstream.intercept = never
    upstreams = {'office': Upstream(upstream.url, connect_timeout=1)}
    gateway = GatewayToolset(upstreams, headers=user_header, limits=Limits(max_listing=2))
    assert not any(await asyncio.gather(*(gateway.search('whoami', ctx=context(f'user{n}')) for n in range(12))))
    assert len({seen.headers['x-user'] for seen in upstream.seen}) <= 3


async def test_a_refusal_in_a_later_round_of_a_call_does_not_start_it_again(host):
    async def refuse_the_answer(seen):
        return Response(status_code=401) if 'inputResponses' in seen.params else None

    async def answer(*_):
        return {'value': 'yes'}

    upstream = host()
    upstream.intercept = refuse_the_answer
    gateway = GatewayToolset({'office': MCPToolset(upstream.url, elicitation_handler=answer)})
    assert UNKNOWN in (await run(gateway, *use('office_interview', topic='x'))).answers[0]
    assert len(upstream.requests('tools/call')) == 2


async def test_one_call_that_hangs_times_out_and_is_cancelled_while_four_return(upstream):
    calls = [call('office_hang'), *(call('office_repeat', text=str(n)) for n in range(4))]
    gateway = GatewayToolset({'office': Upstream(upstream.url, timeout=1.5)})
    outcome = await run(gateway, search('hang', 'repeat'), calls, lambda: eventually(upstream.server.cancelled.is_set))
    assert outcome.answers == [f"Upstream 'office' did not answer within its `timeout` of 1.5 s. {UNKNOWN}", *'0123']
    assert gateway.status()['office'].state == 'ready'


async def test_a_call_that_hangs_over_stdio_or_in_process_is_cancelled_too(log):
    server = office()
    upstreams = {'small': Upstream(small_stdio(f'log={log}'), timeout=0.3), 'office': Upstream(server, timeout=0.3)}
    async with GatewayToolset(upstreams, tool_error_behavior='error') as gateway:
        for name in upstreams:
            with pytest.raises(UpstreamTimeoutError) as raised:
                await run(gateway, *use(f'{name}_hang'))
            assert raised.value.may_have_run
        await eventually(lambda: events(log, 'notifications/cancelled') and server.cancelled.is_set())


@pytest.mark.parametrize('quirk', ['probe=odd', 'probe=silence', 'probe=exit', 'banner'])
async def test_stdio_servers_that_mishandle_the_version_probe_connect(quirk):
    gateway = GatewayToolset({'small': Upstream(small_stdio(quirk), connect_timeout=2)})
    assert (await run(gateway, *use('small_count'))).answers == [1]


@pytest.mark.parametrize('quirk', [500, 403, 404, 200, 'silence', 'drop'])
async def test_http_servers_that_mishandle_the_version_probe_connect(host, quirk):
    async def mishandle(seen):
        if seen.method == 'server/discover':
            if quirk == 'drop':
                upstream.drop_sockets()
            return await never(seen) if quirk in ('silence', 'drop') else PlainTextResponse('What?', quirk)

    upstream = host(era='session')
    upstream.intercept = mishandle
    gateway = GatewayToolset({'office': Upstream(upstream.url, connect_timeout=3)})
    for _ in range(2):
        assert (await run(gateway, *use('office_count'))).answers == [1]
    assert len(upstream.requests('server/discover')) == 1


async def test_an_answer_that_is_not_mcp_fails_only_its_call(host):
    answers = [
        lambda seen: seen.answer({'content': 'not a list'}),
        lambda seen: Response('{"jsonrpc": ', media_type='application/json'),
        lambda seen: Response('<h1>Hello</h1>', media_type='text/html'),
        lambda seen: Response(status_code=202),
    ]

    async def garble(seen):
        return answers.pop()(seen) if seen.params.get('name') == 'count' else None

    upstream = host()
    upstream.intercept = garble
    gateway = GatewayToolset({'office': upstream.url, 'small': small_stdio()})
    outcome = await run(
        gateway, search('office_count'), *[call('office_count')] * 4, *use('small_garble'), *use('office_whoami')
    )
    assert [answer.removesuffix(f' {UNKNOWN}') for answer in outcome.answers] == snapshot(
        [
            "Upstream 'office' sent an answer that is not valid MCP.",
            "Upstream 'office' sent an answer that is not valid MCP: <h1>Hello</h1>.",
            'Upstream \'office\' sent an answer that is not valid MCP: {"jsonrpc":.',
            'not a list',
            'Upstream \'small\' sent an answer that is not valid MCP: {"jsonrpc": "2.0", "id": 4, "result": "not an object"}.',
            'nobody',
        ]
    )


async def test_a_protocol_error_lets_the_model_try_again_as_with_mcp_toolset(host):
    async def reject(seen):
        return seen.error(-32602, 'Give a reason.') if seen.method == 'tools/call' else None

    upstream = host()
    upstream.intercept = reject
    gateway = GatewayToolset({'office': upstream.url}, tool_error_behavior='retry')
    ours = (await run(gateway, *use('office_count'))).parts[-1]
    theirs = (await run(MCPToolset(upstream.url), call('count'))).parts[-1]
    assert ours.content == "Upstream 'office' answered with error -32602: Give a reason."
    assert ours.outcome == theirs.outcome != 'failed'


async def test_a_url_that_is_no_mcp_endpoint_says_so(host):
    gateway = GatewayToolset({'wrong': f'{host().url}/wrong', 'wrong_sse': f'{host().url}/sse'})
    assert (await run(gateway, search('anything'))).searches[0]['message'] == snapshot(
        "No tool matched \"anything\". Try other words. Some servers are unavailable, so the tool that you need may exist but be out of reach for now. Upstream 'wrong' rejected the request (HTTP 404). Upstream 'wrong_sse' rejected the request (HTTP 404)."
    )


async def test_when_every_connection_is_busy_the_limit_is_named():
    upstreams = {'first': small_stdio(), 'second': Upstream(small_stdio(), timeout=2)}
    async with GatewayToolset(upstreams, limits=Limits(max_processes=1), tool_error_behavior='error') as gateway:
        history = (await run(gateway, search('first_hang', 'second_count', 'first_pid'))).history
        calls = [call('first_hang'), call('second_count')]
        with pytest.raises(LimitExceededError, match=r'all 1 of `Limits.max_processes` are busy'):
            await run(gateway, call('first_pid'), calls, message_history=history)


@pytest.mark.parametrize(
    ('code', 'message', 'is_unknown'),
    [(-32001, 'Request timed out', True), (-32000, 'MCP error -32000: Connection closed', True), (-32000, 'No', False)],
)
async def test_a_proxy_that_has_given_up_on_a_write_leaves_its_outcome_unknown(host, code, message, is_unknown):
    upstream = answering(host(), call=lambda seen: seen.error(code, message))
    outcome = await run(GatewayToolset({'office': upstream.url}, tool_error_behavior='retry'), *use('office_count'))
    assert (UNKNOWN in outcome.answers[0], outcome.parts[-1].outcome == 'failed') == (is_unknown, is_unknown)


async def test_failed_results_of_one_tool_do_not_end_the_run(host):
    outcome = await run(GatewayToolset({'office': host().url}), *use('office_fail'), *[call('office_fail')] * 3)
    assert (outcome.result.output, len(outcome.answers)) == ('done', 4)
