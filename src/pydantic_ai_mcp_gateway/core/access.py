"""`Access`: all that a front can do for one caller."""

from __future__ import annotations

import difflib
from collections.abc import AsyncGenerator, Callable, Collection, Sequence
from contextlib import asynccontextmanager
from dataclasses import replace
from typing import Self

from ..catalog import CatalogTool
from ..search import Ranker, TermCounts
from ..state import RunState
from .calls import call_tool
from .resources import UpstreamResources
from .results import Results
from .search import searching
from .search.lists import SearchLists
from .search.page import ResultPage, SearchResult
from .sign_in import CallerSignIns
from .tools import CallerTools

_MAX_NAMES_COMPARED = 5_000


class Access(CallerTools):
    """One caller's way into a gateway: it lists, searches, describes and calls, and a front reaches for nothing else.

    It holds no state of its own, so a front makes one for each operation. Whatever reaches an upstream expects the
    gateway's connections to be held.
    """

    __slots__ = ()

    @asynccontextmanager
    async def serving(self) -> AsyncGenerator[set[str]]:
        """Hold the connections for one request, and then close the sessions that it opened only to list tools.

        It yields a set, to which the front adds the upstreams whose sessions should stay open.
        """
        keep: set[str] = set()
        async with self.gateway.held():
            try:
                yield keep
            finally:
                self.gateway.catalog.close_unused(self.caller.run, keep)

    @property
    def results(self) -> Results:
        """Cuts the caller's results, and reads on in them."""
        return Results(self)

    @property
    def sign_ins(self) -> CallerSignIns:
        """Starts, checks and ends the caller's sign-ins."""
        return CallerSignIns(self)

    async def resources(self, upstream: str) -> UpstreamResources:
        """The resources and prompts of one of the caller's upstreams."""
        return UpstreamResources(self, await self.route(upstream))

    async def resources_of_each(self, upstreams: Collection[str] | None = None) -> list[UpstreamResources]:
        """The same for those of these upstreams that the caller has, by default all."""
        return [UpstreamResources(self, route) for route in await self.routes(upstreams)]

    call = call_tool

    async def search(
        self,
        queries: Sequence[str],
        page: ResultPage,
        ranker: Ranker,
        *,
        current: bool,
        among: Collection[str] | None = None,
        only: Callable[[CatalogTool], bool] | None = None,
        on_embedding: Callable[[str], object] | None = None,
    ) -> SearchResult:
        """Fill a copy of the `page` with the caller's best tools.

        Args:
            queries: What the tools should do, or their names.
            page: How many tools to choose, and which ones the model has already.
            ranker: Ranks them.
            current: Whether the front knows that this is a second search, or that none will follow. A first one makes
                do with cached lists. No front can see a served client's runs, so such a client's search also counts
                as a second one if its last has just left upstreams `unasked`.
            among: Search only these upstreams.
            only: Narrows the tools, beyond what policy does.
            on_embedding: Wait until all tools can be ranked by meaning, and tell this function of the progress.
        """
        told = self.gateway.told_to_search_again
        client = await self.client_key() if self.caller.remote else None
        if client is not None and told.pop(client, False):
            current = True
        with searching.search_span(self.caller, queries):
            lists = await SearchLists.of(self, among, current=current)
            if on_embedding is not None:
                indexes = [view.listing.index for view in lists.views]
                await ranker.prepare(indexes, store=self.gateway.store, on_progress=on_embedding)
            result = await searching.search(queries, page, ranker, lists, only=only)
        if client is not None and result.unasked:
            told[client] = True
        return result

    async def search_beside_others(
        self,
        queries: Sequence[str],
        page: ResultPage,
        ranker: Ranker,
        *,
        current: bool,
        hidden: Collection[str],
        within: float | None,
        on_counted: Callable[[TermCounts], object] | None,
    ) -> SearchResult:
        """This gateway's part of an agent's search, less the `hidden` tools. It waits for lists at most `within`."""
        lists = await SearchLists.of(self, current=current, within=within)
        return await searching.search(
            queries,
            page,
            ranker,
            lists,
            only=lambda tool: tool.name not in hidden,
            is_alone=False,
            on_counted=on_counted,
        )

    async def near_names(self, name: str, ranker: Ranker | None = None) -> list[str]:
        """The caller's tools that are most like a name which is wrong, best first."""
        name = name[:100]
        lists = await SearchLists.of(self, current=False)
        result = await searching.search([name], ResultPage(limit=20), ranker or Ranker(), lists)
        near = [match.name for match in result.chosen]
        for view in (await self.list_tools((await self.upstreams()).names.owners(name))).views:
            # Search matches whole words, so it cannot see past a typing error.
            close = difflib.get_close_matches(name, list(view.listing.by_name)[:_MAX_NAMES_COMPARED], n=20)
            near += [tool.name for tool in await view.tools(view.listing.by_name[other] for other in close)]
        return searching.closest(name, near)

    def as_a_new_run(self) -> Self:
        """The same caller after a wait. Their upstreams and policy are resolved again, since those may have changed."""
        return replace(self, caller=replace(self.caller, run=RunState()))
