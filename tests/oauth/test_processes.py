import json
import re
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import redis

from tests.support.authorization import consent

ROOT = Path(__file__).parents[2]


class Replica(subprocess.Popen):
    def __init__(self, *arguments):
        command = [sys.executable, '-m', 'tests.oauth.replica', *arguments]
        super().__init__(command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def send(self, *command):
        print(json.dumps(command), file=self.stdin, flush=True)
        return self

    def answer(self):
        return json.loads(self.stdout.readline())

    def __call__(self, *command):
        return self.send(*command).answer()


@pytest.fixture
def replicas(crm, redis_url):
    with ExitStack() as stack:
        yield [stack.enter_context(Replica(crm.url, redis_url)) for _ in range(2)]


async def test_two_processes_share_a_sign_in_its_refresh_its_scopes_and_its_end(crm, replicas, redis_url):
    one, two = replicas
    assert re.search('sign.in', one('search'))
    assert two('finish', await consent(one('start'), 'ada')) == 'crm'
    assert one('calls', 1) + two('calls', 1) == ['deals of ada'] * 2

    crm.expire()
    for replica in replicas:
        replica.send('calls', 10)
    assert (one.answer() + two.answer(), crm.provider.refreshes) == (['deals of ada'] * 20, 1)

    delete = 'calls', 1, 'crm_delete_deal', {'deal': 'D-7'}
    assert re.search('sign.in', one(*delete)[0])
    two('finish', await consent(two('start'), 'another account'))
    assert (one(*delete), crm.deleted) == (['deleted D-7'], [('D-7', 'another account')])

    with redis.Redis.from_url(redis_url) as raw:
        stored = b''.join(key + raw.get(key) for key in raw.scan_iter())
    assert stored
    assert [secret for secret in crm.secrets if secret.encode() in stored] == []

    two('sign_out')
    assert one('status') == {'crm': False}
    assert re.search('sign.in', one('search'))


def test_no_secret_is_in_a_dbos_checkpoint(modern_crm, tmp_path):
    command = [sys.executable, '-m', 'tests.oauth.durable', modern_crm.url, tmp_path / 'dbos.sqlite']
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=120)
    assert (done.returncode, modern_crm.deleted) == (0, [('D-7', 'ada')]), done.stderr
    assert 'deleted D-7' in done.stdout
    stored = done.stdout.encode() + b''.join(path.read_bytes() for path in tmp_path.glob('dbos.sqlite*'))
    assert [secret for secret in modern_crm.secrets if secret.encode() in stored] == []
