"""A model gets both the blocks and the structured content of a result, and nothing twice."""

import base64
import json

import pytest
from pydantic_ai.messages import BinaryImage

from pydantic_ai_mcp_gateway import GatewayToolset
from tests.support.hosting import answering
from tests.support.model import run, use
from tests.support.servers import PIXEL

ROWS = {'rows': [{'id': 1, 'note': None}, {'id': 2}], 'more': False}
IMAGE = {'type': 'image', 'mimeType': 'image/png', 'data': base64.b64encode(PIXEL).decode()}


@pytest.fixture
def heard(host):
    upstream = host()

    async def ask(blocks, structured, *, failed=False, **options):
        content = [{'type': 'text', 'text': it} if isinstance(it, str) else it for it in blocks]
        answering(upstream, call={'content': content, 'structuredContent': structured, 'isError': failed})
        (answer,) = (await run(GatewayToolset({'office': upstream.url}, **options), *use('office_count'))).answers
        return answer

    return ask


async def test_text_that_repeats_the_data_is_not_given_again(heard):
    for blocks, structured, expected in [
        ([json.dumps(ROWS, indent=2, sort_keys=True)], ROWS, ROWS),
        ([str(ROWS)], ROWS, ROWS),
        (['{"rows": [{"id": 1}, {"id": 2}], "more": false}'], ROWS, ROWS),
        (['{"id": 1}', '{"id": 2}'], {'result': ROWS['rows']}, ROWS['rows']),
        (['a', '5'], {'result': ['a', '5']}, ['a', '5']),
        (['5'], {'result': 5}, 5),
        (['true'], {'result': True}, True),
        (['line one\n'], {'content': 'line one'}, {'content': 'line one'}),
        ([' '], ROWS, ROWS),
        ([], {'result': None}, None),
    ]:
        assert await heard(blocks, structured) == expected


async def test_data_that_the_text_holds_is_not_given_again(heard):
    assert await heard(['Saved as D-7.'], {'result': 'D-7'}) == 'Saved as D-7.'
    assert await heard(['Nothing to report.'], {}) == 'Nothing to report.'
    assert await heard(['{"id": 1, "owner": "ada"}'], {'id': 1}) == {'id': 1, 'owner': 'ada'}


async def test_text_that_says_more_joins_the_data(heard):
    assert await heard(['March is locked.', json.dumps(ROWS)], ROWS) == {'_text': 'March is locked.', **ROWS}
    assert await heard([f'Two rows:\n```json\n{json.dumps(ROWS)}\n```'], ROWS) == {'_text': 'Two rows:', **ROWS}
    assert await heard(['Of ten.'], {'result': [1, 2]}) == ['Of ten.', [1, 2]]
    assert await heard(['Found 10.'], {'result': '1'}) == ['Found 10.', '1']
    assert await heard(['Mine.'], {'_text': 'theirs'}) == ['Mine.', {'_text': 'theirs'}]
    assert await heard(['[' * 5_000], ROWS) == {'_text': '[' * 5_000, **ROWS}


async def test_data_beside_a_file_is_kept_unless_it_only_encodes_the_file(heard):
    pixel = BinaryImage(PIXEL, media_type='image/png')
    assert await heard(['A chart.', IMAGE], ROWS) == ['A chart.', pixel, ROWS]
    assert await heard([json.dumps(ROWS), IMAGE], ROWS) == [pixel, ROWS]
    assert await heard([IMAGE], {'content': [IMAGE]}) == pixel


async def test_a_failure_says_both(heard):
    assert await heard(['March is locked.'], {'trace': 'a1'}, failed=True) == 'March is locked.\n{"trace":"a1"}'
    assert await heard(['Locked.'], {'error': 'Locked.'}, failed=True) == '{"error":"Locked."}'
    assert await heard([], None, failed=True) == "Tool 'office_count' returned an error"


async def test_a_hook_sees_the_text_and_can_still_read_the_keys(heard):
    async def hook(ctx, call_tool, name, args):
        result = await call_tool(name, args)
        return f'{result["_text"]} {len(result["rows"])}'

    assert await heard(['Rows:'], ROWS, process_tool_call=hook) == 'Rows: 2'
