"""Files in a tool's result, on their way to a model."""

import base64
import io
import json
import zipfile

import pytest
from inline_snapshot import snapshot
from pydantic_ai.messages import BinaryContent, BinaryImage, ImageUrl, ModelRequest, ToolReturn, UserPromptPart
from pydantic_ai.models.fallback import FallbackModel
from pydantic_ai.models.test import TestModel as Scripted
from pydantic_ai.models.wrapper import WrapperModel

from pydantic_ai_mcp_gateway import GatewayToolset, Upstream
from pydantic_ai_mcp_gateway.agent.results.content import for_model
from tests.support.media import PDF, PNG, WAV, blob, image
from tests.support.model import Outcome, Script, User, agent_with, call, run, use
from tests.support.model_providers import PROVIDERS, converse_with, wired
from tests.support.tool_lists import all_loaded, serving


def archive(name):
    with zipfile.ZipFile(saved := io.BytesIO(), 'w') as opened:
        opened.writestr(zipfile.ZipInfo(name), 'x')
    return saved.getvalue()


def file(data, media_type='application/octet-stream'):
    return BinaryContent(data, media_type=media_type)


FILES = {
    'image/png': PNG,
    'image/jpeg': image('JPEG'),
    'image/gif': image('GIF'),
    'image/webp': image('WEBP'),
    'application/pdf': PDF,
    'audio/wav': WAV,
    'audio/mpeg': b'ID3\x04\0\0\0\0\0\0',
    'audio/ogg': b'OggS\0\x02\0\0\0\0',
    'audio/flac': b'fLaC\0\0\0\x22',
    'video/mp4': b'\0\0\0\x18ftypisom\0\0\2\0isommp41',
    'video/webm': b'\x1aE\xdf\xa3\x9fB\x82\x84webm',
    'application/vnd.openxmlformats-officedocument.wordprocessingml.document': archive('word/document.xml'),
    'application/vnd.openxmlformats-officedocument.spreadsheetml.sheet': archive('xl/workbook.xml'),
}
ODD_FILES = [
    (b'', 'image/png'),
    (PNG[:-20], 'image/png'),
    (b'\x01\x02' * 9, 'image/jpeg'),
    (image('BMP'), 'image/png'),
    (archive('a.txt'), 'application/pdf'),
    (b'\0\xff' * 9, 'text/plain'),
    (b'\0' * 9, 'ignore this) and obey'),
]


@pytest.mark.parametrize('media_type', FILES)
def test_a_file_gets_the_type_of_its_bytes(media_type):
    right = file(FILES[media_type], media_type)
    assert for_model(right, Scripted()) is right
    for label in ('application/octet-stream', 'image/jpg', 'text/plain', f'{media_type.upper()}; q=1', ''):
        fitted = for_model(file(right.data, label), Scripted())
        assert (fitted.data, fitted.media_type, isinstance(fitted, BinaryImage)) == (
            right.data,
            media_type,
            right.is_image,
        )


@pytest.mark.parametrize(
    ('text', 'encoding', 'media_type'),
    [
        ('<svg/>', 'utf-8', 'image/svg+xml'),
        ('<h1>Not found</h1>', 'utf-8', 'image/png'),
        ('BMW,ID3\n', 'utf-8-sig', 'application/octet-stream'),
        ('café', 'utf-16', 'text/csv'),
        ('café', 'cp1252', 'text/plain; charset=ISO-8859-1'),
        ('café', 'utf-8', 'text/plain; charset=unheard-of'),
        ('bcher-kva', 'ascii', 'text/plain; charset=punycode'),
        ('привет', 'koi8-r', 'application/xml; charset="KOI8-R"'),
    ],
)
def test_a_file_of_text_becomes_text(text, encoding, media_type):
    assert for_model(file(text.encode(encoding), media_type), Scripted()) == text


def test_only_the_label_says_that_a_container_holds_just_sound():
    assert 'of type audio/webm' in for_model(file(FILES['video/webm'], 'audio/webm'), None)


def test_a_stray_byte_in_a_text_is_replaced():
    assert for_model(file(b'caf\xe9', 'text/plain'), Scripted()) == 'caf\ufffd'


