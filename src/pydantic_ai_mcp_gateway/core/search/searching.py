"""One gateway's search, for both fronts: lists and queries in, a page of results out.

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
from functools import partial

from opentelemetry.trace import Span

from ...caller import Caller
from ...catalog import CatalogTool
from ...connections import span
from ...search import Hit, Ranker, TermCounts, distinct_queries
from ..views import PermittedTool
from .lists import SearchLists
from .page import Match, ResultPage, SearchResult, is_wanted


async def search(
    queries: Sequence[str],
    blank: ResultPage,
    ranker: Ranker,
    lists: SearchLists,
    *,
    only: Callable[[CatalogTool], bool] | None = None,
    is_alone: bool = True,
    on_counted: Callable[[TermCounts], object] | None = None,
) -> SearchResult:
    """Fill a copy of the page with the best tools. `only` narrows those of the lists, beyond what policy does.

    Unless the search `is_alone`, a query with no match here may have one elsewhere, so that asks no upstream.
    """
    queries = distinct_queries(queries)
    named = {name.lower() for name in lists.upstreams} & {query.lower() for query in queries}
    collect = partial(_collect, ranker, lists, named, only, on_counted)
    while True:
        page = await blank.filled(queries, collect)
        unmatched = await page.unmatched(queries, named, collect) if is_alone else []
        needed, wanted = _to_ask(lists, page, named, everyone=bool(unmatched))
        if not (needed or wanted):
            break
        await lists.ask(needed, wanted)

    result = page.result()
    result.unmatched = unmatched
    result.unasked = lists.unasked
    result.outages = [*lists.outages, *filter(None, (view.outage_of_skills for view in lists.views))]
    for view in lists.views:
        if view.is_own and view.upstream.lower() in named:
            tools = await view.tools(filter(only, view.listing.tools))
            result.listings[view.upstream] = [tool.name for tool in tools]
            result.listed += [PermittedTool(view, tool) for tool in tools]
    return result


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


async def _collect(
    ranker: Ranker,
    lists: SearchLists,
    named: set[str],
    only: Callable[[CatalogTool], bool] | None,
    on_counted: Callable[[TermCounts], object] | None,
    queries: list[str],
    page: ResultPage,
) -> None:
    """Fill the page from the lists as they are at the moment."""
    views = lists.views

    def accept(hit: Hit) -> bool:
        return is_wanted(hit, views[hit.segment].upstream, queries, named)

    indexes = [view.listing.index for view in views]
    for hit in await ranker.rank(queries, indexes, store=lists.gateway.store, accept=accept, on_counted=on_counted):
        view = views[hit.segment]
        tool = view.listing.tools[hit.position]
        if only is not None and not only(tool):
            continue
        if view.is_own:
            tool = await view.get(tool)
        elif tool.tool in view.review.hidden:
            continue  # The application's functions never see a tool from a hint, so only its fixed rules apply.
        if tool is not None and not page.add(Match(tool.name, hit, PermittedTool(view, tool, hit.score))):
            break


def closest(name: str, names: Iterable[str]) -> list[str]:
    """Up to three of the names, by their spelling."""
    return difflib.get_close_matches(name, set(names), n=3, cutoff=0.4)


def search_span(caller: Caller, queries: Sequence[str]) -> AbstractContextManager[Span]:
    """The span of one search, under which its listings fall."""
    content = {'mcp_gateway.search.queries': [query[:1_000] for query in queries[:20]]}
    return span(caller, 'search tools', content if caller.trace_content else {})
