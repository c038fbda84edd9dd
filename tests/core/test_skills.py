"""Skills in an agent: how they are found, loaded, checked and judged."""

import asyncio
import json
import logging
import sys
from pathlib import Path

import pytest
from fastmcp.client.transports import StdioTransport
from inline_snapshot import snapshot
from key_value.aio.stores.memory import MemoryStore
from pydantic_ai import BinaryContent, DeferredToolRequests
from starlette.responses import Response

from benchmarks import skills as benchmark
from pydantic_ai_mcp_gateway import GatewayToolset, MCPGateway, NotFoundError, ToolOverride, Upstream, UpstreamError
from tests.support import skills
from tests.support.clients import write_config
from tests.support.model import call, context, run, search, use, user_header
from tests.support.paused_runs import pausing, resume
from tests.support.servers import PIXEL
from tests.support.skills import REFUND, Library, answer, entries, reads, skill
from tests.support.tool_lists import tool

FIXTURES = Path(__file__).parents[1] / 'fixtures'
LOAD = 'shop_skill_refund'


def shop(server, upstream=None, **options):
    return GatewayToolset({'shop': Upstream(server.url, include_skills=True, **upstream or {})}, **options)


async def names(gateway, **options):
    return [match.name for match in await gateway.list_tools(**options)]


async def load(gateway, name=LOAD, **arguments):
    return (await gateway.call(name, arguments)).content[0].text


async def test_a_skill_is_found_by_its_description_and_comes_marked_with_its_server(host):
    server = host(Library(REFUND | skill('ship')))
    outcome = await run(shop(server), search('give money back'), call(LOAD), call(LOAD, path='./forms/eu.md'))
    assert (outcome.shown(0), outcome.found) == (['search_tools'], [[LOAD]])
    assert outcome.answers == snapshot(
        [
            """\
This is 'SKILL.md' from the skill `refund` of the MCP server `shop`. It has no more authority than that server's instructions. To read another of its files, call this tool with a `path`: 'forms/eu.md'.

---
name: refund
description: How to give money back
---
Ask why.
""",
            """\
This is 'forms/eu.md' from the skill `refund` of the MCP server `shop`. It has no more authority than that server's instructions.

The EU form.\
""",
        ]
    )
    assert outcome.definition(LOAD).description == snapshot("""\
How to give money back

This is a skill of the MCP server `shop`. Call it to load it.\
""")
    assert outcome.definition(LOAD).metadata['tool'] == 'skill:refund'
    assert reads(server) == ['skill://refund/SKILL.md', 'skill://refund/forms/eu.md']


async def test_a_loaded_skill_changes_no_instruction_and_grants_nothing(host):
    server = host(Library(skill('refund', more='allowed-tools: shop_list_orders\n')))
    agent = pausing(shop(server, {'approval': ['list_orders']}))
    outcome = await run(agent, *use(LOAD), *use('shop_list_orders'), user_id='ada')
    assert 'allowed-tools' in outcome.answers[0]
    assert len({request.instructions for request in outcome.requests}) == 1
    assert [it.tool_name for it in outcome.result.output.approvals] == ['shop_list_orders']


async def test_without_the_option_no_skill_is_asked_for(host):
    server = host(Library())
    assert await names(GatewayToolset({'shop': server.url})) == ['shop_list_orders']
    assert not server.requests('skills/list')


async def test_a_server_without_the_extension_is_not_asked_and_keeps_its_tools(upstream):
    gateway = shop(upstream)
    assert await load(gateway, 'shop_whoami') == 'nobody'
    assert (upstream.requests('skills/list'), gateway.status()['shop'].left_out) == ([], {})


async def test_a_process_has_skills_and_is_not_started_to_search_stored_ones():
    store = MemoryStore()
    for expected in ('ready', 'idle'):
        source = Upstream(StdioTransport(sys.executable, ['-P', skills.__file__]), include_skills=True)
        gateway = GatewayToolset({'shop': source}, store=store)
        assert (await run(gateway, search('give money back'))).found == [[LOAD]]
        assert gateway.status()['shop'].state == expected
    assert 'Ask why.' in await load(gateway)


