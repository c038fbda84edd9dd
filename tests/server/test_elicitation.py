"""A person who is asked to approve a call sees every argument of it."""

import json

import pytest
from fastmcp import Client

from pydantic_ai_mcp_gateway import Upstream, create_gateway
from tests.support.clients import execute
from tests.support.hosting import answering, text, tool


@pytest.fixture
def approving(host, mode):
    """Calls a tool through a client that agrees to everything. It gives the answer, what was shown and what was sent."""
    upstream, shown = answering(host(), list={'tools': [tool('post')]}, call=text('posted')), []

    async def agree(message, *_):
        shown.append(json.loads(message.partition('\n')[2]))
        return {}

    async def post(**arguments):
        gateway = create_gateway({'blog': Upstream(upstream.url, approval='writes')})
        async with Client(gateway, mode=mode, elicitation_handler=agree) as connected:
            answer = await execute(connected, 'blog_post', **arguments)
        return answer, shown, [seen.params['arguments'] for seen in upstream.requests('tools/call')]

    return post


async def test_each_long_text_is_shortened_by_itself_at_any_depth(approving):
    long = f'Start {"words " * 5_000}End'
    arguments = {'body': long, 'parts': [{'html': long, 'to': 'everyone'}], 'public': True}
    answer, [shown], sent = await approving(**arguments)
    assert (answer, sent, shown['public'], shown['parts'][0]['to']) == ('posted', [arguments], True, 'everyone')
    assert shown['body'] == shown['parts'][0]['html'] == f'{long[:2_000]}[26,009 characters not shown]{long[-2_000:]}'


async def test_what_fits_is_shown_whole(approving):
    _, shown, sent = await approving(body='a' * 19_000, to='ada')
    assert shown == sent


@pytest.mark.parametrize(
    'arguments',
    [{'ids': list(range(5_000))}, {f'field_{n}': 'x' * 900 for n in range(30)}, {'k' * 30_000: 1}],
    ids=['items', 'arguments', 'name'],
)
async def test_a_call_whose_arguments_cannot_all_be_shown_is_refused(approving, arguments):
    answer, shown, sent = await approving(**arguments, to='everyone')
    assert (json.loads(answer)['code'], shown, sent) == ('not_approved', [], [])
    assert 'Split it into smaller calls' in answer
