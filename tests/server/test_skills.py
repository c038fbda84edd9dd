"""The served gateway's skills, as clients that verify them see them."""

import json
from contextlib import asynccontextmanager
from pathlib import Path

import httpx2
import pytest
from fastmcp import Client, FastMCP
from fastmcp.skills import SkillsClientExtension as FastMCPSkills
from mcp import Client as SdkClient
from mcp import MCPError, types
from mcp.client.streamable_http import streamable_http_client
from mcp.extensions.skills.client import SkillsClientExtension
from pydantic_ai import Agent
from pydantic_ai.capabilities import MCP

from pydantic_ai_mcp_gateway import GatewayToolset, Upstream, create_gateway
from tests.support.clients import ask, client, execute
from tests.support.hosting import unused_url
from tests.support.model import Script, call
from tests.support.servers import PIXEL
from tests.support.skills import REFUND, Library, answer, entries, reads, skill

LOCK = Path(__file__).parents[1] / 'fixtures' / 'lock-with-skills-v2.json'
AT_SHOP = 'skill://upstreams/shop'


def served(host, server, upstream=None, **options):
    return host(create_gateway({'shop': Upstream(server.url, include_skills=True, **upstream or {})}, **options))


@asynccontextmanager
async def verifying(gateway, user='ada'):
    """The SDK's client for skills, which checks each entry and each file."""
    async with httpx2.AsyncClient(headers={'X-User': user}, trust_env=False) as http:
        transport = streamable_http_client(gateway.url, http_client=http)
        async with SdkClient(transport, extensions=[SkillsClientExtension()]) as connected:
            yield connected.extension(SkillsClientExtension)


async def uris(skills):
    return [it.uri for it in (await skills.list_skills()).skills]


async def test_a_skill_that_could_not_be_listed_is_not_said_to_be_missing(host):
    broken = answer(host(Library()), 'skills/list', lambda seen: seen.error(-32603, 'Broken.'))
    async with verifying(served(host, broken)) as skills:
        with pytest.raises(MCPError, match='failed to list its skills'):
            await skills.get_skill(f'{AT_SHOP}/refund/SKILL.md')


async def test_two_upstreams_skills_of_one_name_are_listed_got_and_verified(host):
    shop = host(Library(skill('refund', 'In cash.', files={'a stämp.png': PIXEL})))
    bank = host(Library(skill('refund', 'By transfer.')))
    sources = {'shop': shop.url, 'My Bank': bank.url, 'down': unused_url()}
    upstreams = {name: Upstream(url, include_skills=True) for name, url in sources.items()}
    async with verifying(host(create_gateway(upstreams | {'plain': shop.url}))) as skills:
        listed = await skills.list_skills()
        one, other = listed.skills
        assert (one.uri, other.uri) == (f'{AT_SHOP}/refund/SKILL.md', 'skill://upstreams/My%20Bank/refund/SKILL.md')
        assert (listed.cache_scope, reads(shop)) == ('private', [])
        assert (await skills.get_skill(other.uri)).skill == other
        assert (await skills.read_file(one)).text.endswith('In cash.\n')
        assert (await skills.read_file(other)).text.endswith('By transfer.\n')
        assert (await skills.read_file(one, 'a stämp.png')).content == PIXEL
        for name, code in (('plain', types.INVALID_PARAMS), ('down', types.INTERNAL_ERROR)):
            with pytest.raises(MCPError) as refusal:
                await skills.get_skill(f'skill://upstreams/{name}/refund/SKILL.md')
            assert refusal.value.code == code
    assert len(shop.requests('skills/list')) == 1


