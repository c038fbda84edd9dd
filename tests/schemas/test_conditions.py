"""The rules that flattening takes from a schema reach the model in words."""

import json

import pytest
from fastmcp import Client

from pydantic_ai_mcp_gateway import GatewayToolset, ToolOverride, Upstream, create_gateway
from tests.support.clients import ask
from tests.support.hosting import answering, tool
from tests.support.model import run


def needs(*names, **constants):
    return {'required': list(names), 'properties': {name: {'const': value} for name, value in constants.items()}}


EITHER = {'anyOf': [needs('phone'), needs('email')]}


def listing(host, rules):
    contact = tool('add', phone={'type': 'string'}, email={'type': 'string'}) | {'description': 'Add a contact.'}
    contact['inputSchema'] |= rules
    return answering(host(), list={'tools': [contact]}).url


async def shown(url, **options):
    outcome = await run(GatewayToolset({'crm': Upstream(url, always_load='*', **options)}))
    return outcome.definition('crm_add')


@pytest.mark.parametrize(
    ('rules', 'words'),
    [
        (EITHER, 'Give at least one of these: `phone`; `email`.'),
        (
            {'required': ['name'], 'oneOf': [needs('name', 'id'), needs('city', 'street'), {'type': 'null'}]},
            'Give exactly one of these: `id`; `city` and `street`.',
        ),
        (
            {
                'oneOf': [{'$ref': '#/$defs/call'}, needs('kind', 'email', kind='mail')],
                '$defs': {'call': needs('kind', 'phone', kind='call')},
            },
            'Give exactly one of these: `kind` = "call" and `phone`; `kind` = "mail" and `email`.',
        ),
        ({'$ref': '#/$defs/a', '$defs': {'a': {'allOf': [EITHER]}}}, 'Give at least one of these: `phone`; `email`.'),
        ({'not': {'required': ['phone', 'email']}}, 'Do not give `phone` and `email` together.'),
        ({'not': {'type': 'object', 'description': 'No.', 'required': ['phone']}}, 'Do not give `phone`.'),
        (
            {
                'anyOf': [
                    {'required': ['kind'], 'properties': {'kind': {'enum': ['a', 'b']}}, 'description': 'By kind'},
                    needs('id'),
                ]
            },
            'Give at least one of these: `kind` = "a" or "b" (By kind); `id`.',
        ),
        ({'anyOf': [needs('phone'), {}]}, ''),
        ({'allOf': [needs('phone')], 'not': False}, ''),
        ({'$ref': '#', 'anyOf': 'nonsense'}, ''),
    ],
)
async def test_a_rule_is_put_into_words(host, rules, words):
    definition = await shown(listing(host, rules))
    assert definition.description == f'Add a contact.\n\n{words}'.strip()
    assert not definition.parameters_json_schema.keys() & {'anyOf', 'oneOf', 'allOf', 'not'}


@pytest.mark.parametrize(
    'rule',
    [
        {'anyOf': [{'required': ['name'], **EITHER}, needs('id')]},
        {'oneOf': [needs('phone'), needs('email'), {'not': EITHER}]},
        {'anyOf': [{'properties': {name: {}}, 'additionalProperties': False} for name in ('phone', 'email')]},
        {'not': needs('phone', kind='mail')},
        {'if': needs(kind='call'), 'then': needs('phone'), 'else': needs('email')},
        {'dependentRequired': {'phone': ['country']}},
    ],
)
async def test_a_rule_that_plain_words_would_get_wrong_is_quoted(host, rule):
    url = listing(host, {'allOf': [rule]})
    assert json.loads((await shown(url)).description.partition('JSON schema: ')[2]) == rule
    hiding = await shown(url, tools={'add': ToolOverride(arguments={'phone': '1'})})
    assert hiding.description == 'Add a contact.\n\nThe server has further rules for which parameters go together.'


async def test_the_words_name_only_what_the_model_is_shown(host):
    url = listing(
        host,
        {'anyOf': [needs('tenant', 'phone'), needs('e mail')], 'properties': {'tenant': {}, 'phone': {}, 'e mail': {}}},
    )
    definition = await shown(url, tools={'add': ToolOverride(description='Mine.', arguments={'tenant': 'acme'})})
    _, alias = definition.parameters_json_schema['properties']
    assert definition.description == f'Mine.\n\nGive at least one of these: `phone`; `{alias}`.'
    met = await shown(listing(host, EITHER), tools={'add': ToolOverride(arguments={'phone': '1'})})
    assert met.description == 'Add a contact.'


async def test_the_words_are_bounded(host):
    definition = await shown(listing(host, {'anyOf': [needs(f'parameter_{n}') for n in range(150)]}))
    assert 1_000 < len(definition.description) < 1_100


async def test_a_client_of_the_served_gateway_is_told_too(host):
    async with Client(create_gateway({'crm': listing(host, EITHER)})) as connected:
        schema = await ask(connected, 'get_tool_schema', tool_name='crm_add')
    assert schema['description'].endswith('Give at least one of these: `phone`; `email`.')
