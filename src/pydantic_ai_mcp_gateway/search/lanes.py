"""Vectors of scores without numpy.

A vector is one Python integer with 32 bits for each document, the first document lowest. As in SIMD, each such field is
a *lane*. Adding two vectors, or multiplying one by a small number, then handles every document in a single C loop: some
microseconds for ten thousand, where a Python loop takes a millisecond. With dictionaries in their place, a warm run
over 10,000 tools takes about a seventh more CPU time.

Callers keep each lane below `LIMIT`, so that none carries over.
"""

from __future__ import annotations

from collections.abc import Iterator

LIMIT = 1 << 31
"""Lanes stay below this. The top bit is left for `maximum` to borrow from."""

STEP = 1 << 16
"""`descending` reads the upper half of a lane, so it tells scores apart in steps of this size."""

_SORT_UP_TO = 64


def pack(values: bytes | bytearray) -> int:
    """A vector of one-byte values."""
    wide = bytearray(4 * len(values))
    wide[::4] = values
    return int.from_bytes(wide, 'little')


def filled(value: int, size: int) -> int:
    """A vector with the same value in each lane."""
    return int.from_bytes(value.to_bytes(4, 'little') * size, 'little')


def unpack(vector: int, size: int) -> bytes:
    """The lanes as little-endian 32-bit numbers."""
    return vector.to_bytes(4 * size, 'little')


def maximum(left: int, right: int, size: int) -> int:
    """The greater value of each lane."""
    top_bits = filled(LIMIT, size)
    left_wins = ((left | top_bits) - right) & top_bits
    return right ^ ((left ^ right) & (left_wins - (left_wins >> 31)))


def descending(vector: int, size: int) -> Iterator[tuple[int, int]]:
    """`(lane, value // STEP)` for the lanes that hold at least `STEP`: highest first, then by lane.

    This is a lazy radix sort. Each byte value is looked for with `memchr`, so the first few cost no full sort.
    """
    raw = unpack(vector, size)
    highs, lows = raw[3::4], raw[2::4]
    for high in range(127, -1, -1):
        if high not in highs:
            continue
        if high and highs.count(high) <= _SORT_UP_TO:
            for lane in sorted(find_all(highs, high), key=lows.__getitem__, reverse=True):
                yield lane, high << 8 | lows[lane]
            continue
        mask = highs.translate(bytes(high) + b'\xff' + bytes(255 - high))
        members = (int.from_bytes(lows) & int.from_bytes(mask)).to_bytes(size)
        for low in range(255, 0, -1):
            if low in members:
                for lane in find_all(members, low):
                    yield lane, high << 8 | low
        if high:
            # The mask has made the other lanes' low bytes zero too, so these are looked for by the high byte.
            yield from ((lane, high << 8) for lane in find_all(highs, high) if not lows[lane])


def find_all(values: bytes | bytearray, value: int) -> Iterator[int]:
    """The positions of the bytes that hold `value`."""
    at = values.find(value)
    while at >= 0:
        yield at
        at = values.find(value, at + 1)
