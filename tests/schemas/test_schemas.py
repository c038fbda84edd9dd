"""Schemas as servers write them, and as a model is shown them."""

import copy
import json
import re

import pytest
from inline_snapshot import snapshot
from jsonschema import Draft4Validator, Draft202012Validator
from pydantic_ai.profiles import InlineDefsJsonSchemaTransformer

from pydantic_ai_mcp_gateway import Limits
from pydantic_ai_mcp_gateway.catalog import Listing, Names, listing
from pydantic_ai_mcp_gateway.schemas.repairs import repair_input
from pydantic_ai_mcp_gateway.upstream import ToolOverride
from tests.support.schemas import INTEGER, NULL, REPAIRS, STRING, array, obj


async def listed(schema, overrides={}, **fields):  # noqa: B006
    items = [{'name': 't', 'inputSchema': schema, **fields}]
    return (await Listing.build('s', '', items, Names(['s']), Limits(), overrides)).tools[0]


def shown(tool):
    return tool.for_provider()['inputSchema']


@pytest.mark.parametrize('name', REPAIRS)
def test_a_keyword_is_brought_to_draft_2020_12(name):
    sent, expected = REPAIRS[name]
    before = json.dumps(sent)
    repaired = repair_input(obj(p=sent))
    assert repaired == obj(p=expected) == repair_input(repaired)
    assert json.dumps(sent) == before
    Draft202012Validator.check_schema(repaired)


@pytest.mark.parametrize('name', ['exclusive_flags', 'tuple', 'closed_tuple', 'tuple_with_rest', 'free_form'])
def test_a_draft_4_schema_allows_the_same_values_after_repair(name):
    values = [0, 0.5, 9, 10, [], ['a'], [1], ['a', 1], ['a', 'b'], ['a', 1, 2], {}, {'a': 1}]
    sent = obj(p=REPAIRS[name][0])
    verdicts = [Draft4Validator(sent).is_valid({'p': value}) for value in values]
    assert [Draft202012Validator(repair_input(sent)).is_valid({'p': value}) for value in values] == verdicts
    assert set(verdicts) == {True, False}


async def test_a_sound_schema_is_unchanged():
    schema = {
        '$schema': 'http://json-schema.org/draft-07/schema#',
        **obj(
            ['id'],
            id={**STRING, 'pattern': '^(?!x)[[a-z]+$', 'format': 'slug', 'x-order': 1},
            nullable={'anyOf': [{'$ref': '#/$defs/Tag'}, NULL], 'default': None},
            dependencies={'type': 'object', 'additionalProperties': INTEGER, 'default': {'id': 1, 'nullable': 2}},
            **{'content-type': {'enum': ['', 'a']}, 'a.b': {'type': 'number', 'exclusiveMinimum': 0}},
        ),
        '$defs': {'Tag': obj(type=STRING)},
    }
    tool = await listed(schema, description='Sound.')
    assert (shown(tool), tool.aliases, tool.usable is tool.sent) == (schema, None, True)


@pytest.mark.parametrize(('draft', 'field'), [('draft-04', STRING), ('draft-07', array([STRING]))])
def test_an_older_draft_is_not_named_where_it_would_be_misread(draft, field):
    assert '$schema' not in repair_input({'$schema': f'http://json-schema.org/{draft}/schema#', **obj(p=field)})


def test_a_reference_to_a_named_schema_is_followed():
    schema = obj(a={**STRING, '$id': 'Name'}, b={'$ref': 'Name'}, c={**INTEGER, '$anchor': 'n'}, d={'$ref': '#n'})
    assert repair_input(schema) == {
        **obj(a=STRING, b={'$ref': '#/$defs/Name_0'}, c=INTEGER, d={'$ref': '#/$defs/n_1'}),
        '$defs': {'Name_0': STRING, 'n_1': INTEGER},
    }


def test_a_reference_at_the_root_adds_to_the_properties_beside_it():
    repaired = repair_input({**obj('a', a=STRING), '$ref': '#/$defs/B', '$defs': {'B': obj('b', b=INTEGER)}})
    assert (repaired['properties'], repaired['required']) == ({'a': STRING, 'b': INTEGER}, ['a', 'b'])


def test_definitions_that_multiply_can_still_be_written_out():
    levels = {f'L{n}': obj(**dict.fromkeys('abcd', {'$ref': f'#/$defs/L{n + 1}'})) for n in range(12)}  # noqa: RUF024
    schema = {**obj(p={'$ref': '#/$defs/L0'}), '$defs': {**levels, 'L12': STRING}}
    written = json.dumps(InlineDefsJsonSchemaTransformer(repair_input(schema)).walk())
    assert '$ref' not in written
    assert 'same shape as L1.' in written


async def test_an_output_schema_beyond_repair_does_not_cost_the_tool():
    deep = {}
    for _ in range(70):
        deep = {'items': deep}
    assert (await listed(obj(), outputSchema=deep)).definition().output_schema is None


async def test_aliases_never_change_since_histories_hold_them():
    names = ['$top', '@top', 'filter[name]', 'año', '名前', '', '2 days', 'x' * 65]
    tool = await listed(obj(names[:1], **dict.fromkeys(names, STRING)))
    assert shown(tool) == snapshot(
        {
            'type': 'object',
            'properties': {
                'top_81bf98': {'type': 'string'},
                'top_1c207f': {'type': 'string'},
                'filter_name_259d80': {'type': 'string'},
                'ano_f5b8fb': {'type': 'string', 'description': 'año'},
                'p_7ec262': {'type': 'string', 'description': '名前'},
                'p_e3b0c4': {'type': 'string'},
                'p2_days_ec1317': {'type': 'string'},
                'xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx_9537c5': {
                    'type': 'string',
                    'description': 'xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx',
                },
            },
            'required': ['top_81bf98'],
        }
    )
    assert list(tool.definition().input_schema['properties']) == names
    assert (await listed(obj(top=STRING, **{'$top': STRING}))).aliases['$top'] == tool.aliases['$top']


