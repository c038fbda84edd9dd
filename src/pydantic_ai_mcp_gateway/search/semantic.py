"""Similarity of meaning, fused with the lexical scores. Needs numpy."""

from __future__ import annotations

import asyncio
import logging
import threading
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from time import monotonic
from weakref import WeakKeyDictionary

import numpy as np
from pydantic_ai import Embedder

from . import lanes
from .index import Index
from .query import CLAUSE_EVENNESS, Query
from .vectors import Floats, StillEmbeddingError, VectorCache

EMBEDDING_BUDGET = 15.0
"""The seconds after which one search starts no more requests to the embedder. The next search carries on."""

PAUSE_AFTER_TIMEOUT = 30.0
"""The seconds for which an embedder that hung is left alone, so that not every search waits for it."""

DOCUMENT_CACHE_SIZE = 50_000
"""How many tools' vectors are kept by text, beside those of the indexes in use."""

QUERY_CACHE_SIZE = 1_024
"""How many queries' vectors are kept."""

_SEMANTIC_SHARE = 0.5
_CLAUSE_SHARE = 0.5
# A tool that shares no word with the query must be similar in itself, and stand out from the others.
_MIN_SIMILARITY = 0.15
_MIN_PROMINENCE = 0.4
# A smaller lead over the mean is noise, and is not scaled up to a full score.
_MIN_LEAD = 0.05

_logger = logging.getLogger('pydantic_ai_mcp_gateway')


class SemanticScorer:
    """Improves lexical rankings with an embedder, from any thread or event loop."""

    def __init__(self, embedder: Embedder) -> None:
        self._documents = VectorCache(embedder, 'document', DOCUMENT_CACHE_SIZE)
        self._queries = VectorCache(embedder, 'query', QUERY_CACHE_SIZE)
        self._lock = threading.Lock()
        self._matrices: WeakKeyDictionary[Index, Floats] = WeakKeyDictionary()
        self._paused_until = 0.0

    async def fuse(
        self, queries: Sequence[Query], lexical: Sequence[int], indexes: Sequence[Index]
    ) -> list[Iterator[tuple[int, float]]] | None:
        """Each query's `(document, score)` pairs, best first; `None` if the embedder is of no use just now."""
        if monotonic() < self._paused_until:
            return None
        deadline = monotonic() + EMBEDDING_BUDGET
        try:
            texts = (part.text for query in queries for part in (query, *query.clauses))
            vectors = await self._queries.get(texts, deadline)
            matrices = await self._embed([index for index in indexes if len(index)], deadline)
            return await asyncio.to_thread(
                lambda: [_fuse(*pair, vectors, matrices) for pair in zip(queries, lexical, strict=True)]
            )
        except StillEmbeddingError:
            reason = f'needs more than {EMBEDDING_BUDGET:g} s for these tools, and carries on in the next search'
        except TimeoutError:
            self._paused_until = monotonic() + PAUSE_AFTER_TIMEOUT
            reason = f'timed out, and is not used for {PAUSE_AFTER_TIMEOUT:g} s'
        except Exception as error:
            reason = f'failed with {type(error).__name__}'  # its text may hold a credential or a query
        _logger.warning('The embedder %s. Tools are ranked by their words alone.', reason)
        return None

    async def _embed(self, indexes: Sequence[Index], deadline: float) -> list[Floats]:
        with self._lock:
            matrices = {index: self._matrices[index] for index in indexes if index in self._matrices}
        if new := [index for index in indexes if index not in matrices]:
            vectors = await self._documents.get(chain.from_iterable(index.summaries for index in new), deadline)
            stacked = await asyncio.to_thread(lambda: {index: _stack(index.summaries, vectors) for index in new})
            matrices.update(stacked)
            with self._lock:
                self._matrices.update(stacked)
        return [matrices[index] for index in indexes]


def _stack(texts: Sequence[str], vectors: Mapping[str, Floats]) -> Floats:
    return np.stack([vectors[text] for text in texts])


def _fuse(
    query: Query, lexical: int, vectors: Mapping[str, Floats], matrices: Sequence[Floats]
) -> Iterator[tuple[int, float]]:
    parts = _stack([part.text for part in (query, *query.clauses)], vectors)
    similarity = np.concatenate([matrix @ parts.T for matrix in matrices]).T
    size = similarity.shape[1]

    # Models differ in how similar they find unrelated texts, so what counts is the lead over the mean.
    lead = similarity - similarity.mean(axis=1, keepdims=True) if size > 1 else similarity
    peaks = np.maximum(lead.max(axis=1, keepdims=True), _MIN_LEAD)
    prominence = lead / (peaks**CLAUSE_EVENNESS * peaks[0] ** (1 - CLAUSE_EVENNESS))
    semantic = prominence[0]
    if query.clauses:
        semantic = (1 - _CLAUSE_SHARE) * semantic + _CLAUSE_SHARE * prominence[1:].max(axis=0)

    by_words = np.frombuffer(lanes.unpack(lexical, size), dtype='<u4')
    scores = _SEMANTIC_SHARE * semantic + (1 - _SEMANTIC_SHARE) * by_words / max(by_words.max(), 1)
    by_meaning = ((similarity >= _MIN_SIMILARITY) & (prominence >= _MIN_PROMINENCE)).any(axis=0)
    documents = np.flatnonzero((by_words > 0) | by_meaning)
    ordered = documents[np.argsort(-scores[documents], kind='stable')]
    return ((int(document), float(scores[document])) for document in ordered)