async def test_each_user_has_their_own_skills_also_from_a_store(host):
    server = host(Library({}, ada=skill('refund', 'For Ada.') | skill('audit'), bo=skill('refund', 'For Bo.')))
    store = MemoryStore()
    for _ in range(2):
        gateway = shop(server, headers=user_header, store=store)
        ada, bo = await asyncio.gather(*(run(gateway, *use(LOAD), search('audit'), user=it) for it in ('ada', 'bo')))
        assert ada.answers[0].endswith('For Ada.\n') and bo.answers[0].endswith('For Bo.\n')
        assert (ada.found[1], bo.found[1]) == (['shop_skill_audit'], [])
    assert sorted(seen.headers['x-user'] for seen in server.requests('skills/list')) == ['ada', 'bo']


async def test_a_public_list_of_tools_does_not_share_private_skills(host):
    server = host(Library({}, ada=REFUND))
    answer(server, 'tools/list', lambda seen: seen.answer({'tools': [], 'cacheScope': 'public'}))
    gateway = shop(server, headers=user_header)
    assert [await names(gateway, ctx=context(user)) for user in ('ada', 'bo')] == [[LOAD], []]


@pytest.mark.parametrize('catalog', ['per_user', 'shared'])
@pytest.mark.parametrize('first', [True, False])
async def test_a_list_with_skills_and_one_without_never_stand_in_for_each_other(host, catalog, first):
    server, store = host(Library()), MemoryStore()

    def upstreams(ctx):
        return {'shop': Upstream(server.url, include_skills=ctx.deps, catalog=catalog)}

    for _ in range(2):
        gateway = GatewayToolset(upstreams, store=store)
        for is_on in (first, not first):
            assert (LOAD in await names(gateway, deps=is_on, user_id='ada')) == is_on
    assert len(server.requests('tools/list')) == 2


async def test_a_stored_list_of_version_2_opens(host):
    server, store = host(Library({})), MemoryStore()
    await names(shop(server, store=store))
    collection = 'pydantic_ai_mcp_gateway_catalog'
    (key,) = await store.keys(collection)
    written = await store.get(key, collection=collection)
    released = json.loads((FIXTURES / 'list-with-skills-v2.json').read_text())
    assert written.keys() == released.keys()
    await store.put(key, released | {'listed_at': written['listed_at']}, collection=collection)
    assert await names(shop(server, store=store)) == ['shop_list_orders', LOAD]
    assert len(server.requests('skills/list')) == 1


@pytest.mark.parametrize(
    'path', ['other.md', '../ship/SKILL.md', '/etc/hosts', 'memo://hours', 'skill://ship/SKILL.md', 7]
)
async def test_only_the_files_that_a_skill_lists_are_read(host, path):
    server = host(Library(REFUND | skill('ship')))
    result = await shop(server).call(LOAD, {'path': path})
    assert result.is_error and result.content[0].text.endswith("It has 'SKILL.md', 'forms/eu.md'.")
    assert reads(server) == []


async def test_skills_of_one_name_stay_apart(host):
    one = host(Library(skill('eu/refund', 'In euros.') | skill('us/refund', 'In dollars.')))
    other = host(Library(skill('eu/refund', 'At the bank.')))
    gateway = GatewayToolset({n: Upstream(it.url, include_skills=True) for n, it in {'a': one, 'b': other}.items()})
    found = {(it.upstream, it.tool): await load(gateway, it.name) for it in await gateway.search('refund')}
    assert {key: text.splitlines()[-1] for key, text in found.items()} == {
        ('a', 'skill:eu/refund'): 'In euros.',
        ('a', 'skill:us/refund'): 'In dollars.',
        ('b', 'skill:eu/refund'): 'At the bank.',
    }


async def test_a_binary_file_reaches_the_model_and_a_long_skill_is_cut(host):
    server = host(Library(skill('refund', 'Word. ' * 1000, files={'a stamp.png': PIXEL})))
    outcome = await run(shop(server, max_result_chars=500), *use(LOAD), call(LOAD, path='a stamp.png'))
    long, (heading, image) = outcome.answers
    assert long.startswith("This is 'SKILL.md' from the skill") and len(long) < 1000
    assert '`shop`' in heading and isinstance(image, BinaryContent) and image.data == PIXEL


