"""What two tenants do not share, however the application tells them apart."""

import pytest
from pydantic_ai.mcp import MCPToolset
from starlette.responses import Response

from pydantic_ai_mcp_gateway import GatewayToolset, Upstream, UpstreamError, create_gateway
from tests.support.clients import ask, client
from tests.support.hosting import answering, tool
from tests.support.model import User, run, search
from tests.support.servers import with_tools

WAYS = pytest.mark.parametrize('way', ['upstreams function', 'source function', 'header function'])


def upstreams(way, url, tenant_of, others=(), **options):
    """The ways to give each tenant their own header. One from a header function says nothing without `tenant=`."""

    def headers(ctx):
        return {'X-Shop': tenant_of(ctx)}

    if way == 'upstreams function':
        return lambda ctx: {'crm': Upstream(url, headers=headers(ctx), **options), **dict(others)}
    if way == 'source function':
        return {'crm': Upstream(lambda ctx: MCPToolset(url, headers=headers(ctx)), **options), **dict(others)}
    return {'crm': Upstream(url, headers=headers, **options), **dict(others)}


def declared(way, tenant_of):
    return {'tenant': tenant_of} if way == 'header function' else {}


def name(ctx):
    return ctx.deps.name


def tenant(seen):
    return seen.headers['x-shop']


@WAYS
async def test_a_shared_session_is_one_tenants(host, way):
    upstream = host(era='session')
    async with GatewayToolset(upstreams(way, upstream.url, name, scope='shared'), **declared(way, name)) as gateway:
        for shop, user in (('acme', 'ada'), ('globex', 'cy'), ('acme', 'bo')):
            await gateway.call('crm_count', deps=User(shop), user_id=user)
    ada, cy, bo = (seen.headers['mcp-session-id'] for seen in upstream.requests('tools/call'))
    assert ada == bo != cy


@WAYS
@pytest.mark.parametrize('front', ['agent', 'served'])
async def test_one_tenants_list_does_not_steer_anothers_search(host, way, front):
    upstream = answering(
        host(), list=lambda it: {'tools': [tool('refund_order' if tenant(it) == 'globex' else 'get_weather')]}
    )
    wiki = {'wiki': with_tools({'refund_order_faq': 'Refund order'})}
    if front == 'agent':
        async with GatewayToolset(upstreams(way, upstream.url, name, wiki), **declared(way, name)) as gateway:
            await run(gateway, search('get weather'), user='acme')
            found = (await run(gateway, search('refund order'), user='globex')).found[0]
    else:

        def shop(request):
            return request.headers['x-of']

        url = host(create_gateway(upstreams(way, upstream.url, shop, wiki), **declared(way, shop))).url
        async with client(url, {'X-Of': 'acme'}) as first, client(url, {'X-Of': 'globex'}) as second:
            await ask(first, 'discover_tools', query='get weather')
            found = [it['name'] for it in (await ask(second, 'discover_tools', query='refund order'))['tools']]
    assert 'crm_refund_order' in found


@pytest.mark.parametrize('way', ['upstreams function', 'source function'])
async def test_a_shared_list_is_one_tenants(host, way):
    upstream = answering(host(), list=lambda seen: {'tools': [tool(f'tool_of_{tenant(seen)}')]})
    gateway = GatewayToolset(upstreams(way, upstream.url, name, catalog='shared'))
    found = [[it.tool for it in await gateway.search('tool', deps=User(shop))] for shop in ('acme', 'globex')]
    assert found == [['tool_of_acme'], ['tool_of_globex']]


@WAYS
async def test_a_callers_status_has_nothing_that_a_server_said_to_another(host, way):
    def listing(seen):
        return Response('Globex is suspended', 403) if tenant(seen) == 'globex' else {'tools': [tool('of_acme')]}

    gateway = GatewayToolset(upstreams(way, answering(host(), list=listing).url, name, deny='of_*'))
    for shop in ('acme', 'globex'):
        await gateway.search('deals', deps=User(shop))
    acme, globex, new = [repr(await gateway.status_for(deps=User(it))) for it in ('acme', 'globex', 'initech')]
    assert [('suspended' in it, 'of_acme' in it) for it in (acme, globex, new)] == [
        (False, True),
        (True, False),
        (False, False),
    ]


async def test_the_failure_of_a_call_is_in_its_own_users_status_alone(host):
    upstream = answering(host(), call=lambda seen: Response(f'No {seen.params["arguments"]}', 500))
    gateway = GatewayToolset({'crm': upstream.url}, identity=name)
    with pytest.raises(UpstreamError):
        await gateway.call('crm_repeat', {'text': 'private'}, deps=User('ada'))
    ada, bo = [(await gateway.status_for(deps=User(it)))['crm'] for it in ('ada', 'bo')]
    assert ('private' in ada.last_error, bo.last_error, bo.tool_count) == (True, None, ada.tool_count)


@pytest.mark.parametrize(
    ('header', 'options', 'lists'),
    [
        ('Authorization', {}, 1),
        ('X-Badge', {}, 2),
        ('X-Badge', {'volatile': ['x-badge']}, 1),
        ('X-Badge', {'tenant': lambda ctx: 'acme'}, 1),
    ],
)
async def test_a_shared_list_serves_the_users_of_a_source_whose_headers_are_known_to_be_no_tenants(
    host, header, options, lists
):
    def source(ctx):
        return MCPToolset(upstream.url, headers={header: f'Bearer {ctx.deps.name}'})

    upstream = host()
    gateway = GatewayToolset({'crm': Upstream(source, catalog='shared')}, **options)
    for user in ('ada', 'bo'):
        await gateway.search('count', deps=User(user))
    assert len(upstream.requests('tools/list')) == lists


@pytest.mark.parametrize('header', ['X-Tenant-Key', 'X-Project-Key', 'X-Keycloak-Realm', 'X-Account-Id', 'X-User-Pool'])
async def test_a_header_that_only_resembles_a_users_own_keeps_shared_lists_apart(host, header):
    upstream = answering(host(), list=lambda seen: {'tools': [tool(f'tool_of_{seen.headers[header.lower()]}')]})
    source = Upstream(lambda ctx: MCPToolset(upstream.url, headers={header: ctx.deps.name}), catalog='shared')
    gateway = GatewayToolset({'crm': source})
    found = [[it.tool for it in await gateway.search('tool', deps=User(shop))] for shop in ('acme', 'globex')]
    assert found == [['tool_of_acme'], ['tool_of_globex']]
