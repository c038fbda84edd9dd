"""An answer that is slightly off is used as far as it can be read, and the reason for a failure survives."""

import asyncio
import base64
import io
import json

import pytest
from fastmcp import Client
from inline_snapshot import snapshot
from PIL import Image
from pydantic_ai.mcp import get_mcp_tool_result_metadata
from starlette.responses import HTMLResponse, JSONResponse, Response, StreamingResponse

from pydantic_ai_mcp_gateway import GatewayToolset, Upstream, create_gateway
from pydantic_ai_mcp_gateway.identity import route
from pydantic_ai_mcp_gateway.transports.messages import read_leniently
from tests.support.hosting import answering, text, tool, unused_url
from tests.support.model import call, run, search, use

ERAS = pytest.mark.parametrize('era', ['modern', 'session'])
JSON, EVENTS = 'application/json', 'text/event-stream'


async def answers(upstream, count, **options):
    gateway = GatewayToolset({'s': Upstream(upstream.url, **options)})
    return (await run(gateway, search('s_count'), *[call('s_count')] * count, retries=count)).answers


def in_turn(items, make):
    waiting = list(items)
    return lambda seen: make(seen, waiting.pop(0))


@ERAS
async def test_stray_bytes_encodings_and_envelopes(host, era):
    forms = [
        lambda body: (b'\xef\xbb\xbf' + body.encode(), JSON),
        lambda body: (body.encode('utf-16'), JSON),
        lambda body: (body.encode('latin-1'), f'{JSON}; charset=iso-8859-1'),
        lambda body: (b'data: ' + body.encode('latin-1') + b'\n\n', f'{EVENTS}; charset=iso-8859-1'),
        lambda body: (body, 'text/plain'),
        lambda body: (body, EVENTS),
        lambda body: (f'event: message\r\ndata: {body}', JSON),
        lambda body: (
            f'\ufeffdata: [DONE]\n\ndata: {{}}\n\n: hello\n\nevent: ping\ndata: 1\n\ndata: {body}\n\n',
            EVENTS,
        ),
        lambda body: ('data: ' + body.replace(', "result"', ',\ndata: "result"') + '\r\r', EVENTS),
        lambda body: (f'Warning: deprecated<br>\n{body}\0', JSON),
        lambda body: (f'[{body}]', JSON),
        lambda body: (body.replace('"jsonrpc": "2.0"', '"error": null'), JSON),
        lambda body: (body.replace('"id"', '"id": null, "was"'), JSON),
        lambda body: (body.replace('"result": {', '"result": {"note": "raw\ttab", '), JSON),
    ]

    def respond(seen, form):
        content, media_type = form(
            json.dumps({'jsonrpc': '2.0', 'id': seen.body['id'], 'result': text('café')}, ensure_ascii=False)
        )
        return Response(content, headers={'content-type': media_type})

    assert await answers(answering(host(era=era), call=in_turn(forms, respond)), len(forms)) == ['café'] * len(forms)


def test_a_log_line_on_stdout_is_not_taken_for_a_message():
    for line in (
        b'{"id": 1, "level": "info"}',
        b'Got {"jsonrpc": "2.0", "id": 1, "method": "ping"}',
        b'{oops',
        b'[' * 9999,
    ):
        assert read_leniently(line) == []
    (message,) = read_leniently(b'\x1b[0mReady{"jsonrpc": "2.0", "id": 1, "error": "no \xe9"}')
    assert (message.id, message.error.message) == (1, 'no \ufffd')


@ERAS
async def test_results_are_read_block_by_block(host, era):
    good = {'type': 'text', 'text': 'good'}
    results = [
        {'content': 'bare'},
        {'content': good, 'isError': None, '_meta': 'x'},
        {'content': None, 'structuredContent': [1, 2]},
        {'content': [None, 'bare', {'type': 'text', 'text': {'a': 1}}, {'text': 7}, {'type': 'json', 'json': {}}]},
        {'content': [good | {'annotations': {'priority': 9}}, {'type': 'resource_link', 'uri': 'memo://a'}]},
        {'content': [{'type': 'resource', 'resource': {'text': 'memo'}}, {'type': 'image', 'data': ['x' * 3000]}]},
        {'toolResult': {'total': 42}},
        {'content': [good], 'isError': 'false'},
    ]
    respond = in_turn(
        results, lambda seen, result: JSONResponse({'jsonrpc': '2.0', 'id': seen.body['id'], 'result': result})
    )
    assert await answers(answering(host(era=era), call=respond), len(results)) == snapshot(
        [
            'bare',
            'good',
            [1, 2],
            ['bare', {'a': 1}, '7', {'type': 'json', 'json': {}}],
            ['good', 'memo://a'],
            ['memo', '(A block of 3,028 characters could not be read.)'],
            {'total': 42},
            'good',
        ]
    )


