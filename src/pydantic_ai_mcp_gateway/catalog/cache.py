"""Which tool list each caller is served, and when it is read again."""

from __future__ import annotations

import asyncio
import copy
import threading
import time
import weakref
from collections.abc import Callable, Collection, Coroutine, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

from cachetools import LRUCache, TTLCache
from fastmcp import Client
from key_value.aio.protocols import AsyncKeyValue
from pydantic_core import to_json

from .. import _compat
from .._utils import digest, gather
from ..connections import ConnectionManager, Request
from ..errors import GatewayError, SignInRequiredError, UpstreamError, UpstreamStatusError, UpstreamTimeoutError
from ..identity import Key, Route
from ..state import RunState, Slot
from ..transports import Exchange, move_on_after
from .empty_lists import EmptyLists
from .entries import Entry, EntryCache
from .listing import Listing
from .names import Names
from .paging import RawList, read_pages, with_skills
from .store import ListStore

_DEFAULT_TTL = 60.0
_MAX_AGE = 24 * 3600.0
_REVALIDATION_WAIT = 1.0
_WAIT_AFTER_A_HANG = 0.5
_WAIT_FOR_A_FIRST_LIST = 2.0
_BRIEF_WAIT = 3.0
_BRIEF_WAIT_FOR_A_PROCESS = 10.0

RUN_LISTINGS = Slot(dict[Key, tuple[str, asyncio.Task[Any]]])
"""By session key, the upstream's name and the task of a run's latest listing. `close_unused` finds them here."""

Basis = Literal['current', 'aged', 'hint']
"""How far a list can be trusted.

An `aged` list is the caller's own, but due to be read again. A `hint` is another user's list. It may say which servers
are worth asking, and is never shown.
"""


class ListResult(NamedTuple):
    """What one upstream has for one caller. During an outage there may be both an earlier list and an error."""

    listing: Listing | None
    instructions: str | None = None
    error: UpstreamError | None = None
    basis: Basis = 'current'


Lists = list[tuple[Route, ListResult]]


