"""An `MCPToolset` keeps its own settings behind the gateway."""

import asyncio
import base64
import contextvars
import ssl
from typing import Literal

import httpx
import httpx2
import pytest
import trustme
from fastmcp import Client, FastMCP
from fastmcp.client.auth import OAuth
from fastmcp.client.transports import ClientTransport, FastMCPTransport, StreamableHttpTransport
from fastmcp.exceptions import ToolError
from fastmcp.server.auth.providers.in_memory import InMemoryOAuthProvider
from fastmcp.server.dependencies import get_access_token
from mcp import types
from mcp.client import ClientExtension, ResultClaim
from mcp.server.auth.settings import ClientRegistrationOptions
from pydantic_ai import UnexpectedModelBehavior
from pydantic_ai.mcp import MCPToolset
from pydantic_ai.models.test import TestModel
from starlette.responses import JSONResponse, Response

from pydantic_ai_mcp_gateway import CredentialsError, GatewayToolset, Upstream
from tests.support.hosting import Host, unused_url
from tests.support.model import agent_with, call, run, search, use, user_header
from tests.support.servers import office, small_stdio, stdio_office

ASK_FOR_AUTH = use('office_whoami', header='authorization')
BASIC = f'Basic {base64.b64encode(b"ada:secret").decode()}'


@pytest.mark.parametrize(
    ('auth', 'sent'),
    [
        ('token', 'Bearer token'),
        (httpx.BasicAuth('ada', 'secret'), BASIC),
        (httpx2.BasicAuth('ada', 'secret'), BASIC),
        (lambda ctx: f'of-{ctx.deps.name}', 'Bearer of-ada'),
        (lambda ctx: httpx.BasicAuth(ctx.deps.name, 'secret'), BASIC),
    ],
)
async def test_auth_holds_beside_the_gateways_headers(upstream, auth, sent):
    for source in (MCPToolset(upstream.url, auth=auth), Upstream(upstream.url, auth=auth)):
        gateway = GatewayToolset({'office': source}, headers={'X-User': 'ada', 'Authorization': 'too general'})
        await run(gateway, *ASK_FOR_AUTH)
    assert len(upstream.requests('tools/call')) == 2
    assert {(seen.headers['authorization'], seen.headers['x-user']) for seen in upstream.seen} == {(sent, 'ada')}


async def test_an_httpx_auth_flow_can_fetch_a_token(host):
    upstream = host()

    class Refreshing(httpx.Auth):
        token = 'stale'

        def auth_flow(self, request):
            request.headers['Authorization'] = self.token
            if (yield request).status_code == 401:
                self.token = (yield httpx.Request('POST', f'{upstream.url}/token')).json()['token']
                request.headers['Authorization'] = self.token
                yield request

    async def guard(seen):
        if seen.url.endswith('/token'):
            return JSONResponse({'token': 'fresh'})
        return None if seen.headers['authorization'] == 'fresh' else Response(status_code=401)

    upstream.intercept = guard
    gateway = GatewayToolset({'office': MCPToolset(upstream.url, auth=Refreshing())}, headers=user_header)
    assert (await run(gateway, *ASK_FOR_AUTH)).answers == ['fresh']
    assert ['x-user' in seen.headers for seen in upstream.seen if seen.url.endswith('/token')] == [False]


async def test_an_auth_object_that_raises_stops_only_its_own_user(host):
    class Broken(httpx2.Auth):
        def auth_flow(self, request):
            raise KeyError('the-secret')
            yield

    upstream = Upstream(host().url, auth=lambda ctx: Broken() if ctx.deps.name == 'bo' else 'fine')
    async with agent_with(GatewayToolset({'office': upstream})) as agent:
        await run(agent, *ASK_FOR_AUTH)
        with pytest.raises(CredentialsError, match="upstream 'office' raised KeyError") as raised:
            await run(agent, *ASK_FOR_AUTH, user='bo')
        assert 'the-secret' not in str(raised.value)
        assert (await run(agent, *ASK_FOR_AUTH)).answers == ['Bearer fine']


