"""Nothing of one user's reaches another."""

import asyncio
import gc
import logging
import traceback

import httpx
import pytest
from inline_snapshot import snapshot
from pydantic_ai.mcp import MCPToolset
from pydantic_ai.toolsets import DynamicToolset
from starlette.responses import RedirectResponse, Response

from pydantic_ai_mcp_gateway import CredentialsError, GatewayToolset, Limits, Upstream, UpstreamStatusError
from tests.support.hosting import unused_url
from tests.support.model import (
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
from tests.support.per_user_lists import ListsWhoAsks, OnlyForAdmins
from tests.support.servers import office, small_stdio, with_tools


def bearer(ctx):
    return {'Authorization': f'Bearer {ctx.deps.token}'}


def by_name(ctx):
    return ctx.deps.name


async def call_headers(ctx, call_tool, name, args):
    return await call_tool(name, args, headers=user_header(ctx), metadata={'user': ctx.deps.name})


async def async_header(ctx):
    await asyncio.sleep(0)
    return user_header(ctx)


def each_way(url):
    """Each way of giving headers, as the gateway to keep open and the toolset for the agent."""

    def office_at(source=url, **options):
        # Fifty first listings at once can outlast the default on a busy machine.
        return {'office': Upstream(source, connect_timeout=120, **options)}

    def own_toolset(ctx):
        return MCPToolset(url, headers=user_header(ctx))

    def both(*arguments, **options):
        return (gateway := GatewayToolset(*arguments, **options)), gateway

    plain = GatewayToolset(office_at())
    return {
        'gateway function': both(office_at(), headers=async_header),
        'upstream function': both(office_at(headers=async_header)),
        'toolset function': both(office_at(MCPToolset(url, headers=user_header))),
        'view factory': (plain, lambda ctx: plain.with_headers(user_header(ctx))),
        'gateway factory': (plain, lambda ctx: GatewayToolset(office_at(), headers=user_header(ctx))),
        'source factory': both(office_at(own_toolset)),
        'dynamic source': both(office_at(DynamicToolset(own_toolset, per_run_step=False))),
        'hook': both(office_at(), process_tool_call=call_headers),
    }


WAYS = list(each_way('http://127.0.0.1/mcp'))


@pytest.mark.parametrize(
    ('way', 'era'), [*((way, 'modern') for way in WAYS), *((way, 'session') for way in WAYS[::3] + WAYS[-1:])]
)
async def test_200_overlapping_runs_by_50_users_each_carry_their_own_headers(host, way, era):
    server = office()
    server.add_middleware(ListsWhoAsks())
    upstream = host(server, era)
    gateway, toolset = each_way(upstream.url)[way]
    agent, users = agent_with(toolset), [f'user{n % 50}' for n in range(200)]
    at_once = asyncio.Semaphore(50)

    async def one(user):
        async with at_once:
            return await run(agent, search('listed', 'repeat'), call('office_repeat', text=user), user=user)

    async with gateway:
        outcomes = await asyncio.gather(*map(one, users))
    assert [outcome.answers for outcome in outcomes] == [[user] for user in users]
    calls = upstream.requests('tools/call')
    assert [seen.headers['x-user'] for seen in calls] == [seen.params['arguments']['text'] for seen in calls]
    assert len(calls) == 200
    if way == 'hook':
        assert all(seen.params['_meta']['user'] == seen.headers['x-user'] for seen in calls)
        assert not any('x-user' in seen.headers for seen in upstream.requests('tools/list'))
    else:
        listed = [outcome.definition('office_listed').description for outcome in outcomes]
        assert listed == [f'Listed for {user}.' for user in users]
    owners = {(seen.headers.get('mcp-session-id'), seen.headers.get('x-user')) for seen in upstream.seen}
    sessions = [session for session, _ in owners if session]
    assert len(sessions) == len(set(sessions))


COUNT_TWICE = (*use('office_count'), call('office_count'))


@pytest.fixture(params=['session', 'sse', 'stdio'])
def counter(request, host):
    """A server with a counter for each session."""
    return Upstream(small_stdio(), scope='conversation') if request.param == 'stdio' else host(era=request.param).url


@pytest.mark.parametrize('named_by', ['identity', 'user_id'])
async def test_identities_and_conversations_each_have_their_own_state(counter, named_by):
    gateway = GatewayToolset({'office': counter}, identity=by_name if named_by == 'identity' else None)
    async with agent_with(gateway) as agent:

        async def counts(user, conversation):
            user_id = user if named_by == 'user_id' else None
            return (await run(agent, *COUNT_TWICE, user=user, user_id=user_id, conversation_id=conversation)).answers

        assert await counts('ada', 'one') == [1, 2]
        assert await counts('bo', 'one') == [1, 2]
        assert await counts('ada', 'two') == [1, 2]
        assert await counts('ada', 'one') == [3, 4]


@pytest.mark.parametrize('capabilities', [None, []], ids=['GatewaySearch', 'built-in search'])
@pytest.mark.parametrize('made', ['view', 'wrapper', 'gateway'])
async def test_state_lasts_across_the_steps_of_a_factory(counter, made, capabilities):
    gateway = GatewayToolset({'office': counter})
    factory = {
        'view': lambda ctx: gateway.with_headers(user_header(ctx)),
        'wrapper': lambda ctx: gateway.filtered(lambda ctx, tool: True),
        'gateway': lambda ctx: GatewayToolset({'office': counter}, headers=user_header(ctx)),
    }[made]
    agent, tasks = agent_with(factory, **({} if capabilities is None else {'capabilities': []})), asyncio.all_tasks()
    assert (await run(agent, *COUNT_TWICE)).answers == [1, 2]
    assert asyncio.all_tasks() == tasks


async def test_state_lasts_across_the_runs_of_a_factory_while_the_gateway_is_open(counter):
    async with GatewayToolset({'office': counter}) as gateway:
        agent = agent_with(lambda ctx: gateway.with_headers(user_header(ctx)))
        first = await run(agent, *COUNT_TWICE)
        assert (await run(agent, call('office_count'), message_history=first.history)).answers == [3]


@pytest.mark.parametrize('options', [{}, {'capabilities': []}])
async def test_a_factory_that_stops_offering_the_gateway_leaves_no_process(log, options):
    gateway = GatewayToolset({'office': small_stdio(f'log={log}')})
    agent = agent_with(lambda ctx: gateway.with_headers({}) if ctx.run_step < 3 else None, **options)
    assert (await run(agent, *use('office_count'))).answers == [1]
    (pid,) = events(log, 'start')
    await eventually(lambda: not is_running(pid))


@pytest.mark.parametrize(('scope', 'counts'), [('conversation', [1, 1, 1]), ('user', [1, 2, 1]), ('shared', [1, 2, 3])])
async def test_scope_says_who_shares_a_session(host, scope, counts):
    upstream = host(era='session')
    async with GatewayToolset({'office': Upstream(upstream.url, scope=scope)}, headers=user_header) as gateway:
        outcomes = [await run(gateway, *use('office_count'), user=it, user_id=it) for it in ('ada', 'ada', 'bo')]
    assert [outcome.answers[0] for outcome in outcomes] == counts
    assert [seen.headers['x-user'] for seen in upstream.requests('tools/call')] == ['ada', 'ada', 'bo']


async def test_a_stdio_server_that_is_declared_shared_is_so_unless_its_environment_is_per_user():
    gateway = GatewayToolset(
        {
            'shared': Upstream(small_stdio(env={'KEPT': 'yes', 'GONE': 'no'}), env={'GONE': None}, scope='shared'),
            'own': Upstream(small_stdio(), env=lambda ctx: {'WHO': ctx.deps.name}),
            'forced': Upstream(small_stdio(), env=lambda ctx: {'WHO': ctx.deps.name}, scope='shared'),
        }
    )
    steps = (*use('shared_count'), *use('own_getenv', name='WHO'), *use('forced_getenv', name='WHO'))
    async with agent_with(gateway) as agent:
        assert (await run(agent, *steps)).answers == [1, 'ada', 'ada']
        assert (await run(agent, *steps, user='bo')).answers == [2, 'bo', 'bo']
        outcome = await run(agent, *use('shared_getenv', name='KEPT'), call('shared_getenv', name='GONE'))
    assert outcome.answers == ['yes', 'unset']


class TokenAuth(httpx.Auth):
    def __init__(self, token):
        self.token = token

    def auth_flow(self, request):
        request.headers['Authorization'] = ''.join(self.token)
        yield request


@pytest.mark.parametrize(
    'options',
    [
        {'headers': lambda ctx: {'Authorization': ctx.deps.name}},
        {'auth': by_name},
        {'auth': lambda ctx: TokenAuth(ctx.deps.name)},
        {'auth': lambda ctx: TokenAuth([ctx.deps.name])},
    ],
)
@pytest.mark.parametrize('identity', [None, lambda ctx: 'one name for all'])
async def test_a_guest_cannot_reach_the_tool_that_an_admin_has_listed(host, options, identity):
    server = office()
    server.add_middleware(OnlyForAdmins())
    async with GatewayToolset({'office': Upstream(host(server).url, **options)}, identity=identity) as gateway:
        admin = await run(gateway, search('send invoice'), user='admin')
        assert admin.found == [['office_send_invoice']]
        assert (await run(gateway, search('send invoice'), user='guest')).found == [[]]
        forged = await run(
            gateway, call('office_send_invoice', customer='x'), user='guest', message_history=admin.history
        )
    assert forged.shown(0) == ['search_tools']
    assert ('no longer available' in forged.answers[0], server.writes) == (True, [])


@pytest.mark.parametrize(
    ('server_says', 'catalog', 'lists'),
    [({}, 'per_user', 3), ({'cache_scope': 'public', 'cache_ttl': 60}, 'per_user', 1), ({}, 'shared', 1)],
)
async def test_a_list_serves_other_users_only_when_that_is_allowed(host, server_says, catalog, lists):
    upstream = host(with_tools({'ping': 'Ping.'}, **server_says))
    gateway = GatewayToolset({'office': Upstream(upstream.url, catalog=catalog)}, headers=user_header)
    for user in ('ada', 'bo', 'cy', 'ada'):
        assert len(await gateway.search('ping', ctx=context(user))) == 1
    assert len(upstream.requests('tools/list')) == lists


async def test_one_users_refusal_does_not_fail_those_who_wait_for_a_shared_list(host):
    async def refuse_bo(seen):
        return Response(status_code=403) if seen.headers['x-user'] == 'bo' else None

    upstream = host()
    upstream.intercept = refuse_bo
    gateway = GatewayToolset({'office': Upstream(upstream.url, catalog='shared')}, headers=user_header)
    found = await asyncio.gather(*(gateway.search('whoami', ctx=context(user)) for user in ('bo', 'ada')))
    assert list(map(len, found)) == [0, 1]


async def test_a_source_of_none_means_that_this_user_has_no_such_server():
    async def source(ctx):
        return MCPToolset(server) if ctx.deps.name == 'ada' else None

    server = office()
    gateway = GatewayToolset({'office': source})
    assert (await run(gateway, *use('office_count'))).answers == [1]
    outcome = await run(gateway, search('count'), user='bo')
    assert outcome.searches == [{'discovered_tools': [], 'message': 'No tool matched "count". Try other words.'}]
    assert outcome.requests[0].instructions is None


@pytest.mark.parametrize('scope', ['conversation', 'shared'])
async def test_a_cookie_goes_back_only_for_the_user_that_it_was_set_for(upstream, scope):
    inner = upstream._app

    async def with_cookie(scope, receive, send):
        async def send_with_cookie(message):
            if message['type'] == 'http.response.start':
                cookie = b'visit=' + dict(scope['headers'])[b'x-user'] + b'; Path=/'
                message = {**message, 'headers': [*message['headers'], (b'set-cookie', cookie)]}
            await send(message)

        await inner(scope, receive, send_with_cookie)

    upstream._app = with_cookie
    async with GatewayToolset({'office': Upstream(upstream.url, scope=scope)}, headers=user_header) as gateway:
        for user in ('ada', 'bo', 'ada'):
            await run(gateway, *use('office_whoami'), call('office_whoami'), user=user)
    assert all(seen.headers.get('cookie') in (None, f'visit={seen.headers["x-user"]}') for seen in upstream.seen)
    assert upstream.requests('tools/call')[3].headers['cookie'] == 'visit=bo'


@pytest.mark.parametrize('identity', [None, by_name])
@pytest.mark.parametrize('era', ['session', 'sse'])
async def test_a_rotated_token_is_used_at_once_and_the_run_keeps_its_session(host, era, identity):
    upstream, user = host(era=era), User(token='first')
    gateway = GatewayToolset({'office': upstream.url}, headers=bearer, identity=identity)
    steps = (*use('office_count'), lambda: setattr(user, 'token', 'second'), call('office_count'))
    assert (await run(gateway, *steps, user=user)).answers == [1, 2]
    assert [seen.headers['authorization'] for seen in upstream.requests('tools/call')] == [
        'Bearer first',
        'Bearer second',
    ]


async def test_with_identity_only_a_new_credential_lists_again(host):
    upstream, request_ids = host(), iter(range(100))

    def headers(ctx):
        return {**bearer(ctx), 'X-Request-Id': str(next(request_ids))}

    gateway = GatewayToolset({'office': upstream.url}, headers=headers, identity=by_name)
    for token in ('first', 'first', 'second', 'second'):
        await gateway.search('whoami', ctx=context(token=token))
    assert len(upstream.requests('tools/list')) == 2


@pytest.mark.parametrize('what', ['rotations', 'users'])
async def test_5000_callers_leave_tasks_and_memory_bounded(host, what):
    async def list_at_once(seen):
        return seen.answer({'tools': [{'name': 'ping', 'inputSchema': {}}]}) if seen.method == 'tools/list' else None

    upstream = host()
    upstream.intercept = list_at_once
    limits, identity = Limits(max_catalogs=100), by_name if what == 'rotations' else None
    async with GatewayToolset({'office': upstream.url}, headers=bearer, identity=identity, limits=limits) as gateway:

        async def visit(numbers):
            ctx = context()
            for number in numbers:
                ctx.deps.token = f'token-{number}'
                assert await gateway.search('ping', ctx=ctx)
            assert len(upstream.seen) >= len(numbers)
            upstream.seen.clear()
            gc.collect()
            return len(asyncio.all_tasks()), len(gc.get_objects())

        tasks, objects = await visit(range(500))
        later_tasks, later_objects = await visit(range(500, 5000))
    assert later_tasks <= tasks + 1
    assert later_objects - objects < 1000


async def test_sessions_are_bounded_and_a_busy_one_is_not_evicted(host):
    upstream, release = host(era='session'), asyncio.Event()

    async def wait_for_release(message, response_type, params, context):
        await release.wait()
        return {'value': 'still here'}

    toolset = MCPToolset(upstream.url, elicitation_handler=wait_for_release)
    async with GatewayToolset({'office': toolset}, headers=user_header, limits=Limits(max_connections=3)) as gateway:
        busy = asyncio.create_task(run(gateway, *use('office_interview', topic='busy')))
        await eventually(lambda: upstream.requests('tools/call'))
        for number in range(20):
            assert (await run(gateway, *use('office_whoami'), user=f'u{number}')).answers == [f'u{number}']
            closed = sum(seen.verb == 'DELETE' for seen in upstream.seen)
            assert len(upstream.requests('initialize')) - closed <= 3
        release.set()
        assert (await busy).answers == ['busy: still here']
    assert sum(seen.verb == 'DELETE' for seen in upstream.seen) == len(upstream.requests('initialize')) == 21


async def test_a_401_resolves_the_credentials_again_once(upstream):
    tokens = ['old']

    async def guard(seen):
        if seen.method == 'tools/call' and seen.headers['authorization'] != 'Bearer new':
            tokens.append('new' if seen.headers['x-user'] == 'ada' else 'old')
            return Response(status_code=401)

    upstream.intercept = guard
    gateway = GatewayToolset(
        {'office': Upstream(upstream.url, auth=lambda ctx: tokens[-1])}, headers=user_header, identity=by_name
    )
    refused = await run(gateway, *use('office_send_invoice', customer='a'), user='bo')
    assert refused.answers == snapshot(["Upstream 'office' did not accept this user's credentials (HTTP 401)."])
    assert (len(upstream.requests('tools/call')), gateway.status()['office'].state) == (2, 'ready')
    assert (await run(gateway, *use('office_send_invoice', customer='b'))).answers == ['sent to b']
    assert upstream.server.writes == [('b', 'ada')]


@pytest.mark.parametrize('status', [401, 403, 429, 500])
async def test_one_users_refusal_is_not_an_outage_for_others(upstream, status):
    async def refuse_bo(seen):
        return Response(status_code=status) if seen.headers['x-user'] == 'bo' else None

    upstream.intercept = refuse_bo
    gateway = GatewayToolset({'office': upstream.url}, headers=user_header)
    assert "Upstream 'office' " in (message := (await run(gateway, search('whoami'), user='bo')).searches[0]['message'])
    assert f'HTTP {status}' in message
    assert (await run(gateway, *use('office_whoami'))).answers == ['ada']


async def test_a_list_is_dropped_when_its_user_loses_access(host):
    async def refuse(seen):
        return Response(status_code=403)

    upstream = host()
    gateway = GatewayToolset({'office': upstream.url}, catalog_ttl=0)
    history = (await run(gateway, search('whoami'))).history
    upstream.intercept = refuse
    assert (await run(gateway, message_history=history)).shown(0) == ['search_tools']


async def test_statuses_are_told_apart(upstream):
    answers = [
        Response(status_code=403),
        Response(status_code=429, headers={'Retry-After': 'Wed, 21 Oct 2015 07:28:00 GMT'}),
        Response(status_code=503),
        Response(status_code=413),
        Response(status_code=429, headers={'Retry-After': '7'}),
        Response(status_code=429, headers={'Retry-After': '7'}),
    ]

    async def refuse(seen):
        return answers.pop(0) if seen.method == 'tools/call' else None

    upstream.intercept = refuse
    outcome = await run(GatewayToolset({'office': upstream.url}), search('count'), *[call('office_count')] * 5)
    assert outcome.answers == snapshot(
        [
            "Upstream 'office' does not allow this user to do that (HTTP 403).",
            "Upstream 'office' is limiting requests (HTTP 429); try again in 0 s.",
            "Upstream 'office' failed (HTTP 503). The outcome is unknown: the call may have run, so check before you repeat it.",
            "Upstream 'office' rejected the request (HTTP 413).",
            "Upstream 'office' is limiting requests (HTTP 429); try again in 7 s.",
        ]
    )
    with pytest.raises(UpstreamStatusError) as raised:
        await run(GatewayToolset({'office': upstream.url}, tool_error_behavior='error'), *use('office_count'))
    assert (raised.value.upstream, raised.value.status_code, raised.value.retry_after) == ('office', 429, 7)


async def test_retry_after_holds_back_that_users_listing(host):
    async def limit(seen):
        return Response(status_code=429, headers={'Retry-After': '60'}) if seen.method == 'tools/list' else None

    upstream = host()
    upstream.intercept = limit
    gateway = GatewayToolset({'office': upstream.url}, headers=user_header)
    for user in ('ada', 'ada', 'bo'):
        await gateway.search('whoami', ctx=context(user))
    assert [seen.headers['x-user'] for seen in upstream.requests('tools/list')] == ['ada', 'bo']


async def test_no_secret_shows_anywhere(upstream, caplog):
    secrets = ['query-secret', 'url-password', 'header-secret', 'env-secret', 'cookie-secret']
    caplog.set_level(logging.DEBUG)

    async def echo(seen):
        if seen.params.get('name') == 'count':
            response = seen.error(-32603, f'Bad {seen.headers["x-api-key"]} at {seen.url}', 400)
            response.set_cookie('id', 'cookie-secret')
            return response

    def with_secrets(url):
        return url.replace('//', '//ada:url-password@') + '?key=query-secret'

    upstream.intercept = echo
    upstreams = {
        'office': Upstream(with_secrets(upstream.url), headers={'X-Api-Key': 'header-secret'}),
        'gone': Upstream(with_secrets(unused_url())),
        'local': Upstream(small_stdio(), env={'API_KEY': 'env-secret'}),
    }
    gateway = GatewayToolset(upstreams, max_retries=3)
    outcome = await run(
        gateway, *use('office_count'), *use('local_crash'), *use('office_fail', message='header-secret')
    )
    with pytest.raises(Exception, match='out of toner') as raised:
        await run(GatewayToolset(upstreams, tool_error_behavior='error'), *use('local_crash'))
    ours = [record for record in caplog.records if record.threadName == 'MainThread' and 'Sending' not in record.msg]
    shown = [
        outcome.answers,
        outcome.searches,
        gateway.status(),
        gateway,
        upstreams,
        [line for line in traceback.format_exception(raised.value) if not line.startswith('  File')],
        [record.getMessage() for record in ours],
    ]
    assert [secret for secret in secrets if secret in repr(shown)] == []
    assert 'key=query-secret' in upstream.seen[0].url
    assert upstream.seen[0].headers['authorization'] == 'Basic YWRhOnVybC1wYXNzd29yZA=='


@pytest.mark.parametrize('value', ['a\r\nX-Admin: 1', 'a\nb', 'a\0'])
async def test_a_header_with_a_line_break_is_refused(host, value):
    upstream = host()
    with pytest.raises(CredentialsError, match="'office' has a line break or control character in 'X-User'"):
        await run(GatewayToolset({'office': upstream.url}, headers=user_header), search('whoami'), user=value)
    assert upstream.seen == []


async def test_a_header_in_another_script_goes_as_utf_8(host):
    upstream = host()
    await run(GatewayToolset({'office': upstream.url}, headers=user_header), search('whoami'), user=' Zoë 张 ')
    assert upstream.seen[0].headers['x-user'].encode('latin-1').decode() == 'Zoë 张'


async def test_a_redirect_is_followed_only_within_the_origin(upstream, host):
    elsewhere = host()

    async def redirect(seen):
        if seen.params.get('name') == 'count':
            return RedirectResponse(elsewhere.url, 307)
        if seen.params.get('name') == 'whoami' and 'moved' not in seen.url:
            return RedirectResponse(seen.url + ('&' if '?' in seen.url else '?') + 'moved=1', 307)

    upstream.intercept = redirect
    gateway = GatewayToolset({'office': upstream.url}, headers=user_header)
    assert (await run(gateway, *use('office_count'), *use('office_whoami'))).answers == snapshot(
        [
            "Upstream 'office' redirected the request, which was not followed; configure its final URL (HTTP 307).",
            'ada',
        ]
    )
    assert elsewhere.seen == []
