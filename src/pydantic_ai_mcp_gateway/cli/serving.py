"""`serve`."""

from __future__ import annotations

import socket
from typing import Annotated

from cyclopts import Parameter

from ..errors import ConfigurationError
from ..server import create_gateway
from ..server.hosting import is_loopback
from . import terminal
from .auth import auth_provider, check_key_set
from .options import Common, ConfigFile, Switch, open_store, read

Repeated = Annotated[tuple[str, ...], Parameter(negative=(), show_default=False)]

_DEFAULTS = Common()
_HOST, _PORT = '127.0.0.1', 8000


async def serve(
    config: ConfigFile,
    /,
    *,
    host: str = _HOST,
    port: int = _PORT,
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
    """ListResult the servers to any MCP client, through three tools.

    Args:
        config: An MCP client's configuration file.
        host: The address to listen on.
        port: The port to listen on. With 0, a free one is chosen and printed.
        stdio: Serve one client over stdin and stdout instead of HTTP.
        forward_header: An inbound header to send on to HTTP upstreams. Repeat it for each.
        token_env: Admit only clients with the bearer token that this environment variable holds.
        jwks_uri: Admit only clients with an RS256 JWT signed by one of these keys. It needs `--audience`.
        issuer: The issuer that a JWT must name.
        audience: The audience that a JWT must name, usually the gateway's public URL.
        allow_unauthenticated: Listen beyond loopback without asking clients who they are.
        allowed_host: A `Host` to accept beside the local ones. Repeat it for each.
        allowed_origin: A browser `Origin` to accept. Repeat it for each.
        common: The common options.
    """
    auth = auth_provider(token_env, jwks_uri, issuer, audience)
    if stdio and (auth or forward_header or allowed_host or allowed_origin or (host, port) != (_HOST, _PORT)):
        raise ConfigurationError('Over stdio there is no address and there are no headers. Leave those options out.')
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
        if jwks_uri is not None:
            await check_key_set(jwks_uri)
        await server.run_http_async(
            show_banner=False,
            host=host,
            sockets=[listener],
            allowed_hosts=list(allowed_host) or None,
            allowed_origins=list(allowed_origin) or None,
            uvicorn_config={'log_config': None, 'access_log': False},
        )


def _listen(host: str, port: int) -> socket.socket:
    if not 0 <= port <= 65535:
        raise ConfigurationError(f'`--port` must be from 0 to 65535, not {port}.')
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ':' in host else socket.AF_INET)
    except OSError as exc:
        raise ConfigurationError(f'Cannot listen on {host}:{port}: {exc.strerror}. Try another `--port`.') from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # asyncio sets it only on sockets of its own.
    return listener
