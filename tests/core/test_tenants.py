"""Upstreams as a function, overrides, and calls without a model."""

import json
import logging

import pytest
from fastmcp import Client
from fastmcp.client.transports import StdioTransport
from inline_snapshot import snapshot
from pydantic_ai import DeferredToolRequests
from pydantic_ai.mcp import MCPToolset
from starlette.responses import Response

from pydantic_ai_mcp_gateway import (
    ConfigurationError,
    GatewayToolset,
    Limits,
    NotApprovedError,
    NotFoundError,
    ToolOverride,
    Upstream,
    UpstreamError,
    create_gateway,
)
from tests.support.clients import ask, client, execute, failure_code
from tests.support.hosting import answering, unused_url
from tests.support.model import User, agent_with, call, events, eventually, run, search, use, user_header
from tests.support.servers import office, small_stdio, tenant_stdio, with_tools


@pytest.mark.parametrize('era', ['modern', 'session'])
async def test_equal_servers_keep_their_connections_and_lists_and_the_function_is_asked_once_a_run(host, era):
    async def upstreams(ctx):
        asked.append(ctx.deps.name)
        return {'office': Upstream(upstream.url, scope='user', deny=lambda ctx, tool: False)}

    upstream, asked = host(era=era), []
    async with GatewayToolset(upstreams) as gateway:
        assert [(await run(gateway, *use('office_count'), user_id='ada')).answers for _ in range(3)] == [[1], [2], [3]]
    assert (asked, len(upstream.requests('tools/list')), len(upstream.requests('server/discover'))) == (
        ['ada'] * 3,
        1,
        1,
    )


@pytest.mark.parametrize('nothing', [None, {}])
async def test_a_tenant_may_have_no_servers(nothing):
    outcome = await run(GatewayToolset(lambda ctx: nothing), search('deals'), call('crm_list_deals'))
    assert (outcome.found, outcome.requests[0].instructions) == ([[]], None)


@pytest.mark.parametrize('differ_by', ['url', 'key'])
async def test_two_tenants_servers_of_one_name_share_neither_list_nor_health(host, differ_by):
    upstream = answering(host(), list=lambda seen: Response('', 503) if seen.headers['x-key'] == 'bo' else None)
    urls = {'ada': upstream.url, 'bo': unused_url() if differ_by == 'url' else upstream.url}
    gateway = GatewayToolset(
        lambda ctx: {'crm': Upstream(urls[ctx.deps.name], headers={'X-Key': ctx.deps.name}, catalog='shared')}
    )
    assert [bool((await run(gateway, search('whoami'), user=user)).found[0]) for user in ('ada', 'bo')] == [True, False]
    states = [(await gateway.status_for(deps=User(user)))['crm'] for user in ('ada', 'bo')]
    assert [(it.state, it.tool_count is None) for it in states] == [('ready', False), ('down', True)]
    assert gateway.status() == {}


async def test_a_tenants_other_servers_and_overrides_do_not_change_anothers_names(host):
    url = host(with_tools({'hub_star': 'Star it.'})).url
    sets = {
        'ada': {'git': url},
        'bo': {'git': Upstream(url, tools={'hub_star': ToolOverride(description='Of bo.')}), 'git_hub': unused_url()},
    }
    gateway = GatewayToolset(lambda ctx: sets[ctx.deps.name])
    ada, bo, again = [await run(gateway, search('star'), user=user) for user in ('ada', 'bo', 'ada')]
    assert ada.found == again.found == [['git_hub_star']] != bo.found
    assert (again.definition('git_hub_star').description, bo.definition(bo.found[0][0]).description) == (
        'Star it.',
        'Of bo.',
    )


async def test_many_tenants_stay_within_the_limits(host):
    upstream = host(era='session')
    limits = Limits(max_connections=3, max_catalogs=4)
    async with GatewayToolset(lambda ctx: {'office': f'{upstream.url}?t={ctx.deps.name}'}, limits=limits) as gateway:
        for n in range(8):
            assert (await run(gateway, *use('office_count'), user=str(n))).answers == [1]
        await eventually(lambda: sum(seen.verb == 'DELETE' for seen in upstream.seen) == 5)
        known = [(await gateway.status_for(deps=User(str(n))))['office'].tool_count for n in range(8)]
    assert sum(count is not None for count in known) == 4


