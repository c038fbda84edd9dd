"""A credential goes only where it was meant to go, and only credentials are redacted."""

import base64
from contextvars import ContextVar

import httpx2
import pytest
from fastmcp import Client
from fastmcp.client.transports import StreamableHttpTransport
from fastmcp.server.auth.providers.jwt import StaticTokenVerifier
from mcp.client import oauth
from pydantic_ai.mcp import MCPToolset
from starlette.responses import Response

from pydantic_ai_mcp_gateway import ConfigurationError, GatewayToolset, Upstream, create_gateway
from pydantic_ai_mcp_gateway.identity.redaction import Redactor, secrets_in
from tests.support.clients import ask
from tests.support.hosting import answering, tool
from tests.support.model import run, search, use

URL = 'http://127.0.0.1:1/mcp'
current_user = ContextVar('current_user')


class ApiKey(httpx2.Auth):
    def auth_flow(self, request):
        request.headers['X-Api-Key'] = 'vendor-key'
        yield request


def by_factory(url, **options):
    return StreamableHttpTransport(url, httpx_client_factory=lambda **_: httpx2.AsyncClient(**options))


@pytest.mark.parametrize(
    ('make', 'sent'),
    [
        (lambda url: url, 'Bearer in-house'),
        (by_factory, 'Bearer in-house'),
        (lambda url: Upstream(url, auth=ApiKey()), None),
        (lambda url: Upstream(url, auth=lambda ctx: ApiKey()), None),
        (lambda url: Upstream(url, auth='oauth'), None),
        (lambda url: MCPToolset(url, auth=ApiKey()), None),
        (lambda url: by_factory(url, auth=ApiKey()), None),
        (lambda url: by_factory(url, headers={'Authorization': 'own'}), 'own'),
        (lambda url: Upstream(url, auth=ApiKey(), headers={'Authorization': 'own'}), 'own'),
    ],
)
@pytest.mark.filterwarnings('ignore:Using in-memory token storage')
async def test_an_upstreams_own_auth_replaces_the_gateways_authorization(host, make, sent):
    upstream = host(era='session')
    gateway = GatewayToolset({'office': make(upstream.url)}, headers={'Authorization': 'Bearer in-house'})
    assert (await run(gateway, *use('office_count'))).answers == [1]
    assert {seen.headers.get('authorization') for seen in upstream.seen} == {sent}


@pytest.mark.parametrize('era', ['modern', 'session'])
async def test_auth_from_a_client_factory_shares_no_list_and_no_client(host, era):
    def factory(**_):
        return httpx2.AsyncClient(headers={'X-Key': current_user.get()})

    upstream = answering(host(era=era), list=lambda seen: {'tools': [tool(f'tool_of_{seen.headers["x-key"]}')]})
    async with GatewayToolset({'s': StreamableHttpTransport(upstream.url, httpx_client_factory=factory)}) as gateway:
        for user in ('admin', 'guest'):
            current_user.set(user)
            assert (await run(gateway, search('tool'))).found == [[f's_tool_of_{user}']]


@pytest.mark.parametrize('auth', ['oauth', oauth.BrowserAuth('test')])
@pytest.mark.filterwarnings('ignore:Using in-memory token storage')
def test_a_served_gateway_lets_its_users_share_one_sign_in_only_if_that_is_meant(auth):
    admits = StaticTokenVerifier({})
    for source in (Upstream(URL, auth=auth), MCPToolset(URL, auth=auth)):
        with pytest.raises(ConfigurationError, match="scope='shared'"):
            create_gateway({'crm': source}, auth=admits)
    create_gateway({'crm': Upstream(URL, auth=auth, scope='shared')}, auth=admits)
    create_gateway({'crm': Upstream(URL, auth=auth)})


@pytest.mark.filterwarnings('ignore:Using in-memory token storage')
async def test_the_same_holds_for_the_upstreams_that_a_function_gives():
    server = create_gateway(lambda request: {'crm': Upstream(URL, auth='oauth')}, allow_unauthenticated=True)
    async with Client(server) as client:
        assert "scope='shared'" in (await ask(client, 'discover_tools'))['message']


@pytest.mark.parametrize(
    ('name', 'value', 'said', 'shown'),
    [
        ('authorization', 'Bearer abc/def+ghi', 'Bearer abc/def+ghi, ?t=abc%2Fdef%2Bghi', 'Bearer ***, ?t=***'),
        ('authorization', f'Basic {base64.b64encode(b"ada:hunter22").decode()}', 'ada, hunter22', 'ada, ***'),
        ('x-api-key', 'test', 'the latest test', 'the latest ***'),
        ('cookie', 'session=a1b2c3d4; theme=midnight', 'session a1b2c3d4 midnight', 'session *** midnight'),
        ('DATABASE_URL', 'postgres://app:hunter22@db/app', 'no postgres://app:hunter22@db', 'no postgres://app:***@db'),
        ('x-acme', 'sk_9f8e7d6c5b4a3210', 'bad sk_9f8e7d6c5b4a3210', 'bad ***'),
        ('x-tenant', 'northwind-traders', '?tenant=northwind-traders', None),
        ('x-org-id', '3f2a9c1e-77aa-4b1c-9d2e-5f6a7b8c9d0e', '/3f2a9c1e-77aa-4b1c-9d2e-5f6a7b8c9d0e/', None),
        ('x-author', 'the billing team', 'ask the billing team', None),
        ('x-auth-enabled', 'true', 'that is true', None),
    ],
)
def test_credentials_are_redacted_and_labels_are_not(name, value, said, shown):
    assert Redactor(secrets_in([(name, value)]).suspects)(said) == (shown or said)


async def test_what_an_auth_object_adds_is_redacted_too(host):
    upstream = answering(host(), call=lambda seen: Response(f'{seen.headers["x-api-key"]} has lapsed', 403))
    outcome = await run(GatewayToolset({'office': Upstream(upstream.url, auth=ApiKey())}), *use('office_count'))
    assert outcome.answers == ["Upstream 'office' does not allow this user to do that (HTTP 403): *** has lapsed."]
