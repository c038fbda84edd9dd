"""Tells credentials from values that merely label a request, and keeps the former out of messages.

A label, such as a tenant's name, is left alone: blanking it would corrupt the links and messages that hold it.
"""

from __future__ import annotations

import base64
import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple, cast
from urllib.parse import quote, unquote

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from .._utils import leaves

# The one place that judges by a name. A wrong guess here only blanks a word, or asks a person once more.
_NAME = re.compile(
    r'(?P<sure>(token|secret|passw(or)?d|passphrase|pwd|authorization|(api|access|private|secret).?key)$)'
    r'|(?P<secret>auth(?!or(?!i[sz]ation))|token(?!s)|(?<!idempotency[-_])(?<!sort_)key(?![bw])|secret|credential|jwt'
    r'|pass(w|phrase|code|\b|_)|signature|session|bearer|cookie|(\b|_)(pat|pin|pwd|sid|sig|dsn)(?![a-z]))'
    r'|(?P<label>(id|user|tenant|org|organization|account|workspace|project|team|trace|parent|version|agent|name|key)$)',
    re.I,
)
_RANDOM = re.compile(r'(?=.*\d)(?=.*[A-Za-z])[\w+=~.-][\w+/=~.-]{15,}')
_UNTYPED = re.compile(r'(?<![a-z\d])(?:(?=[a-z]*\d)(?=\d*[a-z])[a-z\d]{12}|[a-z\d]{24})', re.I)
"""A stretch that nobody would type. `acme-corp-2024-prod` is `_RANDOM`, but has none."""
_IN_TEXT = re.compile(r'://[^/\s:@]*:([^/\s@]+)@|\bBearer ([\w+/=~.-]+)')
_PAIR_IN_TEXT = re.compile(r'(?<![\w.-])([\w.-]+)=([^&#;\s]+)')
_LONGEST_TOKEN = 20_000
_PLAIN_WORDS = re.compile(r'[A-Za-z_ -]+')
_NOT_TEXT = ('data', 'blob', 'type', 'result_type', 'mime_type', 'audience')
"""The fields that hold bytes or one of the protocol's own words, which a short secret could match by chance."""
_LONGEST_END = 64
_ELLIPSIS = re.compile(r'(\.\.\.|…)')
_SWITCHES = ('true', 'false', 'none', 'null', 'bearer', 'basic', 'oauth')


class Redactor:
    """A function that blanks out the given secrets in a text, also where they are escaped or shortened."""

    def __init__(self, secrets: Iterable[str], *, also_shortened: bool = True) -> None:
        self._also_shortened = also_shortened
        spellings = {spelling for secret in secrets for spelling in _spellings(secret)}
        worthwhile = (it for it in spellings if len(it) >= 4 and it.lower() not in _SWITCHES)
        self._secrets = sorted(worthwhile, key=len, reverse=True)

    def __call__(self, text: str) -> str:
        """The text with `***` in place of each secret."""
        for secret in [it for it in self._secrets if it in text]:
            pattern = re.escape(secret) if len(secret) >= 8 else rf'(?<!\w){re.escape(secret)}(?!\w)'
            text = re.sub(pattern, '***', text)
        # Pydantic's messages, for one, leave out the middle of a long value.
        parts = _ELLIPSIS.split(text) if self._secrets and self._also_shortened else [text]
        for place in range(1, len(parts), 2):
            # The lengths that are tried depend on the text, so that one with a million ellipses costs no more.
            before, after = parts[place - 1], parts[place + 1]
            for length in range(min(len(before), _LONGEST_END), 3, -1):
                if before[-length:] in self._starts:
                    parts[place - 1] = f'{before[:-length]}***'
                    break
            for length in range(min(len(after), _LONGEST_END), 3, -1):
                if after[:length] in self._ends:
                    parts[place + 1] = f'***{after[length:]}'
                    break
        return ''.join(parts)

    @cached_property
    def _starts(self) -> set[str]:
        return {it[:length] for it in self._secrets for length in range(4, min(len(it), _LONGEST_END + 1))}

    @cached_property
    def _ends(self) -> set[str]:
        return {it[-length:] for it in self._secrets for length in range(4, min(len(it), _LONGEST_END + 1))}


class Secrets(NamedTuple):
    """The secrets of one request."""

    tokens: frozenset[str] = frozenset()
    """What is sure to be a credential, and cannot be an ordinary word. It is blanked in every result."""

    suspects: frozenset[str] = frozenset()
    """All that may be one, `tokens` included. It is blanked in failures and log messages."""

    def __or__(self, other: Secrets) -> Secrets:
        return Secrets(self.tokens | other.tokens, self.suspects | other.suspects)


def is_secret_name(name: str) -> bool:
    """Whether the name of a header, a variable, a flag or an argument marks it as a credential."""
    return bool(_kinds(name) - {'label'})


def is_sure_name(name: str) -> bool:
    """Whether the name is that of a credential beyond doubt, as `api_key` is and `project_key` is not."""
    return 'sure' in _kinds(name)


def secrets_in(pairs: Iterable[tuple[str, str | None]]) -> Secrets:
    """The credentials among the names and values of headers, variables, flags or a URL's query."""
    found = [secret for name, value in pairs if value for secret in _secrets(name, value)]
    return Secrets(frozenset(text for text, is_token in found if is_token), frozenset(text for text, _ in found))


