"""`login` and `logout`."""

from __future__ import annotations

from collections.abc import Generator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from . import terminal
from .options import ConfigFile, Inputs, Repeated, read

if TYPE_CHECKING:
    from mcp.client.oauth import UserAuth


async def login(config: ConfigFile, upstream: str, /, *, scope: Repeated = (), inputs: Inputs = ()) -> None:
    """Sign in to a server in the browser. The other commands then use that account.

    Args:
        config: An MCP client's configuration file.
        upstream: The server's name in the file.
        scope: A scope to ask for beside the usual ones. Repeat it for each.
        inputs: The inputs.
    """
    from ..oauth.sign_ins import next_challenge
    from .accounts import sign_in_at_browser

    with _account(config, upstream, inputs, 'sign in to') as account:
        await sign_in_at_browser(upstream, account, await next_challenge(account, more_scopes=scope))
    terminal.say(f'Signed in to {upstream!r}.')


async def logout(config: ConfigFile, upstream: str, /, *, inputs: Inputs = ()) -> None:
    """Delete the tokens that `login` keeps for a server, and ask the server to revoke them.

    Args:
        config: An MCP client's configuration file.
        upstream: The server's name in the file.
        inputs: The inputs.
    """
    from ..oauth.sign_ins import end_sign_in

    with _account(config, upstream, inputs, 'sign out of') as account:
        had_tokens = await account.get_tokens() is not None
        revoked = await end_sign_in(account)
    terminal.say(f'Signed out of {upstream!r}.' if had_tokens else f'You were not signed in to {upstream!r}.')
    if had_tokens and not revoked:
        terminal.note(
            "Warning: The tokens are deleted here, but were not revoked. End the access in the server's settings."
        )


@contextmanager
def _account(path: Path, name: str, inputs: tuple[str, ...], action: str) -> Generator[UserAuth]:
    """The entry's account, with the SDK's failures in this package's terms."""
    from mcp.client.oauth import OAuthError, PreRegistrationRequiredError, UserAuth

    from ..errors import ConfigurationError, GatewayError
    from .accounts import local_account

    config = read(path, inputs)
    if name in config.errors:
        raise ConfigurationError(config.errors[name])
    if name not in config.upstreams:
        raise ConfigurationError(
            f'{path} has no enabled server named {name!r}. It has {", ".join(map(repr, config.upstreams))}.'
        )
    if isinstance(config.upstreams[name].auth, UserAuth):
        raise ConfigurationError(
            f'{name!r} uses client credentials, so nobody signs in or out, and no token is kept. `check` tries them.'
        )
    if name not in config.oauth:
        raise ConfigurationError(f'{name!r} does not use OAuth. If it should, add `"auth": "oauth"` to its entry.')
    try:
        yield local_account(config, name, open_browser=False)
    except PreRegistrationRequiredError as error:
        raise ConfigurationError(
            f'{name!r} registers no client by itself. Register one at {error.issuer} with the callback '
            f"{error.redirect_uri}, and set `clientId` and `redirectUri` in the entry's `oauth`."
        ) from None
    except OAuthError as error:
        said = f' The server said: {error.description[:500]}' if error.description else ''
        raise GatewayError(f'Could not {action} {name!r}. {str(error).rstrip(".")}.{said}') from None
