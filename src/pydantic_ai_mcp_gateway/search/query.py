"""What is searched for."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

from .text import STOP_TERMS, compounds, phrase, terms, words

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

    clauses: Sequence[Query] = ()
    """Its sentences, if it has several. Each may ask for another tool."""


def distinct_queries(queries: Sequence[str]) -> list[str]:
    """The queries that are searched for: each once, without quotes around it, and none that is blank."""
    texts = dict.fromkeys(query[:MAX_QUERY_CHARS].strip(_QUOTES) for query in islice(queries, MAX_QUERIES))
    return [text for text in texts if text]


def parse(queries: Sequence[str]) -> list[Query]:
    """The distinct queries, split up."""
    return [_parse(text) for text in distinct_queries(queries)]


def _parse(text: str) -> Query:
    wanted = (_content_terms(text) or list(dict.fromkeys(terms(words(text)))))[:MAX_QUERY_TERMS]
    wanted += [term for term in dict.fromkeys(compounds(text)) if term not in wanted]
    if whole := phrase(text):
        wanted.append(whole)
    sentences = _CLAUSE_END.split(text, maxsplit=MAX_CLAUSES - 1)
    if len(sentences) == 1:
        return Query(text, wanted)
    clauses = [Query(sentence, found) for sentence in sentences if (found := _content_terms(sentence))]
    return Query(text, wanted, clauses if len(clauses) > 1 else ())


def _content_terms(text: str) -> list[str]:
    return [term for term in dict.fromkeys(terms(words(_COURTESY.sub(' ', text)))) if term not in STOP_TERMS]
