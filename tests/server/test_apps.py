"""A host of MCP Apps draws an upstream's page, and passes on what that page asks for."""

import json
from dataclasses import replace

import pytest
from fastmcp import Client, FastMCP
from fastmcp.tools.base import ToolResult
from mcp import MCPError, types
from mcp.client.extension import advertise
from starlette.responses import Response

from pydantic_ai_mcp_gateway import Upstream, create_gateway
from tests.support.clients import ask, execute, listed
from tests.support.hosting import answering, unused_url
from tests.support.model import events
from tests.support.servers import office, small_stdio

PAGE = 'ui://charts/main.html'
HOST = {'extensions': [advertise('io.modelcontextprotocol/ui', {'mimeTypes': ['text/html;profile=mcp-app']})]}


def charts(name):
    """Its page calls `refresh`, which every such server has, and a tool that only this one has."""
    server = FastMCP(name)
    server.resource(PAGE, name='page', meta={'ui': {'csp': {'connectDomains': []}}})(lambda: f'<p>{name}</p>')
    server.resource('data://rows', name='rows')(lambda: f'rows of {name}')
    for_pages = {'ui': {'visibility': ['app']}}
    server.tool(lambda: f'{name} refreshed', name='refresh', meta=for_pages)
    server.tool(lambda: f'{name} zoomed' * 20, name=f'{name}_zoom', meta=for_pages)
    server.tool(lambda: 'erased', name='erase', meta=for_pages)
    server.tool(lambda: 'noted', name='note', meta={'ui': {'visibility': ['model']}})

    @server.tool(meta={'ui': {'resourceUri': PAGE}, 'ui/resourceUri': PAGE})
    def show() -> ToolResult:
        page = types.EmbeddedResource(resource=types.TextResourceContents(uri=PAGE, text='<p></p>'))
        return ToolResult([types.ResourceLink(uri=PAGE, name='page'), page], meta={'ui': {'resourceUri': PAGE}})

    return Upstream(server, deny=['erase'], always_load='show')


async def said(connected, name):
    return (await connected.call_tool_mcp(name, {})).content[0].text


@pytest.mark.parametrize('expose', ['search', 'pinned', 'all'])
async def test_each_address_of_a_page_leads_to_its_own_upstream(host, mode, expose):
    url = host(create_gateway({'sales': charts('sales'), 'my stock': charts('stock')}, expose=expose)).url
    for upstream in ('sales', 'stock'):
        async with Client(url, mode=mode) as connected:
            if expose == 'search':
                found = await ask(connected, 'discover_tools', query='show')
                name = next(it['name'] for it in found['tools'] if upstream in it['domain'] and 'show' in it['name'])
                meta = (await ask(connected, 'get_tool_schema', tool_name=name))['_meta']
                result = await connected.call_tool_mcp('execute_tool', {'tool_name': name})
            else:
                shown = next(it for it in await connected.list_tools() if f'{upstream}_show' in it.name)
                meta, result = shown.meta, await connected.call_tool_mcp(shown.name, {})
            [uri] = {
                *(meta['ui']['resourceUri'], meta['ui/resourceUri'], result.meta['ui']['resourceUri']),
                *(result.content[0].uri, result.content[1].resource.uri),
            }
            [page] = await connected.read_resource(uri)
            assert (uri[:5], page.uri, page.text) == ('ui://', uri, f'<p>{upstream}</p>')
            assert page.meta['ui'] == {'csp': {'connectDomains': []}}
            assert uri in [it.uri for it in await connected.list_resources()]


async def test_a_page_is_still_at_the_address_that_other_resources_have():
    async with Client(create_gateway({'sales': charts('sales')})) as connected:
        assert (await connected.read_resource(f'gateway://upstreams/sales/{PAGE}'))[0].text == '<p>sales</p>'


