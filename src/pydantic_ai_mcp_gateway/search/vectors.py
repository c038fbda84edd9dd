"""Getting each text's vector from an embedder once. Needs numpy."""

from __future__ import annotations

import asyncio
import threading
from collections import OrderedDict, deque
from collections.abc import Iterable
from concurrent.futures import Future
from time import monotonic
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic_ai import Embedder

from .pacer import Pacer

BATCH_SIZE = 64
"""How many texts go into one request to the embedder."""

REQUEST_TIMEOUT = 15.0
"""The seconds that one request to the embedder may take."""

Floats = NDArray[np.float32]


class StillEmbeddingError(Exception):
    """The embedder works, but has not got through all texts in the time given. What it did is kept."""


class VectorCache:
    """Unit vectors by text, for any number of threads and event loops.

    There is no background task. A search claims a batch of the texts that it lacks and embeds them itself, and waits
    only for texts that another search has claimed, so concurrent searches share the work.
    """

    def __init__(self, embedder: Embedder, input_type: Literal['query', 'document'], max_size: int) -> None:
        self._embedder = embedder
        self._input_type: Literal['query', 'document'] = input_type
        self._max_size = max_size
        self._lock = threading.Lock()
        self._vectors: OrderedDict[str, Floats] = OrderedDict()
        self._claims: dict[str, Future[None]] = {}

    async def get(self, texts: Iterable[str], deadline: float) -> dict[str, Floats]:
        """The vectors of the texts. No request starts after `deadline`, a time of `monotonic`."""
        found: dict[str, Floats] = {}
        pacer = Pacer()
        missing = deque(texts)
        while missing:
            batch: list[str] = []
            busy: dict[str, Future[None]] = {}
            claim: Future[None] = Future()
            claim.set_running_or_notify_cancel()  # so that a waiter that is cancelled cannot cancel it
            try:
                while missing and len(batch) < BATCH_SIZE:
                    text = missing.popleft()
                    state = self._look_up_or_claim(text, claim)
                    if state is None:
                        batch.append(text)
                    elif not isinstance(state, Future):
                        found[text] = state
                    elif state is not claim:
                        busy[text] = state
                    await pacer.tick()
                if (batch or busy) and monotonic() >= deadline:
                    raise StillEmbeddingError
                async with asyncio.timeout(REQUEST_TIMEOUT):
                    if batch:
                        found.update(await self._embed(batch))
                    elif busy:
                        await asyncio.wrap_future(next(iter(busy.values())))
            finally:
                self._release(batch, claim)
            # If their search failed or was cancelled, these are claimed by this one in the next round.
            missing.extend(busy)
        return found

    def _look_up_or_claim(self, text: str, claim: Future[None]) -> Floats | Future[None] | None:
        """The text's vector, or the claim that is on it, or `None` after putting `claim` on it."""
        with self._lock:
            if (vector := self._vectors.get(text)) is not None:
                self._vectors.move_to_end(text)
                return vector
            if (other := self._claims.get(text)) is None:
                self._claims[text] = claim
            return other

    def _release(self, batch: list[str], claim: Future[None]) -> None:
        with self._lock:
            for text in batch:
                del self._claims[text]
        claim.set_result(None)

    async def _embed(self, batch: list[str]) -> dict[str, Floats]:
        # A lone surrogate is valid in JSON but not in UTF-8, and would fail this batch on every search.
        inputs = [text.encode(errors='replace').decode() for text in batch]
        result = await self._embedder.embed(inputs, input_type=self._input_type)
        matrix = np.array(result.embeddings, dtype=np.float32)
        if matrix.ndim != 2 or not np.isfinite(matrix).all():
            raise ValueError('The embedder did not return vectors of finite numbers.')
        matrix /= np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1e-12)
        # Copies, as a view would keep its whole batch in memory.
        vectors: dict[str, Floats] = {text: row.copy() for text, row in zip(batch, matrix, strict=True)}
        with self._lock:
            self._vectors.update(vectors)
            while len(self._vectors) > self._max_size:
                self._vectors.popitem(last=False)
        return vectors
