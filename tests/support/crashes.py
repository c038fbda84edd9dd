"""Kills `crashing_app` in a call's step, and checks what its recovery sends."""

import json
import os
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

DEATHS = ['before the write', 'after the write']


def check_recovery(python, engine, death, upstream, folder, environment=None):
    def process(death):
        command = [python, '-m', 'tests.support.crashing_app', engine, death, upstream.url, folder]
        with (folder / 'out').open('w') as out, (folder / 'err').open('w') as err:
            options = {'cwd': Path(__file__).parents[2], 'env': environment, 'start_new_session': True}
            with subprocess.Popen(command, stdout=out, stderr=err, **options) as app:
                try:
                    return app.wait(300)
                finally:
                    with suppress(ProcessLookupError):  # A killed application leaves Prefect's server behind.
                        os.killpg(app.pid, signal.SIGKILL)

    assert process(death) == -signal.SIGKILL, (folder / 'err').read_text()[-5_000:]
    if death == 'after the write':  # A later release must find the note under the same key.
        prefix = json.loads((Path(__file__).parents[1] / 'fixtures' / 'write-note-v1.json').read_text())['key_prefix']
        files = [path for path in folder.rglob('*') if path.is_file()]
        assert any(path.name.startswith(prefix) or prefix.encode() in path.read_bytes() for path in files)
    assert process('never') == 0, (folder / 'err').read_text()[-5_000:]
    first, second, third = json.loads((folder / 'out').read_text().splitlines()[-1])
    assert [customer for customer, _ in upstream.server.writes] == ['a', 'b', 'copy', 'c']
    assert (first, third) == ('sent to a', 'sent to c')
    assert ('The outcome is unknown' if death == 'after the write' else 'sent to b') in second