async def test_the_served_gateway_asks_for_each_request(host):
    servers = {'ada': {'crm': with_tools({'list_deals': None})}, 'bo': None}
    url = host(create_gateway(lambda request: servers[request.headers['x-user']])).url
    async with client(url, {'X-User': 'ada'}) as ada, client(url, {'X-User': 'bo'}) as bo:
        assert await execute(ada, 'crm_list_deals') == 'ran list_deals'
        assert (await failure_code(bo, 'crm_list_deals'), (await ask(bo, 'discover_tools'))['domains']) == (
            'not_found',
            [],
        )
        servers['bo'] = servers['ada']
        assert await execute(bo, 'crm_list_deals') == 'ran list_deals'


def invoicing(server, **options):
    fixed = ToolOverride(
        description='Bill them.', keywords=['charge the account'], arguments=lambda ctx: {'customer': 'acme'}
    )
    return {'office': Upstream(server, tools={'send_invoice': fixed}, **options)}


async def test_an_override_changes_what_is_found_shown_judged_and_sent():
    def approval(ctx, tool, args):
        judged.append(args)
        return False

    server, judged = office(), []
    outcome = await run(
        GatewayToolset(invoicing(server, approval=approval)),
        search('charge account'),
        call('office_send_invoice', customer='x'),
    )
    shown = outcome.definition('office_send_invoice')
    assert (shown.description, shown.parameters_json_schema['properties']) == ('Bill them.', {})
    assert (outcome.answers, judged) == (['sent to acme'], [{'customer': 'acme'}])
    assert 'charge' not in str(outcome.searches)


async def test_an_override_holds_in_the_served_gateway():
    async with Client(create_gateway(invoicing(office()))) as connected:
        (found, *_) = (await ask(connected, 'discover_tools', query='charge account'))['tools']
        schema = await ask(connected, 'get_tool_schema', tool_name='office_send_invoice')
        assert await execute(connected, 'office_send_invoice', customer='x') == 'sent to acme'
    assert (found['signature'], 'customer' in json.dumps(schema)) == ('office_send_invoice()', False)


async def test_a_wrong_override_is_reported(caplog):
    with pytest.raises(ConfigurationError, match='`keywords` must be a list'):
        ToolOverride(keywords='deals')
    with pytest.raises(ConfigurationError, match='must be a `ToolOverride`'):
        Upstream(office(), tools={'count': {'description': 'x'}})
    tools = {'count': ToolOverride(arguments=lambda ctx: None), 'office_fail': ToolOverride()}
    with pytest.raises(ConfigurationError, match='Return a mapping'):
        await run(GatewayToolset({'office': Upstream(office(), tools=tools)}), search('count'))
    assert "`tools` names 'office_fail'" in caplog.text


async def test_a_call_without_a_model_is_under_the_same_policy_and_leaves_no_session(host):
    upstream = host(era='session')
    async with GatewayToolset(
        {'office': Upstream(upstream.url, deny='hang', approval='send_*')}, headers=user_header
    ) as gateway:
        with pytest.raises(NotFoundError):
            await gateway.call('office_hang', deps=User())
        with pytest.raises(NotApprovedError, match='approved=True'):
            await gateway.call('office_send_invoice', {'customer': 'a'}, deps=User())
        await gateway.call('office_send_invoice', {'customer': 'a'}, deps=User('bo'), approved=True)
        assert (await gateway.call('office_fail', deps=User())).is_error
        assert (await gateway.read_resource('office', 'memo://mine', deps=User('cy'))).contents[
            0
        ].text == 'the memo of cy'
        await eventually(
            lambda: sum(it.verb == 'DELETE' for it in upstream.seen) == len(upstream.requests('initialize'))
        )
    assert upstream.server.writes == [('a', 'bo')]


