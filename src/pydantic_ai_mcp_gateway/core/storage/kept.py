"""Keeps the whole text of results that were cut, so that their user's model can read on."""

from __future__ import annotations

import re
import secrets
import threading
from functools import partial
from typing import Any, Literal

from cachetools import LRUCache, TTLCache
from key_value.aio.protocols import AsyncKeyValue
from pydantic import BaseModel, Field, ValidationError

from ..._utils import StoreGuard, digest
from ...errors import InvalidRequestError, NotFoundError
from ...schemas.arguments import repair_arguments

READ_RESULT = 'read_result'
DESCRIPTION = 'Read more of a result that was cut, or look for a text in it.'
SCHEMA: dict[str, Any] = {
    'type': 'object',
    'properties': {
        'handle': {'type': 'string', 'description': 'From the notice at the end of the result.'},
        'offset': {'type': 'integer', 'minimum': 0, 'description': 'The character to start from.'},
        'find': {'type': 'string', 'description': 'Show only the places that have this text, in any case.'},
    },
    'required': ['handle'],
}

_COLLECTION = 'pydantic_ai_mcp_gateway_results'
_LIFETIME = 3600
_STORE_TIMEOUT = 5.0
_MAX_EACH = 32
_AROUND = 150


class _StoredResult(BaseModel):
    """One entry of the store. Its key is a one-way digest of the user and the handle."""

    version: Literal[1]
    text: str


class _ReadResultArguments(BaseModel):
    """The arguments of `read_result`."""

    handle: str
    offset: int = Field(0, ge=0)
    find: str = ''


class KeptResults:
    """Keeps the whole text of cut results for an hour, in memory and in the store, and answers `read_result`.

    A handle works only for the user whose call it came from, because the key is made of both.
    """

    def __init__(self, store: AsyncKeyValue | None, max_chars: int) -> None:
        self._store, self._share = store, max(1, max_chars // 8)
        self._lock = threading.Lock()
        self._texts = TTLCache[str, str](max_chars, _LIFETIME, getsizeof=len)
        self._by_user: LRUCache[str, list[str]] = LRUCache(max_chars // 1_000 + 1_000)
        self._guard = StoreGuard(
            timeout=_STORE_TIMEOUT,
            warning='The store failed with %s, so a kept result can be read only in the process that kept it.',
            pause_after=_STORE_TIMEOUT / 2,
        )

    async def keep(self, user: str, text: str) -> str:
        """Keep a text, and return its handle. A user who is over their share loses their own oldest results."""
        handle, dropped = secrets.token_hex(8), list[str]()
        key, text = digest(user, handle), text[: self._share]
        with self._lock:
            own = self._by_user[user] = [it for it in self._by_user.get(user, ()) if it in self._texts]
            while own and (
                len(own) >= _MAX_EACH or len(text) + sum(len(self._texts.get(it, '')) for it in own) > 2 * self._share
            ):
                dropped.append(own.pop(0))
                self._texts.pop(dropped[-1], None)
            own.append(key)
            self._texts[key] = text
        if self._store is not None:
            await self._guard.run(partial(_save, self._store, key, text, dropped))
        return handle

    async def read(self, user: str, arguments: dict[str, Any], limit: int) -> str:
        """Answer a call of `read_result` in about `limit` characters."""
        try:
            given = _ReadResultArguments.model_validate(repair_arguments(SCHEMA, arguments))
        except ValidationError as invalid:
            problem = invalid.errors()[0]
            raise InvalidRequestError(f'`{problem["loc"][0]}`: {problem["msg"]}.') from None
        text = await self._text(digest(user, given.handle))
        if given.find:
            return _places(text, given.find, given.offset, limit)
        end = min(len(text), given.offset + limit)
        rest = f'Read on from offset {end}.' if end < len(text) else 'That is the end of what was kept.'
        return f'{text[given.offset : end]}\n\n[Up to character {end:,} of {len(text):,}. {rest}]'

    async def _text(self, key: str) -> str:
        with self._lock:
            text = self._texts.get(key)
        if text is None and self._store is not None:
            text = await self._guard.run(partial(_load, self._store, key))
        if text is None:
            raise NotFoundError('No result is kept under that handle. It may have expired.')
        return text


async def _save(store: AsyncKeyValue, key: str, text: str, dropped: list[str]) -> None:
    await store.put(key, {'version': 1, 'text': text}, collection=_COLLECTION, ttl=_LIFETIME)
    for old in dropped:
        await store.delete(old, collection=_COLLECTION)


async def _load(store: AsyncKeyValue, key: str) -> str | None:
    stored = await store.get(key, collection=_COLLECTION)
    return None if stored is None else _StoredResult.model_validate(stored).text


def _places(text: str, wanted: str, offset: int, limit: int) -> str:
    places: list[str] = []
    size, shown_to, around = 0, 0, min(_AROUND, limit // 2)
    for match in re.compile(re.escape(wanted), re.I).finditer(text, offset):
        if match.end() > shown_to:
            if size >= limit:
                return '\n'.join([*places, f'[There are more. Look on from offset {match.start()}.]'])
            start, shown_to = max(0, match.start() - around), match.end() + around
            places.append(f'[At offset {start}:] {text[start:shown_to]}')
            size += len(places[-1])
    return '\n'.join(places) or 'The result does not have that text.'
