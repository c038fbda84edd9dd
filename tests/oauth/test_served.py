"""Sign-in through the served gateway. A client has a token that names its user, and a browser a header."""

import json
import logging
import os
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlsplit

import httpx
import pytest
from fastmcp.client.elicitation import ElicitResult
from fastmcp.server.auth.providers.jwt import StaticTokenVerifier
from inline_snapshot import snapshot
from mcp.client.oauth import AuthContext, InMemoryOAuthStore, OAuthApp, StoreKey
from starlette.applications import Starlette
from starlette.routing import Mount

from pydantic_ai_mcp_gateway import ConfigurationError, Upstream, create_gateway
from pydantic_ai_mcp_gateway._utils import WarnOnce
from pydantic_ai_mcp_gateway.cli.login import login
from pydantic_ai_mcp_gateway.identity import sign_in
from tests.support import served_sign_in
from tests.support.authorization import MARKUP, consent, oauth_app
from tests.support.browser import answer_consent, chromium
from tests.support.clients import ask, client, execute, serving, write_config
from tests.support.hosting import Host, unused_url

TOKENS = {f'token-of-{user}': {'client_id': 'editor', 'sub': user} for user in ('ada', 'bo')}
ERAS = pytest.mark.parametrize('mode', ['auto', 'legacy'])


def header_user(request):
    return request.headers.get('x-user')


@contextmanager
def served(crm, prefix='', tokens=None, **options):
    """A gateway whose `OAuthApp` has a redirect path that the gateway could not have guessed."""
    port = urlsplit(unused_url()).port
    base = f'http://127.0.0.1:{port}{prefix}'
    oauth = OAuthApp('tests', store=tokens or InMemoryOAuthStore(), redirect_uri=f'{base}/any/{{issuer_hash}}/path')
    options = {'auth': StaticTokenVerifier(TOKENS), 'browser_user': header_user, **options}
    server = create_gateway({'crm': Upstream(crm.url, auth=oauth)}, **options)
    if prefix:
        app = server.http_app()
        server = SimpleNamespace(http_app=lambda **_: Starlette(routes=[Mount(prefix, app)], lifespan=app.lifespan))
    host = Host(server)
    host.port = port
    try:
        host.start()
        yield f'{base}/mcp'
    finally:
        host.stop()


def client_of(url, user, **options):
    return client(url, {'Authorization': f'Bearer token-of-{user}'}, **options)


def browser_of(user):
    return httpx.AsyncClient(headers={'X-User': user} if user else {}, trust_env=False, verify=False, timeout=60)


async def follow(link, user, account=None):
    async with browser_of(user) as http:
        started = await http.get(link)
        assert started.status_code == 303, started.text
        return await http.get(await consent(started.headers['location'], account or user))


async def link_for(connected, tool='crm_list_open_deals', **arguments):
    failure = json.loads(await execute(connected, tool, **arguments))
    assert failure['code'] == 'sign_in_required', failure
    return failure['links'][0]['url']


@ERAS
async def test_a_client_is_asked_to_open_a_link_and_its_call_then_runs_once(crm, mode):
    links = []

    async def open_link(message, _, params, context):
        links.append(params.url)
        await follow(params.url, 'ada')
        return ElicitResult(action='accept')

    with served(crm) as url:
        async with client_of(url, 'ada', mode=mode, elicitation_handler=open_link) as ada:
            assert await execute(ada, 'crm_list_open_deals') == 'deals of ada'
            assert await execute(ada, 'crm_delete_deal', deal='D-7') == 'deleted D-7'
    assert (len(links), crm.deleted) == (2, [('D-7', 'ada')])
    assert [params.scopes for params in crm.provider.asked] == [['read'], ['read', 'write']]


@ERAS
async def test_a_client_that_declines_hears_that_a_sign_in_is_needed(modern_crm, mode):
    async def decline(*_):
        return ElicitResult(action='decline')

    with served(modern_crm) as url:
        async with client_of(url, 'ada', mode=mode, elicitation_handler=decline) as ada:
            assert (await link_for(ada)).startswith(url.replace('/mcp', '/sign-in?'))


