"""PydanticAI's `MCP(...)` as an upstream: each of its options is carried over or refused."""

import asyncio
import inspect

import pytest
from fastmcp import Client
from fastmcp.client.transports import StreamableHttpTransport
from inline_snapshot import snapshot
from pydantic_ai.capabilities import MCP
from pydantic_ai.mcp import MCPToolset
from pydantic_ai.native_tools import MCPServerTool
from pydantic_ai.toolsets import DynamicToolset

from pydantic_ai_mcp_gateway import (
    ConfigurationError,
    CredentialsError,
    GatewaySearch,
    GatewayToolset,
    MCPGateway,
    Upstream,
    create_gateway,
)
from tests.support.hosting import unused_url
from tests.support.model import User, agent_with, call, context, run, search, use, user_header
from tests.support.servers import office, small_stdio, with_tools
from tests.support.skills import REFUND, Library, skill

WHOAMI = use('office_whoami')


def token(ctx):
    return ctx.deps.token


async def async_token(ctx):
    return ctx.deps.token


async def names(gateway):
    return sorted(tool.name for tool in await gateway.list_tools(ctx=context()))


def sent(server, *headers):
    return [tuple(seen.headers.get(header) for header in headers) for seen in server.requests('tools/call')]


def test_every_option_is_accounted_for():
    """When PydanticAI adds one, `mcp_capability.py` must carry it over or refuse it."""
    assert set(inspect.signature(MCP).parameters) == {
        *('url', 'native', 'local', 'id', 'authorization_token', 'headers', 'allowed_tools', 'tool_prefix'),
        *('description', 'include_instructions', 'include_skills', 'defer_loading'),
    }


FORMS = {
    'value': lambda url, **options: {'office': MCP(url, **options)},
    'upstream': lambda url, **options: {'office': Upstream(MCP(url, **options), timeout=30)},
    'other id': lambda url, **options: {'office': MCP(url, id='other', **options)},
    'same prefix': lambda url, **options: {'office': MCP(url, tool_prefix='office', **options)},
    'list by id': lambda url, **options: [MCP(url, id='office', **options)],
    'list by prefix': lambda url, **options: [MCP(url, id='other', tool_prefix='office', **options)],
    'list by id as prefix': lambda url, **options: [MCP(url, id='office', tool_prefix=True, **options)],
    'function': lambda url, **options: lambda ctx: {'office': MCP(url, **options)},
}


@pytest.mark.parametrize('form', FORMS)
async def test_each_form_works_with_its_options_in_an_agent_and_when_served(form, host):
    upstreams = FORMS[form](host().url, headers={'X-User': 'cy'}, allowed_tools=['whoami'])
    gateway = GatewayToolset(upstreams)
    assert ((await run(gateway, *WHOAMI)).answers, await names(gateway)) == (['cy'], ['office_whoami'])
    async with Client(create_gateway(upstreams, expose='all')) as client:
        assert [tool.name for tool in await client.list_tools() if 'office' in tool.name] == ['office_whoami']
        assert (await client.call_tool('office_whoami')).data == 'cy'


async def test_in_a_list_one_without_an_id_is_named_for_its_host(host):
    assert await names(GatewayToolset([MCP(host().url, allowed_tools=['whoami'])])) == snapshot(
        ['mcp_127_0_0_1_whoami-12ce74ae20']
    )


@pytest.mark.parametrize(
    'local',
    [
        lambda url: url,
        lambda url: office(),
        StreamableHttpTransport,
        Client,
        MCPToolset,
        lambda url: DynamicToolset(lambda ctx: MCPToolset(url)),
    ],
    ids=['url', 'server', 'transport', 'client', 'toolset', 'dynamic toolset'],
)
async def test_local_is_the_server_in_each_of_its_forms(local, host):
    gateway = GatewayToolset({'office': MCP(unused_url(), local=local(host().url))})
    assert (await run(gateway, *use('office_repeat', text='hi'))).answers == ['hi']


