"""Prefect's requirements conflict with `constraints.txt`. `GATEWAY_PREFECT_PYTHON` names a Python that has it."""

import base64
import json
import os
import subprocess
from pathlib import Path

import pytest

from tests.support.crashes import DEATHS, check_recovery
from tests.support.servers import with_tools

ROOT = Path(__file__).parents[2]
PYTHON = os.environ.get('GATEWAY_PREFECT_PYTHON')
pytestmark = pytest.mark.skipif(not PYTHON, reason='`make test-prefect` runs it')


@pytest.fixture
def environment(tmp_path):
    return {
        **{name: value for name, value in os.environ.items() if not name.startswith('PREFECT_')},
        'PYTHONPATH': str(ROOT / 'src'),
        'DO_NOT_TRACK': '1',
        'PREFECT_HOME': str(tmp_path),
        'PREFECT_SERVER_ALLOW_EPHEMERAL_MODE': 'true',
        'PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS': '200',
        'PREFECT_SERVER_ANALYTICS_ENABLED': 'false',
        'PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY': 'false',
    }


@pytest.mark.timeout(600)
@pytest.mark.parametrize('death', DEATHS)
def test_a_prefect_flow_that_is_killed_in_a_call_sends_each_write_once(host, tmp_path, environment, death):
    check_recovery(PYTHON, 'prefect', death, host(), tmp_path, environment)


def test_a_prefect_flow_that_is_retried_repeats_no_write(host, tmp_path, environment):
    office, weather = host(), host(with_tools({'forecast': None, 'playlist': None}))
    command = [PYTHON, '-m', 'tests.support.prefect_app', office.url, weather.url]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, env=environment, timeout=300)
    assert done.returncode == 0, done.stderr[-5_000:]
    outcome = json.loads(done.stdout.splitlines()[-1])
    first, misspelt, second = outcome['answers']
    assert (outcome['attempts'], outcome['found']) == (2, [['my_weather_forecast']])
    assert (first, second) == ('sent to first', 'sent to second')
    assert 'The nearest names are: my_office_send_invoice' in misspelt
    assert office.server.writes == [('first', 'ada'), ('second', 'ada')]
    files = [path.read_bytes() for path in tmp_path.rglob('*') if path.is_file()]
    results = [base64.b64decode(json.loads(it)['result']) for it in files if it.startswith(b'{"metadata"')]
    assert any(b'sent to first' in result for result in results)
    assert not any(b'vault-secret' in stored for stored in (*files, *results))
