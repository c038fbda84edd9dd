"""Similarity of meaning, fused with the lexical scores. Needs numpy."""

from __future__ import annotations

import asyncio
import logging
import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from time import monotonic

import numpy as np
from pydantic_ai import Embedder

from .._utils import logger
from ..errors import ConfigurationError
from . import lanes
from .counts import TermCounts
from .index import Index
from .local import LocalEmbeddingModel
from .pacer import in_thread
from .query import CLAUSE_EVENNESS, Query
from .storage import Backend, Floats, Model
from .vectors import BATCH_SIZE, POLL_SECONDS, NotReadyError, ToolVectors, embed, remember

WAIT_SECONDS = 10.0
"""How long a search waits for its tools to be embedded, before it ranks by words.

With the local model the time counts from when the work began, so only the first searches wait.
"""

PAUSE_SECONDS = 30.0
"""How long an embedder that hung or could not be loaded is left alone, so that not every search waits for it."""

RECENT_QUERIES = 1_024
"""How many queries' vectors are kept. They are never stored."""

_SEMANTIC_SHARE = 0.5
_CLAUSE_SHARE = 0.5
# A tool that shares no word with the query must be similar in itself, and stand out from the others.
_MIN_SIMILARITY = 0.15
_MIN_PROMINENCE = 0.4
# A smaller lead over the mean is noise, and is not scaled up to a full score.
_MIN_LEAD = 0.05


class SemanticScorer:
    """Improves lexical rankings with an embedder, from any thread or event loop."""

    def __init__(self, embedder: Embedder, *, on_disk: bool) -> None:
        self._embedder = embedder
        self._local = embedder.model if isinstance(embedder.model, LocalEmbeddingModel) else None
        self._tools = ToolVectors(embedder, on_disk=on_disk, in_background=self._local is not None)
        self._lock = threading.Lock()
        self._queries: OrderedDict[str, Floats] = OrderedDict()
        self._model = Model('', 0)  # known from the answer to the first query
        self._deadline = self._paused_until = 0.0

    async def prepare(self, indexes: Sequence[Index], store: Backend | None, report: Callable[[str], object]) -> None:
        """See `Ranker.prepare`."""
        last = ''

        def report_changes(line: str) -> None:
            nonlocal last
            if line != last:
                report(last := line)

        try:
            await self._vectors(['tool'], [index for index in indexes if len(index)], store, math.inf, report_changes)
        except ConfigurationError:
            raise
        except Exception as error:
            raise ConfigurationError(
                f'The embedder failed with {type(error).__name__}. Check its name, key and connection, '
                'or leave it out to search by words.'
            ) from error
        self._paused_until = 0.0

    async def fuse(
        self,
        queries: Sequence[Query],
        lexical: Sequence[int],
        indexes: Sequence[Index],
        store: Backend | None,
        *,
        given: TermCounts,
        own: TermCounts,
    ) -> list[Iterator[tuple[int, float]]] | None:
        """Each query's `(document, score)` pairs, best first; `None` if the embedder is of no use just now.

        The similarities of these indexes are noted in `own`. Those that are `given` take their place in the mean.
        """
        if monotonic() < self._paused_until:
            return None
        if not (self._local and (self._local.is_loading or self._tools.is_working)):
            self._deadline = monotonic() + WAIT_SECONDS
        indexes = [index for index in indexes if len(index)]
        level = logging.WARNING
        try:
            texts = [part.text for query in queries for part in (query, *query.clauses)]
            vectors, matrices = await self._vectors(texts, indexes, store, self._deadline, lambda _: None)
            return await in_thread(
                lambda: [
                    _fuse(query, scores, _similarity(query, vectors, indexes, matrices), given, own)
                    for query, scores in zip(queries, lexical, strict=True)
                ]
            )
        except NotReadyError:
            level = logging.INFO if self._local else level
            reason = (
                f'The embedder is not ready, and carries on in the {"background" if self._local else "next search"}.'
            )
        except ConfigurationError as error:
            self._paused_until = monotonic() + PAUSE_SECONDS
            reason = str(error)
        except TimeoutError:
            self._paused_until = monotonic() + PAUSE_SECONDS
            reason = f'The embedder timed out, and is not used for {PAUSE_SECONDS:g} s.'
        except Exception as error:
            reason = f'The embedder failed with {type(error).__name__}.'  # its text may hold a credential or a query
        logger.log(level, '%s Tools are ranked by their words alone.', reason)
        return None

    async def _vectors(
        self,
        queries: Sequence[str],
        indexes: Sequence[Index],
        store: Backend | None,
        deadline: float,
        report: Callable[[str], object],
    ) -> tuple[dict[str, Floats], list[Floats]]:
        """The vectors of the queries and the matrices of the indexes."""
        if self._local:
            loading = self._local.load()
            while not loading.done():
                report(self._local.status)
                if monotonic() >= deadline:
                    raise NotReadyError
                await asyncio.sleep(POLL_SECONDS)
            loading.result()
        # Queries go first: the answer tells which model this is, and so which stored vectors are its own.
        vectors = {text: vector for text in queries if (vector := self._queries.get(text)) is not None}
        lacking = [text for text in dict.fromkeys(queries) if text not in vectors]
        for start in range(0, len(lacking), BATCH_SIZE):
            self._model, new = await embed(self._embedder, lacking[start : start + BATCH_SIZE], 'query')
            vectors |= new
            with self._lock:
                remember(self._queries, new, RECENT_QUERIES)
        return vectors, await self._tools.matrices(indexes, self._model, store, deadline, report)


def _similarity(
    query: Query, vectors: Mapping[str, Floats], indexes: Sequence[Index], matrices: Sequence[Floats]
) -> Floats:
    """A row for the query and one for each clause, by document. A document is as near as its nearest text."""
    parts = np.stack([vectors[part.text] for part in (query, *query.clauses)]).T
    blocks: list[Floats] = []
    for index, matrix in zip(indexes, matrices, strict=True):
        block = matrix @ parts
        if index.keywords:
            block, of_keywords = block[: len(index)], block[len(index) :]
            np.maximum.at(block, [position for position, _ in index.keywords], of_keywords)
        blocks.append(block)
    return np.concatenate(blocks).T


def _fuse(
    query: Query, lexical: int, similarity: Floats, given: TermCounts, own: TermCounts
) -> Iterator[tuple[int, float]]:
    size = similarity.shape[1]

    # Models differ in how similar they find unrelated texts, so what counts is the lead over the mean.
    lead = similarity.copy()
    for row, part in zip(lead, (query, *query.clauses), strict=True):
        own.similarity[part.text] = float(row.sum()), size
        total, count = given.similarity.get(part.text, own.similarity[part.text])
        if count > 1:
            row -= total / count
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
