import json
import re
from pathlib import Path

from hypothesis import example, given, seed, settings
from hypothesis import strategies as st

from pydantic_ai_mcp_gateway import GatewayToolset
from pydantic_ai_mcp_gateway.catalog import Names
from tests.support.model import call, run, search
from tests.support.servers import with_tools

VALID = re.compile(r'[A-Za-z][A-Za-z0-9_-]{0,63}')
AWKWARD = ['a.b', 'a/b', 'a b', 'a_b', '1st', '查询', '天气', 'x' * 100, 'x' * 101, 'b_c', 'tools']
NAMES = st.one_of(
    st.text('ab_-.1 ', min_size=1, max_size=6), st.text(min_size=1, max_size=80), st.sampled_from(AWKWARD)
)


async def test_awkward_names_are_valid_and_distinct_and_the_upstream_gets_its_own_back():
    upstreams = ['a', 'a_b', 'a.b', '9 lives', '邮件', 'search', 'u' * 100]
    gateway = GatewayToolset({name: with_tools(dict.fromkeys([*AWKWARD, 'c'], 'A thing.')) for name in upstreams})
    matches = await gateway.search('thing', limit=1000)
    assert len({match.name for match in matches}) == len(upstreams) * (len(AWKWARD) + 1)
    assert all(VALID.fullmatch(match.name) for match in matches)
    steps = [search('thing')] * 9
    outcome = await run(gateway, *steps, [call(match.name) for match in matches])
    assert outcome.answers == [f'ran {match.tool}' for match in matches]


@seed(20260728)
@settings(max_examples=150, deadline=None, database=None)
@given(st.lists(NAMES, min_size=1, max_size=5, unique=True), st.lists(NAMES, min_size=1, max_size=8, unique=True))
@example(['a', 'a_b', 'a_'], ['b_c', 'c', '_c', '_', 'b_'])
def test_names_are_valid_distinct_stable_and_lead_back_to_their_upstream(upstreams, tools):
    names, reordered = Names(upstreams), Names(reversed(upstreams))
    named = {(upstream, tool): names.name(upstream, tool) for upstream in upstreams for tool in tools}
    assert len(set(named.values())) == len(named)
    for (upstream, tool), name in named.items():
        assert VALID.fullmatch(name)
        assert name == reordered.name(upstream, tool)
        assert upstream in names.owners(name)
        # A tool that copies the generated name of another does not take its place.
        assert name == f'{upstream}_{tool}' or names.name(upstream, name[len(upstream) + 1 :]) != name


@seed(20260728)
@settings(deadline=None, database=None)
@given(st.from_regex(r'[A-Z][a-z0-9-]{0,20}', fullmatch=True), st.from_regex(r'[A-Za-z0-9_]{1,30}', fullmatch=True))
def test_an_ordinary_name_is_the_upstream_and_the_tool(upstream, tool):
    assert Names([upstream, 'other']).name(upstream, tool) == f'{upstream}_{tool}'


def test_released_names_never_change():
    fixture = json.loads((Path(__file__).parents[1] / 'fixtures' / 'tool-names-v1.json').read_text('utf-8'))
    names = Names(fixture['upstreams'])
    assert [[upstream, tool, names.name(upstream, tool)] for upstream, tool, _ in fixture['names']] == fixture['names']