class HeadlessOAuth(OAuth):
    """Stands in for the person at the browser."""

    sign_ins = 0

    async def redirect_handler(self, authorization_url):
        self.sign_ins += 1
        async with httpx2.AsyncClient() as browser:
            self.landing = httpx2.URL((await browser.get(authorization_url)).headers['location']).params

    async def callback_handler(self):
        from mcp.shared.auth import AuthorizationCodeResult

        return AuthorizationCodeResult(
            code=self.landing['code'], state=self.landing['state'], iss=self.landing.get('iss')
        )


@pytest.mark.filterwarnings('ignore:Using in-memory token storage')
@pytest.mark.parametrize('where', ['toolset', 'upstream'])
async def test_oauth_signs_in_once(where):
    port = httpx.URL(unused_url()).port
    options = ClientRegistrationOptions(enabled=True)
    provider = InMemoryOAuthProvider(base_url=f'http://127.0.0.1:{port}', client_registration_options=options)
    server = FastMCP(auth=provider)
    server.tool(lambda: get_access_token() is not None, name='signed_in')
    upstream, oauth = Host(server), HeadlessOAuth()
    upstream.port = port
    upstream.start()
    try:
        source = MCPToolset(upstream.url, auth=oauth) if where == 'toolset' else Upstream(upstream.url, auth=oauth)
        gateway = GatewayToolset({'office': source}, headers=user_header)
        for user in ('ada', 'bo'):
            assert (await run(gateway, *use('office_signed_in'), user=user)).answers == ['true']
    finally:
        upstream.stop()
    assert oauth.sign_ins == 1
    assert [seen.headers['x-user'] for seen in upstream.requests('tools/call')] == ['ada', 'bo']


async def test_headers_go_from_the_general_to_the_specific(host):
    upstream = host()

    async def hook(ctx, call_tool, name, args):
        return await call_tool(name, args, headers={'E': 'call'})

    gateway = GatewayToolset(
        {
            'office': Upstream(
                MCPToolset(upstream.url, headers=lambda ctx: dict.fromkeys('cde', 'toolset'), auth='own'),
                headers={'D': 'upstream', 'e': 'upstream', 'GONE': None, 'Authorization': None},
            )
        },
        headers=dict.fromkeys([*'abcde', 'gone'], 'gateway'),
        process_tool_call=hook,
    )
    await run(gateway.with_headers(dict.fromkeys('BCDE', 'view')), *use('office_whoami'))
    (seen,) = upstream.requests('tools/call')
    assert [seen.headers[name] for name in 'abcde'] == ['gateway', 'view', 'toolset', 'upstream', 'call']
    assert not {'gone', 'authorization'} & seen.headers.keys()


async def test_an_own_http_client_is_used_but_shares_no_cookie(host):
    upstream, hooked = host(), []

    async def on_request(request):
        hooked.append(request)

    async def set_cookie(seen):
        if seen.method == 'tools/call':
            response = seen.answer({'content': [{'type': 'text', 'text': seen.headers['cookie']}]})
            response.set_cookie('visit', seen.headers['x-user'])
            return response

    upstream.intercept = set_cookie
    options = {'headers': {'X-Team': 'blue'}, 'cookies': {'sso': '1'}, 'event_hooks': {'request': [on_request]}}
    async with httpx2.AsyncClient(**options) as client:
        gateway = GatewayToolset({'office': MCPToolset(upstream.url, http_client=client)}, headers=user_header)
        for user in ('ada', 'bo'):
            outcome = await run(gateway, *use('office_whoami'), call('office_whoami'), user=user)
            assert [sorted(cookies.split('; ')) for cookies in outcome.answers] == [
                ['sso=1'],
                ['sso=1', f'visit={user}'],
            ]
        assert (client.is_closed, dict(client.cookies)) == (False, {'sso': '1'})
    assert len(hooked) == len(upstream.seen)
    assert {seen.headers['x-team'] for seen in upstream.seen} == {'blue'}


async def test_a_client_factory_on_the_transport_is_used(host):
    def factory(**options):
        return httpx2.AsyncClient(**{**options, 'auth': httpx2.BasicAuth('ada', 'secret')})

    upstream = host()
    transport = StreamableHttpTransport(upstream.url, httpx_client_factory=factory)
    await run(GatewayToolset({'office': transport}), *ASK_FOR_AUTH)
    assert [seen.headers['authorization'] for seen in upstream.requests('tools/call')] == [BASIC]


