import json
import shlex
import stat
import sys
from urllib.parse import urlsplit

import pytest
from inline_snapshot import snapshot
from mcp.shared.auth import OAuthClientInformationFull

from tests.support.clients import write_config
from tests.support.hosting import unused_url


@pytest.fixture
def config(modern_crm, tmp_path):
    return write_config(tmp_path, crm={'url': modern_crm.url, 'auth': 'oauth'})


def test_a_sign_in_lasts_from_login_to_logout_in_a_private_file(cli, crm, browser, tmp_path, data_folder):
    config = write_config(tmp_path, crm={'url': crm.url, 'auth': 'oauth'})
    browser.append({'account': 'ada'})
    assert cli('login', config, 'crm')[:2] == (0, "Signed in to 'crm'.\n")
    assert [stat.S_IMODE(path.stat().st_mode) for path in sorted(data_folder.rglob('*'))] == [0o700, 0o600]
    crm.expire()
    assert cli('call', config, 'crm_list_open_deals') == (0, 'deals of ada\n', '')
    assert [cli(command, config)[0] for command in ('check', 'tools', 'lock')] == [0, 0, 0]
    assert crm.provider.refreshes == 1
    assert cli('logout', config, 'crm') == (0, "Signed out of 'crm'.\n", '')
    assert crm.signed_in == []
    assert cli('logout', config, 'crm') == (0, "You were not signed in to 'crm'.\n", '')


def test_off_a_terminal_a_needed_sign_in_names_the_command(cli, config, browser):
    assert cli('call', config, 'crm_list_open_deals') == snapshot(
        (
            1,
            '',
            "Error: Upstream 'crm' needs a sign-in: run `pydantic-ai-mcp-gateway login mcp.json crm` where the gateway runs.\n",
        )
    )
    assert cli('tools', config) == snapshot(
        (
            1,
            'Tool  Description\n',
            "Warning: Upstream 'crm' needs a sign-in: run `pydantic-ai-mcp-gateway login mcp.json crm` where the gateway runs.\n",
        )
    )
    assert cli('search', config, 'deals') == snapshot(
        (
            1,
            '',
            """\
No tool matched.
Warning: Upstream 'crm' needs a sign-in: run `pydantic-ai-mcp-gateway login mcp.json crm` where the gateway runs.
""",
        )
    )
    status, out, _ = cli('check', config, '--json')
    assert (status, json.loads(out)['upstreams']['crm']['state']) == snapshot((1, 'sign in'))


def test_the_named_command_can_be_pasted_in_any_folder(cli, modern_crm, browser, tmp_path, monkeypatch):
    (folder := tmp_path / "ada's $HOME; files").mkdir()
    write_config(folder, crm={'url': modern_crm.url, 'auth': 'oauth'})
    monkeypatch.chdir(folder)
    _, *arguments = shlex.split(cli('call', 'mcp.json', 'crm_list_open_deals')[2].split('`')[1])
    assert arguments == ['login', f'{folder.name}/mcp.json', 'crm']  # `cli` leaves `tmp_path` out of the output.
    monkeypatch.chdir(tmp_path)
    browser.append({'account': 'ada'})
    assert cli(*arguments)[:2] == (0, "Signed in to 'crm'.\n")


def test_on_a_terminal_a_needed_sign_in_opens_the_browser_once(cli, config, browser, monkeypatch):
    for stream in (sys.stdin, sys.stderr):
        monkeypatch.setattr(stream, 'isatty', lambda: True)
    browser.append({'account': 'ada'})
    assert [cli('call', config, 'crm_list_open_deals')[:2] for _ in range(2)] == [(0, 'deals of ada\n')] * 2


def test_a_missing_scope_is_named_and_login_asks_for_it(cli, config, browser):
    browser += [{'account': 'ada'}] * 2
    cli('login', config, 'crm')
    assert cli('call', config, 'crm_delete_deal', '{"deal": "D-7"}') == snapshot(
        (
            1,
            '',
            "Error: Upstream 'crm' needs a sign-in: run `pydantic-ai-mcp-gateway login mcp.json crm --scope=write` where the gateway runs.\n",
        )
    )
    cli('login', config, 'crm', '--scope', 'write')
    assert cli('call', config, 'crm_delete_deal', '{"deal": "D-7"}')[:2] == (0, 'deleted D-7\n')


def test_two_entries_for_one_server_hold_two_accounts(cli, modern_crm, browser, tmp_path):
    entry = {'url': f'{modern_crm.url}?region=eu', 'auth': 'oauth'}
    config = write_config(tmp_path, work=entry, home=entry)
    for name in ('work', 'home'):
        browser.append({'account': name})
        cli('login', config, name)
    said = [cli('call', config, f'{name}_list_open_deals')[1] for name in ('work', 'home')]
    assert said == ['deals of work\n', 'deals of home\n']


def test_a_registered_client_is_used_with_its_secret_scopes_and_port(cli, modern_crm, browser, tmp_path):
    callback = unused_url().replace('/mcp', '/back')
    modern_crm.provider.clients['ours'] = OAuthClientInformationFull(
        client_id='ours',
        client_secret='secret',
        redirect_uris=[callback],
        scope='read write',
        token_endpoint_auth_method='client_secret_basic',
    )
    oauth = {'clientId': 'ours', 'clientSecret': 'secret', 'scopes': ['read', 'write'], 'redirectUri': callback}
    config = write_config(tmp_path, crm={'url': modern_crm.url, 'oauth': oauth})
    browser.append({'account': 'ada'})
    assert cli('login', config, 'crm')[0] == 0
    assert cli('call', config, 'crm_delete_deal', '{"deal": "D-7"}')[:2] == (0, 'deleted D-7\n')
    assert list(modern_crm.provider.clients) == ['ours']
    assert modern_crm.provider.asked[0].redirect_uri.port == urlsplit(callback).port


def test_failures_say_what_happened(cli, modern_crm, browser, tmp_path):
    config = write_config(
        tmp_path, crm={'url': modern_crm.url, 'auth': 'oauth'}, plain=modern_crm.url, broken={'url': 7}
    )

    def last_line(*arguments):
        status, _, err = cli(*arguments)
        return status, err.splitlines()[-1]

    browser += [{'deny': '1'}, {'account': 'ada'}]
    assert [last_line('login', config, name) for name in ('crm', 'plain', 'broken', 'crn')] == snapshot(
        [
            (
                1,
                "Error: Could not sign in to 'crm'. The authorization request failed: 'access_denied'. The server said: <img src=x onerror=\"document.title='ran'\"><b>bold</b>",
            ),
            (2, 'Error: \'plain\' does not use OAuth. If it should, add `"auth": "oauth"` to its entry.'),
            (2, "Error: mcp.json, server 'broken': `url` must be a string, not a number."),
            (2, "Error: mcp.json has no enabled server named 'crn'. It has 'crm', 'plain'."),
        ]
    )
    cli('login', config, 'crm')
    modern_crm.stop()
    assert last_line('logout', config, 'crm') == snapshot(
        (0, "Warning: The tokens are deleted here, but were not revoked. End the access in the server's settings.")
    )
