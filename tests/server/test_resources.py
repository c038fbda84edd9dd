"""Resources and prompts arrive as their upstream has sent them, and can be read under the address that they are given."""

import pytest
from fastmcp import Client, Context, FastMCP
from fastmcp.tools.base import ToolResult
from mcp import MCPError, types

from pydantic_ai_mcp_gateway import GatewayToolset, ToolOverride, Upstream, create_gateway
from tests.support.clients import ask, client
from tests.support.hosting import answering, tool
from tests.support.servers import is_modern

PREFIX = 'gateway://upstreams/notes/'


def asking():
    server, form = FastMCP(), {'type': 'object', 'properties': {'name': {'type': 'string'}}}

    async def greeting(ctx: Context):
        if not is_modern(ctx):
            return f'Hello {(await ctx.session.elicit_form("Who?", form, ctx.request_id)).content["name"]}'
        if ctx.input_responses:
            return f'Hello {ctx.input_responses["who"].content["name"]}'
        question = types.ElicitRequestFormParams(message='Who?', requested_schema=form)
        return types.InputRequiredResult(input_requests={'who': types.ElicitRequest(params=question)})

    server.prompt(greeting)
    server.resource('memo://greeting')(greeting)
    return server


@pytest.mark.parametrize('era', ['modern', 'session'])
async def test_a_prompt_and_a_resource_can_ask_their_client(host, era, mode):
    async def answer(*_):
        return {'name': 'Ada'}

    url = host(create_gateway({'notes': host(asking(), era).url})).url
    async with client(url, mode=mode, elicitation_handler=answer) as connected:
        assert (await connected.get_prompt('notes_greeting')).messages[0].content.text == 'Hello Ada'
        assert (await connected.read_resource(f'{PREFIX}memo://greeting'))[0].text == 'Hello Ada'


@pytest.mark.parametrize('uri', ['file:///Résumé.txt', 'file:///Q3 plan.txt', 'file:///Q3%20plan%2F1.txt', 'ui://a b'])
async def test_an_odd_uri_can_be_read_as_it_is_listed_and_as_a_parser_escapes_it(host, mode, uri):
    def read(seen):
        is_known = seen.params['uri'] == uri
        return {'contents': [{'uri': uri, 'text': 'found'}]} if is_known else seen.error(-32603, 'ENOENT')

    upstream = answering(host(), list={'resources': [{'uri': uri, 'name': 'odd'}]}, read=read)
    async with Client(create_gateway({'notes': upstream.url}), mode=mode) as connected:
        _, listed = await connected.list_resources()
        [exact] = (await connected.session.read_resource(listed.uri)).contents
        assert (exact.uri, exact.text, len(upstream.requests('resources/read'))) == (listed.uri, 'found', 1)
        assert (await connected.read_resource(listed.uri))[0].text == 'found'


async def test_a_server_that_knows_only_the_escaped_uri_is_asked_for_that_too():
    server = FastMCP()
    server.resource('file:///Q3%20plan.txt', name='plan')(lambda: 'found')
    read = await GatewayToolset({'notes': server}).read_resource('notes', 'file:///Q3 plan.txt')
    assert [(part.uri, part.text) for part in read.contents] == [('file:///Q3 plan.txt', 'found')]


@pytest.mark.parametrize(
    'refusal',
    [
        {'code': -32002, 'message': 'No.'},
        {'code': -32602, 'message': 'No.', 'data': {'uri': 'memo://gone'}},
        {'code': -32602, 'message': 'MCP error -32602: Resource memo://gone not found'},
        {'code': 0, 'message': 'Unknown resource: memo://gone'},
    ],
)
async def test_a_missing_resource_has_the_code_of_the_clients_protocol_and_its_uri(host, mode, refusal):
    upstream = answering(host(), read=lambda seen: seen.error(**refusal))
    async with Client(create_gateway({'notes': upstream.url}), mode=mode) as connected:
        for uri in (f'{PREFIX}memo://gone', 'gateway://upstreams/nobody/memo://gone', 'memo://gone', 'gateway://gone'):
            with pytest.raises(MCPError) as raised:
                await connected.read_resource_mcp(uri)
            assert (raised.value.code, raised.value.data['uri']) == (-32002 if mode == 'legacy' else -32602, uri)


