"""Reads files, however an editor or a shell saved them."""

from __future__ import annotations

import io
import json
import re
import tomllib
from pathlib import Path
from typing import Any, cast

import json5
from dotenv.parser import parse_stream

from ..errors import ConfigurationError
from .section import ParsedObject, kind_of

_MAX_BYTES = 64 * 1024 * 1024

_JSON_START = re.compile(r'\s*(\{|/[/*]|\[\s*[\]{])')
_YAML_START = re.compile(r'(?:[ \t]*(?:#.*)?\n)*(?:---|%YAML|[\w.-]+:(?:\s|$))')
_COMMENT_OR_STRING = re.compile(r"""//[^\n]*|/\*.*?\*/|(["'])(?:\\.|(?!\1)[^\\\n])*\1""", re.DOTALL)
_ESCAPE = re.compile(
    r"""\\(?:(?P<pair>ud[89ab][0-9a-f]{2}\\ud[c-f][0-9a-f]{2})|(?-i:u[0-9a-fA-F]{4}|["'\\/bfnrt])|(?P<stray>))""",
    re.IGNORECASE,
)


def read_text(path: Path, label: str) -> str:
    """A file's text, with plain line ends. `label` stands for the file in errors."""
    try:
        with path.open('rb') as file:
            data = file.read(_MAX_BYTES + 1)
    except FileNotFoundError:
        raise ConfigurationError(f'{label} does not exist. Check the path.') from None
    except (OSError, ValueError) as exc:
        if path.is_dir():
            raise ConfigurationError(f'{label} is a directory. Give the path of a file.') from None
        reason = exc.strerror if isinstance(exc, OSError) else exc
        raise ConfigurationError(f'{label} cannot be read ({reason}). Check the path and its permissions.') from None
    if len(data) > _MAX_BYTES:
        raise ConfigurationError(f'{label} is larger than {_MAX_BYTES >> 20} MiB. Check the path.')

    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as exc:
        # Nothing marks a legacy code page, and a wrong guess would corrupt a password or a path.
        line = exc.object[: exc.start].decode(exc.encoding).count('\n') + 1
        raise ConfigurationError(
            f'{label} is not valid {exc.encoding.upper()} at line {line}. Save it as UTF-8.'
        ) from None
    return re.sub(r'\r+\n|\r', '\n', text.lstrip('\ufeff'))


def read_document(path: Path, label: str) -> dict[str, Any]:
    """A JSON or TOML file's top-level object. The content decides the format, since a suffix may be anything."""
    text = read_text(path, label)
    if not text.strip():
        raise ConfigurationError(
            f'{label} is empty. Add servers, as in {{"mcpServers": {{"docs": {{"url": "..."}}}}}}.'
        )
    try:
        document = _parse(text, path.suffix.lower(), label)
    except RecursionError:
        raise ConfigurationError(f'{label} is nested too deeply. Check the path.') from None
    if not isinstance(document, dict):
        raise ConfigurationError(f'{label} holds {kind_of(document)}. It must hold an object with `mcpServers`.')
    return cast(dict[str, Any], document)


def read_env_file(path: Path, label: str) -> dict[str, str]:
    """The variables of a dotenv file, unexpanded."""
    variables: dict[str, str] = {}
    # `dotenv_values` would skip a broken line, and the server would start without its credential.
    for binding in parse_stream(io.StringIO(read_text(path, label))):
        if binding.error:
            text = binding.original.string
            line = binding.original.line + text[: -len(text.lstrip())].count('\n')
            raise ConfigurationError(f'{label} has a syntax error at line {line}. Write NAME=value.')
        if binding.key is not None and binding.value is not None:
            variables[binding.key] = binding.value
    return variables


def _parse(text: str, suffix: str, label: str) -> object:
    if text.lstrip().startswith('```'):
        raise ConfigurationError(f'{label} starts with a Markdown code fence. Remove the lines of backticks.')
    if _YAML_START.match(text):
        raise ConfigurationError(
            f'{label} is YAML, as Continue, Goose and LibreChat use, which the gateway does not read. '
            'Copy the `command` or `url` of each server into a JSON file, under `mcpServers`.'
        )
    if not _JSON_START.match(text):
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError as exc:
            if not suffix.startswith('.json'):
                expected = 'not valid TOML' if suffix == '.toml' else 'neither a JSON object nor valid TOML'
                last_line = text.rstrip().count('\n') + 1
                reason = str(exc).replace('end of document', f'line {last_line}')
                remedy = 'Correct that line.'
                if '\xa0' in text:
                    remedy += ' The file has no-break spaces, which TOML allows only in strings and comments.'
                raise ConfigurationError(f'{label} is {expected}: {reason}. {remedy}') from None
    try:
        return json.loads(text, object_pairs_hook=ParsedObject)
    except ValueError:
        return _parse_json5(text, label)


def _parse_json5(text: str, label: str) -> object:
    def check_escapes(token: re.Match[str]) -> str:
        def check(escape: re.Match[str]) -> str:
            if escape['stray'] is not None:
                # JSON5 would drop the backslashes of a Windows path without a word.
                line = text.count('\n', 0, token.start()) + 1
                raise ConfigurationError(
                    f'{label} is not valid JSON: line {line} has a single backslash in a string. '
                    'Double each one, or use `/` in a path.'
                )
            # `json5` leaves the two halves of an escaped emoji apart.
            return json.loads(f'"{escape[0].lower()}"') if escape['pair'] else escape[0]

        return _ESCAPE.sub(check, token[0]) if token[1] else token[0]

    checked = _COMMENT_OR_STRING.sub(check_escapes, text)
    value, error, position = json5.parse(checked, object_pairs_hook=ParsedObject)
    if error is None:
        return value
    line, column = checked.count('\n', 0, position) + 1, position - checked.rfind('\n', 0, position)
    remedy = 'Look for a missing comma, quote or bracket there or just before.'
    if re.search('[“”„‘’]', checked[max(position - 1, 0) : position + 1]):
        remedy = 'Replace the curly quotes with straight ones.'
    raise ConfigurationError(f'{label} is not valid JSON at line {line}, column {column}. {remedy}')
