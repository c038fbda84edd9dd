"""The inverted index of one tool list."""

from __future__ import annotations

import asyncio
from array import array
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from time import perf_counter
from typing import NamedTuple

from .document import MAX_DESCRIPTION_CHARS, MAX_NAME_CHARS, Document, schema_text
from .text import STOP_TERMS, terms

MAX_IMPACT = 255
"""The impact of a term that saturates a document. An impact fits in a byte."""

_SLICE_SECONDS = 0.001
_SATURATION = 2.0
_DENSE_ONE_IN = 16


class _Field(NamedTuple):
    weight: float
    # BM25 takes the corpus's mean length here. A constant keeps an impact the same in every combination of indexes.
    usual_length: float
    length_penalty: float


_TOOL = _Field(3.0, 3, 0.5)
_UPSTREAM = _Field(2.0, 2, 0.5)
_DESCRIPTION = _Field(1.0, 15, 0.5)
_PARAMETERS = _Field(0.7, 25, 0.5)
_UPSTREAM_DESCRIPTION = _Field(0.3, 15, 0.5)


@dataclass(frozen=True, slots=True, weakref_slot=True, eq=False, repr=False)
class Index:
    """The searchable form of one tool list. It never changes, so users, threads and event loops can share it."""

    postings: Mapping[str, bytes | array[int]]
    """By term: one impact for each document if the term is common, else `position << 8 | impact` where it occurs."""

    names: Mapping[str, tuple[int, ...]]
    """The positions of the documents by case-folded `name`."""

    tools: Mapping[str, tuple[int, ...]]
    """The positions of the documents by case-folded `tool`."""

    summaries: Sequence[str]
    """For each document, the text that an embedder gets."""

    @classmethod
    async def build(cls, documents: Iterable[Document]) -> Index:
        """Index the documents, giving the event loop a turn about every millisecond."""
        pacer = Pacer()
        sparse: dict[str, array[int]] = {}
        names: dict[str, tuple[int, ...]] = {}
        tools: dict[str, tuple[int, ...]] = {}
        summaries: list[str] = []
        for position, document in enumerate(documents):
            for term, frequency in _frequencies(document).items():
                if (entries := sparse.get(term)) is None:
                    entries = sparse[term] = array('I')
                entries.append(position << 8 | (round(MAX_IMPACT * frequency / (frequency + _SATURATION)) or 1))
            names[document.name.casefold()] = (*names.get(document.name.casefold(), ()), position)
            tools[document.tool.casefold()] = (*tools.get(document.tool.casefold(), ()), position)
            summaries.append(document.name)
            if pacer.due():
                await pacer.pause()

        postings: dict[str, bytes | array[int]] = {}
        for term, entries in sparse.items():
            postings[term] = _compact(entries, len(summaries))
            if pacer.due():
                await pacer.pause()
        return cls(postings, names, tools, tuple(summaries))

    def __len__(self) -> int:
        return len(self.summaries)


class Pacer:
    """Shares the event loop during long work."""

    def __init__(self) -> None:
        self._deadline = perf_counter() + _SLICE_SECONDS

    def due(self) -> bool:
        """Whether this slice of time is used up."""
        return perf_counter() >= self._deadline

    async def pause(self) -> None:
        """Let other tasks run, and start a new slice."""
        await asyncio.sleep(0)
        self._deadline = perf_counter() + _SLICE_SECONDS


def _frequencies(document: Document) -> dict[str, float]:
    """BM25F's term frequencies: summed over the fields, each weighted and corrected for its length."""
    frequencies: dict[str, float] = {}
    for field, text in (
        (_TOOL, document.tool[:MAX_NAME_CHARS]),
        (_UPSTREAM, document.upstream[:MAX_NAME_CHARS]),
        (_DESCRIPTION, document.description[:MAX_DESCRIPTION_CHARS]),
        (_PARAMETERS, schema_text(document.parameters)),
        (_UPSTREAM_DESCRIPTION, document.upstream_description[:MAX_DESCRIPTION_CHARS]),
    ):
        counts = Counter(terms(text))
        length = sum(count for term, count in counts.items() if term not in STOP_TERMS)
        weight = field.weight / (1 + field.length_penalty * (length / field.usual_length - 1))
        for term, count in counts.items():
            frequencies[term] = frequencies.get(term, 0.0) + weight * count
    return frequencies


def _compact(entries: array[int], size: int) -> bytes | array[int]:
    if len(entries) * _DENSE_ONE_IN < size:
        return entries
    impacts = bytearray(size)
    for entry in entries:
        impacts[entry >> 8] = entry & 0xFF
    return bytes(impacts)