async def test_another_refusal_of_a_read_keeps_its_code(host, mode):
    upstream = answering(host(), read=lambda seen: seen.error(-32602, 'The year must be a number'))
    async with Client(create_gateway({'notes': upstream.url}), mode=mode) as connected:
        with pytest.raises(MCPError, match='must be a number') as raised:
            await connected.read_resource_mcp(f'{PREFIX}memo://year/x')
    assert (raised.value.code, raised.value.data) == (-32602, {'code': 'upstream_error'})


async def test_every_kind_of_result_keeps_its_meta_and_a_prompt_its_content(host, mode):
    meta = {'_meta': {'example.com/trace': 7}}
    blocks = [
        {'type': 'audio', 'data': 'AAAA', 'mimeType': 'audio/wav', **meta},
        {'type': 'resource_link', 'uri': 'memo://a', 'name': 'a'},
    ]
    lists = {
        'resources': [{'uri': 'memo://a', 'name': 'a', **meta}],
        'resourceTemplates': [{'uriTemplate': 'memo://{x}', 'name': 'x', **meta}],
        'prompts': [{'name': 'brief', **meta}],
        'tools': [tool('note')],
    }
    upstream = answering(
        host(),
        list=lists,
        read={'contents': [{'uri': 'memo://a', 'text': 'a', **meta}], **meta},
        get={'messages': [{'role': 'user', 'content': block} for block in blocks], **meta},
        complete={'completion': {'values': ['x']}, **meta},
        call={'content': [], **meta},
    )
    async with Client(create_gateway({'notes': upstream.url}), mode=mode) as connected:
        results = [
            (await connected.list_resources())[1],
            *await connected.list_resource_templates(),
            *await connected.list_prompts(),
            prompt := await connected.get_prompt_mcp('notes_brief'),
            read := await connected.read_resource_mcp('memo://a'),
            *read.contents,
            await connected.complete_mcp(types.PromptReference(name='notes_brief'), {'name': 'x', 'value': ''}),
            await connected.call_tool_mcp('execute_tool', {'tool_name': 'notes_note'}),
        ]
    assert [it.meta['example.com/trace'] for it in results] == [7] * 8
    assert [it.content.model_dump(by_alias=True, exclude_none=True) for it in prompt.messages] == blocks


async def test_a_whole_definition_has_the_rules_at_its_root_unless_they_name_a_fixed_parameter(host):
    rules = {
        'anyOf': [{'$ref': '#/$defs/ByPhone'}, {'required': ['email']}],
        '$defs': {'ByPhone': {'required': ['phone']}},
    }
    contact = tool('add', phone={'type': 'string'}, email={'type': 'string'}, team={'type': 'string'})
    contact['inputSchema'] |= rules
    url = answering(host(), list={'tools': [contact]}).url
    upstreams = {name: Upstream(url, tools={'add': ToolOverride(arguments={name: 'x'})}) for name in ('team', 'phone')}
    async with Client(create_gateway({'plain': url, **upstreams})) as connected:
        plain, team, phone = [
            (await ask(connected, 'get_tool_schema', tool_name=f'{name}_add'))['inputSchema']
            for name in ('plain', 'team', 'phone')
        ]
    assert plain == contact['inputSchema']
    assert (team['anyOf'], team['$defs'], list(team['properties'])) == (*rules.values(), ['phone', 'email'])
    assert 'phone' not in str(phone)


def library(name='notes', link='memo://exports/1'):
    server = FastMCP()
    for uri in ('memo://staff', 'memo://open/rules', 'ui://shown', 'ui://other-host', 'ui://admin', link):
        server.resource(uri, name='memo')(lambda: f'of {name}')
    for template in ('memo://staff/{path*}', 'memo://open/{path*}'):
        server.resource(template, name='memos')(lambda path: f'of {name}')
    for prompt in ('brief', 'payroll'):
        server.prompt(lambda: 'Go.', name=prompt)
    server.completion(lambda ref, argument, context: ['ada'])
    pages = {'ui': {'resourceUri': 'ui://shown'}, 'other/template': 'ui://other-host'}
    server.tool(lambda: ToolResult([types.ResourceLink(uri=link, name='export')]), name='export', meta=pages)
    server.tool(lambda: 'done', name='administer', meta={'ui': {'resourceUri': 'ui://admin'}})
    return server


async def exported(connected, upstream='notes'):
    return (await connected.call_tool_mcp('execute_tool', {'tool_name': f'{upstream}_export'})).content[0].uri


