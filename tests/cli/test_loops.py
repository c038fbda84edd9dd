"""A gateway that is listed in the file which it serves."""

import asyncio
import json
import os
import shlex
import sys
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from inline_snapshot import snapshot

from pydantic_ai_mcp_gateway import GatewayToolset
from pydantic_ai_mcp_gateway.cli.loops import OwnAddress
from pydantic_ai_mcp_gateway.config import ancestry
from tests.support.clients import COMMAND, ask, client, execute, over_stdio, serving, write_config
from tests.support.hosting import unused_url
from tests.support.model import events
from tests.support.servers import small_stdio


def entry(line, **options):
    command, *args = shlex.split(line)
    return {'command': command, 'args': args, **options}


def gateway_for(file):
    return entry(shlex.join([*COMMAND, 'serve', str(file), '--stdio']))


@pytest.fixture
def project(tmp_path, monkeypatch):
    """The working folder, which has a subfolder."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / 'other').mkdir()
    return tmp_path


@pytest.fixture
def wrapper(tmp_path, log):
    """Makes an entry whose script hides its arguments and its stderr. It counts its starts, and bounds them."""

    def write(file):
        script = Path(file).with_name('start.sh')
        count = f'echo start >>{log}; [ $(wc -l <{log}) -le 5 ] || exit 1'
        script.write_text(f'{count}; {shlex.join(COMMAND)} serve {file} --stdio 2>/dev/null')
        return entry(f'sh {script}')

    return write


@pytest.mark.parametrize('hidden', [False, True])
def test_the_commands_skip_the_entry_and_succeed(cli, tmp_path, wrapper, log, hidden):
    config = write_config(
        tmp_path, gateway=(wrapper if hidden else gateway_for)(tmp_path / 'mcp.json'), small=small_stdio()
    )
    status, out, err = cli('check', config)
    assert (status, err, [line.split()[0] for line in out.splitlines()[:-2]]) == (0, '', ['Upstream', 'small'])
    assert out.splitlines()[-1] == snapshot("Skipped 'gateway': it would start this gateway again.")
    assert cli('lock', config)[:2] == (0, 'Locked 9 tools in mcp.lock.json.\n')
    assert cli('search', config, 'count')[0] == 0
    assert len(events(log, 'start')) == 3 * hidden


def test_a_file_with_nothing_else_is_a_mistake(cli, tmp_path, wrapper):
    status, out, _ = cli('check', write_config(tmp_path, gateway=wrapper(tmp_path / 'mcp.json')), '--json')
    assert (status, json.loads(out)['upstreams']['gateway']['last_error']) == snapshot(
        (
            1,
            """\
Upstream 'gateway' is skipped, because it would start this gateway again.
Remove it from the file.\
""",
        )
    )


async def test_serve_says_what_it_skips_and_starts_a_hidden_gateway_only_once(tmp_path, wrapper, log):
    file, stderr = tmp_path / 'mcp.json', tmp_path / 'stderr'
    config = write_config(tmp_path, hidden=wrapper(file), small=small_stdio())
    async with over_stdio(config, log_file=stderr) as connected:
        assert (await ask(connected, 'discover_tools'))['domains'] == snapshot(
            [
                {
                    'name': 'hidden',
                    'unavailable': "Upstream 'hidden' is skipped, because it would start this gateway again.",
                },
                {'name': 'small', 'tool_count': 9},
            ]
        )
        assert stderr.read_text() == snapshot("""\
