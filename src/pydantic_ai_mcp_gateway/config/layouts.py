"""Finds the server entries in a document, wherever its client keeps them, or says what else the document is."""

from __future__ import annotations

import difflib
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from ..errors import ConfigurationError
from .dialects import PLUGIN_FOLDERS, workspace_folder
from .files import read_document
from .keys import ADDRESSES, COMMENT
from .section import Section, kind_of

_ROOTS = {'mcpServers': None, 'servers': 'vscode', 'mcp_servers': 'codex', 'context_servers': 'zed'}

_COPY = 'Copy the `command` or `url` of each server into a file, under `mcpServers`.'
_NOT_READ = (
    (('packages',), "an MCP registry's `server.json`", _COPY),
    (('remotes',), "an MCP registry's `server.json`", _COPY),
    (('server', 'mcp_config'), 'the manifest of an MCP bundle', _COPY),
    (('experimental', 'modelContextProtocolServers'), "Continue's `config.json`", _COPY),
    (('amp.mcpServers',), "Amp's settings", _COPY),
    (('source', 'path'), "a FastMCP server's `fastmcp.json`", 'Add a server whose `command` runs `fastmcp`.'),
    (('owner', 'name'), 'a plugin marketplace', "Give the path of one plugin's `plugin.json` or `.mcp.json`."),
    (('projects',), "a client's list of projects", "Give the path of one project's own file."),
)


@dataclass(frozen=True)
class Layout:
    """Where a document keeps its parts."""

    settings: Section
    """The top level, with whatever applies to the whole file."""

    servers: list[Section]
    """The objects that hold entries by name. Only a plugin has several; a later one replaces an earlier one's entry."""

    client: str | None = None
    """The client, if only one has this layout."""

    inputs: Section | None = None
    """What holds VS Code's `inputs`, if it is not the top level."""


def read_layout(file: Path, label: str) -> Layout:
    """Read a file and find its servers."""
    document = Section(read_document(file, label), label)
    if file.name == 'plugin.json' and (file.parent.name in PLUGIN_FOLDERS or 'mcpServers' in document):
        return Layout(document, list(_plugin_servers(document, workspace_folder(file))))
    return _find_servers(document, file)


def _find_servers(document: Section, file: Path) -> Layout:
    if root := document.one_of(*_ROOTS):
        return Layout(document, [document.child(root)], _ROOTS[root])

    mcp = document.child('mcp')
    if root := mcp.one_of(*_ROOTS):  # VS Code's settings.json, and opencode from version 2.
        servers = mcp.child(root)
        return Layout(document, [servers], 'opencode' if _is_opencode(document, file, servers) else _ROOTS[root], mcp)
    if (opencode := _is_opencode(document, file, mcp)) or any(map(_is_entry, mcp.values.values())):
        return Layout(document, [mcp], 'opencode' if opencode else None)

    # A plugin's file may have no wrapper. A `package.json` has objects with a `url` too, but not only objects.
    given = {key: value for key, value in document.values.items() if not key.startswith(COMMENT)}
    entries = {key: value for key, value in given.items() if kind_of(value) == 'an object'}
    if any(map(_is_entry, entries.values())) and (file.name.lower().endswith('mcp.json') or entries == given):
        rest = {key: value for key, value in given.items() if key not in entries}
        return Layout(Section(rest, document.place), [Section(entries, document.place)])
    raise _no_servers(document)


def _plugin_servers(manifest: Section, root: Path) -> Iterator[Section]:
    """A manifest's `mcpServers` is an object, a path or a list of these. Without it, `.mcp.json` has the servers."""
    given = manifest.values.get('mcpServers')
    if given is None:
        if not (root / '.mcp.json').exists():
            raise manifest.error('mcpServers', 'is missing, and the plugin has no `.mcp.json`. Add one of them.')
        manifest = Section({'mcpServers': '.mcp.json'}, manifest.place)
    holder = manifest.items('mcpServers') if isinstance(given, list) else manifest
    for key in holder.values if isinstance(given, list) else ['mcpServers']:
        path = holder.values[key]
        if not isinstance(path, str):
            yield holder.child(key)
        elif '://' in path or path.endswith(('.mcpb', '.dxt')):
            raise holder.error(key, f'names an MCP bundle, which the gateway does not install. {_COPY}')
        else:
            file = root / path.removeprefix('${CLAUDE_PLUGIN_ROOT}/')
            document = Section(read_document(file, holder.about(key, f'refers to {path!r}, which')), str(file))
            yield from _find_servers(document, file).servers


def _is_entry(value: object) -> bool:
    return isinstance(value, Mapping) and any(key in value for key in ADDRESSES)


def _is_opencode(document: Section, file: Path, servers: Section) -> bool:
    entries = (cast(Mapping[str, Any], entry) for entry in servers.values.values() if isinstance(entry, Mapping))
    named = file.stem == 'opencode' or 'opencode' in str(document.values.get('$schema'))
    return named or any(entry.get('type') in ('local', 'remote') for entry in entries)


def _no_servers(document: Section) -> ConfigurationError:
    for keys, what, remedy in _NOT_READ:
        if document.find(*keys) is not None:
            return ConfigurationError(f'{document.place} looks like {what}, which the gateway does not read. {remedy}')
    for key, root in itertools.product(document.values, _ROOTS):
        if key not in _ROOTS and difflib.get_close_matches(key.lower(), [root.lower()], cutoff=0.85):
            return document.error(key, f'is not a known key. Did you mean `{root}`?')
    if _is_entry(document.values):
        return ConfigurationError(
            f'{document.place} holds one server without a name. Wrap it, as in {{"mcpServers": {{"docs": ...}}}}.'
        )
    return ConfigurationError(
        f'{document.place} has no servers. Put them under `mcpServers`, `servers` or `mcp_servers` at the top level.'
    )
