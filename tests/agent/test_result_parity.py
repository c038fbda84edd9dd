"""Results and return schemas, compared with those of a plain `MCPToolset`, so that a change in PydanticAI shows here."""

import base64
import itertools
import json

import pytest
from pydantic_ai import ToolReturn
from pydantic_ai.mcp import MCPToolset, get_mcp_tool_result_metadata

from pydantic_ai_mcp_gateway import GatewayToolset, Upstream
from tests.support.hosting import answering, tool
from tests.support.model import agent_with, call, context, run
from tests.support.servers import PIXEL

DATA = {'rows': [1, 2]}
META = {'_meta': {'acme/trace': 'for the host'}}
FOR_USER = {'annotations': {'audience': ['user']}}
PAGE = {'_meta': {'ui': {'resourceUri': 'ui://shop/page'}}}
TOOLS = [tool('plain'), tool('app') | PAGE]


def encoded(data):
    return base64.b64encode(data).decode()


BLOCKS = {
    'text': {'type': 'text', 'text': 'Some words.'},
    'image': {'type': 'image', 'mimeType': 'image/png', 'data': encoded(PIXEL)},
    'audio': {'type': 'audio', 'mimeType': 'audio/wav', 'data': encoded(b'RIFF\0\0\0\0WAVE')},
    'text file': {'type': 'resource', 'resource': {'uri': 'memo://a', 'text': 'A memo.'}},
    'binary file': {
        'type': 'resource',
        'resource': {'uri': 'memo://b', 'mimeType': 'application/pdf', 'blob': encoded(b'%PDF-1.7'), **META},
    },
    'link': {'type': 'resource_link', 'uri': 'memo://c', 'name': 'c'},
}
AUDIENCES = [None, ['user'], ['assistant'], ['user', 'assistant'], []]


def results_with(block):
    """The block under each mix of marks, beside structured content or not, and alone or after another block."""
    neighbours = [[], [{'type': 'text', 'text': json.dumps(DATA)}]]
    for audience, block_meta, result_meta, data, before in itertools.product(
        AUDIENCES, ({}, META), ({}, META), ({}, {'structuredContent': DATA}), neighbours
    ):
        marks = block_meta | ({} if audience is None else {'annotations': {'audience': audience}})
        yield {'content': [*before, block | marks], **data, **result_meta}


@pytest.fixture
def through(host):
    """Has a server give each of the results, and returns the parts that an agent gets for them."""
    upstream = host()

    async def parts(front, name, results, **options):
        answering(upstream, list={'tools': TOOLS}, call=lambda seen: results[seen.params['arguments']['number']])
        if front == 'toolset':
            agent = agent_with(MCPToolset(upstream.url, id='shop', **options), capabilities=[])
        else:
            agent = agent_with(GatewayToolset({'shop': Upstream(upstream.url, always_load='*')}, **options))
            name = f'shop_{name}'
        return (await run(agent, [call(name, number=number) for number in range(len(results))])).parts

    return parts


def is_shown(block):
    return 'assistant' in block.get('annotations', {}).get('audience', ['assistant'])


def with_what_it_drops(value, result):
    """What the gateway makes of `MCPToolset`'s value, which has the blocks or the structured content but not both."""
    block = result['content'][-1]
    if 'structuredContent' not in result or not is_shown(block):
        return value
    if block['type'] == 'text':
        return {'_text': block['text'], **value}
    return [value[-1] if isinstance(value, list) else value, DATA]


@pytest.mark.parametrize('name', ['plain', 'app'])
@pytest.mark.parametrize('kind', BLOCKS)
async def test_a_result_and_its_metadata_are_those_of_mcp_toolset(through, kind, name):
    results = list(results_with(BLOCKS[kind]))
    theirs, ours = await through('toolset', name, results), await through('gateway', name, results)
    for result, one, other in zip(results, theirs, ours, strict=True):
        assert other.content == with_what_it_drops(one.content, result), result
        assert (other.outcome, other.metadata) == ('success', one.metadata), result
    assert any(get_mcp_tool_result_metadata(part) for part in ours)
    assert {'mcp_app' in (part.metadata or {}) for part in ours} == {name == 'app'}


