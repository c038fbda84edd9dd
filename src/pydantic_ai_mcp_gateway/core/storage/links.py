"""Which upstreams have given each user a link to a resource."""

from __future__ import annotations

import re
import threading
from urllib.parse import unquote

from cachetools import LRUCache

from ..._utils import digest

_MAX_LINKS = 10_000
_ESCAPED_BY_A_PARSER = re.compile(r'(%20|%[89a-f][0-9a-f])+', re.I)


class Links:
    """Remembers the latest links in results. `owner` is a key that only the user who got a link has."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._upstreams: LRUCache[str, frozenset[str]] = LRUCache(_MAX_LINKS)

    def note(self, owner: str, upstream: str, uri: str) -> None:
        """Record that the upstream has given this link."""
        key = digest(owner, unescaped(uri))
        with self._lock:
            self._upstreams[key] = self._upstreams.get(key, frozenset[str]()) | {upstream}

    def upstreams(self, owner: str, uri: str) -> frozenset[str]:
        """The upstreams that have given this link."""
        with self._lock:
            return self._upstreams.get(digest(owner, unescaped(uri)), frozenset[str]())


def unescaped(uri: str) -> str:
    """The URI before a URL parser has escaped its spaces and non-ASCII letters. `%2F` and the like stay."""
    return _ESCAPED_BY_A_PARSER.sub(lambda escapes: unquote(escapes[0]), uri)
