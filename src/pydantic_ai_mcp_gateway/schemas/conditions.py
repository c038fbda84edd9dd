"""Puts into words the rules that a schema loses when its root is flattened, such as "phone or email is required".

A rule that plain words would get wrong is quoted as JSON. If that cannot be shown, the reader hears that there is one.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from pydantic_core import to_json

from .keywords import Schema, as_dict

_MAX_CHARS = 1_000
_MAX_QUOTE = 600
_MAX_REMARK = 100
_MAX_PARTS = 200
_FLATTENED = frozenset({'anyOf', 'oneOf', 'allOf', 'not', '$ref'})
_CONDITIONAL = ('if', 'then', 'else', 'dependentRequired', 'dependentSchemas', 'minProperties', 'maxProperties')
_NOT_PLAIN = frozenset({'anyOf', 'oneOf', 'not', *_CONDITIONAL})
_UNTOLD = 'The server has further rules for which parameters go together.'


def may_have_conditions(schema: Schema) -> bool:
    """Whether the root of an input schema, as it was sent, has a keyword that flattening removes."""
    return not _FLATTENED.isdisjoint(schema)


def root_rules(schema: Schema, fixed: Collection[str]) -> Schema:
    """The keywords that flattening removes from a repaired schema, with their definitions.

    There are none if they name a `fixed` parameter, which is never shown.
    """
    rules = {key: value for key, value in schema.items() if key in _FLATTENED}
    if b'"$ref"' in to_json(rules):
        rules['$defs'] = schema.get('$defs', {})
    text = to_json(rules)
    return {} if any(to_json(name) in text for name in fixed) else rules


def describe_conditions(schema: Schema, aliases: Mapping[str, str], fixed: Collection[str]) -> str:
    """The rules of a repaired schema that is not yet flat, for a reader who is shown these aliases.

    The `fixed` parameters are always sent and never shown, so no sentence names one.
    """
    writer = _ConditionWriter(schema.get('$defs', {}), aliases, fixed)
    text = ' '.join(dict.fromkeys(filter(None, writer.sentences(schema))))
    return text if len(text) <= _MAX_CHARS else f'{text[:_MAX_CHARS]}…'


@dataclass
class _ConditionWriter:
    """Writes the sentences that state one schema's rules on which parameters go together."""

    definitions: Schema
    aliases: Mapping[str, str]
    fixed: Collection[str]

    def sentences(self, root: Schema) -> Iterator[str]:
        parts = self._parts(root)
        always = {name for part in parts for name in part.get('required', ())}
        for part in parts:
            yield from (
                self._choice(keyword, part[keyword], always) for keyword in ('anyOf', 'oneOf') if keyword in part
            )
            if forbidden := as_dict(part.get('not')):
                yield self._exclusion(forbidden)
            if part is not root and (rule := {key: part[key] for key in _CONDITIONAL if key in part}):
                yield self._quoted(rule)  # The root keeps its own.

    def _parts(self, schema: Schema) -> list[Schema]:
        """A schema and those that hold with it: what it refers to, and its `allOf`."""
        parts = [schema]
        for part in parts:
            if len(parts) < _MAX_PARTS:
                parts += part.get('allOf', ())
                parts += [self.definitions[part['$ref'].rpartition('/')[2]]] if '$ref' in part else []
        return parts

    def _is_plain(self, schema: Schema) -> bool:
        """Whether it only lists parameters, so that `_needs` tells all of its rule."""
        return all(_NOT_PLAIN.isdisjoint(part) for part in self._parts(schema))

    def _needs(self, schema: Schema, always: Collection[str]) -> list[str]:
        """What an alternative asks for beyond what is always required, each as a name or as `name = value`."""
        parts = self._parts(schema)
        required = [name for part in parts for name in part.get('required', ())]
        needs = {name: '' for name in required if name not in always}
        for name, rule in (item for part in parts for item in part.get('properties', {}).items()):
            values = [rule['const']] if 'const' in rule else rule.get('enum', ())
            if len(values) == 1 or (values and (name in required or name in always)):
                needs[name] = f' = {" or ".join(to_json(value).decode() for value in values)}'
        return [f'`{self.aliases.get(name, name)}`{value}' for name, value in needs.items() if name not in self.fixed]

    def _choice(self, keyword: str, branches: list[Schema], always: Collection[str]) -> str:
        branches = [branch for branch in branches if branch.get('type') != 'null']
        if not all(map(self._is_plain, branches)):
            return self._quoted({keyword: branches})
        options = {' and '.join(self._needs(branch, always)): self._remark(branch) for branch in branches}
        if '' in options:
            # An alternative that asks for nothing is always met, unless it forbids the parameters of the others.
            is_closed = any(part.get('additionalProperties') is False for it in branches for part in self._parts(it))
            is_a_rule = len(branches) > 1 and (is_closed or keyword == 'oneOf')
            return self._quoted({keyword: branches}) if is_a_rule else ''
        if len(options) < 2:
            return ''
        listed = '; '.join(f'{needs}{remark}' for needs, remark in options.items())
        return f'Give {"at least" if keyword == "anyOf" else "exactly"} one of these: {listed}.'

    def _remark(self, branch: Schema) -> str:
        said = next((part['description'] for part in self._parts(branch) if part.get('description')), '')
        return f' ({" ".join(said.split())[:_MAX_REMARK]})' if said else ''

    def _exclusion(self, forbidden: Schema) -> str:
        names = forbidden.get('required', ())
        # Repair gives an object empty `properties` and allows it others, which says nothing.
        said = {key for key, value in forbidden.items() if value is not True and key != 'properties'}
        is_simple = said <= {'required', 'type', 'title', 'description'}
        is_simple &= not any(forbidden.get('properties', {}).values())
        if not (is_simple and (shown := self._needs({'required': names}, ()))):
            return self._quoted({'not': forbidden})
        return f'Do not give {" and ".join(shown)}{" together" if len(shown) > 1 else ""}.'

    def _quoted(self, rule: Schema) -> str:
        text = to_json(rule).decode()
        has_unshown_name = any(to_json(name).decode() in text for name in (*self.fixed, *self.aliases))
        if has_unshown_name or len(text) > _MAX_QUOTE:
            return _UNTOLD
        return f'The arguments must also match this JSON schema: {text}'
