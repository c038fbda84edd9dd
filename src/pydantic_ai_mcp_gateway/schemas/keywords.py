"""Brings the keywords of one schema to JSON Schema 2020-12, against which providers check every tool of a request.

What an older draft or OpenAPI meant is kept in today's words. A malformed keyword is read where its meaning is plain,
and dropped otherwise: that can only allow more, and the upstream still checks its own rule.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, cast

from pydantic_core import from_json, to_json

from .patterns import Patterns

Schema = dict[str, Any]

KINDS: dict[type, str] = {
    dict: 'object',
    list: 'array',
    str: 'string',
    float: 'number',
    int: 'integer',
    bool: 'boolean',
    type(None): 'null',
}
"""The JSON type of each Python type that a parser gives."""

_TYPES = {
    spelling: spellings[0]
    for spellings in (
        ('object', 'dict', 'map'),
        ('array', 'list', 'tuple'),
        ('string', 'str', 'text'),
        ('number', 'float', 'double'),
        ('integer', 'int', 'long'),
        ('boolean', 'bool'),
        ('null', 'none'),
    )
    for spelling in spellings
}
_OUTDATED = frozenset(
    {'nullable', 'dependencies', 'additionalItems', 'divisibleBy', 'extends', 'exclusiveMinimum', 'exclusiveMaximum'}
)


def as_list(value: object) -> list[Any]:
    """A keyword that takes one value or several, as a list."""
    return cast(list[Any], value) if isinstance(value, list) else [] if value is None else [value]


def as_dict(value: object) -> Schema:
    """The value if it is a JSON object, or else an empty one."""
    return cast(Schema, value) if isinstance(value, dict) else {}


def is_finite(value: object) -> bool:
    """Whether JSON can hold the value. Python's parsers let `NaN` and `Infinity` in, and HTTP clients raise on them."""
    if isinstance(value, dict):
        return all(map(is_finite, cast(Schema, value).values()))
    if isinstance(value, list):
        return all(map(is_finite, cast(list[Any], value)))
    return not isinstance(value, float) or math.isfinite(value)


def upgrade(node: Schema) -> Schema:
    """Reword what only drafts 3 to 7 and OpenAPI say. The schemas inside are left to the caller."""
    if _OUTDATED.isdisjoint(node) and not isinstance(node.get('items'), list):
        return node
    node = dict(node)
    for old, new in (('divisibleBy', 'multipleOf'), ('extends', 'allOf')):
        if old in node:
            node.setdefault(new, node.pop(old))
    for flag, bound in (('exclusiveMinimum', 'minimum'), ('exclusiveMaximum', 'maximum')):
        if isinstance(node.get(flag), bool) and node.pop(flag) and bound in node:
            node[flag] = node.pop(bound)
    rest = node.pop('additionalItems', {})
    if isinstance(node.get('items'), list):
        node['prefixItems'], node['items'] = node['items'], rest
    for name, need in as_dict(node.pop('dependencies', None)).items():
        key = 'dependentRequired' if isinstance(need, list | str) else 'dependentSchemas'
        node[key] = {**as_dict(node.get(key)), name: need}
    return _or_null(node) if node.pop('nullable', None) is True else node


def _or_null(node: Schema) -> Schema:
    if not node.keys().isdisjoint(('$ref', 'allOf', 'anyOf', 'oneOf', 'const')):
        notes = {key: node.pop(key) for key in ('title', 'description', 'default') if key in node}
        return {'anyOf': [node, {'type': 'null'}], **notes}
    if kinds := read_type(node.get('type')):
        node['type'] = [*as_list(kinds), 'null']
    if isinstance(node.get('enum'), list) and node['enum']:
        node['enum'] = [*node['enum'], None]
    return node


def read_type(value: object) -> str | list[str] | None:
    """The JSON types that a `type` names, also in capitals or in a programming language's words."""
    if isinstance(value, str):
        return _TYPES.get(value.lower())
    names = [str(name).lower() for name in as_list(value)]
    if not names or any(name not in _TYPES for name in names):
        return None  # To leave out only an unknown name, such as `decimal`, would forbid its values.
    return list(dict.fromkeys(_TYPES[name] for name in names))


def _number(value: object) -> Any:
    try:
        value = from_json(value) if isinstance(value, str) else value
    except ValueError:
        return None
    return value if type(value) in (int, float) and is_finite(value) else None


def _count(value: object) -> int | None:
    number = _number(value)
    return int(number) if number is not None and number >= 0 and number == int(number) else None


def _names(value: object) -> list[str] | None:
    if not isinstance(value, list | str) or value in ('true', 'false'):
        return None
    return list(dict.fromkeys(name for name in as_list(cast(object, value)) if isinstance(name, str)))