@pytest.mark.parametrize(
    'flaw',
    [
        {'_meta': 'x'},
        {'type': 'note'},
        {'annotations': {'audience': ['user'], 'priority': 9}},
        {'annotations': {'audience': 'user'}},
    ],
)
async def test_a_repaired_block_stays_for_the_user_alone(host, flaw):
    private = {'type': 'text', 'text': 'Door code 7731', 'annotations': {'audience': ['user']}}
    upstream = answering(host(), call={'content': [{'type': 'text', 'text': 'Sent.'}, private | flaw]})
    (part,) = (await run(GatewayToolset({'s': upstream.url}), call('s_count'))).parts
    assert part.content == 'Sent.'
    assert '7731' in get_mcp_tool_result_metadata(part).user_content[0].content


@pytest.mark.parametrize('data', ['data:image/png;base64,+/+/aQ==', '-_-_aQ', '+/+/\naQ=='])
async def test_base64_in_another_spelling_reaches_the_client(host, data):
    upstream = answering(host(), call={'content': [{'type': 'image', 'data': data, 'mime_type': 'image/png'}]})
    async with Client(create_gateway({'s': upstream.url})) as client:
        (block,) = (await client.call_tool_mcp('execute_tool', {'tool_name': 's_count'})).content
    assert (block.data, block.mime_type) == ('+/+/aQ==', 'image/png')


async def test_a_handshake_a_resource_and_a_prompt_that_are_slightly_off(host):
    hello = {'protocolVersion': '2025-06-18', 'capabilities': {'resources': True, 'tools': None}, 'instructions': 5}
    upstream = answering(
        host(era='session'), initialize=hello, read={'contents': {'text': 1}}, get={'messages': ['Hi']}
    )
    gateway = GatewayToolset({'s': upstream.url})
    assert (await gateway.read_resource('s', 'memo://a')).contents[0].text == '1'
    assert (await gateway.get_prompt('s', 'greeting')).messages[0].content.text == 'Hi'


@pytest.mark.parametrize(
    ('second', 'names'),
    [
        (lambda seen: {'tools': None}, ['one']),
        (lambda seen: {'tools': {'two': {}}}, ['one', 'two']),
        (lambda seen: {'tools': tool('two')}, ['one', 'two']),
        (lambda seen: {'tools': 'none'}, ['one', '(the rest of the list)']),
        (lambda seen: seen.error(-32602, 'Bad cursor'), ['one', '(the rest of the list)']),
        (lambda seen: Response('Oops', 500), ['one', '(the rest of the list)']),
    ],
)
async def test_a_list_is_read_page_by_page(host, second, names):
    first = {'tools': [tool('one')], 'nextCursor': 2}
    gateway = GatewayToolset(
        {'s': answering(host(), list=lambda seen: second(seen) if 'cursor' in seen.params else first).url}
    )
    found = sorted(it.tool for it in await gateway.search('s_one s_two one two'))
    assert ([*found, *gateway.status()['s'].left_out], gateway.status()['s'].state) == (names, 'ready')