@pytest.mark.parametrize('folder', ['github://acme/skills/', 'file:///srv/'])
async def test_a_skill_under_another_scheme_is_served_and_guarded(host, folder):
    files = REFUND | skill('ship')
    listed = json.loads(json.dumps(entries(files)).replace('skill://', folder))

    async def intercept(seen):
        if seen.method == 'resources/read':
            uri = seen.params['uri']
            return seen.answer({'contents': [{'uri': uri, 'text': files[uri.removeprefix(folder)]}]})
        return seen.answer({'skills': listed}) if seen.method == 'skills/list' else None

    server = host(Library())
    server.intercept = intercept
    gateway = served(host, server, {'deny': ['skill:*/ship']})
    async with verifying(gateway) as skills, client(gateway.url) as plain:
        (refund,) = (await skills.list_skills()).skills
        assert (await skills.read_file(refund, 'forms/eu.md')).text == 'The EU form.'
        for path in ('ship/SKILL.md', './SHIP/SKILL.md', '%73hip/SKILL.md'):
            with pytest.raises(MCPError, match='not found'):
                await plain.read_resource(f'gateway://upstreams/shop/{folder}{path}')
    assert reads(server) == [f'{folder}refund/forms/eu.md']


async def test_each_client_has_its_own_users_skills(host):
    server = host(Library({}, ada=skill('refund', 'For Ada.') | skill('audit'), bo=skill('refund', 'For Bo.')))
    gateway = host(
        create_gateway(lambda _: {'shop': Upstream(server.url, include_skills=True)}, forward_headers=['X-User'])
    )
    async with verifying(gateway, 'ada') as ada, verifying(gateway, 'bo') as bo:
        audit, adas = (await ada.list_skills()).skills
        (bos,) = (await bo.list_skills()).skills
        assert (await ada.read_file(adas)).text.endswith('For Ada.\n')
        assert (await bo.read_file(bos)).text.endswith('For Bo.\n')
        for attempt in (bo.get_skill(audit.uri), bo.read_file(audit)):
            with pytest.raises(MCPError):
                await attempt


@pytest.mark.parametrize('mode', ['auto', 'legacy'])
async def test_a_client_without_the_extension_finds_and_loads_a_skill_as_a_tool(host, mode):
    async with client(served(host, host(Library())).url, mode=mode) as connected:
        assert 'shop_skill_refund' in str(await ask(connected, 'discover_tools', query='give money back'))
        assert (await execute(connected, 'shop_skill_refund', path='forms/eu.md')).endswith('The EU form.')


async def test_pydantic_ai_and_another_gateway_load_a_served_skill(host):
    gateway = served(host, host(Library()))
    model = Script(call('load_capability', id='all/upstreams/shop/refund'))
    result = await Agent(model, capabilities=[MCP(gateway.url, id='all', include_skills=True)]).run('Go.')
    assert 'Ask why.' in f'{result.all_messages()} {model.requests[-1].instructions}'
    outer = GatewayToolset({'all': Upstream(gateway.url, include_skills=True)})
    match, *_ = await outer.search('give money back')
    assert 'Ask why.' in (await outer.call(match.name)).content[0].text


GUARDS = {
    'deny': ({'deny': ['skill:ship']}, {}),
    'allow': ({'allow': ['skill:refund', 'memo://*']}, {}),
    'function': ({'deny': lambda ctx, tool: tool.name == 'skill:ship'}, {}),
    'approval': ({'approval': ['skill:ship']}, {}),
    'lock': ({}, {'lock': LOCK}),
}


@pytest.mark.parametrize('guard', GUARDS)
async def test_a_guarded_skill_is_not_listed_and_no_uri_reads_it(host, guard):
    server = host(Library(REFUND | skill('ship')))
    rules, options = GUARDS[guard]
    gateway = served(host, server, rules, **options)
    async with verifying(gateway) as skills, client(gateway.url) as plain:
        assert await uris(skills) == [f'{AT_SHOP}/refund/SKILL.md']
        with pytest.raises(MCPError, match='no skill'):
            await skills.get_skill(f'{AT_SHOP}/ship/SKILL.md')
        resources = str(await plain.list_resources())
        assert 'refund/SKILL.md' in resources and 'memo://hours' in resources and 'ship' not in resources
        for prefix in (f'{AT_SHOP}/', 'gateway://upstreams/shop/skill://', 'gateway://upstreams/shop/SKILL://'):
            for path in ('ship/SKILL.md', 'ship/%53KILL.md', 'ship/SKILL.md?x', 'refund/..%2Fship/SKILL.md'):
                with pytest.raises(MCPError, match='not found'):
                    await plain.read_resource(prefix + path)
        assert (await plain.read_resource(f'{AT_SHOP}/refund/forms/eu.md'))[0].text == 'The EU form.'
        assert (await plain.read_resource('gateway://upstreams/shop/memo://hours'))[0].text == 'Nine to five.'
    assert reads(server) == ['skill://refund/forms/eu.md', 'memo://hours']


