"""Whose account a file's OAuth entries use under the commands, and where the tokens are kept.

The account at this machine is kept by entry name and URL, so two entries for one server can hold two accounts. The
users of a served gateway have stores of their own, so no user's name leads to that account or to another gateway's.
"""

from __future__ import annotations

import os
import shlex
import sys
import threading
import webbrowser
from dataclasses import replace
from functools import partial
from pathlib import Path

from mcp.client.oauth import (
    AuthorizationRequiredError,
    Challenge,
    FileOAuthStore,
    OAuthApp,
    OAuthStore,
    UserAuth,
    authorize_in_browser,
)
from platformdirs import user_data_path

from .._utils import digest
from ..config import Config
from ..errors import ConfigurationError
from ..identity import Endpoint, Router
from ..oauth.app import app_for
from ..oauth.entries import sdk_arguments
from ..oauth.redis_store import RedisOAuthStore
from ..oauth.settings import CLIENT_NAME
from ..upstream import Upstream
from . import terminal

KEY_VARIABLE = 'MCP_GATEWAY_OAUTH_KEY'

_UNATTENDED_TIMEOUT = 10.0  # The default for OAuth allows for a person at a browser.


def with_sign_in(config: Config, *, open_browser: bool | None = None) -> dict[str, Upstream]:
    """The file's upstreams, where each OAuth entry uses the account that `login` keeps at this machine.

    Args:
        config: The file.
        open_browser: Whether a needed sign-in opens the browser and waits, instead of being reported. By default it
            does on a terminal.
    """
    if open_browser is None:
        open_browser = all(stream.isatty() for stream in (sys.stdin, sys.stderr))
    upstreams = dict(config.upstreams)
    for name in config.oauth:
        upstreams[name] = replace(
            upstreams[name],
            auth=local_account(config, name, open_browser=open_browser),
            connect_timeout=upstreams[name].connect_timeout or (None if open_browser else _UNATTENDED_TIMEOUT),
        )
    return upstreams


def local_account(config: Config, name: str, *, open_browser: bool) -> UserAuth:
    """The account that one OAuth entry has at this machine."""
    endpoint = _endpoint(config, name)
    handler = sign_in_at_browser if open_browser else partial(_ask_for_login, str(config.file))
    app = OAuthApp(
        store=FileOAuthStore(_folder(), encryption_key=None),
        authorization_handler=partial(handler, name),
        **sdk_arguments(config.oauth[name], endpoint.url),
    )
    app = app_for(app, endpoint.full_url, public_only=endpoint.public_only)
    return app.auth(endpoint.full_url, user_id='local', account=digest(name))


async def sign_in_at_browser(name: str, account: UserAuth, challenge: Challenge | None) -> None:
    """Send the user to the server's consent page, and wait up to five minutes for their return."""

    async def open_url(url: str) -> None:
        terminal.note(f'Sign in to {name!r} in your browser. If none opens, go to {url}')
        # Some browsers return only when they are closed.
        threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()

    await authorize_in_browser(account, challenge, open_url=open_url)


def for_each_user(config: Config, public_url: str, store: str | None) -> dict[str, Upstream]:
    """The file's upstreams, where each user signs in for themselves to the OAuth entries that are not `shared`.

    Args:
        config: The file.
        public_url: Where browsers reach the gateway.
        store: What `--store` says. Tokens go there only if it is Redis.
    """
    upstreams = with_sign_in(config, open_browser=False)
    for name, settings in config.oauth.items():
        if upstreams[name].scope != 'shared':
            # The file's callback is on the machine of whoever wrote it. These users come back to the gateway.
            served = replace(settings, redirect_uri=None, default_redirect_uri=None)
            app = OAuthApp(
                store=_users_store(store, digest(public_url, name)),
                redirect_uri=f'{public_url}/oauth/{{issuer_hash}}/callback',
                **sdk_arguments(served, _endpoint(config, name).url),
            )
            upstreams[name] = replace(upstreams[name], auth=app)
    return upstreams


def note_unused_callbacks(config: Config) -> None:
    """Say which entries name a callback that `for_each_user` does not use."""
    for name, settings in config.oauth.items():
        if settings.redirect_uri and config.upstreams[name].scope != 'shared':
            terminal.note(
                f'Warning: The callback in the entry of {name!r} is for `login`. '
                "The gateway's users return to its own address, under /oauth/."
            )


async def _ask_for_login(file: str, name: str, account: UserAuth, challenge: Challenge | None) -> None:
    lacking = challenge.scopes if challenge and challenge.insufficient_scope else ()
    command = shlex.join([CLIENT_NAME, 'login', file, name, *(f'--scope={scope}' for scope in lacking)])
    raise AuthorizationRequiredError(
        f'needs a sign-in: run `{command}` where the gateway runs', reason='login_required'
    )


def _users_store(place: str | None, namespace: str) -> OAuthStore:
    keys = os.environ.get(KEY_VARIABLE, '').replace(',', ' ').split()
    if not (place and place.startswith(('redis://', 'rediss://'))):
        return FileOAuthStore(_folder() / 'users' / namespace, encryption_key=None)
    if not keys:
        raise ConfigurationError(
            f"Users' tokens are encrypted in Redis. Put a key in `{KEY_VARIABLE}`, the same for every replica. "
            'Make one with `openssl rand -hex 32`.'
        )
    return RedisOAuthStore(place, encryption_key=keys, prefix=f'{CLIENT_NAME}:oauth:{namespace}:')


def _folder() -> Path:
    return user_data_path(CLIENT_NAME, appauthor=False)


def _endpoint(config: Config, name: str) -> Endpoint:
    endpoint = Router(name, replace(config.upstreams[name], auth=None)).endpoint
    assert endpoint is not None  # A file holds no function.
    return endpoint