def _choices(value: object) -> list[Any] | None:
    choices = cast(list[Any], value) if isinstance(value, list) else []
    unique = {choice if isinstance(choice, str) else to_json(choice): choice for choice in choices}
    return list(filter(is_finite, unique.values())) or None


READERS: dict[str, Callable[[Any], Any]] = {
    'type': read_type,
    'required': _names,
    'enum': _choices,
    'examples': lambda value: list(filter(is_finite, as_list(value))),
    'multipleOf': lambda value: number if (number := _number(value)) and number > 0 else None,
    'dependentRequired': lambda value: {name: _names(need) or [] for name, need in as_dict(value).items()} or None,
    **dict.fromkeys(('minimum', 'maximum', 'exclusiveMinimum', 'exclusiveMaximum'), _number),
    **{f'{end}{what}': _count for end in ('min', 'max') for what in ('Length', 'Items', 'Properties', 'Contains')},
    **dict.fromkeys(
        ('description', 'title', 'format', 'pattern', '$comment', 'contentEncoding', 'contentMediaType'),
        lambda value: value if isinstance(value, str) else None,
    ),
    **dict.fromkeys(
        ('uniqueItems', 'deprecated', 'readOnly', 'writeOnly'), lambda value: value if isinstance(value, bool) else None
    ),
    # References are resolved and definitions gathered at the root, so nothing is left for these to name.
    **dict.fromkeys(
        ('$defs', 'definitions', '$schema', '$vocabulary', 'id', '$id', '$anchor', '$dynamicAnchor'), lambda _: None
    ),
    **dict.fromkeys(('$dynamicRef', '$recursiveRef', '$recursiveAnchor'), lambda _: None),
}
"""For each keyword that holds no schema, what gives its repaired value, or `None` to drop it."""


def complete(node: Schema, given: Schema, patterns: Patterns, *, is_root: bool) -> None:
    """Spell out, in place, what a provider would refuse or assume. `node` has the well-formed keywords of `given`."""
    kinds = as_list(node.get('type'))
    # In draft 3, and in many schemas that were written by hand, a property says itself that it is required.
    fields = as_dict(given.get('properties'))
    if needed := [name for name, field in fields.items() if _says_it_is_required(as_dict(field))]:
        node['required'] = list(dict.fromkeys([*node.get('required', ()), *needed]))
    if 'patternProperties' in node and len(node['patternProperties']) < len(given['patternProperties']):
        node['additionalProperties'] = True  # The names that a dropped pattern matched must stay allowed.
    if 'pattern' in node and not patterns.keeps(node['pattern']):
        node['description'] = f'{node.get("description", "")} (It must match {node.pop("pattern")})'.lstrip()
    if not kinds and node.get('const', ...) is None:
        node['type'] = 'null'  # The adapter for Google drops this one `const`.
    if 'array' in kinds:
        _complete_array(node)
    if 'enum' in node and set(kinds) - {'null'} in ({'integer'}, {'number'}):
        node['enum'] = _choices([choice if (number := _number(choice)) is None else number for choice in node['enum']])
    if 'object' in kinds and node.keys().isdisjoint(('$ref', 'allOf', 'anyOf', 'oneOf')):
        # The adapter for OpenAI closes any object that is not said to be open. An empty root means no parameters.
        if not is_root and not node.get('properties') and 'unevaluatedProperties' not in node:
            node.setdefault('additionalProperties', True)
        if missing := [name for name in node.get('required', ()) if name not in node.get('properties', ())]:
            kind = as_dict(node.get('additionalProperties')).get('type')
            stand_in = {'type': kind} if kind in ('string', 'number', 'integer', 'boolean') else {}
            node['properties'] = {**node.get('properties', {}), **{name: dict(stand_in) for name in missing}}


def _says_it_is_required(field: Schema) -> bool:
    return field.get('required') is True or field.get('required') == 'true'


def _complete_array(node: Schema) -> None:
    """OpenAI and Google want `items` to be there, and to be an object."""
    if node.get('items') is False:
        length = len(node.get('prefixItems', ()))
        node['maxItems'] = min(length, node.get('maxItems', length))
    node['items'] = as_dict(node.get('items'))
    choices = [choice for choice in node.get('enum', ()) if choice is not None]
    is_only_array = set(as_list(node['type'])) <= {'array', 'null'}
    if is_only_array and choices and not any(isinstance(choice, list) for choice in choices):
        del node['enum']  # No array is one of these, so its items are meant.
        node['items'] = {'enum': choices, **node['items']}
