"""Reads the arguments of `call`: one JSON object, or KEY=VALUE pairs that take their types from the tool's schema."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, cast

from pydantic_core import from_json

from ..errors import ConfigurationError
from ..schemas.keywords import Schema, is_finite
from .parameters import ToolParameter, kind_of, parameter

_REMEDY = 'Give KEY=VALUE pairs, such as city=Paris, or one JSON object in quotes, such as \'{"city": "Paris"}\'.'
_EXAMPLES = {
    'integer': '5',
    'number': '2.5',
    'boolean': 'true',
    'array': '["a", "b"]',
    'object': '{"a": 1}',
    'null': 'null',
}
_NOT_JSON: Any = object()


def is_json(words: Sequence[str]) -> bool:
    """Whether the words are meant as one JSON object."""
    return len(words) == 1 and not _is_pair(words[0])


def json_object(text: str) -> dict[str, Any]:
    """The arguments that are given as JSON."""
    try:
        parsed = from_json(text, allow_inf_nan=False)
    except (ValueError, TypeError) as invalid:
        raise ConfigurationError(f'The arguments are not valid JSON: {invalid}. {_REMEDY}') from None
    if not isinstance(parsed, dict):
        raise ConfigurationError(f'The arguments are not an object. {_REMEDY}')
    return cast(dict[str, Any], parsed)


def split_pairs(words: Sequence[str]) -> dict[str, str]:
    """The text for each key. No error quotes a value, which may be a secret."""
    texts: dict[str, str] = {}
    for position, word in enumerate(words, 1):
        if not _is_pair(word):
            raise ConfigurationError(f'Argument {position} is not KEY=VALUE. {_REMEDY}')
        if word != word.encode(errors='replace').decode():
            raise ConfigurationError(f'Argument {position} is not valid UTF-8. Check the encoding of your terminal.')
        key, _, text = word.partition('=')
        if key in texts:
            raise ConfigurationError(f'{key!r} is given twice. Give it once, and a list as JSON.')
        texts[key] = text
    return texts


def typed(texts: Mapping[str, str], tool: str, schema: Schema) -> dict[str, Any]:
    """The arguments that the texts stand for, given the tool's input schema."""
    declared = schema['properties']
    # Most servers pass over a misspelt name in silence, so other names count only where the schema invites them.
    others = schema.get('additionalProperties', not declared)
    arguments: dict[str, Any] = {}
    for key, text in texts.items():
        if key not in declared and others is False and not schema.get('patternProperties'):
            takes = ', '.join(map(repr, declared)) or 'none'
            raise ConfigurationError(f'{tool} has no parameter {key!r}. It takes {takes}.')
        arguments[key] = _value(text, parameter(schema, key, declared.get(key, others)))
    return arguments


def _is_pair(word: str) -> bool:
    return word.find('=') > 0 and not word.lstrip().startswith(('{', '['))


def _value(text: str, wanted: ToolParameter) -> Any:
    """The text as JSON, if that gives a type which the parameter takes, or else the text itself."""
    kinds, value = wanted.kinds, _decode(text)
    if 'number' in kinds:
        kinds.add('integer')
    # Text keeps its quotes, and where text is allowed, so is the word "null".
    as_text = {'string', 'null'} if 'string' in kinds else {'string'}
    if value is not _NOT_JSON and kind_of(value) not in as_text and (not kinds or kind_of(value) in kinds):
        return value
    if not kinds or 'string' in kinds:
        return text
    example = next(_EXAMPLES[kind] for kind in _EXAMPLES if kind in kinds)
    raise ConfigurationError(f"{wanted.name!r} takes {wanted.type}. Write it as JSON, as in '{wanted.name}={example}'.")


def _decode(text: str) -> Any:
    try:
        value = from_json(text, allow_inf_nan=False)
    except ValueError:
        return _NOT_JSON
    return value if is_finite(value) else _NOT_JSON
