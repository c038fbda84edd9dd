"""Turns the arguments that a model sent into those that it meant, where the tool's schema leaves no doubt.

A value of a type that the schema allows is never read as anything else, and one that cannot be repaired is passed on
as it is: nothing is validated here, since the upstream's own error tells the model best what to change.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import json5
from pydantic_core import from_json

from .keywords import KINDS, Schema, as_dict, as_list, is_finite
from .parameters import names_in
from .repairs import UnusableSchemaError, repair

_Form = tuple[Schema, ...]
"""One way to satisfy a schema, with its unions and references resolved: all of these hold at once."""

_MAX_FORMS = 256
_MAX_PASSES = 8
_MAX_LENIENT_CHARS = 2_000  # The lenient parser is slow.
_WORDS = {'true': True, 'false': False, 'null': None, 'none': None}
_ENVELOPES = ('arguments', 'args', 'kwargs', 'parameters', 'params', 'properties', 'input')
_UNREADABLE: Any = object()


def repair_arguments(
    schema: Mapping[str, Any],
    arguments: Mapping[str, Any],
    *,
    aliases: Mapping[str, str] | None = None,
    without: Collection[str] = (),
    keep_blanks: bool = False,
) -> dict[str, Any]:
    """New arguments in the shape that the schema asks for. Repairing them again changes nothing.

    Args:
        schema: A JSON schema of any draft, which may be malformed or recursive.
        arguments: What was sent. It is not changed.
        aliases: What the model was shown for a property, by the schema's name. Either name is understood.
        without: Parameters to drop, however they are spelt.
        keep_blanks: Pass on a `null`, an empty text or a word for null as it is. Otherwise such a value may be taken
            for no value, which can turn a filter into no filter.
    """
    aliases = aliases or {}
    without = [*without, *(aliases[name] for name in without if name in aliases)]
    try:
        repairer = _ArgumentRepairer(repair(dict(schema), keep_cycles=True), aliases, keep_blanks)
        forms, repaired = repairer.forms(repairer.root), dict(arguments)
        declared = _declared(forms)
        # One repair can allow the next, as when a decoded value tells which branch of a union is meant.
        for _ in range(_MAX_PASSES):
            before = repaired
            repaired = _drop(repairer.fields(repairer.unwrap(before, forms), forms), without, declared)
            if repaired == before:
                break
        return repaired
    except (UnusableSchemaError, RecursionError):
        return _drop(arguments, without, ())


def _drop(arguments: Mapping[str, Any], names: Collection[str], declared: Collection[str]) -> dict[str, Any]:
    """The arguments without these names, or near spellings of them that are not parameters themselves.

    Some servers read `TenantId` as `tenant_id`, which would let a model set a fixed argument.
    """
    if not names:
        return dict(arguments)
    near = set(map(letters, names))
    return {
        key: value
        for key, value in arguments.items()
        if key not in names and (key in declared or letters(key) not in near)
    }


def letters(name: str) -> str:
    """A name in lower case and without punctuation, so that `TenantId` and `tenant_id` are equal."""
    return ''.join(filter(str.isalnum, name.casefold()))


class _ArgumentRepairer:
    """Repairs values against one tool's schema. It caches the forms of each subschema that it has resolved."""

    def __init__(self, root: Schema, aliases: Mapping[str, str], keep_blanks: bool) -> None:
        self.root = root
        self.keep_blanks = keep_blanks
        self.own_names = {alias: name for name, alias in aliases.items()}
        self.known: dict[int, list[_Form]] = {}

    def forms(self, node: Schema) -> list[_Form]:
        """The ways to satisfy a schema."""
        if id(node) not in self.known:
            self.known[id(node)] = [()]  # A schema that is its own alternative says nothing more.
            parts = [[(node,)], *map(self.forms, node.get('allOf', ()))]
            if (ref := node.get('$ref')) is not None:
                parts.append(self.forms(self.root if ref == '#' else self.root['$defs'][ref.rpartition('/')[2]]))
            for key in ('anyOf', 'oneOf'):
                if key in node:
                    parts.append([form for branch in node[key] for form in self.forms(branch)])
            # A rule that applies only at times forbids nothing for certain, but it can name properties.
            rules = [*(node.get(key) for key in ('if', 'then', 'else')), *node.get('dependentSchemas', {}).values()]
            if rules := [rule for rule in map(as_dict, rules) if rule]:
                parts.append([(), *(form for rule in rules for form in self.forms(rule))])
            self.known[id(node)] = _all_of(parts)
        return self.known[id(node)]

    def inside(self, forms: list[_Form], place: str | int) -> list[_Form]:
        """The forms of a property or an item."""
        found: list[_Form] = []
        for form in forms:
            children = [_child(node, place) for node in form]
            if False not in children:
                found += _all_of([self.forms(child) for child in map(as_dict, children) if child])
        return _bounded(found) or [()]

    def unwrap(self, arguments: dict[str, Any], forms: list[_Form]) -> dict[str, Any]:
        """Take the arguments out of an envelope such as `{"arguments": {...}}`, which is no parameter of the tool."""
        if len(arguments) != 1 or (key := next(iter(arguments))) not in _ENVELOPES:
            return arguments
        declared, value = _declared(forms), arguments[key]
        if key in declared or any(_child(node, key) not in (None, False) for form in forms for node in form):
            return arguments
        inner = as_dict(_decode(value) if isinstance(value, str) else value)
        return inner if inner and all(self.own_names.get(name, name) in declared for name in inner) else arguments

    def fields(self, given: dict[str, Any], forms: list[_Form]) -> dict[str, Any]:
        declared = _declared(forms)
        # An alias counts only where its property belongs, since the keys of a free-form object are data. Nor may it
        # overwrite a value that was given under the property's own name.
        own_names = {alias: own for alias, own in self.own_names.items() if own in declared and own not in given}
        named = {own_names.get(key, key): value for key, value in given.items()}
        if len(forms) > 1:
            forms = [form for form in forms if all(_may_describe(node, named) for node in form)] or forms
        required = {name for form in forms for node in form for name in node.get('required', ())}
        repaired: dict[str, Any] = {}
        for key, value in named.items():
            inner = self.inside(forms, key)
            may_be_left_out = not self.keep_blanks and key in declared and key not in required
            if may_be_left_out and _stands_for_nothing(value, _kinds(inner)):
                continue
            repaired[key] = self.value(value, inner)
        return repaired

    def items(self, given: list[Any], forms: list[_Form]) -> list[Any]:
        fixed = max(len(node.get('prefixItems', ())) for form in forms for node in (*form, Schema()))
        places = [self.inside(forms, place) for place in range(min(fixed + 1, len(given)))]
        return [self.value(item, places[min(place, fixed)]) for place, item in enumerate(given)]

    def value(self, value: Any, forms: list[_Form]) -> Any:
        kinds = _kinds(forms)
        if _kind(value) not in (*kinds, None):
            value = self.reshape(value, forms, kinds)
        if (kind := _kind(value)) in ('object', 'array') and kind in kinds:
            fitting = [form for form in forms if kind in _kinds([form])]
            return self.fields(value, fitting) if kind == 'object' else self.items(value, fitting)
        return value

    def reshape(self, value: Any, forms: list[_Form], kinds: set[str]) -> Any:
        """The one reading of a value that has an allowed type, or else the value."""
        if _is_the_word_none(value, kinds):
            # It may be an item, an empty list or no value. Unless the schema lists it, the server has to say.
            items = self.inside([form for form in forms if 'array' in _kinds([form])], 0)
            return [value] if any(value in _choices(node) for form in items for node in form) else value
        meant = _convert(value, kinds)
        if meant is None and self.keep_blanks:
            return value
        arrays = [form for form in forms if 'array' in _kinds([form])]
        if not arrays or _kind(meant) in ('null', 'array', 'object'):
            return value if meant is _UNREADABLE else meant
        item_kinds = _kinds(self.inside(arrays, 0))
        if meant is not _UNREADABLE:
            return value if _kind(value) in item_kinds else meant  # `"5"` could be `5` or `["5"]`.
        if list(as_dict(value)) == ['item'] and 'object' not in item_kinds:  # Models that write their calls in XML.
            return as_list(value['item'])
        if value in (None, {}) or (isinstance(value, str) and (_is_blank(value) or value.lstrip().startswith('['))):
            return value  # This is no item, but a missing or a broken list.
        item = value if _kind(value) in item_kinds else _convert(value, item_kinds)
        return value if item is _UNREADABLE else [item]


