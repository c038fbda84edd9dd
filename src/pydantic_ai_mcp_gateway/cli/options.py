"""The options that the commands have in common."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from . import terminal

if TYPE_CHECKING:
    from ..config import Config, Input, OnError
    from ..core.access import Access
    from ..core.gateway import Gateway

ConfigFile = Annotated[Path, Parameter(help="An MCP client's configuration file.")]
Inputs = Annotated[
    tuple[str, ...],
    Parameter(
        name='--input', negative=(), show_default=False, help='ID=VALUE for an `${input:ID}`. Repeat it for each.'
    ),
]
AsJson = Annotated[bool, Parameter(name='--json', negative=(), show_default=False, help='Print JSON.')]
Repeated = Annotated[tuple[str, ...], Parameter(negative=(), show_default=False)]
Switch = Annotated[bool, Parameter(negative=(), show_default=False)]


@Parameter(name='*')
@dataclass(frozen=True, kw_only=True)
class Common:
    """How to read the configuration and where its tool lists come from."""

    inputs: Inputs = field(default=(), repr=False)

    lock: Path | None = None
    """Withhold the tools that are new or have changed since this lock file was written."""

    store: str | None = field(default=None, repr=False)
    """Keep tool lists in this folder, or at this `redis://` URL, for other processes."""

    def gateway(self, config: Config) -> Gateway:
        """The core, for a command that runs once."""
        from ..core.gateway import Gateway
        from .accounts import with_sign_in

        return Gateway(with_sign_in(config), lock=self.lock, store=self.store)


def local_access(gateway: Gateway) -> Access:
    """The gateway as the person at the terminal has it, for one operation.

    The caller's context is a placeholder. Some of a file's rules become functions, which need one but never read it.
    """
    from ..caller import Caller
    from ..core.access import Access

    return Access(gateway, Caller(context=object(), is_application=True))


class TypedInputs:
    """Asks on the terminal for a file's inputs, and keeps the answers for reading the file again."""

    def __init__(self) -> None:
        self._answers: dict[str, str] = {}

    def ask(self, wanted: Input) -> str:
        """Wait for the user's answer."""
        self._answers[wanted.id] = _ask(wanted)
        return self._answers[wanted.id]

    def recall(self, wanted: Input) -> str:
        """The earlier answer. A running server cannot wait for a new one, so a new input must have a default."""
        from ..errors import ConfigurationError

        if wanted.id not in self._answers and wanted.default is None:
            raise ConfigurationError(
                f'The file now needs the input {wanted.id!r}. Restart the gateway to type it, or give it a `default`.'
            )
        return self._answers.get(wanted.id, '')


def _ask(wanted: Input) -> str:
    choices = f' ({", ".join(wanted.options)})' if wanted.options else ''
    default = f' [{wanted.default}]' if wanted.default and not wanted.password else ''
    question = f'{wanted.description or wanted.id}{choices}{default}: '
    return terminal.prompt(question, secret=wanted.password)


def read(
    path: Path, inputs: tuple[str, ...], *, ask: Callable[[Input], str] | None = _ask, on_error: OnError = 'skip'
) -> Config:
    """Read the configuration. On a terminal, `ask` gives the inputs that the command line has not.

    A bad entry is reported on stderr and listed in `Config.errors`, unless `on_error` is `'raise'`.
    """
    from ..config import read_config
    from ..errors import ConfigurationError

    if not all('=' in item for item in inputs):
        raise ConfigurationError('`--input` takes ID=VALUE, such as `--input crm-token=abc`.')
    values = {name: value for name, _, value in (item.partition('=') for item in inputs)}
    ask = ask if ask and sys.stdin.isatty() else None
    return read_config(path, inputs=values, ask=ask, on_error=on_error)
