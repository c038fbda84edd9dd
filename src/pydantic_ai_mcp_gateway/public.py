"""Where a URL that a tenant has typed may lead: over HTTPS, to public addresses."""

from __future__ import annotations

import ipaddress
import socket
from collections.abc import Callable
from contextlib import suppress
from http.cookiejar import CookieJar
from typing import Any

import anyio
import httpx2
from cachetools import TTLCache
from mcp.client.oauth import OAuthError

_SECONDS_TO_REMEMBER = 30
_EMBEDS_IPV4 = tuple(map(ipaddress.ip_network, ('::ffff:0:0/96', '64:ff9b::/96')))
_GLOBAL_UNICAST = ipaddress.ip_network('2000::/3')
# Some versions of Python count these as global. The last is Azure's host agent, which is inside every machine.
_ALSO_PRIVATE = tuple(map(ipaddress.ip_network, ('192.0.0.0/24', '192.88.99.0/24', '2001::/23', '168.63.129.16/32')))


class NotPublicError(httpx2.ConnectError):
    """Nothing was sent, because of `public_only`."""


def is_public(address: str) -> bool:
    """Whether an IP address is one of the open internet, and leads to no other."""
    ip = ipaddress.ip_address(address)
    if isinstance(ip, ipaddress.IPv6Address):
        if any(ip in network for network in _EMBEDS_IPV4):
            return is_public(str(ipaddress.IPv4Address(int(ip) & 0xFFFFFFFF)))
        if ip not in _GLOBAL_UNICAST or (ip.sixtofour and not is_public(str(ip.sixtofour))):
            return False
    return ip.is_global and not ip.is_multicast and not any(ip in network for network in _ALSO_PRIVATE)


def public_client(*, cookies: CookieJar, **options: Any) -> httpx2.AsyncClient:
    """A client that reaches only public addresses. It uses no proxy, which would do its own look-up."""
    return httpx2.AsyncClient(transport=_PublicTransport(NotPublicError, **options), cookies=cookies, trust_env=False)


def public_oauth_client() -> httpx2.AsyncClient:
    """The same for OAuth's own requests. The SDK would reduce an error of `httpx2` to "a request failed"."""

    def refusal(why: str) -> Exception:
        return OAuthError(f'Nothing was sent, because the upstream is `public_only` and {why}', reason='public_only')

    return httpx2.AsyncClient(transport=_PublicTransport(refusal), trust_env=False)


class _PublicTransport(httpx2.AsyncBaseTransport):
    """Connects to the very address that it has checked, so a name that changes its answer gains nothing."""

    def __init__(self, refusal: Callable[[str], Exception], **options: Any) -> None:
        self._refusal, self._options = refusal, options
        self._addresses = TTLCache[str, list[str]](64, _SECONDS_TO_REMEMBER)
        # One for each name, because a pool would otherwise lend one name's TLS connection to another.
        self._pools: dict[str, httpx2.AsyncHTTPTransport] = {}

    async def handle_async_request(self, request: httpx2.Request) -> httpx2.Response:
        host = request.url.raw_host.decode()
        if request.url.scheme != 'https':
            raise self._refusal('the URL is not a valid `https://` one')
        *first, last = self._addresses.get(host) or await self._look_up(host, request)
        for address in first:
            with suppress(httpx2.ConnectError):
                return await self._send(request, host, address)
        return await self._send(request, host, last)

    async def aclose(self) -> None:
        for pool in self._pools.values():
            await pool.aclose()

    async def _look_up(self, host: str, request: httpx2.Request) -> list[str]:
        try:
            found = await anyio.getaddrinfo(host, None, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError) as exc:
            raise httpx2.ConnectError(str(exc), request=request) from None
        addresses = [str(item[4][0]) for item in sorted(found, key=lambda item: item[0] != socket.AF_INET)]
        if not all(map(is_public, addresses)):
            raise self._refusal(f'{host} is not at a public address')
        self._addresses[host] = addresses
        return addresses

    async def _send(self, request: httpx2.Request, host: str, address: str) -> httpx2.Response:
        if host not in self._pools:
            self._pools[host] = httpx2.AsyncHTTPTransport(**self._options)
        pinned = httpx2.Request(
            request.method,
            request.url.copy_with(host=address),
            headers=request.headers,
            stream=request.stream,
            extensions={**request.extensions, 'sni_hostname': host},
        )
        return await self._pools[host].handle_async_request(pinned)