def _all_of(parts: list[list[_Form]]) -> list[_Form]:
    forms: list[_Form] = [()]
    for part in parts:
        if len(forms) * len(part) > _MAX_FORMS:
            return _loosely(form for part in parts for form in part)
        forms = [tuple({id(node): node for node in (*form, *other)}.values()) for form in forms for other in part]
    return forms


def _bounded(forms: list[_Form]) -> list[_Form]:
    unique = list({tuple(map(id, form)): form for form in forms}.values())
    return unique if len(unique) <= _MAX_FORMS else _loosely(unique)


def _loosely(forms: Iterable[_Form]) -> list[_Form]:
    """Stands in for too many forms. It allows anything, so that nothing is guessed, and still has all the names."""
    return [(), *{id(node): (node,) for form in forms for node in form}.values()]


def _child(node: Schema, place: str | int) -> Schema | bool | None:
    if isinstance(place, int):
        first = node.get('prefixItems', ())
        return first[place] if place < len(first) else node.get('items')
    if place in node.get('properties', ()):
        return node['properties'][place]
    # An upstream's pattern is never run, since one can take for ever.
    return True if node.get('patternProperties') else node.get('additionalProperties')


def _declared(forms: list[_Form]) -> set[str]:
    return {name for form in forms for node in form for name in names_in(node)}


