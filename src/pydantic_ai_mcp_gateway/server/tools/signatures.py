"""Compact views of a tool, which often save a model the look-up of its schema."""

from __future__ import annotations

import json
import re
from typing import Any, cast

from ...catalog import CatalogTool

_MAX_SUMMARY = 200
_MAX_SIGNATURE = 600
_MAX_CHOICES = 8
_FIRST_WORD = re.compile(r'[A-Z]+(?![a-z])|[A-Z]?[^\W_A-Z]+')


def group_of(tool: CatalogTool) -> str:
    """The first word of the upstream's name for the tool."""
    word = _FIRST_WORD.search(tool.tool)
    return word[0].lower() if word else 'other'


def summary(tool: CatalogTool) -> dict[str, str]:
    """A tool in a list of results."""
    definition = tool.definition()
    return {
        'name': tool.name,
        'domain': tool.upstream,
        'description': _shorten(' '.join((definition.description or '').split()), _MAX_SUMMARY),
        'signature': signature(tool.name, definition.input_schema),
    }


def signature(name: str, schema: dict[str, Any]) -> str:
    """Such as `crm_find(query: string, limit?: integer = 10)`."""
    return _shorten(f'{name}({_fields(schema, schema.get("$defs", {}), 0)})', _MAX_SIGNATURE)


def _fields(schema: dict[str, Any], definitions: dict[str, Any], depth: int) -> str:
    required = schema.get('required', ())
    fields: list[str] = []
    for name, field in sorted(schema['properties'].items(), key=lambda item: item[0] not in required)[:40]:
        default = f' = {_literal(field["default"])}' if field.get('default') is not None else ''
        fields.append(f'{name}{"" if name in required else "?"}: {_type(field, definitions, depth)}{default}')
    return ', '.join(fields)


def _type(schema: Any, definitions: dict[str, Any], depth: int) -> str:
    if not isinstance(schema, dict) or depth > 3:
        return 'any'
    schema = cast(dict[str, Any], schema)
    if '$ref' in schema:
        schema = definitions[schema['$ref'].rpartition('/')[2]]
    if choices := schema.get('enum') or ([schema['const']] if 'const' in schema else None):
        shown = [_literal(choice) for choice in choices[:_MAX_CHOICES]]
        return '|'.join([*shown, '…'] if len(choices) > _MAX_CHOICES else shown)
    if branches := schema.get('anyOf') or schema.get('oneOf'):
        return '|'.join(dict.fromkeys(_type(branch, definitions, depth + 1) for branch in branches[:_MAX_CHOICES]))
    kind = schema.get('type', 'any')
    if kind == 'array':
        return f'[{_type(schema.get("items"), definitions, depth + 1)}]'
    if schema.get('properties') and depth < 2:
        return f'{{{_fields(schema, definitions, depth + 2)}}}'
    return kind if isinstance(kind, str) else '|'.join(kind)


def _literal(value: object) -> str:
    return _shorten(json.dumps(value, ensure_ascii=False), 40)


def _shorten(text: str, limit: int) -> str:
    return text if len(text) <= limit else f'{text[: limit - 1]}…'
