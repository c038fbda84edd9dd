"""Mends the half of an emoji that JavaScript leaves when it cuts a string. The SDK would refuse the whole message."""

from __future__ import annotations

import re

_ESCAPE = re.compile(rb'\\(?:\\|u[dD][89abAB]\w\w\\u[dD][c-fC-F]\w\w|(u[dD][89a-fA-F]\w\w))')
_ESCAPE_BYTES = b'\\u0123456789abcdefABCDEF'


def mend(json: bytes) -> bytes:
    """Put the replacement character in place of each escape of a lone surrogate."""
    return _ESCAPE.sub(lambda match: rb'\ufffd' if match[1] else match[0], json)


class Mender:
    """Does the same for a stream, where a chunk may end inside an escape or a pair."""

    def __init__(self) -> None:
        self._waiting = bytearray()

    def feed(self, chunk: bytes) -> bytes:
        """As much of the stream so far as is safe to mend."""
        cut = len(chunk.rstrip(_ESCAPE_BYTES))
        self._waiting += chunk[:cut]
        ready = self.flush() if cut else b''
        self._waiting += chunk[cut:]
        return ready

    def flush(self) -> bytes:
        """What has been held back."""
        ready = mend(bytes(self._waiting))
        self._waiting.clear()
        return ready
