"""A skill as one more entry of its upstream's list: a read-only tool that loads it.

So whatever holds for tools holds for skills: caching, search, policy, the lock file and durable steps.
"""

from __future__ import annotations

from typing import Any
from urllib.parse import unquote

from mcp.extensions.skills.types import Skill
from pydantic import ValidationError

from ..schemas.repairs import UnusableSchemaError

SKILL_PREFIX = 'skill:'
"""Starts a skill's name in rules and lock files. MCP allows no colon in a tool's name."""

MAIN_FILE = 'SKILL.md'


def read_skill(item: Any) -> Skill:
    """An entry of `skills/list`, with its files in a fixed order, so that no lock file depends on their order."""
    try:
        skill = Skill.model_validate(item, by_name=False)
    except ValidationError as invalid:
        raise UnusableSchemaError(f'its listing is invalid: {invalid.errors()[0]["msg"][:200]}') from None
    if skill.resources == 'dynamic':
        raise UnusableSchemaError('it is "dynamic", so its files have no digests to check')
    skill.resources.sort(key=lambda file: file.uri)
    return skill


def skill_path(skill: Skill) -> str:
    """What tells a server's skills apart, such as `billing/refunds`. Their names alone may not."""
    return skill.uri.removeprefix('skill://').removesuffix(f'/{MAIN_FILE}')


def skill_files(skill: Skill) -> dict[str, str]:
    """The URI of each file, by its path in the skill's folder."""
    assert skill.resources != 'dynamic'
    folder = skill.uri.removesuffix(MAIN_FILE)
    return {unquote(file.uri.removeprefix(folder)): file.uri for file in skill.resources}


def loading_tool(upstream: str, skill: Skill) -> dict[str, Any]:
    """The definition that a model is shown. Its size does not depend on how many files the skill has."""
    path = {'type': 'string', 'description': 'Another file of the skill to read. Leave it out to load the skill.'}
    has_other_files = len(skill.resources) > 1
    return {
        'name': f'{SKILL_PREFIX}{skill_path(skill)}',
        'description': f'{skill.description}\n\nThis is a skill of the MCP server `{upstream}`. Call it to load it.',
        'inputSchema': {'type': 'object', 'properties': {'path': path} if has_other_files else {}},
        'annotations': {'readOnlyHint': True},
    }
