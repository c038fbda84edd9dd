"""Puts into words the rules that a schema loses when its root is flattened, such as "phone or email is required"."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from pydantic_core import to_json

from .keywords import Schema, as_dict

_MAX_CHARS = 1_000
_MAX_PARTS = 200
_KEYWORDS = frozenset({'anyOf', 'oneOf', 'allOf', 'not', '$ref'})


def may_have_conditions(schema: Schema) -> bool:
    """Whether the root of an input schema, as it was sent, has a keyword that flattening removes."""
    return not _KEYWORDS.isdisjoint(schema)


def describe_conditions(schema: Schema, aliases: Mapping[str, str], fixed: Collection[str]) -> str:
    """The rules of a repaired schema that is not yet flat, for a reader who is shown these aliases.

    The `fixed` parameters are always sent and never shown, so no sentence names one.
    """
    reader = _Reader(schema.get('$defs', {}), aliases, fixed)
    text = ' '.join(dict.fromkeys(filter(None, reader.sentences(schema))))
    return text if len(text) <= _MAX_CHARS else f'{text[:_MAX_CHARS]}…'


@dataclass
class _Reader:
    """Reads one schema."""

    definitions: Schema
    aliases: Mapping[str, str]
    fixed: Collection[str]

    def sentences(self, root: Schema) -> Iterator[str]:
        parts = self._parts(root)
        always = {name for part in parts for name in part.get('required', ())}
        for part in parts:
            yield self._choice(part.get('anyOf', []), always, 'at least one')
            yield self._choice(part.get('oneOf', []), always, 'exactly one')
            yield from self._exclusions(as_dict(part.get('not')))
            if part is not root and isinstance(part.get('if'), dict):  # The root keeps its own.
                yield self._consequence(part, always)

    def _parts(self, schema: Schema) -> list[Schema]:
        """A schema and those that hold with it: what it refers to, and its `allOf`."""
        parts = [schema]
        for part in parts:
            if len(parts) < _MAX_PARTS:
                parts += part.get('allOf', ())
                parts += [self.definitions[part['$ref'].rpartition('/')[2]]] if '$ref' in part else []
        return parts

    def _needs(self, schema: Schema, always: Collection[str]) -> list[str]:
        """What an alternative asks for beyond what is always required, each as a name or as `name = value`."""
        needs: dict[str, str] = {}
        for part in self._parts(schema):
            needs |= {name: '' for name in part.get('required', ()) if name not in always and name not in needs}
            for name, rule in part.get('properties', {}).items():
                if len(values := [rule['const']] if 'const' in rule else rule.get('enum', ())) == 1:
                    needs[name] = f' = {to_json(values[0]).decode()}'
        return [f'`{self.aliases.get(name, name)}`{value}' for name, value in needs.items() if name not in self.fixed]

    def _alternatives(self, branches: list[Schema]) -> list[Schema]:
        """The branches, with those that are only further choices opened up, and less the one for `null`."""
        found: list[Schema] = []
        pending = list(reversed(branches))
        while pending and len(found) + len(pending) < _MAX_PARTS:
            branch = pending.pop()
            inner = [it for part in self._parts(branch) for key in ('anyOf', 'oneOf') for it in part.get(key, ())]
            if inner and not self._needs(branch, ()):
                pending += reversed(inner)
            elif branch.get('type') != 'null':
                found.append(branch)
        return [] if pending else found

    def _choice(self, branches: list[Schema], always: Collection[str], how_many: str) -> str:
        options = list(dict.fromkeys(' and '.join(self._needs(it, always)) for it in self._alternatives(branches)))
        if len(options) < 2 or '' in options:  # An alternative that asks for nothing is always met.
            return ''
        return f'Give {how_many} of these: {"; ".join(options)}.'

    def _exclusions(self, forbidden: Schema) -> Iterator[str]:
        for branch in forbidden.get('anyOf', [forbidden]):
            if branch.keys() == {'required'} and (names := self._needs(branch, ())):
                yield f'Do not give {" and ".join(names)}{" together" if len(names) > 1 else ""}.'

    def _consequence(self, part: Schema, always: Collection[str]) -> str:
        test, then = part['if'], part.get('then')
        rules = test.get('properties', {})
        is_plain = test.keys() <= {'required', 'properties'} and all('const' in rule for rule in rules.values())
        if not (is_plain and isinstance(then, dict)) or any(name in self.fixed for name in rules):
            return ''
        given, needed = self._needs(test, ()), self._needs(part['then'], always)
        return f'With {" and ".join(given)}, also give {" and ".join(needed)}.' if given and needed else ''
