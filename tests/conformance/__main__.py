"""Runs the official MCP conformance suite for clients against `GatewayToolset`: `python -m tests.conformance`.

The suite starts `relay.py` for each scenario, and this process plays them one at a time with `client.py`.

The suite's own exit code looks only for failed checks, so it passes a client that has crashed before some were made.
Here a scenario also needs a successful check, no warning, and a client that has ended as it should.
"""

import argparse
import asyncio
import json
import logging
import os
import re
import shlex
import shutil
import sys
import tempfile
import time
import traceback
from contextlib import closing
from pathlib import Path

from tests.conformance.client import Scenario, play

NODE_MODULES = Path(__file__).parents[1] / 'node' / 'node_modules'
SUITE = NODE_MODULES / '@modelcontextprotocol' / 'conformance'
RELAY = Path(__file__).with_name('relay.py')

REQUIRED_COUNTS = {'2026-07-28': 32, '2025-11-25': 18}

SCENARIO_SECONDS = 120
REVISION_SECONDS = 900
"""The suite's timeout for a client, which includes the wait for all the scenarios before it."""

EXPECTED_ERRORS = {
    'auth/iss-normalized': "The callback's iss is not",
    'auth/iss-supported-missing': 'The callback has no iss',
    'auth/iss-unexpected': "The callback's iss is not",
    'auth/iss-wrong-issuer': "The callback's iss is not",
    'auth/metadata-issuer-mismatch': 'has a different issuer',
    'auth/resource-mismatch': 'is for a different resource',
    'auth/scope-retry-limit': 'It will not help to sign in again',
    'json-schema-ref-no-deref': 'Method not found',  # This server lists a tool, and takes no calls.
}
"""The scenarios in which the client must end with an error, and words that show it to be the right error."""


async def fault_of_the_client(scenario):
    """Play a scenario. Return what was wrong with the way that it ended, or `None`."""
    expected = EXPECTED_ERRORS.get(scenario.name)
    try:
        async with asyncio.timeout(SCENARIO_SECONDS):
            spoken = await play(scenario)
    except Exception as error:
        if expected and expected in str(error):
            return None
        return ''.join(traceback.format_exception_only(error)).strip()
    if expected:
        return f'The client went on where it should have given up with {expected!r}.'
    if spoken != scenario.revision:
        return f'The client spoke revision {spoken}.'
    return None


async def run_suite(node, revision, folder):
    """Have the suite write its reports to the folder. Return `fault_of_the_client` for each scenario, by name."""
    client_faults, one_at_a_time = {}, asyncio.Lock()

    async def serve_relay(reader, writer):
        with closing(writer):
            scenario = Scenario(**json.loads(await reader.readline()))
            async with one_at_a_time:
                client_faults[scenario.name] = await fault_of_the_client(scenario)

    address = str(folder / 'runner')
    command = shlex.join([sys.executable, '-I', '-S', str(RELAY), address])
    options = ['--requirements', revision, '--command', command, '--timeout', str(REVISION_SECONDS * 1000)]
    async with await asyncio.start_unix_server(serve_relay, address):
        with (folder / 'suite.log').open('w') as log:
            suite = await asyncio.create_subprocess_exec(
                node, SUITE / 'dist' / 'index.js', 'client', *options, '-o', folder, stdout=log, stderr=log, cwd=folder
            )
        try:
            await asyncio.wait_for(suite.wait(), REVISION_SECONDS + SCENARIO_SECONDS)
        finally:
            if suite.returncode is None:
                suite.kill()
                await suite.wait()
    return client_faults


def required_scenarios(revision):
    """The items under `client:` in the suite's own list."""
    requirements = (SUITE / 'requirements' / f'{revision}.yaml').read_text()
    return re.findall(r'- (\S+)', re.search(r'^client:\n((?:  - .*\n)+)', requirements, re.MULTILINE)[1])


def faults_in_the_report(folder, name):
    report = next(folder.glob(f'{name}-????-??-??T*/checks.json'), None)
    if report is None:
        return ['The suite wrote no report.']
    checks = json.loads(report.read_text())
    faults = [
        f'{check["status"]} {check["id"]}: {check.get("errorMessage") or check["description"]}'
        for check in checks
        if check['status'] in ('FAILURE', 'WARNING')
    ]
    if not any(check['status'] == 'SUCCESS' for check in checks):
        faults.append('No check succeeded.')
    return list(dict.fromkeys(faults))


def check_revision(node, revision, folder):
    """Run one revision's scenarios and print the results. Return whether all that it requires have passed."""
    logging.basicConfig(filename=folder / 'client.log', force=True)
    began = time.monotonic()
    client_faults = asyncio.run(run_suite(node, revision, folder))
    if not client_faults:
        print((folder / 'suite.log').read_text())

    def faults_of(name):
        client_fault = client_faults.get(name, 'The client was not started.')
        return ([client_fault] if client_fault else []) + faults_in_the_report(folder, name)

    required = {name: faults_of(name) for name in required_scenarios(revision)}
    passed = sum(not faults for faults in required.values())
    print(f'{revision}: {passed} of {len(required)} required scenarios pass ({time.monotonic() - began:.0f} s)')
    if len(required) != REQUIRED_COUNTS[revision]:
        print(f'  The suite should require {REQUIRED_COUNTS[revision]} scenarios.')
    for name, faults in required.items():
        if faults:
            print(f'  FAILED {name}', *faults, sep='\n    ')
    for name in sorted(client_faults.keys() - required.keys()):
        faults = faults_of(name)
        print(f'  not required: {name}', f'fails. {faults[0]}' if faults else 'passes')
    return passed == len(required) == REQUIRED_COUNTS[revision]


def main():
    parser = argparse.ArgumentParser(prog='python -m tests.conformance', description=__doc__.partition(':')[0])
    parser.add_argument('--reports', type=Path, help="a new folder in which to keep the suite's reports")
    reports = parser.parse_args().reports
    if reports and reports.exists():
        parser.error(f'{reports} exists already.')
    node = next(NODE_MODULES.glob('node-*/bin/node'), None) or shutil.which('node')
    if not (node and SUITE.exists()):
        sys.exit('Node or the conformance suite is not installed. Install npm, and run `make node`.')

    os.environ['PYDANTIC_AI_NO_VERSION_CHECK'] = '1'
    results = []
    for revision in REQUIRED_COUNTS:
        with tempfile.TemporaryDirectory() as folder:
            results.append(check_revision(node, revision, Path(folder)))
            if reports:
                shutil.copytree(folder, reports / revision, ignore=shutil.ignore_patterns('runner'))
    sys.exit(0 if all(results) else 1)


if __name__ == '__main__':
    main()
