"""One search by a model, over the gateways' indexes and every other deferred tool."""

from __future__ import annotations

import hashlib
import inspect
import logging
import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from time import monotonic
from typing import Any, NamedTuple

from cachetools import LRUCache
from pydantic_ai import Embedder, RunContext, ToolDefinition
from pydantic_ai.capabilities import ToolSearchFunc
from pydantic_ai.toolsets import AbstractToolset
from pydantic_core import to_json

from ..._utils import gather
from ...caller import Caller
from ...catalog import CatalogTool, Names
from ...core.search.lists import SearchLists
from ...core.search.page import Match, ResultPage, SearchResult
from ...core.search.searching import OtherTools, closest, search, search_span
from ...core.views import PermittedTool
from ...errors import UpstreamError
from ...search import Document, Hit, Index, Ranker, distinct_queries
from ..run import GatewayRun
from ..selection import StepReport, StepSearch, ToolSelection
from .results import Findings
from .step_proxy import StepProxy
from .wrappers import may_hide_tools, reachable_gateways

_CACHED_INDEXES = 16
_SPARE_MATCHES = 4
_MAX_GROWTH = 8

_logger = logging.getLogger('pydantic_ai_mcp_gateway')


class Freshness(NamedTuple):
    """How fresh the tool lists of one search must be, and how long it may wait for them."""

    current: bool
    """If false, cached lists and hints will do."""

    within: float | None = None
    """The most seconds to wait for them."""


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

    proxies: Sequence[StepProxy]

    def direct(self) -> list[StepProxy]:
        """The gateways that can be searched inside their durable steps."""
        return [proxy for proxy in self.proxies if proxy.layers is not None]

    def reachable(self) -> list[GatewayRun]:
        """The gateways whose own indexes can be searched."""
        return [] if self.ctx.in_durable_context else reachable_gateways(self.toolset)

    async def definitions(self, selection: ToolSelection) -> dict[str, ToolDefinition]:
        """Every tool that a search may find, as the wrappers leave it."""
        tools = await selection.get_tools(self.toolset, self.ctx)
        return {name: tool.tool_def for name, tool in tools.items() if name not in self.unsearchable}