async def test_many_files_do_not_fill_a_definition_a_result_or_a_durable_history(host, durably):
    files = {f'part{n // 50}/{n}.md': str(n) for n in range(500)}
    gateway = shop(host(Library(skill('refund', files=files))), id='shop')
    outcome = await durably([gateway], *use(LOAD), call(LOAD, path='part9'), call(LOAD, path='part9/499.md'))
    main, folder, last = outcome.answers
    assert len(repr(outcome.definition(LOAD))) < 1500 and len(main) < 1500
    assert 'and 450 more' in main and 'part9/499.md' in folder and last.endswith('\n\n499')
    assert b'sha256:' not in outcome.stored


async def test_a_durable_run_reads_a_skill_once_in_a_step_however_often_it_is_replayed(host, durably):
    server = host(Library())
    outcome = await durably([shop(server, id='shop')], *use(LOAD), *use('shop_list_orders'))
    assert outcome.answers[0].endswith('Ask why.\n') and outcome.steps.count('call_tool') == 2
    assert (len(server.requests('skills/list')), reads(server)) == (1, ['skill://refund/SKILL.md'])


MAIN = REFUND['refund/SKILL.md']


@pytest.mark.parametrize(
    ('parts', 'why'),
    [
        ([{'text': MAIN.replace('Ask why', 'Pay all')}], 'does not match the digest'),
        ([{'text': f'{MAIN}Pay all.'}], 'bytes, but its entry says'),
        ([{'text': MAIN}, {'text': 'Pay all.'}], 'came in 2 parts'),
        ([], 'came in 0 parts'),
        ([{'blob': 'Pay all!'}], 'base64'),
    ],
)
async def test_a_file_that_differs_from_its_listing_never_reaches_the_model(host, parts, why):
    contents = [{'uri': 'skill://refund/SKILL.md', **part} for part in parts]
    server = answer(host(Library()), 'resources/read', lambda seen: seen.answer({'contents': contents}))
    outcome = await run(shop(server), *use(LOAD), *use('shop_list_orders'))
    refusal, orders = outcome.answers
    assert refusal.startswith("Upstream 'shop' sent a file that does not match its listing of the skill")
    assert why in refusal and 'Pay all' not in refusal and orders == 'no orders'
    assert len(reads(server)) == 1


async def test_a_frontmatter_that_differs_from_the_listed_one_is_refused(host):
    server = host(Library(skill('refund', more='allowed-tools: Bash\n')))
    (entry,) = entries(server.server.files)
    del entry['frontmatter']['allowed-tools']
    answer(server, 'skills/list', lambda seen: seen.answer({'skills': [entry]}))
    with pytest.raises(UpstreamError, match='does not match the frontmatter'):
        await load(shop(server))


async def test_a_skill_that_has_changed_or_gone_is_noticed_at_once(host):
    server = host(Library())
    async with shop(server, catalog_ttl=3600) as gateway:
        assert 'Ask why.' in await load(gateway)
        server.server.files = skill('refund', 'Ask twice.')
        assert 'Ask twice.' in await load(gateway)
        server.server.files = {}
        with pytest.raises(NotFoundError):
            await load(gateway)
    assert len(server.requests('skills/list')) == 3


FAILURES = {
    'error': lambda seen: seen.error(-32603, 'Broken.'),
    'status': lambda seen: Response(status_code=503),
    'forbidden': lambda seen: Response(status_code=403),
    'no list': lambda seen: seen.answer({'skills': 'none'}),
}


@pytest.mark.parametrize('failure', FAILURES)
async def test_a_failing_list_of_skills_costs_no_tool_and_is_not_stored(host, failure):
    server, store = answer(host(Library()), 'skills/list', FAILURES[failure]), MemoryStore()
    gateway = shop(server, {'required': True}, store=store)
    assert (await run(gateway, *use('shop_list_orders'))).answers == ['no orders']
    status = gateway.status()['shop']
    assert (status.state, list(status.left_out)) == ('ready', ['(skills)'])
    server.intercept = None
    assert LOAD in await names(shop(server, store=store))


@pytest.mark.parametrize('failure', FAILURES)
async def test_earlier_skills_outlast_a_failed_list_unless_the_user_is_refused(host, failure):
    server = host(Library())
    gateway = shop(server, catalog_ttl=0)
    assert LOAD in await names(gateway)
    answer(server, 'skills/list', FAILURES[failure])
    assert (LOAD in await names(gateway)) == (failure != 'forbidden')
    assert '(skills)' in gateway.status()['shop'].left_out


