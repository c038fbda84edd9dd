"""Typed access to one object of a configuration, with errors that say where and quote no value."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, cast

from .._utils import logger
from ..errors import ConfigurationError

_KINDS: tuple[tuple[Any, str], ...] = (
    (type(None), 'null'),
    (bool, 'a boolean'),
    (int | float, 'a number'),
    (str, 'a string'),
    ((list, tuple), 'a list'),
    (Mapping, 'an object'),
)


class ParsedObject(dict[str, Any]):
    """A JSON object that remembers its repeated keys, so that the error can name their server."""

    def __init__(self, pairs: Iterable[tuple[str, Any]]) -> None:
        pairs = list(pairs)
        super().__init__(pairs)
        self.repeated = [key for key, count in Counter(key for key, _ in pairs).items() if count > 1]


def kind_of(value: object) -> str:
    """Name a value's type in a file's terms."""
    return next((name for kind, name in _KINDS if isinstance(value, kind)), f'a {type(value).__name__}')


class Section:
    """One object of a configuration. A key whose value is null counts as absent."""

    def __init__(self, values: Mapping[str, Any], place: str, prefix: str = '') -> None:
        self.values, self.place, self._prefix = values, place, prefix
        if isinstance(values, ParsedObject) and values.repeated:
            raise self.error(values.repeated[0], 'appears twice. Remove or rename one.')
        for key in cast(Iterable[object], values):
            if not isinstance(key, str):
                raise self.error(str(key), f'is {kind_of(key)}, which cannot be a name. Put it in quotes.')

    def __contains__(self, key: str) -> bool:
        return self.values.get(key) is not None

    def name(self, key: str) -> str:
        """A key with the keys that lead to it from its server, as in `oauth.scopes`."""
        return self._prefix + key

    def about(self, key: str, problem: str) -> str:
        """A message about one key."""
        return f'{self.place}: `{self.name(key)}` {problem}'

    def error(self, key: str, problem: str) -> ConfigurationError:
        """An error about one key."""
        return ConfigurationError(self.about(key, problem))

    def warn(self, key: str, problem: str) -> None:
        """Log a warning about one key."""
        logger.warning('%s', self.about(key, problem))

    def wrong_type(self, key: str, expected: str) -> ConfigurationError:
        """An error about the type of a key's value."""
        return self.error(key, f'must be {expected}, not {kind_of(self.values.get(key))}.')

    def one_of(self, *keys: str) -> str | None:
        """Which of these alternatives is present."""
        present = [key for key in keys if key in self]
        if len(present) > 1:
            raise self.error(present[0], f'and `{present[1]}` are both set. Keep one.')
        return present[0] if present else None

    def text(self, key: str) -> str | None:
        """A string."""
        return self._get(key, str, 'a string')

    def flag(self, key: str) -> bool | None:
        """A boolean."""
        return self._get(key, bool, 'true or false, without quotes')

    def number(self, key: str, *, zero: bool = False) -> float | None:
        """A number above 0, or from 0 on with `zero`."""
        if (value := self.values.get(key)) is None:
            return None
        if kind_of(value) != 'a number':
            raise self.wrong_type(key, 'a number without quotes')
        if not (0 < value <= sys.float_info.max or (zero and value == 0)):
            raise self.error(
                key, f'must be a finite number {"of 0 or more" if zero else "above 0"}. Change or remove it.'
            )
        return value

    def scalar(self, key: str) -> str:
        """A string, or a number or boolean spelled as JSON spells it."""
        value = self.values.get(key)
        if not isinstance(value, str | int | float):
            raise self.wrong_type(key, 'a string')
        return str(value).lower() if isinstance(value, bool) else str(value)

    def choice(self, key: str, *choices: str) -> str | None:
        """One of a few strings."""
        if (value := self.text(key)) not in (None, *choices):
            raise self.error(key, f'must be one of {", ".join(map(repr, choices))}.')
        return value

    def child(self, key: str) -> Section:
        """An object, which is empty when the key is absent."""
        return Section(self._get(key, Mapping, 'an object') or {}, self.place, f'{self._prefix}{key}.')

    def items(self, key: str) -> Section:
        """A list, as a section with the keys `[0]`, `[1]` and so on."""
        values: Iterable[object] = self._get(key, (list, tuple), 'a list in square brackets') or ()
        return Section({f'[{index}]': value for index, value in enumerate(values)}, self.place, self._prefix + key)

    def names(self, key: str) -> list[str] | None:
        """A list of strings."""
        items = self.items(key)
        for index, value in items.values.items():
            if not isinstance(value, str):
                raise items.wrong_type(index, 'a string')
        return [name.strip() for name in items.values.values()] if key in self else None

    def find(self, *keys: str) -> object:
        """The value at a path of keys, or `None` where the document has another shape."""
        value: object = self.values
        for key in keys:
            value = cast(Mapping[str, object], value).get(key) if isinstance(value, Mapping) else None
        return value

    def _get(self, key: str, kind: Any, expected: str) -> Any:
        if key in self and not isinstance(self.values[key], kind):
            raise self.wrong_type(key, expected)
        return self.values.get(key)
