"""The tool lists that one search works on, and how it replaces old ones with current ones."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator, Collection, Coroutine, Sequence
from contextlib import asynccontextmanager
from time import monotonic
from typing import Any

from ...catalog import ListResult
from ...errors import UpstreamError
from ...identity import Route
from ...transports import move_on_after
from ..gateway import Gateway
from ..tools import CallerTools, views_of
from ..upstreams import UpstreamSet
from ..views import ToolView

_GRACE = 0.25
"""Seconds for which a search waits for an upstream that has only lesser matches."""


class SearchLists:
    """One caller's tool lists from one gateway, for the length of a search.

    A list may be old, or a *hint*: another user's list, which shows whether an upstream is worth asking and is never
    shown itself. `ask` replaces such lists with the caller's current ones.
    """

    def __init__(self, gateway: Gateway, own: UpstreamSet, routes: Sequence[Route], deadline: float | None) -> None:
        self.gateway, self._own, self._deadline = gateway, own, deadline
        self._routes = {route.name: route for route in routes}
        self._lists: dict[str, ListResult] = {}
        self._given_up: set[str] = set()
        self.views: list[ToolView] = []
        self.outages: list[UpstreamError] = []

    @classmethod
    async def of(
        cls,
        tools: CallerTools,
        among: Collection[str] | None = None,
        *,
        current: bool,
        within: float | None = None,
    ) -> SearchLists:
        """Gather the caller's lists: the `current` ones, or else the cached ones, which a run's first search uses.

        `within` limits all waiting for lists to so many seconds. The search then does without those that have not come.
        """
        routes = await tools.routes(among)
        lists = cls(tools.gateway, await tools.upstreams(), routes, None if within is None else monotonic() + within)
        if within is None:
            await lists._read(routes, current=current)
        else:
            # Take only the lists that need no waiting. The others count as `missing`, and `ask` reads them later,
            # together with the lists whose hints have matched.
            async with _in_background([lists._read([route], current=current) for route in routes]):
                await asyncio.sleep(0)
        lists._refresh()
        return lists

    @property
    def is_hurried(self) -> bool:
        """Whether the search has a time limit."""
        return self._deadline is not None

    @property
    def upstreams(self) -> Collection[str]:
        """The names of all the upstreams, whether or not they have a list yet."""
        return self._routes.keys()

    @property
    def unasked(self) -> list[str]:
        """The upstreams whose lists are not current."""
        return [name for name in self._routes if name not in self._lists or self._lists[name].basis != 'current']

    @property
    def missing(self) -> list[str]:
        """The upstreams that have no list yet, and that a search with a time limit has not given up on."""
        return [name for name in self._routes if name not in self._lists and name not in self._given_up]

    async def ask(self, needed: Collection[str], wanted: Collection[str] = ()) -> None:
        """Wait for the current lists of the `needed` upstreams, and then briefly for those of the `wanted`."""
        if self.is_hurried:
            needed, wanted = (), [*needed, *wanted]
        before = self._lists.copy()
        lesser = [self._read([self._routes[name]], current=name in before) for name in set(wanted) - set(needed)]
        async with _in_background(lesser) as tasks:
            await self._read([self._routes[name] for name in needed], current=True)
            if tasks and self._deadline is not None:
                await asyncio.wait(tasks, timeout=max(0, self._deadline - monotonic()))
            elif tasks:
                with move_on_after(_GRACE):
                    await asyncio.wait(tasks)
        self._given_up.update(name for name in wanted if self._lists.get(name) is before.get(name))
        self._refresh()

    async def _read(self, routes: Sequence[Route], *, current: bool) -> None:
        catalog = self.gateway.catalog
        read = catalog.current(routes, for_a_search=True) if current else catalog.cached(routes, hints=True)
        for route, result in await read:
            self._lists[route.name] = result

    def _refresh(self) -> None:
        lists = [(route, self._lists[name]) for name, route in self._routes.items() if name in self._lists]
        listed = views_of(self._own, lists)
        self.views = [view for view in listed.views if view.is_own or view.route.name not in self._given_up]
        self.outages = listed.outages


@asynccontextmanager
async def _in_background(reads: Sequence[Coroutine[Any, Any, None]]) -> AsyncGenerator[list[asyncio.Task[None]]]:
    """Run the reads until the block ends, then cancel them.

    A listing that one has begun goes on, for the next search.
    """
    tasks = [asyncio.create_task(read) for read in reads]
    try:
        yield tasks
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
