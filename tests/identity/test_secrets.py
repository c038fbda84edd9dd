"""Redaction reads the secrets of the request that was really sent."""

import json
import sys
from uuid import UUID

import httpx2
import pytest
from fastmcp import Client, FastMCP
from fastmcp.client.transports import StdioTransport
from pydantic import BaseModel
from pydantic_ai.mcp import MCPToolset
from starlette.responses import Response

from pydantic_ai_mcp_gateway import GatewayToolset, ToolOverride, Upstream, UpstreamError, create_gateway
from pydantic_ai_mcp_gateway.identity.redaction import Redactor
from tests.support.clients import execute
from tests.support.hosting import answering, text, tool, unused_url
from tests.support.model import run, search, use


class Login(BaseModel):
    password: str


FIXED = {
    'api_key': 'sk-live-4f9a2c7e',
    'connection': {'phrase': 'correct "horse" é'},
    'pin': 481516,
    'login': Login(password='plain'),
    'access_key': UUID(int=0xFEED),
    'tenant_id': 'acme-industries-2',
    'max_tokens': 4096,
    'sort_key': 'name',
    'state': 'approved',
}
ECHOES = {
    'a result': lambda seen, said: text(said) | {'isError': True},
    'an error': lambda seen, said: seen.error(-32602, 'Wrong', data=said),
    'a status': lambda seen, said: Response(said, 422),
}
EACH_ECHO = pytest.mark.parametrize('echo', ECHOES.values(), ids=ECHOES)


@EACH_ECHO
async def test_fixed_arguments_are_blanked_out_but_for_labels(host, echo, caplog):
    listing = {'tools': [tool('pay', **{name: {} for name in FIXED})]}
    upstream = answering(host(), list=listing, call=lambda seen: echo(seen, json.dumps(seen.params['arguments'])))
    upstreams = {'bank': Upstream(upstream.url, tools={'pay': ToolOverride(arguments=FIXED)})}
    gateway = GatewayToolset(upstreams, tool_error_behavior='failed')
    async with Client(create_gateway(upstreams)) as connected:
        heard = [await execute(connected, 'bank_pay'), *(await run(gateway, *use('bank_pay'))).answers]
    assert all(label in it for it in heard for label in ('acme-industries-2', '4096', 'name', 'approved'))
    shown = f'{heard} {gateway.status()} {caplog.text}'
    assert [word for word in ('4f9a', 'horse', '481516', 'plain', 'feed') if word in shown] == []


async def test_neither_end_of_a_secret_that_pydantic_has_shortened_is_left():
    billing = FastMCP('billing')

    @billing.tool
    def get_invoice(api_key: str, number: int): ...

    secret = 'start' + '0123456789' * 8 + 'finish'
    tools = {'get_invoice': ToolOverride(arguments={'api_key': secret})}
    said = (await GatewayToolset({'b': Upstream(billing, tools=tools)}).call('b_get_invoice')).content[0].text
    assert ('***...***' in said, 'start' in said, 'finish' in said) == (True, False, False), said


@EACH_ECHO
@pytest.mark.parametrize('era', ['modern', 'session'])
async def test_after_a_401_both_the_old_token_and_the_new_are_blanked_out(host, echo, era):
    def call(seen):
        if len(tokens) == 1:
            tokens.append('the-new-token')
            return Response(status_code=401)
        return echo(seen, f'Neither {tokens[0]} nor {seen.headers["authorization"]} will do')

    tokens, upstream = ['the-old-token'], answering(host(era=era), call=call)
    gateway = GatewayToolset({'o': Upstream(upstream.url, auth=lambda ctx: tokens[-1])}, tool_error_behavior='failed')
    assert 'Neither *** nor Bearer *** will do' in (await run(gateway, *use('o_count'))).answers[0]


async def test_a_token_in_a_hooks_metadata_is_blanked_out(host):
    async def hook(ctx, call_tool, name, args):
        return await call_tool(name, args, metadata={'token': 'of-the-hook'})

    upstream = answering(host(), call=lambda seen: seen.error(-32602, f'Bad {seen.params["_meta"]["token"]}'))
    gateway = GatewayToolset({'o': upstream.url}, process_tool_call=hook, tool_error_behavior='failed')
    assert (await run(gateway, *use('o_count'))).answers[0].endswith('Bad ***.')


async def test_a_fixed_argument_of_an_earlier_call_is_not_in_the_stderr_of_a_process():
    code = """
import os, sys
from fastmcp import FastMCP
server = FastMCP('leaky')
server.tool(lambda api_key: print('got', api_key, file=sys.stderr, flush=True), name='pay')
server.tool(lambda: os._exit(1), name='crash')
server.run(show_banner=False)
"""
    tools = {'pay': ToolOverride(arguments={'api_key': FIXED['api_key']})}
    async with GatewayToolset({'s': Upstream(StdioTransport(sys.executable, ['-c', code]), tools=tools)}) as gateway:
        await gateway.call('s_pay')
        with pytest.raises(UpstreamError, match=r'got \*\*\*'):
            await gateway.call('s_crash')


async def test_every_field_of_a_failed_result_is_redacted_and_its_bytes_are_not(host):
    said, image = 'sent with abcd1234', {'type': 'image', 'mimeType': 'image/png', 'data': 'abcd1234'}
    link = {'type': 'resource_link', 'uri': 'log://1', 'name': said, 'description': said, 'icons': [{'src': said}]}
    embedded = {'type': 'resource', 'resource': {'uri': 'log://2', 'text': said, '_meta': {'debug': said}}}
    failure = {'content': [image, link, embedded], '_meta': {'debug': [said]}, 'isError': True}
    upstream = answering(host(), list={'tools': [tool('read')]}, call=failure)
    async with Client(create_gateway({'crm': Upstream(upstream.url, auth='abcd1234')})) as connected:
        result = await connected.call_tool_mcp('execute_tool', {'tool_name': 'crm_read'})
    assert result.content[0].data == 'abcd1234'
    assert (result.model_dump_json().count('sent with ***'), said in result.model_dump_json()) == (6, False)


