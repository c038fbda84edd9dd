"""Keeps the MCP SDK's OAuth state in Redis, so that every process sees one user's sign-in.

A value is `1:`, the format's version, then a 12-byte nonce and its AES-256-GCM ciphertext. The Redis key is the
associated data, so whoever can write to Redis cannot move one user's tokens to another.
"""

from __future__ import annotations

import secrets
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, cast

import anyio.to_thread
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from mcp.client.oauth import OAuthError, StoreKey

from .._utils import WarnOnce
from ..errors import ConfigurationError

if TYPE_CHECKING:
    from redis import Redis

_VERSION = b'1'
_KEY_BYTES, _NONCE_BYTES = 32, 12
_TIMEOUT = 4.0

# An empty string stands for no value. A write that the client repeats after a lost answer finds its own bytes.
_SWAP = """
local stored = redis.call('GET', KEYS[1]) or ''
if stored ~= ARGV[1] then return stored == ARGV[2] and stored ~= '' and 1 or 0 end
if ARGV[2] == '' then redis.call('DEL', KEYS[1])
elseif ARGV[3] == '' then redis.call('SET', KEYS[1], ARGV[2])
else redis.call('SET', KEYS[1], ARGV[2], 'EX', ARGV[3]) end
return 1
"""


class RedisOAuthStore:
    """An `OAuthStore` for an `OAuthApp` that several processes share. It needs the `redis` extra.

    Values are encrypted before they leave the process. One store serves any number of event loops.

    Args:
        redis: A `redis://` or `rediss://` URL, or a synchronous `redis.Redis` that does not decode responses.
        encryption_key: A random secret of at least 32 bytes, such as `secrets.token_hex(32)`, the same in every
            process. To change it, give a list: the first key encrypts, and any of them decrypts. A value that no key
            decrypts counts as absent, so its user signs in again.
        prefix: What every Redis key starts with. Give each `OAuthApp` its own.

    Raises:
        ConfigurationError: The extra is not installed, or an argument is wrong.
    """

    def __init__(
        self,
        redis: str | Redis,
        *,
        encryption_key: str | bytes | Sequence[str | bytes],
        prefix: str = 'pydantic-ai-mcp-gateway:oauth:',
    ) -> None:
        keys = encryption_key if isinstance(encryption_key, list | tuple) else [encryption_key]
        self._ciphers = [_cipher(key) for key in keys or ['']]
        self._redis = _client(redis)
        self._prefix = prefix
        self._warn_once = WarnOnce()

    async def get(self, key: StoreKey, /) -> str | None:
        """The value, or `None` if it is absent or has expired."""
        name = f'{self._prefix}{key}'
        return self._decrypt(name, await anyio.to_thread.run_sync(self._redis.get, name))

    async def compare_and_set(self, key: StoreKey, expected: str | None, value: str | None, ttl: int | None, /) -> bool:
        """Store `value`, or delete for `None`, if `get` would return `expected`. Return whether that was so."""
        return await anyio.to_thread.run_sync(self._compare_and_set, f'{self._prefix}{key}', expected, value, ttl)

    def _compare_and_set(self, name: str, expected: str | None, value: str | None, ttl: int | None) -> bool:
        new = b'' if value is None else self._encrypt(name, value)
        # Redis cannot compare what it cannot read. So the text is compared here, and Redis swaps only those very bytes.
        while self._decrypt(name, stored := self._redis.get(name)) == expected:
            if self._redis.eval(_SWAP, 1, name, stored or b'', new, '' if ttl is None else ttl):
                return True
        return False

    def _encrypt(self, name: str, value: str) -> bytes:
        nonce = secrets.token_bytes(_NONCE_BYTES)
        return _VERSION + b':' + nonce + self._ciphers[0].encrypt(nonce, value.encode(), name.encode())

    def _decrypt(self, name: str, stored: bytes | None) -> str | None:
        if stored is None:
            return None
        version, _, body = stored.partition(b':')
        if version.isdigit() and version != _VERSION:  # To call it absent would let this process overwrite it.
            raise OAuthError(
                'A newer pydantic-ai-mcp-gateway wrote this sign-in. Upgrade', reason='unsupported_version'
            )
        for cipher in self._ciphers:
            with suppress(InvalidTag, ValueError):
                return cipher.decrypt(body[:_NONCE_BYTES], body[_NONCE_BYTES:], name.encode()).decode()
        self._warn_once(
            'Redis holds sign-ins that `encryption_key` does not decrypt, so their users must sign in again. '
            'If the key has changed, list the old one after the new one.'
        )
        return None


def _cipher(key: object) -> AESGCM:
    secret = key.encode() if isinstance(key, str) else key
    if not isinstance(secret, bytes) or len(secret) < _KEY_BYTES:
        raise ConfigurationError(
            f'An encryption key must be a secret of at least {_KEY_BYTES} bytes. Make one with `openssl rand -hex 32`.'
        )
    return AESGCM(HKDF(SHA256(), _KEY_BYTES, salt=None, info=b'pydantic-ai-mcp-gateway/oauth/1').derive(secret))


def _client(given: object) -> Any:
    """A synchronous client, used from threads, because an asynchronous one belongs to the first loop that uses it."""
    try:
        from redis import Redis
    except ImportError:
        raise ConfigurationError('`RedisOAuthStore` needs the `redis` extra of this package. Install it.') from None
    if isinstance(given, str):
        try:
            given = cast(Any, Redis).from_url(given, socket_timeout=_TIMEOUT, socket_connect_timeout=_TIMEOUT)
        except ValueError:  # Its message may quote a password.
            raise ConfigurationError('The URL of Redis is not valid. Write it as `redis://host:port/0`.') from None
    if not isinstance(given, Redis) or cast(Any, given).get_connection_kwargs().get('decode_responses'):
        raise ConfigurationError('`RedisOAuthStore` takes a URL, or a synchronous `Redis` without `decode_responses`.')
    return given