class Finder:
    """Runs the searches of one `GatewaySearch`, over its gateways and the agent's other deferred tools.

    It owns the ranker, and a cache of indexes for the tools that are in no gateway's own index. All runs share it.
    """

    def __init__(self, embedder: Embedder | str | None) -> None:
        self._has_embedder = embedder is not None
        self.ranker = Ranker(embedder)
        self._lock = threading.Lock()
        self._indexes: LRUCache[bytes, Index] = LRUCache(_CACHED_INDEXES)

    async def find(
        self,
        scope: SearchScope,
        queries: Sequence[str],
        page: ResultPage,
        function: ToolSearchFunc[Any] | None,
        freshness: Freshness,
    ) -> Findings:
        """Search with the default ranking, or with a strategy's function."""
        ctx = scope.ctx
        with search_span(Caller(tracer=ctx.tracer, trace_content=ctx.trace_include_content), queries):
            if function is not None:
                return await self._ask(function, scope, queries, page, freshness)
            if ctx.in_durable_context:
                return await self._search_in_steps(scope, queries, page, freshness)
            return await self._search(scope, queries, page, freshness)

    async def near_names(self, scope: SearchScope, name: str) -> tuple[list[str], UpstreamError | None]:
        """The tools that the model may have meant, of those that get past the wrappers.

        With them comes the outage of the upstream that the name points to, if its tools could not be listed.
        """
        runs = scope.reachable()
        near = await gather([run.access(scope.ctx).near_names(name) for run in runs])
        names = [name, *(it for some in near for it in some)]
        selection = ToolSelection(names, whole_unless=[*runs, *scope.direct()], near=name)
        nearest = closest(name, [*await scope.definitions(selection), *scope.unsearchable])
        outages = {outage.upstream: outage for outage in selection.outages}
        upstreams = {*outages, *selection.words}
        for run in runs:
            upstreams.update((await run.access(scope.ctx).upstreams()).upstreams)
        # Wrappers may have put prefixes of their own before the upstream's.
        words = name.split('_')
        tails = ('_'.join(words[start:]) for start in range(len(words) if scope.behind_wrappers else 1))
        owner = next((owner for tail in tails for owner in Names(upstreams).owners(tail)), '')
        return nearest, outages.get(owner)

    async def _ask(
        self,
        function: ToolSearchFunc[Any],
        scope: SearchScope,
        queries: Sequence[str],
        page: ResultPage,
        freshness: Freshness,
    ) -> Findings:
        """Search with the application's own strategy function, which is given every tool's definition."""
        selection = ToolSelection(whole_unless=(), within=freshness.within)
        definitions = await scope.definitions(selection)
        names = function(scope.ctx, queries, list(definitions.values()))
        for name in dict.fromkeys(await names if inspect.isawaitable(names) else names):
            if name in definitions and not page.add(Match(name, Hit(0, 0, 1, exact=False))):
                break
        return Findings(replace(page.result(), outages=selection.outages), _sign_in_tools(definitions.values()))

    async def _search(
        self, scope: SearchScope, queries: Sequence[str], page: ResultPage, freshness: Freshness
    ) -> Findings:
        """Rank the reachable gateways' tools in their own indexes, and beside them whatever else is deferred."""
        runs = scope.reachable()
        (current, within), began = freshness, monotonic()
        lists = await gather([SearchLists.of(it.access(scope.ctx), current=current, within=within) for it in runs])
        time_left = None if within is None else max(0, began + within - monotonic())
        selection = ToolSelection(whole_unless=runs, within=time_left)
        rest = await scope.definitions(selection) if scope.behind_wrappers or not runs else scope.searchable
        own = [view.listing.by_name for some in lists for view in some.views if view.is_own]
        tools = [tool for tool in rest.values() if not any(tool.name in names for names in own)]
        sign_in_tools = _sign_in_tools(tools) if scope.behind_wrappers or not runs else {}
        others = None
        if documents := _documents(tools, selection):
            store = next((gateway.store for gateway in selection.gateways.values()), None)
            others = OtherTools(documents, await self._index(documents), store)

        by_run, hidden = dict(zip(runs, lists, strict=True)), set[str]()

        def is_offered(tool: CatalogTool) -> bool:
            return tool.name not in hidden

        while True:
            result = await search(queries, page, self.ranker, lists, others=others, only=is_offered)
            if not (stopped := await _stopped_by_wrappers(scope, by_run, _mentioned(result) - scope.loaded)):
                break
            # A wrapper filters, so learn of all that it hides in one pass, and not match by match.
            hidden.update(stopped, await _stopped_by_wrappers(scope, by_run, None))

        for run, some in by_run.items():
            sign_in_tools |= await run.sign_in_tools(run.access(scope.ctx), some.outages)
        result.outages += selection.outages
        return Findings(result, sign_in_tools)

    async def _search_in_steps(
        self, scope: SearchScope, queries: Sequence[str], page: ResultPage, freshness: Freshness
    ) -> Findings:
        """Each gateway searches its own tools in a step. The page is then filled with those that pass the wrappers."""
        selection, definitions = await _matches_from_steps(scope, queries, page, freshness)
        documents = _documents(definitions.values(), selection)
        if _is_one_ranking(scope, selection.reports, documents):
            documents, ranked = _as_recorded(scope, selection.reports, documents)
        else:
            ranked = await self._rank_by_meaning(scope, queries, documents)
        # Workflow code can rank by words, which gives the same at each replay.
        others = OtherTools(documents, await self._index(documents), ranked=ranked)
        result = await search(queries, page, Ranker(), (), others=others)
        result.outages = selection.outages
        result.unasked = [name for report in selection.reports for name in report.unanswered]
        return Findings(result, _sign_in_tools(definitions.values()))

    async def _rank_by_meaning(
        self, scope: SearchScope, queries: Sequence[str], documents: list[Document]
    ) -> list[Hit] | None:
        """Rank the documents with the embedder, in a gateway's durable step.

        `None` without an embedder or such a step.
        """
        if not self._has_embedder:
            return None
        if (proxy := next((proxy for proxy in scope.proxies if proxy.has_reported), None)) is not None:
            return await proxy.rank(scope.ctx, queries, documents)
        _logger.warning('Ranking by words alone: in a durable run, the embedder runs in the steps of a gateway.')
        return None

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
    scope: SearchScope, queries: Sequence[str], page: ResultPage, freshness: Freshness
) -> tuple[ToolSelection, dict[str, ToolDefinition]]:
    """Ask each gateway for enough matches to fill the page, and for more while wrappers filter too many out."""
    known, needed = {*page.loaded, *page.unsearchable, *(page.given_before or ())}, page.size
    step = StepSearch(
        queries=distinct_queries(queries),
        count=needed + _SPARE_MATCHES,
        limit=page.limit,
        loads_few=page.loads_few,
        known=sorted(known),
        patient=freshness.current,
    )
    while True:
        selection = ToolSelection(whole_unless=scope.direct(), search=step, within=freshness.within)
        definitions = await scope.definitions(selection)
        fewest, may_have_missed = needed, False
        for report in selection.reports:
            passed = [name in definitions for name, _ in report.hits if name not in known]
            fewest = min(fewest, sum(passed)) if report.has_more else fewest
            # A match that was then filtered out may be why the step did not wait for an upstream.
            may_have_missed |= bool(report.unanswered) and not all(passed) and not step.patient
        if (fewest == needed and not may_have_missed) or freshness.within is not None:
            return selection, definitions
        growth = min(_MAX_GROWTH, -(-needed // max(1, fewest)))
        step = step.model_copy(update={'count': step.count * growth, 'patient': True})


def _is_one_ranking(scope: SearchScope, reports: Sequence[StepReport], documents: Sequence[Document]) -> bool:
    """Whether one step has ranked all that can be found, under the names that the model will see."""
    ranked = {name for report in reports for name in (*dict(report.hits), *report.listed)}
    if sum(bool(report.hits) for report in reports) > 1 or any(it.name not in ranked for it in documents):
        return False
    return not any(proxy.has_renamed(it.name) for proxy in scope.proxies for it in documents)


def _as_recorded(
    scope: SearchScope, reports: Sequence[StepReport], documents: Sequence[Document]
) -> tuple[list[Document], list[Hit]]:
    """The documents, with one for each match that needs no loading, and the step's hits as positions among them."""
    hits = [(name, hit) for report in reports for name, hit in report.hits]
    documents = [*documents, *(Document(name=name, tool=name) for name, _ in hits if name in scope.unsearchable)]
    positions = {document.name: position for position, document in enumerate(documents)}
    return documents, [hit._replace(segment=0, position=positions[name]) for name, hit in hits if name in positions]


def _documents(tools: Iterable[ToolDefinition], selection: ToolSelection) -> list[Document]:
    documents: list[Document] = []
    for tool in tools:
        if (origin := tool.metadata or {}).get('sign_in'):
            continue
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


def _mentioned(result: SearchResult) -> set[str]:
    names = {match.name for match in (*result.chosen, *result.named)}
    return names.union(*result.listings.values())


async def _stopped_by_wrappers(
    scope: SearchScope, lists: Mapping[GatewayRun, SearchLists], names: set[str] | None
) -> set[str]:
    """The names of the gateways' tools that a wrapper hides from the model: among `names`, or with `None` among all."""
    if not may_hide_tools(scope.toolset, scope.ctx):
        return set()
    tools: dict[object, list[PermittedTool]] = {run: await some.tools_named(names) for run, some in lists.items()}
    if not (wanted := {found.tool.name for some in tools.values() for found in some}):
        return set()
    return wanted - (await ToolSelection(exactly=tools).get_tools(scope.toolset, scope.ctx)).keys()
