import pytest

from pydantic_ai_mcp_gateway.search import Index, Ranker, Shortlist, shortlist

from .tools import tool

KINDS = ('mail', 'chat', 'sheet', 'video')
TOOLS = [
    *(tool(f'{kind}_{letter}x', f'Handles {kind}') for kind in KINDS for letter in 'abcdefghijklmnopqrst'),
    tool('refund_payment', 'Refund a payment', upstream='shop'),
    tool('refund_payment_partly', 'Refund a payment in part', upstream='shop'),
    *(tool(f'order{n}', parameters={'description': 'payment'}) for n in range(3)),
]


async def hits(*queries):
    return list(await Ranker().rank(queries, [await Index.build(TOOLS)]))


@pytest.mark.parametrize(
    ('queries', 'limit', 'loaded'),
    [(KINDS[:1], 10, 6), (KINDS[:2], 10, 8), (KINDS, 20, 12), (KINDS, 10, 10), (KINDS[:1], 2, 2)],
)
async def test_each_query_gets_its_share_within_the_limit(queries, limit, loaded):
    found = await hits(*queries)
    assert shortlist(found, limit) == Shortlist(loaded, named=10, weak=False)
    assert [hit.query for hit in found[:loaded]] == [n % len(queries) for n in range(loaded)]


async def test_matches_far_below_the_best_are_only_named():
    assert shortlist(await hits('refund a payment'), 10) == Shortlist(2, 3, weak=False)


async def test_a_hidden_tool_sets_no_standard_and_lends_no_strength():
    assert shortlist((await hits('refund a payment'))[2:], 10) == Shortlist(3, 0, weak=True)


async def test_a_whole_name_loads_that_tool_alone():
    assert shortlist(await hits('shop_refund_payment'), 10) == Shortlist(1, 4, weak=False)


@pytest.mark.parametrize('queries', [['zebra'], ['refund a zebra'], ['mail', 'zebra'], ['refund mail']])
async def test_a_query_that_no_one_tool_covers_is_weak(queries):
    assert shortlist(await hits(*queries), 10).weak


@pytest.mark.parametrize('queries', [['please refund the payments'], ['refund partly', 'partly', ' ', 'partly']])
async def test_courtesy_repeats_and_a_best_match_that_another_query_took_are_not_weak(queries):
    assert not shortlist(await hits(*queries), 10).weak
