"""Reads from a file's bytes what it is: its media type, its text, or the size of its image."""

from __future__ import annotations

import re
from io import BytesIO
from typing import Any, cast

import filetype  # pyright: ignore[reportMissingTypeStubs]
import imagesize  # pyright: ignore[reportMissingTypeStubs]

from ..._utils import decode

_PYDANTIC_AI_NAMES = {
    'audio/x-aiff': 'audio/aiff',
    'audio/x-flac': 'audio/flac',
    'audio/x-wav': 'audio/wav',
    'image/apng': 'image/png',
    'video/x-m4v': 'video/mp4',
}
_SAMPLE_BYTES = 1_024
_MAX_HEADER_BYTES = 1 << 20
_CHARSET = re.compile(r'charset="?([\w-]+)', re.IGNORECASE)
_NOT_IN_TEXT = re.compile(r'[\x00-\x06\x0e-\x1a\x1c-\x1f]')


def sniff(data: bytes, label: str) -> str | None:
    """The media type that the bytes show, if they show one. Only `label` tells whether a container holds just sound."""
    found: str | None = cast(Any, filetype).guess_mime(data)
    if found is None or (found != 'application/pdf' and as_text(data[:_SAMPLE_BYTES], '')):
        return None  # A text may begin with a short signature, as 'BMW' does with that of a bitmap.
    if label == found.replace('video/', 'audio/'):
        found = label
    return _PYDANTIC_AI_NAMES.get(found, found)


def as_text(data: bytes, media_type: str) -> str | None:
    """The file's text if it is text, as SVG is, or an error page that was sent in place of an image."""
    declared = _CHARSET.search(media_type)
    text = decode(data, declared and declared[1])
    return None if _NOT_IN_TEXT.search(text) else text


def longer_side(image: bytes) -> int:
    """An image's longer side in pixels, or 0 where its header does not tell."""
    header = BytesIO(image[:_MAX_HEADER_BYTES])  # A crafted file could keep the parser busy for seconds.
    return max(0, *cast(Any, imagesize).get(header))