async def test_tls_settings_hold(host, tmp_path):
    authority = trustme.CA()
    authority.issue_cert('127.0.0.1').private_key_and_cert_chain_pem.write_to_path(tmp_path / 'server.pem')
    authority.cert_pem.write_to_path(tmp_path / 'ca.pem')
    url = host(ssl_certfile=tmp_path / 'server.pem').url
    for verify in (ssl.create_default_context(cafile=tmp_path / 'ca.pem'), str(tmp_path / 'ca.pem'), False):
        outcome = await run(GatewayToolset({'office': MCPToolset(url, verify=verify)}), *use('office_whoami'))
        assert outcome.answers == ['nobody']
    untrusting = GatewayToolset({'office': url})
    assert await untrusting.search('whoami') == []
    assert 'CERTIFICATE_VERIFY_FAILED' in untrusting.status()['office'].last_error


async def test_the_own_hook_runs_inside_the_gateways(host):
    upstream, names = host(), []

    async def outer(ctx, call_tool, name, args):
        names.append(name)
        return await call_tool(name, args, metadata={'outer': 1}, headers={'X-User': 'hooked'})

    async def own(ctx, call_tool, name, args):
        names.append((name, ctx.tool_name))
        return [await call_tool(name, args, metadata={'own': 2}), await call_tool('repeat', {'text': 'also'})]

    gateway = GatewayToolset({'office': MCPToolset(upstream.url, process_tool_call=own)}, process_tool_call=outer)
    assert (await run(gateway, *use('office_whoami'))).answers == [['hooked', 'also']]
    assert names == ['office_whoami', ('whoami', 'whoami')]
    assert upstream.requests('tools/call')[0].params['_meta'].items() >= {'outer': 1, 'own': 2}.items()


async def test_error_behaviour_and_retries():
    def gateway(own, general='retry', **options):
        toolset = MCPToolset(office(), tool_error_behavior=own, **options)
        return GatewayToolset({'office': toolset}, tool_error_behavior=general, max_retries=0)

    retried = await run(gateway('retry', max_retries=2), *use('office_fail'), call('office_fail'))
    assert retried.answers == ['The printer is on fire.'] * 2
    with pytest.raises(UnexpectedModelBehavior, match='exceeded max retries'):
        await run(gateway('retry'), *use('office_fail'))
    for failing in (gateway('failed'), gateway('retry', 'failed')):
        part = (await run(failing, *use('office_fail'))).parts[-1]
        assert (part.outcome, part.content) == ('failed', 'The printer is on fire.')
    with pytest.raises(ToolError, match='on fire'):
        await run(gateway('error', 'failed'), *use('office_fail'))


async def test_instructions_and_return_schemas(upstream):
    toolset = MCPToolset(upstream.url, include_instructions=True, include_return_schema=True)
    outcome = await run(GatewayToolset({'office': toolset, 'plain': upstream.url}), search('whoami'))
    assert [request.instructions.count('Be brief with the office.') for request in outcome.requests] == [1, 1]
    assert 'Return schema' in outcome.definition('office_whoami').description
    assert 'Return schema' not in outcome.definition('plain_whoami').description


async def test_a_kept_tool_list_is_used_and_no_caching_is_obeyed(host):
    upstream = host()
    kept = [types.Tool(name='whoami', input_schema={'type': 'object'})]
    outcome = await run(GatewayToolset({'office': MCPToolset(upstream.url, tools=kept)}), *use('office_whoami'))
    assert (outcome.found, outcome.answers, upstream.requests('tools/list')) == ([['office_whoami']], ['nobody'], [])
    uncached = GatewayToolset({'office': MCPToolset(upstream.url, cache_tools=False)})
    await uncached.search('a')
    await uncached.search('b')
    assert len(upstream.requests('tools/list')) == 2


async def test_a_result_that_an_extension_claims_is_driven_to_its_end(host):
    """The tasks extension works in this way."""

    class Ticket(types.Result):
        result_type: Literal['ticket']

    async def redeem(ticket, ctx):
        return await ctx.session.call_tool('whoami', {})

    class Tickets(ClientExtension):
        identifier = 'com.example/tickets'

        def claims(self):
            return [ResultClaim(result_type='ticket', model=Ticket, resolve=redeem)]

    async def hand_out_ticket(seen):
        return seen.answer({'resultType': 'ticket'}) if seen.params.get('name') == 'hang' else None

    upstream = host()
    upstream.intercept = hand_out_ticket
    gateway = GatewayToolset({'office': MCPToolset(Client(upstream.url, extensions=[Tickets()]))}, headers=user_header)
    assert (await run(gateway, *use('office_hang'))).answers == ['ada']


