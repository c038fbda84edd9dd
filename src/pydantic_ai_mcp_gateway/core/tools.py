"""Which upstreams and tools one caller has. Searches, calls, resources and sign-ins all start from here."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import anyio

from .._utils import gather
from ..caller import Caller
from ..catalog import Audience, ListResult
from ..errors import NotFoundError, UpstreamError
from ..identity import Route, keys, principal_of
from ..state import Slot
from ..upstream import Upstream
from .gateway import Gateway, status_of
from .upstreams import UpstreamSet
from .views import PermittedTool, ToolView, UpstreamStatus, ViewsAndOutages

_DESCRIBED = Slot(dict[str, PermittedTool])


@dataclass(slots=True, repr=False, eq=False)
class CallerTools:
    """One caller's upstreams at one gateway, and their tools. It is the part of `Access` that the rest builds on."""

    gateway: Gateway
    caller: Caller

    def afresh(self) -> Self:
        """The same caller for a new operation, whose headers and tools are resolved again."""
        return replace(self, caller=self.caller.afresh())

    async def client_key(self) -> str:
        """Equal for the requests of one user of the served gateway, whatever the upstream."""
        return keys.client_key(await principal_of(self.caller))

    async def upstreams(self) -> UpstreamSet:
        """The caller's upstreams as they are configured, with the names of their tools. Nothing is sent to them."""
        return await self.gateway.source.of(self.caller)

    async def routes(self, upstreams: Collection[str] | None = None) -> list[Route]:
        """The caller's routes to those of the upstreams that it has."""
        every = (await self.upstreams()).routers
        routers = [router for name, router in every.items() if upstreams is None or name in upstreams]
        slow = [router for router in routers if router.may_wait]  # Only these are worth a task each.
        resolved = dict(zip(slow, await gather([router.route(self.caller) for router in slow]), strict=True))
        routes = [resolved[router] if router.may_wait else await router.route(self.caller) for router in routers]
        return [route for route in routes if route is not None]

    async def route(self, upstream: str) -> Route:
        """The caller's route to one upstream."""
        if routes := await self.routes([upstream]):
            return routes[0]
        raise NotFoundError(f'There is no upstream named {upstream[:100]!r}.', await self.upstream_names())

    async def upstream_names(self) -> list[str]:
        """The upstreams at which the caller has a server. Nothing is sent to them."""
        own = await self.upstreams()
        return [name for name, router in own.routers.items() if await router.locate(self.caller)]

    async def list_tools(
        self, upstreams: Collection[str] | None = None, *, fresh: bool = False, briefly: bool = False
    ) -> ViewsAndOutages:
        """The caller's current tools at these upstreams, by default all.

        One that is down is in `outages`, not raised. `fresh` reaches each one, however new its list is. With
        `briefly`, one that takes more than a few seconds is left out, with no error.
        """
        if upstreams is not None and not upstreams:
            return ViewsAndOutages()
        results = await self.gateway.catalog.current(await self.routes(upstreams), fresh=fresh, briefly=briefly)
        return views_of(await self.upstreams(), results)

    async def cached_tools(self, upstreams: Collection[str] | None, *, briefly: bool = False) -> ViewsAndOutages:
        """As `list_tools`, but a cached list of the caller's own that is up to a day old is not read again."""
        results = await self.gateway.catalog.cached(await self.routes(upstreams), hints=False, briefly=briefly)
        return views_of(await self.upstreams(), results)

    async def tools_last_seen(self) -> ViewsAndOutages:
        """The lists that this process last read for the caller. No upstream is asked."""
        results = [(route, ListResult(self.gateway.catalog.latest_for(route))) for route in await self.routes()]
        return views_of(await self.upstreams(), results)

    async def tools_within(self, seconds: float | None) -> ViewsAndOutages | None:
        """All the caller's current tools, or `None` unless every upstream has answered or failed in that time."""
        routes = await self.routes()  # No time limit may cut an application's function short.
        with anyio.move_on_after(seconds):
            return views_of(await self.upstreams(), await self.gateway.catalog.current(routes))

    async def describe(self, name: str, audience: Audience | None = 'model') -> PermittedTool:
        """The caller's tool of this name, with its current definition.

        Only an upstream that could own the name is asked.

        Raises:
            NotFoundError: There is no such tool, or policy hides it.
            UpstreamError: The upstream's list could not be read, and no earlier list can stand in for it.
        """
        if (known := self.caller.operation[_DESCRIBED].get(name)) is not None and known.tool.is_for(audience):
            return known
        own = await self.upstreams()
        routes = await self.routes(own.names.owners(name))
        listed = views_of(own, await self.gateway.catalog.current(routes, for_a_call=True))
        for view in listed.views:
            is_doubtful = listed.outages and view.policy.reads_definitions
            if not is_doubtful and (tool := await view.get(view.listing.find(name, audience))):
                return self.caller.operation[_DESCRIBED].setdefault(name, PermittedTool(view, tool))
        raise listed.outages[0] if listed.outages else NotFoundError(f'There is no tool named {name[:100]!r}.')

    async def instructions(self) -> tuple[dict[str, Upstream[Any]], list[str]]:
        """The upstreams at which the caller has a server, and the instructions of those whose `MCPToolset` asks."""
        every = await self.upstreams()
        endpoints = {name: await router.locate(self.caller) for name, router in every.routers.items()}
        speaking = [name for name, found in endpoints.items() if found and found.toolset.include_instructions]
        texts = await gather([self._instructions(view) for view in (await self.list_tools(speaking)).views])
        return {name: every.upstreams[name] for name, found in endpoints.items() if found}, list(filter(None, texts))

    async def _instructions(self, view: ToolView) -> str | None:
        """The server's instructions for a model, cut to size. `None` if it has none or the lock file withholds them."""
        try:
            text = await self.gateway.catalog.instructions(view.route, view.instructions)
        except UpstreamError:
            return None  # It has been logged, and a search will report it.
        if not text or not view.policy.admits_instructions(text):
            return None
        limit = self.gateway.connections.limits.max_description_chars
        return text if len(text) <= limit else f'{text[:limit]}… [cut at `Limits.max_description_chars`]'

    async def read_instructions(self, view: ToolView) -> str | None:
        """The server's whole instructions as it gives them now, whatever the lock file says."""
        return await self.gateway.catalog.read_instructions(view.route)

    async def status(self) -> dict[str, UpstreamStatus]:
        """The status of this caller's upstreams. It holds nothing that a server has said to someone else."""
        policies = (await self.upstreams()).policies
        health, catalog = self.gateway.connections.health, self.gateway.catalog
        return {
            route.name: status_of(policies[route.name], health.report(route), catalog.latest_for(route))
            for route in await self.routes()
        }


def views_of(own: UpstreamSet, results: Iterable[tuple[Route, ListResult]]) -> ViewsAndOutages:
    """Pair each list with its upstream's policy, and collect the failures."""
    listed = ViewsAndOutages()
    for route, result in results:
        listed.routes.append(route)
        if result.listing is not None:
            policy = own.policies[route.name]
            review = policy.review(result.listing)
            listed.views.append(ToolView(route, result.listing, result.instructions, policy, review, result.basis))
        if result.error is not None:
            listed.outages.append(result.error)
    return listed
