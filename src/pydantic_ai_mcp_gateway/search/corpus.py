"""A combination of indexes, seen as one list of documents."""

from __future__ import annotations

import threading
import weakref
from collections import OrderedDict
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate, compress
from typing import NamedTuple

from . import lanes
from .index import SIEVE_SIZE, Index

CORPUS_CACHE_SIZE = 8
"""For how many combinations of indexes recent terms are remembered."""

TERM_CACHE_BYTES = 4 << 20
"""About how much memory the remembered terms of one combination may take."""

_ENTRY_BYTES = 256


class Column(NamedTuple):
    """One term across a corpus."""

    impacts: int
    """A vector (see `lanes`) of its impact on each document."""

    documents: int
    """How many documents have it."""


class Corpus:
    """Numbers the documents of several indexes in a row. It merges no postings early, and keeps no index alive."""

    def __init__(self, indexes: Sequence[Index]) -> None:
        self.starts = (0, *accumulate(map(len, indexes)))
        self.size = self.starts[-1]
        self._sieves = b''.join(index.sieve for index in indexes)
        self._capacity = TERM_CACHE_BYTES // (4 * self.size + _ENTRY_BYTES)
        self._lock = threading.Lock()
        self._recent: OrderedDict[str, Column] = OrderedDict()

    @staticmethod
    def of(indexes: Sequence[Index]) -> Corpus:
        """The corpus of these indexes, shared with other recent searches of the same ones."""
        return _corpus(tuple(map(weakref.ref, indexes)))

    def columns(self, terms: Sequence[str], indexes: Sequence[Index]) -> dict[str, Column]:
        """The columns of those terms that occur. `indexes` are the ones that this corpus was made of."""
        with self._lock:
            columns = {term: self._recent[term] for term in terms if term in self._recent}
        columns.update({term: self._gather(term, indexes) for term in terms if term not in columns})
        with self._lock:
            for term, column in columns.items():
                self._recent[term] = column
                self._recent.move_to_end(term)
            while len(self._recent) > self._capacity:
                self._recent.popitem(last=False)
        return {term: column for term, column in columns.items() if column.documents}

    def _gather(self, term: str, indexes: Sequence[Index]) -> Column:
        # Most indexes lack most terms, so that test stays out of Python's loop.
        holders = compress(range(len(indexes)), self._sieves[hash(term) % SIEVE_SIZE :: SIEVE_SIZE])
        impacts = bytearray(self.size)
        for segment in holders:
            start, entries = self.starts[segment], indexes[segment].postings.get(term, ())
            if isinstance(entries, bytes):
                impacts[start : start + len(entries)] = entries
            else:
                for entry in entries:
                    impacts[start + (entry >> 8)] = entry & 0xFF
        documents = self.size - impacts.count(0)
        return Column(lanes.pack(impacts) if documents else 0, documents)


@lru_cache(maxsize=CORPUS_CACHE_SIZE)
def _corpus(references: tuple[weakref.ref[Index], ...]) -> Corpus:
    return Corpus([index for reference in references if (index := reference()) is not None])
