"""A model gets both the blocks and the structured content of a result, and no text is edited."""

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
        (['{"id": 1, "note": null}', '{"id": 2}'], {'result': ROWS['rows']}, ROWS['rows']),
        (['a', '5'], {'result': ['a', '5']}, ['a', '5']),
        (['5'], {'result': 5}, 5),
        (['true'], {'result': True}, True),
        (['line one'], {'content': 'line one'}, {'content': 'line one'}),
        ([' '], ROWS, ROWS),
        ([], {'result': None}, None),
    ]:
        assert await heard(blocks, structured) == expected


@pytest.mark.parametrize('failed', [False, True])
async def test_a_text_that_is_more_or_less_than_the_data_is_given_as_it_is(heard, failed):
    site = 'https://files.example.com/teams/finance/shared'
    for text, data in [
        (f'Open {site}/budget?page=2', {'site': site, 'pages': 3}),
        (f'It reads: {site}', {'body': site}),
        ('{"id":1,"owner":"ada"}', {'id': 1}),
        (f'Do not send {json.dumps(ROWS)} again.', ROWS),
        ('unpaid', {'states': ['paid', 'unpaid'], 'count': 2}),
        ('{"id":2}', ROWS),
        ('{"id":1,"owner":null}', {'id': 1}),
        ('  indented\n', {'content': 'indented'}),
    ]:
        answer = await heard([text], data, failed=failed)
        assert answer.startswith(f'{text}\n{{') if failed else answer == {'_text': text, **data}


async def test_a_text_for_the_user_is_not_added_to_the_data(heard):
    assert await heard([{'type': 'text', 'text': 'Hello!', 'annotations': {'audience': ['user']}}], ROWS) == ROWS


async def test_a_long_text_does_not_push_the_data_out(heard):
    for failed in (False, True):
        assert '"cursor":"c2"' in await heard(['log ' * 900], {'cursor': 'c2'}, failed=failed, max_result_chars=100)
        assert 'Locked.' in await heard(['Locked.'], {'log': 'a' * 900}, failed=failed, max_result_chars=100)


async def test_text_that_says_more_joins_the_data(heard):
    assert await heard(['March is locked.', json.dumps(ROWS)], ROWS) == {'_text': 'March is locked.', **ROWS}
    assert await heard(['Of ten.'], {'result': [1, 2]}) == ['Of ten.', [1, 2]]
    assert await heard(['Paid or unpaid?'], {'result': 'unpaid'}) == ['Paid or unpaid?', 'unpaid']
    assert await heard(['Mine.'], {'_text': 'theirs'}) == ['Mine.', {'_text': 'theirs'}]
    assert await heard(['[' * 5_000], ROWS) == {**ROWS, '_text': '[' * 5_000}


async def test_data_beside_a_file_is_kept_unless_it_only_encodes_the_file(heard):
    pixel = BinaryImage(PIXEL, media_type='image/png')
    assert await heard(['A chart.', IMAGE], ROWS) == ['A chart.', pixel, ROWS]
    assert await heard([json.dumps(ROWS), IMAGE], ROWS) == [pixel, ROWS]
    assert await heard([IMAGE], {'content': [IMAGE]}) == pixel
    data = {'url': f'data:image/png;base64,{IMAGE["data"]}', 'width': 1}
    assert await heard([IMAGE], data) == [pixel, {'url': '(given beside this)', 'width': 1}]
    log = {'type': 'resource', 'resource': {'uri': 'file:///log', 'text': 'trace'}}
    said = await heard([log], {'log': 'trace', 'retry': 'c2'}, failed=True)
    assert said == 'trace\n{"log":"(given beside this)","retry":"c2"}'


async def test_a_failure_says_both(heard):
    assert await heard(['March is locked.'], {'trace': 'a1'}, failed=True) == 'March is locked.\n{"trace":"a1"}'
    assert await heard(['Locked.'], {'error': 'Locked.'}, failed=True) == '{"error":"Locked."}'
    assert await heard([], None, failed=True) == "Tool 'office_count' returned an error"


async def test_a_hook_sees_the_text_and_can_still_read_the_keys(heard):
    async def hook(ctx, call_tool, name, args):
        result = await call_tool(name, args)
        return f'{result["_text"]} {len(result["rows"])}'

    assert await heard(['Rows:'], ROWS, process_tool_call=hook) == 'Rows: 2'


async def test_a_hook_gets_the_shape_that_mcp_toolset_gives_and_the_model_no_more_than_that(heard):
    seen = []

    async def hook(ctx, call_tool, name, args):
        seen.append(await call_tool(name, args))
        return seen[-1]

    for blocks, structured in ((['2 rows'], {'result': [1, 2]}), ([IMAGE], ROWS), (['Done.'], {})):
        assert await heard(blocks, structured, process_tool_call=hook) == seen[-1]
    assert seen == [[1, 2], BinaryImage(PIXEL, media_type='image/png'), {'_text': 'Done.'}]


async def test_the_text_does_not_tell_what_a_hook_has_removed(heard):
    def editing(edit):
        async def hook(ctx, call_tool, name, args):
            edit(result := await call_tool(name, args))
            return result

        return {'process_tool_call': hook}

    person = ['Ada, SSN 123'], {'name': 'Ada', 'ssn': '123'}
    assert await heard(*person, **editing(lambda it: it.pop('ssn'))) == {'name': 'Ada'}
    assert await heard(*person, **editing(lambda it: it.update(ssn='*', _text='Ada'))) == {
        '_text': 'Ada',
        'name': 'Ada',
        'ssn': '*',
    }
    assert '_text' in await heard(*person, **editing(lambda it: it.update(checked=True)))
