"""Tells credentials from values that merely label a request, and keeps the former out of messages.

A label, such as a tenant's name, is left alone: blanking it would corrupt the links and messages that hold it.
"""

from __future__ import annotations

import base64
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import cast
from urllib.parse import quote

_SECRET_NAME = re.compile(
    r'auth(?!or(?!i[sz]ation))|token|(?<!idempotency-)key(?![bw])|secret|pass(w|phrase|code|\b|_)|credential|signature'
    r'|jwt|session|bearer|(\b|_)(pat|pwd|sid|sig|dsn)(\b|_)',
    re.I,
)
_LABEL_NAME = re.compile(
    r'(id|user|tenant|org|organization|account|workspace|project|team|trace|parent|version|agent|name|key)$', re.I
)
_RANDOM = re.compile(r'(?=.*\d)(?=.*[A-Za-z])[\w+=~.-][\w+/=~.-]{15,}')
_URL_PASSWORD = re.compile(r'://[^/\s:@]*:([^/\s@]+)@')
_LONGEST_END = 64
_SWITCHES = ('true', 'false', 'none', 'null', 'bearer', 'basic', 'oauth')


def redact(text: str, pairs: Iterable[tuple[str, str | None]], secrets: Iterable[str] = ()) -> str:
    """Blank out the credentials among these names and values, and the `secrets`."""
    spellings = {spelling for secret in (*secrets_in(pairs), *secrets) for spelling in _spellings(secret)}
    for secret in sorted(spellings, key=len, reverse=True):
        if len(secret) >= 8:
            text = text.replace(secret, '***')
        elif len(secret) >= 4 and secret.lower() not in _SWITCHES:
            text = re.sub(rf'(?<!\w){re.escape(secret)}(?!\w)', '***', text)
    for ellipsis in ('...', '…'):
        for secret in spellings if ellipsis in text else ():
            text = _without_ends(text, secret, ellipsis)
    return text


def secrets_in(pairs: Iterable[tuple[str, str | None]]) -> set[str]:
    """The credentials among the names and values of headers, variables or a URL's query."""
    return {secret for name, value in pairs if value for secret in _secrets(name, value)}


def secrets_in_argument(name: str, value: object) -> Iterator[str]:
    """What may be secret of an argument that the application sets: any text but a label or a short word."""
    if isinstance(value, Mapping):
        for key, item in cast(Mapping[object, object], value).items():
            yield from secrets_in_argument(name if _SECRET_NAME.search(name) else str(key), item)
    elif isinstance(value, list | tuple):
        for item in cast(Iterable[object], value):
            yield from secrets_in_argument(name, item)
    elif isinstance(value, str | int) and not isinstance(value, bool):
        yield from _secrets(name, str(value))
        if _SECRET_NAME.search(name) or (isinstance(value, str) and len(value) >= 8 and not _LABEL_NAME.search(name)):
            yield str(value)


def _spellings(secret: str) -> set[str]:
    """As it is, and as a URL, JSON and Python write it."""
    return {secret, quote(secret, safe='', errors='replace'), json.dumps(secret)[1:-1], repr(secret)[1:-1]}


def _without_ends(text: str, secret: str, ellipsis: str) -> str:
    """Blank out what is left of a secret that was shortened, as in Pydantic's messages."""
    for length in range(min(len(secret) - 1, _LONGEST_END), 3, -1):
        text = text.replace(f'{secret[:length]}{ellipsis}', f'***{ellipsis}')
        text = text.replace(f'{ellipsis}{secret[-length:]}', f'{ellipsis}***')
    return text


def _secrets(name: str, value: str) -> Iterator[str]:
    yield from _URL_PASSWORD.findall(value)
    if name.lower() == 'cookie':
        for cookie in value.split(';'):
            label, _, content = cookie.strip().partition('=')
            if _SECRET_NAME.search(label) or label.lower() == 'id' or _RANDOM.fullmatch(content):
                yield content
    elif _SECRET_NAME.search(name) or value.startswith('Bearer '):
        scheme, _, token = value.partition(' ')
        yield token if token and ' ' not in token and scheme.isalpha() else value
        if scheme.lower() == 'basic':
            with suppress(ValueError):
                user, _, password = base64.b64decode(token).decode().partition(':')
                yield password or user
    elif _RANDOM.fullmatch(value) and not _LABEL_NAME.search(name):
        yield value