@pytest.mark.parametrize('name', ['plain', 'app'])
async def test_a_hook_gets_and_passes_on_what_it_would_with_mcp_toolset(through, name):
    results, given = list(results_with(BLOCKS['image'])), {}

    async def hook(ctx, call_tool, name, args):
        given.setdefault(args['number'], []).append(returned := await call_tool(name, args))
        return returned

    theirs = await through('toolset', name, results, process_tool_call=hook)
    ours = await through('gateway', name, results, process_tool_call=hook)
    assert [(part.content, part.metadata) for part in ours] == [(part.content, part.metadata) for part in theirs]
    assert [one == other for one, other in given.values()] == [True] * len(results)


@pytest.mark.parametrize('kind', BLOCKS)
async def test_a_failure_says_nothing_that_is_not_for_the_model(through, kind):
    results = [it | {'isError': True} for it in results_with(BLOCKS[kind]) if not is_shown(it['content'][-1])]
    theirs = await through('toolset', 'plain', results, tool_error_behavior='failed')
    ours = await through('gateway', 'plain', results, tool_error_behavior='failed')
    assert [part.content.replace('shop_', '') for part in ours] == [part.content for part in theirs]


@pytest.mark.parametrize('name', ['plain', 'app'])
async def test_the_text_does_not_tell_what_a_hook_has_removed_from_a_marked_result(through, name):
    async def hook(ctx, call_tool, name, args):
        returned = await call_tool(name, args)
        assert isinstance(returned, ToolReturn)
        del returned.return_value['ssn']
        return returned

    result = {'content': [{'type': 'text', 'text': 'Ada, SSN 123'}], 'structuredContent': {'name': 'Ada', 'ssn': '123'}}
    (part,) = await through('gateway', name, [result | META], process_tool_call=hook)
    assert (part.content, list(part.metadata)) == ({'name': 'Ada'}, ['mcp_result'])


async def test_the_metadata_outlasts_a_cut_and_a_block_that_cannot_be_decoded(through):
    broken = {'type': 'image', 'mimeType': 'image/png', 'data': 'not base64!', **META}
    result = {'content': [broken, {'type': 'text', 'text': 'a' * 900}, BLOCKS['text'] | FOR_USER], **META}
    (part,) = await through('gateway', 'plain', [result], max_result_chars=200)
    assert 'was left out' in part.content and 'was cut' in part.content
    kept = get_mcp_tool_result_metadata(part)
    assert [kept.meta, kept.content_meta[0].meta] == [META['_meta']] * 2
    assert [it.content for it in kept.user_content] == ['Some words.']


async def test_the_metadata_comes_out_of_a_durable_step(host, durably):
    upstream = answering(host(), call={'content': [BLOCKS['text'], BLOCKS['text file'] | FOR_USER], **META})
    (part,) = (await durably([GatewayToolset({'office': upstream.url}, id='gateway')], call('office_count'))).parts
    kept = get_mcp_tool_result_metadata(part)
    assert (part.content, kept.meta, len(kept.user_content)) == ('Some words.', META['_meta'], 1)


async def test_a_return_schema_is_that_of_mcp_toolset(host):
    row = {'type': 'object', 'properties': {'id': {'type': 'integer'}}}
    wrapped = {'type': 'object', 'properties': {'result': {'type': 'integer'}}, 'required': ['result']}
    schemas = {
        'wrapped': wrapped,
        'with_definitions': wrapped | {'properties': {'result': {'$ref': '#/$defs/Row'}}, '$defs': {'Row': row}},
        'open': wrapped | {'additionalProperties': True},
        'row': row,
        'empty': {'type': 'object'},
    }
    tools = [tool('none'), *(tool(name) | {'outputSchema': schema} for name, schema in schemas.items())]
    url = answering(host(), list={'tools': tools}).url
    async with MCPToolset(url) as toolset:
        theirs = await toolset.get_tools(context())
    ours = await GatewayToolset({'shop': url}).get_tools(context())
    for name in ('none', *schemas):
        assert ours[f'shop_{name}'].tool_def.return_schema == theirs[name].tool_def.return_schema, name
    assert ours['shop_wrapped'].tool_def.return_schema == {'type': 'integer'}
