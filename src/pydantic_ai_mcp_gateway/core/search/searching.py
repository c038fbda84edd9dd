"""The one search, for both fronts and for durable steps: lists and queries in, a page of results out.

It ranks the lists as they are. Some may be old, or hints (see `SearchLists`). If it would load a tool from a hint, it
reads that upstream's list and ranks again. It reads all the lists that are not current only when a query matches
nothing.

A low score does not trigger that, because no score tells a paraphrase from a query that nothing fits. A model that has
not found its tool searches again, and that search uses current lists.
"""

from __future__ import annotations

import difflib
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

from key_value.aio.protocols import AsyncKeyValue
from opentelemetry.trace import Span

from ..._utils import gather
from ...caller import Caller
from ...catalog import CatalogTool
from ...connections import span
from ...search import Document, Hit, Index, Ranker, distinct_queries
from ..views import PermittedTool, ToolView
from .lists import SearchLists
from .page import Match, ResultPage, SearchResult


@dataclass(frozen=True)
class OtherTools:
    """Tools to rank beside the lists: an agent's own, and those that a gateway has handed through wrappers."""

    documents: Sequence[Document]
    index: Index

    store: AsyncKeyValue | None = None
    """Where their vectors are kept, in a search without lists."""

    ranked: Sequence[Hit] | None = None
    """Their order, if a durable step has already ranked them. The search then has no lists."""


async def search(
    queries: Sequence[str],
    page: ResultPage,
    ranker: Ranker,
    lists: Sequence[SearchLists],
    *,
    others: OtherTools | None = None,
    only: Callable[[CatalogTool], bool] | None = None,
) -> SearchResult:
    """Fill a copy of the `page` with the best tools. `only` narrows those of the lists, beyond what policy does."""
    ranking = _Ranking(distinct_queries(queries), ranker, lists, others, only)
    while True:
        filled = await ranking.fill(page)
        unmatched = await ranking.unmatched(filled)
        asks = [(some, *_to_ask(some, filled, ranking.named_upstreams, everyone=bool(unmatched))) for some in lists]
        if not await gather([some.ask(needed, wanted) for some, needed, wanted in asks if needed or wanted]):
            break
    listed = await ranking.listed()
    return replace(
        filled.result(),
        unmatched=unmatched,
        listings=ranking.listings(listed),
        listed=[found for some in listed.values() for found in some],
        unasked=[name for some in lists for name in some.unasked],
        outages=[error for some in lists for error in some.outages],
    )


def _to_ask(
    lists: SearchLists, page: ResultPage, named: set[str], *, everyone: bool
) -> tuple[Sequence[str], Sequence[str]]:
    """Which upstreams' lists to read now: those that the result needs, and those that would only add lesser matches."""
    if everyone and not lists.is_hurried:
        return lists.unasked, ()
    hints = [view for view in lists.views if not view.is_own]
    needed = [view.upstream for view in hints if view.upstream.lower() in named]
    wanted = lists.missing
    served: set[int] = set()
    for match in page.chosen() if hints else ():
        if match.found is not None and match.found.view in hints:
            is_best = match.hit.exact or match.hit.query not in served
            (needed if is_best else wanted).append(match.found.view.upstream)
        served.add(match.hit.query)
    return list(dict.fromkeys(needed)), list(dict.fromkeys(wanted))


