"""A URL that a tenant has typed. The address rule is a pure function, and every connection stays on loopback."""

import ssl

import httpx2
import pytest
import trustme
from fastmcp.client.transports import StreamableHttpTransport
from mcp.client.oauth import InMemoryOAuthStore, OAuthApp, OAuthError
from pydantic_ai.mcp import MCPToolset
from starlette.responses import RedirectResponse

from pydantic_ai_mcp_gateway import ConfigurationError, GatewayToolset, Upstream, public
from tests.support.hosting import answering
from tests.support.model import User, run, search, use, user_header
from tests.support.servers import office, small_stdio

PRIVATE = """127.0.0.1 0.0.0.0 10.1.2.3 172.16.0.1 192.168.1.1 169.254.1.1 100.64.0.1 192.0.0.192 198.18.0.1 224.0.0.1
255.255.255.255 168.63.129.16 ::1 :: fe80::1 fd00::1 fec0::1 ff0e::1 ::ffff:10.0.0.1 ::10.0.0.1 64:ff9b::7f00:1
2002:7f00:1:: 2001::1 2001:db8::1"""


def test_the_address_rule():
    assert [address for address in PRIVATE.split() if public.is_public(address)] == []
    assert all(map(public.is_public, ['1.2.3.4', '2606:4700::1', '::ffff:1.2.3.4', '64:ff9b::102:304']))


@pytest.mark.parametrize(
    'source',
    [
        'http://127.0.0.1:1/mcp',
        'https://',
        __file__,
        small_stdio(),
        office(),
        StreamableHttpTransport('https://127.0.0.1:1/mcp', httpx_client_factory=httpx2.AsyncClient),
    ],
)
async def test_only_an_https_url_is_taken(source):
    with pytest.raises(ConfigurationError, match='public_only'):
        GatewayToolset({'typed': Upstream(source, public_only=True)})
    gateway = GatewayToolset(lambda ctx: {'typed': Upstream(source, public_only=True), 'office': office()})
    by_source = GatewayToolset({'typed': Upstream(lambda ctx: source, public_only=True)})
    assert 'public_only' in (await run(by_source, search('whoami'))).searches[0]['message']
    outcome = await run(gateway, *use('office_whoami'))
    assert ('public_only' in outcome.searches[0]['message'], outcome.answers) == (True, ['nobody'])
    assert 'public_only' in (await gateway.status_for(deps=User()))['typed'].last_error


@pytest.fixture
def secure(host, tmp_path):
    """A server with a certificate for `localhost`, and a transport that trusts it."""
    authority, trust = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(trust)
    authority.issue_cert('localhost').private_key_and_cert_chain_pem.write_to_path(tmp_path / 'pem')
    upstream = host(ssl_certfile=tmp_path / 'pem')
    return upstream, StreamableHttpTransport(f'https://localhost:{upstream.port}/mcp', verify=trust)


async def test_a_name_that_leads_to_this_machine_is_refused_for_calls_and_for_oauth(secure):
    upstream, transport = secure
    app = OAuthApp('test', store=InMemoryOAuthStore(), redirect_uri='http://127.0.0.1:1/{issuer_hash}')
    gateway = GatewayToolset({'typed': Upstream(transport, public_only=True, auth=app)})
    assert 'public_only' in (await run(gateway, search('whoami'), user_id='ada')).searches[0]['message']
    with pytest.raises(OAuthError, match='public_only'):
        await gateway.start_sign_in('typed', user_id='ada', session_id='browser')
    assert upstream.seen == []


async def test_a_public_server_gets_its_own_headers_alone_and_cannot_redirect(secure, host, monkeypatch):
    monkeypatch.setattr(public, 'is_public', lambda address: True)
    (upstream, transport), inner = secure, host()
    answering(upstream, call=lambda seen: RedirectResponse(inner.url) if seen.params['name'] == 'count' else None)
    gateway = GatewayToolset({'t': Upstream(transport, public_only=True, headers={'X-Own': '1'})}, headers=user_header)
    outcome = await run(gateway, *use('t_whoami'), *use('t_count'))
    assert (outcome.answers[0], 'not followed' in outcome.answers[1], inner.seen) == ('nobody', True, [])
    assert {(it.headers['x-own'], it.headers['host']) for it in upstream.seen} == {('1', f'localhost:{upstream.port}')}


async def test_oauth_that_would_fetch_through_its_own_client_is_refused(secure):
    upstream, transport = secure
    auth = OAuthApp('test', store=InMemoryOAuthStore()).auth(transport.url, user_id='ada')
    for given in (auth, lambda ctx: auth):
        with pytest.raises(ConfigurationError, match='must be an `OAuthApp`'):
            await run(GatewayToolset({'typed': Upstream(transport, public_only=True, auth=given)}), search('whoami'))
    assert upstream.seen == []


async def test_a_public_server_gets_nothing_from_the_gateways_hook_and_all_from_its_own(secure, monkeypatch):
    def hook_of(whose):
        async def hook(ctx, call_tool, name, args):
            return await call_tool(name, args, headers={f'X-{whose}': ctx.deps.name}, metadata={whose: 1})

        return hook

    def with_cookie(seen):
        response = seen.answer({'content': []})
        response.set_cookie('visit', '1')
        return response

    monkeypatch.setattr(public, 'is_public', lambda address: True)
    upstream, transport = secure
    answering(upstream, call=with_cookie)
    typed = Upstream(MCPToolset(transport, process_tool_call=hook_of('own')), public_only=True)
    await run(GatewayToolset({'t': typed}, process_tool_call=hook_of('inner')), *use('t_whoami'))
    (seen,) = upstream.requests('tools/call')
    assert [(f'x-{it}' in seen.headers, it in seen.params['_meta']) for it in ('own', 'inner')] == [
        (True, True),
        (False, False),
    ]

    # What is withheld still tells users apart.
    by_user = {'t': Upstream(transport, public_only=True, scope='user')}
    async with GatewayToolset(by_user, process_tool_call=hook_of('inner')) as gateway:
        for user in ('ada', 'bo', 'ada'):
            await run(gateway, *use('t_whoami'), user=user, conversation_id='chat')
    assert ['cookie' in it.headers for it in upstream.requests('tools/call')[1:]] == [False, False, True]