@pytest.mark.parametrize('log_arguments', [False, True])
async def test_each_call_refusal_and_approval_has_one_record(caplog, log_arguments):
    caplog.set_level(logging.INFO, 'pydantic_ai_mcp_gateway.audit')
    gateway = GatewayToolset(
        {'office': Upstream(office(), deny='hang', approval='send_*')}, log_arguments=log_arguments
    )
    steps = (
        *use('office_repeat', text='private'),
        call('office_hang'),
        *use('office_fail'),
        *use('office_send_invoice', customer='a'),
    )
    await run(agent_with(gateway, output_type=[str, DeferredToolRequests]), *steps, user_id='ada')
    await gateway.call('office_send_invoice', {'customer': 'a'}, user_id='bo', approved=True)
    records = [it for it in caplog.records if it.name.endswith('audit')]
    assert [(it.event, it.user, it.tool, it.outcome) for it in records] == snapshot(
        [
            ('call', 'ada', 'office_repeat', 'ok'),
            ('refusal', 'ada', 'office_hang', 'not_found'),
            ('call', 'ada', 'office_fail', 'tool_error'),
            ('approval', 'ada', 'office_send_invoice', 'requested'),
            ('approval', 'bo', 'office_send_invoice', 'granted'),
            ('call', 'bo', 'office_send_invoice', 'ok'),
        ]
    )
    assert all(it.seconds >= 0 for it in records)
    assert ('private' in str([vars(it) for it in records])) == log_arguments


async def test_what_a_server_says_to_one_tenant_is_not_in_anothers_status(host):
    upstream = answering(
        host(), list=lambda seen: Response('Bo is suspended', 403) if seen.headers['x-user'] == 'bo' else None
    )
    gateway = GatewayToolset(lambda ctx: {'crm': upstream.url}, headers=user_header)
    for user in ('ada', 'bo'):
        await run(gateway, search('launch rocket'), user=user)
    ada, bo = [(await gateway.status_for(deps=User(user)))['crm'] for user in ('ada', 'bo')]
    assert (ada.state, ada.last_error, 'suspended' in bo.last_error) == ('ready', None, True)


async def test_a_stdio_server_that_a_function_gives_is_each_users_own():
    async with GatewayToolset(lambda ctx: {'small': small_stdio()}) as gateway:
        counts = [(await run(gateway, *use('small_count'), user_id=user)).answers for user in ('ada', 'bo', 'ada')]
    assert counts == [[1], [1], [2]]


async def test_a_tool_whose_fixed_arguments_are_under_the_wrong_name_is_withheld():
    tools = {'office_send_invoice': ToolOverride(arguments={'customer': 'acme'})}
    gateway = GatewayToolset({'office': Upstream(office(), tools=tools)})
    with pytest.raises(NotFoundError):
        await gateway.call('office_send_invoice', {'customer': 'other'})
    assert "'office_send_invoice' matches no tool" in gateway.status()['office'].left_out['send_invoice']


async def test_a_web_route_that_forgets_its_deps_is_told_so():
    with pytest.raises(ConfigurationError, match='pass `deps=`'):
        await GatewayToolset(lambda ctx: ctx.deps.servers).search('deals', user_id='ada')


@pytest.mark.parametrize(
    ('identity', 'warnings'),
    [(lambda ctx: f'acme/{ctx.user_id}', 1), (lambda ctx: ctx.user_id, 0), (lambda ctx: ctx.deps.name, 0)],
)
async def test_a_user_id_that_stands_for_another_identity_is_warned_of_once(identity, warnings, caplog):
    gateway = GatewayToolset({'office': office()}, identity=identity)
    for _ in range(2):
        await gateway.search('count', user_id='ada')
    assert ['`identity` gives another' in it for it in caplog.messages] == [True] * warnings


def env_of(ctx):
    return {'TENANT': ctx.deps.name, 'API_TOKEN': ctx.deps.token}


@pytest.mark.parametrize('scope', ['shared', 'user'])
@pytest.mark.parametrize('given_by', ['source', 'env'])
@pytest.mark.parametrize(('cache_scope', 'catalog'), [('public', 'per_user'), ('private', 'shared')])
async def test_tenants_whose_processes_differ_share_no_list_or_instructions(scope, given_by, cache_scope, catalog):
    def toolset(**options):
        return MCPToolset(tenant_stdio(cache_scope, **options), include_instructions=catalog == 'shared')

    source, env = (toolset(), env_of) if given_by == 'env' else (lambda ctx: toolset(env=env_of(ctx)), None)
    async with GatewayToolset({'db': Upstream(source, env=env, scope=scope, catalog=catalog)}) as gateway:
        for tenant in ('acme', 'globex'):
            outcome = await run(gateway, search('books'), user=tenant, user_id=f'{tenant}/ada')
            assert outcome.definition('db_read_books').description == f'The books of-{tenant}.'
            assert (f'The rules of-{tenant}.' in outcome.requests[0].instructions) == (catalog == 'shared')


