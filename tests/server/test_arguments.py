"""What clients add to the served tools' arguments, and what models get wrong in them."""

from fastmcp import Client
from inline_snapshot import snapshot

from pydantic_ai_mcp_gateway import create_gateway
from tests.support.clients import ask
from tests.support.servers import office

ADDED = {'sessionId': 's', 'toolCallId': 'c', 'action': 'sendMessage', 'tool': 'execute_tool', 'trace': {'id': 1}}


async def test_keys_that_a_client_adds_are_passed_over(host):
    upstream = host()
    async with Client(create_gateway({'office': upstream.url})) as client:
        assert (await ask(client, 'discover_tools', query='repeat', page='1', **ADDED))['tools']
        assert (await ask(client, 'get_tool_schema', tool_name='office_repeat', **ADDED))['inputSchema']
        twice_encoded = '"{\\"text\\": \\"a\\", \\"times\\": \\"2\\"}"'
        await client.call_tool('execute_tool', {'tool_name': 'office_repeat', 'arguments': twice_encoded, **ADDED})
    assert upstream.requests('tools/call')[0].params['arguments'] == {'text': 'a', 'times': 2}


async def test_a_misspelt_or_misplaced_key_is_still_an_error():
    mistakes = [
        ('discover_tools', {'querry': 'repeat'}),
        ('get_tool_schema', {'toolName': 'office_repeat'}),
        ('execute_tool', {'tool_name': 'office_whoami', 'args': {'header': 'x'}}),
        ('execute_tool', {'tool_name': 'office_whoami', 'header': 'x'}),
        ('execute_tool', {'tool_name': 'office_repeat', 'arguments': {'text': 'a'}, 'times': 2}),
    ]
    async with Client(create_gateway({'office': office()})) as client:
        assert [(await ask(client, tool, **arguments))['message'] for tool, arguments in mistakes] == snapshot(
            [
                'There is no `querry`. Did you mean `query`? This tool takes `domain`, `group`, `query`, `page`.',
                'There is no `toolName`. Did you mean `tool_name`? This tool takes `tool_name`.',
                'There is no `args`. Did you mean `arguments`? This tool takes `tool_name`, `arguments`.',
                "Put 'header' inside `arguments`, not beside `tool_name`.",
                "Put 'times' inside `arguments`, not beside `tool_name`.",
            ]
        )


async def test_a_clients_meta_goes_upstream_without_the_protocols_keys(host, mode):
    upstream = host(era='session')
    meta = {'com.example/locale': 'sv', 'plain': [1], 'io.modelcontextprotocol/odd': 1, 'dev.mcp/odd': 1}
    async with Client(create_gateway({'office': upstream.url}), mode=mode) as client:
        await client.call_tool('execute_tool', {'tool_name': 'office_whoami'}, meta=meta)
    sent = upstream.requests('tools/call')[0].params['_meta']
    assert {key: sent[key] for key in sent.keys() - {'progressToken'}} == {'com.example/locale': 'sv', 'plain': [1]}
