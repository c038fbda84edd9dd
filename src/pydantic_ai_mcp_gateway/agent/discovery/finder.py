"""One search by a model: the gateways' matches and the agent's other deferred tools, in one ranking."""

from __future__ import annotations

import hashlib
import inspect
import logging
import threading
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from cachetools import LRUCache
from pydantic_ai import Embedder, ToolDefinition
from pydantic_ai.capabilities import ToolSearchFunc
from pydantic_core import to_json

from ...caller import Caller
from ...core.search.page import Match, ResultPage, SearchResult, is_wanted
from ...core.search.searching import search_span
from ...search import Document, Hit, Index, Ranker, TermCounts, distinct_queries
from ..selection import SearchRequest, Selection, ToolRequest, UpstreamWords
from .matches import SPARE_MATCHES, SearchScope, Survivors, ask_for_matches
from .results import Findings

_CACHED_INDEXES = 16

_logger = logging.getLogger('pydantic_ai_mcp_gateway')


class Freshness(NamedTuple):
    """How fresh the tool lists of one search must be, and how long it may wait for them."""

    current: bool
    """If false, cached lists and hints will do."""

    within: float | None = None
    """The most seconds to wait for them."""


class Finder:
    """Runs the searches of one `GatewaySearch`.

    It owns the ranker, and a cache of indexes for the tools that it ranks itself. All runs share it.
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
            if function is None:
                result, selection = await self._search(scope, distinct_queries(queries), page, freshness)
            else:
                result, selection = await _ask_strategy(function, scope, queries, page, freshness)
        result.outages = [outage.as_error() for report in selection.reports for outage in report.outages]
        findings = Findings(result, selection.tools)
        scope.names.learn(selection.tools[match.name].tool_def for match in result.chosen)
        scope.names.learn((selection.tools[name].tool_def for name in findings.mentioned), only_renamed=True)
        return findings

    async def _search(
        self, scope: SearchScope, queries: list[str], blank: ResultPage, freshness: Freshness
    ) -> tuple[SearchResult, Selection]:
        known = {*blank.loaded, *blank.unsearchable, *(blank.given_before or ())}
        needed = blank.usual_size(len(queries))
        search = SearchRequest(
            queries=[scope.names.inner(query) for query in queries],
            count=needed + SPARE_MATCHES,
            limit=blank.limit,
            loads_few=blank.loads_few,
            known=sorted(map(scope.names.inner, known)),
            has_rivals=not scope.has_one_source,
            patient=freshness.current,
        )
        survivors = await ask_for_matches(scope, search, needed, freshness.within)
        selection = survivors.selection
        listings = survivors.listings
        upstreams = {name.lower() for name in listings}
        collect = partial(self._collect, scope, survivors, queries, upstreams)
        page = await blank.filled(queries, collect)
        unmatched = await page.unmatched(queries, upstreams, collect)
        unasked = [name for report in selection.reports for name in report.unanswered]
        # No gateway can tell by itself that a query has no match, since another may have one.
        if unmatched and unasked and not freshness.current and freshness.within is None:
            return await self._search(scope, queries, blank, Freshness(current=True))
        return replace(page.result(), unmatched=unmatched, listings=listings, unasked=unasked), selection

    async def _collect(
        self,
        scope: SearchScope,
        survivors: Survivors,
        all_queries: list[str],
        named_upstreams: set[str],
        queries: list[str],
        page: ResultPage,
    ) -> None:
        """Fill the page with the best tools for all the queries of the search, or for one of them."""
        selection = survivors.selection
        tools = {name: tool.tool_def for name, tool in selection.tools.items()}
        handed_over = set(dict(survivors.hits)).union(*survivors.listings.values())
        others = _documents(
            selection, [it for it in tools.values() if it.name not in handed_over and scope.can_find(it)]
        )
        indexes = [await self._index(others)] if others else []
        counts = TermCounts.of(queries, indexes)

        has_rivals = bool(counts.terms or (others and self._has_embedder))
        hits = survivors.hits
        if has_rivals or queries != all_queries or not _is_one_ranking(survivors, queries):
            matches = _documents(selection, [tools[name] for name in dict(hits)])
            indexes.insert(0, await self._index(matches))
            reported = [report.counts for report in selection.reports if report.counts]
            counts += sum(reported, TermCounts()) if reported else TermCounts.of(queries, indexes[:1])
            hits = await self._rank(scope, selection, queries, [*matches, *others], indexes, counts)

        for name, hit in hits:
            upstream = str((tools[name].metadata or {}).get('upstream', ''))
            if is_wanted(hit, upstream, queries, named_upstreams) and not page.add(Match(name, hit)):
                break

    async def _rank(
        self,
        scope: SearchScope,
        selection: Selection,
        queries: list[str],
        documents: list[Document],
        indexes: list[Index],
        counts: TermCounts,
    ) -> Iterable[tuple[str, Hit]]:
        """Rank the documents of the indexes as they would be ranked among all the tools that were counted."""
        ranker = self.ranker
        if self._has_embedder and scope.ctx.in_durable_context:
            if selection.reports:
                request = ToolRequest(version=3, rank=(queries, documents), counts=counts)
                return (await scope.select(request)).reports[0].hits
            _logger.warning('Ranking by words alone: in a durable run, the embedder runs in the steps of a gateway.')
            ranker = Ranker()
        store = selection.gateways[0].gateway.store if selection.gateways else None
        hits = await ranker.rank(queries, indexes, store=store, counts=counts)
        return ((documents[hit.segment * len(indexes[0]) + hit.position].name, hit) for hit in hits)

    async def _index(self, documents: list[Document]) -> Index:
        key = hashlib.blake2b(to_json(documents, fallback=str)).digest()
        with self._lock:
            index = self._indexes.get(key)
        if index is None:
            index = await Index.build(documents)
            with self._lock:
                self._indexes[key] = index
        return index


async def _ask_strategy(
    function: ToolSearchFunc[Any], scope: SearchScope, queries: Sequence[str], page: ResultPage, freshness: Freshness
) -> tuple[SearchResult, Selection]:
    """Search with the application's own strategy function, which is given every tool's definition."""
    selection = await scope.select(ToolRequest(version=3, whole=True, within=freshness.within))
    definitions = {name: tool.tool_def for name, tool in selection.tools.items() if name not in scope.unsearchable}
    names = function(scope.ctx, queries, list(definitions.values()))
    for name in dict.fromkeys(await names if inspect.isawaitable(names) else names):
        if name in definitions and not page.add(Match(name, Hit(0, 0, 1, exact=False))):
            break
    return page.result(), selection


def _is_one_ranking(survivors: Survivors, queries: Sequence[str]) -> bool:
    """Whether the matches are all one gateway's, and it knew of each query that is a tool's name."""
    if sum(bool(report.hits) for report in survivors.selection.reports) > 1:
        return False
    return all(hit.by_name for name, hit in survivors.hits if name in queries)


def _documents(selection: Selection, tools: Iterable[ToolDefinition]) -> list[Document]:
    """What is searched of each tool, with the words that its gateway has for it."""
    words = {upstream: its for report in selection.reports for upstream, its in report.words.items()}
    no_words = UpstreamWords()
    documents: list[Document] = []
    for tool in tools:
        about = tool.metadata or {}
        upstream = str(about.get('upstream', ''))
        own_name = str(about.get('tool', tool.name))
        documents.append(
            Document(
                name=tool.name,
                tool=own_name,
                upstream=upstream,
                description=tool.description or '',
                parameters=tool.parameters_json_schema,
                upstream_description=words.get(upstream, no_words).description,
                keywords=words.get(upstream, no_words).keywords.get(own_name, ()),
            )
        )
    return documents
