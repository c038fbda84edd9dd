"""Tells which client a file was written for.

Every client's keys work in every file. The dialect settles only the meaning of `$` and the unit of `timeout`.
"""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, cast

from .section import Section


@dataclass(frozen=True)
class Dialect:
    """One client's reading of the values that clients disagree on. `None` means that it is not known."""

    variables: Literal['none', 'braced', 'bare'] | None = 'braced'
    """What is expanded: nothing, `${V}`, or `$V` as well."""

    timeout_unit: Literal['s', 'ms'] | None = None

    templates: bool = False
    """Whether `{{...}}` belongs to a later step."""


INLINE = Dialect(timeout_unit='s', templates=True)

_UNKNOWN = Dialect(variables=None)
_DIALECTS = {
    'claude': Dialect(timeout_unit='ms'),
    'cline': Dialect(timeout_unit='s'),
    'codex': Dialect(variables='none', timeout_unit='s'),
    'cursor': Dialect(),
    'gemini': Dialect(variables='bare', timeout_unit='ms'),
    'vscode': Dialect(),
    'windsurf': Dialect(),
}
_ROOTS = {'mcp_servers': 'codex', 'servers': 'vscode'}
_FILE_NAMES = {'.mcp.json': 'claude', 'mcp_config.json': 'windsurf'}
_SERVER_KEYS = {
    'claude': {'alwaysLoad', 'headersHelper'},
    'cline': {'autoApprove', 'alwaysAllow', 'transportType'},
    'cursor': {'envFile'},
    'gemini': {'httpUrl', 'includeTools', 'excludeTools', 'trust'},
    'windsurf': {'serverUrl', 'disabledTools'},
}


def detect_dialect(path: Path, document: Section, root: str, servers: Section) -> Dialect:
    """Go by the `dialect` key, else the root key, else the file's name or folder, else the keys of one client."""
    if client := document.choice('dialect', *_DIALECTS) or _ROOTS.get(root):
        return _DIALECTS[client]

    by_keys = _clients_by_keys(document, servers)
    clients = _clients_by_path(path) or by_keys
    # Other clients' keys get pasted in from READMEs, but Gemini's are a sign that `$V` may be a variable.
    clients |= by_keys & {'gemini'}
    return _DIALECTS[clients.pop()] if len(clients) == 1 else _UNKNOWN


def workspace_folder(path: Path) -> Path:
    """The project that a file belongs to."""
    if path.parent.name not in ('.vscode', '.cursor', '.gemini', '.codex'):
        return path.parent
    # A user-wide file serves whichever project is open, and must not hand a server the whole home folder.
    return Path.cwd() if path.parent.parent == Path(os.path.expanduser('~')).resolve() else path.parent.parent


def _clients_by_path(path: Path) -> set[str]:
    if path.name in _FILE_NAMES:
        return {_FILE_NAMES[path.name]}
    folder = path.parent.name if path.parent.name.startswith('.') else ''
    # A file is Codex's by its root key alone: a wrong guess would switch every variable off.
    return set(re.findall('[a-z]+', f'{folder} {path.name}'.lower())) & (_DIALECTS.keys() - {'codex'})


def _clients_by_keys(document: Section, servers: Section) -> set[str]:
    entries = [cast(Mapping[str, Any], entry) for entry in servers.values.values() if isinstance(entry, Mapping)]
    clients = {client for client, keys in _SERVER_KEYS.items() for entry in entries if keys & entry.keys()}
    if any(entry.get('type') == 'streamableHttp' for entry in entries):
        clients.add('cline')
    if {'allowed', 'excluded'} & document.child('mcp').values.keys():
        clients.add('gemini')
    return clients
