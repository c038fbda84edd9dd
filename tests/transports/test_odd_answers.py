"""An odd answer, or one user's failed sign-in, repeats no write and costs nobody else anything."""

import asyncio

import httpx2
import pytest
from fastmcp.client.transports import SSETransport, StreamableHttpTransport
from mcp.client.oauth import AuthorizationRequiredError, OAuthUnavailableError
from pydantic_ai.mcp import MCPToolset
from starlette.responses import Response

from pydantic_ai_mcp_gateway import GatewayToolset, Upstream
from tests.support.hosting import unused_url
from tests.support.model import call, run, search, use, user_header


@pytest.mark.parametrize('era', ['modern', 'session', 'sse'])
async def test_a_refusal_that_is_not_about_the_mcp_session_does_not_repeat_a_write(host, era):
    answers = [
        lambda seen: seen.error(-32600, 'Charged, but the checkout session could not be closed', 400),
        lambda seen: Response('Charged, but the checkout session id is stale', 400),
        lambda seen: Response(status_code=400),
        *[lambda seen: Response(status_code=404)] * (era == 'modern'),
    ]

    async def refuse(seen):
        return answers.pop()(seen) if seen.method == 'tools/call' and answers else None

    upstream, count = host(era=era), len(answers)
    upstream.intercept = refuse
    calls = [call('office_send_invoice', customer='a')] * count
    await run(GatewayToolset({'office': upstream.url}), search('invoice'), *calls, retries=5)
    assert (len(upstream.requests('tools/call')), upstream.server.writes) == (count, [])


@pytest.mark.parametrize('retry_after', ['Fri, 31 Dec 99999 23:59:59 GMT', '9' * 400], ids=['date', 'number'])
async def test_a_retry_after_out_of_range_is_ignored(host, retry_after):
    async def limit(seen):
        return Response('', 429, {'retry-after': retry_after}) if seen.method == 'tools/call' else None

    upstream = host()
    upstream.intercept = limit
    outcome = await run(GatewayToolset({'office': upstream.url}), *use('office_count'))
    assert outcome.answers == ["Upstream 'office' is limiting requests (HTTP 429)."]


class SignIn(httpx2.Auth):
    def __init__(self, problem):
        self.problem = problem

    def auth_flow(self, request):
        if self.problem == 'no token service':
            yield httpx2.Request('POST', unused_url())
        elif self.problem is not None:
            raise self.problem()
        yield request


@pytest.mark.parametrize('era', ['modern', 'sse'])
@pytest.mark.parametrize(
    ('problem', 'said'),
    [
        (AuthorizationRequiredError, 'must sign in'),
        (OAuthUnavailableError, 'OAuthUnavailableError'),
        ('no token service', 'sign-in service'),
    ],
)
async def test_a_failed_sign_in_costs_one_user_one_upstream(host, era, problem, said):
    upstream = Upstream(host(era=era).url, auth=lambda ctx: SignIn(problem if ctx.deps.name == 'bo' else None))
    gateway = GatewayToolset({'office': upstream}, headers=user_header)
    assert said in (await run(gateway, search('whoami'), user='bo')).searches[0]['message']
    assert (await run(gateway, *use('office_whoami'))).answers == ['ada']


@pytest.mark.parametrize('era', ['session', 'sse'])
async def test_an_unanswered_cancellation_does_not_block_the_session_or_let_an_abandoned_write_run(host, era):
    async def ignore(seen):
        if seen.method == 'notifications/cancelled' and len(upstream.requests(seen.method)) == 1:
            await asyncio.Event().wait()

    upstream = host(era=era)
    upstream.intercept = ignore
    outcome = await run(
        GatewayToolset({'office': Upstream(upstream.url, timeout=1)}),
        search('office_hang', 'invoice', 'whoami'),
        call('office_hang'),
        call('office_send_invoice', customer='a'),
        lambda: asyncio.sleep(2),
        call('office_whoami'),
    )
    assert outcome.answers[-1] == 'nobody'
    assert len(upstream.server.writes) == (outcome.answers[1] == 'sent to a')
    assert len(upstream.requests('initialize')) == 1


async def test_an_sse_post_url_keeps_its_session_id_beside_the_configured_query(host):
    upstream = host(era='sse')
    app = upstream._app

    async def post_to_the_streams_path(scope, receive, send):
        async def rewrite(message):
            await send({**message, 'body': message.get('body', b'').replace(b'/messages/?', b'/sse?')})

        moved = {'path': '/messages/', 'raw_path': b'/messages/'} if scope['method'] == 'POST' else {}
        await app({**scope, **moved}, receive, rewrite)

    upstream._app = post_to_the_streams_path
    gateway = GatewayToolset({'office': SSETransport(f'{upstream.url}?key=abc')})
    assert (await run(gateway, *use('office_count'))).answers == [1]
    assert all(seen.url.count('key=abc') == 1 for seen in upstream.seen)


async def test_the_cookie_header_of_a_factorys_client_is_sent(host):
    def factory(**_):
        return httpx2.AsyncClient(headers={'Cookie': 'sid=abc'})

    toolset = MCPToolset(StreamableHttpTransport(host().url, httpx_client_factory=factory))
    outcome = await run(GatewayToolset({'office': toolset}), *use('office_whoami', header='cookie'))
    assert outcome.answers == ['sid=abc']
