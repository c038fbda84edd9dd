"""The store for a folder. It is a module of its own so that it is imported only when a folder is given."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, SupportsFloat

from key_value.aio.stores.filetree import FileTreeStore

_SWEEP_INTERVAL = 3600.0

_swept_at: dict[Path, float] = {}
"""By folder and not by store, since an application may make a new gateway for each run."""


class FolderStore(FileTreeStore):
    """Keeps each entry in a file, and deletes the expired ones about once an hour while it is being written to.

    `FileTreeStore` alone deletes an expired file only when it is read, and most kept results never are.
    """

    def __init__(self, folder: Path) -> None:
        super().__init__(data_directory=folder)
        self._folder = folder.resolve()

    async def put(
        self, key: str, value: Mapping[str, Any], *, collection: str | None = None, ttl: SupportsFloat | None = None
    ) -> None:
        await super().put(key, value, collection=collection, ttl=ttl)
        if time.monotonic() - _swept_at.get(self._folder, -math.inf) >= _SWEEP_INTERVAL:
            _swept_at[self._folder] = time.monotonic()
            # A sweep reads every file, so it may outlast the run and even the event loop that has started it.
            threading.Thread(target=self.sweep, daemon=True).start()

    def sweep(self) -> None:
        """Delete the expired entries. Any other file stays, and so does all that a link leads to.

        It blocks, so that its thread can be abandoned when the process ends. `cull` would need an event loop there,
        and `aiofile` raises at exit if a loop still has a read under way.
        """
        with suppress(OSError):  # The next sweep tries again, and the writes report a folder that cannot be used.
            for path in self._folder.glob('*/*.json'):
                with suppress(Exception):  # The file has gone, or is not an entry.
                    self._delete_if_expired(path)

    def _delete_if_expired(self, path: Path) -> None:
        if path.resolve() != path or not path.is_file():
            return
        before = path.stat()
        if self._serialization_adapter.load_json(path.read_text(encoding='utf-8')).is_expired:
            now = path.stat()
            if (now.st_ino, now.st_mtime_ns) == (before.st_ino, before.st_mtime_ns):  # No write has replaced it.
                path.unlink()