async def test_local_may_be_a_process_which_takes_the_upstreams_options():
    gateway = GatewayToolset({'small': Upstream(MCP(local=small_stdio()), allow=['repeat'])})
    assert await names(gateway) == ['small_repeat']


async def test_fixed_credentials_go_as_pydantic_ai_sends_them(host):
    server = host()
    options = {'authorization_token': 'Basic abc', 'headers': {'X-User': 'cy'}}
    await run(agent_with(capabilities=[MCP(server.url, **options)]), call('whoami'))
    for capability in MCP(server.url, local=True, **options), MCP(local=server.url, **options):
        await run(GatewayToolset({'office': capability}, headers={'Authorization': 'Bearer app'}), *WHOAMI)
    assert sent(server, 'authorization', 'x-user') == [('Basic abc', 'cy')] * 3


@pytest.mark.parametrize('function', [token, async_token])
async def test_each_user_calls_with_their_own_credentials(function, upstream):
    users = [User(name, f'Bearer of-{name}') for name in ('ada', 'bo', 'cy')]
    async with GatewayToolset({'office': MCP(upstream.url, authorization_token=function, headers=user_header)}) as it:
        outcomes = await asyncio.gather(*(run(it, *WHOAMI, user=user) for user in users))
    assert [outcome.answers for outcome in outcomes] == [['ada'], ['bo'], ['cy']]
    assert {(seen.headers['x-user'], seen.headers['authorization']) for seen in upstream.seen} == {
        (user.name, user.token) for user in users
    }
    assert {seen.headers['x-user'] for seen in upstream.requests('tools/list')} == {'ada', 'bo', 'cy'}


async def test_when_served_the_functions_get_each_clients_request(host):
    server = host()
    capability = MCP(server.url, authorization_token=lambda request: f'Bearer of-{request.headers["x-name"]}')
    served = host(create_gateway({'office': capability}, expose='all'))
    for name in 'ada', 'bo':
        async with Client(StreamableHttpTransport(served.url, headers={'X-Name': name})) as client:
            await client.call_tool('office_whoami')
    assert sent(server, 'authorization') == [('Bearer of-ada',), ('Bearer of-bo',)]


@pytest.mark.parametrize(
    'options',
    [
        {'authorization_token': lambda ctx: None},
        {'authorization_token': lambda ctx: ''},
        {'headers': lambda ctx: None},
        {'headers': lambda ctx: {'X-User': None}, 'authorization_token': 'Bearer abc'},
    ],
)
async def test_nothing_is_sent_for_a_user_whose_function_finds_no_credential(options, host):
    server = host()
    upstreams = {'office': Upstream(MCP(server.url, **options), required=True)}
    with pytest.raises(CredentialsError, match='nothing was sent'):
        await run(GatewayToolset(upstreams, headers={'Authorization': 'Bearer app'}), *WHOAMI)
    assert server.seen == []


@pytest.mark.parametrize('own', [{'x-user': 'ada'}, user_header])
async def test_the_upstreams_headers_add_to_the_capabilitys_and_win(own, host):
    server = host()
    capability = MCP(server.url, authorization_token='Bearer abc', headers={'X-USER': 'cy', 'X-Team': 'blue'})
    await run(GatewayToolset({'office': Upstream(capability, headers=own)}), *WHOAMI)
    assert sent(server, 'authorization', 'x-user', 'x-team') == [('Bearer abc', 'ada', 'blue')]


async def not_b(ctx, tool):
    return tool.name != 'get_b'


