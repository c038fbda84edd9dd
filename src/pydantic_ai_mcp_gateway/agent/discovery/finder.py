"""One search by a model, over the gateways' indexes and every other deferred tool."""

from __future__ import annotations

import hashlib
import inspect
import logging
import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from cachetools import LRUCache
from pydantic_ai import Embedder, RunContext, ToolDefinition
from pydantic_ai.capabilities import ToolSearchFunc
from pydantic_ai.toolsets import AbstractToolset
from pydantic_core import to_json

from ..._utils import gather
from ...caller import Caller
from ...catalog import Names
from ...core.searching import SearchLists, closest, near_names, permitted, rank_lazily, search_span
from ...core.views import PermittedTool, ToolView
from ...errors import UpstreamError
from ...search import NAMED, Document, Hit, Index, Ranker
from ..run import GatewayRun
from ..selection import StepSearch, ToolSelection
from .relay import Relay
from .results import Match, Page, SearchResult, page_of_names
from .wrappers import reachable_gateways

_CACHED_INDEXES = 16
_SPARE_MATCHES = 4
_MAX_GROWTH = 8

_logger = logging.getLogger('pydantic_ai_mcp_gateway')


@dataclass(kw_only=True)
class SearchScope:
    """What one step knows of the tools that a search can find."""

    toolset: AbstractToolset[Any]
    ctx: RunContext[Any]
    searchable: Mapping[str, ToolDefinition]
    unsearchable: set[str]
    loaded: set[str]

    behind_wrappers: bool
    """Whether some gateway's tools can be known only by passing all of them through its wrappers."""

    relays: Sequence[Relay]

    def direct(self) -> list[Relay]:
        """The gateways that can be searched inside their durable steps."""
        return [relay for relay in self.relays if relay.layers is not None]

    def reachable(self) -> list[GatewayRun]:
        """The gateways whose own indexes can be searched."""
        return [] if self.ctx.in_durable_context else reachable_gateways(self.toolset)

    async def definitions(self, selection: ToolSelection) -> dict[str, ToolDefinition]:
        """Every tool that a search may find, as the wrappers leave it."""
        tools = await selection.get_tools(self.toolset, self.ctx)
        return {name: tool.tool_def for name, tool in tools.items() if name not in self.unsearchable}


