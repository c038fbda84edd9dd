"""Whether a name in a rule nearly matches a real one. A wrong verdict here can withhold a tool, but never offer one."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from difflib import get_close_matches
from fnmatch import fnmatchcase

from ..schemas.arguments import letters

_ALIKE_WORDS = 0.75
_ALIKE_NAMES = 0.85


@functools.lru_cache(maxsize=4096)  # Each glob that matches nothing is compared with every tool of a list.
def words(name: str) -> tuple[str, ...]:
    """The words of a name in lower case, whether punctuation or capitals part them. A `*` is a word."""
    spaced: list[str] = []
    for before, char in zip(f' {name}', name, strict=False):
        if char.isupper() and before.islower():
            spaced.append(' ')
        if char.isalnum():
            spaced.append(char)
        else:
            spaced.append(' * ' if char == '*' else ' ')
    return tuple(''.join(spaced).casefold().split())


def nearly_matches(glob: str, name: str) -> bool:
    """Whether the glob would match, but for case, punctuation, the order of words or a slip in spelling.

    Names are compared word by word, because `get_user` is no slip for `set_user`.
    """
    if fnmatchcase(name.casefold(), glob.strip().casefold()):
        return True
    real = words(name)
    corrected = [_corrected(word, real) for word in words(glob)]
    if '*' in corrected:
        pattern = ''.join(word if word == '*' else f'<{word}>' for word in corrected)
        return fnmatchcase(''.join(f'<{word}>' for word in real), pattern)
    if len(corrected) == len(real):
        return sorted(corrected) == sorted(real)
    if _has_run(corrected, real) or corrected == list(real[:1]):
        return True  # It has another client's prefix or a second name beside this one, or lacks its `*`.
    return bool(get_close_matches(letters(glob), [letters(name)], cutoff=_ALIKE_NAMES))


def _has_run(given: list[str], real: Sequence[str]) -> bool:
    return len(real) > 1 and any(given[start : start + len(real)] == list(real) for start in range(len(given)))


def _corrected(word: str, real: Sequence[str]) -> str:
    """The real word of which this one is a misspelling, or else the word itself."""
    alike = get_close_matches(word, real, cutoff=_ALIKE_WORDS)
    with_swapped_letters = (it for it in real if it[0] == word[0] and sorted(it) == sorted(word))
    return alike[0] if alike else next(with_swapped_letters, word)
