"""Serving as a process: safe defaults, and a shutdown that lets requests finish and leaves no child behind."""

from __future__ import annotations

import asyncio
import signal
from collections.abc import Callable, Iterable
from types import FrameType
from typing import Any

import fastmcp
from fastmcp import FastMCP
from fastmcp.server.http import StarletteWithLifespan
from starlette.middleware import Middleware
from starlette.types import ASGIApp, Receive, Scope, Send

from ..._utils import is_loopback
from ...core.gateway import Gateway
from ...errors import ConfigurationError
from ...upstream import Upstreams
from .origins import origin_middleware
from .sign_in import SignInPages
from .signals import handling

_DRAIN_TIMEOUT = 30.0


class GatewayServer(FastMCP[Any]):
    """The server that `create_gateway` returns: a `FastMCP` with safer defaults.

    It checks `Host` and `Origin`, refuses to listen beyond loopback without `auth`, and lets requests finish at
    shutdown.
    """

    gateway: Gateway
    reload: Callable[[Upstreams], None]
    """Serves other upstreams from now on, or raises and changes nothing."""

    end_streams: Callable[[], None]
    """Ends the streams on which clients listen for changes, which would otherwise hold up a shutdown."""

    note_hosts: Callable[[Iterable[str]], None]
    allow_unauthenticated = False
    is_draining = False
    has_early_sigterm = False
    """Whether a SIGTERM came before the web server was ready to handle it."""

    sign_in_pages: SignInPages | None = None

    def http_app(self, *args: Any, **options: Any) -> StarletteWithLifespan:
        """Take the arguments of `FastMCP.http_app`. `host_origin_protection` is on unless it is turned off here."""
        if options.get('host_origin_protection') is None:
            options['host_origin_protection'] = True
        self.note_hosts(options.get('allowed_hosts') or fastmcp.settings.http_allowed_hosts or ())
        app = super().http_app(*args, **options)
        app.user_middleware[:0] = [Middleware(_Drain, server=self), *origin_middleware(options.get('allowed_origins'))]
        if self.sign_in_pages is not None:
            app.router.default = self.sign_in_pages.catching_callbacks(app.router.default)
        return app

    async def run_http_async(self, *args: Any, **options: Any) -> None:
        """Take the arguments of `FastMCP.run_http_async`. An address other than loopback needs `auth`."""
        host = (args[2] if len(args) > 2 else options.get('host')) or fastmcp.settings.host
        hosts = [sock.getsockname()[0] for sock in options.get('sockets') or ()] or [host]
        if self.auth is None and not self.allow_unauthenticated and not all(map(is_loopback, hosts)):
            raise ConfigurationError(
                f'Anyone who can reach {hosts[0]} could use every upstream with its credentials. Pass `auth=`, or '
                '`allow_unauthenticated=True` if something in front of the gateway admits its users.'
            )
        options.setdefault('host_origin_protection', True)
        options['uvicorn_config'] = {'timeout_graceful_shutdown': 5, **(options.get('uvicorn_config') or {})}
        # Uvicorn raises the signal again as it returns, which would end the process before its upstreams are closed.
        try:
            with handling(signal.SIGTERM, self._note_sigterm):
                await super().run_http_async(*args, **options)
        finally:
            self.has_early_sigterm = False

    def _note_sigterm(self, _number: int, _frame: FrameType | None) -> None:
        self.has_early_sigterm = True

    async def run_stdio_async(self, *args: Any, **options: Any) -> None:
        """Take the arguments of `FastMCP.run_stdio_async`. A signal closes the upstreams before it ends the process."""
        loop, signals = asyncio.get_running_loop(), asyncio.Queue[int]()

        def note(number: int, _frame: FrameType | None) -> None:
            loop.call_soon_threadsafe(signals.put_nowait, number)

        async def close_and_die() -> None:
            number = await signals.get()
            await self.gateway.close()
            # Cancelling would wait for the thread that is reading stdin.
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

        async with self.gateway.held():
            watcher = asyncio.create_task(close_and_die())
            try:
                with handling(signal.SIGTERM, note), handling(signal.SIGINT, note):
                    await super().run_stdio_async(*args, **options)
            finally:
                watcher.cancel()


class _Drain:
    """ASGI middleware that delays SIGTERM until no request is running. The web server would cut streamed responses."""

    def __init__(self, app: ASGIApp, server: GatewayServer) -> None:
        self._app, self._server = app, server
        self._running = 0
        self._when_idle: Callable[[], None] | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope['type'] == 'lifespan':
            return await self._watch(scope, receive, send)
        counts = scope.get('method') == 'POST' and (b'mcp-method', b'subscriptions/listen') not in scope['headers']
        self._running += counts
        try:
            await self._app(scope, receive, send)
        finally:
            self._running -= counts
            if not self._running:
                self._stop()

    async def _watch(self, scope: Scope, receive: Receive, send: Send) -> None:
        loop, stop = asyncio.get_running_loop(), signal.getsignal(signal.SIGTERM)
        self._server.is_draining = False
        if not callable(stop):
            return await self._app(scope, receive, send)

        def drain(number: int, frame: FrameType | None) -> None:
            delay = _DRAIN_TIMEOUT if self._running and not self._server.is_draining else 0
            self._server.is_draining, self._when_idle = True, lambda: stop(number, frame)
            loop.call_soon_threadsafe(loop.call_later, delay, self._stop)

        with handling(signal.SIGTERM, drain):
            if self._server.has_early_sigterm:
                drain(signal.SIGTERM, None)
            await self._app(scope, receive, send)

    def _stop(self) -> None:
        stop, self._when_idle = self._when_idle, None
        if stop is not None:
            self._server.end_streams()
            stop()
