"""A search loads few tools, names more, and lets the model look around."""

import re

import pytest
from inline_snapshot import snapshot

from pydantic_ai_mcp_gateway import GatewaySearch, GatewayToolset
from pydantic_ai_mcp_gateway.agent.discovery.short_description import short_description
from tests.support.model import agent_with, call, run, search
from tests.support.servers import with_tools

pytestmark = pytest.mark.usefixtures('also_behind_wrappers')

REPORTS = {f'report_{n:02}': f'Make report number {n} for the board of the firm. It is long.' for n in range(18)}


def gateway(tools=REPORTS):
    return GatewayToolset({'desk': with_tools(tools)})


def named(result):
    return re.findall(r'^- (\w+): ', result.get('message', ''), re.M)


async def test_few_are_loaded_and_the_next_are_named_and_can_be_called():
    outcome = await run(gateway(), search('make report'), call('desk_report_08'), search('desk_report_09'))
    assert (len(outcome.found[0]), len(named(outcome.searches[0]))) == (6, 10)
    assert outcome.searches[0]['message'].splitlines()[:2] == snapshot(
        [
            'These match too. Call one by its name, or search for its name to see its parameters:',
            '- desk_report_06: Make report number 6 for the board of the firm',
        ]
    )
    assert (outcome.answers, outcome.searches[1]) == (
        ['ran report_08'],
        {'discovered_tools': [{'name': 'desk_report_09'}]},
    )


async def test_a_program_that_sets_max_results_gets_that_many():
    outcome = await run(agent_with(gateway(), capabilities=[GatewaySearch(max_results=10)]), search('make report'))
    assert (len(outcome.found[0]), named(outcome.searches[0])) == (10, [])


@pytest.mark.parametrize('max_tools', [128, 8])
async def test_repeating_a_search_goes_through_all_matches_and_then_says_so(max_tools):
    agent = agent_with(gateway(), capabilities=[GatewaySearch(max_tools=max_tools)])
    outcome = await run(agent, *[search('make report')] * 4)
    assert sorted(name for page in outcome.found[:3] for name in page) == [f'desk_{name}' for name in REPORTS]
    assert ['the end' in it.get('message', '') for it in outcome.searches] == [False, False, False, True]


@pytest.mark.parametrize('wrapped', [False, True])
async def test_an_upstreams_name_lists_its_tools_in_pages(wrapped):
    toolset = gateway({f'tool_{n:02}': 'Do a thing.' for n in range(61)})
    toolset = toolset.filtered(lambda ctx, tool: tool.name != 'desk_tool_55') if wrapped else toolset
    first, second = (it['message'] for it in (await run(toolset, search('Desk'), search('desk'))).searches)
    assert 'Repeat the search for the next ones.' in first and 'That is the end of its list.' in second
    listed = [
        name for page in (first, second) for name in re.findall(r'desk_tool_\d+', page.partition(' of desk: ')[2])
    ]
    assert listed[:50] == [f'desk_tool_{n:02}' for n in range(50)]
    assert (len(listed), 'desk_tool_55' in second) == (61 - wrapped, not wrapped)


async def test_a_query_that_matches_nothing_is_named():
    outcome = await run(gateway(), search('desk_report_01', 'launch "big" rocket', 'zebra'))
    assert outcome.searches[0]['message'] == snapshot(
        'No tool matched "launch \\"big\\" rocket" or "zebra". Try other words.'
    )


@pytest.mark.parametrize('wrap', [lambda it: it, lambda it: it.prefixed('x')], ids=['plain', 'prefixed'])
async def test_an_upstreams_name_loads_nothing_from_another_unless_a_second_query_asks(wrap):
    tools = {'shop': with_tools({'get_item': None}), 'staff': with_tools({'rate_shop_assistant': None, 'shop': None})}
    alone = await run(wrap(GatewayToolset(tools)), search('shop'))
    assert 'shop_get_item' in alone.searches[0]['message'] and 'staff' not in str(alone.searches)
    both = await run(wrap(GatewayToolset(tools)), search('shop', 'rate assistant'))
    assert [name.removeprefix('x_') for name in both.found[0]] == ['shop_get_item', 'staff_rate_shop_assistant']


@pytest.mark.parametrize(
    ('description', 'words'),
    [
        ('Close an issue. It stays readable.', 'Close an issue'),
        ('Close an\nissue\n\nArgs: its number', 'Close an issue'),
        ('Find rows, e.g. by their date. Slow.', 'Find rows, e.g. by their date'),
        (
            'List the open pull requests of a repository with the names of those who must review them',
            'List the open pull requests of a repository',
        ),
        (
            'Upload a file (a picture, a film or a sound recording of any length or size) to the library',
            'Upload a file (a picture, a film or a sound recording of any length or size)',
        ),
        ('查询天气。支持全国所有城市', '查询天气'),
        ('Do ' + 'very ' * 40, 'Do' + ' very' * 12 + '…'),
        ('', ''),
    ],
)
def test_a_named_tools_words_end_with_a_phrase(description, words):
    assert short_description(description) == words
