"""The names whose values change by themselves, and so say nothing of who is calling or of what a call acts on.

They are a short list of exact names, and those that the application declares in `volatile=`.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Collection, Iterable, Sequence
from itertools import pairwise
from typing import TypeVar, cast

from .._utils import described
from ..errors import ConfigurationError
from .redaction import is_secret_name

T = TypeVar('T')

LABELS = frozenset(
    {'traceparent', 'tracestate', 'x-request-id', 'x-correlation-id', 'idempotency-key', 'idempotency_key'}
)
_CREDENTIALS = frozenset({'authorization', 'proxy-authorization', 'cookie'})
_NAME_AND_VALUE = re.compile(r'-*([\w.-]+)(?:=|:(?!//) *)([^=].*)', re.S)


def declared_names(volatile: object) -> frozenset[str]:
    """Check `volatile=`, and return its names in lower case and without a flag's dashes."""
    names = cast(Collection[object], volatile) if isinstance(volatile, list | tuple | set | frozenset) else [None]
    if not all(isinstance(name, str) and name.strip('- ') and '*' not in name for name in names):
        given = described(cast(object, volatile))
        raise ConfigurationError(f"`volatile` must be a list of exact names, such as `['X-Job-Id']`, not {given}.")
    return frozenset(str(name).lower().strip().lstrip('-') for name in names)


@functools.lru_cache(maxsize=256)
def names(declared: frozenset[str], *, with_credentials: bool) -> frozenset[str]:
    """The volatile names. Without a name, a user's credentials are none, since they may be all that names them."""
    if with_credentials:
        return LABELS | _CREDENTIALS | declared
    return LABELS | {name for name in declared - _CREDENTIALS if not is_secret_name(name)}


def lasting(values: Iterable[tuple[str, T]], volatile: Collection[str]) -> list[tuple[str, T]]:
    """The names and values that are not volatile."""
    return [(name, value) for name, value in values if name.lower() not in volatile]


def named_arguments(arguments: Sequence[str]) -> list[tuple[str, str]]:
    """Each argument of a command line, with the name that it is the value of, or else with an empty name.

    The name is `token` in `--token VALUE`, `--token=VALUE`, `token=VALUE` and `token: VALUE`.
    """
    named: list[tuple[str, str]] = []
    for before, argument in pairwise(['', *arguments]):
        follows_a_flag = before.startswith('-') and '=' not in before and not argument.startswith('-')
        name, value = before.lstrip('-') if follows_a_flag else '', argument
        # Twice, for `--header=token: VALUE`.
        for _ in range(2):
            if not is_secret_name(name) and (pair := _NAME_AND_VALUE.fullmatch(value)):
                name, value = pair[1], pair[2]
        named.append((name, value))
    return named
