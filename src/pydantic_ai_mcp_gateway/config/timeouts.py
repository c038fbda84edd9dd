"""Reads a server's time-outs, in seconds."""

from __future__ import annotations

from .dialects import Dialect
from .section import Section

# No call is meant to end within a second, and few to last above an hour. Between the two, either unit is plausible.
_LEAST_MILLISECONDS = 1000
_MOST_SECONDS = 3600


def read_timeouts(entry: Section, dialect: Dialect) -> dict[str, float | None]:
    """The `timeout` and `connect_timeout` of an `Upstream`."""
    connect = entry.number('connect_timeout') or entry.number('startup_timeout_sec')
    if connect is None and (milliseconds := entry.number('startup_timeout_ms')):
        connect = milliseconds / 1000
    return {'timeout': entry.number('tool_timeout_sec') or _timeout(entry, dialect), 'connect_timeout': connect}


def _timeout(entry: Section, dialect: Dialect) -> float | None:
    value = entry.number('timeout')
    if value is None or dialect.timeout_unit == 's':
        return value
    remedy = 'Add `tool_timeout_sec`, which is always in seconds.'
    if value < _LEAST_MILLISECONDS:
        if dialect.timeout_unit == 'ms':
            entry.warn('timeout', f'is {value}, too little for milliseconds, so it is read as seconds. {remedy}')
        return value
    if dialect.timeout_unit is None and value <= _MOST_SECONDS:
        raise entry.error(
            'timeout', f'is {value}, which some clients read as seconds and some as milliseconds. {remedy}'
        )
    return value / 1000