class Catalog:
    """Gives each caller their tool lists, and decides when a list is read from its upstream again.

    `cached` returns what is known already, even if it is old, and `current` reads whatever is due. The catalogue owns
    the lists of all users, and is shared by every event loop and thread that uses a gateway.
    """

    def __init__(self, connections: ConnectionManager, *, ttl: float | None, store: AsyncKeyValue | None) -> None:
        size, lists = connections.limits.max_catalogs, None if store is None else ListStore(store)
        self._connections, self._ttl, self._entries = connections, ttl, EntryCache(size, lists)
        self.empty_lists = EmptyLists(connections, lists, self._longest_age)
        self._lock = threading.Lock()
        self._listings: weakref.WeakValueDictionary[Key, Listing] = weakref.WeakValueDictionary()
        self._task_starts: weakref.WeakKeyDictionary[asyncio.Task[Any], float] = weakref.WeakKeyDictionary()
        self._latest: LRUCache[Key, Listing] = LRUCache(size)
        self._latest_overall: dict[str, Listing] = {}
        self._hints: LRUCache[Key, Listing | None] = LRUCache(size)
        """The list that may serve as a hint, for each server and tenant.

        It is `None` once users' lists have differed.
        """

        self._signed_out = TTLCache[Key, SignInRequiredError](size, _DEFAULT_TTL)
        """The errors of users who must sign in, so that each search does not ask again. A sign-in changes the key."""

        self.on_change: Callable[[str, str | None], None] = lambda _endpoint, _user: None
        """Called when a server's list may have changed for one user, or with `None` for all."""

        connections.on_tools_changed = self.invalidate

    def invalidate(self, endpoint_key: str, user: str | None) -> None:
        """Have the next access list again: for one user and whoever shares a list, or with `None` for all."""
        self._entries.invalidate(endpoint_key, user)
        self.on_change(endpoint_key, user)

    def latest(self, upstream: str) -> Listing | None:
        """The list that was last read from a fixed upstream, by whichever user."""
        with self._lock:
            return self._latest_overall.get(upstream)

    def latest_for(self, route: Route) -> Listing | None:
        """The list that was last read for this caller, or for one whom the server cannot tell from them."""
        entry = self._find(route)
        with self._lock:
            return self._latest.get(route.keys.status) or (entry and entry.listing)

    async def cached(self, routes: Sequence[Route], *, hints: bool, briefly: bool = False) -> Lists:
        """The caller's own lists, up to a day old, or else hints if `hints` is set. An upstream with neither is asked.

        With `briefly`, an upstream that takes more than a few seconds gets neither a list nor an error. Its listing
        goes on in the background.
        """
        read = partial(self._first_list, hints=hints, briefly=briefly)
        return await _each(routes, partial(self._in_memory, hints=hints), read)

    async def current(
        self,
        routes: Sequence[Route],
        *,
        fresh: bool = False,
        for_a_call: bool = False,
        for_a_search: bool = False,
        briefly: bool = False,
    ) -> Lists:
        """The caller's lists, each read from its upstream if it is missing or due.

        Args:
            routes: To the upstreams.
            fresh: Reach each upstream, however new its list is.
            for_a_call: Wait however long a list that is due takes. Otherwise the older one serves after a second.
            for_a_search: Start a process if its stored list is due. Otherwise that list serves, unless the
                application has said how old one may be.
            briefly: As for `cached`.
        """
        if fresh or for_a_call:
            return await _each(routes, lambda _: None, self._get_fresh if fresh else self._get_for_a_call)
        peek = self._peek if for_a_search else self._peek_sparing_a_start

        async def get(route: Route) -> ListResult:
            await self._load(route)
            return peek(route) or await self._get(route, briefly=briefly)

        return await _each(routes, peek, get)

    def close_unused(self, run: RunState, keep: Collection[str] = ()) -> None:
        """As a run or a request ends, close the sessions that it opened only to list, but for those of `keep`."""
        listings, run[RUN_LISTINGS] = run[RUN_LISTINGS], {}
        for key, (name, task) in listings.items():
            if name not in keep:
                task.add_done_callback(lambda _, key=key, pool=self._connections.pool: pool.close_if_unused(key))  # pyright: ignore[reportUnknownLambdaType, reportUnknownMemberType]

    def _peek(self, route: Route) -> ListResult | None:
        """The caller's current list, or the reason why there is none, if that is known without waiting."""
        entry, outage = self._find(route), self._connections.health.outage(route)
        if outage is None and route.credentials.account is not None:
            with self._lock:
                outage = copy.copy(self._signed_out.get(route.keys.own_list))
        if outage is not None or (entry is not None and not self._is_due(route, entry)):
            return _result(entry, outage)
        return None

    def _peek_sparing_a_start(self, route: Route) -> ListResult | None:
        """As `_peek`. The point of a store is not to start every server just to read its list."""
        if (result := self._peek(route)) is not None or self._has_chosen_ttl(route):
            return result
        entry = self._find(route)
        if entry is None or entry.is_for_other_features or not entry.stored:
            return None
        aged = self._in_memory(route, hints=False) if self._connections.pool.would_start_process(route) else None
        return aged and aged._replace(basis='current')

    def _in_memory(self, route: Route, *, hints: bool) -> ListResult | None:
        """The caller's list or a hint, if one is in memory and may be used without asking the upstream."""
        if (result := self._peek(route)) is not None or self._connections.health.has_failed(route):
            return result
        if (entry := self._find(route)) is None:
            return self._hint(route) if hints and not self._entries.is_stored(route) else None
        is_too_old = time.monotonic() - entry.listed_at > _MAX_AGE
        if self._has_chosen_ttl(route) or is_too_old or self._entries.has_changed(route, entry):
            return None
        return ListResult(entry.listing, entry.instructions, basis='aged')

    async def _first_list(self, route: Route, *, hints: bool, briefly: bool) -> ListResult:
        """For a route with no list in memory: one from the store or the upstream, or another caller's as a hint."""
        await self._load(route)
        if (result := self._in_memory(route, hints=False)) is not None:
            return result
        if not hints or self._find(route) is not None:
            return await self._get(route, briefly=briefly)
        # When many users come to a server that nobody has listed, one lists it and the others wait to use that as a
        # hint. Each time the wait runs out, one more of them starts a listing.
        pool, key = self._connections.pool, ('first', *_hint_key(route))
        while (result := self._peek(route) or self._hint(route)) is None and self._takes_hints(route):
            if (wait := pool.shared_tasks.get(key)) is None or wait.done():
                own = pool.once(object(), lambda: self._get(route))
                pool.once(key, partial(_ends_soon, own))
                return await asyncio.shield(own)
            if await asyncio.shield(wait) or self._connections.health.hung_lately(route):
                return self._peek(route) or self._hint(route) or await self._get(route)
        return result or await self._get(route)

    async def _get_fresh(self, route: Route) -> ListResult:
        result = await self._get(route, fresh=True)
        # A list given as `MCPToolset(tools=...)` is read with no request, so it does not show that the server is up.
        if result.error is None and _compat.kept_tools(route.endpoint.toolset) is not None:
            try:
                await self._connections.ping(route)
            except UpstreamError as error:
                return result._replace(error=error)
        return result

    async def _get_for_a_call(self, route: Route) -> ListResult:
        result = self._peek(route) or await self._get(route)
        if result.error is not None or (entry := self._find(route)) is None:
            return result
        # A process that started after the list was read may be another program.
        since = self._connections.pool.connected_since(route) if route.endpoint.kind == 'stdio' else 0
        is_of_another = route.endpoint.kind == 'stdio' and (entry.stored or since is None or since > entry.read_at)
        if since is None:
            try:
                await self._connections.start_process(route)
            except UpstreamError as error:
                return result._replace(error=error)
        is_stale = entry.read_at < route.caller.operation.began and self._is_due(route, entry)
        return await self._get(route, fresh=True) if is_of_another or is_stale else result

    async def _get(self, route: Route, *, fresh: bool = False, briefly: bool = False) -> ListResult:
        """The caller's tool list, read from the upstream if it is missing, due or asked for `fresh`."""
        pool, health = self._connections.pool, self._connections.health
        await self._load(route)
        if not fresh and (result := self._peek(route)) is not None:
            return result
        entry, session_key = self._find(route), self._session_key(route)
        shared = route.upstream.catalog == 'shared' or (entry is not None and entry.shared)
        # Whoever asks first reads a shared list for all. If that fails, it may be only their failure.
        own = session_key or route.keys.own_list
        for key in (route.keys.shared_list, own) if shared and not session_key else (own,):
            if (outage := health.outage(route)) is not None:
                return _result(entry, outage)
            is_own = key == own or (route.presentation, key) not in pool.shared_tasks
            task = pool.once((route.presentation, key), lambda: self._list_and_compare(route))
            route.caller.run[RUN_LISTINGS][route.keys.session] = route.name, task
            started = self._task_starts.setdefault(task, time.monotonic())
            if (wait := None if fresh else self._longest_wait(route, entry, briefly)) is not None:
                wait = max(0, started + wait - time.monotonic())
            await asyncio.wait([task], timeout=wait)
            if not task.done():
                hung = UpstreamTimeoutError(route.name, 'is not answering') if health.hung_lately(route) else None
                return _result(entry, hung)
            error = task.exception()
            if error is None and task.result().owner not in (None, route.keys.session):
                # The other caller's session changed while it was listing.
                return await self._get(route, fresh=fresh, briefly=briefly)
            if error is None and (is_own or task.result().shared):
                return _result(task.result(), None)
            if error is not None and (is_own or not isinstance(error, GatewayError)):
                if isinstance(error, UpstreamError):
                    return _result(self._find(route), copy.copy(error))
                raise error
        raise AssertionError('The last key is always the own one.')  # pragma: no cover

    def _takes_hints(self, route: Route) -> bool:
        """Whether another user's list may stand in for this caller's."""
        if route.upstream.catalog == 'shared' or self._session_key(route) is not None or self._has_chosen_ttl(route):
            return False
        if route.credentials.account == '':  # Not signed in. The upstream is asked, so that a search can say so.
            return False
        with self._lock:
            return self._hints.get(_hint_key(route), True) is not None

    def _hint(self, route: Route) -> ListResult | None:
        with self._lock:
            listing = self._hints.get(_hint_key(route))
        if listing is None or self._connections.health.has_failed(route) or not self._takes_hints(route):
            return None
        return ListResult(listing, basis='hint')

    def _has_chosen_ttl(self, route: Route) -> bool:
        """Whether the application has said how old a list may be, which then holds for every use."""
        return self._ttl is not None or route.upstream.catalog_ttl is not None or not self._ttl_of(route)

    def _longest_age(self, route: Route) -> float:
        return self._ttl_of(route) if self._has_chosen_ttl(route) else _MAX_AGE

    def _longest_wait(self, route: Route, entry: Entry | None, briefly: bool) -> float | None:
        """How long to wait for a listing that goes on in the background, or `None` to see it through."""
        if self._connections.health.hung_lately(route):
            return min(_WAIT_AFTER_A_HANG, route.connect_timeout / 4)
        is_usable = entry is not None and self._ttl_of(route) and not self._entries.has_changed(route, entry)
        if is_usable and not self._connections.pool.would_start_process(route):
            return _REVALIDATION_WAIT
        if not briefly:
            return None
        return _BRIEF_WAIT_FOR_A_PROCESS if route.endpoint.kind == 'stdio' else _BRIEF_WAIT

    def _session_key(self, route: Route) -> Key | None:
        """Where the list of a session with tools of its own is kept. A later session starts from the user's list."""
        session = self._connections.pool.changed_session(route)
        return None if session is None else (*route.keys.own_list, session)

    def _find(self, route: Route) -> Entry | None:
        return self._entries.find(route, self._session_key(route))

    def _ttl_of(self, route: Route) -> float:
        if not route.endpoint.toolset.cache_tools:
            return 0
        if (own := route.upstream.catalog_ttl) is not None:
            return own
        return _DEFAULT_TTL if self._ttl is None else self._ttl

    def _is_due(self, route: Route, entry: Entry) -> bool:
        ttl = self._ttl_of(route)
        if not ttl or self._entries.has_changed(route, entry) or self._connections.health.has_failed(route):
            return True
        if entry.is_for_other_features:
            return True
        return time.monotonic() - entry.listed_at >= min(ttl, entry.ttl or ttl)

    async def _load(self, route: Route) -> None:
        if self._entries.is_stored(route) and self._find(route) is None and self._session_key(route) is None:
            key = 'load', route.presentation, route.keys.own_list
            await asyncio.shield(self._connections.pool.once(key, lambda: self._entries.load(route, self._listing)))

    async def _list_and_compare(self, route: Route) -> Entry:
        before, entry = self._find(route), await self._list(route)
        if before is not None and not before.listing.has_same_tools(entry.listing):
            self.on_change(route.endpoint.key, None if entry.shared else route.keys.user)
        if before is None or before.stored:
            await self.empty_lists.note_capabilities(route)
        return entry

    async def _list(self, route: Route) -> Entry:
        started, toolset = time.monotonic(), route.endpoint.toolset
        session_key = self._session_key(route)
        try:
            if (kept := _compat.kept_tools(toolset)) is not None:
                items = [tool.model_dump(mode='json', by_alias=True, exclude_none=True) for tool in kept]
                pages = RawList(items, digest(to_json(items)))
            else:
                async with self._connections.pool.turn_to_list(route):
                    pages = await read_pages(self._connections, route, 'tools/list')
            if route.upstream.include_skills:
                known = self._find(route)
                earlier = [skill.sent for skill in known.listing.skills] if known else []
                async with self._connections.pool.turn_to_list(route):
                    pages = await with_skills(self._connections, route, pages, earlier)
            is_own = toolset.include_instructions and not _is_shared_by_distinct_users(route)
            instructions = await self.read_instructions(route) if is_own else None
        except UpstreamStatusError as error:
            if error.status_code in (401, 403):
                for key in filter(None, (session_key, route.keys.own_list)):
                    await self._entries.forget(route, key)
            if isinstance(error, SignInRequiredError) and route.credentials.account == '':
                with self._lock:
                    self._signed_out[route.keys.own_list] = copy.copy(error)
            raise
        listing, before = await self._listing(route, pages), self._find(route)
        has_other_readers = not (route.endpoint.is_http and route.principal.is_named)
        # A call may have changed the session's tools, and a hook's headers may have opened it.
        is_as_before = before and before.listing.has_same_tools(listing) and before.instructions == instructions
        if has_other_readers and not is_as_before:
            self._connections.pool.note_other_tools(route)
        if (session_key := self._session_key(route) or session_key) is not None:
            entry = Entry(listing, instructions, started, pages.ttl, shared=False, owner=route.keys.session)
            await self._entries.put(route, session_key, entry, pages)
            return entry
        shared = route.upstream.catalog == 'shared' or (pages.public and not toolset.include_instructions)
        keys = route.keys
        key, other = (keys.shared_list, keys.own_list) if shared else (keys.own_list, keys.shared_list)
        entry = Entry(listing, instructions, started, pages.ttl, shared)
        await self._entries.put(route, key, entry, pages)
        await self._entries.forget(route, other)
        return entry

    async def _listing(self, route: Route, pages: RawList) -> Listing:
        upstream, limits = route.upstream, self._connections.limits
        runs_tasks = self._connections.runs_tasks(route)
        key = route.name, route.presentation, pages.digest, 'runs tasks' if runs_tasks else ''

        async def build() -> Listing:
            about, names = upstream.description or '', Names([route.name, *route.overlapping_names])
            overrides = upstream.tools or {}
            skills = pages.skills and pages.skills.items
            listing = await Listing.build(
                route.name, about, pages.items, names, limits, overrides, runs_tasks=runs_tasks, skills=skills
            )
            listing.is_complete = pages.is_complete
            if pages.skills is not None and pages.skills.incomplete is not None:
                listing.left_out['(skills)'] = f'asked for them, it {pages.skills.incomplete}'
                listing.lacks_skills = True
            if pages.incomplete is not None:
                listing.left_out['(the rest of the list)'] = f'for its next page, it {pages.incomplete}'
            with self._lock:
                return self._listings.setdefault(key, listing)

        with self._lock:
            listing = self._listings.get(key)
        listing = listing or await asyncio.shield(self._connections.pool.once(('build', key), build))
        with self._lock:
            self._latest[route.keys.status] = listing
            if route.keys.overall_status is not None:
                self._latest_overall[route.keys.overall_status] = listing
            before = self._hints.get(_hint_key(route), listing)
            is_same = before is not None and before.by_name.keys() == listing.by_name.keys()
            self._hints[_hint_key(route)] = listing if is_same else None
        return listing

    async def instructions(self, route: Route, listed: str | None) -> str | None:
        """The server's instructions for this caller. They may name a user, so a shared list does not carry them."""
        return await self.read_instructions(route) if _is_shared_by_distinct_users(route) else listed

    async def read_instructions(self, route: Route) -> str | None:
        """Ask the server."""

        async def send(client: Client[Any], exchange: Exchange) -> str | None:
            if client.initialize_result is not None or client.protocol_version is None:
                text = client.instructions
            else:  # The connection's own copy came from whichever user opened it.
                text = (await client.session.send_discover(client.protocol_version)).get('instructions')
            return exchange.credentials.redact_tokens(text) if isinstance(text, str) else None

        return await self._connections.request(route, Request(send=send, repeatable=True, is_listing=True))


