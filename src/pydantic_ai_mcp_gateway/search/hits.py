"""What a search finds, and how much of it is worth a place in the prompt."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

NAMED = 10
"""How many matches are named after those that are loaded."""

WEAK_COVERAGE = 0.8
"""A query that no loaded match covers this far may have no tool at all."""

_LOADED_FOR_ONE = 6
_LOADED_FOR_EACH = 3
_STRONG_SHARE = 0.3


class Hit(NamedTuple):
    """A document that matches."""

    segment: int
    """The position of its index among those searched."""

    position: int
    """Its position in that index."""

    score: float
    """About 1 for the best match of the query that found it, and more if exact; not comparable between queries."""

    exact: bool
    """Whether a query is this document's `name` or `tool`."""

    query: int = 0
    """Which query found it, counting the distinct ones that are not blank."""

    coverage: tuple[float, ...] = (1.0,)
    """For each of those queries, how much of its words the document has, from 0 to 1. Rare words count for more."""

    by_name: bool = False
    """Whether the query is this document's `name`, and so asks for no other."""


class Shortlist(NamedTuple):
    """What to do with the matches of a search."""

    loaded: int
    """How many of the leading ones are strong enough to load."""

    named: int
    """How many of the next ones are only named."""

    weak: bool
    """Whether some query has no good match. This errs towards yes, so it means "look further", not "give up"."""


def shortlist(hits: Sequence[Hit], limit: int) -> Shortlist:
    """Choose from the first `limit + NAMED` hits that the caller may see, in the order in which they were ranked.

    Each query has a share of places, and fills those for which it has a match near its own best. Its best is taken
    from `hits`, so a tool that policy hides sets no standard. No more than `limit` are loaded.
    """
    if not hits:
        return Shortlist(0, 0, weak=True)
    queries = len(hits[0].coverage)
    share = _LOADED_FOR_EACH + (_LOADED_FOR_ONE - _LOADED_FOR_EACH) // queries
    best: dict[int, float] = {}
    taken: Counter[int] = Counter()
    loaded = 0
    for count, hit in enumerate(hits[:limit], 1):
        taken[hit.query] += 1
        standard = best.setdefault(hit.query, math.inf if hit.by_name else hit.score)
        if hit.exact or taken[hit.query] == 1 or (taken[hit.query] <= share and hit.score >= _STRONG_SHARE * standard):
            loaded = count
    covered = [max((hit.coverage[query] for hit in hits[:loaded]), default=0) for query in range(queries)]
    return Shortlist(loaded, min(len(hits) - loaded, NAMED), weak=min(covered) < WEAK_COVERAGE)
