"""The HTTP state that outlives a connection: socket pools, which users share, and cookie jars, which they do not."""

from __future__ import annotations

import asyncio
import copy
import functools
import os
import ssl
import time
import urllib.request
from collections import Counter
from collections.abc import AsyncGenerator
from contextlib import asynccontextmanager, suppress
from http.cookiejar import CookieJar, DefaultCookiePolicy
from typing import Any, cast
from urllib.parse import urlsplit

import anyio
import httpx2
from cachetools import LRUCache
from fastmcp.client.transports import StreamableHttpTransport

from ..identity.endpoint import Endpoint
from ..identity.keys import Key
from ..public import public_client
from .exchange import Exchange

# Servers commonly close an idle socket after 5 s. Giving it up sooner avoids writing into one as it closes.
_POOL = httpx2.Limits(max_connections=None, max_keepalive_connections=100, keepalive_expiry=3)
_NO_POOL = httpx2.Limits(max_connections=None, max_keepalive_connections=0)
_MAX_LAG = 0.2


class ProxyUnusableError(Exception):
    """The proxy that the environment names for a server cannot be used. The message is the remedy."""


class Sockets:
    """One event loop's HTTP clients and cookie jars."""

    def __init__(self, max_jars: int) -> None:
        self._clients: dict[str, httpx2.AsyncClient] = {}
        self._unpooled: dict[str, httpx2.AsyncClient] = {}
        self._borrowers: Counter[str] = Counter()
        self._jars: LRUCache[Key, httpx2.Cookies] = LRUCache(max_jars)

    @asynccontextmanager
    async def client(self, endpoint: Endpoint) -> AsyncGenerator[httpx2.AsyncClient]:
        """Lend the client that carries this endpoint's requests. It keeps no cookie that a server sets."""
        transport = cast(StreamableHttpTransport, endpoint.transport)
        if endpoint.http_client is not None:
            yield _without_jar(endpoint.http_client)
        elif transport.httpx_client_factory is not None:
            factory = cast(Any, transport.httpx_client_factory)
            async with factory(headers={}, auth=None, follow_redirects=False, timeout=None) as client:
                yield _without_jar(client)
        else:
            key = endpoint.key
            if key not in self._clients:
                self._clients[key] = _new_client(endpoint, _POOL)
            self._borrowers[key] += 1
            try:
                yield self._clients[key]
            finally:
                self._borrowers[key] -= 1
                if not self._borrowers[key]:
                    del self._borrowers[key]
                    with anyio.CancelScope(shield=True):
                        for client in filter(None, (self._clients.pop(key), self._unpooled.pop(key, None))):
                            await client.aclose()

    async def client_for_a_write(self, endpoint: Endpoint, lent: httpx2.AsyncClient) -> httpx2.AsyncClient:
        """The lent client, or while the event loop lags, one that opens a new socket.

        A lagging loop misjudges how long a socket has been idle, and a write that meets a closing one has an unknown
        outcome.
        """
        began = time.monotonic()
        await asyncio.sleep(0)
        if time.monotonic() - began < _MAX_LAG or lent is not self._clients.get(endpoint.key):
            return lent
        if endpoint.key not in self._unpooled:
            self._unpooled[endpoint.key] = _new_client(endpoint, _NO_POOL)
        return self._unpooled[endpoint.key]

    def add_cookies(self, exchange: Exchange, request: httpx2.Request, preset: httpx2.Cookies) -> None:
        """Add the cookies of the exchange's owner to those that its headers or its client give."""
        jar = self._jars.get(exchange.keys.cookies)
        if jar := jar if jar is not None else preset and _copy_into(CookieJar(), preset):
            given = request.headers.pop('cookie', None)
            jar.set_cookie_header(request)
            if given:
                request.headers['cookie'] = '; '.join(filter(None, (given, request.headers.get('cookie'))))

    def keep_cookies(self, exchange: Exchange, response: httpx2.Response, preset: httpx2.Cookies) -> None:
        """Keep the cookies that a response sets, for the exchange's owner alone."""
        if 'set-cookie' in response.headers:
            self._jars.setdefault(exchange.keys.cookies, _copy_into(CookieJar(), preset)).extract_cookies(response)


def _new_client(endpoint: Endpoint, limits: httpx2.Limits) -> httpx2.AsyncClient:
    verify = cast(StreamableHttpTransport, endpoint.transport).verify
    context = verify if isinstance(verify, ssl.SSLContext) else _tls_context(verify)
    options: dict[str, Any] = {'verify': context, 'limits': limits, 'cookies': _closed_jar()}
    if endpoint.public_only:
        return public_client(**options)
    with suppress(ImportError, ValueError, httpx2.InvalidURL):
        return httpx2.AsyncClient(**options)
    # httpx sets up every proxy that the environment names, and fails on any. Only this server's proxy matters.
    url, proxies = urlsplit(endpoint.url), urllib.request.getproxies()
    proxy = None if urllib.request.proxy_bypass(url.netloc) else proxies.get(url.scheme) or proxies.get('all')
    try:
        return httpx2.AsyncClient(
            **options, trust_env=False, proxy=proxy and (proxy if '://' in proxy else f'http://{proxy}')
        )
    except (ImportError, ValueError, httpx2.InvalidURL) as exc:
        remedy = 'install `httpx2[socks]`' if isinstance(exc, ImportError) else 'correct its URL'
        raise ProxyUnusableError(f'{remedy}, or add {url.hostname} to `NO_PROXY`') from None


def _closed_jar() -> CookieJar:
    return CookieJar(DefaultCookiePolicy(allowed_domains=()))


def _without_jar(client: httpx2.AsyncClient) -> httpx2.AsyncClient:
    """A twin that shares the client's sockets and settings, and whose jar takes nothing more."""
    twin = copy.copy(client)
    twin.cookies = _copy_into(_closed_jar(), client.cookies)
    return twin


def _copy_into(jar: CookieJar, cookies: httpx2.Cookies) -> httpx2.Cookies:
    for cookie in cookies.jar:
        jar.set_cookie(cookie)
    return httpx2.Cookies(jar)


@functools.lru_cache(maxsize=32)
def _tls_context(verify: str | bool | None) -> ssl.SSLContext:
    # Building one takes tens of milliseconds, which is most of the cost of a new client.
    if isinstance(verify, str):
        is_folder = os.path.isdir(verify)
        return ssl.create_default_context(capath=verify) if is_folder else ssl.create_default_context(cafile=verify)
    return httpx2.create_ssl_context(verify=verify is not False)