running_as = contextvars.ContextVar('running_as', default=None)


@pytest.fixture(params=['modern', 'session', 'sse', 'in-process', 'stdio'])
def anywhere(request, host):
    return {'in-process': office, 'stdio': stdio_office}.get(request.param, lambda: host(era=request.param).url)()


async def as_each_user(gateway, users, steps):
    async def one(user):
        running_as.set(user)
        return (await run(agent, *steps(user), user=user)).answers

    async with agent_with(gateway) as agent:
        return await asyncio.gather(*map(one, users))


async def test_handlers_reach_the_run_that_made_the_call(anywhere):
    heard, users = [], ['ada', 'bo', 'cy']

    async def on_log(message):
        heard.append(('log', message.data, running_as.get()))

    async def on_progress(progress, total, message):
        heard.append(('progress', message, running_as.get()))

    async def on_question(message, response_type, params, context):
        await asyncio.sleep(0)
        return {'value': f'answered by {running_as.get()}'}

    toolset = MCPToolset(
        anywhere,
        log_handler=on_log,
        progress_handler=on_progress,
        elicitation_handler=on_question,
        sampling_handler=lambda messages, params, context: f'sampled for {running_as.get()}',
    )
    answers = await as_each_user(
        GatewayToolset({'office': Upstream(toolset, scope='shared')}),
        users,
        lambda user: [*use('office_interview', topic=user), *use('office_consult', topic=user)],
    )
    assert answers == [[f'{user}: answered by {user}', f'sampled for {user}'] for user in users]
    assert sorted(heard) == [(kind, user, user) for kind in ('log', 'progress') for user in users]


async def test_runs_take_turns_where_a_question_cannot_be_traced_to_its_call():
    async def on_question(message, response_type, params, context):
        await asyncio.sleep(0.01)
        return {'value': f'{message} to {running_as.get()}'}

    users = [f'user{n}' for n in range(6)]
    gateway = GatewayToolset({'small': MCPToolset(small_stdio(), elicitation_handler=on_question)})
    answers = await as_each_user(gateway, users, lambda user: use('small_ask', topic=user))
    assert answers == [[f'{user} to {user}'] for user in users]


async def test_the_time_out_stands_still_while_a_person_thinks(host):
    async def slowly(message, response_type, params, context):
        await asyncio.sleep(1.2)
        return {'value': 'yes'}

    gateway = GatewayToolset({'office': Upstream(MCPToolset(host().url, elicitation_handler=slowly), timeout=1)})
    assert (await run(gateway, *use('office_interview', topic='go'))).answers == ['go: yes']


async def test_a_sampling_model_counts_in_the_runs_usage(host):
    toolset = MCPToolset(host().url, sampling_model=TestModel(custom_output_text='sampled'))
    outcome = await run(GatewayToolset({'office': toolset}), *use('office_consult', topic='x'))
    assert (outcome.answers, outcome.result.usage.requests) == (['sampled'], 4)


@pytest.mark.parametrize('era', ['modern', 'session'])
async def test_the_log_level_is_applied(host, era):
    upstream = host(era=era)
    await run(GatewayToolset({'office': MCPToolset(upstream.url, log_level='error')}), *use('office_whoami'))
    if era == 'modern':
        assert upstream.requests('tools/call')[0].params['_meta'][types.LOG_LEVEL_META_KEY] == 'error'
    else:
        assert [seen.params['level'] for seen in upstream.requests('logging/setLevel')] == ['error']


async def test_other_transports_work(host):
    class Custom(ClientTransport):
        def connect_session(self, **options):
            return FastMCPTransport(office()).connect_session(**options)

    single = Client({'mcpServers': {'only': {'url': host().url}}})
    gateway = GatewayToolset({'custom': Custom(), 'single': single}, headers=user_header)
    assert (await run(gateway, *use('custom_whoami'), *use('single_whoami'))).answers == ['nobody', 'ada']
