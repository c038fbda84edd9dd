"""The commands against servers that behave as hosted ones do."""

import asyncio
import re

from mcp.client.oauth import FileOAuthStore, issuer_hash

from pydantic_ai_mcp_gateway._utils import digest
from tests.support.authorization import oauth_app, signing_in_as
from tests.support.clients import write_config
from tests.support.hosted import Hosted

TOOL = 'crm_list_open_deals'


def config_for(tmp_path, url):
    return write_config(tmp_path, crm={'url': url, 'auth': 'oauth'})


def test_login_uses_the_challenge_that_an_earlier_command_met(cli, consenting, tmp_path, hosted):
    vars(hosted).update(guards_only_calls=True, challenge=', scope="read"', resource_path='/deals', issuer_path='/id')
    config = config_for(tmp_path, hosted.url)
    assert 'login mcp.json crm' in cli('call', config, TOOL)[2]
    assert cli('login', config, 'crm')[0] == 0
    assert cli('call', config, TOOL) == (0, 'deals of ada\n', '')
    assert [it['scope'] for it in hosted.asked] == ['read']


def test_a_further_scope_does_not_bring_back_those_that_the_file_replaces(cli, consenting, tmp_path, hosted):
    hosted.challenge = ', scope="read admin"'
    config = write_config(tmp_path, crm={'url': hosted.url, 'oauth': {'scopes': ['read']}})
    cli('call', config, TOOL)
    cli('login', config, 'crm', '--scope', 'write')
    assert hosted.asked[-1]['scope'] == 'read write'


def test_a_new_token_that_is_refused_gives_the_reason_and_not_the_login_command(cli, consenting, tmp_path, hosted):
    hosted.complaint, config = lambda token: ', error_description="wrong audience"', config_for(tmp_path, hosted.url)
    cli('login', config, 'crm')
    said = cli('call', config, TOOL)[2]
    assert ('wrong audience' in said, 'login' in said) == (True, False)


def test_an_entry_whose_query_changes_needs_its_own_sign_in(cli, consenting, tmp_path, hosted):
    cli('login', config_for(tmp_path, f'{hosted.url}?site=east'), 'crm')
    assert 'login mcp.json crm' in cli('call', config_for(tmp_path, f'{hosted.url}?site=west'), TOOL)[2]
    assert cli('call', config_for(tmp_path, f'{hosted.url}?site=east'), TOOL)[0] == 0


def test_a_sign_in_stored_without_the_query_lasts_until_logout(cli, tmp_path, hosted, data_folder):
    app = oauth_app(
        FileOAuthStore(data_folder / 'pydantic-ai-mcp-gateway', encryption_key=None),
        authorization_handler=signing_in_as('ada'),
    )
    asyncio.run(app.auth(hosted.url, user_id='local', account=digest('crm')).authorize())
    config = config_for(tmp_path, f'{hosted.url}?site=east')
    assert cli('call', config, TOOL) == (0, 'deals of ada\n', '')
    assert (cli('logout', config, 'crm'), hosted.access_tokens) == ((0, "Signed out of 'crm'.\n", ''), {})
    assert cli('call', config, TOOL)[0] == 1


def test_login_names_a_callback_that_works_once_it_is_registered(cli, consenting, tmp_path):
    with Hosted(metadata={'registration_endpoint': None}) as crm:
        callback = re.search(r'with the callback (\S+),', cli('login', config_for(tmp_path, crm.url), 'crm')[2])[1]
        assert callback.endswith(f'/{issuer_hash(crm.issuer)}/callback')
        oauth = {'clientId': 'ours', 'clientSecret': 's3cret', 'redirectUri': callback}
        assert cli('login', write_config(tmp_path, crm={'url': crm.url, 'oauth': oauth}), 'crm')[0] == 0
    assert crm.asked[-1]['redirect_uri'] == callback
