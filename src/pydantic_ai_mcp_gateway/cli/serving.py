"""`serve`."""

from __future__ import annotations

import os
import socket
from typing import Annotated

from cyclopts import Parameter
from fastmcp.server.auth import AuthProvider
from fastmcp.server.auth.providers.jwt import JWTVerifier

from ..errors import ConfigurationError
from ..server import SharedToken, create_gateway
from ..server.hosting import is_loopback
from . import terminal
from .options import Common, ConfigFile, Switch, open_store, read

Repeated = Annotated[tuple[str, ...], Parameter(negative=(), show_default=False)]

_DEFAULTS = Common()


async def serve(
    config: ConfigFile,
    /,
    *,
    host: str = '127.0.0.1',
    port: int = 8000,
    stdio: Switch = False,
    forward_header: Repeated = (),
    token_env: str | None = None,
    jwks_uri: str | None = None,
    issuer: str | None = None,
    audience: str | None = None,
    allow_unauthenticated: Switch = False,
    allowed_host: Repeated = (),
    allowed_origin: Repeated = (),
    common: Common = _DEFAULTS,
) -> None:
    """Offer the servers to any MCP client, through three tools.

    Args:
        config: An MCP client's configuration file.
        host: The address to listen on.
        port: The port to listen on. With 0, a free one is chosen and printed.
        stdio: Serve one client over stdin and stdout instead of HTTP.
        forward_header: An inbound header to send on to HTTP upstreams. Repeat it for each.
        token_env: Admit only clients with the bearer token that this environment variable holds.
        jwks_uri: Admit only clients with a JWT signed by one of these keys. It needs `--audience`.
        issuer: The issuer that a JWT must name.
        audience: The audience that a JWT must name.
        allow_unauthenticated: Listen beyond loopback without asking clients who they are.
        allowed_host: A `Host` to accept beside the local ones. Repeat it for each.
        allowed_origin: A browser `Origin` to accept. Repeat it for each.
        common: The common options.
    """
    auth = _auth(token_env, jwks_uri, issuer, audience)
    if stdio and (auth or forward_header):
        raise ConfigurationError('Over stdio there are no headers to check or forward. Leave those options out.')
    if not (stdio or auth or allow_unauthenticated or is_loopback(host)):
        raise ConfigurationError(
            f'Anyone who can reach {host} could use every upstream with its credentials. Pass `--token-env` or '
            '`--jwks-uri`, or `--allow-unauthenticated` if something in front of the gateway admits its users.'
        )
    server = create_gateway(
        read(config, common.inputs, may_ask=not stdio).upstreams,
        forward_headers=forward_header,
        auth=auth,
        lock=common.lock,
        store=open_store(common.store),
        allow_unauthenticated=allow_unauthenticated,
    )
    if stdio:
        return await server.run_stdio_async(show_banner=False)
    with _listen(host, port) as listener:
        terminal.note(f'Serving on http://{f"[{host}]" if ":" in host else host}:{listener.getsockname()[1]}/mcp')
        await server.run_http_async(
            show_banner=False,
            host=host,
            sockets=[listener],
            allowed_hosts=list(allowed_host) or None,
            allowed_origins=list(allowed_origin) or None,
            uvicorn_config={'log_config': None, 'access_log': False},
        )


def _auth(token_env: str | None, jwks_uri: str | None, issuer: str | None, audience: str | None) -> AuthProvider | None:
    if token_env is not None:
        if jwks_uri or issuer or audience:
            raise ConfigurationError('Give either `--token-env` or the JWT options, not both.')
        if not (token := os.environ.get(token_env, '').strip()):
            raise ConfigurationError('The variable that `--token-env` names is not set. Put the token in it.')
        return SharedToken(token)
    if jwks_uri is None and issuer is None and audience is None:
        return None
    if not (jwks_uri and audience):
        # Without an audience, a token that was issued for any other service would be admitted.
        raise ConfigurationError('Checking JWTs needs both `--jwks-uri` and `--audience`.')
    return JWTVerifier(jwks_uri=jwks_uri, issuer=issuer, audience=audience)


def _listen(host: str, port: int) -> socket.socket:
    if not 0 <= port <= 65535:
        raise ConfigurationError(f'`--port` must be from 0 to 65535, not {port}.')
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ':' in host else socket.AF_INET)
    except OSError as exc:
        raise ConfigurationError(f'Cannot listen on {host}:{port}: {exc.strerror}. Try another `--port`.') from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # asyncio sets it only on sockets of its own.
    return listener
