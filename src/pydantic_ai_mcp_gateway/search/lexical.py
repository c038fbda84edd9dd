"""BM25F scores of a query over a combination of indexes."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from . import lanes
from .index import Index
from .query import CLAUSE_EVENNESS, Query
from .text import PREFIX_MARK, SYNONYM_MARK

BEST = lanes.LIMIT - 2 * lanes.STEP
"""No lane of a score vector is above this, and a query's best match is near it."""

# What a term counts for, by its first character, beside the word itself.
_MARK_WEIGHTS = {PREFIX_MARK: 0.3, SYNONYM_MARK: 0.35}
_CLAUSE_SHARE = 0.7
# Times the greatest impact this is below 2**23, which leaves eight bits for scaling the sum up to `BEST`.
_TOTAL_WEIGHT = 32_000


class Column(NamedTuple):
    """One term across the documents of a search."""

    impacts: bytearray
    """Its impact on each document."""

    vector: int
    """The same as a vector (see `lanes`)."""

    rarity: float
    """Its IDF."""


Columns = Mapping[str, Column]
"""By term. Those that no document has are left out."""


def gather(terms: set[str], indexes: Sequence[Index], starts: Sequence[int]) -> Columns:
    """The columns of some terms, where the documents of `indexes[n]` are numbered from `starts[n]`.

    Only the terms asked for are merged, so a new combination of indexes costs next to no set-up.
    """
    size = starts[-1]
    by_term: dict[str, bytearray] = defaultdict(lambda: bytearray(size))
    for index, start in zip(indexes, starts, strict=False):
        for term in index.postings.keys() & terms:
            index.write_impacts(term, by_term[term], start)
    return {
        term: Column(impacts, lanes.pack(impacts), math.log(1 + size / (size - impacts.count(0))))
        for term, impacts in by_term.items()
    }


def score(query: Query, columns: Columns, size: int) -> int:
    """A vector (see `lanes`) of the scores of all `size` documents."""
    weights = {term: columns[term].rarity * _MARK_WEIGHTS.get(term[0], 1) for term in query.terms if term in columns}
    if not weights:
        return 0
    unit = _TOTAL_WEIGHT / math.fsum(weights.values())
    vectors = {term: columns[term].vector * math.ceil(weight * unit) for term, weight in weights.items()}
    whole = sum(vectors.values())
    whole_peak = _peak(whole, size)

    # A tool that answers one sentence of a long query would lose to tools that share a word with each sentence.
    best_clause = 0
    for clause in query.clauses:
        if vector := sum(vectors.get(term, 0) for term in clause.terms):
            peak = _peak(vector, size)
            ceiling = _CLAUSE_SHARE * BEST * (peak / whole_peak) ** (1 - CLAUSE_EVENNESS)
            best_clause = lanes.maximum(best_clause, vector * int(ceiling / peak), size)
    whole_share = 1 - _CLAUSE_SHARE if best_clause else 1
    return whole * int(whole_share * BEST / whole_peak) + best_clause


def matches(scores: int, size: int) -> Iterator[tuple[int, float]]:
    """`(document, score from 0 to 1)` for every document with a score, best first."""
    rounded_up = scores + lanes.filled(lanes.STEP - 1, size)
    for document, steps in lanes.descending(rounded_up, size):
        yield document, steps * lanes.STEP / BEST


def _peak(vector: int, size: int) -> int:
    """A close upper bound of the lanes of a vector whose lanes are below 2**23."""
    _, steps = next(lanes.descending(vector << 8, size), (0, 0))
    return (steps + 1) * lanes.STEP >> 8
