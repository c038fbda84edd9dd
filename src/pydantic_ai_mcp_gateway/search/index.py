"""The inverted index of one tool list."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .document import MAX_DESCRIPTION_CHARS, MAX_KEYWORDS, MAX_NAME_CHARS, Document, schema_text
from .pacer import Pacer
from .text import exact_term, is_content, phrase, split_name, terms, words

MAX_SUMMARY_CHARS = 600
"""How much of a description an embedder gets."""

EXACT_NAME = 2
"""In place of an impact, marks the `exact_term` of a document's `name`."""

EXACT_TOOL = 1
"""The same for its `tool`."""

_SATURATION = 2.5  # BM25's k1
_REPEAT_POWER = 0.7  # a word repeated in one field says less than a word found in two fields
_DENSE_ONE_IN = 16
_WORDS_PER_TICK = 32
_ENTRIES_PER_TICK = 4_096


class _Field(NamedTuple):
    """The BM25F parameters of one field of a document, such as its description."""

    weight: float
    # BM25 takes the corpus's mean length here. A constant keeps an impact the same in every combination of indexes.
    usual_length: float
    length_penalty: float  # BM25's b


_TOOL = _Field(3.0, 3, 0.75)
_UPSTREAM = _Field(2.0, 2, 0.5)
_KEYWORDS = _Field(2.0, 10, 0.0)  # one more example must not weaken the others
_DESCRIPTION = _Field(1.0, 15, 0.5)
_PARAMETERS = _Field(0.5, 25, 0.75)
_UPSTREAM_DESCRIPTION = _Field(0.3, 15, 0.5)


@dataclass(frozen=True, slots=True, weakref_slot=True, eq=False, repr=False)
class Index:
    """The searchable form of one tool list. It never changes, so users, threads and event loops can share it.

    It holds each term's *impact* on each document: BM25F's score without the IDF, scaled to 1..255. The IDF depends
    on the other indexes in a search, and is applied then.
    """

    postings: Mapping[str, bytes]
    """By term, where it occurs; `write_impacts` reads it.

    A common term has one byte for each document. A rare one has a 32-bit `position << 8 | impact` for each
    occurrence, and is always shorter. The garbage collector does not track bytes, so its pauses do not grow with them.
    """

    summaries: Sequence[str]
    """For each document, the text that an embedder gets."""

    keywords: Sequence[tuple[int, str]]
    """`(position, text)` for each keyword. It is embedded apart, since a model reads only the start of a summary."""

    @classmethod
    async def build(cls, documents: Iterable[Document]) -> Index:
        """Index the documents, giving the event loop a turn about every millisecond."""
        builder = _Builder()
        for document in documents:
            await builder.add(document)
        return cls(await builder.postings(), tuple(builder.summaries), tuple(builder.keywords))

    def __len__(self) -> int:
        return len(self.summaries)

    def count(self, term: str) -> int:
        """How many documents have this term."""
        entries = self.postings.get(term, b'')
        return len(entries) - entries.count(0) if len(entries) == len(self.summaries) else len(entries) // 4

    def write_impacts(self, term: str, impacts: bytearray, start: int) -> None:
        """Set `impacts[start + position]` for the documents that have this term."""
        entries = self.postings.get(term, b'')
        if len(entries) == len(self.summaries):
            impacts[start : start + len(entries)] = entries
        else:
            for entry in memoryview(entries).cast('I'):
                impacts[start + (entry >> 8)] = entry & 0xFF


class _Builder:
    """Collects the postings of an `Index`, one document at a time."""

    def __init__(self) -> None:
        self.summaries: list[str] = []
        self.keywords: list[tuple[int, str]] = []
        self._entries: dict[str, bytearray] = {}
        self._pacer = Pacer()
        self._upstream = ('', '')
        self._upstream_frequencies: dict[str, float] = {}

    async def add(self, document: Document) -> None:
        position = len(self.summaries)
        keywords = [keyword[:MAX_SUMMARY_CHARS] for keyword in document.keywords[:MAX_KEYWORDS]]
        frequencies = await self._frequencies(document, keywords)
        impacts = {term: int(255 * count / (count + _SATURATION)) + 1 for term, count in frequencies.items()}
        impacts[exact_term(document.tool)] = EXACT_TOOL
        impacts[exact_term(document.name)] = EXACT_NAME
        for term, impact in impacts.items():
            if (entries := self._entries.get(term)) is None:
                entries = self._entries[term] = bytearray()
            entries += (position << 8 | impact).to_bytes(4, sys.byteorder)
        title = ' '.join(split_name(f'{document.upstream[:MAX_NAME_CHARS]} {document.tool[:MAX_NAME_CHARS]}'))
        self.summaries.append(f'{title}: {document.description[:MAX_SUMMARY_CHARS]}')
        self.keywords += [(position, f'{title}: {keyword}') for keyword in keywords]
        await self._pacer.tick()

    async def postings(self) -> dict[str, bytes]:
        size = len(self.summaries)
        postings: dict[str, bytes] = {}
        while self._entries:  # emptied on the way, as freeing it all at the end would be one long step
            term, packed = self._entries.popitem()
            entries = memoryview(packed).cast('I')
            postings[term] = bytes(packed) if len(entries) * _DENSE_ONE_IN < size else await self._spread(entries, size)
            await self._pacer.tick()
        return postings

    async def _spread(self, entries: Sequence[int], size: int) -> bytes:
        impacts = bytearray(size)
        for start in range(0, len(entries), _ENTRIES_PER_TICK):
            for entry in entries[start : start + _ENTRIES_PER_TICK]:
                impacts[entry >> 8] = entry & 0xFF
            await self._pacer.tick()
        return bytes(impacts)

    async def _frequencies(self, document: Document, keywords: Sequence[str]) -> dict[str, float]:
        """BM25F's term frequencies: summed over the fields, each weighted and corrected for its length."""
        upstream = (document.upstream[:MAX_NAME_CHARS], document.upstream_description[:MAX_DESCRIPTION_CHARS])
        if upstream != self._upstream:
            self._upstream, self._upstream_frequencies = upstream, {}
            await self._count(upstream[0], _UPSTREAM, self._upstream_frequencies)
            await self._count(upstream[1], _UPSTREAM_DESCRIPTION, self._upstream_frequencies)
        frequencies = self._upstream_frequencies.copy()
        tool = document.tool[:MAX_NAME_CHARS]
        await self._count(tool, _TOOL, frequencies)
        await self._count(document.description[:MAX_DESCRIPTION_CHARS], _DESCRIPTION, frequencies)
        await self._count(' '.join(keywords)[:MAX_DESCRIPTION_CHARS], _KEYWORDS, frequencies)
        await self._count(schema_text(document.parameters), _PARAMETERS, frequencies)
        if whole_name := phrase(tool):
            frequencies[whole_name] = _TOOL.weight
        return frequencies

    async def _count(self, text: str, field: _Field, frequencies: dict[str, float]) -> None:
        if not (found := words(text)):
            return
        counts = Counter(terms(found[:_WORDS_PER_TICK]))
        for start in range(_WORDS_PER_TICK, len(found), _WORDS_PER_TICK):
            await self._pacer.tick()
            counts.update(terms(found[start : start + _WORDS_PER_TICK]))
        length = sum(count for term, count in counts.items() if is_content(term))
        weight = field.weight / (1 + field.length_penalty * (length / field.usual_length - 1))
        for term, count in counts.items():
            frequencies[term] = frequencies.get(term, 0.0) + weight * count**_REPEAT_POWER
