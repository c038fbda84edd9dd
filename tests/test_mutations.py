"""Sound lists, schemas and results with a few faults put in at random. The examples are the same in every run."""

import asyncio
import base64
import copy
import json

import pytest
from fastmcp import Client
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from starlette.responses import Response

from pydantic_ai_mcp_gateway import GatewayToolset, Upstream, create_gateway
from pydantic_ai_mcp_gateway.schemas.arguments import repair_arguments
from pydantic_ai_mcp_gateway.schemas.parameters import apply_aliases, choose_aliases, remove_parameters
from pydantic_ai_mcp_gateway.schemas.repairs import UnusableSchemaError, repair_input, subschemas
from tests.support.media import PDF, PNG, blob
from tests.support.model import call
from tests.support.model_providers import PROVIDERS, converse_with
from tests.support.provider_rules import check_rules, declarations
from tests.support.schemas import INTEGER, NULL, STRING, array, obj
from tests.support.servers import with_tools
from tests.support.tool_lists import tool

SCHEMA = {
    **obj(
        ['query'],
        query={**STRING, 'pattern': '^a', 'description': 'What to find.'},
        limit={**INTEGER, 'minimum': 1, 'default': 5},
        tags=array({**STRING, 'enum': ['a', 'b']}),
        where={'anyOf': [{'$ref': '#/$defs/Filter'}, NULL]},
    ),
    '$defs': {'Filter': obj(also=array({'$ref': '#/$defs/Filter'}), **{'$eq': {'type': 'object'}})},
}
STRICT_SCHEMA = obj(['query', 'where'], query=STRING, where=obj(['also'], also=array(INTEGER)))
ARGUMENTS = {'query': 'a', 'limit': '5', 'tags': 'a', 'where': {'also': [{'$eq': '{}'}]}}
TOOL = tool(
    'odd',
    description='Odd.',
    inputSchema=SCHEMA,
    outputSchema=obj(total=INTEGER),
    annotations={'readOnlyHint': True},
    _meta={'ui': {'visibility': ['model']}},
)
TEXT = {'type': 'text', 'text': '{"total": 1}'}
RESULTS = [
    {'content': [TEXT], 'structuredContent': {'total': 1}, 'isError': False},
    {'content': [TEXT, {'type': 'image', 'data': base64.b64encode(PNG).decode(), 'mimeType': 'image/png'}]},
    {'content': [blob(PDF, 'application/pdf'), {'type': 'resource_link', 'uri': 'memo://a', 'name': 'a'}]},
]
KEYS = """type properties required items prefixItems additionalItems additionalProperties patternProperties anyOf oneOf
allOf not if then enum const default nullable dependencies dependentRequired exclusiveMinimum minItems pattern format
$ref $defs $id $schema x-mcp-header name text data mimeType content annotations _meta $top é""".split()  # noqa: SIM905
VALUES = [
    *(None, True, False, 0, -1, 1.5, 10**30, float('inf'), '', ' ', 'object', 'array', 'audio', 'image/svg+xml'),
    *('#', '#/$defs/Filter', '#/properties', r'\p{L}', '(', '[NaN]', 'AAAA', '\0', '\ud83d', 'x' * 70),
    *([], {}, [None], ['query', 'query'], [STRING], STRING, {'$ref': '#'}, {'a b': ['c d']}, {'a b': STRING}, TEXT),
]


def places(value):
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        yield value, key
        if isinstance(item, dict | list):
            yield from places(item)


def mutate(sound, values, random):
    result = json.loads(json.dumps(sound))
    for _ in range(random.randint(1, 4)):
        if not result:
            break
        parent, key = random.choice(list(places(result)))
        value = copy.deepcopy(random.choice(values))
        change = random.choice(['replace', 'add', 'add', 'remove', 'wrap', 'quote'])
        if change == 'add' and isinstance(parent, dict):
            parent[random.choice(KEYS)] = value
        elif change == 'remove':
            del parent[key]
        else:
            parent[key] = {'wrap': [parent[key]], 'quote': json.dumps(parent[key])}.get(change, value)
    return result