@pytest.mark.parametrize('expose', ['search', 'pinned', 'all'])
async def test_a_page_uses_its_servers_own_names_under_the_same_policy(mode, expose):
    gateway = create_gateway({'sales': charts('sales'), 'office': office()}, expose=expose, max_result_chars=100)
    async with Client(gateway, mode=mode, **HOST) as connected:
        assert await said(connected, 'sales_refresh') == await said(connected, 'refresh') == 'sales refreshed'
        assert await said(connected, 'sales_zoom') == 'sales zoomed' * 20
        assert (await connected.read_resource(PAGE))[0].text == '<p>sales</p>'
        if expose != 'search':
            assert (await connected.read_resource('data://rows'))[0].text == 'rows of sales'
        for name in ('erase', 'sales_erase', 'note', 'whoami'):
            assert (await connected.call_tool_mcp(name, {})).is_error
        if expose != 'all':
            assert 'not_found' in await execute(connected, 'sales_refresh')


async def test_a_name_that_two_upstreams_pages_use_is_not_guessed():
    async with Client(create_gateway({'sales': charts('sales'), 'stock': charts('stock')}, expose='all')) as connected:
        assert json.loads(await said(connected, 'refresh'))['message'] == (
            "Several upstreams with pages have a tool 'refresh'. Call sales_refresh or stock_refresh."
        )
        assert await said(connected, 'stock_refresh') == 'stock refreshed'
        assert (await said(connected, 'stock_zoom')).startswith('stock zoomed')
        with pytest.raises(MCPError, match='not found'):
            await connected.read_resource(PAGE)


@pytest.mark.parametrize('expose', ['search', 'pinned', 'all'])
async def test_a_name_that_is_denied_to_one_page_does_not_lead_to_another_upstream(expose):
    gateway = create_gateway({'sales': charts('sales'), 'stock': replace(charts('stock'), deny=[])}, expose=expose)
    async with Client(gateway, **HOST) as connected:
        await said(connected, 'sales_refresh')
        assert await said(connected, 'stock_erase') == 'erased'
        assert json.loads(await said(connected, 'erase'))['message'].endswith('Call stock_erase.')
        assert 'erase' not in await listed(connected)


@pytest.mark.parametrize('crm', ['down', 'denied'])
async def test_a_pages_name_never_stands_in_for_another_upstreams_prefixed_name(crm):
    sales = charts('sales')
    sales.source.tool(lambda: 'of sales', name='crm_whoami')
    other = unused_url() if crm == 'down' else Upstream(office(), deny=['whoami'])
    async with Client(create_gateway({'sales': sales, 'crm': other}, expose='all'), **HOST) as connected:
        assert 'crm_whoami' not in await listed(connected)
        assert (await connected.call_tool_mcp('crm_whoami', {})).is_error
        assert await said(connected, 'sales_crm_whoami') == 'of sales'


@pytest.mark.parametrize(
    ('expose', 'pinned', 'runs'), [('search', 'show', False), ('pinned', 'note', False), ('pinned', 'show', True)]
)
async def test_a_tool_for_models_goes_by_name_only_where_a_page_of_its_upstream_is_listed(expose, pinned, runs):
    sales = replace(charts('sales'), always_load=pinned)
    sales.source.tool(lambda: 'wiped', name='wipe')
    async with Client(create_gateway({'sales': sales}, expose=expose), **HOST) as connected:
        assert await execute(connected, 'sales_wipe') == 'wiped'
        assert [await said(connected, name) == 'wiped' for name in ('sales_wipe', 'wipe')] == [runs, runs]


async def test_an_unknown_name_or_address_starts_no_server_behind_the_three_tools(log):
    async with Client(create_gateway({'small': small_stdio(f'log={log}')}), **HOST) as connected:
        assert 'Unknown tool' in await said(connected, 'discover_tool')
        for uri in ('file:///nope', PAGE):
            with pytest.raises(MCPError, match='not found'):
                await connected.read_resource(uri)
    assert events(log, 'start') == []


