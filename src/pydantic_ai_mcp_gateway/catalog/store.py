"""Tool lists in a key-value store, for other processes. A store that is damaged or down costs speed only."""

from __future__ import annotations

import hashlib
import json
import time
from typing import Literal

from key_value.aio.protocols import AsyncKeyValue
from pydantic import BaseModel

from .._utils import StoreGuard
from .paging import RawList

_COLLECTION = 'pydantic_ai_mcp_gateway_catalog'
_LIFETIME = 24 * 3600
_TIMEOUT = 2.0


class StoredList(BaseModel):
    """One entry. Its key is a one-way digest of the server, the user and the credential."""

    version: Literal[1, 2]
    """Version 2 adds `skills`. A list without them is still written as version 1."""

    listed_at: float
    """Seconds since the epoch."""

    ttl: float | None
    instructions: str | None
    tools: str
    """JSON text, because stores may reorder keys, and the order of a schema's properties is part of the prompt."""

    skills: str = ''
    """JSON text too: the entries of `skills/list`."""

    sha256: str

    @classmethod
    def of(cls, pages: RawList, *, instructions: str | None) -> StoredList:
        """The entry for a list that has just been read."""
        tools = _as_text(pages)
        skills = '' if pages.skills is None else _as_text(pages.skills)
        return cls(
            version=2 if skills else 1,
            listed_at=time.time(),
            ttl=pages.ttl,
            instructions=instructions,
            tools=tools,
            skills=skills,
            sha256=_sum(tools + skills),
        )


class ListStore:
    """Reads and writes tool lists in the key-value store. It never raises: a failure counts as a missing entry."""

    def __init__(self, backend: AsyncKeyValue) -> None:
        self._backend = backend
        self._guard = StoreGuard(
            timeout=_TIMEOUT,
            warning='The catalogue store failed with %s; asking the upstreams instead.',
            warns_of_each_failure=False,
            pause_after=_TIMEOUT / 4,
        )

    async def load(self, key: str) -> tuple[StoredList, RawList] | None:
        """The entry and its list, unless it is missing, damaged or of an unknown version."""

        async def read() -> tuple[StoredList, RawList] | None:
            if (value := await self._backend.get(key, collection=_COLLECTION)) is None:
                return None
            entry = StoredList.model_validate(value)
            if _sum(entry.tools + entry.skills) != entry.sha256:
                raise ValueError('The checksum is wrong.')
            skills = RawList(list(json.loads(entry.skills))) if entry.skills else None
            return entry, RawList(list(json.loads(entry.tools)), entry.sha256, skills=skills)

        return await self._guard.run(read)

    async def save(self, key: str, entry: StoredList) -> None:
        """Write an entry that lasts a day."""
        value = entry.model_dump(exclude_defaults=True)
        await self._guard.run(lambda: self._backend.put(key, value, collection=_COLLECTION, ttl=_LIFETIME))

    async def forget(self, key: str) -> None:
        """Remove an entry."""
        await self._guard.run(lambda: self._backend.delete(key, collection=_COLLECTION))


def _as_text(pages: RawList) -> str:
    return json.dumps(list(pages.items), separators=(',', ':'))


def _sum(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
