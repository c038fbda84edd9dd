"""Reads from a file's bytes what it is: its media type, its text, or the size of its image."""

from __future__ import annotations

import re
import struct

from ..._utils import decode

_OFFICE = 'application/vnd.openxmlformats-officedocument'
_SIGNATURES = [
    (re.compile(start, re.DOTALL), media_types)
    for start, *media_types in (
        # Where several formats start alike, the label chooses among them, and the first is the default.
        (rb'\x89PNG', 'image/png'),
        (rb'\xff\xd8\xff', 'image/jpeg'),
        (rb'GIF8[79]a', 'image/gif'),
        (rb'RIFF....WEBP', 'image/webp'),
        (rb'II\*\0|MM\0\*', 'image/tiff'),
        (rb'BM....\0\0\0\0', 'image/bmp'),
        (rb'\0...ftyp(hei[cx]|mif1)', 'image/heic', 'image/heif'),
        (rb'\0...ftypavif', 'image/avif'),
        (rb'(\xef\xbb\xbf)?\s{0,16}%PDF-', 'application/pdf'),
        (rb'RIFF....WAVE', 'audio/wav'),
        (rb'FORM....AIF[FC]', 'audio/aiff'),
        (rb'\xff[\xf0\xf1\xf8\xf9]', 'audio/aac'),
        (rb'ID3[\x02-\x04]|\xff[\xe2\xe3\xf2\xf3\xfa\xfb]', 'audio/mpeg', 'audio/aac'),
        (rb'OggS\0', 'audio/ogg'),
        (rb'fLaC[\0\x80]', 'audio/flac'),
        (rb'\0...ftypM4A', 'audio/mp4'),
        (rb'\0...ftypqt', 'video/quicktime'),
        (rb'\0...ftyp', 'video/mp4', 'video/3gpp', 'audio/mp4'),
        (rb'\x1aE\xdf\xa3.{0,40}webm', 'video/webm', 'audio/webm'),
        (rb'\x1aE\xdf\xa3', 'video/x-matroska'),
        (rb'FLV\x01', 'video/x-flv'),
        (rb'\0\0\x01[\xb3\xba]', 'video/mpeg'),
        (rb'0&\xb2u\x8ef\xcf\x11', 'video/x-ms-wmv'),
        (rb'\xd0\xcf\x11\xe0', 'application/x-ole-storage', 'application/msword', 'application/vnd.ms-excel'),
        (rb'PK\x03\x04.*word/document\.xml', f'{_OFFICE}.wordprocessingml.document'),
        (rb'PK\x03\x04.*xl/workbook\.xml', f'{_OFFICE}.spreadsheetml.sheet'),
        (rb'PK\x03\x04', 'application/zip', f'{_OFFICE}.presentationml.presentation'),
        (rb'\x1f\x8b', 'application/gzip'),
    )
]
_CHARSET = re.compile(r'charset="?([\w-]+)', re.IGNORECASE)
_NOT_IN_TEXT = re.compile(r'[\x00-\x06\x0e-\x1a\x1c-\x1f]')


def sniff(data: bytes, label: str) -> str | None:
    """The media type that the bytes show, if they show one. `label` decides between types that begin alike."""
    for start, media_types in _SIGNATURES:
        if start.match(data):
            return label if label in media_types else media_types[0]
    return None


def as_text(data: bytes, media_type: str) -> str | None:
    """The file's text if it is text, as SVG is, or an error page that was sent in place of an image."""
    declared = _CHARSET.search(media_type)
    text = decode(data, declared and declared[1])
    return None if _NOT_IN_TEXT.search(text) else text


def image_size(data: bytes, media_type: str) -> tuple[int, ...]:
    """An image's two sides in pixels, or zeros where its header does not tell."""
    try:
        match media_type, data[12:16]:
            case 'image/png', b'IHDR':
                return struct.unpack_from('>II', data, 16)
            case 'image/gif', _:
                return struct.unpack_from('<HH', data, 6)
            case 'image/webp', b'VP8 ':
                return tuple(side & 0x3FFF for side in struct.unpack_from('<HH', data, 26))
            case 'image/webp', b'VP8L':
                (bits,) = struct.unpack_from('<I', data, 21)
                return (bits & 0x3FFF) + 1, (bits >> 14 & 0x3FFF) + 1
            case 'image/webp', b'VP8X':
                return int.from_bytes(data[24:27], 'little') + 1, int.from_bytes(data[27:30], 'little') + 1
            case 'image/jpeg', _:
                return _jpeg_size(data)
            case _:
                return 0, 0
    except struct.error:
        return 0, 0


def _jpeg_size(data: bytes) -> tuple[int, ...]:
    at = 2
    for _ in range(1_000):
        marker, length = struct.unpack_from('>HH', data, at)
        if marker in (0xFFC0, 0xFFC1, 0xFFC2):  # The start of a frame.
            return struct.unpack_from('>HH', data, at + 5)
        at += 2 + length
    return 0, 0