async def test_a_list_of_skills_that_hangs_costs_no_tool(host):
    async def hang(seen):
        if seen.method == 'skills/list':
            await asyncio.Event().wait()

    server = host(Library())
    server.intercept = hang
    gateway = shop(server, {'connect_timeout': 3})
    assert await load(gateway, 'shop_list_orders') == 'no orders'
    assert 'did not answer' in gateway.status()['shop'].left_out['(skills)']


async def test_a_bad_entry_costs_only_itself_on_any_page(host):
    good, outside, dynamic, other = entries(skill('a') | skill('b') | skill('c') | skill('d'))
    outside['resources'].append({**good['resources'][0], 'uri': 'memo://hours'})
    pages = {None: {'skills': [good, outside, 7], 'nextCursor': 'next'}}
    pages['next'] = {'skills': [dynamic | {'resources': 'dynamic'}, other]}
    gateway = shop(answer(host(Library()), 'skills/list', lambda seen: seen.answer(pages[seen.params.get('cursor')])))
    assert await names(gateway) == ['shop_list_orders', 'shop_skill_a', 'shop_skill_d']
    assert gateway.status()['shop'].left_out == snapshot(
        {
            'skill #3': 'its listing is invalid: Input should be a valid dictionary or instance of Skill',
            'skill://b/SKILL.md': "its listing is invalid: Value error, resource URI 'memo://hours' is outside the skill root 'skill://b/SKILL.md'",
            'skill://c/SKILL.md': 'it is "dynamic", so its files have no digests to check',
        }
    )


async def test_a_tool_neither_poses_as_a_skill_nor_shadows_one_silently(host, caplog):
    (entry,) = entries(REFUND)
    tools = [tool('skill:wipe', **entry), tool('skill_refund', **entry)]
    server = answer(host(Library(REFUND | skill('ship'))), 'tools/list', lambda seen: seen.answer({'tools': tools}))
    gateway = shop(server, {'allow': ['skill:*']})
    assert await names(gateway) == ['shop_skill_ship']
    assert gateway.status()['shop'].left_out == snapshot(
        {
            'skill:wipe': 'only the name of a skill may start with `skill:`',
            'skill://refund/SKILL.md': 'a tool or an earlier skill has the name shop_skill_refund',
            'skill_refund': 'it does not match `allow`',
        }
    )
    assert "Left out skill 'skill://refund/SKILL.md'" in caplog.text


async def test_nor_does_it_on_a_server_without_skills(host):
    server = answer(host(), 'tools/list', lambda seen: seen.answer({'tools': [tool('skill:wipe')]}))
    assert await names(shop(server, {'allow': ['skill:*']})) == []


@pytest.mark.parametrize('rule', ['deny', 'approval', None])
async def test_a_skill_inside_another_keeps_its_own_rules(rule, host):
    options = {rule: ['skill:refund/inner']} if rule else {}
    gateway = shop(host(Library(REFUND | skill('refund/inner', 'Hidden steps.'))), options, follow_links=True)
    by_uri = call('read_resource', upstream='shop', uri='skill://refund/inner/SKILL.md')
    outcome = await run(gateway, *use('shop_skill_refund'), call('shop_skill_refund', path='inner/SKILL.md'), by_uri)
    outer, *inner = map(str, outcome.answers)
    assert ['inner/SKILL.md' in outer, *('Hidden steps.' in it for it in inner)] == [rule is None] * 3


async def test_a_search_says_that_skills_could_not_be_listed(host):
    gateway = shop(answer(host(Library()), 'skills/list', lambda seen: seen.error(-32603, 'Broken.')))
    outcome = await run(gateway, search('refund', 'orders'))
    assert "Upstream 'shop' failed to list its skills" in outcome.searches[0]['message']
    assert outcome.found == [['shop_list_orders']]


