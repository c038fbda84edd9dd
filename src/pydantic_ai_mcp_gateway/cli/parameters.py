"""A tool's parameters, read from its repaired schema for a person at a terminal."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ..schemas.keywords import KINDS, Schema, as_dict, as_list

_MAX_DEPTH = 6
_MAX_BRANCHES = 32


@dataclass(frozen=True)
class ToolParameter:
    """One property of a tool's input."""

    name: str
    required: bool

    branches: list[Schema]
    """The alternatives that its schema allows, with references resolved."""

    notes: Schema
    """Its `description` and `default`, where it has them."""

    definitions: Schema

    @property
    def kinds(self) -> set[str]:
        """The JSON types that it takes. It is empty where any will do."""
        each = [_kinds(branch) for branch in self.branches]
        return {kind for kinds in each for kind in kinds} if all(each) else set()

    @property
    def type(self) -> str:
        """Such as `array of string or null`."""
        return _in_words(self.branches, self.definitions, nested=False)

    def as_json(self) -> dict[str, Any]:
        """What `tools --json` prints for it."""
        return {'name': self.name, 'type': self.type, 'required': self.required, **self.notes}


def parameters_of(schema: Schema) -> list[ToolParameter]:
    """Those of an input schema, the required ones first."""
    found = [parameter(schema, name, node) for name, node in schema['properties'].items()]
    return sorted(found, key=lambda it: not it.required)


def parameter(schema: Schema, name: str, node: object) -> ToolParameter:
    """The parameter of an input schema that `node` describes."""
    definitions = as_dict(schema.get('$defs'))
    merged = _merged(as_dict(node), definitions)
    notes = {key: merged[key] for key in ('default', 'description') if key in merged}
    return ToolParameter(name, name in schema.get('required', ()), _branches(merged, definitions), notes, definitions)


def kind_of(value: object) -> str:
    """The JSON type of a value."""
    return KINDS[type(value)]


def _merged(node: Schema, definitions: Schema) -> Schema:
    """The schema with the keywords of its `$ref` and its `allOf` beside its own."""
    merged: Schema = {}
    waiting = [node]
    for _ in range(_MAX_BRANCHES):
        if not waiting:
            break
        part = waiting.pop(0)
        merged = part | merged
        if '$ref' in part:
            waiting.append(as_dict(definitions.get(part['$ref'].rpartition('/')[2])))
        waiting += map(as_dict, part.get('allOf', ()))
    return merged


def _branches(node: Schema, definitions: Schema) -> list[Schema]:
    """The alternatives of a schema. Where they are too many to follow, one that allows anything is among them."""

    def walk(node: Schema, depth: int) -> Iterator[Schema]:
        node = _merged(node, definitions)
        alternatives = node.get('anyOf') or node.get('oneOf')
        if not alternatives or _kinds(node) or depth == _MAX_DEPTH:
            yield node
            return
        for alternative in alternatives:
            yield from walk(as_dict(alternative), depth + 1)

    branches: list[Schema] = []
    for branch in walk(node, 0):
        if len(branches) == _MAX_BRANCHES:
            return [*branches, {}]
        branches.append(branch)
    return branches


def _choices(node: Schema) -> list[Any]:
    return [node['const']] if 'const' in node else node.get('enum', [])


def _kinds(node: Schema) -> list[str]:
    return as_list(node.get('type')) or [kind_of(choice) for choice in _choices(node)]


def _in_words(branches: list[Schema], definitions: Schema, *, nested: bool) -> str:
    words: list[str] = []
    for branch in branches:
        if choices := _choices(branch):
            words += [json.dumps(choice, ensure_ascii=False) for choice in choices]
            continue
        for kind in _kinds(branch) or ['any']:
            if kind == 'array' and not nested and (items := as_dict(branch.get('items'))):
                words.append(f'array of {_in_words(_branches(items, definitions), definitions, nested=True)}')
            else:
                words.append(kind)
    text = ' or '.join(distinct := dict.fromkeys(words))
    return f'({text})' if nested and len(distinct) > 1 else text
