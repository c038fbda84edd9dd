"""Each row of the manual's table of providers, against a mock with the quirks that are reported of it."""

import asyncio
from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

import pytest
from mcp.client.oauth import InMemoryOAuthStore, OAuthApp, OAuthError, RegisteredClient, ServerSettings

from pydantic_ai_mcp_gateway import GatewayToolset, Upstream
from tests.support.authorization import sign_in
from tests.support.clients import write_config
from tests.support.file_fronts import DEALS
from tests.support.hosted import Hosted
from tests.support.providers import Google

NO_REGISTRATION = {'registration_endpoint': None}
NO_PKCE = {'code_challenge_methods_supported': None}
OURS = {'clientId': 'ours', 'clientSecret': 's3cret'}
OFFLINE = {'access_type': 'offline', 'prompt': 'consent'}
NO_RESOURCE = {'authorization_params': {'resource': None}, 'token_params': {'resource': None}}


class Row(NamedTuple):
    mock: Callable[[], Hosted]
    in_python: Callable[[Hosted], dict]
    in_a_file: Callable[[Hosted], dict]


def ours(server):
    return RegisteredClient(issuer=server.issuer, client_id='ours', client_secret='s3cret')


def entra(**metadata):
    return Hosted(issuer_path='/tenant/v2.0', refuses_resource=True, metadata=NO_REGISTRATION | NO_PKCE | metadata)


ROWS = {
    'google': Row(
        Google,
        lambda it: {'client': ours(it), 'issuer': it.issuer, 'scopes': ['read'], 'authorization_params': OFFLINE},
        lambda it: {
            **OURS,
            'scopes': ['read'],
            'authorizationUrl': f'{it.issuer}/authorize?access_type=offline&prompt=consent',
            'tokenUrl': f'{it.origin}/token',
        },
    ),
    'cognito': Row(
        lambda: Hosted(issuer_path='/pool', metadata=NO_REGISTRATION | NO_PKCE),
        lambda it: {'client': ours(it), 'assume_pkce_support': True},
        lambda it: {**OURS, 'assumePkceSupport': True},
    ),
    'entra': Row(
        entra,
        lambda it: {'client': ours(it), 'assume_pkce_support': True, **NO_RESOURCE},
        lambda it: {**OURS, 'assumePkceSupport': True, 'resource': False},
    ),
    'entra_common': Row(
        lambda: entra(issuer='https://id.example.com/{tenantid}/v2.0'),
        lambda it: ROWS['entra'].in_python(it) | {'skip_issuer_metadata_validation': True},
        lambda it: ROWS['entra'].in_a_file(it) | {'skipIssuerMetadataValidation': True},
    ),
    'atlassian': Row(
        lambda: Hosted(issuer_path='/tenant', metadata={'issuer': 'https://id.example.com'}),
        lambda it: {'skip_issuer_metadata_validation': True},
        lambda it: {'skipIssuerMetadataValidation': True},
    ),
    'github_and_slack': Row(lambda: Hosted(metadata=NO_REGISTRATION), lambda it: {'client': ours(it)}, lambda it: OURS),
}


async def deals(server, **settings):
    callback = 'http://127.0.0.1:1/oauth/{issuer_hash}/callback'
    by_url = {server.url: ServerSettings(**settings)}
    app = OAuthApp('tests', store=InMemoryOAuthStore(), redirect_uri=callback, server_settings=by_url)
    async with GatewayToolset({'crm': Upstream(server.url, auth=app)}) as gateway:
        await sign_in(gateway, 'ada')
        return (await gateway.call('crm_list_open_deals', user_id='ada')).content[0].text


@pytest.mark.parametrize('name', ROWS)
def test_a_provider_needs_its_row_in_python(name):
    with ROWS[name].mock() as server:
        with pytest.raises(OAuthError):
            asyncio.run(deals(server))
        assert asyncio.run(deals(server, **ROWS[name].in_python(server))) == DEALS
    assert bool(server.refresh_tokens) == (name == 'google')


def test_each_provider_is_reached_with_its_row_in_a_file(front, tmp_path):
    with ExitStack() as stack:
        servers = {name: stack.enter_context(row.mock()) for name, row in ROWS.items()}
        entries = {name: {'url': it.url, 'oauth': ROWS[name].in_a_file(it)} for name, it in servers.items()}
        said = front(write_config(tmp_path, **entries), *ROWS)
    assert dict(zip(ROWS, said, strict=True)) == dict.fromkeys(ROWS, DEALS)
    assert servers['google'].refresh_tokens
