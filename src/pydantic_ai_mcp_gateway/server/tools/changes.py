"""Tells a client when its own list of tools has changed.

Each client has a `ListWatch`. An event that may have changed a list only wakes the watches that it concerns. Each then
builds its client's list again, and notifies the client if that differs. So a client learns nothing of other users, or
of tools that policy hides from it.
"""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Hashable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from cachetools import TTLCache
from fastmcp.server.dependencies import get_context
from fastmcp.server.middleware import CallNext, Middleware, MiddlewareContext
from mcp import MCPError, types
from mcp.server.context import ServerRequestContext
from mcp.server.subscriptions import InMemorySubscriptionBus, ListenHandler, ToolsListChanged

from ...core.access import Access
from ...core.gateway import Gateway
from ...errors import GatewayError
from ..clients.inbound import CallerFactory, has_expired
from ..clients.sessions import SessionChannel
from .exposure import Expose
from .offers import Offer, offer_for
from .results import as_mcp_errors

_MAX_WATCHES = 10_000
_LISTEN_WITHIN = 60.0
_PAUSE = 1.0
"""Seconds between two checks of one client's list, and before an upstream that was down is first tried again."""

_LONGEST_PAUSE = 300.0


class ListWatch:
    """Rebuilds one client's tool list whenever it is woken, and notifies the client if the list has changed."""

    def __init__(self, access: Access, offer: Offer, client: str) -> None:
        self._loop, self._woken = asyncio.get_running_loop(), asyncio.Event()
        self._client, self.known = client, offer.digest
        self.follow(access, offer)

    def follow(self, access: Access, offer: Offer) -> None:
        """Use this caller's credentials from now on, and wake for changes at this offer's upstreams."""
        self._access, self._is_incomplete = access.as_a_new_run(), offer.is_incomplete
        self.topics: set[Hashable] = {('client', self._client), *offer.topics}

    def wake(self) -> None:
        """Have the list made again, from any thread."""
        self._loop.call_soon_threadsafe(self._woken.set)

    async def run(self, make: Callable[[Access], Awaitable[Offer]], notify: Callable[[], Awaitable[None]]) -> None:
        """Check the list after each wake-up, until it can no longer be built, as when the client's token has expired.

        The client is then notified one last time, so that it lists again with new credentials.
        """
        retry_in = pause = _PAUSE
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(retry_in if self._is_incomplete else None):
                    await self._woken.wait()
            self._woken.clear()
            if has_expired(self._access.caller):
                return await notify()
            try:
                offer = await make(self._access.as_a_new_run())
            except GatewayError:
                return await notify()
            self.follow(self._access, offer)
            retry_in = min(retry_in * 2, _LONGEST_PAUSE) if offer.is_incomplete else _PAUSE
            if has_changed := offer.digest != self.known:
                self.known = offer.digest
                await notify()
            await asyncio.sleep(pause)
            # A list that is not cached and differs each time it is read would keep waking its own watch.
            pause = min(pause * 2, _LONGEST_PAUSE) if has_changed and self._woken.is_set() else _PAUSE


