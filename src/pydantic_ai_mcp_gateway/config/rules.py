"""Reads what the top level of a file says about a server: whether it runs, and which of its tools are restricted.

Restrictions only add up. Nothing here can permit what a server's own entry forbids.
"""

from __future__ import annotations

import glob
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase

from .dialects import OPENCODE, Dialect
from .section import Section

_EFFECTS = ('allow', 'ask', 'deny')


@dataclass(frozen=True)
class RuleList:
    """Globs with the effect `allow`, `ask` or `deny`. The last one that matches a tool decides."""

    rules: tuple[tuple[str, str], ...]

    def effect(self, tool: str) -> str:
        """What holds for the tool with this name."""
        return next((effect for pattern, effect in reversed(self.rules) if fnmatchcase(tool, pattern)), 'allow')

    def as_globs(self) -> tuple[list[str] | None, list[str]]:
        """An allow list and a deny list, which unlike a function need no run context.

        They cannot make an exception to a rule for some tools. Such a tool stays denied.
        """
        rules = [
            (pattern, effect)
            for index, (pattern, effect) in enumerate(self.rules, 1)
            if not any(covers(later, pattern) for later, _ in self.rules[index:])
        ]
        allow = [pattern for pattern, effect in rules if effect != 'deny']
        if allow and rules[0] == ('*', 'deny'):
            return allow, [pattern for pattern, effect in rules[1:] if effect == 'deny']
        return None, [pattern for pattern, effect in rules if effect == 'deny']


def covers(pattern: str, other: str) -> bool:
    """Whether a glob surely matches every name that another does."""
    return pattern == other or (fnmatchcase(other, pattern) and not ('?' in pattern and '*' in other))


@dataclass(frozen=True)
class FileRules:
    """The file-wide restrictions on one server's tools."""

    deny: list[str]
    lists: list[RuleList]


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
    return 'not in `tools`' if _agent_tools(name, document, 'tools') == [] else None


def file_rules(name: str, document: Section, dialect: Dialect) -> FileRules:
    """What the file-wide keys of Gemini CLI, Kiro, Amazon Q, Zed and opencode say about a server's tools."""
    lists = list(_zed_lists(name, document))
    if (tools := _agent_tools(name, document, 'tools')) and '*' not in tools:
        lists.append(RuleList((('*', 'deny'), *((tool, 'allow') for tool in tools))))
    if dialect is OPENCODE:
        rules = ((own, effect) for pattern, effect in _opencode_rules(document) for own in _own_globs(pattern, name))
        lists.append(RuleList(tuple(rules)))
    return FileRules([*_gemini_denied(name, document), *(_agent_tools(name, document, 'excludedTools') or ())], lists)


def _gemini_denied(name: str, document: Section) -> list[str]:
    tools = document.names('excludeTools') or []
    if isinstance(document.values.get('tools'), Mapping):
        tools += document.child('tools').names('exclude') or []
    unprefixed = (tool.removeprefix(f'{name}__').removeprefix(f'mcp_{name}_') for tool in tools)
    return [tool if tool == '*' else glob.escape(tool) for tool in unprefixed]


def _agent_tools(name: str, document: Section, key: str) -> list[str] | None:
    """The globs of a server's tools in a Kiro or Amazon Q agent's list, which has `@server` and `@server/tool`."""
    items = document.items(key).values.values() if isinstance(document.values.get(key), list) else ()
    # Other formats have a top-level `tools` too. Only these agents' lists have an `@`.
    if not any(isinstance(item, str) and item.startswith('@') for item in items):
        return None
    references = (('@*' if item in ('*', '@mcp') else item).partition('/') for item in document.names(key) or ())
    return [tool or '*' for server, _, tool in references if server[:1] == '@' and fnmatchcase(name, server[1:])]


def _zed_lists(name: str, document: Section) -> Iterator[RuleList]:
    """The tools of the agent's default profile, and the tool permissions."""
    if 'context_servers' not in document:
        return
    agent = document.child('agent')
    profiles, chosen = agent.child('profiles'), agent.text('default_profile') or 'write'
    if chosen in profiles:
        profile = profiles.child(chosen)
        everything = profile.flag('enable_all_context_servers')
        tools = profile.child('context_servers').child(name).child('tools')
        switches = [('*', chosen == 'write' if everything is None else everything)]
        switches += [(glob.escape(tool), bool(tools.flag(tool))) for tool in tools.values]
        yield RuleList(tuple((pattern, 'allow' if on else 'deny') for pattern, on in switches))

    permissions = agent.child('tool_permissions')
    tools, prefix = permissions.child('tools'), f'mcp:{name}:'
    sections = {'*': permissions}
    sections |= {
        glob.escape(key.removeprefix(prefix)): tools.child(key) for key in tools.values if key.startswith(prefix)
    }
    modes = ((pattern, section.choice('default', 'allow', 'confirm', 'deny')) for pattern, section in sections.items())
    yield RuleList(tuple((pattern, 'ask' if mode == 'confirm' else mode) for pattern, mode in modes if mode))


def _opencode_rules(document: Section) -> Iterator[tuple[str, str]]:
    """`tools` and `permission` of version 1, and `permissions` of version 2. An MCP call's resource is always `*`."""
    tools = document.child('tools')
    yield from ((pattern, 'deny' if tools.flag(pattern) is False else 'allow') for pattern in tools.values)

    def by_pattern(section: Section, key: str) -> Section:
        """A single effect stands for `{"*": effect}`."""
        if isinstance(section.values.get(key), str):
            return Section({'*': section.choice(key, *_EFFECTS)}, section.place)
        return section.child(key)

    permission = by_pattern(document, 'permission')
    for pattern in permission.values:
        if effect := by_pattern(permission, pattern).choice('*', *_EFFECTS):
            yield pattern, effect
    items = document.items('permissions')
    for rule in map(items.child, items.values):
        if (effect := rule.choice('effect', *_EFFECTS)) and fnmatchcase('*', rule.text('resource') or '*'):
            yield rule.scalar('action'), effect


def _own_globs(pattern: str, server: str) -> Iterator[str]:
    """Turn a glob over opencode's `server_tool` into globs over one server's own names.

    In those names opencode has put `_` for every character that models do not take.
    """
    prefix = re.sub(r'[^a-zA-Z0-9_-]', '_', server) + '_'
    for end in range(1, len(pattern) + 1):
        # A `*` at the end of the prefix may go on into the tool's name.
        rest = pattern[end - 1 :] if pattern[end - 1] == '*' else pattern[end:]
        if rest and fnmatchcase(prefix, pattern[:end]):
            yield rest.replace('_', '[_./]')
