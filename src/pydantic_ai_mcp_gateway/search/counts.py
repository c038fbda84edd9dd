"""How common a search's terms are, which is all that one set of indexes must know of another to rank like both."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

from .index import Index
from .query import parse
from .text import exact_term


@dataclass(frozen=True)
class TermCounts:
    """How many documents there are, and how many of them have each term of some queries."""

    documents: int = 0

    terms: dict[str, int] = field(default_factory=dict[str, int])
    """A term that no document has is left out."""

    similarity: dict[str, tuple[float, int]] = field(default_factory=dict[str, tuple[float, int]])
    """With an embedder: by query or clause, the sum of its similarities to documents, and how many those are."""

    @classmethod
    def of(cls, queries: Sequence[str], indexes: Sequence[Index]) -> Self:
        """Count in these indexes."""
        if not indexes:
            return cls()
        wanted = {term for query in parse(queries) for term in (exact_term(query.text), *query.terms)}
        terms = Counter[str]()
        for index in indexes:
            for term in index.postings.keys() & wanted:
                terms[term] += index.count(term)
        return cls(sum(map(len, indexes)), dict(sorted(terms.items())))

    def __add__(self, other: TermCounts) -> TermCounts:
        similarity = dict(self.similarity)
        for text, (total, count) in other.similarity.items():
            own_total, own_count = similarity.get(text, (0, 0))
            similarity[text] = own_total + total, own_count + count
        terms = Counter(self.terms) + Counter(other.terms)
        return TermCounts(self.documents + other.documents, dict(terms), similarity)

    def rarity(self, term: str) -> float:
        """The term's IDF. One that was not counted, as a word that a wrapper has added, is as rare as any."""
        return math.log(1 + max(1, self.documents) / self.terms.get(term, 1))