@pytest.mark.parametrize('prefix', ['', '/gateway'])
async def test_a_client_without_elicitation_gets_the_link_from_a_call_and_from_discovery(modern_crm, prefix):
    with served(modern_crm, prefix) as url:
        async with client_of(url, 'ada') as ada, client_of(url, 'bo') as bo:
            link = await link_for(ada)
            for arguments in ({}, {'query': 'open deals'}, {'domain': 'crm'}):
                assert link in json.dumps(await ask(ada, 'discover_tools', **arguments))
            assert (await follow(link, 'ada')).status_code == 200
            assert await execute(ada, 'crm_list_open_deals') == 'deals of ada'
            assert await link_for(bo) != link


async def test_a_link_and_a_callback_are_of_no_use_to_another_user_or_browser(modern_crm):
    with served(modern_crm) as url:
        async with client_of(url, 'ada') as ada, browser_of('ada') as hers, browser_of('ada') as her_other:
            link = await link_for(ada)
            callback = await consent((await hers.get(link)).headers['location'], 'ada')
            refused = [await her_other.get(callback)]
            await her_other.get(link)
            refused.append(await her_other.get(callback))
            for user in ('bo', None):
                async with browser_of(user) as other:
                    other.cookies = hers.cookies
                    refused += [await other.get(link), await other.get(callback)]
            assert [answer.status_code for answer in refused] == [400, 400, 403, 400, 403, 403]
            assert modern_crm.signed_in == []
            await hers.get(link)  # A second tab does not spoil the first.
            assert (await hers.get(callback)).status_code == 200
            assert (await hers.get(link.replace('=crm', '=other'))).status_code == 404
            assert (await hers.get(url.replace('/mcp', '/elsewhere'))).text == 'Not Found'


async def test_pages_are_not_framed_or_cached_and_no_log_has_a_code(modern_crm, caplog):
    caplog.set_level(logging.DEBUG)
    with served(modern_crm) as url:
        async with client_of(url, 'ada') as ada, browser_of('ada') as hers:
            started = await hers.get(await link_for(ada))
            done = await hers.get(await consent(started.headers['location'], 'ada'))
    for answer in (started, done):
        assert [answer.headers[name] for name in ('cache-control', 'referrer-policy', 'x-frame-options')] == [
            'no-store',
            'no-referrer',
            'DENY',
        ]
    assert started.headers['set-cookie'].partition('; ')[2] == 'HttpOnly; Max-Age=3600; Path=/; SameSite=lax'
    # The test's browser uses `httpx`, and the authorization server logs its own requests.
    ours = [it.getMessage() for it in caplog.records if it.name.split('.')[0] not in ('httpx', 'httpcore')]
    log = '\n'.join(line for line in ours if '/authorize?' not in line)
    assert '/path HTTP/1.1" 200' in log
    assert [secret for secret in modern_crm.secrets if secret in log] == []


async def test_identity_names_the_user_and_browser_user_may_be_async(modern_crm):
    async def browser_user(request):
        return f'acme/{header_user(request)}'

    with served(
        modern_crm, identity=lambda it: f'acme/{it.access_token.claims["sub"]}', browser_user=browser_user
    ) as url:
        async with client_of(url, 'ada') as ada:
            await follow(await link_for(ada), 'ada')
            assert await execute(ada, 'crm_list_open_deals') == 'deals of ada'


@pytest.mark.parametrize('browser_user', [lambda request: request.headers['x-missing'], lambda request: 7])
async def test_a_failing_browser_user_admits_nobody(modern_crm, caplog, browser_user):
    with served(modern_crm, browser_user=browser_user) as url:
        async with client_of(url, 'ada') as ada, browser_of('ada') as hers:
            assert (await hers.get(await link_for(ada))).status_code == 500
    assert 'The `browser_user` function' in caplog.text


def test_it_does_not_start_without_a_way_to_know_a_browser():
    def refusal(**options):
        with pytest.raises(ConfigurationError) as caught:
            create_gateway({'crm': Upstream(unused_url(), auth=oauth_app())}, **options)
        return str(caught.value)

    assert refusal() == snapshot(
        "Users sign in to upstream 'crm' in a browser, which must be shown to be theirs. Pass `browser_user`, a function that names the user behind a browser's request."
    )
    assert refusal(browser_user='X-User') == snapshot(
        "`browser_user` must be a function, such as `lambda request: request.headers.get('X-Forwarded-User')`."
    )
    wrong = 'gateway.example.com', 'https://gateway.example.com?x', 'https://a:b@gateway.example.com', 'https://[', 7
    assert {refusal(browser_user=header_user, public_url=url) for url in wrong} == snapshot(
        {'`public_url` must be where browsers reach the gateway, as in `https://host/prefix`.'}
    )


