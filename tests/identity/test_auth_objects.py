"""Whom an auth object stands for, and what belongs to one session or one call alone."""

import json
from contextvars import ContextVar

import httpx2
import pytest
from mcp.client import oauth
from pydantic_ai.mcp import MCPToolset
from starlette.responses import Response

from pydantic_ai_mcp_gateway import GatewayToolset, Upstream
from pydantic_ai_mcp_gateway.caller import Caller
from pydantic_ai_mcp_gateway.identity import Router
from tests.support.model import call, context, run, search, use
from tests.support.servers import office

URL = 'http://127.0.0.1/mcp'
current_user = ContextVar('current_user')


class FromContext(httpx2.Auth):
    def auth_flow(self, request):
        request.headers['authorization'] = f'Bearer {current_user.get()}'
        yield request


class Refreshing(httpx2.Auth):
    def __init__(self):
        self.uses = 0

    def auth_flow(self, request):
        self.uses += 1
        request.headers['authorization'] = f'Bearer token-{self.uses}'
        yield request


async def current_token():
    return current_user.get()


def listing(seen, *names):
    return seen.answer({'tools': [{'name': name, 'inputSchema': {'type': 'object'}} for name in names]})


def oauth_app(**options):
    return oauth.OAuthApp('test', store=oauth.InMemoryOAuthStore(), **options)


async def route_with(auth):
    return await Router('office', Upstream(URL, auth=lambda ctx: auth)).route(Caller(context=context()))


@pytest.mark.parametrize('auth', [FromContext(), oauth.BearerAuth(current_token)])
@pytest.mark.parametrize('headers', [None, {'x-app': 'the same for all'}])
@pytest.mark.parametrize('from_function', [False, True])
async def test_an_auth_object_that_looks_its_user_up_shares_no_list(host, auth, headers, from_function):
    async def intercept(seen):
        if seen.method == 'tools/list':
            return listing(seen, 'tool_of_' + seen.headers['authorization'].removeprefix('Bearer '))

    upstream = host(office())
    upstream.intercept = intercept
    source = Upstream(upstream.url, auth=lambda ctx: auth) if from_function else MCPToolset(upstream.url, auth=auth)
    gateway = GatewayToolset({'office': source}, headers=headers)
    for user in ('admin', 'guest'):
        current_user.set(user)
        assert (await run(gateway, search('tool'))).found == [[f'office_tool_of_{user}']]


@pytest.mark.parametrize(
    ('auth', 'caller'),
    [
        ('token', {}),
        (oauth.BearerAuth('token'), {}),
        (httpx2.BasicAuth('ada', 'secret'), {}),
        (oauth.BrowserAuth('test'), {}),
        (FromContext(), {'user_id': 'ada'}),
        (FromContext(), {'identity': lambda ctx: 'ada'}),
    ],
)
async def test_a_known_user_is_the_same_in_every_conversation(auth, caller):
    router = Router('office', Upstream(URL, auth=auth))
    first, second = [await router.route(Caller(context=context(), conversation_id=it, **caller)) for it in 'ab']
    assert first.keys.user == second.keys.user


async def test_per_user_oauth_is_told_apart_by_app_server_user_and_account():
    app = oauth_app()
    auths = [
        app.auth(URL, user_id='ada'),
        app.auth(URL, user_id='ada'),
        app.auth(URL, user_id='bo'),
        app.auth(URL, user_id='ada', account='work'),
        app.auth(URL + '2', user_id='ada'),
        oauth_app().auth(URL, user_id='ada'),
    ]
    keys = [(await route_with(auth)).keys.own_list for auth in auths]
    assert (keys[0] == keys[1], len(set(keys))) == (True, 5)


async def test_connecting_waits_for_a_person_only_where_one_can_sign_in():
    async def handler(auth, challenge): ...

    app = oauth_app(authorization_handler=handler)
    auths = [oauth.BrowserAuth('test'), app.auth(URL, user_id='ada'), oauth_app().auth(URL, user_id='ada')]
    assert [(await route_with(auth)).signs_in for auth in auths] == [True, True, False]


async def test_refreshing_a_token_keeps_the_session(host):
    upstream = host(office(), 'session')
    gateway = GatewayToolset({'office': Upstream(upstream.url, auth=Refreshing())})
    await run(gateway, *use('office_count'), call('office_count'))
    assert (len(upstream.requests('initialize')), len(upstream.requests('tools/call'))) == (1, 2)


@pytest.mark.parametrize('catalog', ['per_user', 'shared'])
async def test_a_tool_unlocked_in_one_session_shows_there_alone(host, catalog):
    unlocked = set()

    async def intercept(seen):
        session = seen.headers.get('mcp-session-id')
        if seen.method == 'tools/list':
            return listing(seen, 'unlock', *['payroll'] * (session in unlocked))
        if seen.method == 'tools/call':
            unlocked.add(session)
            messages = [
                {'method': 'notifications/tools/list_changed'},
                {'id': seen.body['id'], 'result': {'content': []}},
            ]
            events = [f'event: message\ndata: {json.dumps({"jsonrpc": "2.0", **it})}\n\n' for it in messages]
            return Response(''.join(events), media_type='text/event-stream')

    upstream = host(office(), 'session')
    upstream.intercept = intercept
    async with GatewayToolset({'office': Upstream(upstream.url, catalog=catalog)}) as gateway:
        first = await run(gateway, *use('office_unlock'), search('payroll'))
        assert first.found[-1] == ['office_payroll']
        assert (await run(gateway, search('payroll'))).found == [[]]
        assert (await run(gateway, search('payroll'), message_history=first.history)).found[-1] == ['office_payroll']
    # The session has ended, and what it unlocked with it.
    assert (await run(gateway, search('payroll'), message_history=first.history)).found[-1] == []


@pytest.mark.parametrize(('auth', 'on_termination'), [('standing', 'Bearer standing'), (None, 'Bearer once')])
async def test_the_headers_of_one_call_stay_off_the_session_termination_unless_it_needs_them(
    host, auth, on_termination
):
    async def hook(ctx, call_tool, name, args):
        return await call_tool(name, args, headers={'X-Once': '1', 'Authorization': 'Bearer once'})

    upstream = host(office(), 'session')
    gateway = GatewayToolset(
        {'office': Upstream(upstream.url, auth=auth)}, identity=lambda ctx: 'ada', process_tool_call=hook
    )
    await run(gateway, *use('office_count'))
    assert [seen.method for seen in upstream.seen if 'x-once' in seen.headers] == ['tools/call']
    assert [seen.headers['authorization'] for seen in upstream.seen if seen.verb == 'DELETE'] == [on_termination]
