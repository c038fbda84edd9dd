"""Which tool list each caller is served, and when it is read again."""

from __future__ import annotations

import asyncio
import copy
import math
import threading
import time
import weakref
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cachetools import LRUCache
from fastmcp import Client
from key_value.aio.protocols import AsyncKeyValue
from pydantic_core import to_json

from .. import _compat
from .._utils import digest
from ..connections import Connections, Request
from ..errors import GatewayError, UpstreamError, UpstreamStatusError, UpstreamTimeoutError
from ..identity import Route
from ..transports import Exchange
from .listing import Listing
from .names import Names
from .paging import Pages, read_pages
from .store import Store, StoredList

Key = tuple[str, ...]

_REVALIDATION_WAIT = 1.0
_WAIT_AFTER_A_HANG = 0.5


class ListResult(NamedTuple):
    """What one upstream has for one caller. During an outage there may be both an earlier list and an error."""

    listing: Listing | None
    instructions: str | None = None
    error: UpstreamError | None = None


@dataclass(slots=True, frozen=True)
class _Entry:
    listing: Listing
    instructions: str | None
    listed_at: float
    ttl: float | None
    shared: bool
    stored: bool = False

    read_at: float = field(default_factory=time.monotonic)
    """When its last page had come. `listed_at` is when the first was asked for."""

    owner: str | None = None
    """Whose session it was read from, where it is true of that session alone."""