async def test_serve_signs_in_two_users_in_chromium(modern_crm, tmp_path):
    config = write_config(tmp_path, crm={'url': modern_crm.url, 'auth': 'oauth'})
    with serving(config, '--user-header', 'X-User') as process:
        async with (
            chromium() as new_page,
            client(process.url, {'X-User': 'ada'}) as ada,
            client(process.url, {'X-User': 'bo'}) as bo,
        ):
            hers, his = [await new_page(extra_http_headers={'X-User': user}) for user in ('ada', 'bo')]
            await his.goto(await link_for(ada))
            assert await his.title() == 'This link is for another user'
            await hers.goto(await link_for(ada))
            await his.goto(await link_for(bo))
            await answer_consent(his, 'bo@crm', 'Deny')
            assert MARKUP in await his.inner_text('body')
            assert (await his.title(), await his.locator('img, b').count()) == ('The sign-in failed', 0)
            await answer_consent(hers, 'ada@crm')
            assert await hers.title() == 'You are signed in to crm'
            await hers.screenshot(path=tmp_path / 'signed-in.png')
            await his.goto(await link_for(bo))
            await answer_consent(his, 'bo@crm')
            said = [await execute(user, 'crm_list_open_deals') for user in (ada, bo)]
    assert said == ['deals of ada@crm', 'deals of bo@crm']


async def test_replicas_behind_a_proxy_share_a_sign_in_through_redis(modern_crm, tmp_path, redis_url, data_folder):
    public = 'https://gateway.example.com/tools'
    config = write_config(tmp_path, crm={'url': modern_crm.url, 'oauth': {'callbackPort': 8080}})
    options = '--user-header', 'X-User', '--public-url', public, '--store', redis_url
    with serving(config, *options, count=2, env=os.environ | {'MCP_GATEWAY_OAUTH_KEY': 'k' * 32}) as (one, two):

        def proxied(url, replica):
            assert url.startswith(public)
            return url.replace(public, replica.url.removesuffix('/mcp'))

        async with client(one.url, {'X-User': 'ada'}) as ada, browser_of('ada') as hers:
            hers.headers['Host'] = 'gateway.example.com'
            started = await hers.get(proxied(await link_for(ada), two))
            cookie, _, attributes = started.headers['set-cookie'].partition(';')
            assert (cookie[:7], attributes[-6:]) == ('__Host-', 'Secure')
            callback = await consent(started.headers['location'], 'ada')
            assert (await hers.get(proxied(callback, one), headers={'Cookie': cookie})).status_code == 200
        async with client(two.url, {'X-User': 'ada'}) as ada:
            assert await execute(ada, 'crm_list_open_deals') == 'deals of ada'
    assert not data_folder.exists()


def test_serve_refuses_options_that_cannot_work(cli, tmp_path, monkeypatch):
    config = write_config(tmp_path, crm={'url': unused_url(), 'auth': 'oauth'})
    monkeypatch.delenv('MCP_GATEWAY_OAUTH_KEY', raising=False)
    header = '--user-header', 'X-User'
    mistakes = [
        ['--allow-unauthenticated'],
        ['--public-url', 'https://gateway.example.com'],
        ['--user-header', 'X User'],
        [*header, '--public-url', 'http://gateway.example.com'],
        [*header, '--host', '0.0.0.0', '--allow-unauthenticated'],
        [*header, '--port', '0', '--store', 'redis://127.0.0.1:1'],
        [*header, '--stdio'],
    ]
    assert [cli('serve', config, *options)[::2] for options in mistakes] == snapshot(
        [
            (
                2,
                'Error: Every admitted user would act with the one account that signs in to upstream \'crm\'. Pass `--user-header` to let each sign in for themselves, or give the entry `"scope": "shared"`.\n',
            ),
            (2, 'Error: `--public-url` is for sign-in pages, which need `--user-header`. Add that.\n'),
            (2, 'Error: `--user-header` takes the name of a header, such as `X-Forwarded-User`.\n'),
            (2, 'Error: Sign-in codes are sent to `--public-url`, so it must start with `https://`.\n'),
            (2, 'Error: Browsers must come back from a sign-in, and cannot use 0.0.0.0. Pass `--public-url`.\n'),
            (
                2,
                "Error: Users' tokens are encrypted in Redis. Put a key in `MCP_GATEWAY_OAUTH_KEY`, the same for every replica. Make one with `openssl rand -hex 32`.\n",
            ),
            (2, 'Error: Over stdio there is no address and there are no headers. Leave those options out.\n'),
        ]
    )


