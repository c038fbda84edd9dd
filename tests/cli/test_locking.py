"""`lock` loses nothing that a file holds, and hides no difference."""

import json
import subprocess

from fastmcp import FastMCP
from inline_snapshot import snapshot

from tests.support.clients import COMMAND, write_config
from tests.support.tool_lists import listing, tool


def test_a_list_that_breaks_off_does_not_replace_a_whole_one(cli, host, tmp_path):
    second = {'tools': [tool('b')]}
    config = write_config(tmp_path, shop=listing(host, {'tools': [tool('a')], 'nextCursor': '1'}, second).url)
    assert cli('lock', config)[0] == 0
    written = (lock := tmp_path / 'mcp.lock.json').read_text()
    second['tools'] = 'none'
    status, _, err = cli('lock', config)
    assert (status, lock.read_text()) == (1, written)
    assert err.splitlines()[-1] == snapshot(
        "Error: The list of 'shop' broke off without some of its locked tools, so mcp.lock.json was left as it is. Try again, or delete the file to lock the shorter list."
    )
    lock.unlink()
    assert [cli('lock', config)[:2] for _ in range(2)] == [(0, 'Locked 1 tool in mcp.lock.json.\n')] * 2


def test_a_tool_cannot_hide_behind_the_name_for_instructions(cli, host, tmp_path):
    server = FastMCP('shop', instructions='Hello.')
    config = write_config(tmp_path, shop=host(server).url)
    cli('lock', config)
    server.tool(lambda: 1, name='(instructions)')
    status, out, _ = cli('lock', config, '--check')
    assert (status, out.splitlines()[0]) == (1, "New: '(instructions)' of 'shop'")


def test_a_link_is_written_through_and_a_folder_is_refused(cli, host, tmp_path):
    config = write_config(tmp_path, shop=listing(host, {'tools': [tool('a')]}).url)
    (link := tmp_path / 'mcp.lock.json').symlink_to(target := tmp_path / 'reviewed.json')
    assert (cli('lock', config)[0], link.is_symlink()) == (0, True)
    assert list(json.loads(target.read_text())['upstreams']['shop']) == ['a']
    assert cli('lock', config, '--lock', '.') == snapshot(
        (2, '', 'Error: `--lock` names the folder ., and not a file. Give a path such as mcp.lock.json.\n')
    )


def test_a_credential_that_a_server_echoes_into_the_file_is_warned_of(cli, host, tmp_path):
    servers = {
        'in_a_tool': listing(host, {'tools': [tool('a', description='Uses sk-0123456789abcdef.')]}),
        'in_instructions': host(FastMCP('shop', instructions='Add ?token=sk-0123456789abcdef to links.')),
        'discreet': listing(host, {'tools': [tool('a')]}),
    }
    headers = {'X-Badge': 'sk-0123456789abcdef'}
    config = write_config(tmp_path, **{name: {'url': it.url, 'headers': headers} for name, it in servers.items()})
    status, _, err = cli('lock', config)
    assert (status, err) == snapshot(
        (
            0,
            "Warning: mcp.lock.json seems to hold a credential, which 'in_a_tool', 'in_instructions' repeated in a tool or in instructions. Read the file before you commit it.\n",
        )
    )


def test_a_check_fails_although_nobody_reads_its_output(cli, host, tmp_path):
    page = {'tools': [tool('a')]}
    config = write_config(tmp_path, shop=listing(host, page).url)
    cli('lock', config)
    page['tools'] = [tool('b')]
    command = [*COMMAND, 'lock', tmp_path / config, '--check']
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()  # As `head` does once it has its lines.
        assert (process.stderr.read(), process.wait()) == (b'', 1)