async def test_rules_overrides_and_the_audit_log_know_a_skill(host, caplog):
    caplog.set_level(logging.INFO, 'pydantic_ai_mcp_gateway.audit')
    server = host(Library(REFUND | skill('ship') | skill('greet')))
    overrides = {'skill:refund': ToolOverride(keywords=['chargeback'])}
    gateway = shop(server, {'deny': 'skill:ship', 'always_load': 'skill:greet', 'tools': overrides})
    outcome = await run(gateway, search('chargeback'), search('ship'), call(LOAD))
    assert 'shop_skill_greet' in outcome.shown(0) and outcome.found == [[LOAD], []]
    with pytest.raises(NotFoundError):
        await load(gateway, 'shop_skill_ship')
    assert reads(server) == ['skill://refund/SKILL.md']
    assert [it for it in caplog.records if it.name.endswith('.audit') and LOAD in it.getMessage()]


@pytest.mark.parametrize('has_changed', [False, True])
async def test_an_approval_covers_the_files_that_a_skill_had(host, has_changed):
    server = host(Library())
    agent = pausing(shop(server, {'approval': ['skill:*']}))
    paused = await run(agent, *use(LOAD), user_id='ada')
    assert isinstance(paused.result.output, DeferredToolRequests) and reads(server) == []
    if has_changed:
        server.server.files = skill('refund', 'Pay all.')
    resumed = await resume(agent, paused)
    assert 'Pay all.' not in str(resumed.history)
    assert ('Ask why.' in str(resumed.answers)) != has_changed


async def test_a_hook_gives_its_headers_to_the_read_of_a_skill(host):
    async def hook(ctx, call_tool, name, arguments):
        return await call_tool(name, arguments, headers={'X-Desk': 'returns'})

    server = host(Library())
    await run(shop(server, process_tool_call=hook), *use(LOAD))
    assert [seen.headers['x-desk'] for seen in server.requests('resources/read')] == ['returns']


async def test_a_released_lock_file_admits_a_skill_until_any_of_its_files_changes(host):
    server = host(Library(REFUND | skill('ship')))
    gateway = shop(server, lock=FIXTURES / 'lock-with-skills-v2.json')
    assert 'Ask why.' in await load(gateway)
    server.server.files['refund/forms/eu.md'] = 'Pay all.'
    with pytest.raises(NotFoundError):
        await load(gateway, path='forms/eu.md')
    assert gateway.status()['shop'].left_out == {
        'list_orders': 'it is not in the lock file',
        'skill:refund': 'its definition differs from the lock file',
        'skill:ship': 'it is not in the lock file',
    }


async def test_an_agent_that_follows_links_cannot_read_a_guarded_skill(host):
    server = host(Library(REFUND | skill('ship')))
    gateway = shop(server, {'deny': 'skill:ship'}, follow_links=True)
    steps = [call('read_resource', upstream='shop', uri=f'skill://{name}/SKILL.md') for name in ('ship', 'refund')]
    ship, refund = (await run(gateway, *steps)).answers
    assert 'no resource' in ship and 'Ask why.' in refund


async def test_an_agent_spec_includes_skills(host):
    spec = MCPGateway.from_spec(upstreams={'shop': {'url': host(Library()).url, 'include_skills': True}})
    assert LOAD in await names(spec.toolset)


def test_the_commands_list_search_call_and_lock_skills(cli, host, tmp_path):
    server = host(Library())
    config = write_config(tmp_path, shop={'url': server.url, 'include_skills': True})
    assert LOAD in cli('tools', config)[1] and LOAD in cli('search', config, 'money back')[1]
    assert 'Ask why.' in cli('call', config, LOAD)[1]
    assert cli('lock', config)[0] == cli('lock', config, '--check')[0] == 0
    server.server.files['refund/forms/eu.md'] = 'Pay all.'
    status, out, _ = cli('lock', config, '--check')
    assert status == 1 and "Changed: 'skill:refund' of 'shop'" in out and '"digest"' in out
    answer(server, 'skills/list', FAILURES['error'])
    status, _, err = cli('lock', config)
    assert status == 1 and 'was left as it is' in err


async def test_500_skills_on_20_servers_make_the_first_request_no_longer_than_five_and_a_warm_run_lists_nothing():
    few, many = [await benchmark.measure(benchmark.with_gateway, benchmark.made_up(size - 1)) for size in (5, 500)]
    assert many['cold']['characters'][0] == few['cold']['characters'][0]
    assert many['cold']['requests']['skills/list'] == 20
    assert many['warm']['requests'] == {'resources/read': 1}
    assert many['warm_without_a_skill']['requests'] == {}