@pytest.mark.parametrize(
    ('allowed_tools', 'options', 'left'),
    [
        (['get_a', 'put_a'], {}, ['get_a', 'put_a']),
        ([], {}, []),
        (['get_*', '*', 'put_[a]'], {}, []),
        (['get_*'], {'allow': '*'}, []),
        (['get_a', 'put_a'], {'allow': 'get_*'}, ['get_a']),
        (['get_a', 'put_a'], {'allow': ['get_b']}, []),
        (['get_a'], {'allow': []}, []),
        (['get_a', 'get_b'], {'allow': not_b}, ['get_a']),
        (['get_a', 'put_a'], {'deny': 'put_*'}, ['get_a']),
        (None, {'allow': 'put_*'}, ['put_a']),
    ],
)
async def test_a_tool_must_pass_both_the_exact_names_and_the_upstreams_rules(allowed_tools, options, left, host):
    server = host(with_tools(dict.fromkeys(['get_a', 'get_b', 'put_a'], 'Do it.')))
    gateway = GatewayToolset({'s': Upstream(MCP(server.url, allowed_tools=allowed_tools), **options)})
    assert await names(gateway) == [f's_{tool}' for tool in left]
    await run(agent_with(gateway, retries=5), call('s_get_a'), call('s_get_b'), call('s_put_a'))
    assert [seen.params['name'] for seen in server.requests('tools/call')] == left


@pytest.mark.parametrize(('own', 'shown'), [(None, 'Desks and chairs'), ('Paper', 'Paper')])
async def test_the_model_sees_the_description_unless_the_upstream_has_its_own(own, shown):
    upstream = Upstream(MCP(local=office(), description='Desks and chairs'), description=own)
    assert f'- office: {shown}' in (await run(GatewayToolset({'office': upstream}))).requests[0].instructions


async def test_instructions_are_included_by_default_and_without_them_nothing_connects(host):
    server = host()
    quiet = await run(GatewayToolset({'office': MCP(server.url, include_instructions=False)}))
    assert ('Be brief' in quiet.requests[0].instructions, server.seen) == (False, [])
    assert 'Be brief' in (await run(GatewayToolset({'office': MCP(server.url)}))).requests[0].instructions


@pytest.mark.parametrize('include_skills', [True, {}, {'allow_dynamic': False}])
@pytest.mark.parametrize('given', [lambda url: {'url': url}, lambda url: {'local': StreamableHttpTransport(url)}])
async def test_skills_are_found_and_loaded(given, include_skills, host):
    gateway = GatewayToolset({'shop': MCP(**given(host(Library()).url), include_skills=include_skills)})
    assert 'Ask why.' in (await run(gateway, *use('shop_skill_refund'))).answers[0]


async def test_allowed_tools_hides_no_skill(host):
    gateway = GatewayToolset({'shop': MCP(host(Library()).url, include_skills=True, allowed_tools=[])})
    assert [it.name for it in await gateway.list_tools()] == ['shop_skill_refund']


@pytest.mark.parametrize(
    ('include_skills', 'options', 'left'),
    [
        (False, {}, ['list_orders']),
        (False, {'include_skills': True}, ['list_orders', 'skill_refund', 'skill_ship']),
        (True, {'deny': 'skill:ship'}, ['list_orders', 'skill_refund']),
        (True, {'allow': ['skill:*']}, ['skill_refund', 'skill_ship']),
    ],
)
async def test_either_may_ask_for_skills_and_the_upstreams_rules_judge_them(include_skills, options, left, host):
    capability = MCP(host(Library(REFUND | skill('ship'))).url, include_skills=include_skills)
    assert await names(GatewayToolset({'shop': Upstream(capability, **options)})) == [f'shop_{it}' for it in left]


async def test_deferred_tools_wait_for_a_search(host):
    outcome = await run(GatewayToolset([MCP(host().url, id='office', defer_loading=True)]), *WHOAMI)
    assert (outcome.shown(0), outcome.answers) == (['search_tools'], ['nobody'])


async def test_a_gateway_can_have_the_low_authority_that_one_upstream_cannot(host):
    lowered = MCPGateway(GatewayToolset({'office': MCP(host().url)}), id='guest').with_authority('none')
    outcome = await run(agent_with(capabilities=[GatewaySearch(), lowered]), search('office_whoami'))
    assert 'office_whoami' in str(outcome.searches)
    assert 'office_whoami' not in outcome.shown(-1)
    assert not any('Be brief' in (request.instructions or '') for request in outcome.requests)


