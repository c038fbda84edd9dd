"""Expands the variables in a value, in one pass, so that what they stand for is never expanded again."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path

from .dialects import Dialect
from .files import read_text
from .inputs import Inputs
from .section import Section

_VARIABLE = r'\$\{(?P<braced>/|[A-Za-z_][\w.-]*(?::[^}]*)?)\}|\$(?P<bare>[A-Za-z_]\w*)'
_VARIABLES = re.compile(_VARIABLE, re.ASCII)
_TEMPLATES_AND_VARIABLES = re.compile(r'\{\{.*?\}\}|' + _VARIABLE, re.ASCII | re.DOTALL)
_BARE_REMEDY = 'Write `${NAME}` for a variable, or add `"dialect": "claude"` at the top of the file to keep it as text.'


@dataclass(frozen=True)
class Variables:
    """What the values of one configuration may refer to."""

    dialect: Dialect
    workspace: Path
    inputs: Inputs | None = None

    def expand(self, section: Section, key: str) -> str:
        """The value of `key`, with its variables replaced."""

        def replace(match: re.Match[str]) -> str:
            if match['braced']:
                return self._braced(match['braced'], section, key)
            return self._bare(match, section, key) if match['bare'] else match[0]

        value = section.scalar(key)
        if self.dialect.variables == 'none':
            return value
        return (_TEMPLATES_AND_VARIABLES if self.dialect.templates else _VARIABLES).sub(replace, value)

    def path(self, value: str) -> Path:
        """Resolve `~`, and a relative path against the workspace folder."""
        return self.workspace / os.path.expanduser(value)

    def _braced(self, reference: str, section: Section, key: str) -> str:
        if '${' in reference:
            raise section.error(key, 'has a variable inside a variable, which is not supported. Use one.')
        name, colon, rest = reference.partition(':')
        if not colon:
            return self._predefined(name) or environment_variable(name, section, key)
        if rest.startswith('-'):
            return os.environ.get(name) or rest[1:]
        if name == 'env':
            name, has_default, default = rest.partition(':-')
            return (os.environ.get(name) or default) if has_default else environment_variable(name, section, key)
        if name == 'file':
            return read_text(self.path(rest), section.about(key, f'refers to {rest!r}, which')).strip()
        if name == 'input' and self.inputs:
            return self.inputs.value(rest, section, key)
        raise section.error(key, f'uses `${{{name}:...}}`, which is not supported here. Use `${{env:NAME}}`.')

    def _predefined(self, name: str) -> str | None:
        return {
            'workspaceFolder': str(self.workspace),
            'workspaceRoot': str(self.workspace),
            'workspaceFolderBasename': self.workspace.name,
            'userHome': os.path.expanduser('~'),
            'pathSeparator': os.sep,
            '/': os.sep,
        }.get(name)

    def _bare(self, match: re.Match[str], section: Section, key: str) -> str:
        # What follows the `$` may be the rest of a password, so it is quoted only where it is surely a name.
        name = match['bare']
        starts_word = not re.search(r'[\w$]\Z', match.string[: match.start()])
        if self.dialect.variables == 'bare':
            if name in os.environ or (starts_word and name.isupper()):
                return environment_variable(name, section, key)
            raise section.error(
                key,
                'has a `$NAME`, which is a variable in a Gemini CLI file, and it is not set. '
                'Set it; or, if the `$` is text, move the whole value into an environment variable.',
            )
        if self.dialect.variables is None:
            if starts_word or name in os.environ:
                raise section.error(key, f'has a `$NAME`, which only Gemini CLI expands. {_BARE_REMEDY}')
            section.warn(key, f'has a `$` inside a word, which is kept as text. {_BARE_REMEDY}')
        elif starts_word and name.isupper() and not key.startswith('['):
            # In `args` it is usually meant for a program that expands it. Elsewhere it is usually a slip.
            section.warn(key, 'has a `$NAME`, which is kept as text. For a variable, write `${NAME}`.')
        return match[0]


def environment_variable(name: str, section: Section, key: str) -> str:
    """The value of a variable that `key` cannot do without."""
    if name not in os.environ:
        raise section.error(
            key, f'needs the environment variable {name}, which is not set. Set it, or disable the server.'
        )
    return os.environ[name]