Warning: Upstream 'hidden' is skipped, because it would start this gateway again. Remove it from the file.
""")
        async with asyncio.timeout(60):
            while stderr.read_text().count("'hidden'") < 2:  # It is tried again after its back-off.
                await ask(connected, 'discover_tools')
    assert len(events(log, 'start')) == 1


def test_two_files_that_hide_each_other_end_too(cli, project, wrapper, log):
    team = write_config(project / 'other', gateway=wrapper(project / 'mcp.json'), small=small_stdio())
    out = cli('call', write_config(project, team=wrapper(team)), 'team_discover_tools')[1]
    assert (json.loads(out)['domains'], len(events(log, 'start'))) == snapshot(
        (
            [
                {
                    'name': 'gateway',
                    'unavailable': "Upstream 'gateway' is skipped, because it would start this gateway again.",
                },
                {'name': 'small', 'tool_count': 9},
            ],
            2,
        )
    )


def test_a_server_of_the_file_may_run_any_command_on_it_but_serve(cli, tmp_path, monkeypatch):
    config = write_config(tmp_path, small=small_stdio())
    inherited = cli('call', config, 'small_getenv', json.dumps({'name': ancestry.VARIABLE}))[1]
    monkeypatch.setenv(ancestry.VARIABLE, inherited)
    assert cli('check', config)[0] == 0
    assert cli('serve', config, '--port', '0') == snapshot(
        (
            2,
            '',
            'Error: This gateway descends from a server of the file that it was asked to serve, so it would start itself without end. Remove the gateway from mcp.json. If this is no loop, unset `MCP_GATEWAY_SERVED_FILES`.\n',
        )
    )


async def test_a_program_that_serves_its_own_file_stops_at_the_second_generation(tmp_path, log):
    program = tmp_path / 'gateway.py'
    program.write_text(
        f'print("start", file=open({str(log)!r}, "a"), flush=True)\n'
        'from pydantic_ai_mcp_gateway import create_gateway, load_config\n'
        f'create_gateway(load_config({str(tmp_path / "mcp.json")!r})).run(show_banner=False)'
    )
    config = write_config(tmp_path, own=entry(f'{sys.executable} {program}', connect_timeout=60))
    inner = {'tool_name': 'own_execute_tool', 'arguments': {'tool_name': 'own_discover_tools'}}
    result = await GatewayToolset.from_config(config).call('own_execute_tool', inner)
    assert ('starts itself again and again' in str(result), len(events(log, 'start'))) == (True, 2)


async def test_the_variable_changes_no_stored_key(tmp_path, log, monkeypatch):
    server, store = small_stdio(f'log={log}'), tmp_path / 'store'
    await GatewayToolset({'small': server}, store=store).search('count')
    monkeypatch.setenv(ancestry.VARIABLE, 'another-file')
    assert await GatewayToolset.from_config(write_config(tmp_path, small=server), store=store).search('count')
    assert len(events(log, 'start')) == 1


async def test_serve_skips_its_own_address_and_so_does_a_reload(tmp_path):
    async def next_line():
        return (await asyncio.to_thread(process.stderr.readline)).replace(f'{tmp_path}{os.sep}', '')

    url = unused_url()
    config = write_config(tmp_path, own=url, small=small_stdio())
    with serving(config, '--watch', port=urlsplit(url).port) as process:
        async with client(url) as connected:
            assert await next_line() == snapshot("Warning: Skipped 'own': its `url` is this gateway's own address.\n")
            by_name = {'url': url.replace('127.0.0.1', 'localhost'), 'auth': 'oauth'}
            write_config(tmp_path, named=by_name, small=small_stdio())
            assert [await next_line() for _ in range(2)] == snapshot(
                [
                    "Warning: Skipped 'named': its `url` is this gateway's own address.\n",
                    'Reloaded mcp.json: serving small.\n',
                ]
            )
            assert await execute(connected, 'small_repeat', text='a') == 'a'


@pytest.mark.parametrize(
    ('ip', 'url', 'is_own'),
    [
        ('127.0.0.1', 'http://127.0.0.1:8001/mcp', False),
        ('127.0.0.1', 'http://127.0.0.2:8000/mcp', False),
        ('127.0.0.2', 'http://localhost:8000/mcp', False),
        ('0.0.0.0', 'http://127.0.0.2:8000/mcp', True),
        ('0.0.0.0', 'http://crm.example.com:8000/mcp', False),
        ('0.0.0.0', 'http://Gateway.internal:8000/mcp', True),
        ('::1', 'http://[::1]:8000/mcp/', True),
        ('127.0.0.1', 'https://example.com/tools/mcp', True),
        ('127.0.0.1', 'https://example.com/crm/mcp', False),
    ],
)
def test_which_urls_are_its_own(ip, url, is_own):
    assert OwnAddress(ip, 8000, ['gateway.internal'], 'https://example.com/tools').is_in(url) is is_own
