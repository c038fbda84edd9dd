"""One search over the lists at hand, which waits only for the upstreams that matter to its answer.

It ranks first, on lists that may be old or another user's. Then it asks the upstreams of the tools that it would load,
and ranks again. Only when nothing matches does it ask them all.
"""

from __future__ import annotations

import asyncio
import difflib
from collections.abc import Awaitable, Callable, Collection, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol, TypeVar

from opentelemetry.trace import Span

from .._utils import gather
from ..caller import Caller
from ..catalog import CatalogTool, ListResult
from ..connections import span
from ..errors import UpstreamError
from ..identity import Route
from ..search import Hit, Ranker
from ..transports import move_on_after
from .gateway import Gateway, views_of
from .upstreams import UpstreamSet
from .views import PermittedTool, ToolView

_GRACE = 0.25
_MAX_NAMES_COMPARED = 5_000


class Ranking(Protocol):
    """What a front has made of some lists."""

    @property
    def shown(self) -> Sequence[tuple[Hit, ToolView]]:
        """The upstreams' tools that it would load, best first."""
        ...


RankingT = TypeVar('RankingT', bound=Ranking)


class SearchLists:
    """One caller's lists from one gateway, for the length of a search."""

    def __init__(self, gateway: Gateway, own: UpstreamSet) -> None:
        self.gateway, self._own = gateway, own
        self._results: dict[str, tuple[Route, ListResult]] = {}
        self._given_up: set[str] = set()
        self.views: list[ToolView] = []
        self.outages: list[UpstreamError] = []

    @classmethod
    async def at_hand(
        cls, gateway: Gateway, caller: Caller, among: Collection[str] | None = None, *, borrow: bool = True
    ) -> SearchLists:
        """With `borrow`, other users' lists stand in for those that the caller lacks."""
        lists, catalog = cls(gateway, await gateway.source.of(caller)), gateway.catalog
        found = await catalog.at_hand(await gateway.routes(caller, among), hints=borrow)
        lists._results = {route.name: (route, result) for route, result in found}
        lists._refresh()
        return lists

    @property
    def unanswered(self) -> list[str]:
        """The upstreams whose tools for this caller are still unknown."""
        return [name for name, (_, result) in self._results.items() if result.basis == 'hint']

    def unchecked(self) -> list[str]:
        """The upstreams whose lists are not current."""
        return [name for name, (_, result) in self._results.items() if result.basis != 'current']

    async def check(self, needed: Iterable[str], wanted: Iterable[str]) -> bool:
        """Wait for the `needed` upstreams, and then briefly for the `wanted`. Say whether there were any to ask."""
        unchecked = self.unchecked()
        needed = {name for name in needed if name in unchecked}
        wanted = {name for name in wanted if name in unchecked} - needed - self._given_up
        if not (needed or wanted):
            return False
        tasks = [asyncio.create_task(self._check(name)) for name in wanted]
        try:
            await gather([self._check(name) for name in needed])
            if tasks:
                with move_on_after(_GRACE):
                    await asyncio.wait(tasks)
        finally:
            for task in tasks:
                task.cancel()  # The listing itself goes on, for the next search.
            await asyncio.gather(*tasks, return_exceptions=True)
        self._given_up |= wanted
        self._refresh()
        return True

    async def _check(self, name: str) -> None:
        route, _ = self._results[name]
        [self._results[name]] = await self.gateway.catalog.current([route])

    def _refresh(self) -> None:
        listed = views_of(self._own, self._results.values())
        self.views = [view for view in listed.views if view.is_own or view.route.name not in self._given_up]
        self.outages = listed.outages


async def rank_lazily(lists: Sequence[SearchLists], rank: Callable[[list[ToolView]], Awaitable[RankingT]]) -> RankingT:
    """The ranking once no tool that it would load is from another user's list."""
    while True:
        ranking = await rank([view for some in lists for view in some.views])
        if not any(some.unchecked() for some in lists):
            return ranking
        firsts = {hit.query: view for hit, view in reversed(ranking.shown)}
        best = [*firsts.values(), *(view for hit, view in ranking.shown if hit.exact)]
        checks = [
            some.check(
                [view.route.name for view in best if view in some.views] if ranking.shown else some.unchecked(),
                [view.route.name for _, view in ranking.shown if view in some.views],
            )
            for some in lists
        ]
        if not any(await gather(checks)):
            return ranking


async def permitted(view: ToolView, hit: Hit) -> CatalogTool | None:
    """The tool of a hit, unless policy hides it. The application's functions never see another user's tool."""
    tool = view.listing.tools[hit.position]
    if view.is_own:
        return await view.get(tool)
    return None if tool.tool in view.policy.review(view.listing).hidden else tool


@dataclass
class Matches:
    """The outcome of `search`."""

    found: list[PermittedTool]
    shown: list[tuple[Hit, ToolView]]


async def search(
    lists: SearchLists,
    query: str,
    ranker: Ranker,
    limit: int,
    only: Callable[[CatalogTool], bool] | None = None,
) -> Matches:
    """The best tools of one gateway for a query."""

    async def rank(views: list[ToolView]) -> Matches:
        matches: list[tuple[Hit, PermittedTool]] = []
        for hit in await ranker.rank([query], [view.listing.index for view in views], store=lists.gateway.store):
            view = views[hit.segment]
            if (only is None or only(view.listing.tools[hit.position])) and (tool := await permitted(view, hit)):
                matches.append((hit, PermittedTool(view, tool, hit.score)))
                if len(matches) >= limit:
                    break
        return Matches([it for _, it in matches if it.view.is_own], [(hit, it.view) for hit, it in matches])

    return await rank_lazily([lists], rank)


async def near_names(gateway: Gateway, caller: Caller, name: str, ranker: Ranker) -> list[str]:
    """The caller's tools that are most like a name which is wrong, best first."""
    name = name[:100]
    lists = await SearchLists.at_hand(gateway, caller)
    near = [item.tool.name for item in (await search(lists, name, ranker, 20)).found]
    for view in (await gateway.list_tools(caller, (await gateway.source.of(caller)).names.owners(name))).views:
        # Search matches whole words, so it cannot see past a typing error.
        close = difflib.get_close_matches(name, list(view.listing.by_name)[:_MAX_NAMES_COMPARED], n=20)
        near += [tool.name for tool in await view.tools(view.listing.by_name[other] for other in close)]
    return closest(name, near)


def closest(name: str, names: Iterable[str]) -> list[str]:
    """Up to three of the names, by their spelling."""
    return difflib.get_close_matches(name, set(names), n=3, cutoff=0.4)


def search_span(caller: Caller, queries: Sequence[str]) -> AbstractContextManager[Span]:
    """The span of one search, under which its listings fall."""
    content = {'mcp_gateway.search.queries': [query[:1_000] for query in queries[:20]]}
    return span(caller, 'search tools', content if caller.trace_content else {})
