"""Reads a server's time-outs, in seconds."""

from __future__ import annotations

from collections.abc import Mapping

from .dialects import OPENCODE, Dialect
from .section import Section

# No call is meant to end within a second, and few to last above an hour. Between the two, either unit is plausible.
_LEAST_MILLISECONDS = 1000
_MOST_SECONDS = 3600


def read_timeouts(entry: Section, dialect: Dialect, *, signs_in: bool) -> dict[str, float | None]:
    """The `timeout` and `connect_timeout` of an `Upstream`."""
    call = entry.number('tool_timeout_sec')
    if isinstance(entry.values.get('timeout'), Mapping):  # opencode from version 2 has one for each phase.
        phases = entry.child('timeout')
        call = call or _seconds(phases, 'execution')
        start = max(_seconds(phases, 'startup') or 0, _seconds(phases, 'catalog') or 0)
    else:
        call = call or _timeout(entry, dialect) or _seconds(entry, 'timeoutMs')
        start = _seconds(entry, 'timeout') if dialect is OPENCODE else None
    connect = entry.number('connect_timeout') or entry.number('startup_timeout_sec')
    # opencode does not count a person's time at the browser, and `connect_timeout` does.
    connect = connect or _seconds(entry, 'startup_timeout_ms') or (None if signs_in else start)
    return {'timeout': call, 'connect_timeout': connect or None}


def _seconds(section: Section, key: str) -> float | None:
    milliseconds = section.number(key)
    return milliseconds and milliseconds / 1000


def _timeout(entry: Section, dialect: Dialect) -> float | None:
    value = entry.number('timeout')
    if value is None or dialect.timeout_unit == 's':
        return value
    if dialect.timeout_unit == 's up to an hour' and value <= _MOST_SECONDS:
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