def secrets_in_path(path: str) -> Secrets:
    """The segments of a URL's path that are no words. Some servers take a key there, and others a workspace's ID."""
    segments = (unquote(segment) for segment in path.split('/'))
    odd = (it for it in segments if _is_generated(it) or (len(it) >= 12 and not _PLAIN_WORDS.fullmatch(it)))
    return Secrets(suspects=frozenset(odd))


def secrets_in_command_line(arguments: Iterable[tuple[str, str]]) -> Secrets:
    """The credentials among named arguments. `server==2025.1.14` and most paths look random too, and are spared."""
    named = list(arguments)
    found = secrets_in((name if is_secret_name(name) else 'name', value) for name, value in named)
    generated = (value for _, value in named if '/' not in value and _is_generated(value))
    return found | Secrets(suspects=frozenset(generated))


def secrets_in_arguments(arguments: Mapping[str, object], *, are_hidden: bool) -> Secrets:
    """The credentials among the arguments that the application sets.

    If they `are_hidden` from the model, all but labels, numbers and plain words are suspects.
    """
    pairs: list[tuple[str, str]] = []
    odd: set[str] = set()
    for path, value in leaves(to_jsonable_python(arguments, fallback=str, bytes_mode='base64')):
        if isinstance(value, str | int) and not isinstance(value, bool) and len(str(value)) <= _LONGEST_TOKEN:
            name = next(filter(is_secret_name, path), path[-1])
            pairs.append((name, str(value)))
            if are_hidden and isinstance(value, str) and len(value) >= 8 and not _PLAIN_WORDS.fullmatch(value):
                odd.update(() if _kinds(name) == {'label'} else [value])
    # Many a `key` among arguments is that of a document, which a result then links to.
    return Secrets(secrets_in(it for it in pairs if is_sure_name(it[0])).tokens, secrets_in(pairs).suspects | odd)


def _kinds(name: str) -> set[str]:
    return {next(kind for kind in ('sure', 'secret', 'label') if match[kind]) for match in _NAME.finditer(name)}


def _is_generated(text: str) -> bool:
    return len(text) >= 16 and ' ' not in text and _UNTYPED.search(text) is not None


def _spellings(secret: str) -> set[str]:
    """The secret as it is, and as it is escaped in a URL, in JSON and in a Python `repr`."""
    return {secret, quote(secret, safe='', errors='replace'), json.dumps(secret)[1:-1], repr(secret)[1:-1]}


def _secrets(name: str, value: str) -> Iterator[tuple[str, bool]]:
    """Each secret in one value, and whether it is one of `Secrets.tokens`."""
    for password, token in _IN_TEXT.findall(value):
        yield from ((it, _cannot_be_a_word(it)) for it in {password or token, unquote(password or token)})
    if value.lstrip().startswith(('{', '[')):
        with suppress(ValueError, RecursionError):
            for path, inner in leaves(json.loads(value)):
                if isinstance(inner, str):
                    yield from _secrets(next(filter(is_secret_name, path), path[-1] if path else name), inner)
    is_cookie, kinds = name.lower() == 'cookie', _kinds(name)
    for key, inner in _PAIR_IN_TEXT.findall(value):  # Cookies, a query or a connection string.
        if is_secret_name(key) or (is_cookie and (key.lower() == 'id' or _RANDOM.fullmatch(inner))):
            yield inner, _is_token(key, inner)
    if is_cookie:
        return
    if is_secret_name(name):
        scheme, _, token = value.partition(' ')
        if not (token and ' ' not in token and scheme.isalpha()):
            token = value
        elif scheme.lower() not in ('bearer', 'basic'):  # It may be a passphrase of two words.
            yield value, False
        yield token, _is_token(name, token)
        if scheme.lower() == 'basic':
            with suppress(ValueError):
                user, _, password = base64.b64decode(token).decode().partition(':')
                yield password or user, _cannot_be_a_word(password)
    elif _RANDOM.fullmatch(value) and not kinds:
        yield value, False


def _is_token(name: str, value: str) -> bool:
    """A name such as `project_key` or `session` may be an ID's, and IDs come as UUIDs and as hexadecimal numbers."""
    kinds = _kinds(name)
    if 'sure' in kinds:
        return _cannot_be_a_word(value)
    is_an_id = value.startswith('0x') or (len(value), value.count('-')) == (36, 4)
    return kinds == {'secret'} and _is_generated(value) and not is_an_id


def _cannot_be_a_word(token: str) -> bool:
    return len(token) >= 16 or (len(token) >= 8 and not (token.isdigit() or token.isalpha()))


def redacted(value: Any, redact: Callable[[str], str]) -> Any:
    """JSON data with each of its strings redacted."""
    if isinstance(value, dict):
        return {redact(key): redacted(item, redact) for key, item in cast(dict[str, Any], value).items()}
    if isinstance(value, list):
        return [redacted(item, redact) for item in cast(list[Any], value)]
    return redact(value) if isinstance(value, str) else value


def redact_result(part: BaseModel, redact: Callable[[str], str]) -> None:
    """Redact, in place, every text in a result or in a part of one, `_meta` and unknown fields included."""
    for name, value in part:
        items = cast(list[object], value) if isinstance(value, list) else [value]
        if models := [item for item in items if isinstance(item, BaseModel)]:
            for model in models:
                redact_result(model, redact)
        elif name not in _NOT_TEXT and (clean := redacted(value, redact)) != value:
            setattr(part, name, clean)