async def test_an_alias_gives_way_to_a_property_of_that_name():
    (alias,) = (await listed(obj(**{'$top': INTEGER}))).aliases.values()
    tool = await listed(obj(**{'$top': INTEGER, alias: STRING}))
    first, second = shown(tool)['properties']
    assert (re.fullmatch(r'top_\w{6}', first) is not None, second) == (True, alias)
    assert tool.arguments({first: 1, second: 'a'}) == {'$top': 1, alias: 'a'}


async def test_names_are_restored_at_any_depth_but_not_in_free_form_data():
    node = obj(**{'$v': INTEGER, 'sub nodes': array({'$ref': '#/$defs/Node'})})
    schema = {
        **obj(
            tree={'$ref': '#/$defs/Node'},
            either={'anyOf': [obj(**{'$v': INTEGER}), STRING]},
            pair=array([STRING, obj(**{'$v': INTEGER})]),
            by_key={'type': 'object', 'additionalProperties': obj(**{'$v': INTEGER})},
            maybe={'type': 'object', 'if': {'required': ['a']}, 'then': obj(**{'$v': INTEGER})},
            free={'type': 'object'},
        ),
        'dependentRequired': {'tree': ['$v']},
        '$defs': {'Node': node},
    }
    tool = await listed(schema)
    assert not re.search(r'\$v|sub nodes', json.dumps(shown(tool)))

    def arguments(v, subs):
        tree = {v: 1, subs: [{subs: [{v: 3}]}]}
        others = {'either': {v: 1}, 'pair': ['a', {v: 1}], 'by_key': {'k': {v: 1}}, 'maybe': {v: 1}, v: 1}
        return {'tree': tree, 'free': {tool.aliases['$v']: 1}, **others}

    given, own = arguments(*tool.aliases.values()), arguments('$v', 'sub nodes')
    assert tool.arguments(given) == own == tool.arguments(own)
    assert tool.arguments({**given, 'tree': json.dumps(given['tree'])}) == own


async def test_an_override_changes_what_is_shown_and_searched_but_not_what_is_locked(monkeypatch):
    documents, build = [], listing.Index.build
    monkeypatch.setattr(listing.Index, 'build', lambda given: build(documents.extend(given) or documents))
    sent = obj(p=array([STRING]), **{'$top': INTEGER})
    overrides = {'t': ToolOverride(description='Ours.', keywords=['invoice']), 'other': ToolOverride(description='No.')}
    tool = await listed(copy.deepcopy(sent), overrides, description='Theirs.')
    assert (tool.definition().description, documents[0].description) == ('Ours.', 'Ours.')
    assert list(documents[0].keywords) == ['invoice']
    assert json.loads(tool.without(['p']).sent) == {'name': 't', 'inputSchema': sent, 'description': 'Theirs.'}


async def test_a_fixed_parameter_vanishes_from_the_schema():
    schema = {
        **obj(['tenant', 'q'], tenant={'$ref': '#/$defs/T'}, q=STRING, region=STRING, page=INTEGER),
        'dependencies': {'tenant': ['region'], 'page': ['tenant', 'q']},
        'if': {'properties': {'tenant': {'const': 'a'}}},
        'then': {'required': ['page']},
        'examples': [{'tenant': 'a'}],
        'default': {'q': 'all'},
        'minProperties': 3,
        '$defs': {'T': {'enum': ['a', 'b']}},
    }
    tool = await listed(schema)
    assert shown(tool.without(['tenant'])) == {
        **obj(['q', 'region'], q=STRING, region=STRING, page=INTEGER),
        'dependentRequired': {'page': ['q']},
        'default': {'q': 'all'},
    }
    assert (tool.without([]) is tool, 'tenant' in shown(tool)['properties']) == (True, True)


async def test_a_fixed_parameter_cannot_be_set_in_any_spelling():
    whole = await listed(obj(tenant_id=STRING, tenantid=STRING, q=obj(tenant_id=STRING), **{'$db': STRING}))
    tool = whole.without(['tenant_id']).without(['$db', 'undeclared'])
    kept = {'tenantid': 'another parameter', 'q': {'tenant_id': 'nested'}}
    tried = dict.fromkeys(['tenant_id', 'TenantID', '$db', whole.aliases['$db'], 'undeclared'], 'x')
    assert tool.arguments({**tried, **kept}) == kept
    assert tool.arguments({'arguments': {'tenant_id': 'x', **kept}}) == kept


def test_patterns_that_are_slow_to_compile_go_into_descriptions():
    def kept(patterns):
        schema = obj(**{f'p{n}': {**STRING, 'pattern': it} for n, it in enumerate(patterns)})
        return sum('pattern' in it for it in repair_input(schema)['properties'].values())

    assert kept(['[\u4e00-\u9fff]' * 200, '^a$']) == 1
    assert 50 < kept([rf'[\u4e00-\u4e10]{n}' for n in range(200)]) < 100
    assert kept(['^[\u4e00-\u9fff]+$'] * 200) == 200