async def test_serve_for_one_user_names_login_and_then_uses_its_account(modern_crm, tmp_path, browser):
    entry = {'url': modern_crm.url, 'auth': 'oauth'}
    config = write_config(tmp_path, crm=entry, team=entry | {'scope': 'shared'})
    browser.append({'account': 'owner'})
    with serving(config) as alone, serving(config, '--user-header', 'X-User') as for_many:
        async with client(alone.url) as owner, client(for_many.url, {'X-User': 'local'}) as namesake:
            assert json.loads((await execute(owner, 'crm_list_open_deals')).replace(str(tmp_path), '')) == snapshot(
                {
                    'code': 'sign_in_required',
                    'message': "Upstream 'crm' needs a sign-in: run `pydantic-ai-mcp-gateway login /mcp.json crm` where the gateway runs.",
                }
            )
            assert 'login' in (await ask(owner, 'discover_tools', query='deals'))['message']
            await login(Path(config), 'crm')
            assert await execute(owner, 'crm_list_open_deals') == 'deals of owner'
            assert await link_for(namesake)
            shared = json.loads(await execute(namesake, 'team_list_open_deals'))
            assert (shared['code'], 'links' in shared) == ('sign_in_required', False)


def two_issuers():
    claims = {it: {'client_id': 'editor', 'sub': '1', 'iss': f'https://{it}.example'} for it in ('acme', 'globex')}
    return StaticTokenVerifier({f'token-of-{tenant}': it for tenant, it in claims.items()})


@ERAS
async def test_equal_subjects_of_two_issuers_each_have_their_own_sign_in(modern_crm, mode, caplog, monkeypatch):
    monkeypatch.setattr(sign_in, 'warn_once', WarnOnce())
    with served(modern_crm, auth=two_issuers()) as url:
        async with client_of(url, 'acme', mode=mode) as ada, client_of(url, 'globex', mode=mode) as cy:
            await follow(await link_for(ada), '1', 'ada')
            assert 'two issuers' not in caplog.text
            await follow(await link_for(cy), '1', 'cy')
            assert [await execute(it, 'crm_list_open_deals') for it in (ada, cy)] == ['deals of ada', 'deals of cy']
    assert caplog.text.count('Tokens from two issuers have the same subject') == 1


async def test_a_first_issuer_stored_in_version_1_holds_in_another_process(modern_crm):
    fixture = json.loads((Path(__file__).parents[1] / 'fixtures' / 'first-issuer-v1.json').read_text())
    tokens, context = InMemoryOAuthStore(), AuthContext(server_url=modern_crm.url, user_id='1')
    await tokens.compare_and_set(StoreKey(kind=fixture['kind'], context=context), None, fixture['value'], None)
    with served(modern_crm, tokens=tokens, auth=two_issuers()) as url:
        async with client_of(url, 'globex') as second, client_of(url, 'acme') as first:
            assert (await link_for(second)).endswith(f'&account={fixture["second_account"]}')
            assert 'account' not in await link_for(first)


@pytest.mark.parametrize('mode', ['auto', 'legacy'])
async def test_a_tool_that_is_denied_during_a_sign_in_does_not_run(modern_crm, mode):
    app, denied, to_deny = oauth_app(), [], []

    async def open_link(message, kind, params, context):
        denied.extend(to_deny)
        (await gateway.follow(params.url)).raise_for_status()
        return ElicitResult(action='accept')

    with served_sign_in.served(
        lambda request: {'crm': Upstream(modern_crm.url, auth=app, deny=list(denied))}
    ) as gateway:
        async with gateway.client(mode=mode, elicitation_handler=open_link) as ada:
            assert await execute(ada, 'crm_list_open_deals') == 'deals of ada'
            to_deny.append('delete_*')
            assert 'not_found' in await execute(ada, 'crm_delete_deal', deal='D-7')
    assert (denied, modern_crm.deleted) == (['delete_*'], [])
