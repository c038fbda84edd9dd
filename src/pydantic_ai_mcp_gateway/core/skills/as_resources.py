"""A skill's files are resources too. Reading one by its URI must not get past the rules for the skill."""

from __future__ import annotations

import posixpath
from collections.abc import Collection
from dataclasses import dataclass
from typing import Self
from urllib.parse import unquote

from mcp import types
from mcp.extensions.skills.types import Skill

from ...catalog import CatalogTool
from ...catalog.skills import MAIN_FILE
from ...errors import UpstreamError
from ..tools import CallerTools
from ..views import PermittedTool, ToolView
from .loading import Read, folder_of, open_files, read_checked


@dataclass(repr=False)
class SkillsAsResources:
    """One upstream's skills, for a caller who reads them as resources.

    Such a read asks nobody, so a skill that needs approval can only be called.
    """

    tools: CallerTools
    view: ToolView

    @classmethod
    async def of(cls, tools: CallerTools, upstream: str) -> Self:
        """From the caller's current list. Without a list no rule can be applied, so the outage is raised."""
        listed = await tools.list_tools([upstream])
        if not listed.views:
            raise listed.outages[0] if listed.outages else UpstreamError(upstream, 'has not sent its list yet')
        return cls(tools, listed.views[0])

    async def listings(self) -> list[Skill]:
        """The skills that the caller may read."""
        return [tool.skill() for tool in self.view.listing.skills if await self._may_read(tool, MAIN_FILE)]

    async def readable(self, uris: Collection[str]) -> dict[str, tuple[CatalogTool, str]]:
        """For each of the URIs that is a file which the caller may read, its skill and its URI as that lists it."""
        wanted = {unquote(uri): uri for uri in uris}
        found: dict[str, tuple[CatalogTool, str]] = {}
        for tool in self.view.listing.skills:
            folder = folder_of(tool)
            if any(uri.startswith(folder) for uri in wanted):
                for path, listed in (await open_files(PermittedTool(self.view, tool))).items():
                    if folder + path in wanted and await self._may_read(tool, path):
                        found[wanted[folder + path]] = tool, listed
        return found

    def guarded(self, uris: Collection[str]) -> set[str]:
        """Those of the URIs that may lead into a skill, if the upstream has a rule or a lock file to get past.

        A server may know one file by many spellings, and may leave a skill out of its list.

        Raises:
            UpstreamError: The list is incomplete, so any URI may be that of a guarded skill.
        """
        if not self.view.policy.has_guards:
            return set()
        if not self.view.listing.is_complete:
            raise UpstreamError(self.view.upstream, 'failed to list all its skills, so its resources are withheld')
        folders = ('skill:', *(_in_plain_form(folder_of(tool)) for tool in self.view.listing.skills))
        return {uri for uri in uris if _in_plain_form(uri).startswith(folders) or '..' in _unspaced(uri)}

    async def read(self, uri: str, read: Read) -> types.ReadResourceResult | None:
        """The checked file, or `None` if the URI is no file that the caller may read."""
        if not (found := await self.readable([uri])):
            return None
        tool, listed = found[uri]
        file = await read_checked(self.tools, PermittedTool(self.view, tool), listed, read)
        return types.ReadResourceResult(contents=[file.model_copy(update={'uri': uri})])

    async def _may_read(self, tool: CatalogTool, path: str) -> bool:
        if await self.view.get(tool) is None:
            return False
        arguments = {} if path == MAIN_FILE else {'path': path}
        return not await self.view.policy.needs_approval(self.tools.caller, tool, arguments)


def _unspaced(uri: str) -> str:
    return ''.join(unquote(uri).split())  # A URL parser drops tabs and line breaks.


def _in_plain_form(uri: str) -> str:
    return posixpath.normpath(_unspaced(uri).replace('\\', '/')).casefold() + '/'
