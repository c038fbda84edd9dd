"""The gateway's own record of paused calls: what a person was asked, and which of those calls have sent a write.

A history cannot be relied on for either. A browser may return it without its metadata, or return it twice.
"""

from __future__ import annotations

import threading
import uuid
from collections.abc import Sequence
from functools import partial
from typing import Any

from cachetools import LRUCache
from key_value.aio.protocols import AsyncKeyValue

from ..._utils import StoreGuard
from ...errors import NotApprovedError

_COLLECTION = 'pydantic_ai_mcp_gateway_ledger'
_LIFETIME = 30 * 24 * 3600
_STORE_TIMEOUT = 5.0
_MAX_BEGUN = 100_000

# These belong to the process, since an application may make a new gateway for the run that resumes.
_lock = threading.Lock()
_asked: LRUCache[str, dict[str, Any]] = LRUCache(20_000)
_begun: LRUCache[str, bool] = LRUCache(_MAX_BEGUN)


class Ledger:
    """Keeps the record in memory, and in the store if there is one. Its keys are digests, and so are its values."""

    def __init__(self, store: AsyncKeyValue | None) -> None:
        self._store = store
        self._guard = StoreGuard(
            timeout=_STORE_TIMEOUT, warning='The store failed with %s for the ledger of approvals.'
        )
        self._begun_without_an_id: LRUCache[str, bool] = LRUCache(_MAX_BEGUN)

    async def note_question(self, keys: Sequence[str], record: dict[str, Any]) -> None:
        """Keep the record of a pause under each of the keys."""
        with _lock:
            _asked.update(dict.fromkeys(keys, record))
        if self._store is not None:
            await self._guard.run(lambda: self._put([f'asked-{key}' for key in keys], record=record))

    async def question(self, keys: Sequence[str]) -> dict[str, Any] | None:
        """The record under the first of the keys that has one. The store's comes first, as it may be the later."""
        for key in keys:
            read = partial(self._get, f'asked-{key}', 'record')
            stored = None if self._store is None else await self._guard.run(read)
            with _lock:
                if record := stored or _asked.get(key):
                    return record
        return None

    async def begin(self, call: str, *, is_unique: bool) -> bool:
        """Note that a call is about to send a write, and say whether it is the first to do so under this key.

        A key that `is_unique` cannot come up again by chance, so it holds for all the process's gateways.

        Raises:
            NotApprovedError: The store has failed, so another process may have sent the write.
        """
        begun = _begun if is_unique else self._begun_without_an_id
        with _lock:
            if call in begun:
                return False
            begun[call] = True
        is_first = self._store is None or await self._guard.run(lambda: self._begin_in_store(call))
        if not is_first:  # From now on, the store says whether it has begun.
            with _lock:
                begun.pop(call, None)
        if is_first is None:
            raise NotApprovedError(
                "The call has not run, because the gateway's store has failed, and so cannot say whether it ran before."
            )
        return is_first

    async def take_back(self, call: str) -> None:
        """Undo `begin`, for a write that has provably not run."""
        if (store := self._store) is not None:
            await self._guard.run(lambda: store.delete(f'begun-{call}', collection=_COLLECTION))
        with _lock:
            _begun.pop(call, None)
            self._begun_without_an_id.pop(call, None)

    async def _begin_in_store(self, call: str) -> bool:
        """True for at most one of any number of processes, although a store can only read and write.

        This is Lamport's fast path: sign, close the door unless it is closed, and see whether the signature stands.
        """
        signature = uuid.uuid4().hex
        if await self._get(f'begun-{call}', 'by') is not None:
            return False
        await self._put([f'signed-{call}'], by=signature)
        if await self._get(f'begun-{call}', 'by') is not None:
            return False
        await self._put([f'begun-{call}'], by=signature)
        return await self._get(f'signed-{call}', 'by') == signature

    async def _put(self, keys: Sequence[str], **fields: object) -> None:
        assert self._store is not None
        for key in keys:
            await self._store.put(key, {'version': 1, **fields}, collection=_COLLECTION, ttl=_LIFETIME)

    async def _get(self, key: str, field: str) -> Any:
        assert self._store is not None
        stored = await self._store.get(key, collection=_COLLECTION)
        if stored is not None and stored['version'] != 1:
            raise ValueError('A later version of the package has written this.')
        return stored and stored[field]