class ListChangeNotifier(Middleware):
    """Sends `tools/list_changed` to the clients of one served gateway.

    It owns a `ListWatch` for each session that has listed tools, and for each `subscriptions/listen` stream.
    """

    def __init__(self, gateway: Gateway, callers: CallerFactory, expose: Expose) -> None:
        self.count = 0
        """Goes up with each possible change, which shows whether one came while a list was being made."""

        self._callers = callers
        self._make = partial(offer_for, expose=expose)
        self._tasks: dict[ListWatch, asyncio.Task[None]] = {}
        self._streams: set[ListenHandler] = set()
        self._of_sessions: dict[SessionChannel, ListWatch] = {}
        self._last_listed = TTLCache[Hashable, str](_MAX_WATCHES, _LISTEN_WITHIN)
        gateway.on_change(self.wake)

    def wake(self, topic: Hashable = None) -> None:
        """Wake the watches that have this topic, or all of them."""
        self.count += 1
        for watch in list(self._tasks):
            if topic is None or topic in watch.topics:
                watch.wake()

    async def wake_client(self, access: Access) -> None:
        """Wake the watches of a caller whose list is known to have changed."""
        self.wake(('client', await access.client_key()))

    def close(self) -> None:
        """End every watch and every listening stream."""
        for task in list(self._tasks.values()):
            task.cancel()
        for stream in list(self._streams):
            stream.close()

    async def note_listing(self, access: Access, offer: Offer, count_before: int) -> None:
        """Record the list that a client has been given.

        A client with a session is notified from now on when it changes.
        """
        session = access.caller.client and access.caller.client.session
        if not isinstance(session, SessionChannel):
            self._last_listed[await _listing_key(access)] = offer.digest
            return
        client = await access.client_key()
        if session not in self._of_sessions:
            session.on_end.callback(self._end_session, session)
        if (watch := self._of_sessions.get(session)) is not None and watch in self._tasks:
            watch.follow(access, offer)
        else:
            watch = self._of_sessions[session] = ListWatch(access, offer, client)
            self._start(watch, partial(session.notify, types.ToolListChangedNotification()))
        if self.count != count_before or offer.digest != watch.known or offer.is_incomplete:
            watch.wake()

    async def listen(
        self, request: ServerRequestContext[Any, Any], params: types.SubscriptionsListenRequestParams
    ) -> types.SubscriptionsListenResult:
        """Serve `subscriptions/listen`, by which a client of protocol 2026-07-28 hears of changed tools."""
        if len(self._streams) >= _MAX_WATCHES:
            raise MCPError(types.INTERNAL_ERROR, 'Too many clients are listening. Try again later.')
        wanted = params.notifications.tools_list_changed
        params = params.model_copy(update={'notifications': types.SubscriptionFilter(tools_list_changed=wanted)})
        self._streams.add(stream := ListenHandler(bus := InMemorySubscriptionBus()))
        with ExitStack() as on_end:
            on_end.callback(self._streams.discard, stream)
            if wanted:
                with as_mcp_errors():
                    watch = await self._watch_for_stream(self._callers.of(get_context()), on_end)
                task = self._start(watch, partial(bus.publish, ToolsListChanged()))
                task.add_done_callback(lambda _: stream.close())
                on_end.callback(task.cancel)
            return await stream(request, params)

    async def on_discover(self, context: MiddlewareContext[Any], call_next: CallNext[Any, Any]) -> Any:
        """Declare that changes of prompts and resources are not announced.

        The SDK assumes that a server with `subscriptions/listen` announces every kind of change there.
        """
        result = await call_next(context)
        if isinstance(result, types.DiscoverResult):
            result.capabilities.prompts = types.PromptsCapability(list_changed=False)
            result.capabilities.resources = types.ResourcesCapability(subscribe=False, list_changed=False)
        return result

    async def _watch_for_stream(self, asking: Access, on_end: ExitStack) -> ListWatch:
        # Its sessions with upstreams last as long as the stream, so that it hears what they announce.
        access, count_before = Access(asking.gateway, replace(asking.caller, one_request=False)), self.count
        if asking.caller.one_request and asking.caller.conversation_id:
            on_end.callback(access.gateway.end_conversation, asking.caller.conversation_id)
        watch = ListWatch(access, offer := await self._make(access), await access.client_key())
        watch.known = self._last_listed.get(await _listing_key(asking), offer.digest)
        if self.count != count_before or offer.digest != watch.known:
            watch.wake()
        return watch

    def _start(self, watch: ListWatch, notify: Callable[[], Awaitable[None]]) -> asyncio.Task[None]:
        task = self._tasks[watch] = asyncio.create_task(watch.run(self._make, notify))
        task.add_done_callback(lambda _: self._tasks.pop(watch))
        return task

    def _end_session(self, session: SessionChannel) -> None:
        if (task := self._tasks.get(self._of_sessions.pop(session))) is not None:
            task.cancel()


async def _listing_key(access: Access) -> Hashable:
    """Links a client's `tools/list` to the stream that it opens next. A mix-up costs one needless notification."""
    caller = access.caller
    conversation = None if caller.one_request else caller.conversation_id
    return await access.client_key(), conversation, caller.client and caller.client.features