class Finder:
    """Shared by all the runs of one `GatewaySearch`."""

    def __init__(self, embedder: Embedder | str | None) -> None:
        self._has_embedder = embedder is not None
        self.ranker = Ranker(embedder)
        self._lock = threading.Lock()
        self._indexes: LRUCache[bytes, Index] = LRUCache(_CACHED_INDEXES)

    async def find(
        self, scope: SearchScope, queries: Sequence[str], page: Page, repeats: int, function: ToolSearchFunc[Any] | None
    ) -> SearchResult:
        """Search with the default ranking, or with a strategy's function. `repeats` counts equal searches."""
        ctx = scope.ctx
        with search_span(Caller(tracer=ctx.tracer, trace_content=ctx.trace_include_content), queries):
            if function is not None:
                return await self._ask(function, scope, queries, page)
            if ctx.in_durable_context:
                return await self._rank_in_steps(scope, queries, page, repeats)
            reachable = scope.reachable()
            result = await self._rank(scope, queries, page, repeats, reachable) if reachable else None
            result = result or await self._rank(scope, queries, page, repeats, [])
            assert result is not None
            return result

    async def near_names(self, scope: SearchScope, name: str) -> tuple[list[str], UpstreamError | None]:
        """The tools that the model may have meant, of those that get past the wrappers.

        With them comes the outage of the upstream that the name points to, if its tools could not be listed.
        """
        runs = scope.reachable()
        near = await gather([near_names(run.gateway, run.caller(scope.ctx), name, Ranker()) for run in runs])
        names = [name, *(it for some in near for it in some)]
        selection = ToolSelection(names, whole_unless=[*runs, *scope.direct()], near=name)
        nearest = closest(name, [*await scope.definitions(selection), *scope.unsearchable])
        outages = {outage.upstream: outage for outage in selection.outages}
        upstreams = {*outages, *selection.words}
        for run in runs:
            upstreams.update((await run.gateway.source.of(run.caller(scope.ctx))).upstreams)
        # Wrappers may have put prefixes of their own before the upstream's.
        words = name.split('_')
        tails = ('_'.join(words[start:]) for start in range(len(words) if scope.behind_wrappers else 1))
        owner = next((owner for tail in tails for owner in Names(upstreams).owners(tail)), '')
        return nearest, outages.get(owner)

    async def _ask(
        self, function: ToolSearchFunc[Any], scope: SearchScope, queries: Sequence[str], page: Page
    ) -> SearchResult:
        selection = ToolSelection(whole_unless=())
        definitions = await scope.definitions(selection)
        names = function(scope.ctx, queries, list(definitions.values()))
        for name in dict.fromkeys(await names if inspect.isawaitable(names) else names):
            if name in definitions and not page.add(Match(name, Hit(0, 0, 1, exact=False))):
                break
        return replace(page.result(), outages=selection.outages, sign_in_tools=_sign_in_tools(definitions.values()))

    async def _rank(
        self, scope: SearchScope, queries: Sequence[str], blank: Page, repeats: int, reachable: list[GatewayRun]
    ) -> SearchResult | None:
        """Rank the reachable gateways' tools in place. Return `None` if a wrapper turns out to filter them."""
        lists = await gather([SearchLists.at_hand(run.gateway, run.caller(scope.ctx)) for run in reachable])
        selection = ToolSelection(whole_unless=reachable)
        rest = await scope.definitions(selection) if scope.behind_wrappers or not reachable else scope.searchable
        asked = {query.strip().lower() for query in queries}
        for some in lists:
            if named := [name for name in some.unchecked() if name.lower() in asked]:
                await some.check(named, ())
        own = [view.listing.by_name for some in lists for view in some.views if view.is_own]
        others = [tool for tool in rest.values() if not any(tool.name in names for names in own)]
        sign_in_tools = _sign_in_tools(others) if scope.behind_wrappers or not reachable else {}
        others = [tool for tool in others if not (tool.metadata or {}).get('sign_in')]
        other_indexes = [await self._index(_documents(others, selection))] if others else []
        store = next((it.store for it in (*(run.gateway for run in reachable), *selection.gateways.values())), None)

        async def rank(views: list[ToolView]) -> Page:
            page = replace(blank)
            indexes = [*(view.listing.index for view in views), *other_indexes]
            for hit in await self.ranker.rank(queries, indexes, store=store):
                if hit.segment == len(views):
                    match = Match(others[hit.position].name, hit, others[hit.position].description or '')
                elif (tool := await permitted(views[hit.segment], hit)) is not None:
                    match = Match(tool.name, hit, view=views[hit.segment])
                else:
                    continue
                if not page.add(match):
                    break
            return page

        result = (await rank_lazily(lists, rank)).result()
        by_upstream = await _names_by_upstream(asked, lists, others)
        pages = [page_of_names(upstream, names, repeats) for upstream, names in by_upstream.items()]
        mentioned = {*result.names, *result.named, *(name for _, names in pages for name in names)} - scope.loaded
        if not await _get_past_wrappers(scope, mentioned, dict(zip(reachable, lists, strict=True))):
            return None
        for run, some in zip(reachable, lists, strict=True):
            sign_in_tools |= await run.sign_in_tools(run.caller(scope.ctx), some.outages)
        outages = [*(error for some in lists for error in some.outages), *selection.outages]
        return replace(
            result,
            listings=[words for words, _ in pages],
            outages=list({error.summary: error for error in outages}.values()),
            unanswered=[name for some in lists for name in some.unanswered],
            sign_in_tools=sign_in_tools,
        )

    async def _rank_in_steps(
        self, scope: SearchScope, queries: Sequence[str], page: Page, repeats: int
    ) -> SearchResult:
        """Each gateway ranks its own tools in a step. Only matches from several sources are ranked once more."""
        selection, definitions = await _matches_from_steps(scope, queries, page)
        tools = [tool for tool in definitions.values() if not (tool.metadata or {}).get('sign_in')]
        reports = selection.reports
        hits = [(name, hit) for report in reports for name, hit in report.hits]
        ranked = {*(name for name, _ in hits), *(name for report in reports for name in report.listed)}
        if sum(bool(report.hits) for report in reports) > 1 or any(
            tool.name not in ranked or any(relay.has_renamed(tool.name) for relay in scope.relays) for tool in tools
        ):
            again = await self._rank_together(scope, queries, _documents(tools, selection))
            hits = ((tools[hit.position].name, hit) for hit in again)
        for name, hit in hits:
            if name in definitions or name in scope.unsearchable:  # Otherwise a wrapper has filtered it out.
                description = definitions[name].description if name in definitions else None
                if not page.add(Match(name, hit, description or '')):
                    break
        by_upstream = await _names_by_upstream({query.strip().lower() for query in queries}, [], tools)
        return replace(
            page.result(),
            listings=[page_of_names(upstream, names, repeats)[0] for upstream, names in by_upstream.items()],
            outages=list({error.summary: error for error in selection.outages}.values()),
            unanswered=[name for report in reports for name in report.unanswered],
            sign_in_tools=_sign_in_tools(definitions.values()),
        )

    async def _rank_together(
        self, scope: SearchScope, queries: Sequence[str], documents: list[Document]
    ) -> Iterable[Hit]:
        """Workflow code can rank by words, which gives the same at each replay. An embedder needs a step."""
        if self._has_embedder:
            if (relay := next((relay for relay in scope.relays if relay.has_reported), None)) is not None:
                return await relay.rank(scope.ctx, queries, documents)
            _logger.warning('Ranking by words alone: in a durable run, the embedder runs in the steps of a gateway.')
        return await Ranker().rank(queries, [await self._index(documents)])

    async def _index(self, documents: list[Document]) -> Index:
        key = hashlib.blake2b(to_json(documents, fallback=str)).digest()
        with self._lock:
            index = self._indexes.get(key)
        if index is None:
            index = await Index.build(documents)
            with self._lock:
                self._indexes[key] = index
        return index