def test_public_only_still_holds():
    with pytest.raises(ConfigurationError, match='must be a valid `https://` URL'):
        GatewayToolset({'office': Upstream(MCP(unused_url()), public_only=True)})


class Guarded(MCP):
    async def before_tool_execute(self, ctx, **details):
        raise PermissionError


@pytest.mark.parametrize('front', [GatewayToolset, create_gateway])
def test_what_cannot_be_carried_over_is_refused(front):
    url = unused_url()

    def refusal(upstream):
        with pytest.raises(ConfigurationError) as caught:
            front({'crm': upstream})
        return str(caught.value)

    assert refusal(MCP(url).with_authority('none')) == snapshot(
        "Upstream 'crm' has the authority 'none', which only a whole gateway can have. Remove it here, and give this server a gateway of its own: `MCPGateway(gateway, id=...).with_authority('none')`."
    )
    assert refusal(MCP(url).prefix_tools('crm')) == snapshot(
        "Upstream 'crm' is a `PrefixTools`, whose own behaviour the gateway would skip. Give a plain `MCP(...)`, and put any wrapper around `MCPGateway(gateway)`."
    )
    assert '`Guarded`, whose own behaviour' in refusal(Guarded(url))
    assert refusal(MCP(url, native=True)) == snapshot(
        "Upstream 'crm' sets `native`, but the model's provider would call the server past the gateway. Remove `native`, or put this `MCP(...)` in the agent's `capabilities`."
    )
    assert 'sets `native`' in refusal(MCP(url, native=True, local=False))
    assert 'sets `native`' in refusal(MCP(url, native=MCPServerTool(id='crm', url=url, allowed_tools=['a'])))
    assert refusal(MCP(url, tool_prefix='sales')) == snapshot(
        "Upstream 'crm' has the `tool_prefix` 'sales', but its name is its prefix. Make them equal."
    )
    assert "`tool_prefix` 'sales'" in refusal(MCP(url, id='sales', tool_prefix=True))
    assert refusal(MCP(url, include_skills={'allow_dynamic': True})) == snapshot(
        "Upstream 'crm' sets `allow_dynamic`, but the gateway loads only skills that have digests. Remove it."
    )
    assert refusal(Upstream(MCP(url, include_skills=True, allowed_tools=['a']), allow='*')) == snapshot(
        "Upstream 'crm' has both `allowed_tools` and `allow`. Name its tools and skills in `allow` alone."
    )
    assert refusal(MCP(local=lambda: 'hi')) == snapshot(
        "Upstream 'crm' has a function or a tool as `local`, not a server. Give that to the agent as a tool."
    )
    assert 'is a FilteredToolset' in refusal(MCP(local=MCPToolset(url).filtered(lambda ctx, tool: False)))
    assert refusal(MCP(url, local=MCPToolset(url), authorization_token='Bearer abc')) == snapshot(
        "Upstream 'crm' has `authorization_token` or `headers`, which PydanticAI sends to a URL but not to this `local`. Move them to `Upstream(..., headers=...)`."
    )
    assert 'not to this `local`' in refusal(MCP(local=Client(url), headers=user_header))
    assert refusal(MCP(local=MCPToolset(url, include_instructions=True), include_instructions=False)) == snapshot(
        "Upstream 'crm' turns `include_instructions` off, but its `local` toolset turns it on. Make them equal."
    )
    assert refusal(Upstream(MCP(url, authorization_token='Bearer abc'), auth='def')) == snapshot(
        "Upstream 'crm' has both `authorization_token` and `auth`. Remove one of them."
    )
    assert refusal(Upstream(MCP(url, allowed_tools=['a']), allow=['a', 'memo://*'])) == snapshot(
        "Upstream 'crm' has `allowed_tools`, which shuts out the URIs in `allow`. Name the tools in `allow`."
    )


async def test_a_function_for_one_source_cannot_return_it(host):
    server = host()
    with pytest.raises(ConfigurationError, match='whose options would be lost'):
        await run(GatewayToolset({'office': lambda ctx: MCP(server.url, allowed_tools=[])}), *WHOAMI)
    assert server.seen == []
