"""Arguments in a near shape."""

import copy
from datetime import date

import pytest
from fastmcp import Client

from pydantic_ai_mcp_gateway import GatewayToolset, ToolOverride, Upstream, create_gateway
from pydantic_ai_mcp_gateway.schemas.arguments import repair_arguments
from tests.support import hosting
from tests.support.clients import execute
from tests.support.model import call, run, search, use
from tests.support.schemas import INTEGER, NULL, STRING, array, obj
from tests.support.tool_lists import listing, tool

BOOLEAN, NUMBER, OBJECT = {'type': 'boolean'}, {'type': 'number'}, {'type': 'object'}
TAGGED = {'oneOf': [obj(kind={'const': 'count'}, value=INTEGER), obj(kind={'const': 'text'}, value=STRING)]}


def repaired(schema, given, **options):
    """The repaired arguments, once it is seen that the input is intact and that a second repair changes nothing."""
    before = copy.deepcopy(given)
    result = repair_arguments(schema, given, **options)
    assert repr(given) == repr(before)
    assert repr(repair_arguments(schema, result, **options)) == repr(result)
    return result


@pytest.mark.parametrize(
    ('schema', 'given', 'meant'),
    [
        (OBJECT, '{"a": "1"}', {'a': '1'}),
        (OBJECT, '"{\\"a\\": 1}"', {'a': 1}),
        (obj(a=INTEGER), '{"a": "1"}', {'a': 1}),
        (array(), ' ["a"]\n', ['a']),
        (array(), "['a', 'b',]", ['a', 'b']),
        (array(), 'a', ['a']),
        (array(), '5', ['5']),
        (array(), 5, ['5']),
        (array(INTEGER), '5', [5]),
        (array(INTEGER), ['1', 2.0, 'x'], [1, 2, 'x']),
        (array(obj(a=INTEGER)), {'a': '1'}, [{'a': 1}]),
        (array(OBJECT), '{"a": 1}', [{'a': 1}]),
        (array(), {'item': ['a', 'b']}, ['a', 'b']),
        (array([INTEGER, STRING], additionalItems=BOOLEAN), ['1', '2', 'true', 'false'], [1, '2', True, False]),
        (INTEGER, '-5', -5),
        (INTEGER, '5.0', 5),
        (NUMBER, '1.5', 1.5),
        (NUMBER, '2', 2),
        (BOOLEAN, 'False', False),
        (STRING, 1234, '1234'),
        ({'enum': [1, 2]}, '2', 2),
        ({'type': ['integer', 'null']}, 'null', None),
        ({**INTEGER, 'nullable': True}, 'None', None),
        ({'anyOf': [array(), NULL]}, 'null', None),
        ({'anyOf': [obj(a=INTEGER), NULL]}, {'a': '1'}, {'a': 1}),
        ({'allOf': [{'type': ['string', 'integer']}, NUMBER]}, '1', 1),
        ({'type': 'object', 'additionalProperties': INTEGER}, {'a': '1'}, {'a': 1}),
        (TAGGED, {'kind': 'count', 'value': '1'}, {'kind': 'count', 'value': 1}),
        ({'anyOf': [obj('a', a=INTEGER), obj('b', b=INTEGER)]}, {'a': '1'}, {'a': 1}),
        ({'$ref': '#'}, {'p': {'p': '{}'}}, {'p': {'p': {}}}),
    ],
)
def test_a_near_shape_is_repaired(schema, given, meant):
    assert repr(repaired(obj(p=schema), {'p': given})) == repr({'p': meant})


@pytest.mark.parametrize(
    ('schema', 'given'),
    [
        (STRING, '{"a": 1}'),
        (STRING, 'null'),
        (STRING, ''),
        (STRING, 1.10),
        (STRING, True),
        (STRING, ['a']),
        ({}, '[1]'),
        ({'type': ['string', 'array']}, '["a"]'),
        ({'anyOf': [INTEGER, STRING]}, '5'),
        ({'anyOf': [INTEGER, array()]}, '5'),
        ({'anyOf': [{'$ref': '#/properties/p'}, INTEGER]}, '5'),
        ({'anyOf': [obj(a=INTEGER), OBJECT]}, {'a': '1'}),
        (TAGGED, {'kind': 'text', 'value': '1'}),
        (TAGGED, {'value': '1'}),
        ({**OBJECT, 'patternProperties': {'^x': STRING}, 'additionalProperties': INTEGER}, {'x': '1'}),
        (INTEGER, '007'),
        (INTEGER, '1.5'),
        (INTEGER, 'true'),
        (INTEGER, None),
        (NUMBER, 'NaN'),
        (NUMBER, '1e999'),
        (BOOLEAN, '1'),
        (BOOLEAN, 'yes'),
        (OBJECT, '[1]'),
        (OBJECT, '{"a": '),
        (OBJECT, {'a': None}),
        (array(), '["a", '),
        (array(), ''),
        (array(), None),
        (array(OBJECT), {}),
        (array(INTEGER), 'a'),
        (array({'$ref': '#/properties/p'}), 'a'),
        (array(), date(2026, 1, 1)),
    ],
)
def test_nothing_is_guessed(schema, given):
    assert repr(repaired(obj('p', p=schema), {'p': given})) == repr({'p': given})