def _may_describe(node: Schema, given: dict[str, Any]) -> bool:
    """Whether an object could be meant for this branch of a union, going by its keys and its tags."""
    for key, value in given.items():
        if (child := _child(node, key)) is False and value is not None:
            return False
        tags = _choices(as_dict(child))
        if tags and isinstance(value, str) and value not in tags and all(isinstance(tag, str) for tag in tags):
            return False
    return all(name in given for name in node.get('required', ()))


def _choices(node: Schema) -> list[Any]:
    return [node['const']] if 'const' in node else node.get('enum', [])


def _kind(value: object) -> str | None:
    return KINDS.get(type(value))


def _kinds(forms: list[_Form]) -> set[str]:
    """The JSON types that some form allows."""
    allowed: set[str] = set()
    for form in forms:
        kinds = set(KINDS.values())
        for node in form:
            if stated := as_list(node.get('type')) or [_kind(choice) for choice in _choices(node)]:
                kinds &= {*stated, 'integer'} if 'number' in stated else set(stated)
        allowed |= kinds
    return allowed


def _is_blank(text: str) -> bool:
    return len(text := text.strip()) <= 4 and text.lower() in ('', 'null', 'none')


def _is_the_word_none(value: object, kinds: set[str]) -> bool:
    """As in `labels='none'`, which is a filter. Python's `None` stands for no value, unless a list is wanted."""
    word = value.strip() if isinstance(value, str) else ''
    return word.lower() == 'none' and (word != 'None' or 'array' in kinds)


def _stands_for_nothing(value: object, kinds: set[str]) -> bool:
    """Whether the value is a model's way to leave out an optional parameter."""
    if isinstance(value, str) and 'string' not in kinds:
        return not value.strip() or (_is_blank(value) and 'null' not in kinds and not _is_the_word_none(value, kinds))
    return value is None and 'null' not in kinds


def _convert(value: Any, kinds: set[str]) -> Any:
    """The same value in one of these types, or `_UNREADABLE`."""
    if type(value) is int and kinds - {'null'} == {'string'}:
        return str(value)  # An ID without its quotes. Not so a fraction: `1.10` has lost a digit by now.
    for _ in range(2):  # JSON text is at times encoded twice.
        value = _decode(value) if isinstance(value, str) else value
    if isinstance(value, float) and 'number' not in kinds and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    return value if _kind(value) in kinds else _UNREADABLE


def _decode(text: str) -> Any:
    """Read JSON text, also with Python's words or quotes."""
    text = text.strip()
    if (word := text[:6].lower()) in _WORDS:
        return _WORDS[word]
    try:
        value = from_json(text)
    except ValueError:
        if not text.startswith(('[', '{')) or len(text) > _MAX_LENIENT_CHARS:
            return _UNREADABLE
        try:
            value = json5.loads(text)
        except (ValueError, RecursionError):
            return _UNREADABLE
    return value if is_finite(value) else _UNREADABLE
