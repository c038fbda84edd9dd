"""One event loop's connections: bounded in number, opened once for each key, and evicted only when idle."""

from __future__ import annotations

import asyncio
import copy
import time
import weakref
from collections.abc import AsyncGenerator, Callable, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace
from typing import Any, TypeVar

from mcp import types
from mcp.client.oauth import UserAuth

from .._utils import object_token
from ..client import BackChannel
from ..errors import LimitExceededError, UpstreamTimeoutError, UpstreamUnavailableError
from ..identity import Key, Route
from ..identity.credentials import fingerprint
from ..limits import Limits
from ..transports.sockets import Sockets
from .connection import Connection, ConnectionState, PoolServices
from .health import Era, Health
from .listening import can_listen, listen

T = TypeVar('T')

_TERMINATION_WAIT = 3.0


class Pool:
    """Owns every connection and background task of one gateway on one event loop."""

    def __init__(self, limits: Limits, health: Health, on_tools_changed: Callable[[str, str | None], None]) -> None:
        self.loop = asyncio.get_running_loop()
        self.holds = 0
        self.is_lasting = False
        """Whether a hold has spanned many runs. Only then is it worth subscribing to a server's changes."""
        self.shared_tasks: dict[object, asyncio.Task[Any]] = {}
        """By key, the tasks that `once` has started and that have not ended. Several callers may wait for each."""

        self.on_close = AsyncExitStack()
        """Closes this event loop's other resources, such as a Redis client, after the last task has ended."""

        self._limits, self._health = limits, health
        starting = asyncio.Semaphore(limits.max_starting)
        self._services = PoolServices(limits, health, Sockets(limits.max_catalogs), starting, on_tools_changed)
        self._slots = {name: asyncio.Semaphore(getattr(limits, name)) for name in ('max_processes', 'max_connections')}
        self._by_key: dict[Key, Connection] = {}
        self._keys: dict[Connection, Key] = {}
        self._processes: set[Connection] = set()
        self._with_changed_tools: set[Connection] = set()
        self._listers: weakref.WeakValueDictionary[Key, Connection] = weakref.WeakValueDictionary()
        """By the key of its list, the process that was last started to read that."""
        self._connection_tasks: set[asyncio.Task[None]] = set()
        self._listing_slots: weakref.WeakValueDictionary[str, asyncio.Semaphore] = weakref.WeakValueDictionary()
        self._closed = False

    def once(self, key: object, work: Callable[[], Coroutine[Any, Any, T]]) -> asyncio.Task[T]:
        """Return the running task for this key, or start one.

        It outlives the callers who wait for it, but not the pool.
        """
        if (task := self.shared_tasks.get(key)) is None or task.done():
            task = self.shared_tasks[key] = asyncio.create_task(work())

            def forget(task: asyncio.Task[Any]) -> None:
                if self.shared_tasks.get(key) is task:
                    del self.shared_tasks[key]
                if not task.cancelled():
                    # Its waiters may all have left, and asyncio would log an exception that nobody has read.
                    task.exception()

            task.add_done_callback(forget)
        return task

    def connected_since(self, route: Route) -> float | None:
        """When the route's connection was made, if a request would find it open."""
        connection = self._usable(_key(route, self._health.era(route.endpoint.key)))
        return connection.created if connection is not None and connection.state is ConnectionState.OPEN else None

    def would_start_process(self, route: Route) -> bool:
        """Whether a listing would have to start a stdio server."""
        return route.endpoint.kind == 'stdio' and self.connected_since(route) is None and not self._lister(route)

    def note_other_tools(self, route: Route) -> None:
        """The route's session lists other tools than before. If it has carried a call, that may have changed them."""
        if (connection := self._by_key.get(route.keys.session)) is not None and connection.calls:
            self._note_changed_tools(connection)

    def changed_session(self, route: Route) -> str | None:
        """A unique name for the route's session if the server has announced a tool change in it, or else `None`.

        Such a session may have tools that the user's other sessions lack, so its list is cached apart.
        """
        connection = self._by_key.get(route.keys.session) if self._with_changed_tools else None
        if (
            connection is None
            or connection not in self._with_changed_tools
            or connection.state is ConnectionState.CLOSING
        ):
            return None
        return object_token(connection)

    def close_if_unused(self, key: Key) -> None:
        """Close a conversation's HTTP session if it was only used to list, and nobody listens to it."""
        connection = self._by_key.get(key)
        if connection is None or connection.kind not in ('http', 'sse') or connection.scope != 'conversation':
            return
        if not (
            connection.leases
            or connection.calls
            or connection in self._with_changed_tools
            or connection.callbacks.has_listeners
        ):
            connection.stop()

    def retire_upstream(self, name: str) -> None:
        """Close an upstream's connections, each once its requests have ended."""
        for connection in list(self._keys):
            if connection.own.credentials.upstream == name:
                connection.retire()

    async def retire_if_in_other_roots(self, route: Route) -> None:
        """Retire the route's session if its server has taken the roots of a client that is not this one."""
        connection = self._by_key.get(route.keys.session)
        if connection is not None and await connection.callbacks.has_other_roots(route.caller):
            connection.retire()

    def close_conversation(self, conversation_id: str) -> None:
        """Close the sessions of a conversation that cannot go on."""
        for connection in list(self._keys):
            if connection.own.keys.conversation == conversation_id and not connection.is_stateless:
                connection.retire()

    def announce_new_roots(self, client: BackChannel) -> None:
        """Tell each upstream session that belongs to this client alone that the client's roots have changed."""
        for connection in self._keys:
            if connection.callbacks.sole_client is client:
                self.once(object(), connection.announce_new_roots)

    async def close_sessions_of(self, auth: UserAuth) -> None:
        """Close the sessions that use this user's sign-in, and wait briefly until they are terminated."""
        wanted = fingerprint(auth)
        auths = ((connection, connection.own.credentials.auth) for connection in self._keys)
        own = [connection for connection, its in auths if isinstance(its, UserAuth) and fingerprint(its) == wanted]
        for connection in own:
            connection.retire()
        if tasks := [it.task for it in own if it.task is not None and it.state is ConnectionState.CLOSING]:
            await asyncio.wait(tasks, timeout=_TERMINATION_WAIT)

    @asynccontextmanager
    async def turn_to_list(self, route: Route) -> AsyncGenerator[None]:
        """Wait for one of the server's `Limits.max_listing` slots.

        Without that bound, many new users at once would each open a socket to every upstream, and all time out.
        """
        if not route.endpoint.is_http or route.signs_in:
            yield
            return
        turns = self._listing_slots.setdefault(route.endpoint.key, asyncio.Semaphore(self._limits.max_listing))
        queued = turns.locked()
        async with turns:
            if queued and (outage := self._health.outage(route)) is not None:
                raise outage
            yield

    @asynccontextmanager
    async def lease(self, route: Route, *, may_borrow: bool = False) -> AsyncGenerator[Connection]:
        """Yield the route's connection, opening it if need be. It is not evicted before the block ends.

        With `may_borrow`, a caller who has no process gets another user's that has started alike and carried no call.
        """
        if self._closed:
            raise UpstreamUnavailableError(route.name, 'was disconnected, because the gateway has closed')
        era = self._health.era(route.endpoint.key)
        own = self._usable(_key(route, era))
        borrowed = self._lister(route) if own is None and may_borrow else None
        connection = own or borrowed or self._open(route, era)
        if may_borrow and own is None and not route.endpoint.is_http:
            self._listers[route.keys.own_list] = connection
        connection.leases += 1
        if borrowed is None:
            connection.callbacks.note_client(route.session_channel)
        try:
            self._make_room()
            await connection.settled.wait()
            if connection.failure is not None:
                raise copy.copy(connection.failure) from connection.failure.__cause__
            if borrowed is None:
                connection.take_credentials(route)
            if self.is_lasting and can_listen(connection, route):
                self.once(('listen', connection), lambda: listen(connection, route, self._services.on_tools_changed))
            yield connection
        finally:
            connection.leases -= 1
            connection.last_used = time.monotonic()
            if not connection.leases:
                # A process that has only listed is kept for the call that follows, or for others to borrow.
                is_spent = connection.is_for_one_request and (connection.calls or route.endpoint.is_http)
                if is_spent or connection.state not in (ConnectionState.OPENING, ConnectionState.OPEN):
                    connection.stop()
                self._make_room()

    async def close(self) -> None:
        """End every task and connection, and wait until they are gone."""
        self._closed = True
        shared_tasks = list(self.shared_tasks.values())
        for task in shared_tasks:
            task.cancel()
        for connection in list(self._keys):
            connection.stop()
        if tasks := [*shared_tasks, *self._connection_tasks]:
            await asyncio.wait(tasks)
        await self.on_close.aclose()

    def _usable(self, key: Key) -> Connection | None:
        connection = self._by_key.get(key)
        if connection is None or connection.is_usable:
            return connection
        return connection.retire()

    def _lister(self, route: Route) -> Connection | None:
        connection = self._listers.get(route.keys.own_list)
        return connection if connection is not None and connection.is_usable and not connection.calls else None

    def _note_changed_tools(self, connection: Connection) -> None:
        if not (connection.is_stateless or connection.scope == 'shared' or connection.state is ConnectionState.CLOSING):
            self._with_changed_tools.add(connection)

    def _open(self, route: Route, era: Era | None) -> Connection:
        # Trying a refused port again costs nothing, but a hang or a failed start would be paid for again.
        outage = self._health.outage(route)
        if outage is not None and (route.endpoint.kind == 'stdio' or isinstance(outage, UpstreamTimeoutError)):
            raise outage
        key = _key(route, era)

        def on_tools_changed(endpoint_key: str, user: str | None) -> None:
            if connection.calls or route.endpoint.is_http:  # What a process does as it starts, all that start alike do.
                self._note_changed_tools(connection)
            self._services.on_tools_changed(endpoint_key, user)

        services = replace(self._services, on_tools_changed=on_tools_changed)
        connection = self._by_key[key] = Connection(route, services, era)
        self._keys[connection] = key
        if connection.kind == 'stdio':
            self._processes.add(connection)
        stateless_key = route.keys.stateless_client

        def on_open() -> None:
            # Only the first handshake shows that a server keeps no sessions, and that all can share the connection.
            if connection.is_stateless and key != stateless_key:
                self._forget_key(connection)
                if self._usable(stateless_key) is None:
                    self._by_key[stateless_key], self._keys[connection] = connection, stateless_key
                else:
                    connection.retire()

        def on_end(task: asyncio.Task[None]) -> None:
            self._forget_key(connection)
            del self._keys[connection]
            self._processes.discard(connection)
            self._with_changed_tools.discard(connection)
            self._connection_tasks.discard(task)

        task = connection.start(self._admission(route.name, connection, route.timeout), on_open)
        self._connection_tasks.add(task)
        task.add_done_callback(on_end)
        return connection

    def _forget_key(self, connection: Connection) -> None:
        if self._by_key.get(self._keys[connection]) is connection:
            del self._by_key[self._keys[connection]]

    @asynccontextmanager
    async def _admission(self, upstream: str, connection: Connection, timeout: float) -> AsyncGenerator[None]:
        """Hold a slot under each limit that applies to the connection, waiting at most `timeout` for each."""
        async with AsyncExitStack() as stack:
            for limit, slots in self._slots.items():
                if limit == 'max_connections' or connection.kind == 'stdio':
                    try:
                        async with asyncio.timeout(timeout):
                            await stack.enter_async_context(slots)
                    except TimeoutError:
                        count = getattr(self._limits, limit)
                        reason = f'got no connection within {timeout:g} s: all {count} of `Limits.{limit}` are busy'
                        raise LimitExceededError(upstream, reason) from None
            yield

    def _make_room(self) -> None:
        """Stop idle connections while there are too many, the longest unused first.

        A session that has carried a call may hold state, so it is stopped only after all the others.
        """
        for connections, limit in (
            (self._processes, self._limits.max_processes),
            (self._keys, self._limits.max_connections),
        ):
            if len(connections) > limit:
                staying = [connection for connection in connections if connection.state is not ConnectionState.CLOSING]
                idle = [connection for connection in staying if not connection.leases]
                idle.sort(
                    key=lambda connection: (
                        connection.calls > 0 and not connection.is_stateless and connection.is_usable,
                        connection.last_used,
                    )
                )
                for connection in idle[: max(0, len(staying) - limit)]:
                    connection.stop()


def _key(route: Route, era: Era | None) -> Key:
    stateless = route.endpoint.kind == 'http' and isinstance(era, types.DiscoverResult)
    return route.keys.stateless_client if stateless else route.keys.session