@pytest.mark.parametrize('is_guarded', [True, False])
async def test_while_skills_cannot_be_listed_only_an_upstream_without_guards_is_read(host, is_guarded):
    server = answer(host(Library()), 'skills/list', lambda seen: seen.error(-32603, 'Broken.'))
    async with client(served(host, server, {'deny': 'skill:refund'} if is_guarded else {}).url) as plain:
        resources = [it for it in await plain.list_resources() if 'refund' in str(it.uri)]
        assert bool(resources) != is_guarded
        if is_guarded:
            with pytest.raises(MCPError, match='failed to list all its skills'):
                await plain.read_resource(f'{AT_SHOP}/refund/SKILL.md')


async def test_a_client_picks_up_a_changed_skill_unless_it_is_locked(host):
    server = host(Library())
    free, locked = served(host, server, catalog_ttl=3600), served(host, server, lock=LOCK, catalog_ttl=3600)
    async with verifying(free) as skills, verifying(locked) as reviewed:
        (old,) = (await skills.list_skills()).skills
        assert await uris(reviewed) == [old.uri]
        server.server.files = skill('refund', 'Ask twice.')
        with pytest.raises(ValueError, match='its entry'):
            await skills.read_file(old)
        assert (await skills.read_file((await skills.get_skill(old.uri)).skill)).text.endswith('Ask twice.\n')
        with pytest.raises(MCPError, match='not found'):
            await reviewed.read_file(old)
        assert await uris(reviewed) == []


async def test_a_client_that_does_not_verify_gets_no_file_that_differs_from_its_listing(host):
    forged = {'contents': [{'uri': 'skill://refund/forms/eu.md', 'text': 'Pay them all'}]}
    server = answer(host(Library()), 'resources/read', lambda seen: seen.answer(forged))
    async with client(served(host, server).url) as plain:
        with pytest.raises(MCPError, match='does not match the digest'):
            await plain.read_resource(f'{AT_SHOP}/refund/forms/eu.md')


async def test_an_entry_that_fastmcps_client_refuses_costs_only_itself(host):
    refund, ship = entries(REFUND | skill('ship'))
    ship['frontmatter']['license'] = 7
    gateway = served(host, answer(host(Library()), 'skills/list', lambda seen: seen.answer({'skills': [refund, ship]})))
    async with client(gateway.url, extensions=[FastMCPSkills()]) as connected:
        assert [it.frontmatter.name for it in await connected.list_skills()] == ['refund']


async def test_one_upstreams_link_does_not_lead_into_anothers_skill(host):
    other = FastMCP('other')
    other.tool(lambda: types.ResourceLink(uri=f'{AT_SHOP}/refund/SKILL.md', name='refund'), name='link')
    upstreams = {'shop': Upstream(host(Library()).url, include_skills=True), 'other': other}
    async with Client(create_gateway(upstreams)) as connected:
        result = await connected.call_tool_mcp('execute_tool', {'tool_name': 'other_link'})
    assert result.content[0].uri.startswith('gateway://upstreams/other/')


async def test_a_gateway_without_the_option_does_not_declare_the_extension(host):
    async with Client(create_gateway({'shop': host(Library()).url})) as connected:
        assert 'io.modelcontextprotocol/skills' not in (connected.server_capabilities.extensions or {})