class _Ranking:
    """Ranks the queries of one search against its lists as they are at the moment.

    It is used again after each update.
    """

    def __init__(
        self,
        queries: list[str],
        ranker: Ranker,
        lists: Sequence[SearchLists],
        others: OtherTools | None,
        only: Callable[[CatalogTool], bool] | None,
    ) -> None:
        self._queries, self._ranker, self._lists, self._others, self._only = queries, ranker, lists, others, only
        self._documents = others.documents if others else ()
        self._store = lists[0].gateway.store if lists else others and others.store
        upstreams = [name for some in lists for name in some.upstreams] + [it.upstream for it in self._documents]
        self.named_upstreams = {name.lower() for name in upstreams} & {query.lower() for query in queries}
        """In lower case, the queries that are an upstream's name."""

    async def fill(self, blank: ResultPage) -> ResultPage:
        """A copy of the page, with the matches of all the queries."""
        return await self._fill(blank, self._queries, self._others and self._others.ranked)

    async def unmatched(self, page: ResultPage) -> list[str]:
        """The queries that match no tool.

        A query with no match on the page is ranked again alone, since another query may have taken its matches.
        """
        served = {match.hit.query for match in page.matches}
        unmatched: list[str] = []
        for number, query in enumerate(self._queries):
            if number in served or query.lower() in self.named_upstreams:
                continue
            if not page.matches or not (await self._fill(ResultPage(limit=0), [query], None)).matches:
                unmatched.append(query)
        return unmatched

    async def listed(self) -> dict[str, list[PermittedTool]]:
        """The tools in the lists of each upstream whose name is a query."""
        listed: dict[str, list[PermittedTool]] = {}
        for view in (view for some in self._lists for view in some.views):
            if view.is_own and view.upstream.lower() in self.named_upstreams:
                tools = await view.tools(filter(self._only, view.listing.tools))
                listed.setdefault(view.upstream, []).extend(PermittedTool(view, tool) for tool in tools)
        return listed

    def listings(self, listed: dict[str, list[PermittedTool]]) -> dict[str, list[str]]:
        """Their names, with those of the other tools of such an upstream."""
        names = {upstream: [found.tool.name for found in tools] for upstream, tools in listed.items()}
        for document in self._documents:
            if document.upstream.lower() in self.named_upstreams:
                names.setdefault(document.upstream, []).append(document.name)
        return names

    async def _fill(self, blank: ResultPage, queries: list[str], hits: Iterable[Hit] | None) -> ResultPage:
        page = replace(blank, queries=len(queries))
        views = [view for some in self._lists for view in some.views]

        def is_wanted(hit: Hit) -> bool:
            """An upstream's name asks for that upstream's tools, and not for every tool that mentions it."""
            if hit.by_name or (query := queries[hit.query].lower()) not in self.named_upstreams:
                return True
            is_listed = hit.segment < len(views)
            upstream = views[hit.segment].route.name if is_listed else self._documents[hit.position].upstream
            return upstream.lower() == query

        if hits is None:
            indexes = [view.listing.index for view in views] + ([self._others.index] if self._others else [])
            hits = await self._ranker.rank(queries, indexes, store=self._store, accept=is_wanted)
        else:
            hits = filter(is_wanted, hits)
        for hit in hits:
            if hit.segment < len(views):
                match = await self._match(views[hit.segment], hit)
            else:
                document = self._documents[hit.position]
                match = Match(document.name, hit, description=document.description)
            if match is not None and not page.add(match):
                break
        return page

    async def _match(self, view: ToolView, hit: Hit) -> Match | None:
        """The tool of a hit, unless it is hidden. The application's functions never see a tool from a hint."""
        tool = view.listing.tools[hit.position]
        if self._only is not None and not self._only(tool):
            return None
        if view.is_own:
            tool = await view.get(tool)
        elif tool.tool in view.policy.review(view.listing).hidden:
            return None
        return None if tool is None else Match(tool.name, hit, PermittedTool(view, tool, hit.score))


def closest(name: str, names: Iterable[str]) -> list[str]:
    """Up to three of the names, by their spelling."""
    return difflib.get_close_matches(name, set(names), n=3, cutoff=0.4)


def search_span(caller: Caller, queries: Sequence[str]) -> AbstractContextManager[Span]:
    """The span of one search, under which its listings fall."""
    content = {'mcp_gateway.search.queries': [query[:1_000] for query in queries[:20]]}
    return span(caller, 'search tools', content if caller.trace_content else {})
