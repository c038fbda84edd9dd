"""Decides which of a schema's regular expressions a model provider is sent."""

from __future__ import annotations

import re
import warnings
from contextlib import nullcontext

_WARNED_OF = re.compile(r'\[\[|--|&&|~~|\|\||\(\?\(')
_END_OF_A_WIDE_RANGE = re.compile(r'-(?:[^\x00-\xff]|\\[uUN])')
_BUDGET = 50_000
"""For one schema, in characters. Compiling blocks the event loop, and a server chooses what is compiled."""

_COST_OF_A_WIDE_RANGE = 500
"""Python visits each code point of a range, which takes milliseconds for one that goes beyond Latin-1."""


class Patterns:
    """Judges the regular expressions of one schema, and counts those that must be dropped."""

    def __init__(self) -> None:
        self.dropped = 0
        self._budget = _BUDGET
        self._verdicts: dict[str, bool] = {}

    def keeps(self, pattern: str) -> bool:
        """Whether the pattern can stay in the schema. One that would take too long to check cannot."""
        if pattern not in self._verdicts:
            self._verdicts[pattern] = self._pay_for(pattern) and _compiles(pattern)
        self.dropped += not self._verdicts[pattern]
        return self._verdicts[pattern]

    def _pay_for(self, pattern: str) -> bool:
        cost = len(pattern) + _COST_OF_A_WIDE_RANGE * len(_END_OF_A_WIDE_RANGE.findall(pattern))
        if cost > self._budget:
            return False
        self._budget -= cost
        return True


def _compiles(pattern: str) -> bool:
    r"""Whether OpenAI takes the pattern. It refuses what Python cannot compile, such as `\p{L}`."""
    try:
        with warnings.catch_warnings(action='ignore') if _WARNED_OF.search(pattern) else nullcontext():
            re.compile(pattern)
    except (re.error, OverflowError, RecursionError, ValueError):
        return False
    return True
