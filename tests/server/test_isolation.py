"""Nothing of one client's reaches another through the served gateway."""

import asyncio

import pytest
from fastmcp import Client
from fastmcp.server.auth.providers.jwt import StaticTokenVerifier
from starlette.responses import Response

from pydantic_ai_mcp_gateway import Upstream, create_gateway
from tests.support.clients import ask, client, execute, failure_code
from tests.support.model import eventually
from tests.support.per_user_lists import ListsWhoAsks, OnlyForAdmins
from tests.support.servers import office, small_stdio


async def test_200_overlapping_calls_by_50_users_each_carry_their_own_headers(host, mode):
    server = office()
    server.add_middleware(ListsWhoAsks())
    upstream = host(server, 'modern' if mode == 'legacy' else 'session')
    url = host(create_gateway({'office': Upstream(upstream.url, connect_timeout=60)}, forward_headers=['X-User'])).url

    async def one(user):
        async with client(url, {'X-User': user}, mode=mode, timeout=80, init_timeout=80) as connected:
            listed = await ask(connected, 'get_tool_schema', tool_name='office_listed')
            assert listed['description'] == f'Listed for {user}.'
            assert (
                await asyncio.gather(*(execute(connected, 'office_repeat', text=user) for _ in range(4))) == [user] * 4
            )

    await asyncio.gather(*(one(f'user{n}') for n in range(50)))
    calls = upstream.requests('tools/call')
    assert [seen.headers['x-user'] for seen in calls] == [seen.params['arguments']['text'] for seen in calls]
    assert len(calls) == 200


async def test_by_default_no_inbound_header_reaches_an_upstream(host, mode):
    upstream, inbound = (
        host(),
        {'Authorization': 'Bearer inbound', 'Cookie': 'a=inbound', 'Mcp-Extra': 'inbound', 'X-User': 'inbound'},
    )
    async with client(
        host(create_gateway({'office': upstream.url, 'local': office()})).url, inbound, mode=mode
    ) as connected:
        await execute(connected, 'office_whoami')
        assert [await execute(connected, 'local_whoami', header=name.lower()) for name in inbound] == ['nobody'] * 4
    assert not any('inbound' in str(seen.headers) or 'mcp-session-id' in seen.headers for seen in upstream.seen)


async def test_a_configured_header_beats_a_forwarded_one_and_authorization_goes_when_named(host):
    upstream = host()
    server = create_gateway(
        {'office': Upstream(upstream.url, headers={'x-team': 'configured'})},
        forward_headers=['Authorization', 'X-Team', 'X-Plan', 'X-Absent'],
        headers=lambda request: {'X-PLAN': f'derived from {request.headers["X-Plan"]}'},
    )
    async with client(host(server).url, dict.fromkeys(['Authorization', 'X-Team', 'X-Plan'], 'inbound')) as connected:
        await execute(connected, 'office_whoami')
    headers = upstream.seen[-1].headers
    sent = [headers.get(name) for name in ('authorization', 'x-team', 'x-plan', 'x-absent')]
    assert sent == ['inbound', 'configured', 'derived from inbound', None]


async def counts(url, *callers, mode='auto'):
    """Each caller connects anew and counts twice."""
    results = []
    for headers in callers:
        async with client(url, headers, mode=mode) as connected:
            results.append([int(await execute(connected, 'office_count')) for _ in range(2)])
    return results


async def test_callers_that_cannot_be_told_apart_never_share_a_session(host):
    upstream = host(era='session')
    url = host(
        create_gateway(
            {'office': upstream.url}, headers=lambda request: {'X-Service': 'one'}, allow_unauthenticated=True
        )
    ).url
    assert await counts(url, None, None) == [[1, 1], [1, 1]]
    await eventually(
        lambda: sum(seen.verb == 'DELETE' for seen in upstream.seen) == len(upstream.requests('initialize'))
    )
    assert await counts(url, None, None, mode='legacy') == [[1, 2], [1, 2]]


@pytest.mark.parametrize(('mode', 'expected'), [('auto', [1, 1]), ('legacy', [1, 2])])
async def test_nameless_clients_on_a_network_share_no_process(host, mode, expected):
    url = host(create_gateway({'office': small_stdio('text')}, allow_unauthenticated=True)).url
    assert await counts(url, None, None, mode=mode) == [expected] * 2


async def test_a_function_of_the_request_tells_nameless_clients_apart(host):
    office = Upstream(small_stdio('text'), env=lambda request: {'USER': request.headers['x-user']})
    callers = [{'X-User': user} for user in ('ada', 'bo', 'ada')]
    assert await counts(host(create_gateway({'office': office})).url, *callers) == [[1, 2], [1, 2], [3, 4]]


