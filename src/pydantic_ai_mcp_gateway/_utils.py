"""Small helpers that know nothing of MCP."""

from __future__ import annotations

import asyncio
import hashlib
import ipaddress
import logging
import math
import re
import threading
import time
import uuid
import weakref
from collections.abc import Awaitable, Callable, Collection, Coroutine, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar, cast

import anyio
import webencodings  # pyright: ignore[reportMissingTypeStubs]
from cachetools import LRUCache

K = TypeVar('K')
T = TypeVar('T')

logger = logging.getLogger('pydantic_ai_mcp_gateway')

_STORE_PAUSE = 30.0
_MAX_REMEMBERED_WARNINGS = 1_024
# What this matches goes into the keys of stored tool lists and the `resource` of stored sign-ins, so it cannot change.
_CREDENTIAL_NAME = re.compile(r'auth|token|(?<!idempotency-)key|secret|pass|cookie|credential|signature|jwt', re.I)

_object_tokens: dict[int, str] = {}


class Memo(Generic[K, T]):
    """A thread-safe LRU cache that makes a missing value on demand."""

    def __init__(self, size: int) -> None:
        self._lock = threading.Lock()
        self._values: LRUCache[K, T] = LRUCache(size)

    def get(self, key: K, make: Callable[[], T]) -> T:
        """The value, which is made if it is missing."""
        with self._lock:
            if (value := self._values.get(key)) is None:
                value = self._values[key] = make()
            return value


class WarnOnce:
    """A function that logs each distinct warning once. An object that wants its own count makes its own instance."""

    def __init__(self) -> None:
        self._logged: set[tuple[str, ...]] = set()

    def __call__(self, message: str, *args: str) -> None:
        """Log the warning, unless this instance has done so with the same arguments."""
        if not self.has_logged(message, *args):
            if len(self._logged) >= _MAX_REMEMBERED_WARNINGS:  # Tenants may choose the names in a warning.
                self._logged.clear()
            self._logged.add((message, *args))
            logger.warning(message, *args)

    def has_logged(self, message: str, *args: str) -> bool:
        """Whether a call with these arguments would log nothing."""
        return (message, *args) in self._logged


warn_once = WarnOnce()
"""Logs a warning once for the whole process."""


@dataclass(kw_only=True)
class StoreGuard:
    """Runs operations on a key-value store that the gateway can do without, so that its failure fails no request."""

    timeout: float
    """Seconds for one operation."""

    warning: str | None = None
    """Logged after a failure. Its `%s` is only the error's type, as a driver's message may quote the store's URL."""

    warns_of_each_failure: bool = True
    """If false, the warning is not repeated until an operation has succeeded."""

    pause_after: float = math.inf
    """After a failure that took at least this many seconds, operations are skipped for half a minute."""

    _paused_until: float = field(default=0.0, init=False)
    _is_failing: bool = field(default=False, init=False)

    async def run(self, operation: Callable[[], Awaitable[T]]) -> T | None:
        """The operation's result, or `None` if it has failed, timed out or been skipped."""
        started = time.monotonic()
        if started < self._paused_until:
            return None
        try:
            async with asyncio.timeout(self.timeout):
                result = await operation()
        except Exception as error:
            if time.monotonic() - started >= self.pause_after:
                self._paused_until = time.monotonic() + _STORE_PAUSE
            if self.warning is not None and (self.warns_of_each_failure or not self._is_failing):
                logger.warning(self.warning, type(error).__name__)
            self._is_failing = True
            return None
        self._is_failing = False
        return result


async def gather(work: Sequence[Coroutine[Any, Any, T]]) -> list[T]:
    """Like `asyncio.gather`, but no task outlives a failure, and the first error is raised as itself."""
    if len(work) <= 1:
        return [await item for item in work]
    # Before Python 3.13, a `TaskGroup` whose task fails leaves its caller marked as cancelled, which ends a later run.
    tasks = [asyncio.create_task(item) for item in work]
    try:
        return await asyncio.gather(*tasks)
    except BaseException:
        for task in tasks:
            task.cancel()
        with anyio.CancelScope(shield=True):
            await asyncio.wait(tasks)
        raise


def digest(*parts: object) -> str:
    """A short, one-way key for plain data."""
    return hashlib.blake2b(repr(parts).encode(), digest_size=16).hexdigest()


def leaves(value: object, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], object]]:
    """The plain values in JSON data, each with the keys that lead to it. A list's items share its keys."""
    if isinstance(value, dict):
        for key, item in cast(dict[str, object], value).items():
            yield from leaves(item, (*path, key))
    elif isinstance(value, list):
        for item in cast(list[object], value):
            yield from leaves(item, path)
    else:
        yield path, value


def object_token(value: object) -> str:
    """A name for an object that, unlike its `id`, no later object and no other process can have."""
    key = id(value)
    if key not in _object_tokens:
        try:
            weakref.finalize(value, _object_tokens.pop, key, None)
        except TypeError:
            return uuid.uuid4().hex
    return _object_tokens.setdefault(key, uuid.uuid4().hex)


def printable(text: str, *, keep: str = '') -> str:
    """Spell out escape codes, direction marks and every other character that cannot be seen, but those in `keep`."""
    if text.isprintable():
        return text
    return ''.join(char if char.isprintable() or char in keep else ascii(char)[1:-1] for char in text)


def is_credential(name: str) -> bool:
    """Whether a name is one of those that stored keys treat as a credential's."""
    return _CREDENTIAL_NAME.search(name) is not None


def decode(raw: bytes, charset: str | None = None) -> str:
    """The text, as a browser reads it: by its byte order mark, its charset or as UTF-8. A bad byte becomes U+FFFD."""
    library: Any = webencodings
    return library.decode(raw, library.lookup(charset or '') or library.UTF8)[0]


def without_query(url: str) -> str:
    """The URL up to its question mark."""
    return url.partition('?')[0]


def query_of(url: str) -> str:
    """What follows the URL's question mark."""
    return url.partition('?')[2]


def described(value: object) -> str:
    """A wrong value, for an error. Only plain data is quoted: any other object may be a context, with its tokens."""
    items = cast(Collection[object], value) if isinstance(value, list | tuple | set | frozenset) else [value]
    if all(isinstance(item, str | int | float | None) for item in items):
        return repr(cast(object, value))
    return type(cast(object, value)).__name__


def is_loopback(host: str) -> bool:
    """Whether only this machine can reach the address."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == 'localhost'
