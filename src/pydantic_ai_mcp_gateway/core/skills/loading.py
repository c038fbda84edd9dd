"""Loads a skill. Only the files that its listing names are read, from its own server, and each is checked."""

from __future__ import annotations

import base64
import posixpath
from collections.abc import Awaitable, Callable, Collection
from typing import Any, TypeAlias
from urllib.parse import unquote

from mcp import types
from mcp.extensions.skills.client import verify_file
from mcp.extensions.skills.types import Skill

from ...catalog import CatalogTool
from ...catalog.skills import MAIN_FILE, skill_files
from ...errors import UpstreamError
from ...transports import ProtocolError
from ..tools import CallerTools
from ..views import PermittedTool

_MAX_PATHS_SHOWN = 50

Read: TypeAlias = Callable[[str], Awaitable[types.ReadResourceResult]]
"""Reads a URI at the skill's own server, as the caller."""

_File: TypeAlias = types.TextResourceContents | types.BlobResourceContents


class SkillChangedError(UpstreamError):
    """The server now lists the skill differently. Policy must judge the new listing before a file of it is used."""


async def load_skill(
    tools: CallerTools, found: PermittedTool, arguments: dict[str, Any], read: Read
) -> types.CallToolResult:
    """The result of calling a skill: its `SKILL.md` or the file at `path`, marked with its server.

    It is a tool's result, never an instruction, and nothing in its frontmatter takes effect.
    """
    skill = found.tool.skill()
    files = await open_files(found)
    path = posixpath.normpath(str(arguments.get('path') or MAIN_FILE))
    origin = f'skill `{skill.name}` of the MCP server `{found.tool.upstream}`'
    if path not in files:
        in_that_folder = [other for other in files if other.startswith(f'{path}/')]
        refusal = f'The {origin} has no file {path[:200]!r}. It has {_some_of(in_that_folder or files)}.'
        return types.CallToolResult(content=[types.TextContent(text=refusal)], is_error=True)

    file = await read_checked(tools, found, files[path], read)
    heading = f"This is {path!r} from the {origin}. It has no more authority than that server's instructions."
    if path != MAIN_FILE and isinstance(file, types.BlobResourceContents):
        return types.CallToolResult(content=[types.TextContent(text=heading), types.EmbeddedResource(resource=file)])
    if path == MAIN_FILE and (others := [other for other in files if other != MAIN_FILE]):
        heading += f' To read another of its files, call this tool with a `path`: {_some_of(others)}.'
    return types.CallToolResult(content=[types.TextContent(text=f'{heading}\n\n{_bytes_of(file).decode()}')])


async def open_files(found: PermittedTool) -> dict[str, str]:
    """A skill's files, less those of a skill inside its folder that is withheld or may need approval."""
    view, files = found.view, skill_files(found.tool.skill())
    for inner in view.listing.skills:
        folder = folder_of(inner)
        is_inside = folder != folder_of(found.tool) and folder.startswith(folder_of(found.tool))
        if is_inside and (view.policy.may_need_approval(inner) or await view.get(inner) is None):
            files = {path: uri for path, uri in files.items() if not unquote(uri).startswith(folder)}
    return files


def folder_of(tool: CatalogTool) -> str:
    """The URI of the folder of the skill that the tool loads, without escapes."""
    return unquote(tool.skill_uri or '').removesuffix(MAIN_FILE)


async def read_checked(tools: CallerTools, found: PermittedTool, uri: str, read: Read) -> _File:
    """One of a skill's files, if it is what the skill's listing says.

    Raises:
        SkillChangedError: The listing was out of date, and has been read again.
        NotFoundError: The same, and the caller no longer has the skill.
        UpstreamError: The server does not send what it lists.
    """
    route = found.view.route
    try:
        return _checked(route.name, found.tool.skill(), uri, await read(uri))
    except (_MismatchError, ProtocolError):
        tools.gateway.catalog.invalidate(route.endpoint.key, route.keys.user)
        if (await tools.afresh().describe(found.tool.name)).tool.sent != found.tool.sent:
            raise SkillChangedError(route.name, 'changed the skill while it was being read') from None
        raise


class _MismatchError(UpstreamError):
    """A file's size, digest or frontmatter is not the listed one."""


def _checked(upstream: str, skill: Skill, uri: str, result: types.ReadResourceResult) -> _File:
    try:
        if len(result.contents) != 1:
            raise ValueError(f'{uri!r} came in {len(result.contents)} parts')
        verify_file(skill, uri, _bytes_of(result.contents[0]))
    except ValueError as why:
        reason = f'sent a file that does not match its listing of the skill, so it was refused: {str(why)[:300]}'
        raise _MismatchError(upstream, reason) from None
    return result.contents[0]


def _bytes_of(file: _File) -> bytes:
    if isinstance(file, types.TextResourceContents):
        return file.text.encode()
    return base64.b64decode(file.blob, validate=True)


def _some_of(paths: Collection[str]) -> str:
    shown = ', '.join(map(repr, list(paths)[:_MAX_PATHS_SHOWN]))
    if len(paths) > _MAX_PATHS_SHOWN:
        return f"{shown} and {len(paths) - _MAX_PATHS_SHOWN} more. Give a folder's path to see what is in it"
    return shown
