"""What one gateway hands over for one `get_tools`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any

from pydantic_ai import RunContext, ToolDefinition
from pydantic_ai.toolsets import AbstractToolset, ToolsetTool

from .. import _compat
from .._utils import gather
from ..core.access import Access
from ..core.search.page import ResultPage
from ..core.views import PermittedTool, ViewsAndOutages
from ..errors import SignInRequiredError, UpstreamError, UpstreamStatusError
from ..search import Document, Index, TermCounts
from . import definitions
from .pauses.guards import ANY_ARGUMENTS, OfferedTool
from .pauses.pause_records import is_in_durable_step
from .selection import GatewayReport, Outage, SearchRequest, ToolRequest, UpstreamWords, ranker_of
from .settings import Settings

_MOST_RANKED = 200
_BYTES_AROUND_A_TOOL = 1_000
_MOST_BYTES_IN_A_STEP = 1_000_000
"""For a catalogue that is handed over only to look for a name. Temporal refuses twice as much, and ends the run."""


@dataclass
class Handover:
    """Collects the tools and the report with which a gateway answers one `ToolRequest`."""

    toolset: AbstractToolset[Any]
    access: Access
    settings: Settings
    ctx: RunContext[Any]

    tools: dict[str, ToolsetTool[Any]] = field(default_factory=dict[str, ToolsetTool[Any]])

    _is_shown: bool = True
    """Whether a model will see these tools. If not, they serve only to dispatch calls that it has made."""

    _is_for_a_bridge: bool = False
    """Whether `GatewaySearch` picks these tools for a bridge, which takes no deferred tool of a capability."""

    @cached_property
    def report(self) -> GatewayReport:
        """What the gateway says beside its tools. Most requests want none."""
        return GatewayReport(version=3)

    async def answer(self, request: ToolRequest) -> None:
        """Fill in `tools` and `report`."""
        self._is_shown = not request.for_calls and self.ctx.run_step > 0  # Step 0 resumes the calls that have paused.
        self._is_for_a_bridge = not request.whole and _compat.harness.has_bridge(self.ctx)
        names = await self._own_names(request.names, request.unsure)
        if request.rank is not None:
            await self._rank(*request.rank, request.counts)
        elif request.search is not None:
            await self._add_matches(request.search, request.within)
        elif request.near is not None:
            await self._add_for_a_step([*names, *await self.access.near_names(request.near)])
        elif request.whole_cached:
            listed = await self.access.cached_tools(None)
            if is_in_durable_step(self.ctx) and _size_in_a_step(listed) > _MOST_BYTES_IN_A_STEP:
                await self._add_for_a_step(names)
            else:
                await self._add_all(names, listed)
        elif request.whole and (listed := await self.access.tools_within(request.within)) is not None:
            await self._add_all(names, listed)
        else:
            await self._add_for_a_step(names)

    async def _own_names(self, names: Sequence[str], unsure: Sequence[str]) -> list[str]:
        own = dict(zip(unsure, await gather([self._without_prefix(name) for name in unsure]), strict=True))
        return [own.get(name, name) for name in names]

    async def _without_prefix(self, name: str) -> str:
        """The longest end of the name that is a tool's here, or may be. A wrong pick comes out under another name."""
        own = await self.access.upstreams()
        for end in _ends(name):
            if owners := own.names.owners(end):
                listed = await self.access.cached_tools(owners)
                is_listed = any(end in view.listing.by_name for view in listed.views)
                if is_listed or listed.outages or await self.access.sign_ins.upstream_of(end):
                    return end
        return name

    async def _add_for_a_step(self, names: Sequence[str]) -> None:
        """Add the always-loaded tools from current lists, and the named ones from cached lists.

        A cached list will do for those, because a call reads its tool's current definition anyway.
        """
        own = await self.access.upstreams()
        always = {name for name, upstream in own.upstreams.items() if upstream.always_load}
        found = {owner for name in names for owner in own.names.owners(name)} - always
        reads = [self.access.list_tools(always)] if always else []
        reads += [self.access.cached_tools(found)] if found else []
        listed = ViewsAndOutages()
        for part in await gather(reads):
            listed.views += part.views
            listed.outages += part.outages
        await self._add_always_loaded(listed)
        await self._add_named(names, listed)

    async def _add_all(self, names: Sequence[str], listed: ViewsAndOutages) -> None:
        await self._add_always_loaded(listed)
        await self._add_named(names, listed)
        for view in listed.views:
            self._add_found(PermittedTool(view, tool) for tool in await view.tools())
        await self._add_outages(listed.outages)
        # Under PydanticAI's own search, nothing else names the sign-in tools that have been loaded.
        for name in sorted(self.ctx.discovered_tool_names) if self.settings.on_sign_in == 'pause' else ():
            for end in _ends(name):
                await self._add_sign_in_tool(end, listed.outages)

    async def _add_matches(self, search: SearchRequest, within: float | None) -> None:
        known = set(search.known)
        page = ResultPage(limit=search.limit, loads_few=search.loads_few, loaded=known)
        page.spare = search.count - page.size
        counts: list[TermCounts] = []
        result = await self.access.search_beside_others(
            search.queries,
            page,
            ranker_of(self.ctx),
            current=search.patient,
            hidden=set(search.hidden),
            within=within,
            on_counted=counts.append if search.has_rivals else None,
        )
        found = [*result.listed, *(match.found for match in result.matches if match.found)]
        self._add_found(found)
        await self._add_outages(result.outages)

        upstreams = (await self.access.upstreams()).upstreams
        mentioned = dict.fromkeys([*result.listings, *(it.tool.upstream for it in found)])
        report = self.report
        report.words = {name: UpstreamWords.of(upstreams[name]) for name in mentioned}
        report.hits = [(match.name, match.hit) for match in result.matches]
        report.has_more = sum(match.name not in known for match in result.matches) == search.count
        report.listed = [it.tool.name for it in result.listed]
        report.unanswered = result.unasked
        report.counts = counts[-1] if counts else None

    async def _rank(self, queries: list[str], documents: list[Document], counts: TermCounts | None) -> None:
        indexes = [await Index.build(documents)]
        hits = await ranker_of(self.ctx).rank(queries, indexes, store=self.access.gateway.store, counts=counts)
        self.report.hits = [(documents[hit.position].name, hit) for hit in islice(hits, _MOST_RANKED)]

    async def _add_always_loaded(self, listed: ViewsAndOutages) -> None:
        for view in listed.views:
            self._add_found((PermittedTool(view, it) for it in await view.tools(view.always_loaded)), deferred=False)
        if self.settings.follow_links and (upstreams := (await self.access.upstreams()).upstreams):
            self.add(definitions.read_resource_definition(list(upstreams)))
        if self.access.gateway.keeps_results:
            self.add(definitions.read_result_definition())

    async def _add_named(self, names: Sequence[str], listed: ViewsAndOutages) -> None:
        """For each name, add the real tool, a sign-in tool, a stand-in, or nothing."""
        own = await self.access.upstreams()
        for name in names:
            owners = own.names.owners(name)
            views = [view for view in listed.views if view.upstream in owners]
            for view in views:
                if (tool := await view.get(view.listing.by_name.get(name))) is not None:
                    self._add_found([PermittedTool(view, tool)])
            if name in self.tools or await self._add_sign_in_tool(name, listed.outages) or views:
                continue
            for error in listed.outages:
                turned_away = type(error) is UpstreamStatusError and error.status_code in (401, 403)
                # A user who has lost access is shown nothing.
                if error.upstream in owners and not (turned_away and self._is_shown):
                    self.add(definitions.unavailable_definition(name))
                    await self._offer_sign_in(error)

    async def _add_sign_in_tool(self, name: str, outages: Sequence[UpstreamError]) -> bool:
        """Say whether this is a sign-in tool's name, and add the tool unless it would be shown to no purpose."""
        sign_ins = self.access.sign_ins
        if self.settings.on_sign_in != 'pause' or (upstream := await sign_ins.upstream_of(name)) is None:
            return False
        is_refused = any(it.upstream == upstream and isinstance(it, SignInRequiredError) for it in outages)
        if not self._is_shown or is_refused or await sign_ins.is_needed(upstream):
            self.add(definitions.sign_in_definition(name, upstream))
        return True

    async def _add_outages(self, outages: Sequence[UpstreamError]) -> None:
        """Report the outages, and add a sign-in tool for each that one would end."""
        self.report.outages = [Outage.of(error) for error in outages]
        for error in outages:
            await self._offer_sign_in(error)

    async def _offer_sign_in(self, error: UpstreamError) -> None:
        if self.settings.on_sign_in == 'pause' and isinstance(error, SignInRequiredError):
            name = await self.access.sign_ins.tool_for(error.upstream)
            if name is not None:
                self.add(definitions.sign_in_definition(name, error.upstream))

    def _add_found(self, found: Iterable[PermittedTool], *, deferred: bool = True) -> None:
        for item in found:
            if item.tool.name not in self.tools:
                include = item.view.toolset.include_return_schema
                if include is None:
                    include = self.settings.include_return_schema
                self.add(definitions.tool_definition(item, deferred=deferred, include_return_schema=include), item)

    def add(self, definition: ToolDefinition, found: PermittedTool | None = None) -> ToolsetTool[Any]:
        """Add a tool, unless there is one of that name. A wrapped `MCPToolset`'s `max_retries` beats the gateway's."""
        if self._is_for_a_bridge:
            definition.defer_loading = False
        choices = (found and found.view.toolset.max_retries, self.settings.max_retries, self.ctx.max_retries)
        retries = next(it for it in choices if it is not None)
        validator: Any = ANY_ARGUMENTS
        if found or definitions.is_stand_in(definition):
            validator = OfferedTool(definition.name, found, self.access.gateway.ledger)
        tool: ToolsetTool[Any] = ToolsetTool(
            toolset=self.toolset, tool_def=definition, max_retries=retries, args_validator=validator
        )
        return self.tools.setdefault(definition.name, tool)


def _ends(name: str) -> list[str]:
    """The name, and what is left of it after each underscore."""
    words = name.split('_')
    return ['_'.join(words[start:]) for start in range(len(words))]


def _size_in_a_step(listed: ViewsAndOutages) -> int:
    return sum(len(tool.usable) + _BYTES_AROUND_A_TOOL for view in listed.views for tool in view.listing.tools)
