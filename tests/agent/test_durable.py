import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.crashes import DEATHS, check_recovery


def test_a_dbos_workflow_that_is_killed_between_two_calls_recovers_in_a_new_process(host, tmp_path):
    upstream = host()

    def process(mode):
        command = [sys.executable, '-m', 'tests.support.durable_app', mode, upstream.url, tmp_path / 'dbos.sqlite']
        return subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2], timeout=80)

    killed = process('start')
    assert (killed.returncode, upstream.server.writes) == (-signal.SIGKILL, [('first', 'ada')]), killed.stderr
    recovered = process('recover')
    assert recovered.returncode == 0, recovered.stderr
    answers, checkpoints, added_late, without_id = recovered.stdout.splitlines()
    assert answers == "['office_send_invoice', 'sent to first', 'sent to second']"  # It was found by meaning.
    assert upstream.server.writes == [('first', 'ada'), ('second', 'ada')]
    assert upstream.requests('tools/call')[1].headers['authorization'] == 'Bearer vault-secret-of-ada'
    assert checkpoints == 'False True'  # The decoded checkpoints hold the results, and no header.
    assert not any(b'vault-secret' in path.read_bytes() for path in tmp_path.glob('dbos.sqlite*'))
    assert "GatewayToolset 'late' cannot be added at runtime" in added_late
    assert 'need to have a unique `id`' in without_id


@pytest.mark.parametrize('death', DEATHS)
def test_a_dbos_workflow_that_is_killed_in_a_call_sends_each_write_once(host, tmp_path, death):
    check_recovery(sys.executable, 'dbos', death, host(), tmp_path)
