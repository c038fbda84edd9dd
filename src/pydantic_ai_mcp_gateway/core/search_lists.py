"""The tool lists that one search works on, and how it asks for better ones."""

from __future__ import annotations

import asyncio
from collections.abc import Collection, Set

from .._utils import gather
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

    def __init__(self, gateway: Gateway, own: UpstreamSet, lists: Collection[tuple[Route, ListResult]]) -> None:
        self.gateway, self._own = gateway, own
        self._lists = {route.name: (route, result) for route, result in lists}
        self._given_up: set[str] = set()
        self.views: list[ToolView] = []
        self.outages: list[UpstreamError] = []
        self._refresh()

    @classmethod
    async def of(
        cls, gateway: Gateway, caller: Caller, among: Collection[str] | None = None, *, current: bool
    ) -> SearchLists:
        """The lists at hand, for a first search. For any other, the `current` ones."""
        routes, catalog = await gateway.routes(caller, among), gateway.catalog
        lists = await (catalog.current(routes) if current else catalog.at_hand(routes, hints=True))
        return cls(gateway, await gateway.source.of(caller), lists)

    @property
    def upstreams(self) -> Collection[str]:
        """The names of all, whether or not they have a list."""
        return self._lists.keys()

    @property
    def unasked(self) -> list[str]:
        """The upstreams whose lists are not current."""
        return [name for name, (_, result) in self._lists.items() if result.basis != 'current']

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
        lesser = [asyncio.create_task(self._read(name)) for name in wanted if name not in needed]
        try:
            await gather([self._read(name) for name in needed])
            if lesser:
                with move_on_after(_GRACE):
                    await asyncio.wait(lesser)
        finally:
            for task in lesser:
                task.cancel()  # The listing itself goes on, for the next search.
            await asyncio.gather(*lesser, return_exceptions=True)
        self._given_up.update(wanted)
        self._refresh()

    async def _read(self, name: str) -> None:
        route, _ = self._lists[name]
        [self._lists[name]] = await self.gateway.catalog.current([route])

    def _refresh(self) -> None:
        listed = views_of(self._own, self._lists.values())
        self.views = [view for view in listed.views if view.is_own or view.route.name not in self._given_up]
        self.outages = listed.outages