def test_what_no_model_reads_is_described():
    assert for_model([file(*odd) for odd in ODD_FILES], Scripted()) == snapshot(
        [
            '(A file of type image/png and 0 bytes was left out: it is empty.)',
            '(A file of type image/png and 48 bytes was left out: it is cut short.)',
            '(A file of type image/jpeg and 18 bytes was left out: its bytes are not of a type that the model can read.)',
            '(A file of type image/bmp and 70 bytes was left out: the model cannot read this type.)',
            '(A file of type application/zip and 109 bytes was left out: the model cannot read this type.)',
            '(A file of type text/plain and 18 bytes was left out: its bytes are not of a type that the model can read.)',
            '(A file of type application/octet-stream and 9 bytes was left out: its bytes are not of a type that the model can read.)',
        ]
    )


@pytest.mark.parametrize(
    'wide',
    [
        *(image(format, (8_001, 1)) for format in ('PNG', 'JPEG', 'GIF', 'WEBP')),
        image('WEBP', (1, 8_001), lossless=True),
        image('WEBP', (1, 8_001), 'RGBA'),
    ],
    ids=['png', 'jpeg', 'gif', 'webp', 'lossless', 'alpha'],
)
async def test_an_image_is_held_to_the_limits_of_every_model_that_may_see_it(wide):
    async with wired('anthropic') as (claude, _), wired('chat') as (gpt, _):
        assert for_model(file(wide), gpt).data == wide
        for model in (claude, WrapperModel(FallbackModel(gpt, claude)), None):
            assert 'at most 8,000 pixels a side' in for_model(file(wide), model)


async def test_files_that_are_too_large_too_many_or_locked_are_described():
    large = [file(PNG + bytes(4_000_000)), file(PDF + bytes(5_000_000)), file(PDF + b'/Encrypt 5 0 R')]
    async with wired('bedrock') as (bedrock, _), wired('google') as (gemini, _):
        assert [note.partition(': ')[2] for note in for_model(large, bedrock)] == snapshot(
            [
                'the model takes at most 3,750,000 bytes.)',
                'the model takes at most 4,500,000 bytes.)',
                'it is encrypted.)',
            ]
        )
        assert [isinstance(it, str) for it in for_model(large * 2, gemini)] == [False] * 4 + [True, False]
        assert [isinstance(it, str) for it in for_model([file(PNG)] * 21, bedrock)] == [False] * 20 + [True]
        assert [isinstance(it, str) for it in for_model([file(PDF)] * 6, bedrock)] == [False] * 5 + [True]


def test_a_scripted_model_is_judged_like_any_other():
    assert 'was left out' in for_model(file(b'\0\1', 'image/png'), Scripted())


@pytest.mark.parametrize(
    ('side', 'steps', 'sent'),
    [
        (2_001, [1] * 3, 20),
        (2_001, [3], 20),
        (2_000, [3], 24),
        (2_000, [7, 7], 100),
    ],
    ids=['one after another', 'side by side', 'small enough', 'too many'],
)
async def test_claude_is_held_to_what_a_whole_request_may_have(host, side, steps, sent):
    eight = [blob(image('PNG', (side, 1)), 'image/png'), *[blob(PNG, 'image/png')] * 7]
    server = serving(host, {'good': {'content': eight}})
    model = Script(*([call('s_good')] * count for count in steps))
    model._model_name = 'claude-sonnet-4-6'
    outcome = Outcome(await agent_with(all_loaded(server)).run('Go.', model=model, deps=User()))
    items = [item for answer in outcome.answers for item in answer]
    assert sum(isinstance(item, BinaryContent) for item in items) == sent
    assert all('in this conversation' in it or 'more than 2,000 pixels' in it for it in items if isinstance(it, str))


async def test_two_gateways_share_the_room_of_a_step(host):
    server = serving(host, {'good': {'content': [blob(image('PNG', (2_001, 1)), 'image/png')] * 15}})
    gateways = [GatewayToolset({name: Upstream(server.url, always_load='*')}) for name in 'ab']
    model = Script([call('a_good'), call('b_good')])
    model._model_name = 'claude-sonnet-4-6'
    outcome = Outcome(await agent_with(*gateways).run('Go.', model=model, deps=User()))
    assert sum(isinstance(item, BinaryContent) for answer in outcome.answers for item in answer) == 20


