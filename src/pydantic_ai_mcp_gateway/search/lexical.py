"""BM25F scores of a query over a combination of indexes."""

from __future__ import annotations

import math
import weakref
from collections import OrderedDict, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from . import lanes
from .index import Index
from .query import CLAUSE_EVENNESS, Query
from .text import PREFIX_MARK, SYNONYM_MARK

BEST = lanes.LIMIT - 2 * lanes.STEP
"""No lane of a score vector is above this, and a query's best match is near it."""

RECENT_COMBINATIONS = 8
"""For how many combinations of indexes merged terms are remembered. That pays where a search spans hundreds."""

RECENT_BYTES = 8 << 20
"""About how much memory the terms of one combination may take."""

# What a term counts for, by its first character, beside the word itself.
_MARK_WEIGHTS = {PREFIX_MARK: 0.3, SYNONYM_MARK: 0.35}
_CLAUSE_SHARE = 0.7
# Times the greatest impact this is below 2**23, which leaves eight bits for scaling the sum up to `BEST`.
_TOTAL_WEIGHT = 32_000
_ENTRY_BYTES = 256


class Column(NamedTuple):
    """One term across the documents of a search."""

    impacts: bytearray
    """Its impact on each document. Searches share it, so it is only read."""

    vector: int
    """The same as a vector (see `lanes`)."""

    rarity: float
    """Its IDF."""


_ABSENT = Column(bytearray(), 0, 0)

Columns = Mapping[str, Column]
"""By term. Those that no document has are left out."""


def gather(terms: set[str], indexes: Sequence[Index], starts: Sequence[int]) -> Columns:
    """The columns of some terms, where the documents of `indexes[n]` are numbered from `starts[n]`.

    Only the terms asked for are merged, so a new combination of indexes costs next to no set-up.
    """
    recent = _recent_columns(tuple(map(weakref.ref, indexes)))
    columns = {term: column for term in terms if (column := recent.pop(term, None)) is not None}
    if new := terms - columns.keys():
        columns |= _merge(new, indexes, starts)
    recent.update(columns)
    with suppress(KeyError):  # another thread has emptied it
        while len(recent) * (5 * starts[-1] + _ENTRY_BYTES) > RECENT_BYTES:
            recent.popitem(last=False)
    return {term: column for term, column in columns.items() if column is not _ABSENT}


@lru_cache(maxsize=RECENT_COMBINATIONS)
def _recent_columns(_indexes: tuple[weakref.ref[Index], ...]) -> OrderedDict[str, Column]:
    """Least recently used first. Threads share them unlocked, as any may be lost."""
    return OrderedDict()


def _merge(terms: set[str], indexes: Sequence[Index], starts: Sequence[int]) -> dict[str, Column]:
    size = starts[-1]
    by_term: dict[str, bytearray] = defaultdict(lambda: bytearray(size))
    for index, start in zip(indexes, starts, strict=False):
        for term in index.postings.keys() & terms:
            index.write_impacts(term, by_term[term], start)
    return dict.fromkeys(terms, _ABSENT) | {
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
