"""Text to search terms."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Iterator
from functools import cache, lru_cache
from itertools import chain, pairwise

import snowballstemmer  # pyright: ignore[reportMissingTypeStubs]

MAX_WORD_CHARS = 64
"""A longer run of letters is read as several words."""

WORD_CACHE_SIZE = 32_768
"""How many words' terms are remembered. Stemming is the dearest step of indexing."""

PREFIX_MARK = '*'
"""Starts a term that is only the beginning of a word. Through it 'spec' meets 'specification', as stems do not."""

SYNONYM_MARK = '~'
"""Starts the term that a group of synonyms share. Through it 'remove' meets 'delete'."""

_PREFIX_CHARS = 4
_MAX_PHRASE_WORDS = 6
_MAX_COMPOUND_WORDS = 8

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

# Words that APIs and their users put for one another, one group to a line or between commas. A word may be in several.
_SYNONYMS = """
    create add new make insert generate, delete remove erase drop destroy clear forget purge
    update edit modify change set patch alter rename replace, get fetch retrieve read show view see look display
    list show enumerate browse, search find query lookup look locate, write save store put persist
    run execute exec invoke evaluate trigger, start begin launch, stop cancel terminate kill abort end quit close
    send post publish submit, copy duplicate clone, move transfer relocate, check verify validate
    convert transform, calculate compute, undo revert rollback restore, watch monitor track subscribe listen
    reply respond answer, buy purchase order, book reserve, recommend suggest, navigate visit open go
    date time today now clock, image picture photo screenshot png jpg, chart graph plot diagram
    folder directory dir, email mail inbox, issue ticket bug, error exception failure crash
    website web site webpage url, link url, meeting event appointment calendar, user person people member
    spreadsheet sheet workbook, slide presentation deck, task todo, comment note, price cost
    alert notification notify, permission access, weather forecast, movie film, song music
    information detail, document doc documentation, configuration setting, authentication login
    command shell terminal, number count, analysis analyze
"""

# Both tools and queries are read as if these were spelled out.
_SHORT_FORMS = """
    pr=pull request, prs=pull request, mr=merge request, repo=repository, repos=repository, db=database, dir=directory,
    msg=message, config=configuration, env=environment, org=organization, orgs=organization, info=information,
    stats=statistics, deps=dependency, auth=authentication, pkg=package, cmd=command, num=number, img=image, txt=text,
    md=markdown, js=javascript, k8s=kubernetes, gh=github, rm=remove, del=delete, ls=list, mv=move, cp=copy
"""
_ABBREVIATIONS: dict[str, str] = dict(re.findall(r'(\w+)=([\w ]+)', _SHORT_FORMS))

# What the stemmer leaves on derived forms: it keeps 'history' from 'historical', and 'creation' from 'create'.
_DERIVED_ENDING = re.compile('(?<=.{5})(?:i|ion|er|or)$')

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
    """The stems, prefixes, synonym groups and stop terms of some words, with repeats."""
    return chain.from_iterable(map(_word_terms, words))


def is_content(term: str) -> bool:
    """Whether a term stands for a word that is no stop word."""
    return term[0] not in (' ', PREFIX_MARK, SYNONYM_MARK)


def phrase(text: str) -> str | None:
    """One term for the whole of a short text, stop words included: the same for 'get me' and `getMe`."""
    parts = split_name(text)
    return '=' + '|'.join(_term(part.casefold()) for part in parts) if 1 < len(parts) <= _MAX_PHRASE_WORDS else None


def compounds(text: str) -> list[str]:
    """The terms of a text's first words joined in pairs, through which 'file system' meets 'filesystem'."""
    pairs = pairwise(word.casefold() for word in words(text)[:_MAX_COMPOUND_WORDS])
    return [_term(left + right) for left, right in pairs if STOP_TERMS.isdisjoint((f' {left}', f' {right}'))]


def exact_term(name: str) -> str:
    """The term that only this very name has."""
    return '@' + name.casefold()


def split_name(name: str) -> list[str]:
    """The parts of an identifier in any case style."""
    return [part for word in _NAME_WORD.findall(name) for part in _WORD_PART.findall(word)]


@lru_cache(maxsize=WORD_CACHE_SIZE)
def _word_terms(word: str) -> tuple[str, ...]:
    parts = [word] if word.casefold() in _ABBREVIATIONS else _WORD_PART.findall(word)
    stems = [_term(full) for part in map(str.casefold, parts) for full in _ABBREVIATIONS.get(part, part).split()]
    prefixes = [_prefix(stem[:_PREFIX_CHARS]) for stem in stems if len(stem) >= _PREFIX_CHARS and stem.isalpha()]
    groups = [group for stem in stems for group in _synonym_groups().get(stem, ())]
    if len(parts) > 1:
        stems.append(_term(word.casefold()))  # 'GitHub' must also meet 'github'
    return (*stems, *prefixes, *groups)


@cache
def _synonym_groups() -> dict[str, list[str]]:
    """By stem, the terms of the groups that it is in."""
    groups: dict[str, list[str]] = {}
    for line in re.split('[,\n]', _SYNONYMS):
        synonyms = line.split()
        for stem in dict.fromkeys(map(_term, synonyms)):
            groups.setdefault(stem, []).append(SYNONYM_MARK + synonyms[0])
    return groups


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
    stem: str = snowballstemmer.stemmer('english').stemWord(word)  # pyright: ignore
    return _DERIVED_ENDING.sub('', stem)  # pyright: ignore[reportUnknownArgumentType]
