"""Many upstreams as one: which tools a `Caller` has. `searching` ranks them, and `calls` runs one."""

from __future__ import annotations

import asyncio
import copy
import os
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from contextlib import AbstractAsyncContextManager, suppress
from typing import Any, cast

from mcp import types

from .._utils import digest, gather
from ..caller import Caller
from ..catalog import Audience, Catalog, Listing, ListResult, Lock
from ..client import BackChannel
from ..connections import ConnectionManager
from ..connections.health import HealthReport
from ..errors import ConfigurationError, NotFoundError, UpstreamError
from ..identity import Route, general_headers, keys, principal_of, volatile
from ..identity.principal import is_application
from ..limits import Limits, check_number
from ..state import RunState
from ..upstream import Upstream
from .policy import Policy
from .storage.kept import KeptResults
from .storage.ledger import Ledger
from .storage.links import Links
from .storage.stores import StoreSetting, open_store
from .upstreams import UpstreamSet, UpstreamSource
from .views import PermittedTool, ToolView, UpstreamStatus, ViewsAndOutages


class Gateway:
    """The core that both fronts use. It owns the upstreams, their connections and tool lists, and what is stored.

    Its methods that reach an upstream expect its connections to be held.
    """

    def __init__(
        self,
        upstreams: object,
        *,
        catalog_ttl: float | None = None,
        lock: str | os.PathLike[str] | None = None,
        store: StoreSetting | None = None,
        limits: Limits | None = None,
        keep_results: bool = False,
        log_arguments: bool = False,
    ) -> None:
        if catalog_ttl is not None:
            check_number('catalog_ttl', catalog_ttl, zero=True)
        if not isinstance(cast(object, limits), Limits | None):
            raise ConfigurationError(f'`limits` must be a `Limits`, not {type(limits).__name__}.')
        limits = limits or Limits()
        self.source = UpstreamSource(upstreams, None if lock is None else Lock.read(lock), limits.max_catalogs)
        self.connections = ConnectionManager(limits)
        self.store, self.log_arguments = open_store(store, self.connections), log_arguments
        self.catalog = Catalog(self.connections, ttl=catalog_ttl, store=self.store)
        self.ledger = Ledger(self.store)
        self.kept = KeptResults(self.store, limits.max_kept_chars) if keep_results else None
        self.links = Links()

    @property
    def fixed_upstreams(self) -> dict[str, Upstream[Any]]:
        """The upstreams by name, or none if a function gives them."""
        return self.source.fixed.upstreams if self.source.fixed else {}

    def check_upstreams(self, check: Callable[[UpstreamSet], None]) -> None:
        """Have `check` raise for upstreams that a front cannot serve: the fixed ones now, and others as they come."""
        self.source.check = check
        if self.source.fixed is not None:
            check(self.source.fixed)

    def reload(self, upstreams: object) -> None:
        """Replace the upstreams.

        Calls in flight finish with the old ones, and an unchanged server keeps its connections.
        """
        before = self.source.fixed
        after = self.source.replace(upstreams)
        for name, router in before.routers.items() if before else ():
            if name not in after.routers or after.routers[name].connection_settings() != router.connection_settings():
                self.connections.pool.retire_upstream(name)

    def on_change(self, listener: Callable[[Hashable], None]) -> None:
        """Call the listener whenever a tool list may have changed, with a topic that says whose."""
        self.catalog.on_change = lambda endpoint, user: listener((endpoint, user))

    def held(self, *, lasting: bool = False) -> AbstractAsyncContextManager[None]:
        """Keep this event loop's connections open within the block. `lasting` says that it spans many runs."""
        return self.connections.held(lasting=lasting)

    @property
    def is_held(self) -> bool:
        """Whether anything keeps connections open."""
        return self.connections.is_held

    def close_unused(self, run: RunState, keep: Collection[str] = ()) -> None:
        """As a run or a request ends, close the sessions that it opened only to list, but for those of `keep`."""
        self.catalog.close_unused(run, keep)

    def end_conversation(self, conversation_id: str) -> None:
        """Close the sessions that belong to one conversation."""
        if (pool := self.connections.held_pool) is not None:
            pool.close_conversation(conversation_id)

    def announce_new_roots(self, client: BackChannel) -> None:
        """Tell the upstreams that serve this client that its roots have changed."""
        if (pool := self.connections.held_pool) is not None:
            pool.announce_new_roots(client)

    async def close(self) -> None:
        """Close this event loop's connections although they are held, because the process is about to end."""
        await self.connections.pool.close()

    async def routes(self, caller: Caller, upstreams: Collection[str] | None = None) -> list[Route]:
        """The caller's routes to those of the upstreams that it has."""
        every = (await self.source.of(caller)).routers
        routers = [router for name, router in every.items() if upstreams is None or name in upstreams]
        slow = [router for router in routers if router.may_wait]  # Only these are worth a task each.
        resolved = dict(zip(slow, await gather([router.route(caller) for router in slow]), strict=True))
        routes = [resolved[router] if router.may_wait else await router.route(caller) for router in routers]
        return [route for route in routes if route is not None]

    async def route(self, caller: Caller, upstream: str) -> Route:
        """The caller's route to one upstream."""
        if routes := await self.routes(caller, [upstream]):
            return routes[0]
        raise NotFoundError(f'There is no upstream named {upstream[:100]!r}.', await self.upstream_names(caller))

    async def upstream_names(self, caller: Caller) -> list[str]:
        """The upstreams that the caller has. Nothing is sent to them."""
        own = await self.source.of(caller)
        return [name for name, router in own.routers.items() if await router.locate(caller)]

    async def list_tools(
        self, caller: Caller, upstreams: Collection[str] | None = None, *, fresh: bool = False
    ) -> ViewsAndOutages:
        """The caller's current tools at these upstreams, by default all.

        One that is down is in `outages`, not raised.
        """
        results = await self.catalog.current(await self.routes(caller, upstreams), fresh=fresh)
        return views_of(await self.source.of(caller), results)

    async def cached_tools(
        self, caller: Caller, upstreams: Collection[str] | None, *, briefly: bool = False
    ) -> ViewsAndOutages:
        """As `list_tools`, but a cached list of the caller's own that is up to a day old is not read again."""
        results = await self.catalog.cached(await self.routes(caller, upstreams), hints=False, briefly=briefly)
        return views_of(await self.source.of(caller), results)

    async def tools_last_seen(self, caller: Caller) -> ViewsAndOutages:
        """The lists that this process last read for the caller. No upstream is asked."""
        results = [(route, ListResult(self.catalog.latest_for(route))) for route in await self.routes(caller)]
        return views_of(await self.source.of(caller), results)

    async def tools_within_seconds(self, caller: Caller, routes: Sequence[Route]) -> ViewsAndOutages:
        """As `list_tools`, but an upstream that takes more than a few seconds is left out, with no error."""
        return views_of(await self.source.of(caller), await self.catalog.current(routes, briefly=True))

    async def describe(self, caller: Caller, name: str, audience: Audience | None = 'model') -> PermittedTool:
        """The caller's tool of this name, with its current definition.

        Only an upstream that could own the name is asked.

        Raises:
            NotFoundError: There is no such tool, or policy hides it.
            UpstreamError: The upstream's list could not be read, and no earlier list can stand in for it.
        """
        if (known := caller.operation.tools.get(name)) is not None and known.tool.is_for(audience):
            return known
        own = await self.source.of(caller)
        routes = await self.routes(caller, own.names.owners(name))
        listed = views_of(own, await self.catalog.current(routes, for_a_call=True))
        for view in listed.views:
            is_doubtful = listed.outages and view.policy.reads_definitions
            if not is_doubtful and (tool := await view.get(view.listing.find(name, audience))):
                return caller.operation.tools.setdefault(name, PermittedTool(view, tool))
        raise listed.outages[0] if listed.outages else NotFoundError(f'There is no tool named {name[:100]!r}.')

    async def instructions(self, view: ToolView) -> str | None:
        """The server's instructions for a model, cut to size. `None` if it has none or the lock file withholds them."""
        try:
            text = await self.catalog.instructions(view.route, view.instructions)
        except UpstreamError:
            return None  # It has been logged, and a search will report it.
        if not text or not view.policy.admits_instructions(text):
            return None
        limit = self.connections.limits.max_description_chars
        return text if len(text) <= limit else f'{text[:limit]}… [cut at `Limits.max_description_chars`]'

    async def owner_of_results(self, caller: Caller) -> str:
        """The key under which this caller's cut results and links are kept."""
        return (await self._owners_of_results(caller))[0]

    async def read_kept(self, caller: Caller, arguments: dict[str, Any], limit: int) -> str:
        """Answer a call of `read_result`."""
        assert self.kept is not None
        owner, *as_in_version_0_2 = await self._owners_of_results(caller)
        for old in as_in_version_0_2:
            with suppress(NotFoundError):
                return await self.kept.read(old, arguments, limit)
        return await self.kept.read(owner, arguments, limit)

    async def _owners_of_results(self, caller: Caller) -> list[str]:
        """The caller's key, followed by the one that version 0.2.0 used if that differs.

        Without a name, it is made of what the caller's functions send. If those may not be all that tells a stranger
        from the next, it holds for one conversation.
        """
        if (principal := await principal_of(caller)).is_named:
            return [keys.results_key(principal)]
        routers = (await self.source.of(caller)).routers
        personal = [name for name, router in routers.items() if router.is_personal]
        routes = await self.routes(caller, personal)
        senders = [keys.sender_key(caller, principal, route.resolved, route.credentials) for route in routes]
        headers = dict(volatile.lasting((await general_headers(caller, None)).items(), volatile.LABELS))
        has_headers = bool(principal.forwarded) if caller.remote else any(map(callable, caller.headers))
        # A client with no conversation gets a new ID for each request, so for it the handle alone must be enough.
        by_conversation = not (personal or has_headers or caller.one_request)
        key = keys.results_key(principal, [headers, *senders], by_conversation)
        if principal.forwarded or is_application(caller) or by_conversation or caller.one_request:
            return [key]

        sent = [route.credentials for route in routes]
        is_told_apart = has_headers or any(it.headers or it.env or it.auth for it in sent)
        has_unseen_users = any(it.may_look_user_up for it in sent) or any(it.hides_its_user for it in routers.values())
        if is_told_apart and not (has_unseen_users or caller.has_hook):
            return [key]
        return [digest(key, caller.conversation_id), key]

    async def note_links(self, route: Route, result: types.CallToolResult) -> None:
        """Record the links in a result, which its caller may read even where `allow` does not name them."""
        uris = [block.uri for block in result.content if isinstance(block, types.ResourceLink)]
        if uris and route.upstream.allow is not None and not route.caller.remote:
            with suppress(ConfigurationError):  # The call has run, so its result must not be lost.
                owner = await self.owner_of_results(route.caller)
                for uri in uris:
                    self.links.note(owner, route.name, uri)

    def status(self) -> dict[str, UpstreamStatus]:
        """The status of each fixed upstream, from whichever user last reached it. Nothing is sent."""
        policies = self.source.fixed.policies if self.source.fixed else {}
        health = self.connections.health
        return {name: _status(it, health.overall(name), self.catalog.latest(name)) for name, it in policies.items()}

    async def status_for(self, caller: Caller) -> dict[str, UpstreamStatus]:
        """The status of this caller's upstreams. It holds nothing that a server has said to someone else."""
        policies, health = (await self.source.of(caller)).policies, self.connections.health
        return {
            route.name: _status(policies[route.name], health.report(route), self.catalog.latest_for(route))
            for route in await self.routes(caller)
        }


