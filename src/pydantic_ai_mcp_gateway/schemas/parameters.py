"""What a model is shown of a tool's parameters: which of them, under which names, and whether strictly.

Everything here takes a repaired schema.
"""

from __future__ import annotations

import hashlib
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence

from pydantic_core import from_json, to_json

from .keywords import Schema
from .repairs import repair, subschemas

_VALID_NAME = re.compile(r'[A-Za-z0-9_.-]{1,64}')
"""Anthropic refuses a whole request over one property with any other name, also on Bedrock and Vertex AI."""

_MAX_STEM = 56
_NAMING = frozenset({'properties', 'required', 'dependentSchemas', 'dependentRequired'})
_COMBINING = frozenset({'$ref', 'allOf', 'anyOf', 'oneOf'})
_NEVER_STRICT = frozenset(
    {'allOf', 'not', 'if', 'then', 'else', 'dependentRequired', 'dependentSchemas', 'prefixItems'}
)
_NOT_IN_STRICT_CHOICES = re.compile(r'["\x00-\x1f]')


def names_in(node: Schema) -> list[str]:
    """The properties that one schema names, in whichever keyword."""
    names = [*node.get('properties', ()), *node.get('required', ()), *node.get('dependentSchemas', ())]
    if 'dependentRequired' in node:
        names += [name for first, others in node['dependentRequired'].items() for name in (first, *others)]
    return names


def choose_aliases(nodes: Iterable[Schema]) -> dict[str, str]:
    """A name that every provider takes, for each property among a schema's `subschemas` that needs one.

    Aliases are stored in message histories. Each comes from its property's name alone, so that it means the same
    after the tool has gained or lost other properties, unless the upstream itself uses that very name.
    """
    taken = {name for node in nodes if not _NAMING.isdisjoint(node) for name in names_in(node)}
    aliases: dict[str, str] = {}
    for name in sorted(name for name in taken if not _VALID_NAME.fullmatch(name)):
        alias = name
        while alias in taken:
            alias = f'{_stem(name)}_{hashlib.sha256(alias.encode(errors="surrogatepass")).hexdigest()[:6]}'
        taken.add(alias)
        aliases[name] = alias
    return aliases


def _stem(name: str) -> str:
    unaccented = re.sub('[\u0300-\u036f]', '', unicodedata.ucd_3_2_0.normalize('NFKD', name))
    stem = '_'.join(re.findall('[A-Za-z0-9]+', unaccented))
    return (stem if stem[:1].isalpha() else f'p{stem}')[:_MAX_STEM]


def apply_aliases(schema: Schema, aliases: Mapping[str, str]) -> None:
    """Rename properties in place, at any depth."""

    def shown(name: str) -> str:
        return aliases.get(name, name)

    for node in subschemas(schema):
        for name in aliases.keys() & node.get('properties', {}).keys():
            node.pop('propertyNames', None)  # It describes the upstream's names, and might forbid the alias.
            if not name.isascii() or len(name) > _MAX_STEM:  # The alias has lost what the name told the model.
                field = node['properties'][name]
                field['description'] = f'{name}: {field["description"]}' if field.get('description') else name
        for key in ('properties', 'dependentSchemas'):
            if key in node:
                node[key] = {shown(name): value for name, value in node[key].items()}
        if 'required' in node:
            node['required'] = list(map(shown, node['required']))
        if needs := node.get('dependentRequired'):
            node['dependentRequired'] = {shown(name): list(map(shown, others)) for name, others in needs.items()}


def remove_parameters(schema: Schema, names: Collection[str]) -> Schema:
    """An input schema without parameters that the application always supplies."""
    root = from_json(to_json(schema))
    needs = root.pop('dependentRequired', {})
    required = [*root.pop('required', ()), *(other for name in needs if name in names for other in needs[name])]
    root['properties'] = {name: field for name, field in root['properties'].items() if name not in names}
    if required := [name for name in required if name not in names]:
        root['required'] = required
    root['dependentRequired'] = {
        name: [other for other in others if other not in names] for name, others in needs.items() if name not in names
    }

    # A rule about these parameters is not the model's to keep. The upstream still checks it.
    def involves(*rules: object) -> bool:
        text = to_json([rules, root.get('$defs') if b'"$ref"' in to_json(rules) else None])
        return any(to_json(name) in text for name in names)

    for keys in (
        ('if', 'then', 'else'),
        ('dependentSchemas',),
        ('propertyNames',),
        ('default',),
        ('example', 'examples'),
        ('discriminator',),
    ):
        if involves(*(root.get(key) for key in keys)):
            root = {key: value for key, value in root.items() if key not in keys}
    root.pop('minProperties', None)
    return repair(root)  # This drops the definitions that only those parameters used.


def may_be_strict(nodes: Sequence[Schema]) -> bool:
    """Whether PydanticAI can be left to choose OpenAI's strict mode for a schema with these `subschemas`.

    While it chooses, it closes every object, which makes one that is put together from several impossible to satisfy.
    It also chooses strict mode for some schemas that OpenAI then refuses, such as one with a value of any type.
    Opting out is kept for those cases, since it also takes the whole request out of Gemini's validated mode.
    """
    combined = [node for node in nodes if not _COMBINING.isdisjoint(node)]
    if any(node.get('type') == 'object' or 'properties' in node or len(node.get('allOf', ())) > 1 for node in combined):
        return False
    if len(nodes[0].get('required', ())) < len(nodes[0]['properties']):
        return True  # It never chooses strict mode for a tool with an optional parameter.
    choices: list[object] = []
    for node in nodes:
        kind = node.get('type')
        if not _NEVER_STRICT.isdisjoint(node):
            return False
        if kind is None and _COMBINING.isdisjoint(node):
            return False
        if isinstance(kind, list) and ('object' in kind or 'array' in kind):  # The adapter does not look inside.
            return False
        if 'enum' in node or 'const' in node:
            choices += node.get('enum') or [node['const']]
    text = ''.join(map(str, choices))
    if len(choices) > 1_000 or len(text) > 15_000 or _NOT_IN_STRICT_CHOICES.search(text):
        return False
    return not any(isinstance(choice, list | dict) for choice in choices)
