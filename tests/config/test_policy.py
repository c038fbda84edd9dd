from fnmatch import fnmatchcase

import pytest
from inline_snapshot import snapshot
from mcp.types import Tool, ToolAnnotations

from pydantic_ai_mcp_gateway.config import read_config

from .conftest import URL, error_of, refusal, server, write


@pytest.mark.parametrize(
    ('options', 'allow'),
    [
        ({'includeTools': []}, []),
        ({'allow': []}, []),
        ({'allow': 'get_*'}, ['get_*']),
        ({'tools': ['*']}, None),
        ({'tools': ['a']}, ['a']),
        ({'includeTools': ['a1', 'a2', 'b'], 'enabled_tools': ['a1', 'b'], 'allow': ['a*']}, ['a1']),
    ],
)
def test_a_tool_must_be_on_every_allow_list(options, allow):
    assert server({'url': URL, **options}).allow == allow


def test_a_clients_tool_names_are_not_globs():
    upstream = server({'url': URL, 'includeTools': ['a[1]*'], 'excludeTools': ['a[1]*']})
    for [pattern] in (upstream.allow, upstream.deny):
        assert fnmatchcase('a[1]*', pattern)
        assert not fnmatchcase('a1b', pattern)


def test_deny_lists_add_up():
    entry = {'url': URL, 'deny': ['a*'], 'disabledTools': ['b']}
    upstream = server(entry, excludeTools=['c'], tools={'exclude': ['docs__d', 'mcp_docs_*']})
    assert sorted(upstream.deny) == ['*', 'a*', 'b', 'c', 'd']


@pytest.mark.parametrize(
    'top', [{'excludeMCPServers': ['OLD']}, {'disabledMcpjsonServers': ['old']}, {'allowMCPServers': ['docs']}]
)
def test_a_list_of_servers_is_honoured(top):
    config = read_config(write({'mcpServers': {'docs': URL, 'old': URL}, **top}))
    assert (list(config.upstreams), list(config.skipped)) == (['docs'], ['old'])


def test_a_file_wide_restriction_that_is_not_applied_is_refused():
    tops = [{'deny': ['a']}, {'permissions': {'deny': ['mcp__docs__purge']}}]
    assert [error_of(server, URL, **top) for top in tops] == snapshot(
        [
            'mcp.json: `deny` restricts access in a way that the gateway does not read. Use `disabled`, `allow`, `deny` or `approval` in each server, in a file without this key.',
            'mcp.json: `permissions.deny` restricts access in a way that the gateway does not read. Use `disabled`, `allow`, `deny` or `approval` in each server, in a file without this key.',
        ]
    )
    server(URL, permissions={'deny': ['Read(.env)']})


@pytest.mark.parametrize(
    ('options', 'approval'),
    [
        ({'approval': '*'}, ['*']),
        ({'default_tools_approval_mode': 'prompt'}, ['*']),
        ({'default_tools_approval_mode': 'auto'}, 'writes'),
        ({'default_tools_approval_mode': 'approve'}, None),
        ({'tools': {'a': {'approval_mode': 'prompt'}, 'b': {'approval_mode': 'approve'}}}, ['a']),
    ],
)
def test_approval(options, approval):
    assert server({'url': URL, **options}).approval == approval


def test_a_tools_approval_mode_overrides_the_servers():
    tools = {'save': {'approval_mode': 'approve'}, 'peek': {'approval_mode': 'prompt'}}
    rule = server({'url': URL, 'default_tools_approval_mode': 'writes', 'tools': tools}).approval

    def asks(name, read_only):
        return rule(None, Tool(name=name, input_schema={}, annotations=ToolAnnotations(read_only_hint=read_only)), {})

    assert asks('peek', True) and asks('purge', False)
    assert not asks('save', False) and not asks('read', True)


def test_an_approval_rule_that_would_not_hold_is_refused():
    options = [
        {'approval': 'always'},
        {'approval': 'writes', 'default_tools_approval_mode': 'prompt'},
        {'tools': {'a': {'enabled': False}}},
    ]
    assert [refusal({'url': URL, **option}) for option in options] == snapshot(
        [
            '`approval` must be "writes" or a list of globs. For every tool, write ["*"].',
            "`approval` and Codex's approval modes are both set. Keep one.",
            '`tools.a.enabled` is not supported. Use `allow`, `deny` or `approval`, or remove it.',
        ]
    )
