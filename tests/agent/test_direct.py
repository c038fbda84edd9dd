"""A call outside a run passes through the same hooks as a model's."""

import pytest
from pydantic_ai import ApprovalRequired, ModelRetry
from pydantic_ai.mcp import MCPToolset

from pydantic_ai_mcp_gateway import GatewayToolset, NotApprovedError, Upstream
from tests.support.model import User
from tests.support.servers import office


@pytest.mark.parametrize('method', ['call', 'call_tool_for_app'])
async def test_both_hooks_add_to_the_request(host, method):
    def adding(header):
        async def hook(ctx, call_tool, name, args):
            return await call_tool(name, args, headers={header: f'{name} for {ctx.deps.name}'})

        return hook

    upstream = host()
    source = MCPToolset(upstream.url, process_tool_call=adding('X-Inner'))
    await getattr(GatewayToolset({'office': source}, process_tool_call=adding('X-Outer')), method)(
        'office_count', deps=User()
    )
    (seen,) = upstream.requests('tools/call')
    assert (seen.headers['x-outer'], seen.headers['x-inner']) == ('office_count for ada', 'count for ada')


@pytest.mark.parametrize(('name', 'arguments'), [('office_attach', {'kind': 'all'}), ('office_fail', {})])
async def test_a_result_that_a_hook_leaves_alone_is_the_servers_own(name, arguments):
    async def hook(ctx, call_tool, name, args):
        return await call_tool(name, args)

    plain = await GatewayToolset({'office': office()}).call(name, arguments)
    assert await GatewayToolset({'office': office()}, process_tool_call=hook).call(name, arguments) == plain


async def test_only_what_a_hook_returns_or_raises_reaches_the_caller():
    async def hook(ctx, call_tool, name, args):
        if name == 'office_count':
            raise ModelRetry('Not on Sundays.')
        return (await call_tool(name, args)).replace('salary', '...')

    gateway = GatewayToolset({'office': office()}, process_tool_call=hook)
    edited, refused = await gateway.call('office_repeat', {'text': 'my salary'}), await gateway.call('office_count')
    assert [(it.content[0].text, it.is_error) for it in (edited, refused)] == [
        ('my ...', False),
        ('Not on Sundays.', True),
    ]


@pytest.mark.parametrize('asker', ['policy', 'hook'])
async def test_a_call_that_needs_approval_goes_on_only_with_it(asker):
    async def hook(ctx, call_tool, name, args):
        if asker == 'hook' and not ctx.tool_call_approved:
            raise ApprovalRequired
        ran.append(name)
        return await call_tool(name, args)

    ran, upstream = [], Upstream(office(), approval='writes' if asker == 'policy' else None)
    gateway = GatewayToolset({'office': upstream}, process_tool_call=hook)
    with pytest.raises(NotApprovedError):
        await gateway.call('office_count')
    assert ((await gateway.call('office_count', approved=True)).content[0].text, ran) == ('1', ['office_count'])