async def _matches_from_steps(
    scope: SearchScope, queries: Sequence[str], page: Page
) -> tuple[ToolSelection, dict[str, ToolDefinition]]:
    """Ask each gateway for enough matches to fill the page, and for more while wrappers filter too many out."""
    known = {*page.loaded, *page.unsearchable, *(page.given_before or ())}
    needed = page.limit + NAMED * page.loads_few + 1
    patient = not page.loads_few or page.given_before is not None  # Then it loads more than the best few.
    search = StepSearch(queries=list(queries), count=needed + _SPARE_MATCHES, known=sorted(known), patient=patient)
    while True:
        selection = ToolSelection(whole_unless=scope.direct(), search=search)
        definitions = await scope.definitions(selection)
        fewest, may_have_missed = needed, False
        for report in selection.reports:
            passed = [name in definitions for name, _ in report.hits if name not in known]
            fewest = min(fewest, sum(passed)) if report.has_more else fewest
            # A match that was then filtered out may be why the step did not wait for an upstream.
            may_have_missed |= bool(report.unanswered) and not all(passed) and not search.patient
        if fewest == needed and not may_have_missed:
            return selection, definitions
        growth = min(_MAX_GROWTH, -(-needed // max(1, fewest)))
        search = search.model_copy(update={'count': search.count * growth, 'patient': True})


def _documents(tools: Iterable[ToolDefinition], selection: ToolSelection) -> list[Document]:
    documents: list[Document] = []
    for tool in tools:
        origin = tool.metadata or {}
        upstream, own_name = str(origin.get('upstream', '')), str(origin.get('tool', tool.name))
        words = selection.words.get(upstream)
        documents.append(
            Document(
                name=tool.name,
                tool=own_name if tool.name.endswith(own_name) else tool.name,
                upstream=upstream,
                description=tool.description or '',
                parameters=tool.parameters_json_schema,
                upstream_description=words.description if words else '',
                keywords=words.keywords.get(own_name, ()) if words else (),
            )
        )
    return documents


def _sign_in_tools(tools: Iterable[ToolDefinition]) -> dict[str, str]:
    return {tool.metadata['upstream']: tool.name for tool in tools if tool.metadata and tool.metadata.get('sign_in')}


async def _names_by_upstream(
    asked: set[str], lists: Sequence[SearchLists], others: Sequence[ToolDefinition]
) -> dict[str, list[str]]:
    """The tools of each upstream whose name is a query."""
    names: dict[str, list[str]] = {}
    for view in (view for some in lists for view in some.views if view.is_own and view.route.name.lower() in asked):
        names.setdefault(view.route.name, []).extend(tool.name for tool in await view.tools())
    for tool in others:
        if (upstream := str((tool.metadata or {}).get('upstream'))).lower() in asked:
            names.setdefault(upstream, []).append(tool.name)
    return names


async def _get_past_wrappers(scope: SearchScope, names: set[str], lists: Mapping[GatewayRun, SearchLists]) -> bool:
    """Whether each of these tools, where it is a reachable gateway's, would be offered to the model."""
    tools: dict[object, list[PermittedTool]] = {}
    for run, some in lists.items():
        for view in (view for view in some.views if view.is_own):
            found = await view.tools(view.listing.by_name[name] for name in view.listing.by_name.keys() & names)
            tools.setdefault(run, []).extend(PermittedTool(view, tool) for tool in found)
    wanted = {found.tool.name for some in tools.values() for found in some}
    return not wanted or wanted <= (await ToolSelection(exactly=tools).get_tools(scope.toolset, scope.ctx)).keys()