class Hold:
    """Keeps a gateway's connections open on this event loop, for a run or for longer, until it is released."""

    def __init__(self, gateway: Gateway, run: RunState | None = None, *, lasting: bool = False) -> None:
        self.gateway = gateway
        self.run = run or RunState()
        """What the run has resolved so far."""
        self._pool = gateway.connections.hold(lasting=lasting)

    @property
    def is_on_this_loop(self) -> bool:
        """Whether it was taken on the event loop that is running."""
        return self._pool.loop is asyncio.get_running_loop()

    def pass_on(self, gateway: Gateway) -> Hold:
        """The same run's hold on the gateway of its next step. This one must still be released."""
        before = self.gateway
        run = self.run if before.source is gateway.source else RunState(listings=self.run.listings)
        self.run = RunState()
        if not gateway.is_held:
            # A factory has built a new gateway. Connections and lists are keyed by server and user, so they carry over.
            gateway = copy.copy(gateway)
            gateway.connections, gateway.catalog = before.connections, before.catalog
            gateway.kept = gateway.kept and (before.kept or gateway.kept)
        return Hold(gateway, run)

    async def release(self) -> None:
        """Give the hold up, from any task or event loop."""
        self.gateway.close_unused(self.run)
        await self.gateway.connections.release(self._pool)


def _status(policy: Policy, report: HealthReport, listing: Listing | None) -> UpstreamStatus:
    hidden = {} if listing is None else policy.review(listing).hidden
    return UpstreamStatus(
        state=report.state,
        protocol_version=report.protocol_version,
        tool_count=None if listing is None else sum(tool.tool not in hidden for tool in listing.tools),
        last_error=report.last_error,
        left_out={} if listing is None else {**listing.left_out, **hidden},
    )


def views_of(own: UpstreamSet, results: Iterable[tuple[Route, ListResult]]) -> ViewsAndOutages:
    """Pair each list with its upstream's policy, and collect the failures."""
    listed = ViewsAndOutages()
    for route, result in results:
        if result.listing is not None:
            policy = own.policies[route.name]
            policy.review(result.listing)
            listed.views.append(ToolView(route, result.listing, result.instructions, policy, result.basis))
        if result.error is not None:
            listed.outages.append(result.error)
    return listed
