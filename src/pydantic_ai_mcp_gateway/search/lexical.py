"""BM25F scores of a query over a combination of indexes."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

from . import lanes
from .corpus import Column
from .query import CLAUSE_EVENNESS, Query
from .text import PREFIX_MARK

BEST = lanes.LIMIT - 2 * lanes.STEP
"""No lane of a score vector is above this, and a query's best match is near it."""

_PREFIX_WEIGHT = 0.3
_CLAUSE_SHARE = 0.7
# Times the greatest impact this is below 2**23, which leaves eight bits for scaling the sum up to `BEST`.
_TOTAL_WEIGHT = 32_000


def score(query: Query, columns: Mapping[str, Column], size: int) -> int:
    """A vector (see `lanes`) of the scores of all `size` documents, given the columns of the query's terms."""
    if not columns:
        return 0
    weights = {
        term: math.log(1 + size / column.documents) * (_PREFIX_WEIGHT if term[0] == PREFIX_MARK else 1)
        for term, column in columns.items()
    }
    unit = _TOTAL_WEIGHT / math.fsum(weights.values())
    vectors = {term: column.impacts * math.ceil(weights[term] * unit) for term, column in columns.items()}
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