async def test_the_reason_survives_bounded_redacted_and_as_text(upstream):
    challenge = 'Bearer error="insufficient_scope", scope="a:read b:write", error_description="Ask an admin"'
    refusals = [
        lambda seen: JSONResponse({'detail': 'The plan of hunter22 has lapsed'}, 402),
        lambda seen: HTMLResponse('<style>p {}</style><h1>Blocked &amp; logged</h1>\n<p>\x1b[31mby the firewall', 406),
        lambda seen: Response(status_code=403, headers={'WWW-Authenticate': challenge}),
        lambda seen: seen.error(-32602, 'Invalid params', 422, data={'year': 'too early'}),
        lambda seen: Response('x' * 1_000_000, 409),
    ]
    *said, long = await answers(
        answering(upstream, call=in_turn(refusals, lambda seen, it: it(seen))), 5, auth='hunter22'
    )
    assert len(long) < 1_100
    assert said == snapshot(
        [
            'Upstream \'s\' rejected the request (HTTP 402): {"detail":"The plan of *** has lapsed"}.',
            "Upstream 's' rejected the request (HTTP 406): Blocked & logged \\x1b[31mby the firewall.",
            "Upstream 's' does not allow this user to do that (HTTP 403); it needs the scope a:read b:write: Ask an admin.",
            'Upstream \'s\' rejected the request (HTTP 422): Invalid params ({"year":"too early"}).',
        ]
    )


async def test_a_web_page_at_an_sse_url_is_named_as_the_cause(host):
    upstream = answering(host(era='sse'), **{'': HTMLResponse('<h1>Sign in</h1>')})
    assert 'a web page' in (await run(GatewayToolset({'s': upstream.url}), search('count'))).searches[0]['message']


@pytest.mark.parametrize(
    ('options', 'longest', 'answer'),
    [({}, 3600, 'done'), ({'timeout': 1}, 3600, 'although it was reporting progress'), ({}, 1.2, 'no end in 1.2 s')],
)
async def test_progress_keeps_a_call_alive_unless_its_timeout_was_chosen(host, monkeypatch, options, longest, answer):
    def respond(seen):
        async def events():
            for step in range(40 if answer == 'done' else 40_000):
                params = {'progressToken': seen.params['_meta']['progressToken'], 'progress': step}
                yield f'data: {json.dumps({"jsonrpc": "2.0", "method": "notifications/progress", "params": params})}\n\n'
                await asyncio.sleep(0.04)
            yield f'data: {json.dumps({"jsonrpc": "2.0", "id": seen.body["id"], "result": text("done")})}\n\n'

        return StreamingResponse(events(), media_type=EVENTS)

    monkeypatch.setattr(route, '_LONGEST_CALL', longest)
    monkeypatch.setattr(route.Route, 'timeout', property(lambda self: 1))
    assert answer in (await answers(answering(host(), call=respond), 1, **options))[0]


@pytest.mark.parametrize(
    ('variables', 'answer'),
    [
        ({'ALL_PROXY': 'socks://127.0.0.1:1', 'NO_PROXY': 'localhost,127.0.0.1'}, 'nobody'),
        ({'HTTPS_PROXY': 'socks4://127.0.0.1:1'}, 'nobody'),
        ({'NO_PROXY': '[::1/128'}, 'nobody'),
        ({'HTTP_PROXY': 'socks4://127.0.0.1:1'}, 'add 127.0.0.1 to `NO_PROXY`'),
        ({'HTTP_PROXY': 'the server', 'HTTPS_PROXY': 'socks4://127.0.0.1:1'}, 'nobody'),
    ],
)
async def test_only_the_proxy_that_applies_matters(host, monkeypatch, variables, answer):
    upstream = host()
    for name in ('all_proxy', 'http_proxy', 'https_proxy', 'no_proxy'):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)
    for name, value in variables.items():
        monkeypatch.setenv(name, value.replace('the server', f'127.0.0.1:{upstream.port}'))
    is_proxy = 'the server' in variables.values()
    if is_proxy:
        app = upstream._app
        upstream._app = lambda scope, *rest: app({**scope, 'path': '/mcp', 'raw_path': b'/mcp'}, *rest)
    outcome = await run(GatewayToolset({'s': unused_url() if is_proxy else upstream.url}), *use('s_whoami'))
    assert answer in outcome.answers[0]


async def test_an_image_block_with_a_wrong_label_goes_by_its_bytes(host):
    Image.new('RGB', (2, 2)).save(file := io.BytesIO(), 'PNG')
    block = {
        'type': 'image',
        'data': base64.b64encode(file.getvalue()).decode(),
        'mimeType': 'application/octet-stream',
    }
    (image,) = await answers(answering(host(), call={'content': [block]}), 1)
    assert (image.media_type, image.data) == ('image/png', file.getvalue())
