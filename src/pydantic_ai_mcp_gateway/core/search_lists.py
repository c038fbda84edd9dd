"""The tool lists that one search works on, and how it asks for better ones."""

from __future__ import annotations

import asyncio
from collections.abc import Collection, Coroutine, Sequence, Set
from time import monotonic
from typing import Any

from ..caller import Caller
from ..catalog import ListResult
from ..errors import UpstreamError
from ..identity import Route
from ..transports import move_on_after
from .gateway import Gateway, views_of
from .upstreams import UpstreamSet
from .views import PermittedTool, ToolView

_GRACE = 0.25
"""How long a search waits for an upstream that has only lesser matches."""


class SearchLists:
    """One caller's lists from one gateway, for the length of a search. Some may be old, or hints."""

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
        gateway: Gateway,
        caller: Caller,
        among: Collection[str] | None = None,
        *,
        current: bool,
        within: float | None = None,
    ) -> SearchLists:
        """The lists at hand, for a first search. For any other, the `current` ones.

        `within` so many seconds, all waiting for lists ends, and the search does without those that have not come.
        """
        routes = await gateway.routes(caller, among)
        lists = cls(gateway, await gateway.source.of(caller), routes, None if within is None else monotonic() + within)
        if within is None:
            await lists._read(routes, current=current)
        else:
            await lists._wait_briefly([lists._read([route], current=current) for route in routes])
        lists._refresh()
        return lists

    @property
    def is_hurried(self) -> bool:
        """Whether the search has a time limit."""
        return self._deadline is not None

    @property
    def upstreams(self) -> Collection[str]:
        """The names of all, whether or not they have a list."""
        return self._routes.keys()

    @property
    def unasked(self) -> list[str]:
        """The upstreams whose lists are not current."""
        return [name for name in self._routes if name not in self._lists or self._lists[name].basis != 'current']

    async def tools_named(self, names: Set[str] | None) -> list[PermittedTool]:
        """The caller's own tools that have these names, or with `None` all of them."""
        found: list[PermittedTool] = []
        for view in self.views:
            by_name = view.listing.by_name
            if view.is_own and (names is None or not by_name.keys().isdisjoint(names)):
                among = None if names is None else [by_name[name] for name in sorted(names) if name in by_name]
                found += [PermittedTool(view, tool) for tool in await view.tools(among)]
        return found

    async def ask(self, needed: Collection[str], wanted: Collection[str] = ()) -> None:
        """Wait for the current lists of the `needed` upstreams, and then briefly for those of the `wanted`."""
        if self.is_hurried:
            needed, wanted = (), [*needed, *wanted]
        lesser = [self._read([self._routes[name]], current=True) for name in set(wanted) - set(needed)]
        await self._wait_briefly(lesser, after=[self._routes[name] for name in needed])
        self._given_up.update(wanted)
        self._refresh()

    async def _wait_briefly(self, reads: Sequence[Coroutine[Any, Any, None]], after: Sequence[Route] = ()) -> None:
        """Start the `reads`, get the current lists of `after`, and then wait for the grace or until the deadline."""
        tasks = [asyncio.create_task(read) for read in reads]
        try:
            await self._read(after, current=True)
            if tasks and self._deadline is not None:
                await asyncio.wait(tasks, timeout=max(0, self._deadline - monotonic()))
            elif tasks:
                with move_on_after(_GRACE):
                    await asyncio.wait(tasks)
        finally:
            for task in tasks:
                task.cancel()  # The listing itself goes on, for the next search.
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _read(self, routes: Sequence[Route], *, current: bool) -> None:
        catalog = self.gateway.catalog
        for route, result in await (catalog.current(routes) if current else catalog.at_hand(routes, hints=True)):
            self._lists[route.name] = result

    def _refresh(self) -> None:
        lists = [(route, self._lists[name]) for name, route in self._routes.items() if name in self._lists]
        listed = views_of(self._own, lists)
        self.views = [view for view in listed.views if view.is_own or view.route.name not in self._given_up]
        self.outages = listed.outages
