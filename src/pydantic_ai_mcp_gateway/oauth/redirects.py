"""The address on this machine to which a browser returns from a sign-in."""

from __future__ import annotations

import base64
import hashlib
import re
from contextlib import suppress
from urllib.parse import urlsplit

import httpx2

_LOOPBACK = ('localhost', '127.0.0.1', '::1')


def loopback_uri(uri: str | None, port: str | None, callback: str | None) -> str | None:
    """The URI to listen on. What the file leaves out is as its own client has it."""
    parts = default = urlsplit(callback or 'http://localhost/callback')
    try:
        if uri and '://' in uri:
            parts = urlsplit(uri)
            port = port if parts.port is None else str(parts.port)
        elif uri:  # Kiro also takes `host:port` and `:port`.
            parts = urlsplit(f'http://{default.hostname if uri.startswith(":") else ""}{uri}')
            parts, port = (
                parts._replace(path=parts.path or default.path),
                port if parts.port is None else str(parts.port),
            )
    except ValueError:
        return None
    if parts.scheme != 'http' or parts.hostname not in _LOOPBACK or port is None or '{' in parts.geturl():
        return None
    return with_port(parts.geturl(), port)


def with_port(uri: str, port: object) -> str:
    """The same URI on this port."""
    parts = urlsplit(uri)
    return parts._replace(netloc=f'{re.sub(r":[0-9]*$", "", parts.netloc)}:{port}').geturl()


def is_port(text: str) -> bool:
    """Whether this is a port's number, or 0 for any."""
    return bool(re.fullmatch('[0-9]{1,5}', text)) and int(text) < 65536


def with_callback_id(uri: str, server_url: str) -> str:
    """The URI with Codex's id for the server as the last segment of its path. It may be there already."""
    with suppress(httpx2.InvalidURL):  # Codex hashes the URL in its normal form, without a fragment.
        parsed = httpx2.URL(server_url)
        server_url = str(parsed.copy_with(raw_path=parsed.raw_path, fragment=None))
    callback_id = base64.urlsafe_b64encode(hashlib.sha256(server_url.encode()).digest()[:9]).decode()
    parts = urlsplit(uri)
    if parts.path.endswith(f'/{callback_id}'):
        return uri
    return parts._replace(path=f'{parts.path.removesuffix("/")}/{callback_id}').geturl()