def _is_shared_by_distinct_users(route: Route) -> bool:
    """Whether the list is shared by users whom the server can tell apart, and so may give different instructions."""
    may_differ = route.endpoint.is_http or route.endpoint.is_per_caller or callable(route.upstream.env)
    return route.upstream.catalog == 'shared' and may_differ


async def _ends_soon(task: asyncio.Task[Any]) -> bool:
    with move_on_after(_WAIT_FOR_A_FIRST_LIST):
        await asyncio.wait([task])
    return task.done()


async def _each(
    routes: Sequence[Route],
    known: Callable[[Route], ListResult | None],
    read: Callable[[Route], Coroutine[Any, Any, ListResult]],
) -> Lists:
    """Each route's list. Only those that are not `known` cost a task, and they are `read` side by side."""
    results: dict[str, ListResult] = {}
    for route in routes:
        if route.endpoint.failure is not None:
            results[route.name] = _result(None, route.endpoint.failure)
        elif (result := known(route)) is not None:
            results[route.name] = result
    missing = [route for route in routes if route.name not in results]
    for route, result in zip(missing, await gather([read(route) for route in missing]), strict=True):
        results[route.name] = result
    return [(route, results[route.name]) for route in routes]


def _hint_key(route: Route) -> Key:
    return *route.keys.hints, route.presentation


def _result(entry: Entry | None, error: UpstreamError | None) -> ListResult:
    return ListResult(None, None, error) if entry is None else ListResult(entry.listing, entry.instructions, error)
