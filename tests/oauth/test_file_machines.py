"""`"grantType": "client_credentials"` in a file."""

import asyncio

import pytest
from inline_snapshot import snapshot
from starlette.responses import JSONResponse

from pydantic_ai_mcp_gateway import ConfigurationError, load_config
from tests.support.clients import client, execute, serving, write_config
from tests.support.file_fronts import in_an_application, served
from tests.support.hosted import Hosted

ROBOT = 'deals of the robot'
MACHINE = {'grantType': 'client_credentials', 'clientId': 'ours', 'clientSecret': 's3cret'}


class Echoing(Hosted):
    async def _token(self, request):
        return JSONResponse({'error': 'invalid_client', 'error_description': 's3cret has expired'}, 401)


def entry(server, query='', **oauth):
    return {'url': server.url + query, 'oauth': MACHINE | {'issuer': server.issuer} | oauth}


@pytest.fixture(params=['application', 'command line', 'served'])
def front(request, cli):
    def call(config, *names):
        return [''.join(cli('call', config, f'{name}_list_open_deals')[1:]).strip() for name in names]

    return {'application': in_an_application, 'command line': call, 'served': served}[request.param]


def test_a_machine_gets_its_own_token(front, tmp_path, data_folder):
    with Hosted() as crm, Hosted(refuses_resource=True, metadata={'token_endpoint': None}) as bare, Echoing() as old:
        entries = {
            'crm': entry(crm, scopes=['read'], audience='deals'),
            'bare': entry(bare, issuer=None, tokenUrl=f'{bare.origin}/token', resource=False),
            'strict': entry(bare, tokenUrl=f'{bare.origin}/token'),
            'old': entry(old),
        }
        *good, strict, expired = front(write_config(tmp_path, **entries), *entries)
    assert good == [ROBOT, ROBOT]
    assert crm.token_requests == [
        {'grant_type': 'client_credentials', 'scope': 'read', 'audience': 'deals', 'resource': crm.url}
    ]
    assert '`"resource": false`' in strict
    assert "Check `clientId` and `clientSecret` in the entry's `oauth` *** has expired" in expired
    assert 's3cret' not in expired
    assert not data_folder.exists()


@pytest.mark.parametrize('resource_has_query', [False, True])
def test_a_machine_reaches_a_url_with_a_query(front, tmp_path, resource_has_query):
    with Hosted(resource_has_query=resource_has_query) as crm:
        assert front(write_config(tmp_path, crm=entry(crm, '?project=p')), 'crm') == [ROBOT]
    assert crm.token_requests[0]['resource'] == crm.url + '?project=p' * resource_has_query


def test_serve_needs_no_user_and_no_shared_scope_for_a_machine(tmp_path):
    async def call(url):
        async with client(url) as anyone:
            return await execute(anyone, 'crm_list_open_deals')

    with Hosted() as crm, serving(write_config(tmp_path, crm=entry(crm)), '--allow-unauthenticated') as process:
        assert asyncio.run(call(process.url)) == ROBOT


def test_a_scope_that_the_server_wants_is_named_and_not_asked_for(tmp_path):
    with Hosted(complaint=lambda token: ', error="insufficient_scope", scope="write"') as crm:
        (said,) = in_an_application(write_config(tmp_path, crm=entry(crm, scopes=['read'])), 'crm')
    assert "requires the scope 'write'. Add it to `scopes` in the entry's `oauth`" in said
    assert {form['scope'] for form in crm.token_requests} == {'read'}


def test_login_and_logout_say_that_there_is_no_sign_in(cli, tmp_path):
    with Hosted() as crm:
        config = write_config(tmp_path, crm=entry(crm))
        assert {cli(command, config, 'crm') for command in ('login', 'logout')} == snapshot(
            {
                (
                    2,
                    '',
                    "Error: 'crm' uses client credentials, so nobody signs in or out, and no token is kept. `check` tries them.\n",
                )
            }
        )
        assert cli('check', config)[0] == 0


def test_a_machine_that_cannot_work_is_refused(tmp_path):
    def refusal(url='https://crm.example.com/mcp', public_only=None, **changes):
        oauth = MACHINE | {'issuer': 'https://id.example.com'} | changes
        with pytest.raises(ConfigurationError) as caught:
            load_config(write_config(tmp_path, crm={'url': url, 'oauth': oauth, 'public_only': public_only}))
        return str(caught.value).partition("'crm': ")[2]

    assert [
        refusal(issuer=None),
        refusal(clientSecret=''),
        refusal(grantType='password'),
        refusal(public_only=True),
        refusal('https://{tenant}.example.com/mcp'),
    ] == snapshot(
        [
            '`oauth.grantType` needs an `issuer` or a `tokenUrl`, to say where the secret may go. Add one.',
            '`oauth.grantType` needs a `clientId` and a `clientSecret`. Give both a value.',
            "`oauth.grantType` must be 'authorization_code' or 'client_credentials'. For another grant, give the `Upstream` an `auth` object in Python.",
            '`public_only` cannot cover the requests for a token. Use a token in `headers`.',
            'client credentials need a fixed, valid URL. Give one.',
        ]
    )
