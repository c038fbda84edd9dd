"""Remembers in the store which stdio servers have no prompts or no resources, so that none is started to say so."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from fastmcp import Client
from mcp import types

from .._utils import digest
from ..connections import ConnectionManager, Request
from ..errors import UpstreamError
from ..identity import Route
from ..transports import LISTINGS, Exchange
from .paging import RawList, read_pages
from .store import ListStore, StoredList


class EmptyLists:
    """Records which stdio servers have no prompts or no resources.

    Each record is stored as a tool list without tools, under the key of the caller's own list and the listing's method.
    """

    def __init__(
        self, connections: ConnectionManager, store: ListStore | None, longest_age: Callable[[Route], float]
    ) -> None:
        self._connections, self._store, self._longest_age = connections, store, longest_age

    async def spares_a_start(self, route: Route, method: str) -> bool:
        """Whether the server is not running, and had nothing to list when it last was."""
        if (store := self._store_for(route)) is None or not self._connections.pool.would_start_process(route):
            return False
        found = await store.load(_key(route, method))
        return found is not None and time.time() - found[0].listed_at < self._longest_age(route)

    async def note(self, route: Route, method: str, *, is_empty: bool) -> None:
        """Record whether the server's list for this method is empty."""
        if (store := self._store_for(route)) is None:
            return
        if is_empty:
            await store.save(_key(route, method), StoredList.of(RawList([]), instructions=None))
        else:
            await store.forget(_key(route, method))

    async def note_capabilities(self, route: Route) -> None:
        """Note the kinds of list that a running server has not declared, and check the records of the others."""

        async def read(client: Client[Any], _: Exchange) -> types.ServerCapabilities | None:
            return client.session.server_capabilities

        if (store := self._store_for(route)) is None or self._connections.pool.would_start_process(route):
            return
        declared = await self._connections.request(route, Request(send=read, repeatable=True, is_listing=True))
        for method in LISTINGS.keys() - {'tools/list', 'skills/list'} if declared is not None else ():
            if getattr(declared, method.partition('/')[0]) is None:
                await self.note(route, method, is_empty=True)
            elif await store.load(_key(route, method)) is not None:  # The program may have been upgraded since.
                with suppress(UpstreamError):
                    await self.note(
                        route, method, is_empty=not (await read_pages(self._connections, route, method)).items
                    )

    def _store_for(self, route: Route) -> ListStore | None:
        return self._store if route.endpoint.kind == 'stdio' and self._longest_age(route) else None


def _key(route: Route, method: str) -> str:
    return digest(*route.keys.own_list, method)
