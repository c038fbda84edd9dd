"""Repairs JSON schemas so that no model provider rejects a request because of one. A sound schema is unchanged.

This module owns a schema's structure: its references, its depth and its root. `keywords` has the rules for one node.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any, cast
from urllib.parse import unquote

from .keywords import READERS, Schema, as_dict, as_list, complete, is_finite, read_type, upgrade
from .patterns import Patterns

_MAX_DEPTH = 64
_MAX_INLINED_VALUES = 200_000
"""Adapters that write references out raise at 250,000 values, which a few nested definitions can reach."""

_SCALARS = ('string', 'integer', 'number', 'boolean')
_CHOICES = ('anyOf', 'oneOf', 'allOf')
_ONE = frozenset(
    {'items', 'additionalProperties', 'not', 'if', 'then', 'else', 'contains', 'propertyNames'}
    | {'unevaluatedItems', 'unevaluatedProperties', 'contentSchema'}
)
_MANY = frozenset({*_CHOICES, 'prefixItems'})
_NAMED = frozenset({'properties', 'patternProperties', 'dependentSchemas'})
_NESTING = _ONE | _MANY | _NAMED | {'$defs'}
_PLAIN_REF = re.compile(r'#/\$defs/([\w.-]+)', re.ASCII)


class UnusableSchemaError(Exception):
    """A schema is beyond repair. The message says why."""


def repair_input(schema: object) -> Schema:
    """Make the schema that of an object with `properties` at its root, as providers require."""
    repaired = repair(as_dict(schema))
    root = _flatten(repaired, repaired.get('$defs', {}), {})
    if 'object' not in as_list(root.get('type', 'object')):
        raise UnusableSchemaError('its input schema is not that of an object')
    root = {key: value for key, value in root.items() if key not in ('enum', 'const', 'not')}
    properties = {name: {} for name in root.get('required', ()) if name not in root.get('properties', ())}
    return {**root, 'type': 'object', 'properties': {**root.get('properties', {}), **properties}}


def repair(schema: Schema, *, keep_cycles: bool = False) -> Schema:
    """Make the schema valid in draft 2020-12, with references only to `$defs`. Nothing is fetched.

    Providers get no cycle. `keep_cycles` is for checking arguments and results, which may be nested to any depth.
    """
    repairer = _SchemaRepairer(schema, keep_cycles)
    repaired = repairer.visit(schema, 0)
    if repairer.definitions:
        repaired['$defs'] = repairer.definitions
    if isinstance(draft := schema.get('$schema'), str):
        # An older draft's name stays only on a schema that reads the same in both drafts.
        named = {'$schema': draft, **repaired}
        if '2020-12' in draft or (named == schema and not re.search('draft-0[0-4]', draft)):
            return named
    return repaired


def subschemas(schema: Schema) -> list[Schema]:
    """A repaired schema and every schema in it, without following references."""
    found = [schema]
    for node in found:
        if _NESTING.isdisjoint(node):
            continue
        for key, value in node.items():
            if key in _MANY:
                found += value
            elif key in _NAMED or key == '$defs':
                found += value.values()
            elif key in _ONE and not isinstance(value, bool):
                found.append(value)
    return found


class _SchemaRepairer:
    """Builds the repaired copy of one schema, and gathers what its references point to under `$defs`."""

    def __init__(self, root: Schema, keep_cycles: bool) -> None:
        self.root, self.keep_cycles = root, keep_cycles
        self.definitions: Schema = {}
        self.names: dict[str, str] = {}
        self.open = {'#'}
        self.patterns = Patterns()
        # How large and how deep the schema would be with its references written out, and each one's share in that.
        self.inlined = self.deepest = 0
        self.extents: dict[str, tuple[int, int]] = {}

    def visit(self, node: object, depth: int) -> Schema:
        if depth > _MAX_DEPTH:
            raise UnusableSchemaError(f'its schema is nested more than {_MAX_DEPTH} deep')
        if depth > self.deepest:
            self.deepest = depth
        if not isinstance(node, dict):
            if node is False:
                return {'not': {}}
            node = {'type': node} if isinstance(node, str) else {}  # As in `"properties": {"city": "string"}`.
        given = cast(Schema, node)
        if _is_plain_scalar(given):
            return dict(given)
        given = upgrade(given)
        result: Schema = {}
        for key, value in given.items():
            if (read := READERS.get(key)) is not None:
                if (value := read(value)) is not None:
                    result[key] = value
            elif key == '$ref':
                result = {**self.reference(value, depth), **result}
            elif key in _NESTING:
                result |= self.nesting_keyword(key, given, depth + 1)
            elif (value is not None or key in ('default', 'const')) and is_finite(value):
                result[key] = value
        complete(result, given, self.patterns, is_root=depth == 0)
        return result

    def nesting_keyword(self, key: str, parent: Schema, depth: int) -> Schema:
        """A keyword that holds schemas, with its repaired value. It is empty if the keyword must be dropped."""
        dropped_before = self.patterns.dropped
        if (value := self.nested(key, parent[key], depth)) is None:
            return {}
        # A schema that has lost a pattern matches more values, and under these keywords that forbids some.
        if self.patterns.dropped > dropped_before and key in ('not', 'if', 'oneOf'):
            return {'anyOf': value} if key == 'oneOf' and 'anyOf' not in parent else {}
        return {key: value}

    def nested(self, key: str, value: object, depth: int) -> Any:
        """The repaired value of a keyword that holds schemas, or `None` to drop it."""
        if key in _MANY:
            return [self.visit(item, depth) for item in as_list(value)] or None
        if key in _ONE:
            return value if value is None or isinstance(value, bool) else self.visit(value, depth)
        if not isinstance(value, dict):
            return None
        named = cast(Schema, value).items()
        usable = [(name, item) for name, item in named if key != 'patternProperties' or self.patterns.keeps(name)]
        return {name: self.visit(item, depth) for name, item in usable}

    def reference(self, ref: object, depth: int) -> Schema:
        if not isinstance(ref, str) or (target := self.resolve(ref)) is None:
            return {}
        if ref not in self.names and ref != '#':
            self.define(ref, target, depth + 1)
        elif not self.keep_cycles and not self.may_repeat(ref, depth + 1):
            name = ref.rpartition('/')[2] if ref != '#' else 'the arguments'
            kind = read_type(target.get('type'))
            shape: Schema = {'type': kind} if kind else {}
            return {**shape, 'description': f'Nested: it has the same shape as {name}.'}
        return {'$ref': ref if ref == '#' else f'#/$defs/{self.names[ref]}'}

    def define(self, ref: str, target: Schema, depth: int) -> None:
        plain = _PLAIN_REF.fullmatch(ref)
        name = plain[1] if plain else re.sub(r'[^A-Za-z0-9_.-]', '_', f'{ref.lstrip("#/")}_{len(self.names)}')
        while not plain and name in as_dict(self.root.get('$defs')):
            name += '_'
        self.names[ref] = name
        inlined, deepest, self.deepest = self.inlined, self.deepest, depth
        self.open.add(ref)
        self.definitions[name] = self.visit(target, depth)
        self.open.remove(ref)
        self.inlined += sum(1 for _ in _values(self.definitions[name]))
        self.extents[ref] = self.inlined - inlined, self.deepest - depth
        self.deepest = max(deepest, self.deepest)

    def may_repeat(self, ref: str, depth: int) -> bool:
        """Whether one more use of a definition can be written out, which is then counted."""
        if ref in self.open:
            return False
        size, height = self.extents[ref]
        if self.inlined + size > _MAX_INLINED_VALUES or depth + height > _MAX_DEPTH:
            return False
        self.inlined += size
        self.deepest = max(self.deepest, depth + height)
        return True

    def resolve(self, ref: str) -> Schema | None:
        if ref != '#' and not ref.startswith('#/'):
            return self.anchors.get(ref)
        node: Any = self.root
        for part in unquote(ref).split('/')[1:]:
            part = part.replace('~1', '/').replace('~0', '~')
            try:
                node = cast(Any, node[int(part)] if isinstance(node, list) else node[part])
            except (LookupError, TypeError, ValueError):
                return None
        return cast(Schema, node) if isinstance(node, dict) else None

    @cached_property
    def anchors(self) -> dict[str, Schema]:
        """The schemas that have given themselves a name, by the reference to it."""
        return {
            f'{prefix}{node[key]}': node
            for node in map(as_dict, _values(self.root))
            for key, prefix in (('id', ''), ('$id', ''), ('$anchor', '#'))
            if isinstance(node.get(key), str)
        }


def _is_plain_scalar(node: Schema) -> bool:
    """Most schemas are no more than a type and a description. Seeing that at once keeps a listing fast."""
    return len(node) == 2 and node.get('type') in _SCALARS and isinstance(node.get('description'), str)


def _values(value: object) -> Iterator[object]:
    """A JSON value and all the values in it."""
    pending = [value]
    while pending:
        yield (value := pending.pop())
        pending += cast(list[object], value) if isinstance(value, list) else as_dict(value).values()


def _flatten(schema: Schema, definitions: Schema, done: dict[str, Schema]) -> Schema:
    """Merge a root's reference and alternatives into one object. The upstream still checks the exact rule."""
    flat = {key: value for key, value in schema.items() if key not in (*_CHOICES, '$ref')}
    if (ref := schema.get('$ref')) is not None:
        if ref not in done:
            done[ref] = _flatten(definitions[ref.rpartition('/')[2]], definitions, done)
        flat = {**done[ref], **flat}
        _merge(flat, 'allOf', [done[ref]])
    for choice in _CHOICES:
        branches = [_flatten(branch, definitions, done) for branch in schema.get(choice, ())]
        if branches := [branch for branch in branches if branch.get('type') != 'null']:
            _merge(flat, choice, branches)
    return flat


def _merge(flat: Schema, choice: str, branches: list[Schema]) -> None:
    distinct: dict[str, dict[str, Schema]] = {}
    for branch in branches:
        for name, form in branch.get('properties', {}).items():
            distinct.setdefault(name, {})
            if form:
                distinct[name].setdefault(json.dumps(form, sort_keys=True), form)
        if branch.get('additionalProperties', False) is not False:
            flat.setdefault('additionalProperties', True)
    forms = {name: list(by_text.values()) for name, by_text in distinct.items()}
    join = 'allOf' if choice == 'allOf' else 'anyOf'
    merged = {name: {join: form} if len(form) > 1 else form[0] if form else {} for name, form in forms.items()}
    flat['properties'] = {**merged, **flat.get('properties', {})}
    needs = [branch.get('required', []) for branch in branches]
    in_every_branch = set[str](needs[0]).intersection(*needs)
    needed = [name for need in needs for name in need if choice == 'allOf' or name in in_every_branch]
    if needed:
        flat['required'] = list(dict.fromkeys([*flat.get('required', ()), *needed]))
