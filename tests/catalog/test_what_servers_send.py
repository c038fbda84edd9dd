"""Tool lists that are odd, paged, changing or huge."""

import asyncio
import gzip
import itertools
import json
from typing import Annotated

import pytest
from fastmcp import FastMCP
from inline_snapshot import snapshot
from pydantic import Field
from starlette.responses import Response, StreamingResponse

from pydantic_ai_mcp_gateway import GatewayToolset, Limits, Upstream
from tests.support.model import call, context, run, search, use, user_header
from tests.support.schemas import ODD_SCHEMAS
from tests.support.servers import canned, small_stdio, with_tools
from tests.support.tool_lists import listing, tool


async def test_odd_schemas_are_repaired_and_no_reference_is_fetched(host):
    elsewhere = host()
    schemas = json.loads(json.dumps(ODD_SCHEMAS).replace('REMOTE', elsewhere.url))
    upstream = listing(
        host, {'tools': [tool(name, inputSchema=schema, description='') for name, schema in schemas.items()]}
    )
    tools = await GatewayToolset({'odd': upstream.url}).get_tools(context())
    assert {name: it.tool_def.parameters_json_schema for name, it in tools.items()} == snapshot(
        {
            'odd_all_of': {
                '$defs': {'definitions_A_0': {'required': ['a']}},
                'properties': {'a': {}, 'b': {}},
                'required': ['a', 'b'],
                'type': 'object',
            },
            'odd_any_of': {
                'properties': {
                    'by': {'anyOf': [{'const': 'id'}, {'const': 'name'}]},
                    'id': {'type': 'integer'},
                    'name': {'type': 'string'},
                },
                'required': ['by'],
                'type': 'object',
            },
            'odd_bad_refs': {'type': 'object', 'properties': {'far': {}, 'lost': {}}},
            'odd_empty': {'type': 'object', 'properties': {}},
            'odd_no_properties': {'type': 'object', 'required': ['ghost'], 'properties': {'ghost': {}}},
            'odd_null': {'type': 'object', 'properties': {}},
            'odd_recursive': {
                'type': 'object',
                'properties': {'head': {'$ref': '#/$defs/Node'}},
                '$defs': {
                    'Node': {
                        'type': 'object',
                        'properties': {
                            'next': {
                                'type': 'object',
                                'description': 'Nested: it has the same shape as Node.',
                                'additionalProperties': True,
                            }
                        },
                        'required': ['next'],
                    }
                },
            },
            'odd_root_ref': {
                'type': 'object',
                'properties': {
                    'next': {
                        'type': 'object',
                        'description': 'Nested: it has the same shape as Node.',
                        'additionalProperties': True,
                    }
                },
                'required': ['next'],
                '$defs': {
                    'Node': {
                        'type': 'object',
                        'properties': {
                            'next': {
                                'type': 'object',
                                'description': 'Nested: it has the same shape as Node.',
                                'additionalProperties': True,
                            }
                        },
                        'required': ['next'],
                    }
                },
            },
            'odd_self_ref': {
                'type': 'object',
                'properties': {
                    'again': {
                        'type': 'object',
                        'description': 'Nested: it has the same shape as the arguments.',
                        'additionalProperties': True,
                    },
                    'same': {'$ref': '#/$defs/properties_n_anyOf_0_0'},
                    'n': {'anyOf': [{'type': 'number'}]},
                },
                '$defs': {'properties_n_anyOf_0_0': {'type': 'number'}},
            },
            'odd_sloppy': {
                'type': 'object',
                'properties': {
                    'list': {'type': 'array', 'items': {}},
                    'flag': {'type': 'boolean', 'default': None},
                    'any': {},
                    'choice': {'type': ['string']},
                },
                'required': ['flag'],
            },
        }
    )
    assert tools['odd_empty'].tool_def.description == 'empty'
    assert elsewhere.seen == []


@pytest.mark.parametrize('era', ['modern', 'session'])
async def test_a_bad_tool_costs_only_itself(host, era, caplog):
    deep = {}
    for _ in range(70):
        deep = {'items': deep}
    tools = [
        tool('good', annotations='yes', icons=3, description=['x'], outputSchema={'$ref': 'https://127.0.0.1/x'}),
        tool('twice', description='First.'),
        tool('twice', description='Second.'),
        tool('same'),
        tool('same'),
        {'description': 'Nameless.'},
        'not even an object',
        tool('scalar', inputSchema={'type': 'string'}),
        tool('deep', inputSchema=deep),
        tool('huge', inputSchema={'enum': ['x' * 300_000]}),
        tool('wordy', description='word ' * 100_000),
        tool('app_only', _meta={'ui': {'visibility': ['app']}}),
        tool('bad_header', inputSchema={'properties': {'a': {'type': 'string', 'x-mcp-header': 'a b'}}}),
    ]
    gateway = GatewayToolset({'odd': listing(host, {'tools': tools}, era=era).url})
    outcome = await run(gateway, *use('odd_good'), search('wordy', 'twice'))
    assert outcome.answers == ['ran good']
    assert outcome.definition('odd_wordy').description[7_990:] == snapshot(
        'word word … [cut at `Limits.max_description_chars`]'
    )
    assert outcome.definition('odd_twice').description == 'First.'
    status = gateway.status()['odd']
    assert (status.tool_count, status.left_out) == snapshot(
        (
            4,
            {
                '#6': 'it has no name',
                '#7': 'it has no name',
                'app_only': 'it is meant for an app, not for a model',
                'bad_header': 'its schema has an invalid `x-mcp-header`',
                'deep': 'its schema is nested more than 64 deep',
                'huge': 'its definition is larger than `Limits.max_definition_bytes` (262,144)',
                'scalar': 'its input schema is not that of an object',
                'twice': 'an earlier tool in the list has the same name',
            },
        )
    )
    assert caplog.text.count('Left out tool') == len(status.left_out) - 1  # A tool for an app is no fault.


