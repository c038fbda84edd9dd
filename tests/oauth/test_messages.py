"""Whoever can mend a sign-in that is not set up is told how, and a user's page holds no code."""

import asyncio
import re

import httpx
import pytest
from inline_snapshot import snapshot
from mcp.client.oauth import PreRegistrationRequiredError, issuer_hash

from pydantic_ai_mcp_gateway import GatewayToolset, Upstream, UpstreamError
from tests.support.authorization import deals, oauth_app, signing_in_as
from tests.support.clients import serving, write_config
from tests.support.hosted import Hosted
from tests.support.served_sign_in import PUBLIC_URL, Served, served

NO_REGISTRATION = {'registration_endpoint': None}


def how_to_register(crm, base=PUBLIC_URL):
    return f'Register one at {crm.issuer} with the callback {base}/oauth/{issuer_hash(crm.issuer)}/callback'


async def test_an_applications_log_has_the_callback_to_register(caplog):
    with Hosted(metadata=NO_REGISTRATION) as crm, pytest.raises(PreRegistrationRequiredError):
        gateway = GatewayToolset({'crm': Upstream(crm.url, auth=oauth_app())})
        await gateway.start_sign_in('crm', user_id='ada', session_id='browser')
    assert how_to_register(crm) in caplog.text


async def test_the_log_has_it_when_a_handler_signs_in_too(caplog):
    with Hosted(metadata=NO_REGISTRATION) as crm:
        await deals(
            GatewayToolset({'crm': Upstream(crm.url, auth=oauth_app(authorization_handler=signing_in_as('ada')))})
        )
    assert how_to_register(crm) in caplog.text


@pytest.mark.parametrize(
    ('quirks', 'logged'),
    [
        ({'metadata': NO_REGISTRATION}, 'Register one at'),
        ({'metadata': {'code_challenge_methods_supported': None}}, 'assume_pkce_support'),
        ({'metadata': {'issuer': 'https://id.example.com'}}, 'has a different issuer'),
        ({'refuses_resource': True}, 'invalid_target'),
    ],
)
async def test_the_sdks_advice_goes_to_the_log_and_not_to_the_page(caplog, quirks, logged):
    with Hosted(**quirks) as crm, served({'crm': Upstream(crm.url, auth=oauth_app())}) as gateway:
        page = await gateway.follow(await gateway.link())
    shown = ' '.join(re.findall('<p>(.*?)</p>', page.text))
    assert (page.is_error, 'log says why' in shown, re.search(r'[=(]|ServerSettings', shown)) == (True, True, None)
    assert logged in caplog.text


def test_serve_logs_the_callback_to_register_and_says_that_the_files_is_not_used(tmp_path):
    async def open_link(gateway):
        async with httpx.AsyncClient(headers={'X-User': 'ada'}, trust_env=False, verify=False) as browser:
            await browser.get(await gateway.link())

    with Hosted(metadata=NO_REGISTRATION) as crm:
        config = write_config(tmp_path, crm={'url': crm.url, 'oauth': {'callbackPort': 8080}})
        with serving(config, '--user-header', 'X-User') as process:
            asyncio.run(open_link(Served(process.url)))
            assert "The callback in the entry of 'crm' is for `login`" in process.stderr.readline()
            assert how_to_register(crm, process.url.removesuffix('/mcp')) in process.stderr.readline()


def test_check_says_what_a_bare_url_needs(cli, hosted, tmp_path):
    status, out, err = cli('check', write_config(tmp_path, crm={'url': hosted.url}))
    assert (status, '`"auth": "oauth"`' in ' '.join((out + err).split())) == (1, True)


async def test_an_application_hears_it_too_unless_it_has_sent_a_token(hosted):
    async def failure(**options):
        with pytest.raises(UpstreamError) as raised:
            await GatewayToolset({'crm': Upstream(hosted.url, **options)}).call('crm_list_open_deals')
        return raised.value

    assert str(await failure()) == snapshot("""\
Upstream 'crm' did not accept this user's credentials (HTTP 401).
It asks for a token, and was sent none. To sign in with OAuth, add `"auth": "oauth"` to its entry in a file and run `login`, or in Python give it `auth=OAuthApp(...)`.\
""")
    assert (await failure(auth='stale')).detail is None
