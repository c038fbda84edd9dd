"""Who counts as one user, and what two users share, when nothing is set but what names them."""

import asyncio
import logging
from contextvars import ContextVar

import httpx2
import pytest
from pydantic_ai import Agent, RunContext
from pydantic_ai.mcp import MCPToolset
from starlette.responses import Response

from pydantic_ai_mcp_gateway import (
    ConfigurationError,
    CredentialsError,
    GatewayToolset,
    MCPGateway,
    SignInRequiredError,
    ToolOverride,
    Upstream,
    UpstreamError,
    create_gateway,
)
from tests.support.authorization import consent, oauth_app
from tests.support.clients import client, execute
from tests.support.hosting import answering, text, tool
from tests.support.model import Outcome, Script, User, call, events, run, search, use, user_header
from tests.support.servers import office, small_stdio

WHO = ContextVar('who')


class LooksItsUserUp(httpx2.Auth):
    def __init__(self):
        self.audience = 'crm'

    def auth_flow(self, request):
        request.headers['X-User'] = WHO.get()
        yield request


def tenant_of(ctx: RunContext):
    return ctx.deps.name


async def count(gateway, **who):
    return (await run(gateway, *use('small_count'), **who)).answers[0]


async def test_each_named_user_has_a_process_that_outlasts_their_conversations_and_headers():
    async with GatewayToolset({'small': small_stdio()}, headers=user_header) as gateway:
        calls = [('ada', 'one'), ('bo', 'one'), ('ada', 'two')]
        assert [await count(gateway, user_id=name, user=header) for name, header in calls] == [1, 1, 2]


@pytest.mark.parametrize('source', [small_stdio(), lambda ctx: MCPToolset(small_stdio())], ids=['fixed', 'function'])
async def test_a_stranger_has_a_process_in_each_conversation_for_which_the_same_is_sent(source):
    async with GatewayToolset({'small': source}, headers=user_header) as gateway:
        calls = [('ada', 'one'), ('ada', 'two'), ('bo', 'one'), ('ada', 'one')]
        assert [await count(gateway, user=name, conversation_id=chat) for name, chat in calls] == [1, 1, 1, 2]


@pytest.mark.parametrize(
    ('other', 'counts'),
    [
        ({}, [1, 2]),
        ({'auth': 'fixed'}, [1, 2]),
        ({'auth': lambda ctx: 'token'}, [1, 1]),
        ({'auth': LooksItsUserUp()}, [1, 1]),
    ],
)
async def test_a_caller_without_deps_is_the_application_unless_any_upstream_could_tell_it_from_another(other, counts):
    async with GatewayToolset({'small': small_stdio(), 'crm': Upstream('http://127.0.0.1:1', **other)}) as gateway:
        assert [(await gateway.call('small_count')).structured_content['result'] for _ in counts] == counts


async def test_users_who_search_share_one_process_and_the_first_to_call_it_is_its_owner(log):
    async with GatewayToolset({'small': small_stdio(f'log={log}')}, catalog_ttl=0) as gateway:
        await asyncio.gather(*(run(gateway, search('count'), user_id=f'user-{n}') for n in range(20)))
        for name in ('ada', 'bo'):  # Each reads the list again, from the process that is there.
            await run(gateway, search('count'), user_id=name)
        assert len(events(log, 'start')) == 1
        assert [await count(gateway, user_id=name) for name in ('ada', 'bo', 'ada')] == [1, 1, 2]


async def test_what_a_call_has_added_to_a_list_stays_with_its_user_even_if_the_server_does_not_announce_it(host):
    grown = set()

    def grow(seen):
        grown.add(seen.headers['mcp-session-id'])
        return text('grown')

    def listing(seen):
        return {'tools': [tool('grow'), *([tool('sprout')] if seen.headers['mcp-session-id'] in grown else [])]}

    upstream = answering(host(era='session'), call=grow, list=listing)
    async with GatewayToolset({'garden': Upstream(upstream.url, catalog_ttl=0.001)}) as gateway:
        assert (await run(gateway, *use('garden_grow'), search('sprout'))).found[-1] == ['garden_sprout']
        answering(upstream, list=Response(status_code=500))  # The last list that was read serves.
        assert (await run(gateway, search('sprout'))).found == [[]]


@pytest.mark.parametrize('way', ['auth function', 'auth object', 'client hook'])
async def test_a_credential_that_cannot_be_seen_shares_no_list_and_no_session_even_in_one_conversation(host, way):
    async def add_user(request):
        request.headers['X-User'] = WHO.get()

    upstream = host(era='session')
    answering(upstream, list=lambda seen: {'tools': [tool(f'of_{seen.headers["x-user"]}')]}, call=text('done'))
    async with httpx2.AsyncClient(event_hooks={'request': [add_user]}) as http:
        crm = {
            'auth function': Upstream(upstream.url, auth=lambda ctx: LooksItsUserUp()),
            'auth object': Upstream(upstream.url, auth=LooksItsUserUp()),
            'client hook': MCPToolset(upstream.url, http_client=http),
        }[way]
        async with GatewayToolset({'crm': crm}, headers=lambda ctx: {'Accept-Language': 'en'}) as gateway:
            for name in ('ada', 'bo'):
                WHO.set(name)
                outcome = await run(gateway, search('crm'), call(f'crm_of_{name}'), conversation_id='chat')
                assert (outcome.found, outcome.answers) == ([[f'crm_of_{name}']], ['done'])
    assert len({seen.headers['mcp-session-id'] for seen in upstream.requests('tools/call')}) == 2