async def test_arguments_that_a_tool_wants_in_headers_are_sent_there(host):
    server = FastMCP()

    @server.tool
    def locate(region: Annotated[str, Field(json_schema_extra={'x-mcp-header': 'Region'})]) -> str:
        return region

    upstream = host(server)
    assert (await run(GatewayToolset({'geo': upstream.url}), *use('geo_locate', region='eu'))).answers == ['eu']
    assert upstream.requests('tools/call')[0].headers['mcp-param-region'] == 'eu'


@pytest.mark.parametrize('era', ['modern', 'session', 'sse'])
async def test_a_paged_list_arrives_whole(host, era):
    upstream = host(with_tools({f'tool{n}': 'Paged.' for n in range(25)}, list_page_size=4), era)
    assert len(await GatewayToolset({'paged': upstream.url}).search('paged', limit=99)) == 25
    assert len(upstream.requests('tools/list')) == 7


async def test_a_listing_that_goes_in_circles_ends_with_what_it_has(host, caplog):
    upstream = listing(host, {'tools': [tool('a')], 'nextCursor': '1'}, {'tools': [tool('b')], 'nextCursor': '1'})
    assert len(await GatewayToolset({'loop': upstream.url}).search('loop')) == 2
    assert 'repeated a page cursor' in caplog.text


@pytest.mark.parametrize(
    ('limits', 'timeout', 'named'),
    [
        ({'max_pages': 5}, None, 'Limits.max_pages'),
        ({'max_tools': 5}, None, 'Limits.max_tools'),
        ({'max_response_bytes': 1_000}, None, 'Limits.max_response_bytes'),
        ({}, 0.05, '`timeout`'),
    ],
)
async def test_a_listing_without_end_stops_at_a_named_limit(host, limits, timeout, named):
    pages = [{'tools': [tool(f't{n}')], 'nextCursor': str(n + 1)} for n in range(1_001)]
    gateway = GatewayToolset({'endless': Upstream(listing(host, *pages).url, timeout=timeout)}, limits=Limits(**limits))
    assert named in (await run(gateway, search('t1'))).searches[0]['message']


async def test_a_list_that_is_none_and_a_server_without_tools(host):
    async def no_such_method(seen):
        return seen.error(-32601, 'Method not found', 404) if seen.method == 'tools/list' else None

    toolless = host()
    toolless.intercept = no_such_method
    gateway = GatewayToolset({'none': listing(host, {'tools': 'none'}).url, 'toolless': toolless.url})
    await gateway.search('anything')
    assert [(it.tool_count, it.last_error) for it in gateway.status().values()] == snapshot(
        [(None, "Upstream 'none' answered `tools/list` without a list."), (0, None)]
    )


async def test_added_removed_and_changed_tools_show_in_search(upstream):
    async with GatewayToolset({'office': upstream.url}, catalog_ttl=0) as gateway:
        history = (await run(gateway, *use('office_count'), search('whoami'))).history
        upstream.server.local_provider.remove_tool('count')
        upstream.server.local_provider.remove_tool('whoami')
        upstream.server.add_tool(canned('whoami', 'Print a badge.'))
        upstream.server.add_tool(canned('water_plants', 'Water them.'))
        steps = search('counter'), search('badge'), call('office_count'), *use('office_water_plants')
        outcome = await run(gateway, *steps, message_history=history)
    assert [found[:1] for found in outcome.found] == [[], ['office_whoami'], ['office_water_plants']]
    assert ('no longer available' in outcome.answers[0], outcome.answers[1]) == (True, 'ran water_plants')


async def test_a_list_is_read_again_once_in_each_ttl_however_many_ask(host, monkeypatch):
    upstream = host()
    gateway = GatewayToolset({'office': upstream.url}, catalog_ttl=1.5)
    for lists in (1, 2):
        await asyncio.gather(*(gateway.search('whoami') for _ in range(20)))
        await gateway.search('whoami')
        assert len(upstream.requests('tools/list')) == lists
        await asyncio.sleep(1.5 * (lists == 1))


