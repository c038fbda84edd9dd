"""Many upstreams as one: what all callers share. `Access` is one caller's way into it."""

from __future__ import annotations

import asyncio
import copy
import os
from collections.abc import Callable, Hashable
from contextlib import AbstractAsyncContextManager
from typing import Any, cast

from cachetools import TTLCache

from ..catalog import Catalog, Listing, Lock
from ..catalog.cache import RUN_LISTINGS
from ..client import BackChannel
from ..connections import ConnectionManager
from ..connections.health import HealthReport
from ..errors import ConfigurationError
from ..limits import Limits, check_number
from ..state import RunState
from ..upstream import Upstream
from .policy import Policy
from .storage.kept import KeptResults
from .storage.ledger import Ledger
from .storage.links import Links
from .storage.stores import StoreSetting, open_store
from .upstreams import UpstreamSet, UpstreamSource
from .views import UpstreamStatus

_MAX_SEARCHING_CLIENTS = 10_000
_SEARCH_AGAIN_WITHIN = 60.0


class Gateway:
    """The core that both fronts use. It owns the upstreams, their connections and tool lists, and what is stored.

    Nothing can be sent unless its connections are held, by `held` or a `Hold`.
    """

    def __init__(
        self,
        upstreams: object,
        *,
        catalog_ttl: float | None = None,
        lock: str | os.PathLike[str] | None = None,
        store: StoreSetting | None = None,
        limits: Limits | None = None,
        max_result_chars: int | None = None,
        keep_results: bool = False,
        log_arguments: bool = False,
    ) -> None:
        if catalog_ttl is not None:
            check_number('catalog_ttl', catalog_ttl, zero=True)
        if max_result_chars is not None:
            check_number('max_result_chars', max_result_chars, whole=True)
        if not isinstance(cast(object, limits), Limits | None):
            raise ConfigurationError(f'`limits` must be a `Limits`, not {type(limits).__name__}.')
        limits = limits or Limits()
        self.source = UpstreamSource(upstreams, None if lock is None else Lock.read(lock), limits.max_catalogs)
        self.connections = ConnectionManager(limits)
        self.store, self.log_arguments = open_store(store, self.connections), log_arguments
        self.catalog = Catalog(self.connections, ttl=catalog_ttl, store=self.store)
        self.ledger = Ledger(self.store)
        self.max_result_chars = max_result_chars
        self.keeps_results = keep_results
        self.kept = KeptResults(self.store, limits.max_kept_chars) if keep_results else None
        self.links = Links()
        self.told_to_search_again = TTLCache[str, bool](_MAX_SEARCHING_CLIENTS, _SEARCH_AGAIN_WITHIN)
        """The served clients whose last search did without some current lists."""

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

    def status(self) -> dict[str, UpstreamStatus]:
        """The status of each fixed upstream, from whichever user last reached it. Nothing is sent."""
        policies = self.source.fixed.policies if self.source.fixed else {}
        health = self.connections.health
        return {name: status_of(it, health.overall(name), self.catalog.latest(name)) for name, it in policies.items()}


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
        run = self.run if before.source is gateway.source else RunState()
        run[RUN_LISTINGS] = self.run[RUN_LISTINGS]
        self.run = RunState()
        if not gateway.is_held:
            # A factory has built a new gateway. Connections and lists are keyed by server and user, so they carry over.
            gateway = copy.copy(gateway)
            gateway.connections, gateway.catalog = before.connections, before.catalog
            gateway.kept = gateway.kept and (before.kept or gateway.kept)
        return Hold(gateway, run)

    async def release(self) -> None:
        """Give the hold up, from any task or event loop, and close the sessions that its run opened only to list."""
        self.gateway.catalog.close_unused(self.run)
        await self.gateway.connections.release(self._pool)


def status_of(policy: Policy, report: HealthReport, listing: Listing | None) -> UpstreamStatus:
    """One upstream's status, from its health and its latest list."""
    hidden = {} if listing is None else policy.review(listing).hidden
    return UpstreamStatus(
        state=report.state,
        protocol_version=report.protocol_version,
        tool_count=None if listing is None else sum(tool.tool not in hidden for tool in listing.tools),
        last_error=report.last_error,
        left_out={} if listing is None else {**listing.left_out, **hidden},
    )