async def test_users_who_share_a_pause_do_not_share_the_words_of_the_call_that_earned_it(host):
    upstream = answering(host(), call=Response('Patient 4711 is over quota', 429, {'Retry-After': '60'}))
    fixed = {'repeat': ToolOverride(arguments=lambda ctx: {'text': ctx.deps.name})}
    gateway = GatewayToolset({'office': Upstream(upstream.url, tools=fixed)})
    assert '4711' in (await run(gateway, *use('office_repeat'))).answers[0]
    bo = await run(gateway, *use('office_repeat'), user='bo')
    status = (await gateway.status_for(deps=User('bo')))['office']
    assert ('HTTP 429' in bo.answers[0], len(upstream.requests('tools/call'))) == (True, 1)
    assert '4711' not in f'{[part.content for part in bo.parts]} {status}'


async def test_a_pause_ends_with_the_credential_that_earned_it(host):
    upstream = answering(
        host(), list=lambda seen: seen.error(-32000, 'No') if seen.headers['x-badge'] == 'old' else None
    )
    gateway = GatewayToolset(
        {'office': upstream.url}, identity=tenant_of, headers=lambda ctx: {'X-Badge': ctx.deps.token}
    )
    assert await gateway.search('count', deps=User('ada', 'old')) == []
    assert await gateway.search('count', deps=User('ada', 'new')) != []


async def test_two_tenants_users_of_one_name_share_no_process_list_or_kept_result(host):
    upstreams = {'small': small_stdio(), 'office': Upstream((upstream := host()).url, catalog='shared')}
    async with GatewayToolset(upstreams, tenant=tenant_of, keep_results=True, max_result_chars=5) as gateway:
        assert [await count(gateway, user=it, user_id='admin') for it in ('acme', 'globex', 'acme')] == [1, 1, 2]
        cut = await run(gateway, *use('small_repeat', text='plans of acme'), user='acme', user_id='admin')
        read = call('read_result', handle=cut.answers[0].split()[-1].rstrip('.]'))
        own, other = [(await run(gateway, read, user=it, user_id='admin')).answers[0] for it in ('acme', 'globex')]
    assert (own[:5], other[:17], len(upstream.requests('tools/list'))) == ('plans', 'No result is kept', 2)


async def test_two_tenants_users_of_one_name_share_no_sign_in(modern_crm):
    gateway = GatewayToolset({'crm': Upstream(modern_crm.url, auth=oauth_app())}, tenant=tenant_of)
    who = {'deps': User('acme'), 'user_id': 'admin'}
    url = await gateway.start_sign_in('crm', session_id='browser', **who)
    await gateway.finish_sign_in(await consent(url, 'admin-of-acme'), session_id='browser', **who)
    assert (await gateway.call('crm_list_open_deals', **who)).content[0].text == 'deals of admin-of-acme'
    with pytest.raises(SignInRequiredError):
        await gateway.call('crm_list_open_deals', deps=User('globex'), user_id='admin')


async def test_a_served_link_signs_in_only_a_browser_of_its_own_tenant(host, modern_crm):
    def admin(request):
        return 'admin'

    served = create_gateway(
        {'crm': Upstream(modern_crm.url, auth=oauth_app())},
        identity=admin,
        browser_user=admin,
        tenant=lambda request: request.headers['x-shop'],
    )
    async with client(host(served).url, {'X-Shop': 'acme'}) as connected, httpx2.AsyncClient() as browser:
        result = await connected.call_tool_mcp('execute_tool', {'tool_name': 'crm_list_open_deals'})
        link = result.structured_content['links'][0]['url']
        pages = [await browser.get(link, headers={'X-Shop': shop}) for shop in ('globex', 'acme')]
    assert [page.status_code for page in pages] == [403, 303]


async def test_a_spec_declares_its_tenant_and_volatile_names():
    small = {'command': small_stdio().command, 'args': small_stdio().args}
    options = {'headers': {'X-Shift': '{{token}}'}, 'tenant': '{{name}}', 'volatile': ['X-Shift']}
    async with MCPGateway.from_spec(upstreams={'small': small}, **options).toolset as gateway:
        users = User('acme', 'early'), User('globex', 'early'), User('acme', 'late')
        assert [await count(gateway, user=it, conversation_id='chat') for it in users] == [1, 1, 2]