class Catalog:
    """The tool lists of all users. Shared by every event loop and thread that uses a gateway."""

    def __init__(self, connections: Connections, names: Names, *, ttl: float, store: AsyncKeyValue | None) -> None:
        self._connections, self._names, self._ttl = connections, names, ttl
        self._store = None if store is None else Store(store)
        self._lock = threading.Lock()
        self._entries: LRUCache[Key, _Entry] = LRUCache(connections.limits.max_catalogs)
        self._changed_at: LRUCache[Key, float] = LRUCache(connections.limits.max_catalogs)
        self._listings: weakref.WeakValueDictionary[Key, Listing] = weakref.WeakValueDictionary()
        self._flight_starts: weakref.WeakKeyDictionary[asyncio.Task[Any], float] = weakref.WeakKeyDictionary()
        self.latest: Mapping[str, Listing] = {}
        """The list that was last read from each upstream."""

        connections.on_tools_changed = self.invalidate

    def invalidate(self, endpoint_key: str, user: str | None) -> None:
        """Have the next access list again: for one user and whoever shares a list, or with `None` for all."""
        with self._lock:
            for key in [(endpoint_key,)] if user is None else [(endpoint_key, user), (endpoint_key, 'shared')]:
                self._changed_at[key] = time.monotonic()

    def peek(self, route: Route) -> ListResult | None:
        """The offer, if it can be made without waiting."""
        entry, outage = self._find(route), self._connections.health.outage(route)
        if outage is not None or (entry is not None and not self._is_due(route, entry)):
            return _offer(entry, outage)
        return None

    async def current(self, route: Route) -> ListResult:
        """The list by which a call is judged. Unlike a search, a call waits for one that is due."""
        result = self.peek(route) or await self.get(route)
        if result.error is not None or (entry := self._find(route)) is None:
            return result
        # A process that started after the list was read may be another program.
        since = self._connections.pool.connected_since(route)
        is_of_another = route.endpoint.kind == 'stdio' and (entry.stored or since is None or since > entry.read_at)
        is_stale = self._ttl_of(route) and entry.read_at < route.caller.began and self._is_due(route, entry)
        return await self.get(route, fresh=True) if is_of_another or is_stale else result

    async def get(self, route: Route, *, fresh: bool = False) -> ListResult:
        """The caller's tool list, read from the upstream if it is missing, due or asked for `fresh`."""
        pool, health = self._connections.pool, self._connections.health
        if self._store is not None and self._find(route) is None and self._session_key(route) is None:
            await asyncio.shield(pool.once(('load', _own_key(route)), lambda: self._load(route)))
        if not fresh and (offer := self.peek(route)) is not None:
            return offer
        entry = self._find(route)
        shared = route.upstream.catalog == 'shared' or (entry is not None and entry.shared)
        # Whoever asks first reads a shared list for all. If that fails, it may be only their failure.
        session_key = self._session_key(route)
        own_key = session_key or _own_key(route)
        for key in (_shared_key(route), own_key) if shared and not session_key else (own_key,):
            if (outage := health.outage(route)) is not None:
                return _offer(entry, outage)
            is_own = key == own_key or key not in pool.flights
            flight = pool.once(key, lambda: self._list(route))
            started = self._flight_starts.setdefault(flight, time.monotonic())
            if (patience := None if fresh else self._patience(route, entry)) is not None:
                patience = max(0, started + patience - time.monotonic())
            await asyncio.wait([flight], timeout=patience)
            if not flight.done():
                hung = UpstreamTimeoutError(route.name, 'is not answering') if health.hung_lately(route) else None
                return _offer(entry, hung)
            error = flight.exception()
            if error is None and flight.result().owner not in (None, route.credentials.owner):
                return await self.get(route, fresh=fresh)  # The other caller's session changed while it was listing.
            if error is None and (is_own or flight.result().shared):
                return _offer(flight.result(), None)
            if error is not None and (is_own or not isinstance(error, GatewayError)):
                if isinstance(error, UpstreamError):
                    return _offer(self._find(route), copy.copy(error))
                raise error
        raise AssertionError('The last flight is always the own one.')  # pragma: no cover

    def _patience(self, route: Route, entry: _Entry | None) -> float | None:
        """How long to wait for a listing that goes on in the background, or `None` to see it through."""
        if self._connections.health.hung_lately(route):
            return min(_WAIT_AFTER_A_HANG, route.connect_timeout / 4)
        if entry is None or not self._ttl_of(route) or self._has_changed(route, entry):
            return None
        starts_process = route.endpoint.kind == 'stdio' and not self._is_connected(route)
        return None if starts_process else _REVALIDATION_WAIT

    def _session_key(self, route: Route) -> Key | None:
        """Where the list of a session with tools of its own is kept. A later session starts from the user's list."""
        session = self._connections.pool.changed_session(route)
        return None if session is None else (*_own_key(route), session)

    def _find(self, route: Route) -> _Entry | None:
        session_key = self._session_key(route)
        with self._lock:
            if session_key is not None:
                return self._entries.get(session_key)
            return self._entries.get(_own_key(route)) or self._entries.get(_shared_key(route))

    def _ttl_of(self, route: Route) -> float:
        if not route.endpoint.toolset.cache_tools:
            return 0
        return self._ttl if route.upstream.catalog_ttl is None else route.upstream.catalog_ttl

    def _has_changed(self, route: Route, entry: _Entry) -> bool:
        if not self._changed_at.currsize:
            return False
        keys = (route.endpoint.key,), (route.endpoint.key, 'shared' if entry.shared else route.credentials.user)
        with self._lock:
            return any(self._changed_at.get(key, -math.inf) >= entry.listed_at for key in keys)

    def _is_due(self, route: Route, entry: _Entry) -> bool:
        ttl = self._ttl_of(route)
        if not ttl or self._has_changed(route, entry) or self._connections.health.has_failed(route):
            return True
        if time.monotonic() - entry.listed_at < min(ttl, entry.ttl or ttl):
            return False
        # The point of a store is not to start every server just to read its list.
        return not (entry.stored and route.endpoint.kind == 'stdio') or self._is_connected(route)

    def _is_connected(self, route: Route) -> bool:
        return self._connections.pool.connected_since(route) is not None

    async def _list(self, route: Route) -> _Entry:
        started, toolset = time.monotonic(), route.endpoint.toolset
        session_key = self._session_key(route)
        try:
            if (kept := _compat.kept_tools(toolset)) is not None:
                items = [tool.model_dump(mode='json', by_alias=True, exclude_none=True) for tool in kept]
                pages = Pages(items, digest(to_json(items)))
            else:
                async with self._connections.pool.turn_to_list(route):
                    pages = await read_pages(self._connections, route, 'tools/list')
            is_own = toolset.include_instructions and not _is_told_apart(route)
            instructions = await self.read_instructions(route) if is_own else None
        except UpstreamStatusError as error:
            if error.status_code in (401, 403):
                if session_key is not None:
                    await self._forget(route, session_key)
                await self._forget(route, _own_key(route))
            raise
        if (session_key := self._session_key(route) or session_key) is not None:
            listing = await self._listing(route, pages)
            entry = _Entry(listing, instructions, started, pages.ttl, shared=False, owner=route.credentials.owner)
            with self._lock:
                self._entries[session_key] = entry
            return entry
        shared = route.upstream.catalog == 'shared' or (pages.public and not toolset.include_instructions)
        key, other = (_shared_key(route), _own_key(route))[:: 1 if shared else -1]
        entry = _Entry(await self._listing(route, pages), instructions, started, pages.ttl, shared)
        with self._lock:
            self._entries[key] = entry
        await self._forget(route, other)
        if self._store is not None and _is_storable(route):
            await self._store.save(digest(*key), StoredList.of(pages.items, ttl=pages.ttl, instructions=instructions))
        return entry

    async def _forget(self, route: Route, key: Key) -> None:
        with self._lock:
            entry = self._entries.pop(key, None)
        if entry is not None and self._store is not None and _is_storable(route):
            await self._store.forget(digest(*key))

    async def _load(self, route: Route) -> None:
        assert self._store is not None
        # A list that the server called public was stored by a process that had no use for instructions.
        takes_shared = route.upstream.catalog == 'shared' or not route.endpoint.toolset.include_instructions
        for key in (_own_key(route), _shared_key(route))[: 1 + takes_shared] if _is_storable(route) else ():
            if (found := await self._store.load(digest(*key))) is not None:
                stored, items = found
                listing = await self._listing(route, Pages(items, stored.sha256))
                listed_at = time.monotonic() - max(0, time.time() - stored.listed_at)
                entry = _Entry(listing, stored.instructions, listed_at, stored.ttl, key == _shared_key(route), True)
                with self._lock:
                    self._entries.setdefault(key, entry)
                return

    async def _listing(self, route: Route, pages: Pages) -> Listing:
        name, about = route.name, route.upstream.description or ''
        key = name, about, pages.digest

        async def build() -> Listing:
            listing = await Listing.build(name, about, pages.items, self._names, self._connections.limits)
            with self._lock:
                return self._listings.setdefault(key, listing)

        with self._lock:
            listing = self._listings.get(key)
        listing = listing or await asyncio.shield(self._connections.pool.once(('build', key), build))
        if self.latest.get(name) is not listing:
            self.latest = {**self.latest, name: listing}
        return listing

    async def instructions(self, route: Route, listed: str | None) -> str | None:
        """The server's instructions for this caller. They may name a user, so a shared list does not carry them."""
        return await self.read_instructions(route) if _is_told_apart(route) else listed

    async def read_instructions(self, route: Route) -> str | None:
        """Ask the server."""

        async def send(client: Client[Any], _: Exchange) -> str | None:
            if client.initialize_result is not None or client.protocol_version is None:
                return client.instructions
            # The connection's own copy came from whichever user opened it.
            text = (await client.session.send_discover(client.protocol_version)).get('instructions')
            return text if isinstance(text, str) else None

        return await self._connections.request(route, Request(send=send, repeatable=True, is_listing=True))


def _is_told_apart(route: Route) -> bool:
    """Whether users who share one list are different people to the server."""
    return route.upstream.catalog == 'shared' and bool(route.credentials.user)


def _own_key(route: Route) -> Key:
    return route.endpoint.key, route.credentials.user, route.credential_key


def _shared_key(route: Route) -> Key:
    return route.endpoint.key, route.upstream.catalog  # What one replica was told to share binds no other.


def _is_storable(route: Route) -> bool:
    return route.endpoint.kind in ('http', 'sse', 'stdio') and _compat.kept_tools(route.endpoint.toolset) is None


def _offer(entry: _Entry | None, error: UpstreamError | None) -> ListResult:
    return ListResult(None, None, error) if entry is None else ListResult(entry.listing, entry.instructions, error)
