"""Everything that the commands print. No text is read as markup, and no escape code gets through."""

from __future__ import annotations

import getpass
import json
import logging
import os
import signal
import sys
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from rich.console import Console
from rich.status import Status
from rich.table import Table
from rich.text import Text

from .._utils import logger, printable

_FASTMCP_LOGGING = 'FASTMCP_LOG_ENABLED'

_spinner: ContextVar[Status] = ContextVar('spinner')


def say(text: str) -> None:
    """Print a result."""
    _print(_encodable(printable(text.replace('\r\n', '\n'), keep='\n\t')))


def note(text: str) -> None:
    """Print something that is not the result."""
    print(printable(text, keep='\n\t'), file=sys.stderr, flush=True)


def say_json(value: object) -> None:
    """Print a result for a program."""
    _print(json.dumps(value, indent=2))


def discard_output() -> None:
    """Send all further output nowhere, because its reader, such as `head`, has gone."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def prompt(question: str, *, secret: bool = False) -> str:
    """Ask on stderr, so that the question is no part of the output."""
    from ..server.hosting.signals import handling

    # The event loop's own handler would only cancel the task, which is blocked here.
    with handling(signal.SIGINT, signal.default_int_handler), suppress(EOFError):
        if secret:
            return getpass.getpass(printable(question))
        print(printable(question), end='', file=sys.stderr, flush=True)
        return sys.stdin.readline().rstrip('\r\n')
    return ''


def table(columns: Sequence[str], rows: Iterable[Sequence[str]], *, numbers: Sequence[str] = ()) -> None:
    """Print a table. The first column, which holds a name, is never cut."""
    grid = Table(box=None, pad_edge=False, header_style='bold')
    for position, column in enumerate(columns):
        grid.add_column(column, justify='right' if column in numbers else 'left', no_wrap=not position, overflow='fold')
    for row in rows:
        grid.add_row(*(Text(_encodable(printable(cell))) for cell in row))
    console = Console(highlight=False, width=None if sys.stdout.isatty() else 200)
    with console.capture() as captured:
        console.print(grid)
    _print('\n'.join(line.rstrip() for line in captured.get().splitlines()))


@contextmanager
def working(message: str) -> Generator[Callable[[str], None]]:
    """Show a spinner on a terminal, with a message that the returned function changes."""
    with Console(stderr=True).status(Text(printable(message))) as status:
        token = _spinner.set(status)
        try:
            yield lambda message: status.update(Text(printable(message)))
        finally:
            _spinner.reset(token)


@contextmanager
def paused() -> Generator[None]:
    """Take the spinner away, to ask something."""
    (status := _spinner.get()).stop()
    try:
        yield
    finally:
        status.start()


@contextmanager
def plain_logging() -> Generator[None]:
    """Send warnings to stderr as one line each, without a traceback."""
    handler, root, libraries = _Lines(logging.WARNING), logging.getLogger(), logging.getLogger('fastmcp')
    saved = libraries.handlers, libraries.propagate
    libraries.handlers, libraries.propagate = [handler], False
    # FastMCP is imported later, and would then put its own handlers in place of this one.
    quietened = 'fastmcp' not in sys.modules and _FASTMCP_LOGGING not in os.environ
    if quietened:
        os.environ[_FASTMCP_LOGGING] = 'false'
    root.addHandler(handler)
    try:
        yield
    finally:
        root.removeHandler(handler)
        libraries.handlers, libraries.propagate = saved
        if quietened:
            del os.environ[_FASTMCP_LOGGING]


@contextmanager
def without_warnings(*openings: str) -> Generator[None]:
    """Drop the warnings that start with these words, for a command whose own report says the same."""

    def wanted(record: logging.LogRecord) -> bool:
        return not record.getMessage().startswith(openings)

    logger.addFilter(wanted)
    try:
        yield
    finally:
        logger.removeFilter(wanted)


class _Lines(logging.Handler):
    """A log handler that prints each record as one plain line on stderr, without a traceback."""

    def emit(self, record: logging.LogRecord) -> None:
        cause = f' ({record.exc_info[0].__name__})' if record.exc_info and record.exc_info[0] else ''
        note(f'{record.levelname.capitalize()}: {printable(record.getMessage())}{cause}')


def _print(text: str) -> None:
    """The command goes on without a reader, so that its exit code still tells of a failure."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        discard_output()


def _encodable(text: str) -> str:
    encoding = sys.stdout.encoding or 'utf-8'
    return text.encode(encoding, 'backslashreplace').decode(encoding)
