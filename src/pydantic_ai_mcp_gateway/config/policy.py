"""Reads which servers and tools a file permits, and which calls need approval."""

from __future__ import annotations

import glob
import re
from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Any

from mcp.types import Tool

from ..upstream import ApprovalRule
from .section import Section

_MODES = ('auto', 'prompt', 'writes', 'approve')


def check_file_policy(document: Section) -> None:
    """Refuse the file-wide restrictions that the gateway does not apply."""
    remedy = 'restricts access in a way that the gateway does not read. '
    remedy += 'Use `disabled`, `allow`, `deny` or `approval` in each server, in a file without this key.'
    for key in ('allow', 'deny', 'approval', 'allowedMcpServers', 'deniedMcpServers'):
        if key in document:
            raise document.error(key, remedy)
    if isinstance(document.values.get('permissions'), Mapping):
        permissions = document.child('permissions')
        for key in ('deny', 'ask'):
            if any(rule.startswith(('mcp__', '*')) for rule in permissions.names(key) or ()):
                raise permissions.error(key, remedy)


def excluded_by_file(name: str, document: Section) -> str | None:
    """Why the file's own lists leave a server out, if they do."""
    mcp = document.child('mcp')
    for label, names in (
        ('mcp.excluded', mcp.names('excluded')),
        *((key, document.names(key)) for key in ('excludeMCPServers', 'disabledMcpServers', 'disabledMcpjsonServers')),
    ):
        if name.lower() in map(str.lower, names or ()):
            return f'excluded by `{label}`'
    for label, names in (('mcp.allowed', mcp.names('allowed')), ('allowMCPServers', document.names('allowMCPServers'))):
        if names is not None and name not in names:
            return f'not in `{label}`'
    return None


def denied_by_file(name: str, document: Section) -> list[str]:
    """The globs of a server's tools that Gemini CLI's file-wide lists exclude."""
    tools = document.names('excludeTools') or []
    if isinstance(document.values.get('tools'), Mapping):
        tools += document.child('tools').names('exclude') or []
    unprefixed = (tool.removeprefix(f'{name}__').removeprefix(f'mcp_{name}_') for tool in tools)
    return [tool if tool == '*' else glob.escape(tool) for tool in unprefixed]


def read_policy(entry: Section, denied: list[str]) -> dict[str, Any]:
    """The `allow`, `deny`, `approval` and `always_load` of an `Upstream`."""
    deny = [*(_globs(entry, 'deny') or ()), *denied]
    for key in ('excludeTools', 'disabledTools', 'disabled_tools'):
        deny += map(glob.escape, entry.names(key) or ())
    always_load = ['*'] if entry.flag('alwaysLoad') else _globs(entry, 'always_load') or ()
    return {'allow': _allow(entry), 'deny': deny or None, 'approval': _approval(entry), 'always_load': always_load}


def _globs(entry: Section, key: str) -> list[str] | None:
    value = entry.values.get(key)
    # 'a, b' as one glob would match nothing, and so deny nothing.
    return [value] if isinstance(value, str) and re.fullmatch(r'[^\s,]+', value) else entry.names(key)


def _allow(entry: Section) -> list[str] | None:
    """What every allow list permits."""
    lists = [entry.names('includeTools'), entry.names('enabled_tools')]
    if not isinstance(entry.values.get('tools'), Mapping) and '*' not in (entry.names('tools') or ()):
        lists.append(entry.names('tools'))
    literal = [names for names in lists if names is not None]
    globs = _globs(entry, 'allow')
    if not literal:
        return globs
    return [
        glob.escape(name)
        for name in literal[0]
        if all(name in names for names in literal) and (globs is None or any(fnmatchcase(name, g) for g in globs))
    ]


def _approval(entry: Section) -> ApprovalRule | None:
    from_modes = _approval_from_modes(entry)
    if 'approval' not in entry:
        return from_modes
    if from_modes is not None:
        raise entry.error('approval', "and Codex's approval modes are both set. Keep one.")
    value = entry.values['approval']
    if value == 'writes':
        return 'writes'
    # A word such as 'always' would be a glob that matches nothing.
    if isinstance(value, str) and '*' not in value:
        raise entry.error('approval', 'must be "writes" or a list of globs. For every tool, write ["*"].')
    return _globs(entry, 'approval')


def _approval_from_modes(entry: Section) -> ApprovalRule | None:
    default = entry.choice('default_tools_approval_mode', *_MODES) or 'approve'
    modes: dict[str, str] = {}
    if isinstance(entry.values.get('tools'), Mapping):
        tools = entry.child('tools')
        for name in tools.values:
            settings = tools.child(name)
            if others := sorted(settings.values.keys() - {'approval_mode', 'output_token_limit'}):
                raise settings.error(others[0], 'is not supported. Use `allow`, `deny` or `approval`, or remove it.')
            if (mode := settings.choice('approval_mode', *_MODES)) not in (None, default):
                modes[name] = mode

    if default == 'approve' and set(modes.values()) <= {'prompt'}:
        return [glob.escape(name) for name in modes] or None
    if not modes:
        return ['*'] if default == 'prompt' else 'writes'

    def needs_approval(ctx: Any, tool: Tool, args: dict[str, Any]) -> bool:
        mode = modes.get(tool.name, default)
        read_only = bool(tool.annotations and tool.annotations.read_only_hint)
        return mode == 'prompt' or (mode != 'approve' and not read_only)

    return needs_approval
