"""The store that `serve --stdio` has by default: tool lists in the user's cache folder.

An editor starts the gateway anew for each window. Without the lists, each first search would start every server.
"""

from __future__ import annotations

from typing import cast

from key_value.aio.protocols import AsyncKeyValue
from platformdirs import user_cache_path

from ..core.storage.folder_store import FolderStore
from . import terminal


class _ListsOnly:
    """A store without `get_many` and `put_many`. Vectors need those, so they stay in their own file beside it."""

    def __init__(self, store: FolderStore) -> None:
        self.get, self.put, self.delete = store.get, store.put, store.delete


def open_user_cache() -> AsyncKeyValue | None:
    """The store, or `None` with a warning if its folder cannot be made."""
    try:
        cache = user_cache_path('pydantic-ai-mcp-gateway', appauthor=False)
        for folder in (cache, lists := cache / 'tool-lists'):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        store = FolderStore(lists)
    except (OSError, RuntimeError) as error:  # The second is for a user without a home folder.
        terminal.note(
            f'Warning: The cache folder cannot be used ({error}), so the first search asks every server. '
            'Pass `--store` with another folder, or `--no-store`.'
        )
        return None
    return cast(AsyncKeyValue, _ListsOnly(store))