async def suggestions(connected, ref):
    return (await connected.complete(ref, {'name': 'path', 'value': ''})).values


@pytest.mark.parametrize('allow', [['*port'], lambda ctx, tool: tool.name == 'export'], ids=['globs', 'function'])
async def test_allow_leaves_only_the_pages_and_links_of_its_tools(host, mode, allow):
    upstream = host(library())
    url = host(create_gateway({'notes': Upstream(upstream.url, allow=allow)}, forward_headers=['X-User'])).url
    async with client(url, {'X-User': 'ada'}, mode=mode) as ada, client(url, {'X-User': 'bo'}, mode=mode) as bo:
        pages = [it.uri for it in await ada.list_resources()][1:]
        assert pages == ['ui://upstreams/notes/shown', 'ui://upstreams/notes/other-host']
        assert await ada.list_resource_templates() == await ada.list_prompts() == []
        link = await exported(ada)
        for uri in ('memo://staff', 'memo://staff/export', 'ui://admin', link):
            with pytest.raises(MCPError, match='not found'):
                await bo.read_resource(f'{PREFIX}{uri}')
        with pytest.raises(MCPError):
            await ada.get_prompt('notes_payroll')
        assert await suggestions(ada, types.PromptReference(name='notes_payroll')) == []
        assert await suggestions(ada, types.ResourceTemplateReference(uri=f'{PREFIX}memo://staff/{{path*}}')) == []
        assert not {'resources/read', 'prompts/get', 'completion/complete'} & {seen.method for seen in upstream.seen}
        for uri in (*pages, link, f'{PREFIX}{link}'):
            assert (await ada.read_resource(uri))[0].text == 'of notes'


async def test_allow_names_a_prompt_by_its_name_and_a_resource_by_its_uri(mode, caplog):
    gateway = create_gateway({'notes': Upstream(library(), allow=['brief', 'memo://open/*'])})
    async with Client(gateway, mode=mode) as connected:
        assert [it.uri for it in await connected.list_resources()][1:] == [f'{PREFIX}memo://open/rules']
        [template] = await connected.list_resource_templates()
        assert await suggestions(connected, types.ResourceTemplateReference(uri=template.uri_template)) == ['ada']
        assert (await connected.read_resource(f'{PREFIX}memo://open/hours'))[0].text == 'of notes'
        assert [it.name for it in await connected.list_prompts()] == ['notes_brief']
        assert (await connected.get_prompt('notes_brief')).messages
    assert 'memo://open' not in caplog.text


@pytest.mark.parametrize('up', ['..', '%2E%2e', '.%09.'])
async def test_a_uri_cannot_climb_out_of_what_allow_names(host, up):
    upstream = answering(host(), read={'contents': []})
    gateway = create_gateway({'notes': Upstream(upstream.url, allow=['file:///open/*'])})
    async with Client(gateway) as connected:
        with pytest.raises(MCPError, match='not found'):
            await connected.session.read_resource(f'{PREFIX}file:///open/x{up}/staff')
    assert upstream.requests('resources/read') == []


@pytest.mark.parametrize('allow', [None, '*'])
async def test_without_a_limit_every_resource_and_prompt_is_offered(allow):
    async with Client(create_gateway({'notes': Upstream(library(), allow=allow, deny=['administer'])})) as connected:
        assert (len(await connected.list_resources()), len(await connected.list_prompts())) == (7, 2)


async def test_a_uri_that_two_upstreams_link_to_is_not_guessed(mode):
    async with Client(create_gateway({'east': library('east'), 'west': library('west')}), mode=mode) as connected:
        first = await exported(connected, 'east')
        assert (first, (await connected.read_resource(first))[0].text) == ('memo://exports/1', 'of east')
        for upstream in ('west', 'east'):
            assert (await connected.read_resource(await exported(connected, upstream)))[0].text == f'of {upstream}'
        with pytest.raises(MCPError, match=f'Read gateway://upstreams/east/{first} or gateway://upstreams/west/'):
            await connected.read_resource(first)


async def test_a_link_that_looks_like_a_served_address_leads_to_the_upstream_that_gave_it():
    inner = library('inner', link=f'{PREFIX}memo://staff')
    async with Client(create_gateway({'inner': inner, 'notes': library()})) as connected:
        assert (await connected.read_resource(await exported(connected, 'inner')))[0].text == 'of inner'
