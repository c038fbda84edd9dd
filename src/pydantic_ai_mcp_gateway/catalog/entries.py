"""Keeps the tool lists that have been read, in memory and in the store, under keys that say who may be served them."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from cachetools import LRUCache

from .. import _compat
from .._utils import digest
from ..identity import Key, Route
from .listing import Listing
from .paging import RawList
from .store import ListStore, StoredList


@dataclass(slots=True, frozen=True)
class Entry:
    """One cached tool list, with when it was read and whom it may serve."""

    listing: Listing
    instructions: str | None
    listed_at: float
    """When its first page was asked for, by `time.monotonic`."""

    ttl: float | None
    shared: bool
    stored: bool = False

    is_for_other_features: bool = False
    """It was read for the same user, but not for a client with these features, so it is due at once."""

    owner: Key | None = None
    """The key of the session that it was read from, if the list holds for that session alone."""

    read_at: float = field(default_factory=time.monotonic)
    """When its last page had come."""


class EntryCache:
    """Holds the tool lists of all users in memory and in the store, and records which have been invalidated.

    `Catalog` decides when to read a list. Every event loop and thread that uses a gateway shares one instance.
    """

    def __init__(self, size: int, store: ListStore | None) -> None:
        self._store = store
        self._lock = threading.Lock()
        self._entries: LRUCache[tuple[str, Key], Entry] = LRUCache(size)
        self._changed_at: LRUCache[Key, float] = LRUCache(size)

    def is_stored(self, route: Route) -> bool:
        """Whether the route's lists go into a store."""
        is_lasting = route.endpoint.kind in ('http', 'sse', 'stdio')
        return self._store is not None and is_lasting and _compat.kept_tools(route.endpoint.toolset) is None

    def find(self, route: Route, session_key: Key | None) -> Entry | None:
        """The list of the session if it has one of its own, or else the user's, or else the shared one."""
        shown = route.presentation
        with self._lock:
            if session_key is not None:
                return self._entries.get((shown, session_key))
            return self._entries.get((shown, route.keys.own_list)) or self._entries.get((shown, route.keys.shared_list))

    def invalidate(self, endpoint_key: str, user: str | None) -> None:
        """Have the next access list again: for one user and whoever shares a list, or with `None` for all."""
        with self._lock:
            for key in [(endpoint_key,)] if user is None else [(endpoint_key, user), (endpoint_key, 'shared')]:
                self._changed_at[key] = time.monotonic()

    def has_changed(self, route: Route, entry: Entry) -> bool:
        """Whether it has been invalidated since it was asked for."""
        if not self._changed_at.currsize:
            return False
        keys = (route.endpoint.key,), (route.endpoint.key, 'shared' if entry.shared else route.keys.user)
        with self._lock:
            return any(self._changed_at.get(key, -math.inf) >= entry.listed_at for key in keys)

    async def put(self, route: Route, key: Key, entry: Entry, pages: RawList) -> None:
        """Keep a list that has just been read. Neither a session's own nor an incomplete one is stored."""
        with self._lock:
            self._entries[route.presentation, key] = entry
        if self._store is not None and self.is_stored(route) and entry.owner is None and pages.is_complete:
            stored = StoredList.of(pages, instructions=entry.instructions)
            await self._store.save(digest(*key), stored)

    async def forget(self, route: Route, key: Key) -> None:
        """Drop a list, from the store too."""
        with self._lock:
            entry = self._entries.pop((route.presentation, key), None)
        if entry is not None and self._store is not None and self.is_stored(route):
            await self._store.forget(digest(*(route.keys.plain_list if entry.is_for_other_features else key)))

    async def load(self, route: Route, build: Callable[[Route, RawList], Awaitable[Listing]]) -> None:
        """Bring the route's list in from the store, if it is there."""
        assert self._store is not None
        # A list that the server called public was stored by a process that had no use for instructions.
        takes_shared = route.upstream.catalog == 'shared' or not route.endpoint.toolset.include_instructions
        own, shared = route.keys.own_list, route.keys.shared_list
        candidates = [own, shared] if takes_shared else [own]
        for key in dict.fromkeys([*candidates, route.keys.plain_list]):
            if (found := await self._store.load(digest(*key))) is not None:
                stored, pages = found
                listing = await build(route, pages)
                listed_at = time.monotonic() - max(0, time.time() - stored.listed_at)
                entry = Entry(
                    listing,
                    stored.instructions,
                    listed_at,
                    stored.ttl,
                    shared=key == shared,
                    stored=True,
                    is_for_other_features=key not in (own, shared),
                )
                with self._lock:
                    self._entries.setdefault((route.presentation, shared if entry.shared else own), entry)
                return