@pytest.mark.parametrize(
    ('options', 'message'),
    [
        ({'volatile': 'X-Job'}, '`volatile` must be a list of exact names'),
        ({'volatile': ['X-Amz-*']}, '`volatile` must be a list of exact names'),
        ({'tenant': 'acme'}, '`tenant` must be a function'),
    ],
)
@pytest.mark.parametrize('front', [GatewayToolset, create_gateway])
def test_a_wrong_declaration_is_refused(front, options, message):
    with pytest.raises(ConfigurationError, match=message):
        front({'office': office()}, **options)


@pytest.mark.parametrize(
    ('options', 'hosts', 'counts'),
    [({}, None, '12'), ({}, ['mcp.example'], '11'), ({'allow_unauthenticated': True}, None, '11')],
)
async def test_a_served_client_with_no_session_is_the_application_only_at_a_gateway_for_this_machine(
    host, options, hosts, counts
):
    served = create_gateway({'small': small_stdio('text')}, **options)
    served.http_app(allowed_hosts=hosts)
    async with client(host(served).url) as connected:
        results = [await connected.call_tool_mcp('execute_tool', {'tool_name': 'small_count'}) for _ in counts]
    assert ''.join(result.content[0].text for result in results) == counts
    assert ('session has ended with this call' in results[0].content[-1].text) == (counts == '11')


@pytest.mark.parametrize('mode', ['auto', 'legacy'])
async def test_a_process_that_has_taken_one_local_clients_roots_serves_no_other(host, mode):
    url = host(create_gateway({'small': small_stdio('roots')})).url
    async with client(url, mode=mode, roots=['file:///a']) as one, client(url, mode=mode, roots=['file:///b']) as other:
        first = await execute(one, 'small_pid')
        assert 'file:///a' in await execute(one, 'small_roots')
        assert await execute(one, 'small_pid') == first != await execute(other, 'small_pid')


@pytest.mark.parametrize('place', ['gateway', 'view', 'upstream', 'hook', 'env'])
async def test_a_none_that_removes_nothing_stops_the_call(host, place):
    def nobody(ctx):
        return {'X-User': None}

    async def hook(ctx, call_tool, name, args):
        return await call_tool(name, args, headers=nobody(ctx))

    url = (upstream := host()).url
    gateway = {
        'gateway': GatewayToolset({'office': url}, headers=nobody),
        'view': GatewayToolset({'office': url}).with_headers({'X-User': None}),
        'upstream': GatewayToolset({'office': Upstream(url, headers=nobody)}),
        'hook': GatewayToolset({'office': url}, process_tool_call=hook),
        'env': GatewayToolset({'office': Upstream(small_stdio(), env=nobody)}),
    }[place]
    with pytest.raises(CredentialsError, match='which removes nothing'):
        await gateway.call('office_count', user_id='ada')
    assert upstream.requests('tools/call') == []


@pytest.mark.parametrize('option', ['auth', 'headers', 'env', 'source'])
async def test_an_upstreams_own_function_that_raises_costs_that_upstream_unless_it_is_required(host, option, caplog):
    def missing(ctx):
        raise KeyError('token-in-a-message')

    def gateway(**more):
        options = {'source': small_stdio() if option == 'env' else 'http://127.0.0.1:1', option: missing}
        return GatewayToolset({'crm': Upstream(**options, **more), 'office': host().url})

    outcome = await run(gateway(), search('count'), search('whoami'), call('office_count'), call('crm_count'))
    assert outcome.answers[0] == 1
    assert "'crm' is not set up for this user" in outcome.answers[1]
    (logged,) = [it.getMessage() for it in caplog.records if it.levelno == logging.ERROR]
    assert logged.startswith(f"The `{option}` function for upstream 'crm' raised KeyError")
    assert (await gateway().status_for(deps=User()))['crm'].state == 'down'
    with pytest.raises(UpstreamError):
        await gateway().list_prompts('crm', deps=User())
    with pytest.raises(CredentialsError):
        await run(gateway(required=True))


async def test_a_strangers_kept_result_stays_in_its_conversation_although_another_sends_the_same():
    options = {'headers': lambda ctx: {'Accept-Language': 'en'}, 'keep_results': True, 'max_result_chars': 5}
    fixed = {'repeat': ToolOverride(arguments=lambda ctx: {'text': f'plans of {ctx.deps.name}'})}
    gateway = GatewayToolset({'office': Upstream(office(), tools=fixed)}, **options)
    cut = await run(gateway, *use('office_repeat'))
    read = call('read_result', handle=cut.answers[0].split()[-1].rstrip('.]'))
    assert (await run(gateway, read, message_history=cut.history)).answers[0].startswith('plans')
    assert (await run(gateway, read, user='bo')).answers[0].startswith('No result is kept')


async def test_strangers_with_one_conversation_id_and_nothing_sent_are_told_apart_by_plain_deps():
    async with GatewayToolset({'small': lambda ctx: MCPToolset(small_stdio())}) as gateway:
        agent = Agent(toolsets=[gateway])
        runs = [
            await agent.run('Go.', model=Script(*use('small_count')), deps=it, conversation_id='chat') for it in 'aba'
        ]
    assert [Outcome(it).answers for it in runs] == [[1], [1], [2]]
