"""`serve`."""

from __future__ import annotations

import socket
from contextlib import AsyncExitStack
from typing import TYPE_CHECKING, Annotated, Any, Literal
from urllib.parse import urlsplit

from cyclopts import Group, Parameter

from .._utils import is_loopback
from . import terminal
from .options import Common, ConfigFile, Repeated, Switch, TypedInputs, read

if TYPE_CHECKING:
    from ..config import Config
    from ..upstream import Upstream

_DEFAULTS = Common()
_HOST, _PORT = '127.0.0.1', 8000

_CONNECTING = Parameter(group=Group('Where clients connect', sort_key=1))
_SERVERS = Parameter(group=Group('Servers and their tools', sort_key=2))
_ADMITTING = Parameter(group=Group('Admitting clients over HTTP', sort_key=3))
_USERS = Parameter(group=Group('Telling users apart over HTTP', sort_key=4))


async def serve(
    config: ConfigFile,
    /,
    *,
    stdio: Annotated[Switch, _CONNECTING] = False,
    host: Annotated[str, _CONNECTING] = _HOST,
    port: Annotated[int, _CONNECTING] = _PORT,
    allowed_host: Annotated[Repeated, _CONNECTING] = (),
    allowed_origin: Annotated[Repeated, _CONNECTING] = (),
    expose: Annotated[Literal['search', 'pinned', 'all'], _SERVERS] = 'search',
    watch: Annotated[Switch, _SERVERS] = False,
    embedder: Annotated[str | None, _SERVERS] = None,
    common: Annotated[Common, _SERVERS] = _DEFAULTS,
    no_store: Annotated[Switch, _SERVERS] = False,
    token_env: Annotated[str | None, _ADMITTING] = None,
    jwks_uri: Annotated[str | None, _ADMITTING] = None,
    issuer: Annotated[str | None, _ADMITTING] = None,
    audience: Annotated[str | None, _ADMITTING] = None,
    allow_unauthenticated: Annotated[Switch, _ADMITTING] = False,
    forward_header: Annotated[Repeated, _USERS] = (),
    user_header: Annotated[str | None, _USERS] = None,
    public_url: Annotated[str | None, _USERS] = None,
) -> None:
    """Offer the servers to any MCP client: through three tools that search them, or tool by tool.

    Args:
        config: An MCP client's configuration file.
        stdio: Serve one client over stdin and stdout instead of HTTP.
        host: The address to listen on.
        port: The port to listen on. With 0, a free one is chosen and printed.
        allowed_host: A `Host` to accept beside the local ones. Repeat it for each.
        allowed_origin: A browser `Origin` to accept. Repeat it for each.
        expose: What clients list. `search` is the three tools, `pinned` adds each `always_load` tool, and `all` is
            every tool under its own name.
        watch: Apply the file again whenever it changes. A broken file is reported, and changes nothing.
        embedder: Rank by meaning too, with `local`, `local:FOLDER` or the name of a PydanticAI embedding model.
        common: The common options.
        no_store: With `--stdio`, do not keep tool lists in your cache folder between starts.
        token_env: Admit only clients with the bearer token that this environment variable holds.
        jwks_uri: Admit only clients with an RS256 JWT signed by one of these keys. It needs `--audience`.
        issuer: The issuer that a JWT must name.
        audience: The audience that a JWT must name, usually the gateway's public URL.
        allow_unauthenticated: Listen beyond loopback without asking clients who they are.
        forward_header: An inbound header to send on to HTTP upstreams. Repeat it for each.
        user_header: The header in which an authenticating proxy names the user. Each user then signs in to OAuth
            servers for themselves. Only that proxy may be able to reach the port.
        public_url: Where browsers reach the gateway, for links to a sign-in.
    """
    from ..errors import ConfigurationError
    from ..server import create_gateway
    from ..server.hosting.process import GatewayServer
    from .accounts import for_each_user, note_unused_callbacks, with_sign_in
    from .auth import auth_provider, check_key_set, check_sign_in_options, refuse_one_account
    from .cache import open_user_cache
    from .loops import OwnAddress, note_loops, refuse_to_loop, without_own_address
    from .watching import ConfigWatcher

    auth = auth_provider(token_env, jwks_uri, issuer, audience)
    over_http = auth or forward_header or allowed_host or allowed_origin or user_header or public_url
    if stdio and (over_http or (host, port) != (_HOST, _PORT)):
        raise ConfigurationError('Over stdio there is no address and there are no headers. Leave those options out.')
    if not (stdio or auth or allow_unauthenticated or is_loopback(host)):
        raise ConfigurationError(
            f'Anyone who can reach {host} could use every upstream with its credentials. Pass `--token-env` or '
            '`--jwks-uri`, or `--allow-unauthenticated` if something in front of the gateway admits its users.'
        )
    if no_store and common.store is not None:
        raise ConfigurationError('Give either `--store` or `--no-store`, not both.')
    public_url = check_sign_in_options(user_header, public_url, host)
    refuse_to_loop(config, stdio=stdio)
    address, own = '', None

    def prepare(loaded: Config) -> dict[str, Upstream]:
        if user_header is not None:
            return for_each_user(loaded, public_url or address, common.store)
        if auth or allow_unauthenticated:
            refuse_one_account(loaded)
        # No request opens a browser here: its user may be elsewhere, and others would wait for them.
        return with_sign_in(loaded, open_browser=False)

    def read_again() -> Config:
        note_loops(loaded := without_own_address(read(config, common.inputs, ask=recall), own))
        return loaded

    typed = TypedInputs()
    ask, recall = (None, None) if stdio else (typed.ask, typed.recall)
    watcher = ConfigWatcher(config, read_again, prepare) if watch else None
    loaded = read(config, common.inputs, ask=ask)
    async with AsyncExitStack() as stack:
        listener = None if stdio else stack.enter_context(_listen(host, port))
        if listener is not None:
            ip, port = listener.getsockname()[:2]
            address = f'http://{f"[{host}]" if ":" in host else host}:{port}'
            own = OwnAddress(ip, port, [host, *allowed_host], public_url)
        loaded = without_own_address(loaded, own)
        per_user: dict[str, Any] = {}
        if user_header is not None:
            per_user = _named_by_proxy(user_header, by_jwt=jwks_uri is not None) | {'public_url': public_url or address}
        upstreams = prepare(loaded)
        uses_cache = stdio and common.store is None and not no_store
        server = create_gateway(
            upstreams,
            forward_headers=forward_header,
            auth=auth,
            expose=expose,
            embedder=embedder,
            lock=common.lock,
            store=open_user_cache() if uses_cache else common.store,
            allow_unauthenticated=allow_unauthenticated,
            **per_user,
        )
        assert isinstance(server, GatewayServer)
        if watcher is not None:
            await stack.enter_async_context(watcher.running(loaded, upstreams, server.reload))
        if listener is None:
            note_loops(loaded)
            return await server.run_stdio_async(show_banner=False)
        terminal.note(f'Serving on {address}/mcp')
        note_loops(loaded)
        if user_header is not None:
            note_unused_callbacks(loaded)
        if jwks_uri is not None:
            await check_key_set(jwks_uri)
        public_host = urlsplit(public_url or '').hostname
        await server.run_http_async(
            show_banner=False,
            host=host,
            sockets=[listener],
            allowed_hosts=[*allowed_host, *filter(None, [public_host])] or None,
            allowed_origins=list(allowed_origin) or None,
            uvicorn_config={'log_config': None, 'access_log': False},
        )


def _named_by_proxy(header: str, *, by_jwt: bool) -> dict[str, Any]:
    """The options for `--user-header`. The proxy names a browser's user, and a client's unless a JWT does."""
    from .auth import named_by

    def user(request: Any) -> str:
        return named_by(header, request.headers) or ''

    return {'identity': None if by_jwt else user, 'browser_user': user}


def _listen(host: str, port: int) -> socket.socket:
    from ..errors import ConfigurationError

    if not 0 <= port <= 65535:
        raise ConfigurationError(f'`--port` must be from 0 to 65535, not {port}.')
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ':' in host else socket.AF_INET)
    except OSError as exc:
        raise ConfigurationError(f'Cannot listen on {host}:{port}: {exc.strerror}. Try another `--port`.') from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # asyncio sets it only on sockets of its own.
    return listener
