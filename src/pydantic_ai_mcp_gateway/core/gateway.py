"""Many upstreams as one: which tools a `Caller` has. `calls` is what runs one."""

from __future__ import annotations

import difflib
import os
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Literal, cast

from key_value.aio.protocols import AsyncKeyValue
from opentelemetry.trace import Span

from .. import _compat
from .._utils import gather
from ..caller import Caller
from ..catalog import Catalog, CatalogTool, Listing, ListResult, Lock, Names
from ..connections import Connections, span
from ..errors import ConfigurationError, NotFoundError, UpstreamError
from ..identity import Route, Router
from ..limits import Limits, check_number
from ..search import Ranker
from ..upstream import Upstreams, name_upstreams
from .policy import Policy


@dataclass(frozen=True)
class ToolMatch:
    """A tool that a search has found."""

    name: str
    """As the model sees it."""

    upstream: str
    """The upstream that has it."""

    tool: str
    """The upstream's own name for it."""

    score: float
    """Higher is better. Scores compare only within one search."""


@dataclass(frozen=True, kw_only=True)
class UpstreamStatus:
    """The latest news of one upstream, from whichever user brought it. It holds no secret."""

    state: Literal['idle', 'ready', 'down']
    """`'idle'` until it has been reached, then `'ready'` or `'down'` by the latest attempt."""

    protocol_version: str | None
    """The MCP version that it last spoke."""

    tool_count: int | None
    """The tools in the list that it last sent, less those in `left_out`."""

    last_error: str | None
    """Its latest failure, which stays after it has recovered."""

    left_out: dict[str, str]
    """Why each tool that is invalid, denied by a glob or withheld by the lock is not offered."""


@dataclass(repr=False, slots=True)
class ToolView:
    """One upstream's tools as one caller may see them."""

    route: Route
    listing: Listing
    instructions: str | None
    policy: Policy

    async def permits(self, tool: CatalogTool) -> bool:
        """Whether the tool exists for this caller."""
        return await self.policy.permits(self.route.caller, self.listing, tool)

    async def tools(self, among: Iterable[CatalogTool] | None = None) -> list[CatalogTool]:
        """The tools that exist for this caller."""
        return [tool for tool in (self.listing.tools if among is None else among) if await self.permits(tool)]

    @property
    def always_loaded(self) -> list[CatalogTool]:
        """The tools that match `always_load`, whether or not they are permitted."""
        return self.policy.review(self.listing).always_loaded


@dataclass
class ToolViews:
    """What some upstreams have for one caller, in the order in which they were configured."""

    views: list[ToolView] = field(default_factory=list[ToolView])
    outages: list[UpstreamError] = field(default_factory=list[UpstreamError])


@dataclass(repr=False, slots=True)
class PermittedTool:
    """A tool that exists for a caller."""

    view: ToolView
    tool: CatalogTool
    score: float = 0

    def as_match(self) -> ToolMatch:
        """What the public API shows of it."""
        return ToolMatch(self.tool.name, self.tool.upstream, self.tool.tool, self.score)


