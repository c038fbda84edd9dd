"""What a model's search finds, and how much of it stays loaded."""

import pytest
from pydantic_ai import Embedder, Tool
from pydantic_ai.embeddings import TestEmbeddingModel

from pydantic_ai_mcp_gateway import GatewaySearch, GatewayToolset, Upstream
from tests.support.model import agent_with, call, run, search
from tests.support.servers import with_tools

pytestmark = pytest.mark.usefixtures('also_behind_wrappers')

CODE = {
    'createIssue': 'Open a new issue in a repository.',
    'list_issues': 'List the issues of a repository, to create a report on each issue.',
    'merge_pull_request': None,
    'search': 'Look through code.',
}
CHAT = {
    'send_message': 'Post a message to a channel.',
    'search': 'Look through messages.',
    'tianqi': '查询城市的天气预报',
}


@pytest.mark.parametrize(
    ('query', 'first'),
    [
        ('code_list_issues', 'code_list_issues'),
        ('createIssue', 'code_createIssue'),
        ('please, I would like to post a short message somewhere', 'chat_send_message'),
        ('chat search', 'chat_search'),
        ('search the team conversations', 'chat_search'),
        ('create issue', 'code_createIssue'),
        ('sendMessages', 'chat_send_message'),
        ('明天的天气', 'chat_tianqi'),
        ('merging pull requests', 'code_merge_pull_request'),
        ('message ' * 100_000, 'chat_send_message'),
    ],
    ids=lambda value: value[:20],
)
@pytest.mark.parametrize('wrapped', [False, True])
async def test_the_right_tool_ranks_first(query, first, wrapped):
    gateway = GatewayToolset(
        {'code': with_tools(CODE), 'chat': Upstream(with_tools(CHAT), description='Team conversations')}
    )
    assert (await run(gateway.renamed({}) if wrapped else gateway, search(query))).found[0][0] == first


def shelf(size):
    return GatewayToolset({'shop': with_tools({f'item{n}': f'Sell goods of kind{n // 10}.' for n in range(size)})})


async def test_a_cut_result_says_so_and_searching_again_reaches_the_rest():
    outcome = await run(agent_with(shelf(25), capabilities=[GatewaySearch(10)]), *[search('goods')] * 4)
    assert [len(found) for found in outcome.found] == [10, 10, 5, 10]
    assert len({name for found in outcome.found for name in found}) == 25
    assert ['More tools match' in search.get('message', '') for search in outcome.searches] == [
        True,
        True,
        False,
        False,
    ]


async def test_an_exact_name_stays_first_when_it_is_already_loaded():
    outcome = await run(shelf(25), search('shop_item3'), search('shop_item3'))
    assert [found[0] for found in outcome.found] == ['shop_item3'] * 2


async def test_each_query_gets_its_share():
    (found,) = (await run(shelf(30), search('kind0', 'kind2'))).found
    assert sorted(int(name.removeprefix('shop_item')) // 10 for name in found) == [0] * 4 + [2] * 4


@pytest.mark.parametrize('wrapped', [False, True])
async def test_no_request_shows_more_than_128_tools_and_a_dropped_one_is_found_again(wrapped):
    gateway = shelf(1_000 if not wrapped else 300)
    steps = [search(f'kind{n}') for n in range(30)]
    steps.insert(10, call('shop_item0'))
    steps.insert(20, call('shop_item0'))
    outcome = await run(gateway.renamed({}) if wrapped else gateway, *steps, search('shop_item15'), call('shop_item15'))
    assert 120 < max(len(request.function_tools) for request in outcome.requests) <= 128
    assert 'shop_item0' in outcome.shown(31) and 'shop_item15' not in outcome.shown(32)
    assert outcome.answers[-1] == 'ran item15'
    for step in range(1, 30):
        before, after = outcome.shown(step), outcome.shown(step + 1)
        assert [name for name in after if name in before] == [name for name in before if name in after]


async def test_the_limit_is_an_option_that_counts_every_kind_of_tool():
    def helper():
        """Sell goods."""

    tools = [Tool(helper, name='plain'), *(Tool(helper, name=f'deferred{n}', defer_loading=True) for n in range(9))]
    agent = agent_with(shelf(9), tools=tools, capabilities=[GatewaySearch(3, max_tools=7)])
    outcome = await run(agent, *[search('goods')] * 5)
    assert [len(outcome.shown(step)) for step in range(6)] == [2, 5, 6, 6, 6, 6]  # One is kept for the output.


async def test_an_embedder_takes_part_in_the_ranking():
    model = TestEmbeddingModel()
    agent = agent_with(shelf(3), capabilities=[GatewaySearch(embedder=Embedder(model))])
    assert (await run(agent, search('item1'))).found[0][0] == 'shop_item1'
    assert model.last_settings is not None
