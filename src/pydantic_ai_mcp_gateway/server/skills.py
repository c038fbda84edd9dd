"""Lists the upstreams' skills as the server's own. `ResourcesAndPrompts` serves their files."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from fastmcp import Context
from fastmcp import skills as fastmcp_skills
from fastmcp.server.extensions import MethodBinding, ServerExtension
from mcp import MCPError, types
from mcp.extensions.skills import types as wire
from mcp.server.context import ServerRequestContext
from pydantic import ValidationError

from .._utils import logger
from ..core.skills.as_resources import SkillsAsResources
from .addresses import served_skill_uri, split_uri
from .clients.inbound import CallerFactory
from .tools.results import as_mcp_errors


class RelayedSkills(ServerExtension):
    """MCP's Skills extension, answered from each caller's own lists.

    FastMCP's `SkillsExtension` has no public way to choose the skills for each request.
    """

    identifier = wire.EXTENSION_ID

    def __init__(self, callers: CallerFactory) -> None:
        self._callers = callers

    def methods(self) -> Sequence[MethodBinding]:
        return (
            MethodBinding(wire.LIST_SKILLS.name, wire.ListSkillsRequestParams, self._list),
            MethodBinding(wire.GET_SKILL.name, wire.GetSkillRequestParams, self._get),
        )

    async def _list(self, _: ServerRequestContext[Any, Any], __: wire.ListSkillsRequestParams) -> wire.ListSkillsResult:
        return wire.ListSkillsResult(skills=await self._skills(None), ttl_ms=0, cache_scope='private')

    async def _get(self, _: ServerRequestContext[Any, Any], params: wire.GetSkillRequestParams) -> wire.GetSkillResult:
        if (found := split_uri(params.uri)) is not None:
            for skill in await self._skills(found[0]):
                if skill.uri == params.uri:
                    return wire.GetSkillResult(skill=skill, ttl_ms=0, cache_scope='private')
        raise MCPError(types.INVALID_PARAMS, f'There is no skill {params.uri[:200]!r}.')

    async def _skills(self, only: str | None) -> list[wire.Skill]:
        """The caller's skills at one upstream, whose outage is then an error, or at all that answer."""
        async with Context(self.server) as ctx:
            access = self._callers.of(ctx)
            with as_mcp_errors():
                upstreams = (await access.upstreams()).upstreams
                names = [name for name, it in upstreams.items() if it.include_skills and only in (None, name)]
                async with access.serving():
                    listed = await access.list_tools(names)
                if only is not None and listed.outages and not listed.views:
                    raise listed.outages[0]
                for view in listed.views if only is not None else ():
                    if (outage := view.outage_of_skills) and not view.listing.skills:
                        raise outage
                served: list[wire.Skill | None] = []
                for view in listed.views:
                    served += [_served(view.upstream, it) for it in await SkillsAsResources(access, view).listings()]
        return [skill for skill in served if skill is not None]


def _served(upstream: str, skill: wire.Skill) -> wire.Skill | None:
    """The skill at its served address. Its files do not change on the way, so its digests hold."""
    entry = skill.model_dump(exclude={'meta'})
    for item in (entry, *entry['resources']):
        item['uri'] = served_skill_uri(upstream, item['uri'])
    try:
        # FastMCP's client asks more of an entry than the SDK's does, and refuses a whole list for one.
        fastmcp_skills.GetSkillResult.model_validate({'skill': entry})
        return wire.Skill.model_validate(entry)
    except ValidationError:
        logger.warning('Left out skill %r of upstream %r, which some clients would refuse.', skill.uri, upstream)
        return None
