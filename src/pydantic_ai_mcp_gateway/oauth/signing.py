"""Runs a request's auth flow."""

from __future__ import annotations

from collections.abc import AsyncGenerator
from contextlib import aclosing

import httpx2
from mcp.client.oauth import OAuthError

from .. import _compat
from .._utils import query_of, without_query
from .app import auth_for


class SigningFlow(httpx2.Auth):
    """Wraps the auth object of one request, and records the tokens that it sent and the server's last answer.

    The SDK's errors leave that answer out. It also tells the auth the upstream's URL with its query, which the SDK's
    transport is not given.
    """

    def __init__(self, auth: httpx2.Auth, url: str, *, public_only: bool) -> None:
        self._auth = auth_for(auth, url, public_only=public_only)
        self._url = url

        self.sent: list[str] = []
        """The `Authorization` header of each attempt. It is empty for one that had none."""

        self.response: httpx2.Response | None = None
        """The answer to the last attempt."""

    @property
    def token(self) -> str | None:
        """The bearer token of the last attempt."""
        header = self.sent[-1] if self.sent else ''
        return header.removeprefix('Bearer ') if header.startswith('Bearer ') else None

    async def async_auth_flow(self, request: httpx2.Request) -> AsyncGenerator[httpx2.Request, httpx2.Response]:
        """Yield each request that the wrapped flow asks for."""
        flow, asked = await self._start(request)
        async with aclosing(flow):
            while True:
                if asked is request:
                    self.sent.append(request.headers.get('authorization', ''))
                response = yield asked
                if asked is request:
                    self.response = response
                try:
                    asked = await flow.asend(response)
                except StopAsyncIteration:
                    return

    async def _start(
        self, request: httpx2.Request
    ) -> tuple[AsyncGenerator[httpx2.Request, httpx2.Response], httpx2.Request]:
        """Start the auth flow for the URL with its query, or without it if the auth object was made for that one."""
        if query_of(self._url):
            request.extensions[_compat.oauth.SERVER_URL] = self._url
            try:
                return (flow := self._auth.async_auth_flow(request)), await anext(flow)
            except OAuthError as error:
                if error.reason != 'wrong_server':
                    raise
            request.extensions[_compat.oauth.SERVER_URL] = without_query(self._url)
        return (flow := self._auth.async_auth_flow(request)), await anext(flow)
