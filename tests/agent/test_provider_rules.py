"""What PydanticAI's model classes put on the wire for odd schemas, held against the rules that providers state."""

import json
import re
from contextlib import asynccontextmanager

import boto3
import httpx2
import pytest
from botocore.awsrequest import AWSResponse
from jsonschema import Draft202012Validator
from pydantic_ai.models.bedrock import BedrockConverseModel
from pydantic_ai.providers.bedrock import BedrockProvider

from pydantic_ai_mcp_gateway import GatewayToolset, Upstream
from tests.agent import test_wire
from tests.catalog.test_schemas import INTEGER, REPAIRS, STRING, array, obj
from tests.catalog.test_what_servers_send import ODD_SCHEMAS, tool
from tests.support.model import Outcome, User, agent_with, call
from tests.support.servers import with_tools

HTTP_PROVIDERS = {provider.__name__: provider for provider in test_wire.PROVIDERS}
BEDROCK_MODELS = {'bedrock': 'us.anthropic.claude-sonnet-4-6', 'nova': 'us.amazon.nova-pro-v1:0'}
PROVIDERS = [*HTTP_PROVIDERS, *BEDROCK_MODELS]


@asynccontextmanager
async def wired(provider, *steps):
    """A real model class whose provider answers with these calls, and the request bodies. No socket is opened."""
    sent = []

    def next_step(body):
        sent.append(json.loads(body, parse_constant=lambda word: pytest.fail(f'{word} is not JSON')))
        return steps[len(sent) - 1] if len(sent) <= len(steps) else None, len(sent)

    def converse(params, **_):
        step, n = next_step(params['body'])
        block = {'toolUse': {'toolUseId': f'call_{n}', 'name': step[0], 'input': step[1]}} if step else {'text': 'done'}
        return AWSResponse('', 200, {}, None), {
            'output': {'message': {'role': 'assistant', 'content': [block]}},
            'stopReason': 'tool_use' if step else 'end_turn',
            'usage': {'inputTokens': 1, 'outputTokens': 1, 'totalTokens': 2},
            'ResponseMetadata': {},
        }

    if provider in BEDROCK_MODELS:
        keys = {'aws_access_key_id': 'none', 'aws_secret_access_key': 'none'}
        client = boto3.client('bedrock-runtime', 'us-east-1', endpoint_url='http://127.0.0.1', **keys)
        client.meta.events.register('before-call.*.*', converse)
        yield BedrockConverseModel(BEDROCK_MODELS[provider], provider=BedrockProvider(bedrock_client=client)), sent
        return
    answer = HTTP_PROVIDERS[provider]
    model_class, name, provider_class = test_wire.PROVIDERS[answer]
    transport = httpx2.MockTransport(lambda request: httpx2.Response(200, json=answer(*next_step(request.content))))
    async with httpx2.AsyncClient(transport=transport, timeout=600) as client:
        account = provider_class(api_key='none', base_url='http://127.0.0.1', http_client=client)
        yield model_class(name, provider=account), sent


async def converse_with(provider, gateway, *steps):
    async with wired(provider, *steps) as (model, sent):
        result = await agent_with(gateway).run('Go.', model=model, deps=User(), model_settings={'max_tokens': 99})
    return Outcome(result), sent


def declarations(body):
    """Each tool's schema, and whether it is strict, by name."""
    tools = body['toolConfig']['tools'] if 'tools' not in body else body['tools']
    found = {}
    for it in tools[0].get('functionDeclarations', tools):
        it = it.get('function') or it.get('toolSpec') or it
        schema = it.get('input_schema') or it.get('parameters') or it.get('parameters_json_schema')
        found[it['name']] = schema or it['inputSchema']['json'], it.get('strict', False)
    return found


def nodes(schema):
    if isinstance(schema, dict):
        yield schema
        for key, value in schema.items():
            if key in ('properties', '$defs', 'patternProperties', 'dependentSchemas'):
                value = list(value.values())
            elif not re.fullmatch('items|prefixItems|additionalProperties|...Of|not|if|then|else|contains', key):
                continue
            for child in value if isinstance(value, list) else [value]:
                yield from nodes(child)