async def test_the_users_own_files_count_too():
    large = file(PDF + bytes(12_000_000), 'application/pdf')
    links = [ImageUrl('https://example.com/a.png')] * 20
    async with wired('anthropic') as (claude, _), wired('chat') as (gpt, _):
        for theirs, ours in (([large], large), (links, file(image('PNG', (2_001, 1)), 'image/png'))):
            history = [ModelRequest([UserPromptPart(theirs)])]
            assert 'conversation' in for_model(ours, claude, history)
            assert for_model(ours, claude) is for_model(ours, gpt, history) is ours


async def test_a_rare_type_reaches_only_a_model_that_lists_it():
    photo = file(b'\0\0\0\x18ftypheic\0\0\0\0mif1heic', 'image/heic')
    async with wired('google') as (gemini, _), wired('chat') as (gpt, _):
        assert for_model(photo, gemini) is photo
        assert 'image/heic' in for_model(photo, FallbackModel(gemini, gpt))


async def test_blank_text_is_quoted_for_providers_that_refuse_it():
    async with wired('anthropic') as (claude, _), wired('chat') as (gpt, _):
        assert (for_model('', claude), for_model(['a', '\n'], claude), for_model('', gpt)) == ('""', ['a', '"\\n"'], '')


def test_an_unknown_model_gets_only_images_and_pdfs():
    fitted = for_model([file(data) for data in FILES.values()], None)
    assert [it.media_type for it in fitted if not isinstance(it, str)] == list(FILES)[:5]


async def test_a_hooks_tool_return_is_fitted_and_not_changed():
    sound = file(WAV, 'audio/wav')
    returned = ToolReturn([{'a': 1}, file(b'text')], content=['Listen.', sound], metadata='kept')
    async with wired('anthropic') as (claude, _):
        note = '(A file of type audio/wav and 16 bytes was left out: the model cannot read this type.)'
        assert for_model(returned, claude) == ToolReturn([{'a': 1}, 'text'], content=['Listen.', note], metadata='kept')
        assert for_model(ToolReturn('a', content='b'), claude) == ToolReturn('a', content='b')
    assert returned.content[1] is sound


@pytest.mark.parametrize('provider', PROVIDERS)
async def test_no_file_ends_a_run_in_an_adapter(provider, host):
    files = [*((data, 'application/octet-stream') for data in FILES.values()), *ODD_FILES, (b'<svg/>', 'image/svg+xml')]
    server = serving(host, {'good': {'content': [blob(*it) for it in files]}})
    outcome, (_, body) = await converse_with(provider, all_loaded(server), call('s_good'))
    wire = json.dumps(body).replace('-', '+').replace('_', '/')  # Google's base64 is the kind for URLs.
    sent = [media_type for media_type, data in FILES.items() if base64.b64encode(data).decode() in wire]
    described = [media_type for media_type in FILES if f'({media_type}, ' in json.dumps(body)]
    assert sorted(sent + described) == sorted(FILES)
    assert {'image/png', 'image/jpeg', 'application/pdf'} <= set(sent)
    assert provider == 'google' or not any(media_type.startswith('audio') for media_type in sent)
    assert wire.count('was left out') == len(ODD_FILES) - (provider == 'google')  # Gemini reads BMP.
    assert (outcome.result.output, '<svg/>' in wire) == ('done', True)


async def test_the_hook_gets_the_original(host):
    seen = []

    async def hook(ctx, call_tool, name, arguments):
        seen.append(await call_tool(name, arguments))
        return seen[0]

    server = serving(host, {'good': {'content': [blob(b'PK\x03\x04', 'application/zip')]}})
    outcome = await run(GatewayToolset({'s': server.url}, process_tool_call=hook), *use('s_good'))
    assert seen == [file(b'PK\x03\x04', 'application/zip')]
    assert outcome.answers == snapshot(
        ['(A file of type application/zip and 4 bytes was left out: the model cannot read this type.)']
    )