def mutated(*sound, values=VALUES):
    # Hypothesis's own draws favour the first places and values, which a few examples cannot afford.
    return st.randoms(use_true_random=True).map(lambda random: mutate(random.choice(sound), values, random))


def seeded(examples):
    return settings(
        max_examples=examples, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
    )


WHOLE_CHARACTERS = [value for value in VALUES if value != '\ud83d']  # The connection replaces half a character.


@seeded(300)
@given(mutated(SCHEMA, STRICT_SCHEMA, values=WHOLE_CHARACTERS), mutated(ARGUMENTS, values=WHOLE_CHARACTERS))
def test_any_schema_is_repaired_or_refused_and_any_arguments_settle(schema, arguments):
    before = json.dumps([schema, arguments])
    repaired = repair_arguments(schema, arguments)
    assert repair_arguments(schema, repaired) == repaired
    try:
        usable = repair_input(schema)
    except UnusableSchemaError as why:
        assert 'not that of an object' in str(why)
        return
    for shown in (remove_parameters(usable, ['where']), json.loads(json.dumps(usable, allow_nan=False))):
        apply_aliases(shown, choose_aliases(subschemas(shown)))
        check_rules(shown, strict=False)
    assert json.dumps([schema, arguments]) == before


@pytest.fixture
def server(host):
    """Lists `server.entries` beside a good tool, and answers a call of any other with `server.result`."""

    async def answer(seen):
        if seen.method == 'tools/list':
            result = {'tools': [tool('good'), *server.entries], 'ttlMs': 0, 'cacheScope': 'private'}
        elif seen.method == 'tools/call' and seen.params['name'] != 'good':
            result = server.result
        else:
            return None
        body = {'jsonrpc': '2.0', 'id': seen.body['id'], 'result': {'resultType': 'complete', **result}}
        return Response(json.dumps(body), media_type='application/json')

    server = host(with_tools({'good': 'Good.'}))
    server.intercept = answer
    return server


@pytest.mark.parametrize('provider', PROVIDERS)
@seeded(12)
@given(entries=mutated([TOOL], [tool('odd', inputSchema=STRICT_SCHEMA)]), result=mutated(*RESULTS))
def test_no_agent_run_ends_in_an_exception(server, provider, entries, result):
    server.entries, server.result = [*entries, tool('report')], result
    gateway = GatewayToolset({'s': Upstream(server.url, always_load=['*'], timeout=20)})
    steps = call('s_odd', **ARGUMENTS), call('s_report'), call('s_good')
    outcome, bodies = asyncio.run(converse_with(provider, gateway, *steps))
    assert (outcome.answers[-1], outcome.result.output) == ('ran good', 'done')
    for schema, strict in declarations(bodies[0]).values():
        check_rules(schema, strict)


@seeded(25)
@given(entries=mutated([TOOL], [tool('odd', inputSchema=STRICT_SCHEMA)]), result=mutated(*RESULTS))
def test_the_served_gateway_always_answers_for_itself(server, entries, result):
    server.entries, server.result = [*entries, tool('report')], result

    async def use_it():
        async with Client(create_gateway({'s': Upstream(server.url, timeout=20)})) as client:
            await client.call_tool('discover_tools', {'query': 'odd good'})
            for name, arguments in (
                ('get_tool_schema', {'tool_name': 's_odd'}),
                ('execute_tool', {'tool_name': 's_odd', 'arguments': ARGUMENTS}),
                ('execute_tool', {'tool_name': 's_report'}),
            ):
                answer = await client.call_tool_mcp(name, arguments)
                # This is how FastMCP words an exception that a tool has let through.
                assert not any('Error calling tool' in getattr(block, 'text', '') for block in answer.content)
            return await client.call_tool('execute_tool', {'tool_name': 's_good'})

    assert asyncio.run(use_it()).content[0].text == 'ran good'