def check_rules(schema, strict):
    """Every provider's rules, since a history may go to any of them; and OpenAI's for strict mode."""
    Draft202012Validator.check_schema(schema)  # This also compiles each pattern, as OpenAI does.
    assert (schema['type'], type(schema['properties'])) == ('object', dict)
    assert not schema.keys() & {'anyOf', 'oneOf', 'allOf', 'enum', 'not', '$ref'}
    assert set(schema.get('required', ())) <= set(schema['properties'])
    for node in nodes(schema):
        assert all(re.fullmatch(r'[a-zA-Z0-9_.-]{1,64}', name) for name in node.get('properties', ()))
        assert 'array' not in node.get('type', ()) or isinstance(node['items'], dict)
        assert '$ref' not in node or node['$ref'].removeprefix('#/$defs/') in schema['$defs']
        if strict:
            assert node.keys() & {'type', 'anyOf', '$ref'}
            assert not node.keys() & {'allOf', 'oneOf', 'not', 'if', 'dependentRequired', 'dependentSchemas'}
            assert len(node.get('enum', ())) <= 1_000
            assert not any(re.search('["\n]', str(choice)) for choice in node.get('enum', ()))
            if 'object' in node.get('type', ()):
                assert (node['additionalProperties'], set(node['required'])) == (False, set(node['properties']))


def serving(host, answers):
    """A server that answers each method with what is in `answers` at the time, by tool name for a call."""

    async def answer(seen):
        if (result := answers.get(seen.params.get('name', seen.method))) is not None:
            return seen.answer(result)

    server = host(with_tools({'good': 'Good.'}))
    server.intercept = answer
    return server


def all_loaded(server):
    return GatewayToolset({'s': Upstream(server.url, always_load=['*'])})


# Each with a value that the upstream allows, and that the schema on the wire must therefore allow too.
MEANINGS = {
    'free_form': ({'type': 'object'}, {'any': 1}),
    'free_form_items': (array(obj()), [{'any': 1}]),
    'free_form_or_null': ({'anyOf': [{'type': 'object'}, {'type': 'null'}]}, {'any': 1}),
    'map': ({'type': 'object', 'propertyNames': {'maxLength': 3}}, {'any': 1}),
    'anything': ({'description': 'Any value.'}, [1]),
    'parts': ({'allOf': [obj('a', a=STRING), obj('b', b=INTEGER)]}, {'a': 'x', 'b': 1}),
    'base_and_variants': ({**obj('a', a=STRING), 'anyOf': [obj('b', b=INTEGER)]}, {'a': 'x', 'b': 1}),
    'nullable': ({**obj(a=STRING), 'nullable': True}, None),
    'tuple': (array([STRING, INTEGER]), ['a', 1]),
    'many_choices': ({**INTEGER, 'enum': list(range(1_001))}, 1_000),
    'quoted_choice': ({**STRING, 'enum': ['"a"', 'b\n']}, 'b\n'),
    'plain': (obj('a', a=array()), {'a': ['x']}),
}


@pytest.mark.parametrize('provider', PROVIDERS)
async def test_no_schema_breaks_a_rule_or_loses_its_meaning(provider, host):
    fields = {f'repair_{name}': sent for name, (sent, _) in REPAIRS.items() if name != 'infinity'}
    fields |= {name: sent for name, (sent, _) in MEANINGS.items()}
    schemas = {name: obj('p', p=field) for name, field in fields.items()} | ODD_SCHEMAS
    server = serving(host, {'tools/list': {'tools': [tool(name, inputSchema=it) for name, it in schemas.items()]}})
    _, (body,) = await converse_with(provider, all_loaded(server))
    declared = declarations(body)
    for name in schemas:
        check_rules(*declared[f's_{name}'])
    for name, (_, value) in MEANINGS.items():
        Draft202012Validator(declared[f's_{name}'][0]).validate({'p': value})
    assert declared['s_plain'][1] == (provider in ('chat', 'responses'))


@pytest.mark.parametrize('provider', PROVIDERS)
async def test_a_call_under_the_names_on_the_wire_arrives_under_the_upstreams(provider, host):
    schema = obj(['$filter'], **{'$filter': array(obj(['due date'], **{'due date': STRING}))})
    server = serving(host, {'tools/list': {'tools': [tool('good', inputSchema=schema)]}})
    _, (body,) = await converse_with(provider, all_loaded(server))
    sent, strict = declarations(body)['s_good']
    check_rules(sent, strict)
    outer, inner = (name for node in nodes(sent) for name in node.get('required', ()))
    await converse_with(provider, all_loaded(server), call('s_good', **{outer: [{inner: 'today'}]}))
    assert server.requests('tools/call')[0].params['arguments'] == {'$filter': [{'due date': 'today'}]}