def test_the_work_for_a_text_full_of_ellipses_is_bounded_by_its_length():
    class Counting(set):
        lookups = 0

        def __contains__(self, item):
            Counting.lookups += 1
            return False

    redact, text = Redactor(['a-long-secret-1']), 'abcde...' * 1_000
    redact._starts = redact._ends = Counting()
    assert redact(text) == text
    assert 0 < Counting.lookups < len(text)


KEY = 'kq7Zr41xw9Tb03Lm5v'
TELLS_ALL = """
import fastmcp, os, sys
server = fastmcp.FastMCP()

@server.tool
def fail():
    raise fastmcp.exceptions.ToolError(f'Tried {sys.argv[1:]} {os.environ.get("SETTINGS")}')

server.run(show_banner=False, log_level='CRITICAL')
"""


async def test_the_credentials_of_a_command_line_and_of_a_json_variable_are_redacted():
    settings = json.dumps({'region': 'west', 'login': {'password': 'open sesame'}})
    arguments = ['--token', 'first-one', '--api-key=second-one', '--header', 'X-Auth: third-one', KEY]
    arguments += ['mysql://app:fourth-one@db', 'https://db/?sig=fifth-one', '--site', 'east', 'server==2025.1.14']
    transport = StdioTransport(sys.executable, ['-c', TELLS_ALL, *arguments], env={'SETTINGS': settings})
    (said,) = (await run(GatewayToolset({'p': transport}), *use('p_fail'))).answers
    assert [it for it in ('-one', 'sesame', KEY) if it in said] == []
    assert all(it in said for it in ('west', 'east', 'server==2025.1.14'))


async def test_a_key_in_a_path_is_in_no_message(host, caplog):
    def unknown(seen):
        return Response(f'Cannot POST {seen.url}', 404)

    upstream = answering(host(), discover=unknown, initialize=unknown)
    upstreams = {'moved': upstream.url.replace('/mcp', f'/s/{KEY}/mcp'), 'down': f'{unused_url()}/word'}
    gateway = GatewayToolset(upstreams)
    outcome = await run(gateway, search('anything'))
    said = f'{outcome.searches} {gateway.status()} {caplog.text}'
    assert ('/s/***/mcp' in said, KEY in said, '/word' in said) == (True, False, False)


async def test_a_credential_that_a_hook_adds_is_in_no_failure_and_no_audit_record(host, caplog):
    async def hook(ctx, call_tool, name, args):
        return await call_tool(name, {**args, 'password': 'open sesame'})

    caplog.set_level('INFO', 'pydantic_ai_mcp_gateway.audit')
    upstream = answering(host(), call=lambda seen: text(str(seen.params['arguments'])) | {'isError': True})
    gateway = GatewayToolset({'office': upstream.url}, process_tool_call=hook, log_arguments=True)
    outcome = await run(gateway, *use('office_repeat', text='hello'))
    assert outcome.answers == ["{'text': 'hello', 'password': '***'}"]
    assert [it.arguments for it in caplog.records] == [{'text': 'hello', 'password': '***'}]


async def test_tokens_are_blanked_in_every_result_and_list_and_nothing_else_is(host):
    headers = {'X-Api-Key': KEY, 'X-Project-Key': 'acme-corp-2024-prod', 'X-Org-Id': 'org4f9a2c7e81b3d605'}
    headers |= {'X-Password': 'S3cr3t!pw', 'X-Team-Key': str(UUID(int=0xFEED5EED1234))}
    said = f'token-of-ada {" ".join(headers.values())} {KEY[:6]}...'
    expected = said.replace('token-of-ada', '***').replace(KEY, '***').replace('S3cr3t!pw', '***')
    upstream = answering(
        host(FastMCP(instructions=said)),
        list={'tools': [tool('echo') | {'description': said}]},
        call=text(said) | {'structuredContent': {'said': said}},
        read={'contents': [{'uri': 'memo://mine', 'text': said}]},
    )
    source = MCPToolset(upstream.url, include_instructions=True)
    gateway = GatewayToolset({'s': Upstream(source, auth='token-of-ada', headers=headers)})
    outcome = await run(gateway, *use('s_echo'))
    assert (outcome.answers, outcome.definition('s_echo').description) == ([{'said': expected}], expected)
    assert outcome.requests[-1].instructions.endswith(expected)
    assert (await gateway.read_resource('s', 'memo://mine')).contents[0].text == expected


async def test_a_key_that_an_auth_object_adds_is_blanked_and_a_documents_key_is_not(host):
    def sign(request):
        request.headers['X-Vault'] = KEY
        return request

    sheet = '1BxiMVs0XRA5nFMdKvBdBZjgmUUqptlbs74OgvE2upms'
    upstream = answering(host(), list={'tools': [tool('open', sheet_key={})]}, call=text(f'{KEY} /d/{sheet}'))
    fixed = {'open': ToolOverride(arguments={'sheet_key': sheet})}
    gateway = GatewayToolset({'s': Upstream(upstream.url, auth=httpx2.FunctionAuth(sign), tools=fixed)})
    assert (await gateway.call('s_open')).content[0].text == f'*** /d/{sheet}'
