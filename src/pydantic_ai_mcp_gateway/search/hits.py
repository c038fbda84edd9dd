"""What a search finds, and how much of it is worth a place in the prompt."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

NAMED = 10
"""How many matches are named after those that are loaded."""

_LOADED_FOR_ONE = 6
_LOADED_FOR_EACH = 3
_STRONG_SHARE = 0.3


class Hit(NamedTuple):
    """A document that matches a query: where it is among the indexes searched, and how well it matches."""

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

    by_name: bool = False
    """Whether the query is this document's `name`, and so asks for no other."""


def share_of_each(queries: int) -> int:
    """The most tools that each of so many queries loads, apart from its exact matches."""
    return _LOADED_FOR_EACH + (_LOADED_FOR_ONE - _LOADED_FOR_EACH) // max(1, queries)


def shortlist(hits: Sequence[Hit], limit: int, queries: int) -> int:
    """How many of the leading hits for so many `queries` are strong enough to load. It is at most `limit`.

    Each query gets a share of the places, and fills them with matches that score near its own best one. That best is
    taken from `hits`, so a tool that policy hides does not raise the bar.
    """
    share = share_of_each(queries)
    best: dict[int, float] = {}
    taken: Counter[int] = Counter()
    loaded = 0
    for count, hit in enumerate(hits[:limit], 1):
        taken[hit.query] += 1
        standard = best.setdefault(hit.query, math.inf if hit.by_name else hit.score)
        if hit.exact or taken[hit.query] == 1 or (taken[hit.query] <= share and hit.score >= _STRONG_SHARE * standard):
            loaded = count
    return loaded
