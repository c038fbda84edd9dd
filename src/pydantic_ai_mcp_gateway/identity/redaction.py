"""Tells credentials from values that merely label a request, and keeps the former out of messages.

A label, such as a tenant's name, is left alone: blanking it would corrupt the links and messages that hold it.
"""

from __future__ import annotations

import base64
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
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
_SWITCHES = ('true', 'false', 'none', 'null', 'bearer', 'basic', 'oauth')


def redact(text: str, pairs: Iterable[tuple[str, str | None]]) -> str:
    """Blank out the credentials among these names and values."""
    secrets = {secret for name, value in pairs if value for secret in _secrets(name, value)}
    for secret in sorted(secrets | {quote(secret, safe='') for secret in secrets}, key=len, reverse=True):
        if len(secret) >= 8:
            text = text.replace(secret, '***')
        elif len(secret) >= 4 and secret.lower() not in _SWITCHES:
            text = re.sub(rf'(?<!\w){re.escape(secret)}(?!\w)', '***', text)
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
