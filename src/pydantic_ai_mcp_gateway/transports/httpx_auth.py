"""Lets an `httpx.Auth` sign the requests of FastMCP, which runs on `httpx2`."""

from __future__ import annotations

from collections.abc import AsyncGenerator
from contextlib import aclosing

import httpx
import httpx2


class HttpxAuth(httpx2.Auth):
    """Runs an `httpx` auth flow, translating each request and response on the way."""

    def __init__(self, auth: httpx.Auth) -> None:
        self._auth = auth

    async def async_auth_flow(self, request: httpx2.Request) -> AsyncGenerator[httpx2.Request, httpx2.Response]:
        """Yield each request that the wrapped flow asks for."""
        first = httpx.Request(request.method, str(request.url), headers=request.headers.raw, content=request.content)
        async with aclosing(self._auth.async_auth_flow(first)) as flow:
            asked = await anext(flow)
            while True:
                response = yield httpx2.Request(
                    asked.method,
                    str(asked.url),
                    headers=asked.headers.raw,
                    content=await asked.aread(),
                    extensions=request.extensions,
                )
                # An event stream may never end, so it is not read on the flow's behalf.
                streams = response.headers.get('content-type', '').startswith('text/event-stream')
                wanted = not streams and (self._auth.requires_response_body or asked is not first)
                body = await response.aread() if wanted else b''
                headers = [item for item in response.headers.raw if item[0].lower() != b'content-encoding']
                try:
                    asked = await flow.asend(
                        httpx.Response(response.status_code, headers=headers, content=body, request=asked)
                    )
                except StopAsyncIteration:
                    return
