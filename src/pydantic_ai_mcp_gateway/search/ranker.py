"""One ranking for several queries over several indexes."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pydantic_ai import Embedder

from .index import Index
from .text import STOP_TERMS, terms


class Hit(NamedTuple):
    """A document that matches."""

    segment: int
    position: int
    score: float
    exact: bool


class Ranker:
    """Ranks the documents of any combination of indexes."""

    def __init__(self, embedder: Embedder | None = None) -> None:
        self._embedder = embedder

    async def rank(self, queries: Sequence[str], indexes: Sequence[Index]) -> Iterator[Hit]:
        """All matches, best first."""
        hits: dict[tuple[int, int], Hit] = {}
        keys = [query.strip(' \'"`').casefold() for query in queries]
        for tables in ([index.names for index in indexes], [index.tools for index in indexes]):
            for key in keys:
                for segment, table in enumerate(tables):
                    for position in table.get(key, ()):
                        hits.setdefault((segment, position), Hit(segment, position, 1.0, True))
        wanted = set(terms(' '.join(queries)))
        scores: dict[tuple[int, int], float] = {}
        for term in sorted(wanted - STOP_TERMS or wanted):
            found: dict[tuple[int, int], int] = {}
            for segment, index in enumerate(indexes):
                entries = index.postings.get(term, b'')
                pairs = enumerate(entries) if isinstance(entries, bytes) else (divmod(e, 256) for e in entries)
                found.update(((segment, position), impact) for position, impact in pairs if impact)
            weight = math.log(1 + sum(map(len, indexes)) / (len(found) + 0.5))
            for key, impact in found.items():
                scores[key] = scores.get(key, 0.0) + weight * impact
        for key in sorted(scores, key=lambda key: (-scores[key], key)):
            hits.setdefault(key, Hit(*key, scores[key], False))
        return iter(hits.values())
