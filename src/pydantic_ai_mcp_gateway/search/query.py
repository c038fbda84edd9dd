"""What is searched for."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

from .text import STOP_TERMS, compounds, phrase, split_name, terms, words

MAX_QUERIES = 16
"""How many queries of one search are read."""

MAX_QUERY_CHARS = 2_000
"""How much of a query is read."""

MAX_QUERY_TERMS = 160
"""How many distinct terms of a query are scored. Most words give two or three: a stem, a prefix and a synonym."""

MAX_CLAUSES = 8
"""How many sentences of a query are scored on their own. The rest count as part of the last."""

CLAUSE_EVENNESS = 0.75
"""How far a weak clause's best match is lifted towards the whole query's: 0 not at all, 1 all the way."""

_CLAUSE_END = re.compile(r'[.?!;]\s+|[\n。？！；]\s*')
# 'like' and 'help' are no stop words, as tools have such names.
_COURTESY = re.compile(r"(?:\bwould|['’]d) like\b|\bhelp (?:me|us)\b", re.IGNORECASE)
_QUOTES = ' \t\r\n\'"`‘’“”'


@dataclass(frozen=True, slots=True)
class Query:
    """A query, cut to the limits and split up."""

    text: str
    """The text without the quotes around it."""

    terms: Sequence[str]
    """Its distinct terms."""

    words: Sequence[Sequence[str]] = ()
    """For each distinct word that says something, its stem and then the looser terms that can stand in for it."""

    clauses: Sequence[Query] = ()
    """Its sentences, if it has several. Each may ask for another tool."""


def parse(queries: Sequence[str]) -> list[Query]:
    """The distinct queries that are not blank."""
    texts = dict.fromkeys(query[:MAX_QUERY_CHARS].strip(_QUOTES) for query in islice(queries, MAX_QUERIES))
    return [_parse(text) for text in texts if text]


def _parse(text: str) -> Query:
    wanted = (_content_terms(text) or list(dict.fromkeys(terms(words(text)))))[:MAX_QUERY_TERMS]
    wanted += [term for term in dict.fromkeys(compounds(text)) if term not in wanted]
    if whole := phrase(text):
        wanted.append(whole)
    sentences = _CLAUSE_END.split(text, maxsplit=MAX_CLAUSES - 1)
    if len(sentences) == 1:
        return Query(text, wanted, _content_words(text))
    clauses = [Query(sentence, found) for sentence in sentences if (found := _content_terms(sentence))]
    return Query(text, wanted, _content_words(text), clauses if len(clauses) > 1 else ())


def _content_words(text: str) -> list[list[str]]:
    parts = dict.fromkeys(part.casefold() for word in words(_COURTESY.sub(' ', text)) for part in split_name(word))
    found = [list(terms([part])) for part in islice(parts, MAX_QUERY_TERMS)]
    return [word for word in found if word and word[0] not in STOP_TERMS] or [word for word in found if word]


def _content_terms(text: str) -> list[str]:
    return [term for term in dict.fromkeys(terms(words(_COURTESY.sub(' ', text)))) if term not in STOP_TERMS]