class Gateway:
    """Many upstreams as one. Its methods expect `connections` to be held."""

    def __init__(
        self,
        upstreams: Upstreams,
        *,
        catalog_ttl: float = 60,
        lock: str | os.PathLike[str] | None = None,
        store: AsyncKeyValue | None = None,
        limits: Limits | None = None,
    ) -> None:
        _compat.check()
        check_number('catalog_ttl', catalog_ttl, zero=True)
        if not isinstance(cast(object, limits), Limits | None):
            raise ConfigurationError(f'`limits` must be a `Limits`, not {type(limits).__name__}.')
        if store is not None and not all(hasattr(store, method) for method in ('get', 'put', 'delete')):
            raise ConfigurationError(f'`store` must be a py-key-value-aio store, not {type(store).__name__}.')
        self.upstreams = name_upstreams(upstreams)
        self.routers = {name: Router(name, upstream) for name, upstream in self.upstreams.items()}
        locked = None if lock is None else Lock.read(lock)
        self._policies = {name: Policy(name, upstream, locked) for name, upstream in self.upstreams.items()}
        self.names = Names(self.upstreams)
        self.connections = Connections(limits or Limits())
        self.catalog = Catalog(self.connections, self.names, ttl=catalog_ttl, store=store)

    def is_like(self, other: Gateway) -> bool:
        """Whether a factory could have made the two for the same purpose."""
        return list(self.upstreams) == list(other.upstreams)

    async def routes(self, caller: Caller, upstreams: Collection[str] | None = None) -> list[Route]:
        """The caller's routes to those of the upstreams that it has."""
        routers = [router for name, router in self.routers.items() if upstreams is None or name in upstreams]
        waited = iter(await gather([router.route(caller) for router in routers if router.may_wait]))
        routes = [next(waited) if router.may_wait else await router.route(caller) for router in routers]
        return [route for route in routes if route is not None]

    async def route(self, caller: Caller, upstream: str) -> Route:
        """The caller's route to one upstream."""
        if routes := await self.routes(caller, [upstream]):
            return routes[0]
        raise NotFoundError(f'There is no upstream named {upstream[:100]!r}.', await self.upstream_names(caller))

    async def upstream_names(self, caller: Caller) -> list[str]:
        """The upstreams that the caller has. Nothing is sent to them."""
        return [name for name, router in self.routers.items() if await router.locate(caller) is not None]

    async def list_tools(
        self, caller: Caller, upstreams: Collection[str] | None = None, *, fresh: bool = False
    ) -> ToolViews:
        """What the upstreams, by default all, have for the caller. One that is down is reported, not raised."""
        routes = await self.routes(caller, upstreams)
        offers: list[ListResult | None] = [None if fresh else self.catalog.peek(route) for route in routes]
        missing = [route for route, offer in zip(routes, offers, strict=True) if offer is None]
        fetched = iter(await gather([self._offer(route, fresh=fresh) for route in missing]))
        listed = ToolViews()
        for route, offer in zip(routes, offers, strict=True):
            offer = offer or next(fetched)
            if offer.listing is not None:
                policy = self._policies[route.name]
                policy.review(offer.listing)
                listed.views.append(ToolView(route, offer.listing, offer.instructions, policy))
            if offer.error is not None:
                listed.outages.append(offer.error)
        return listed

    async def _offer(self, route: Route, *, fresh: bool) -> ListResult:
        offer = await self.catalog.get(route, fresh=fresh)
        # A list given as `MCPToolset(tools=...)` is read with no request, so it does not show that the server is up.
        if fresh and offer.error is None and _compat.kept_tools(route.endpoint.toolset) is not None:
            try:
                await self.connections.ping(route)
            except UpstreamError as error:
                return ListResult(offer.listing, offer.instructions, error)
        return offer

    async def search(
        self,
        caller: Caller,
        query: str,
        ranker: Ranker,
        limit: int,
        *,
        upstreams: Collection[str] | None = None,
        only: Callable[[CatalogTool], bool] | None = None,
    ) -> tuple[list[PermittedTool], list[UpstreamError]]:
        """The best tools for a query, and the upstreams that could not be asked."""
        with search_span(caller, [query]):
            listed = await self.list_tools(caller, upstreams)
            found: list[PermittedTool] = []
            for hit in await ranker.rank([query], [view.listing.index for view in listed.views]):
                view = listed.views[hit.segment]
                tool = view.listing.tools[hit.position]
                if (only is None or only(tool)) and await view.permits(tool):
                    found.append(PermittedTool(view, tool, hit.score))
                    if len(found) >= limit:
                        break
            return found, listed.outages

    async def describe(self, caller: Caller, name: str, *, suggest: Ranker | None = None) -> PermittedTool:
        """The tool of this name as its upstream has it now. No other is asked, unless near names must be suggested."""
        if (known := caller.memo.get(('tool', name))) is not None:
            return known
        for route in await self.routes(caller, self.names.owners(name)):
            listing, instructions, error = await self.catalog.current(route)
            policy = self._policies[route.name]
            if listing is not None and not (error and policy.reads_definitions):
                view = ToolView(route, listing, instructions, policy)
                if (tool := listing.by_name.get(name)) is not None and await view.permits(tool):
                    return caller.memo.setdefault(('tool', name), PermittedTool(view, tool))
            if error is not None:
                raise error
        near = [] if suggest is None else await self._near_names(caller, name[:100], suggest)
        raise NotFoundError(f'There is no tool named {name[:100]!r}.', near)

    async def _near_names(self, caller: Caller, name: str, ranker: Ranker) -> list[str]:
        found, _ = await self.search(caller, name, ranker, 20)
        near = {item.tool.name for item in found}
        for view in (await self.list_tools(caller, self.names.owners(name))).views:
            # Search matches whole words, so it cannot see past a typing error.
            close = difflib.get_close_matches(name, list(view.listing.by_name)[:5_000], n=20)
            near.update(tool.name for tool in await view.tools(view.listing.by_name[other] for other in close))
        return difflib.get_close_matches(name, near, n=3, cutoff=0.4)

    async def instructions(self, view: ToolView) -> str | None:
        """What the server wants a model to know, if the lock admits it, and cut to size."""
        try:
            text = await self.catalog.instructions(view.route, view.instructions)
        except UpstreamError:
            return None  # It has been logged, and a search will report it.
        if not text or not view.policy.admits_instructions(text):
            return None
        limit = self.connections.limits.max_description_chars
        return text if len(text) <= limit else f'{text[:limit]}… [cut at `Limits.max_description_chars`]'

    def status(self) -> dict[str, UpstreamStatus]:
        """The latest news of each upstream. Nothing is sent to them."""
        statuses: dict[str, UpstreamStatus] = {}
        for name, policy in self._policies.items():
            report, listing = self.connections.health.report(name), self.catalog.latest.get(name)
            hidden = {} if listing is None else policy.review(listing).hidden
            statuses[name] = UpstreamStatus(
                state=report.state,
                protocol_version=report.protocol_version,
                tool_count=None if listing is None else len(listing.tools) - len(hidden),
                last_error=report.last_error,
                left_out={} if listing is None else {**listing.left_out, **hidden},
            )
        return statuses


def search_span(caller: Caller, queries: Sequence[str]) -> AbstractContextManager[Span]:
    """The span of one search, under which its listings fall."""
    content = {'mcp_gateway.search.queries': [query[:1_000] for query in queries[:20]]}
    return span(caller, 'search tools', content if caller.trace_content else {})
