"""What FastMCP's check of `Host` and `Origin` leaves undone: letting browsers in, and saying why it refused."""

from __future__ import annotations

import fnmatch
import logging
from collections.abc import Sequence

from starlette.datastructures import Headers
from starlette.middleware import Middleware
from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Message, Receive, Scope, Send

logger = logging.getLogger('pydantic_ai_mcp_gateway')


def origin_middleware(allowed_origins: Sequence[str] | None) -> list[Middleware]:
    """The layers that go around FastMCP's check."""
    layers = [Middleware(_ExplainHostRefusal)]
    if allowed_origins:
        cors = Middleware(
            CORSMiddleware,
            allow_origin_regex='|'.join(fnmatch.translate(it.lower().rstrip('/')) for it in allowed_origins),
            allow_methods=['GET', 'POST', 'DELETE'],
            allow_headers=['*'],
            expose_headers=['Mcp-Session-Id', 'WWW-Authenticate'],
        )
        layers.append(cors)
    return layers


class _ExplainHostRefusal:
    """Logs the first refusal only, as anyone can cause more."""

    def __init__(self, app: ASGIApp) -> None:
        self._app, self._explained = app, False

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def watch(message: Message) -> None:
            if message.get('status') == 421 and not self._explained:
                self._explained = True
                logger.warning(
                    'Refused a request for the host %r. If that is a name of this gateway, give it as `--allowed-host` '
                    'or in `allowed_hosts`.',
                    Headers(scope=scope).get('host', '')[:200],
                )
            await send(message)

        await self._app(scope, receive, watch)
