"""Upstreams that get their tokens with a grant, and so without a browser."""

import pytest
from inline_snapshot import snapshot
from mcp.client.oauth import (
    AuthorizationRequiredError,
    RegisteredClient,
    ServerSettings,
    client_credentials,
    jwt_bearer,
)

from pydantic_ai_mcp_gateway import (
    ConfigurationError,
    CredentialsError,
    GatewayToolset,
    SignInRequiredError,
    Upstream,
    UpstreamError,
    create_gateway,
)
from pydantic_ai_mcp_gateway._utils import digest
from tests.support.authorization import deals, oauth_app, sign_in
from tests.support.hosted import TOKEN_EXCHANGE, Hosted
from tests.support.model import run
from tests.support.paused_runs import DEALS, SIGN_IN, pausing, resume, sign_ins
from tests.support.served_sign_in import PUBLIC_URL, served

TOOL = 'crm_list_open_deals'


async def assertion(context):
    return f'id-of-{context.user_id}'


async def exchange(context):
    return {'grant_type': TOKEN_EXCHANGE, 'subject_token': f'id-of-{context.user_id}'}


GRANTS = {'client credentials': client_credentials, 'jwt_bearer': jwt_bearer(assertion), 'token exchange': exchange}


def with_grant(crm, grant, given_by='mapping', secret='s3cret', **options):
    client = RegisteredClient(issuer=crm.issuer, client_id='ours', client_secret=secret)
    settings = ServerSettings(client=client, grant=grant, scopes=[])

    async def look_up(context):
        return settings

    oauth = oauth_app(server_settings={crm.url: settings} if given_by == 'mapping' else look_up)
    return {'crm': Upstream(crm.url, auth=oauth, **options)}


def lapsing(lapsed):
    async def current_assertion(context):
        if context.user_id in lapsed:
            raise AuthorizationRequiredError('The company login has ended')
        return await assertion(context)

    return jwt_bearer(current_assertion)


@pytest.mark.parametrize('kind', GRANTS)
@pytest.mark.parametrize('given_by', ['mapping', 'function'])
async def test_a_served_gateway_needs_no_browser_user(hosted, kind, given_by):
    with served(with_grant(hosted, GRANTS[kind], given_by), browser_user=None) as gateway:
        said = [await gateway.call(user=user) for user in ('ada', 'bo')]
    assert said == (['deals of the robot'] * 2 if kind == 'client credentials' else ['deals of ada', 'deals of bo'])


def test_an_upstream_beside_it_without_a_grant_still_needs_one():
    crm = Hosted()
    crm.port = 1  # Nothing is sent.
    upstreams = with_grant(crm, client_credentials)
    with pytest.raises(ConfigurationError, match="upstream 'wiki' in a browser"):
        create_gateway({**upstreams, 'wiki': Upstream(f'{crm.origin}/wiki', auth=upstreams['crm'].auth)})


async def test_the_log_asks_for_browser_user_when_a_function_gives_no_grant(hosted, caplog):
    async def look_up(context):
        return None

    name = f'crm{hosted.port}'  # It is said once for each name.
    with served({name: Upstream(hosted.url, auth=oauth_app(server_settings=look_up))}, browser_user=None) as gateway:
        assert (await gateway.call(f'{name}_list_open_deals')).keys() == {'code', 'message'}
    assert 'get no link to do so. Pass `browser_user`.' in caplog.text


async def test_only_client_credentials_need_no_user(hosted):
    machine = GatewayToolset(with_grant(hosted, client_credentials))
    assert (await machine.call(TOOL)).content[0].text == 'deals of the robot'
    with pytest.raises(CredentialsError, match='nothing says who this user is'):
        await GatewayToolset(with_grant(hosted, exchange)).call(TOOL)


async def test_a_grant_that_has_lapsed_says_so_and_works_again_at_once(hosted):
    lapsed = {'ada'}
    async with GatewayToolset(with_grant(hosted, lapsing(lapsed))) as gateway:
        with pytest.raises(SignInRequiredError) as raised:
            await gateway.call(TOOL, user_id='ada')
        assert str(raised.value) == snapshot(
            "Upstream 'crm' needs this user to sign in (HTTP 401): The company login has ended."
        )
        with pytest.raises(ConfigurationError) as refused:
            await gateway.start_sign_in('crm', user_id='ada', session_id='browser')
        assert str(refused.value) == snapshot(
            "Upstream 'crm' gets its tokens with a `grant`, so it has no consent page. Start no sign-in for it."
        )
        assert 'deals of bo' in await deals(gateway, user='bo')
        lapsed.clear()
        assert 'deals of ada' in await deals(gateway)


async def test_a_served_gateway_has_no_link_and_no_page_for_a_grant(hosted):
    with served(with_grant(hosted, lapsing({'ada'}))) as gateway:
        answer = await gateway.call()
        assert ('The company login has ended' in answer['message'], 'links' in answer) == (True, False)
        assert (await gateway.follow(f'{PUBLIC_URL}/sign-in?upstream=crm&for={digest("ada")}')).status_code == 404


@pytest.mark.parametrize(
    ('trouble', 'words'),
    [('secret', 'invalid_client'), ('function', 'failed with KeyError'), ('token', 'wrong audience')],
)
async def test_a_grant_that_fails_is_an_upstream_error_with_the_reason(hosted, trouble, words):
    async def failing(context):
        raise KeyError

    hosted.complaint = lambda token: ', error_description="wrong audience"'
    upstreams = with_grant(
        hosted, failing if trouble == 'function' else exchange, secret=trouble.replace('token', 's3cret')
    )
    with pytest.raises(UpstreamError, match=words) as raised:
        await GatewayToolset(upstreams).call(TOOL, user_id='ada')
    assert not isinstance(raised.value, SignInRequiredError)


@pytest.mark.parametrize('kind', ['consent', *GRANTS])
async def test_a_sign_out_closes_only_that_users_sessions(kind):
    with Hosted('session') as crm:
        by_consent = {'crm': Upstream(crm.url, auth=oauth_app(), scope='user')}
        async with GatewayToolset(
            with_grant(crm, GRANTS[kind], scope='user') if kind in GRANTS else by_consent
        ) as gateway:
            for user in ('ada', 'bo'):
                if kind == 'consent':
                    await sign_in(gateway, user)
                await gateway.call(TOOL, user_id=user)
            await gateway.sign_out('crm', user_id='ada')
            await gateway.call(TOOL, user_id='bo')
            hers, his, his_again = [it.headers['mcp-session-id'] for it in crm.seen if it.method == 'tools/call']
            ended = [it.headers['mcp-session-id'] for it in crm.seen if it.verb == 'DELETE']
            assert (ended, his_again) == ([hers], his)


async def test_a_run_pauses_for_the_applications_own_login_when_that_ends_after_the_search(hosted):
    def end_the_login():
        lapsed.add('ada')
        hosted.revoke()

    lapsed = set()
    agent = pausing(GatewayToolset(with_grant(hosted, lapsing(lapsed)), on_sign_in='pause'))
    paused = await run(agent, DEALS[0], end_the_login, DEALS[1], SIGN_IN, user_id='ada')
    assert ('crm_sign_in' in paused.shown(2), sign_ins(paused)) == (True, ['crm'])
    lapsed.clear()
    resumed = await resume(agent, paused, DEALS[1])
    assert (resumed.answers[1:], 'crm_sign_in' in resumed.shown(0)) == (['deals of ada'], False)