async def test_two_clients_in_process_do_not_share_a_session(host, mode):
    server = create_gateway({'office': host(era='session').url})
    async with Client(server, mode=mode) as one, Client(server, mode=mode) as other:
        assert [await execute(connected, 'office_count') for connected in (one, other, one)] == ['1', '1', '2']


async def test_forwarded_headers_tell_users_apart(host):
    url = host(create_gateway({'office': host(era='session').url}, forward_headers=['X-User'])).url
    assert await counts(url, *({'X-User': user} for user in ('ada', 'bo', 'ada'))) == [[1, 2], [1, 2], [3, 4]]


async def test_identity_comes_from_the_verified_token(host):
    tokens = {name: {'client_id': 'app', 'sub': name[:-1]} for name in ('ada1', 'ada2', 'bo1')}
    tokens |= {name: {'client_id': 'app'} for name in ('nameless1', 'nameless2')}
    upstream = host(era='session')
    server = create_gateway(
        {'office': upstream.url}, auth=StaticTokenVerifier(tokens), headers=lambda request: {'X-User': request.user_id}
    )
    callers = [{'Authorization': f'Bearer {token}'} for token in ('ada1', 'bo1', 'ada2', 'nameless1', 'nameless2')]
    assert await counts(host(server).url, *callers) == [[1, 2], [1, 2], [3, 4], [1, 2], [1, 2]]
    assert {seen.headers['x-user'] for seen in upstream.seen} == {'ada', 'bo', 'app'}
    assert not any('authorization' in seen.headers for seen in upstream.seen)


async def test_with_identity_a_session_survives_a_new_token(host):
    upstream = host(era='session')
    server = create_gateway(
        {'office': upstream.url}, forward_headers=['Authorization'], identity=lambda request: request.headers['x-user']
    )
    assert await counts(host(server).url, *({'X-User': 'ada', 'Authorization': token} for token in 'ab')) == [
        [1, 2],
        [3, 4],
    ]
    assert [seen.headers['authorization'] for seen in upstream.requests('tools/call')] == [*'aabb']


async def test_a_guest_cannot_reach_the_tool_that_an_admin_has_listed(host, mode):
    server = office()
    server.add_middleware(OnlyForAdmins())
    url = host(create_gateway({'office': host(server).url}, forward_headers=['Authorization'])).url
    async with client(url, {'Authorization': 'admin'}, mode=mode) as admin:
        assert (await ask(admin, 'discover_tools', query='invoice'))['tools'] != []
    async with client(url, {'Authorization': 'guest'}, mode=mode) as guest:
        assert (await ask(guest, 'discover_tools', query='invoice'))['tools'] == []
        assert (await ask(guest, 'get_tool_schema', tool_name='office_send_invoice'))['code'] == 'not_found'
        assert await failure_code(guest, 'office_send_invoice', customer='x') == 'not_found'


async def test_cookies_and_refusals_stay_with_their_user(host, mode):
    async def answer(seen):
        if seen.headers.get('x-user') == 'cy':
            return Response(status_code=401)
        if seen.method == 'tools/call':
            response = seen.answer({'content': [{'type': 'text', 'text': seen.headers.get('cookie', 'none')}]})
            response.set_cookie('visit', seen.headers.get('x-user', 'anonymous'))
            return response

    upstream = host()
    upstream.intercept = answer
    url = host(create_gateway({'office': upstream.url}, forward_headers=['X-User'], allow_unauthenticated=True)).url
    async with client(url, {'X-User': 'cy'}, mode=mode) as connected:
        assert await failure_code(connected, 'office_count') == 'upstream_status'
    for user in ('ada', 'bo', None, None):
        async with client(url, user and {'X-User': user}, mode=mode) as connected:
            assert await execute(connected, 'office_count') == 'none'
            assert not user or await execute(connected, 'office_count') == f'visit={user}'


async def test_a_header_function_that_fails_sends_nothing_and_tells_no_secret(host, caplog):
    upstream = host()
    server = create_gateway({'office': upstream.url}, headers=lambda request: {'X-User': request.headers['the-secret']})
    async with Client(server) as connected:
        answer = await ask(connected, 'execute_tool', tool_name='office_count')
        with pytest.raises(Exception, match="function for upstream 'office' raised KeyError"):
            await connected.list_prompts()
    assert (answer['code'], upstream.seen) == ('credentials_error', [])
    assert 'the-secret' not in str(answer) and answer['message'] in caplog.text
