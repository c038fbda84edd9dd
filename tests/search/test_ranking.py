import pytest

from pydantic_ai_mcp_gateway.search import Document, Index, Ranker, lexical
from pydantic_ai_mcp_gateway.search.query import MAX_QUERIES, MAX_QUERY_CHARS, MAX_QUERY_TERMS
from tests.support.search import search, tool

CATALOG = [
    tool('create_issue_comment', 'Create a comment on an issue', upstream='github'),
    tool('create_issue', 'Open a ticket', upstream='github'),
    tool('get_user', upstream='github'),
    tool('get_me', upstream='github'),
    tool('fork', 'Copy a repository', upstream='github'),
    tool('create_issue', 'Open a ticket', upstream='jira', upstream_description='Sprint planning'),
    tool('listHTTPProxyURLs'),
    tool('tianqi', '查询城市的天气预报'),
    tool('bulletin', 'La météo, прогноз'),
    tool('who_am_i'),
    tool('like_post'),
    tool('convert', parameters={'properties': {'unit': {'anyOf': [{'enum': ['kelvin', 3]}, {'const': 'rankine'}]}}}),
    tool('ship', parameters={'$defs': {'Box': {'items': {'description': 'Postal address'}}}}),
]


@pytest.mark.parametrize(
    ('query', 'best'),
    [
        ('could you please create an issue in Jira for me', 'jira_create_issue'),
        ('GitHub tickets', 'github_create_issue'),
        ('create issues', 'github_create_issue'),
        ('sprint', 'jira_create_issue'),
        ('get me', 'github_get_me'),
        ('repo', 'github_fork'),
        ('proxies', 'listHTTPProxyURLs'),
        ('url', 'listHTTPProxyURLs'),
        ('北京明天的天气', 'tianqi'),
        ('METEO', 'bulletin'),
        ('Прогноз', 'bulletin'),
        ('who am I?', 'who_am_i'),
        ('like', 'like_post'),
        ('kelvin', 'convert'),
        ('rankine', 'convert'),
        ('addresses', 'ship'),
    ],
)
async def test_the_best_match_comes_first(query: str, best: str):
    assert (await search(query, CATALOG))[0] == best


@pytest.mark.parametrize(
    ('query', 'name'),
    [
        ('current date', 'time'),
        ('remove', 'delete'),
        ('PRs', 'pull_request'),
        ('database', 'openDB'),
        ('k8s', 'kubernetes'),
        ('file system', 'filesystem'),
    ],
)
async def test_a_tool_is_found_by_other_words_for_it(query: str, name: str):
    assert await search(query, [tool('zebra'), tool(name)]) == [name]


@pytest.mark.parametrize(
    ('query', 'looser', 'nearer'),
    [('remove', 'delete', 'removes'), ('history', 'histogram', 'historical'), ('creation', 'creature', 'create')],
)
async def test_a_form_of_the_word_beats_a_synonym_and_a_shared_beginning(query: str, looser: str, nearer: str):
    assert await search(query, [tool(looser), tool(nearer)]) == [nearer, looser]


async def test_keywords_find_a_tool_ahead_of_a_mention():
    tools = [tool('bank', 'Not for payroll'), tool('hr', keywords=['payroll', 'who is on holiday'])]
    assert await search('payroll', tools) == ['hr', 'bank']
    assert await search('holidays', tools) == ['hr']


@pytest.mark.parametrize('queries', [[], [''], ['``'], ['?!'], ['zebra'], ['I would like a zebra']])
async def test_nothing_matches(queries: list[str]):
    assert await search(queries, CATALOG) == []


async def test_empty_indexes_keep_their_place():
    empty, full = await Index.build([]), await Index.build([tool('fork')])
    assert list(await Ranker().rank(['fork'], [])) == list(await Ranker().rank(['fork'], [empty])) == []
    assert [hit[:2] for hit in await Ranker().rank(['fork'], [empty, empty, full, empty])] == [(2, 0)]


async def test_exact_names_come_before_exact_tools_and_other_matches():
    lists = [tool('read_file_lines', 'read file'), tool('read_file', upstream='disk')], [tool('read_file')]
    hits = await Ranker().rank(['lines', ' `READ_file` '], [await Index.build(documents) for documents in lists])
    assert [(hit.segment, hit.position, hit.exact) for hit in hits] == [(1, 0, True), (0, 1, True), (0, 0, False)]


async def test_queries_take_turns_and_a_repeat_costs_no_turn():
    tools = [tool('both', 'mail chat'), *(tool(f'{kind}{n}', kind) for kind in ('mail', 'chat') for n in range(2))]
    assert await search(['mail', 'chat'], tools) == ['mail0', 'chat0', 'mail1', 'chat1', 'both']


async def test_each_sentence_gets_its_tool():
    hotels = [tool(f'hotel{n}', 'Reserve a quiet hotel room') for n in range(3)]
    tools = [*hotels, tool('book', 'Reserve a quiet hotel room with breakfast near a beach'), tool('taxi')]
    found = await search('Reserve a quiet hotel room with breakfast near the beach. Thanks! Zebra. A taxi.', tools)
    assert found[:2] == ['book', 'taxi']


@pytest.mark.parametrize('query', ['create issue ticket', 'Get a user. Open a ticket.'])
async def test_the_ranking_is_the_same_however_the_tools_are_split(query: str):
    tools = [*CATALOG, *(tool(f'filler{n}', 'open') for n in range(40))]
    assert await search(query, tools) == await search(query, *([document] for document in tools))


async def test_rarity_is_judged_across_the_indexes_searched():
    pair = [tool('a1', 'mail'), tool('a2', 'chat')]
    assert (await search('mail chat', pair, [tool('b', 'mail')]))[0] == 'a2'
    assert (await search('mail chat', pair, [tool('b', 'chat')]))[0] == 'a1'


async def test_every_match_is_reached_and_ties_keep_their_order():
    lists = [[tool(f't{u}x{n}', 'record') for n in range(300)] for u in range(3)]
    found = await search('record needle', *lists, [tool('needle')])
    assert found == ['needle', *(document.name for documents in lists for document in documents)]


async def test_absurd_queries_are_cut():
    assert await search(' ' * MAX_QUERY_CHARS + 'fork', CATALOG) == []
    assert await search(['zebra'] * MAX_QUERIES + ['fork'], CATALOG) == []
    assert await search(' '.join(map(str, range(MAX_QUERY_TERMS))) + ' fork', CATALOG) == []
    assert await search('fork. ' * 100_000, CATALOG) == ['github_fork']


async def test_a_name_without_words_is_found():
    assert await search('++', [Document(name='++', tool='++')]) == ['++']


@pytest.mark.parametrize('cache_bytes', [0, 1_000, 1_000_000])
async def test_remembered_terms_change_no_result(cache_bytes: int, monkeypatch: pytest.MonkeyPatch):
    monkeypatch.setattr(lexical, 'RECENT_BYTES', cache_bytes)
    indexes = [await Index.build(CATALOG)]
    first, second = [list(await Ranker().rank(['create issue', 'fork'], indexes)) for _ in range(2)]
    assert first == second != []
