"""Reads HTTP response bodies within a size limit."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from typing import Any

import anyio
import httpx2

from .surrogates import Mender

_DRAIN_TIMEOUT = 0.05
_BUFFER_TIMEOUT = 2.0


def bounded(
    response: httpx2.Response, limit: int, *, whole: bool, on_excess: Callable[[], None], on_end: Callable[[], None]
) -> httpx2.Response:
    """The response with a body that ends at the limit. Unless it is `whole`, the limit is for each line."""
    return _decoded(response, stream=_Body(response, limit, whole, on_excess, on_end))


async def buffered(response: httpx2.Response, limit: int) -> httpx2.Response:
    """The response with as much of its body as comes promptly. Reading stops just past the limit."""
    chunks: Any = response.aiter_bytes()
    content = bytearray()
    try:
        with anyio.move_on_after(_BUFFER_TIMEOUT), suppress(httpx2.RequestError):
            while len(content) <= limit and (chunk := await anext(chunks, None)) is not None:
                content += chunk
    finally:
        with anyio.CancelScope(shield=True):
            await chunks.aclose()
            await response.aclose()
    return _decoded(response, content=bytes(content))


def _decoded(response: httpx2.Response, **body: Any) -> httpx2.Response:
    headers = [item for item in response.headers.raw if item[0].lower() != b'content-encoding']
    decoded = httpx2.Response(response.status_code, headers=headers, request=response.request, **body)
    decoded.next_request = response.next_request
    return decoded


class _Body(httpx2.AsyncByteStream):
    def __init__(
        self,
        response: httpx2.Response,
        limit: int,
        whole: bool,
        on_excess: Callable[[], None],
        on_end: Callable[[], None],
    ) -> None:
        self.response, self.limit, self.whole = response, limit, whole
        self.on_excess, self.on_end = on_excess, on_end
        self.chunks: Any = response.aiter_bytes()
        self.size, self.mender = 0, Mender()

    def __aiter__(self) -> AsyncIterator[bytes]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self

    async def __anext__(self) -> bytes:
        try:
            chunk: bytes = await anext(self.chunks)
        except (StopAsyncIteration, httpx2.RequestError) as end:
            if isinstance(end, StopAsyncIteration) and (rest := self.mender.flush()):
                return rest
            self.on_end()
            if self.whole:
                raise
            raise StopAsyncIteration from None
        line_end = -1 if self.whole else chunk.find(b'\n')
        if self.size + (len(chunk) if line_end < 0 else line_end) > self.limit:
            self.whole = False
            self.on_excess()
            raise StopAsyncIteration
        self.size = self.size + len(chunk) if line_end < 0 else len(chunk) - chunk.rfind(b'\n')
        return self.mender.feed(chunk)

    async def aclose(self) -> None:
        try:
            if self.whole and not self.response.is_closed:
                # The SDK stops at the last event, just short of the end, and a socket left so cannot be used again.
                with anyio.move_on_after(_DRAIN_TIMEOUT), suppress(httpx2.HTTPError, httpx2.StreamError):
                    await anext(self.chunks, None)
        finally:
            with anyio.CancelScope(shield=True):
                with suppress(RuntimeError):  # Still being read by a task that is on its way out.
                    await self.chunks.aclose()
                await self.response.aclose()
