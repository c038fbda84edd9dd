"""Keeps a gateway from sending requests to itself, or from starting itself without end.

An entry's URL can be recognised from the file. A command is recognised only when it starts, by `config/ancestry.py`.
"""

from __future__ import annotations

import ipaddress
import os
import socket
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast
from urllib.parse import urlsplit

from pydantic_ai.mcp import MCPToolset

from .._utils import is_loopback
from ..config import Config, ancestry
from ..errors import ConfigurationError
from ..upstream import Upstream
from . import terminal

STARTS_ITSELF = 'it would start this gateway again'
_OWN_ADDRESS = "its `url` is this gateway's own address"


@dataclass(frozen=True)
class OwnAddress:
    """Where clients reach a served gateway."""

    ip: str
    port: int
    names: Sequence[str]
    public_url: str | None

    def is_in(self, url: str) -> bool:
        """Whether a request to the URL would come to this gateway. No name is looked up."""
        if url.rstrip('/') == f'{self.public_url}/mcp':
            return True
        parts = urlsplit(url)
        host, port = parts.hostname or '', parts.port or (443 if parts.scheme == 'https' else 80)
        if port != self.port:
            return False
        if host == self.ip or host in map(str.lower, self.names):
            return True
        if ipaddress.ip_address(self.ip).is_unspecified:
            return is_loopback(host) or host == socket.gethostname().lower()
        return host == 'localhost' and self.ip in ('127.0.0.1', '::1')


def without_own_address(config: Config, own: OwnAddress | None) -> Config:
    """Skip each entry whose URL is the one that is being served. Over stdio there is none."""
    if own is None:
        return config
    names = [name for name, upstream in config.upstreams.items() if own.is_in(_url(upstream))]
    upstreams = {name: it for name, it in config.upstreams.items() if name not in names}
    if not upstreams:
        reasons = ' '.join(f'Skipped {name!r}: {_OWN_ADDRESS}.' for name in names)
        raise ConfigurationError(
            f'{config.file} has no servers but the gateway itself. {reasons} Give the file that lists your servers.'
        )
    oauth = {name: it for name, it in config.oauth.items() if name in upstreams}
    skipped = config.skipped | dict.fromkeys(names, _OWN_ADDRESS)
    return replace(config, upstreams=upstreams, oauth=oauth, skipped=skipped)


def note_loops(config: Config) -> None:
    """Say on stderr which entries have been skipped here."""
    for name, why in config.skipped.items():
        if why == _OWN_ADDRESS:
            terminal.note(f'Warning: Skipped {name!r}: {why}.')


def refuse_to_loop(path: Path, *, stdio: bool) -> None:
    """Stop a `serve` that a server of its own file has started."""
    if not ancestry.times_served(Path(os.path.expanduser(path))):
        return
    if stdio:
        terminal.say(ancestry.REFUSAL)  # The gateway above must read it, and a wrapper may send stderr elsewhere.
    raise ConfigurationError(
        f'{ancestry.REFUSAL}, so it would start itself without end. Remove the gateway from {path}. '
        f'If this is no loop, unset `{ancestry.VARIABLE}`.'
    )


def _url(upstream: Upstream) -> str:
    """An entry's URL, which is empty for a command."""
    source = cast(object, upstream.source)
    if isinstance(source, str):  # An entry that is `public_only`.
        return source
    transport = cast(MCPToolset[Any], source).client.transport if isinstance(source, MCPToolset) else source
    return getattr(transport, 'url', '')
