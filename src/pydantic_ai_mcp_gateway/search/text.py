"""Text to search terms."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import chain, pairwise

import snowballstemmer  # pyright: ignore[reportMissingTypeStubs]

MAX_WORD_CHARS = 64
"""A longer run of letters is read as several words."""

WORD_CACHE_SIZE = 32_768
"""How many words' terms are remembered. Stemming is the dearest step of indexing."""

PREFIX_MARK = '*'
"""Starts a term that is only the beginning of a word. Through it 'repo' meets 'repository', as stems do not."""

_PREFIX_CHARS = 4
_MAX_PHRASE_WORDS = 6

# Grammar and courtesy only. Words that tell tools apart, such as 'up', 'off', 'all' and 'not', are left out.
_STOP_WORDS = """
    a an the this that these those some any such each both either other another
    i me my mine myself we us our ours you your yours he him his she her it its they them their
    am is are was were be been being do does did doing have has had having
    can could may might must shall should will would
    what which who whom whose when where why how there here
    and or but so if then than as because while whether also too very just
    about at by for from in into of on onto to with within via
    s t d m ll re ve don
    please kindly thanks thank hi hello hey want need tell know let
"""
STOP_TERMS = frozenset(f' {word}' for word in _STOP_WORDS.split())
"""The terms of stop words. The leading space keeps them apart from stems: 'us' is one, 'using' is not."""

# Kana, Han and Hangul: scripts in which spaces do not mark the words.
_UNSPACED = '\u3040-\u30ff\u3400-\u4dbf\u4e00-\u9fff\uac00-\ud7af'
_WORD = re.compile(f'[^\\W_{_UNSPACED}]{{1,{MAX_WORD_CHARS}}}')
_NAME_WORD = re.compile(f'[^\\W_]{{1,{MAX_WORD_CHARS}}}')
_UNSPACED_RUN = re.compile(f'[{_UNSPACED}]+')
_ACCENT = re.compile('[\u0300-\u036f]')
_WORD_PART = re.compile(r'[A-Z]{2,}s(?![a-z])|[A-Z]+(?![^\dA-Z])|[A-Z]?[^\dA-Z]+|\d+')


def words(text: str) -> list[str]:
    """The words of a text, without accents. In an unspaced script every character and every pair is a word."""
    if text.isascii():
        return _WORD.findall(text)
    # One character can unfold into eighteen, which would undo the callers' limits.
    text = unicodedata.normalize('NFC', _ACCENT.sub('', unicodedata.normalize('NFKD', text)))[: 2 * len(text)]
    found: list[str] = _WORD.findall(text)
    for run in _UNSPACED_RUN.findall(text):
        found.extend(run)
        found.extend(map(''.join, pairwise(run)))
    return found


def terms(words: Iterable[str]) -> Iterator[str]:
    """The stems, prefixes and stop terms of some words, with repeats."""
    return chain.from_iterable(map(_word_terms, words))


def is_content(term: str) -> bool:
    """Whether a term stands for a word that is no stop word."""
    return term[0] not in (' ', PREFIX_MARK)


def phrase(text: str) -> str | None:
    """One term for the whole of a short text, stop words included: the same for 'get me' and `getMe`."""
    parts = split_name(text)
    return '=' + '|'.join(_term(part.casefold()) for part in parts) if 1 < len(parts) <= _MAX_PHRASE_WORDS else None


def exact_term(name: str) -> str:
    """The term that only this very name has."""
    return '@' + name.casefold()


def split_name(name: str) -> list[str]:
    """The parts of an identifier in any case style."""
    return [part for word in _NAME_WORD.findall(name) for part in _WORD_PART.findall(word)]


@lru_cache(maxsize=WORD_CACHE_SIZE)
def _word_terms(word: str) -> tuple[str, ...]:
    stems = [_term(part.casefold()) for part in _WORD_PART.findall(word)]
    prefixes = [_prefix(stem[:_PREFIX_CHARS]) for stem in stems if len(stem) >= _PREFIX_CHARS and stem.isalpha()]
    if len(stems) > 1:
        stems.append(_term(word.casefold()))  # 'GitHub' must also meet 'github'
    return (*stems, *prefixes)


@lru_cache(maxsize=WORD_CACHE_SIZE)
def _prefix(letters: str) -> str:
    """Cached so that all indexes hold the same string object, which is smaller and quicker to compare."""
    return PREFIX_MARK + letters


@lru_cache(maxsize=WORD_CACHE_SIZE)
def _term(word: str) -> str:
    if (stop := f' {word}') in STOP_TERMS:
        return stop
    if not (word.isascii() and word.isalpha()):
        return word
    # A stemmer holds state, so threads cannot share one; a new one is cheap.
    return snowballstemmer.stemmer('english').stemWord(word)  # pyright: ignore
