"""One ranking for several queries over several indexes."""

from __future__ import annotations

from bisect import bisect_right
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from ..errors import ConfigurationError
from . import lanes, lexical
from .corpus import Corpus
from .index import EXACT_NAME, EXACT_TOOL, Index
from .pacer import Pacer
from .query import parse
from .text import exact_term

if TYPE_CHECKING:
    from pydantic_ai import Embedder

    from .semantic import SemanticScorer

EXACT_SCORE = 2.0
"""The score of an exact name, above that of any other match."""

# Documents are numbered through all indexes of a search.
_Ranking = Iterator[tuple[int, float]]


class Hit(NamedTuple):
    """A document that matches."""

    segment: int
    """The position of its index among those searched."""

    position: int
    """Its position in that index."""

    score: float
    """About 1 for the best match of the query that found it; not comparable between queries."""

    exact: bool
    """Whether a query is this document's `name` or `tool`."""


class Ranker:
    """Ranks the documents of any combination of indexes. Threads and event loops can share one."""

    def __init__(self, embedder: Embedder | None = None) -> None:
        """Create a ranker.

        Args:
            embedder: Adds similarity of meaning to the ranking. When it fails or hangs, a search logs a warning and
                ranks by words alone.

        Raises:
            ConfigurationError: There is an embedder, but numpy is not installed.
        """
        self._semantic = None if embedder is None else _semantic_scorer(embedder)

    async def rank(self, queries: Sequence[str], indexes: Sequence[Index]) -> Iterator[Hit]:
        """Find all matches, each once, and put them in order as they are pulled.

        Exact matches of `name` come first, then those of `tool`. After that the queries take turns, each giving its
        best match that is still left. Ties keep the order of the indexes and of their documents.
        """
        indexes = tuple(indexes)
        corpus = Corpus.of(indexes)
        size = corpus.size
        parsed = parse(queries)
        if not (size and parsed):
            return iter(())

        pacer = Pacer()
        scores: list[int] = []
        named: list[int] = []
        for query in parsed:
            await pacer.tick()
            name = exact_term(query.text)
            columns = corpus.columns([name, *query.terms], indexes)
            if name in columns:
                named.append(columns.pop(name).impacts)
            scores.append(lexical.score(query, columns, size))
        fused = await self._semantic.fuse(parsed, scores, indexes) if self._semantic else None
        return _hits(named, fused or [lexical.matches(vector, size) for vector in scores], corpus)


def _semantic_scorer(embedder: Embedder) -> SemanticScorer:
    try:
        from .semantic import SemanticScorer
    except ImportError as error:
        raise ConfigurationError(
            'Searching with an embedder needs numpy. Install the `embeddings` extra: '
            '`pip install "pydantic-ai-mcp-gateway[embeddings]"`.'
        ) from error
    return SemanticScorer(embedder)


def _hits(named: Sequence[int], rankings: Sequence[_Ranking], corpus: Corpus) -> Iterator[Hit]:
    seen: set[int] = set()
    for exact, tier in (
        (True, [_marked(vector, EXACT_NAME, corpus.size) for vector in named]),
        (True, [_marked(vector, EXACT_TOOL, corpus.size) for vector in named]),
        (False, rankings),
    ):
        for document, score in _take_turns(tier, seen):
            segment = bisect_right(corpus.starts, document) - 1
            yield Hit(segment, document - corpus.starts[segment], score, exact)


def _marked(vector: int, mark: int, size: int) -> _Ranking:
    for document in lanes.find(vector, mark, size):
        yield document, EXACT_SCORE


def _take_turns(rankings: Iterable[_Ranking], seen: set[int]) -> _Ranking:
    """One document from each ranking in turn. A document in `seen` does not use up a turn."""
    waiting = deque(rankings)
    while waiting:
        ranking = waiting.popleft()
        for document, score in ranking:
            if document not in seen:
                seen.add(document)
                waiting.append(ranking)
                yield document, score
                break
