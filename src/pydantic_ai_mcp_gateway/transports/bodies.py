"""Reads HTTP response bodies within a size limit, and hands them to the SDK as well-formed events."""

from __future__ import annotations

import asyncio
import re
import weakref
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from typing import Any

import anyio
import httpx2

from .._utils import decode
from .messages import read_exact, read_leniently, unreadable

_DRAIN_TIMEOUT = 0.05
_BUFFER_TIMEOUT = 2.0
_LARGE = 256 * 1024
_LONGEST_REST = 0.5
_EVENT_END = re.compile(rb'\n\r?\n|\r\r')
_FIELD = re.compile(rb'(?:\xef\xbb\xbf)?(data|event|id|retry|): ?')

_turns: weakref.WeakValueDictionary[int, asyncio.Lock] = weakref.WeakValueDictionary()


@dataclass(kw_only=True)
class BodyCallbacks:
    """What to call as a response body is read: when it is too large, when it ends, and for an SSE `endpoint` event."""

    on_excess: Callable[[], None]
    on_end: Callable[[], None]
    on_endpoint: Callable[[str], None]

    while_queued: Callable[[], AbstractContextManager[None]]
    """Spans a wait that is this process's doing, not the server's."""


def as_events(response: httpx2.Response, limit: int, callbacks: BodyCallbacks, *, is_reply: bool) -> httpx2.Response:
    """The response as an event stream, whatever it claims to be. The limit is for a whole reply, or for each event."""
    status = 200 if is_reply else response.status_code
    return _rebuilt(response, status, 'text/event-stream', stream=_Events(response, limit, callbacks, is_reply))


async def buffered(response: httpx2.Response, limit: int) -> httpx2.Response:
    """The response with as much of its body as comes promptly. Reading stops just past the limit."""
    chunks: Any = response.aiter_bytes()
    content = bytearray()
    try:
        with anyio.move_on_after(_BUFFER_TIMEOUT), suppress(httpx2.RequestError):
            while len(content) <= limit and (chunk := await anext(chunks, None)) is not None:
                content += chunk
    finally:
        await _close(chunks, response)
    return _rebuilt(response, response.status_code, response.headers.get('content-type', ''), content=bytes(content))


def _rebuilt(response: httpx2.Response, status: int, media_type: str, **body: Any) -> httpx2.Response:
    headers = [item for item in response.headers.raw if item[0].lower() not in (b'content-encoding', b'content-type')]
    headers.append((b'content-type', media_type.encode()))
    rebuilt = httpx2.Response(status, headers=headers, request=response.request, **body)
    rebuilt.next_request = response.next_request
    return rebuilt


async def _close(chunks: Any, response: httpx2.Response) -> None:
    with anyio.CancelScope(shield=True):
        with suppress(RuntimeError):  # Still being read by a task that is on its way out.
            await chunks.aclose()
        await response.aclose()


class _Events(httpx2.AsyncByteStream):
    """Whatever is not an event is gathered, and read as one message at the end. A plain JSON body is such a case."""

    def __init__(self, response: httpx2.Response, limit: int, callbacks: BodyCallbacks, is_reply: bool) -> None:
        self.response, self.limit, self.callbacks, self.is_reply = response, limit, callbacks, is_reply
        self.chunks: Any = response.aiter_bytes()
        self.pending, self.stray = bytearray(), bytearray()
        self.size = 0
        self.ended = False

    def __aiter__(self) -> AsyncIterator[bytes]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self

    async def __anext__(self) -> bytes:
        if self.ended:
            raise StopAsyncIteration
        try:
            chunk: bytes | None = await anext(self.chunks, None)
        except httpx2.RequestError:
            self.callbacks.on_end()
            if self.is_reply:
                raise
            raise StopAsyncIteration from None
        if chunk is None:
            await self._take_turn(len(self.pending) + len(self.stray))
            self.ended = True
            self.callbacks.on_end()
            return self._event(bytes(self.pending)) + self._last_words()
        self.size += len(chunk)
        events, searched = bytearray(), max(0, len(self.pending) - 2)
        self.pending += chunk
        while self.size <= self.limit or not self.is_reply:
            end = _EVENT_END.search(self.pending, searched)
            if (len(self.pending) if end is None else end.start()) > self.limit:
                break
            if end is None:
                return bytes(events)
            await self._take_turn(end.start())
            events += self._event(bytes(self.pending[: end.start()]))
            del self.pending[: end.end()]
            searched = 0
        self.ended = True
        self.callbacks.on_excess()
        raise StopAsyncIteration

    async def _take_turn(self, size: int) -> None:
        """A message is parsed in one piece. So large ones go singly, and after each, other tasks get twice its time."""
        if size < _LARGE:
            return
        loop = asyncio.get_running_loop()
        turn = _turns.setdefault(id(loop), asyncio.Lock())
        with self.callbacks.while_queued():
            await turn.acquire()
        began = loop.time()
        loop.call_soon(lambda: loop.call_later(min(2 * (loop.time() - began), _LONGEST_REST), turn.release))

    def _event(self, raw: bytes) -> bytes:
        if not _FIELD.match(raw.lstrip()) and b'\ndata:' not in raw:
            self.stray += raw + b'\n' if self.is_reply else b''
            return b''
        fields: dict[bytes, bytes] = {}
        for line in raw.splitlines():
            if field := _FIELD.match(line):
                continues = field[1] == b'data' and b'data' in fields
                fields[field[1]] = (fields[b'data'] + b'\n' if continues else b'') + line[field.end() :]
        kind, data = fields.get(b'event') or b'message', fields.get(b'data', b'')
        if kind == b'endpoint':
            self.callbacks.on_endpoint(decode(data))
            return b'event: endpoint\ndata: %s\n\n' % data
        resumption = b''.join(b'%s: %s\n' % (name, fields[name]) for name in (b'id', b'retry') if name in fields)
        events = self._messages(data, resumption) if data and kind in (b'message', b'error') else b''
        if not events and self.is_reply and kind in (b'message', b'error'):
            self.stray += data
        return events or (resumption and resumption + b'data:\n\n')

    def _messages(self, raw: bytes, prefix: bytes = b'') -> bytes:
        if read_exact(raw) is not None:
            lines = [b''.join(raw.splitlines())]  # In valid JSON, a line break can only be white space.
        else:
            mended = read_leniently(raw, self.response.charset_encoding, is_reply=self.is_reply)
            lines = [message.model_dump_json(by_alias=True, exclude_unset=True).encode() for message in mended]
        return b''.join(b'%sdata: %s\n\n' % (prefix, line) for line in lines)

    def _last_words(self) -> bytes:
        """The SDK reads this only if no event has answered the request."""
        stray = bytes(self.stray).removesuffix(b'\n')
        is_stream = 'text/event-stream' in self.response.headers.get('content-type', '').lower()
        if not self.is_reply or (is_stream and not stray.strip()):
            return b''  # The SDK resumes the stream, or reports that it broke.
        return self._messages(stray) or self._messages(unreadable(0, decode(stray)).model_dump_json().encode())

    async def aclose(self) -> None:
        try:
            if self.is_reply and not (self.ended or self.response.is_closed):
                # The SDK stops at the last event, just short of the end, and a socket left so cannot be used again.
                with anyio.move_on_after(_DRAIN_TIMEOUT), suppress(httpx2.HTTPError, httpx2.StreamError):
                    await anext(self.chunks, None)
        finally:
            await _close(self.chunks, self.response)
