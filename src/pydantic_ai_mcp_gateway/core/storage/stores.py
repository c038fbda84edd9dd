"""Opens the store that `store=` or `--store` names: a folder, or a Redis URL."""

from __future__ import annotations

import os
import re
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import asynccontextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, cast

from key_value.aio.protocols import AsyncKeyValue

from ...connections import ConnectionManager, Pool
from ...errors import ConfigurationError

if TYPE_CHECKING:
    from redis.asyncio import Redis

StoreSetting: TypeAlias = AsyncKeyValue | str | os.PathLike[str]

_MEANT_AS_A_URL = re.compile(r'.*://|rediss?:|[\w.-]{2,}:\d+(/\d+)?$')


def open_store(given: StoreSetting | None, connections: ConnectionManager) -> AsyncKeyValue | None:
    """The store for a setting. A folder is made if it is missing. Nothing connects yet."""
    if not isinstance(given, str | os.PathLike):
        if given is None or all(hasattr(given, method) for method in ('get', 'put', 'delete')):
            return given
        raise ConfigurationError(
            f'`store` must be a folder, a `redis://` URL or a py-key-value-aio store, not {type(given).__name__}.'
        )
    place = os.fspath(given)
    if place.startswith(('redis://', 'rediss://')):
        return cast(AsyncKeyValue, _RedisStore(place, connections))
    if _MEANT_AS_A_URL.match(place) or not place.strip():
        raise ConfigurationError('`store` takes a folder or a `redis://` URL.')
    from .folder_store import FolderStore

    try:
        (folder := Path(place).expanduser()).mkdir(mode=0o700, parents=True, exist_ok=True)
        return FolderStore(folder)
    except OSError as exc:
        raise ConfigurationError(f'`store` cannot use {place} as a folder: {exc.strerror}.') from None


class _RedisStore:
    """A key-value store for a Redis URL, which passes each call on to a client of the running event loop.

    A client's sockets belong to one loop, and a gateway serves any number. Each client closes with its loop's pool.
    """

    def __init__(self, url: str, connections: ConnectionManager) -> None:
        self._url, self._connections = url, connections
        self._stores: dict[Pool, AsyncKeyValue] = {}
        try:
            self._open()
        except ImportError:
            raise ConfigurationError('A Redis store needs the `redis` extra of this package. Install it.') from None
        except ValueError:
            raise ConfigurationError('`store` is not a valid URL. Write it as `redis://host:port/0`.') from None

    def __getattr__(self, method: str) -> Callable[..., Awaitable[Any]]:
        if method not in ('get', 'put', 'delete', 'get_many', 'put_many'):
            raise AttributeError(method)

        async def call(*args: Any, **options: Any) -> Any:
            async with self._store() as store:
                return await getattr(store, method)(*args, **options)

        return call

    def _open(self) -> tuple[Redis, AsyncKeyValue]:
        from key_value.aio.stores.redis import RedisStore
        from redis.asyncio import Redis

        client = Redis.from_url(self._url, decode_responses=True)  # pyright: ignore[reportUnknownMemberType]
        return client, RedisStore(client=client)

    @asynccontextmanager
    async def _store(self) -> AsyncGenerator[AsyncKeyValue]:
        if (pool := self._connections.held_pool) is None:
            client, store = self._open()
            async with client:
                yield store
            return
        if pool not in self._stores:
            client, self._stores[pool] = self._open()

            async def close() -> None:
                del self._stores[pool]
                await client.aclose()

            pool.on_close.push_async_callback(close)
        yield self._stores[pool]