def test_a_blank_for_an_optional_parameter_leaves_it_out():
    schema = obj(a=STRING, b=INTEGER, c=array(), d=obj(e=BOOLEAN), null={'type': ['string', 'null']}, text=STRING)
    kept = {'null': None, 'text': '', 'unknown': None}
    assert repaired(schema, {'a': None, 'b': '', 'c': 'null', 'd': {'e': None}, **kept}) == {'d': {}, **kept}


@pytest.mark.parametrize(
    ('schema', 'given', 'sent'),
    [
        (array(), 'none', 'none'),
        (array(), 'None', 'None'),
        ({'anyOf': [array(), NULL]}, 'none', 'none'),
        (INTEGER, 'none', 'none'),
        (array({'enum': ['bug', 'none']}), 'none', ['none']),
    ],
)
def test_the_word_none_does_not_turn_a_filter_into_no_filter(schema, given, sent):
    assert repaired(obj(labels=schema), {'labels': given}) == {'labels': sent}


def test_an_envelope_is_opened_only_if_the_tool_cannot_mean_it():
    assert repaired(obj(a=INTEGER), {'arguments': {'a': '1'}}) == {'a': 1}
    assert repaired(obj(a=INTEGER), {'kwargs': '{"a": 1}', 'a': None}) == {'a': 1}
    for schema in (obj(a=INTEGER, input=OBJECT), {**obj(a=INTEGER), 'additionalProperties': True}, obj(b=INTEGER)):
        assert repaired(schema, {'input': {'a': 1}}) == {'input': {'a': 1}}


def test_a_schema_with_very_many_forms_still_has_its_names_restored():
    schema = {'allOf': [{'anyOf': [obj(**{f'${n}': INTEGER}), obj(**{f'@{n}': INTEGER})]} for n in range(40)]}
    assert repaired(schema, {'alias': '1'}, aliases={'$39': 'alias'}) == {'$39': '1'}


def test_a_fixed_parameter_is_dropped_even_where_nothing_can_be_repaired():
    deep = {}
    for _ in range(70):
        deep = obj(p=deep)
    assert repaired(deep, {'alias': 1, 'b': 2}, aliases={'$a': 'alias'}, without=['$a']) == {'b': 2}


async def test_approval_sees_what_the_upstream_is_sent(host):
    judged = []

    def approval(ctx, tool, arguments):
        judged.append((list(tool.input_schema['properties']), arguments))
        return False

    server = listing(host, {'tools': [tool('good', inputSchema=obj(**{'$top': INTEGER}))]})
    gateway = GatewayToolset({'s': Upstream(server.url, approval=approval)})
    (alias,) = (await run(gateway, search('good'))).definition('s_good').parameters_json_schema['properties']
    await run(gateway, search('good'), call('s_good', **{alias: '5'}))
    assert judged == [(['$top'], {'$top': 5})]
    assert server.requests('tools/call')[0].params['arguments'] == {'$top': 5}


def test_an_alias_does_not_overwrite_the_value_under_the_own_name():
    schema, both = obj(**{'$top': INTEGER}), {'$top': 1, 'alias': 2}
    assert repaired(schema, both, aliases={'$top': 'alias'}) == both
    assert repaired(schema, both, aliases={'$top': 'alias'}, without=['$top']) == {}


@pytest.mark.parametrize('era', ['modern', 'session'])
@pytest.mark.parametrize('front', ['agent', 'served'])
async def test_a_write_keeps_every_argument_and_a_read_loses_its_blanks(host, front, era):
    parameters = {
        'ids': array(),
        'before': INTEGER,
        'where': array(obj(age=INTEGER, label=STRING)),
        'owner': {'type': ['integer', 'null']},
        'limit': INTEGER,
        'team': STRING,
    }
    tools = [hosting.tool('purge', **parameters), hosting.tool('find', read_only=True, **parameters)]
    server = hosting.answering(host(era=era), list={'tools': tools}, call=hosting.text('done'))
    fixed = ToolOverride(arguments={'team': 'blue'})
    upstreams = {'mail': Upstream(server.url, tools={'purge': fixed, 'find': fixed})}
    blanks = {'ids': '', 'before': None, 'where': [{'age': ' ', 'label': None}], 'owner': 'None'}
    for name in ('mail_purge', 'mail_find'):
        if front == 'agent':
            await run(GatewayToolset(upstreams), *use(name, **blanks, limit='5', Team='red'))
        else:
            async with Client(create_gateway(upstreams)) as connected:
                await execute(connected, name, **blanks, limit='5', Team='red')
    assert [seen.params['arguments'] for seen in server.requests('tools/call')] == [
        {**blanks, 'limit': 5, 'team': 'blue'},
        {'where': [{}], 'owner': None, 'limit': 5, 'team': 'blue'},
    ]