async def test_a_declared_shared_list_serves_users_whose_processes_differ_only_in_their_tokens(log):
    upstream = Upstream(small_stdio(f'log={log}'), env=env_of, catalog='shared')
    async with GatewayToolset({'small': upstream}, tenant=lambda ctx: ctx.deps.name) as gateway:
        for user in ('ada', 'bo'):
            assert await gateway.search('pid', deps=User('acme', f'token-of-{user}'), user_id=user)
    assert len(events(log, 'start')) == 1


@pytest.mark.parametrize('has_user_id', [True, False])
async def test_the_stderr_of_a_shared_process_is_in_the_operators_status_alone(has_user_id):
    def who(name):
        return {'deps': User(name), 'user_id': name if has_user_id else None}

    source = Upstream(tenant_stdio(env={'TENANT': 'acme'}), scope='shared')
    async with GatewayToolset({'db': source}, identity=lambda ctx: ctx.deps.name) as gateway:
        await gateway.call('db_read_books', {'note': 'salary of ada'}, **who('ada'))
        with pytest.raises(UpstreamError):
            await gateway.call('db_read_books', {'crash': True}, **who('bo'))
        bo, cy = [(await gateway.status_for(**who(name)))['db'].last_error for name in ('bo', 'cy')]
    assert 'salary of ada' in gateway.status()['db'].last_error
    assert (bo and bo.partition('.')[0], cy) == ("Upstream 'db' exited", None)
    assert 'salary' not in str(bo)


@pytest.mark.parametrize('named_by', ['user_id', 'identity', None])
async def test_a_status_has_the_stderr_of_a_users_own_process_only_if_the_user_has_a_name(named_by):
    def who(name):
        return {'deps': User(name), 'user_id': name if named_by == 'user_id' else None}

    db = Upstream(tenant_stdio(), env=lambda ctx: {'TENANT': 'acme'})
    identity = (lambda ctx: ctx.deps.name) if named_by == 'identity' else None
    async with GatewayToolset({'db': db}, identity=identity) as gateway:
        await gateway.call('db_read_books', {'note': 'salary of ada'}, **who('ada'))
        with pytest.raises(UpstreamError):
            await gateway.call('db_read_books', {'note': 'leave of bo', 'crash': True}, **who('bo'))
        shown = (await gateway.status_for(**who('bo')))['db'].last_error
    assert ('salary of ada' in str(shown), 'leave of bo' in str(shown)) == (False, named_by is not None)


@pytest.mark.parametrize('variable', ['PROJECT_KEY', 'SNOWFLAKE_ACCOUNT', 'USER_POOL'])
async def test_a_variable_that_only_resembles_a_users_own_tells_tenants_apart(variable):
    server = tenant_stdio()
    source = StdioTransport('sh', ['-c', f'TENANT=${variable} exec "$@"', 'sh', server.command, *server.args])
    gateway = GatewayToolset({'db': Upstream(source, env=lambda ctx: {variable: ctx.deps.name}, catalog='shared')})
    for tenant in ('acme', 'globex'):
        outcome = await run(gateway, search('books'), user=tenant, user_id=f'{tenant}/ada')
        assert outcome.definition('db_read_books').description == f'The books of-{tenant}.'


async def test_the_user_name_in_a_database_url_tells_tenants_apart():
    source = tenant_stdio()
    db = Upstream(source, env=lambda ctx: {'DATABASE_URL': f'postgres://{ctx.deps.name}:pw@pooler/x'}, catalog='shared')
    gateway = GatewayToolset({'db': db})
    for tenant in ('acme', 'globex'):
        outcome = await run(gateway, search('books'), user=tenant, user_id=f'{tenant}/ada')
        assert outcome.definition('db_read_books').description == f'The books of-{tenant}.'