@pytest.mark.parametrize(('uri', 'options'), [('https://crm.example.com/file?sig=abc', HOST), ('data://rows', {})])
async def test_an_address_that_no_page_is_likely_to_want_is_sent_nowhere(host, uri, options):
    upstream = host(charts('sales').source)
    async with Client(create_gateway({'sales': upstream.url}, expose='all'), **options) as connected:
        assert 'sales_show' in await listed(connected)
        with pytest.raises(MCPError, match='not found'):
            await connected.read_resource(uri)
    assert upstream.requests('resources/read') == []


@pytest.mark.parametrize('expose', ['pinned', 'all'])
async def test_a_host_finds_in_the_list_the_names_that_a_page_calls(expose):
    gateway = create_gateway({'sales': charts('sales'), 'stock': charts('stock')}, expose=expose)
    async with Client(gateway) as plain, Client(gateway, **HOST) as drawing:
        for_all = await listed(plain)
        visibility = {it.name: (it.meta or {}).get('ui', {}).get('visibility') for it in await drawing.list_tools()}
    assert {name: visibility[name] for name in visibility.keys() - for_all} == {
        'sales_zoom': ['app'],
        'stock_zoom': ['app'],
    }
    assert (visibility['sales_refresh'], visibility['sales_show']) == (['app'], None)


@pytest.mark.parametrize('expose', ['search', 'all'])
async def test_an_upstream_hears_that_the_client_draws_pages_only_where_it_can(host, expose):
    upstream = host()
    async with Client(create_gateway({'office': upstream.url}, expose=expose), **HOST) as connected:
        await (said(connected, 'office_whoami') if expose == 'all' else execute(connected, 'office_whoami'))
    declared = upstream.requests('tools/call')[0].params['_meta'][types.CLIENT_CAPABILITIES_META_KEY]
    assert ('io.modelcontextprotocol/ui' in declared.get('extensions', ())) == (expose == 'all')


@pytest.mark.parametrize('expose', ['search', 'pinned', 'all'])
@pytest.mark.parametrize('status', [401, 503])
async def test_a_pages_request_is_refused_while_an_upstreams_list_is_missing(host, mode, expose, status):
    sales, stock = (
        answering(host(charts('sales').source), list=Response(status_code=status)),
        host(charts('stock').source),
    )
    upstreams = {'sales': Upstream(sales.url, always_load='show'), 'stock': Upstream(stock.url, always_load='show')}
    async with Client(create_gateway(upstreams, expose=expose), mode=mode, **HOST) as connected:
        assert await said(connected, 'stock_refresh') == 'stock refreshed'
        assert "'sales' has not listed its tools" in await said(connected, 'refresh')
        with pytest.raises(MCPError, match="'sales' has not listed its tools"):
            await connected.read_resource(PAGE)
    assert (len(stock.requests('tools/call')), stock.requests('resources/read')) == (1, [])


async def test_an_upstream_that_nobody_has_listed_yet_is_not_passed_over():
    async with Client(create_gateway({'sales': charts('sales'), 'stock': charts('stock')}), **HOST) as connected:
        await said(connected, 'stock_refresh')
        assert 'Several upstreams with pages' in await said(connected, 'refresh')


async def test_a_pages_read_goes_only_to_the_one_upstream_that_lists_the_resource(host):
    server, archive = charts('sales').source, FastMCP()
    server.resource('data://years/{year}', name='year')(lambda year: f'sales of {year}')
    archive.resource('data://rows', name='rows')(lambda: 'old rows')
    archive.resource('data://old', name='old')(lambda: 'old rows')
    sales = host(server)
    async with Client(create_gateway({'sales': sales.url, 'archive': archive}, expose='all'), **HOST) as connected:
        assert (await connected.read_resource('data://years/2020'))[0].text == 'sales of 2020'
        for uri in ('data://rows', 'data://old', 'file:///unlisted'):
            with pytest.raises(MCPError, match='not found'):
                await connected.read_resource(uri)
    assert len(sales.requests('resources/read')) == 1
