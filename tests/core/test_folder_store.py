"""The sweep that deletes a folder's expired entries."""

import json
import subprocess
import sys

from pydantic_ai_mcp_gateway.core.storage.folder_store import FolderStore

EXPIRED = json.dumps({'version': 1, 'value': {}, 'expires_at': '2020-01-01T00:00:00+00:00'})
LASTING = json.dumps({'version': 1, 'value': {}})


def test_a_process_that_ends_during_a_sweep_ends_quietly(tmp_path):
    (tmp_path / 'results').mkdir()
    for number in range(5_000):
        (tmp_path / 'results' / f'{number}.json').write_text(LASTING)
    code = """
import asyncio, pathlib, sys
from pydantic_ai_mcp_gateway.core.storage.folder_store import FolderStore

async def main():
    await FolderStore(pathlib.Path(sys.argv[1])).put('new', {}, collection='results')
    await asyncio.sleep(0.02)

asyncio.run(main())
"""
    done = subprocess.run([sys.executable, '-c', code, tmp_path], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, '')


def test_a_sweep_deletes_only_the_expired_entries_in_its_own_folder(tmp_path):
    folder, elsewhere = tmp_path / 'store', tmp_path / 'elsewhere'
    kept = {
        folder / 'results' / 'lasting.json': LASTING,
        folder / 'results' / 'damaged.json': EXPIRED[:-9],
        folder / 'results' / 'foreign.json': '{"expires_at": "2020-01-01T00:00:00+00:00"}',
        folder / 'results' / 'notes.txt': EXPIRED,
        elsewhere / 'old.json': EXPIRED,
    }
    expired = {folder / collection / 'old.json': EXPIRED for collection in ('results', 'lists')}
    for path, text in (kept | expired).items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    (folder / 'linked').symlink_to(elsewhere)
    FolderStore(folder).sweep()
    assert [path for path in kept | expired if path.exists()] == list(kept)


def test_a_sweep_keeps_an_entry_that_is_written_anew_while_it_reads_the_old_one(tmp_path, monkeypatch):
    (tmp_path / 'lists').mkdir()
    entry, fresh = tmp_path / 'lists' / 'crm.json', tmp_path / 'lists' / 'crm.tmp'
    entry.write_text(EXPIRED)
    fresh.write_text(LASTING)
    read_text = type(entry).read_text

    def read_and_replace(path, **options):
        text = read_text(path, **options)
        fresh.replace(entry)
        return text

    with monkeypatch.context() as patch:
        patch.setattr(type(entry), 'read_text', read_and_replace)
        FolderStore(tmp_path).sweep()
    assert entry.read_text() == LASTING
