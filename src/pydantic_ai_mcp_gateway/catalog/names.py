"""The names that a model sees. They are stored in message histories, so this scheme can never change."""

from __future__ import annotations

import functools
import hashlib
import re
import unicodedata
from collections.abc import Iterable

_VALID = re.compile(r'[A-Za-z][A-Za-z0-9_-]{0,63}')
_DIGESTED = re.compile(r'(.+)-([0-9a-f]{2})[0-9a-f]{8}')
_RESERVED = frozenset({'search_tools', 'load_capability', 'final_result', 'read_resource'})


class Names:
    """Names tools from the upstreams' names alone, never from what else is listed or which servers are up."""

    def __init__(self, upstreams: Iterable[str]) -> None:
        self._stems = {upstream: _stem(upstream) for upstream in upstreams}

    def name(self, upstream: str, tool: str) -> str:
        """`<upstream>_<tool>`, or a cleaned form with a digest where that is invalid or could be another tool's."""
        plain = f'{upstream}_{tool}'
        if self._plain_owner(plain) == upstream:
            return plain
        readable = f'{self._stems[upstream]}_{_clean(tool) or "tool"}'[:53]
        return f'{readable}-{_digest(upstream)[:2]}{_digest(f"{len(upstream)}:{plain}")[:8]}'

    def owners(self, name: str) -> list[str]:
        """The upstreams that could have a tool of this name: one or none, but for a rare clash of digests."""
        if match := _DIGESTED.fullmatch(name):
            return [
                upstream
                for upstream, stem in self._stems.items()
                if name.startswith(f'{stem}_') and _digest(upstream).startswith(match[2])
            ]
        owner = self._plain_owner(name)
        return [] if owner is None else [owner]

    def _plain_owner(self, name: str) -> str | None:
        """With upstreams `git` and `git_hub`, `git_hub_star` belongs to the longer one."""
        if not _VALID.fullmatch(name) or name in _RESERVED or _DIGESTED.fullmatch(name):
            return None
        end = len(name) - 1
        while (end := name.rfind('_', 0, end)) > 0:
            if name[:end] in self._stems:
                return name[:end]
        return None


@functools.lru_cache(maxsize=1024)  # Where a function gives the upstreams, each run asks again.
def _stem(upstream: str) -> str:
    stem = _clean(upstream)
    return (stem if stem[:1].isalpha() else f'mcp_{stem}')[:24].rstrip('_')


def _clean(text: str) -> str:
    # The data of Unicode 3.2 is the one version that every Python has, so a name does not change with Python.
    unaccented = re.sub('[\u0300-\u036f]', '', unicodedata.ucd_3_2_0.normalize('NFKD', text))
    return re.sub(r'[^A-Za-z0-9]+', '_', unaccented).strip('_')


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors='surrogatepass')).hexdigest()