@pytest.mark.parametrize(('ttl_ms', 'lists'), [(1, 2), (0, 1), (10**9, 1)])
async def test_a_shorter_positive_ttl_from_the_server_wins(host, ttl_ms, lists):
    upstream = listing(host, {'tools': [tool('a')], 'ttlMs': ttl_ms})
    gateway = GatewayToolset({'office': upstream.url})
    await gateway.search('a')
    await asyncio.sleep(0.005)
    await gateway.search('a')
    assert len(upstream.requests('tools/list')) == lists


async def test_list_changed_is_acted_on_at_once(host):
    from fastmcp import Context
    from mcp import types

    upstream = host(era='session')

    @upstream.server.tool
    async def grow(ctx: Context) -> None:
        upstream.server.add_tool(canned('sprout'))
        await ctx.send_notification(types.ToolListChangedNotification())

    gateway = GatewayToolset({'small': small_stdio(), 'office': upstream.url}, headers=user_header)
    outcome = await run(gateway, search('sprout'), *use('small_grow'), *use('office_grow'), search('sprout'))
    assert (outcome.found[0], sorted(outcome.found[-1])) == ([], ['office_sprout', 'small_sprout'])


@pytest.mark.parametrize('said_as', ['result', 'error'])
async def test_an_unknown_tool_error_makes_the_next_access_list_again(host, said_as):
    async def as_error(seen):
        return seen.error(-32602, 'Tool count not found') if seen.method == 'tools/call' else None

    upstream = host()
    upstream.intercept = as_error if said_as == 'error' else None
    steps = search('counter'), lambda: upstream.server.local_provider.remove_tool('count'), call('office_count')
    outcome = await run(GatewayToolset({'office': upstream.url}), *steps, search('counter'))
    assert outcome.found == [['office_count'], []]


async def test_equal_lists_are_read_and_indexed_once(host, caplog):
    upstream = listing(host, {'tools': [tool('good'), {'nameless': True}]})
    gateway = GatewayToolset({'office': upstream.url}, headers=user_header)
    await asyncio.gather(*(gateway.search('good', ctx=context(f'user{n}')) for n in range(10)))
    assert (len(upstream.requests('tools/list')), caplog.text.count('Left out tool')) == (10, 1)


async def test_a_3_mb_list_and_a_5_mb_result_arrive(upstream):
    for number in range(500):
        upstream.server.add_tool(canned(f'bulk{number}', 'bulk ' * 1_300))
    gateway = GatewayToolset({'office': upstream.url}, max_result_chars=None)
    outcome = await run(gateway, *use('office_repeat', text='x', times=5_000_000))
    assert (gateway.status()['office'].tool_count, len(outcome.answers[0])) == (511, 5_000_000)


@pytest.mark.parametrize('kind', ['modern', 'session', 'sse', 'stdio'])
async def test_a_response_past_the_limit_is_refused_by_name_and_the_next_call_works(host, kind):
    source = small_stdio() if kind == 'stdio' else host(era=kind).url
    gateway = GatewayToolset({'office': source}, limits=Limits(max_response_bytes=50_000))
    outcome = await run(gateway, *use('office_repeat', text='x', times=900_000), call('office_repeat', text='ok'))
    assert outcome.answers == [
        "Upstream 'office' sent more than `Limits.max_response_bytes` allows (50,000 bytes).",
        'ok',
    ]


@pytest.mark.parametrize('kind', ['endless', 'compressed'])
async def test_the_limit_holds_for_a_stream_without_end_and_for_a_compressed_body(host, kind):
    async def stream():
        for _ in itertools.repeat(None, 100_000):
            yield b': filler\n' * 1_000
            await asyncio.sleep(0)

    async def flood(seen):
        if seen.method == 'tools/call':
            packed = Response(
                gzip.compress(b' ' * 2_000_000), headers={'content-encoding': 'gzip'}, media_type='application/json'
            )
            return StreamingResponse(stream(), media_type='text/event-stream') if kind == 'endless' else packed

    upstream = host()
    upstream.intercept = flood
    gateway = GatewayToolset({'office': upstream.url}, limits=Limits(max_response_bytes=50_000))
    assert 'Limits.max_response_bytes' in (await run(gateway, *use('office_whoami'))).answers[0]


@pytest.mark.parametrize('chunk_size', [1, 7, 10_000])
async def test_half_an_emoji_costs_no_tool(host, chunk_size):
    async def answer(seen):
        if seen.method == 'tools/list':
            tools = [{'name': 'cut', 'description': 'whole \U0001f600, \\ud83d, half \ud83d', 'inputSchema': {}}]
            result = {'resultType': 'complete', 'tools': tools}
            body = json.dumps({'jsonrpc': '2.0', 'id': seen.body['id'], 'result': result})
            chunks = [body[start : start + chunk_size] for start in range(0, len(body), chunk_size)]
            return StreamingResponse(iter(chunks), media_type='application/json')

    server = host()
    server.intercept = answer
    tools = await GatewayToolset({'s': server.url}).get_tools(context('ada'))
    assert tools['s_cut'].tool_def.description == 'whole \U0001f600, \\ud83d, half \ufffd'
