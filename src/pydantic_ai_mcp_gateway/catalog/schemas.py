"""Repairs JSON schemas so that no model provider rejects a request because of one. A sound schema is unchanged."""

from __future__ import annotations

import re
from typing import Any, cast
from urllib.parse import unquote

Schema = dict[str, Any]

_MAX_DEPTH = 64
_TYPES = ('object', 'array', 'string', 'number', 'integer', 'boolean', 'null')
_CHOICES = ('anyOf', 'oneOf', 'allOf')
_ONE = ('items', 'additionalProperties', 'not', 'if', 'then', 'else', 'contains', 'propertyNames')
_MANY = (*_CHOICES, 'prefixItems')
_NAMED = ('properties', 'patternProperties', 'dependentSchemas')
_PLAIN_REF = re.compile(r'#/\$defs/([\w.-]+)')


class UnusableSchemaError(Exception):
    """A schema is beyond repair. The message says why."""


def repair_input(schema: object) -> Schema:
    """Make the schema that of an object with `properties` at its root, as providers require."""
    repaired = repair(cast(Schema, schema) if isinstance(schema, dict) else {})
    root = _flatten(repaired, repaired.get('$defs', {}), {})
    kinds = root.get('type', 'object')
    if 'object' not in (kinds if isinstance(kinds, list) else [kinds]):
        raise UnusableSchemaError('its input schema is not that of an object')
    root = {key: value for key, value in root.items() if key not in ('enum', 'const', 'not')}
    properties = {name: {} for name in root.get('required', ()) if name not in root.get('properties', ())}
    return {**root, 'type': 'object', 'properties': {**root.get('properties', {}), **properties}}


def repair(schema: Schema) -> Schema:
    """Drop malformed keywords, and leave only references to `$defs` that form no cycle. Nothing is fetched."""
    walker = _Walker(schema)
    repaired = walker.visit(schema, 0)
    return {**repaired, '$defs': walker.definitions} if walker.definitions else repaired


class _Walker:
    def __init__(self, root: Schema) -> None:
        self.root = root
        self.definitions: Schema = {}
        self.names: dict[str, str] = {}
        self.open = {'#'}

    def visit(self, node: object, depth: int) -> Schema:
        if depth > _MAX_DEPTH:
            raise UnusableSchemaError(f'its schema is nested more than {_MAX_DEPTH} deep')
        if not isinstance(node, dict):
            return {}
        result: Schema = {}
        for key, value in cast(Schema, node).items():
            if key == '$ref':
                result = {**self.reference(value, depth), **result}
            elif (value := self.keyword(key, value, depth + 1)) is not None or key in ('default', 'const'):
                result[key] = value
        if result.get('type') == 'array' and 'prefixItems' not in result:
            result.setdefault('items', {})
        return result

    def keyword(self, key: str, value: Any, depth: int) -> Any:
        """The repaired value of a keyword, or `None` to drop it."""
        items = cast(list[Any], value) if isinstance(value, list) else None
        value = cast(Any, value)
        if key in _ONE and items is None:
            return value if isinstance(value, bool) else self.visit(value, depth)
        if key in _MANY or key in _ONE:
            return [self.visit(item, depth) for item in items] if items else None
        if key in _NAMED:
            named = cast(Schema, value) if isinstance(value, dict) else None
            return None if named is None else {name: self.visit(item, depth) for name, item in named.items()}
        if key == 'type':
            kinds = [kind for kind in items or [value] if kind in _TYPES]
            return (kinds if items else kinds[0]) if kinds else None
        if key == 'required':
            return None if items is None else list(dict.fromkeys(item for item in items if isinstance(item, str)))
        if key == 'enum':
            return items or None
        if key in ('description', 'title'):
            return value if isinstance(value, str) else None
        return None if key in ('$defs', 'definitions', '$dynamicRef', '$recursiveRef') else value

    def reference(self, ref: object, depth: int) -> Schema:
        if not isinstance(ref, str) or (target := self.resolve(ref)) is None:
            return {}
        if ref in self.open:
            name = ref.rpartition('/')[2] if ref != '#' else 'the arguments'
            kind = self.keyword('type', target.get('type'), depth)
            shape: Schema = {'type': kind} if kind else {}
            return {**shape, 'description': f'Nested: it has the same shape as {name}.'}
        if ref not in self.names:
            plain = _PLAIN_REF.fullmatch(ref)
            self.names[ref] = plain[1] if plain else re.sub(r'[^\w.-]', '_', f'{ref[2:]}_{len(self.names)}')
            self.open.add(ref)
            self.definitions[self.names[ref]] = self.visit(target, depth + 1)
            self.open.remove(ref)
        return {'$ref': f'#/$defs/{self.names[ref]}'}

    def resolve(self, ref: str) -> Schema | None:
        if ref != '#' and not ref.startswith('#/'):
            return None
        node: Any = self.root
        for part in unquote(ref).split('/')[1:]:
            part = part.replace('~1', '/').replace('~0', '~')
            try:
                node = cast(Any, node[int(part)] if isinstance(node, list) else node[part])
            except (LookupError, TypeError, ValueError):
                return None
        return cast(Schema, node) if isinstance(node, dict) else None


def _flatten(schema: Schema, definitions: Schema, done: dict[str, Schema]) -> Schema:
    """Merge a root's reference and alternatives into one object. The upstream still checks the exact rule."""
    flat = {key: value for key, value in schema.items() if key not in (*_CHOICES, '$ref')}
    if (ref := schema.get('$ref')) is not None:
        if ref not in done:
            done[ref] = _flatten(definitions[ref.rpartition('/')[2]], definitions, done)
        flat = {**done[ref], **flat}
    for choice in _CHOICES:
        branches = [_flatten(branch, definitions, done) for branch in schema.get(choice, ())]
        if not (branches := [branch for branch in branches if branch.get('type') != 'null']):
            continue
        forms: dict[str, list[Schema]] = {}
        for branch in branches:
            for name, form in branch.get('properties', {}).items():
                if form not in forms.setdefault(name, []):
                    forms[name].append(form)
        join = 'allOf' if choice == 'allOf' else 'anyOf'
        merged = {name: form[0] if len(form) == 1 else {join: form} for name, form in forms.items()}
        flat['properties'] = {**merged, **flat.get('properties', {})}
        needs = [branch.get('required', []) for branch in branches]
        needed = [name for need in needs for name in need if choice == 'allOf' or all(name in other for other in needs)]
        if needed:
            flat['required'] = list(dict.fromkeys([*flat.get('required', ()), *needed]))
    return flat
