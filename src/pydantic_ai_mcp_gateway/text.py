"""Keeps text from upstreams and users from acting as anything but text."""

from __future__ import annotations


def printable(text: str, *, keep: str = '') -> str:
    """Spell out escape codes, direction marks and every other character that cannot be seen, but those in `keep`."""
    if text.isprintable():
        return text
    return ''.join(char if char.isprintable() or char in keep else ascii(char)[1:-1] for char in text)
