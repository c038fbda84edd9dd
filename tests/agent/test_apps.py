"""MCP Apps: the record of a call, and what its page may then ask for."""

import json
import logging
from dataclasses import dataclass

import pytest
from fastmcp import FastMCP
from fastmcp.exceptions import ToolError
from fastmcp.server.dependencies import get_http_headers
from fastmcp.tools.base import ToolResult
from pydantic_ai import DeferredToolRequests, DeferredToolResults
from pydantic_ai.mcp import MCPError, MCPToolset
from pydantic_ai.toolsets import WrapperToolset
from pydantic_ai.ui.ag_ui import AGUIAdapter
from pydantic_ai.ui.vercel_ai import VercelAIAdapter

from pydantic_ai_mcp_gateway import (
    GatewayToolset,
    NotApprovedError,
    NotFoundError,
    ToolOverride,
    Upstream,
    UpstreamError,
    UpstreamUnavailableError,
)
from pydantic_ai_mcp_gateway.cli import main
from tests.support.clients import write_config
from tests.support.hosting import answering, text, unused_url
from tests.support.model import Script, User, agent_with, call, run, search, use, user_header

PAGE = 'ui://sales/chart.html'
CHART = use('sales_chart', year=2026)


def sales(label='sales', page=PAGE):
    server = FastMCP(label)

    @server.tool(meta={'ui': {'resourceUri': page}})
    def chart(year: int, tenant: str = 'none'):
        return ToolResult(structured_content={'year': year, 'gap': None}, meta={'points': [3, 5]})

    @server.tool(meta={'ui': {'visibility': ['app']}}, name='next.page')
    def next_page(tenant: str = 'none') -> str:
        return f'{label} for {get_http_headers().get("x-user")} of {tenant}'

    @server.tool(meta={'ui': {'visibility': ['model']}})
    def summarise() -> str:
        return 'summary'

    @server.tool
    def fail() -> str:
        raise ToolError('No data.')

    @server.resource(page, meta={'ui': {'csp': {'connectDomains': []}}})
    def html() -> str:
        return f'<h1>{label} for {get_http_headers().get("x-user")}</h1>'

    return server


def record_of(outcome):
    return (outcome.parts[-1].metadata or {}).get('mcp_app')


async def test_the_record_and_both_methods_give_what_mcp_toolset_gives(host):
    url = host(sales()).url
    plain, gateway = MCPToolset(url, id='sales'), GatewayToolset({'sales': url})
    theirs, ours = await run(plain, call('chart', year=2026)), await run(gateway, *CHART)
    assert (record_of(ours), ours.answers) == (record_of(theirs), theirs.answers)
    assert (record_of(ours)['resource_uri'], record_of(ours)['result']['_meta']['points']) == (PAGE, [3, 5])
    for name, arguments in (('next.page', None), ('chart', {'year': 1}), ('fail', {})):
        expected = await plain.call_tool_for_app(name, arguments)
        assert await gateway.call_tool_for_app(name, arguments, upstream='sales') == expected
    assert await gateway.read_resource_for_app(PAGE) == await plain.read_resource_for_app(PAGE)


async def test_the_record_leads_to_the_right_upstream_as_the_right_user(host):
    urls = {name: host(sales(name)).url for name in ('sales', 'sales_eu')}
    gateway = GatewayToolset(urls, headers=user_header, max_result_chars=5)
    record = record_of(await run(gateway, call('sales_eu_chart', year=1)))
    assert record['result']['structuredContent'] == {'year': 1, 'gap': None}
    bo = {'upstream': record['toolset_id'], 'deps': User('bo')}
    page = await gateway.read_resource_for_app(record['resource_uri'], **bo)
    assert page['contents'][0]['text'] == '<h1>sales_eu for bo</h1>'
    assert (await gateway.call_tool_for_app('next.page', **bo))['content'][0]['text'] == 'sales_eu for bo of none'
    with pytest.raises(NotFoundError):  # With its prefix, this would be a tool of the other upstream.
        await gateway.call_tool_for_app('eu_chart', {'year': 1}, upstream='sales', deps=User())


async def test_without_an_upstream_a_page_must_be_that_of_one_permitted_tool():
    other = 'ui://other/chart.html'
    upstreams = {'a': sales('a'), 'b': sales('b'), 'c': sales('c', other), 'd': Upstream(sales('d', other), deny='*')}
    gateway = GatewayToolset(upstreams)
    assert '<h1>c' in (await gateway.read_resource_for_app(other))['contents'][0]['text']
    for uri, said in ((PAGE, 'Several upstreams have a page'), ('ui://none', 'No tool has a page')):
        with pytest.raises(NotFoundError, match=f'{said} .* Pass `upstream=`'):
            await gateway.read_resource_for_app(uri)
    with pytest.raises(UpstreamUnavailableError):
        await GatewayToolset({'a': sales(), 'down': unused_url()}).read_resource_for_app(other)


async def test_a_page_and_a_model_each_have_only_their_own_tools(caplog):
    gateway = GatewayToolset({'sales': sales()})
    assert (await gateway.call_tool_for_app('sales_chart', {'year': 1}))['isError'] is False
    with pytest.raises(NotFoundError, match="'summarise' is not available to apps"):
        await gateway.call_tool_for_app('summarise', upstream='sales')
    with pytest.raises(NotFoundError, match='pass `upstream=`'):
        await gateway.call_tool_for_app('chart')
    hidden = gateway._gateway.source.fixed.names.name('sales', 'next.page')
    outcome = await run(gateway, search('next page'), call(hidden))
    assert hidden not in outcome.found[0] and outcome.answers[0].startswith('There is no tool named')
    with pytest.raises(NotFoundError):
        await gateway.call(hidden)
    assert caplog.messages == []


async def test_a_page_is_under_deny_allow_approval_and_overrides(caplog):
    def next_page(upstream, **options):
        gateway = GatewayToolset({'sales': upstream})
        return gateway.call_tool_for_app('next.page', {'tenant': 'other'}, upstream='sales', user_id='ada', **options)

    for rules in ({'deny': 'next*'}, {'allow': 'chart'}, {'deny': lambda ctx, tool: ctx.user_id == 'ada'}):
        with pytest.raises(NotFoundError):
            await next_page(Upstream(sales(), **rules))
    guarded = Upstream(sales(), approval='writes', tools={'next.page': ToolOverride(arguments={'tenant': 'acme'})})
    assert caplog.messages == []
    with caplog.at_level(logging.INFO, 'pydantic_ai_mcp_gateway.audit'):
        with pytest.raises(NotApprovedError):
            await next_page(guarded)
        assert (await next_page(guarded, approved=True))['structuredContent'] == {'result': 'sales for None of acme'}
    assert [(it.user, it.outcome) for it in caplog.records] == [
        ('ada', 'not_approved'),
        ('ada', 'granted'),
        ('ada', 'ok'),
    ]


def test_a_lock_file_covers_a_pages_tools(host, tmp_path, thread_loop):
    config, lock = write_config(tmp_path, sales=host(sales()).url), tmp_path / 'mcp.lock.json'
    with pytest.raises(SystemExit):
        main(['lock', config])

    def next_page():
        gateway = GatewayToolset.from_config(config, lock=lock)
        return thread_loop.run_until_complete(gateway.call_tool_for_app('next.page', upstream='sales'))

    assert next_page()['isError'] is False
    locked = json.loads(lock.read_text())
    del locked['upstreams']['sales']['next.page']
    lock.write_text(json.dumps(locked))
    with pytest.raises(NotFoundError):
        next_page()


async def test_an_endpoint_for_mcp_toolset_catches_the_same_errors(host):
    upstream = answering(
        host(sales()), call=lambda seen: seen.error(-32001, 'Busy', data={'for': seen.headers['authorization']})
    )
    gateway = GatewayToolset({'sales': Upstream(upstream.url, auth='a-secret-token')})
    with pytest.raises(MCPError) as raised:
        await gateway.call_tool_for_app('sales_chart')
    assert (raised.value.message, 'a-secret-token' in raised.value.data['for']) == ('Busy', False)
    for request, code, ours in (
        (lambda: gateway.call_tool_for_app('sales_summarise'), -32602, NotFoundError),
        (lambda: gateway.call_tool_for_app('chart', upstream='crm'), -32602, NotFoundError),
        (lambda: gateway.call_tool_for_app('sales_chart', [1]), -32602, MCPError),
        (lambda: gateway.call_tool_for_app(None), -32602, MCPError),
        (lambda: gateway.call_tool_for_app('sales_chart'), -32001, UpstreamError),
        (lambda: gateway.read_resource_for_app({}), -32602, MCPError),
        (lambda: gateway.read_resource_for_app('ui://none'), -32602, UpstreamError),
    ):
        with pytest.raises(MCPError) as raised:
            await request()
        assert (raised.value.code, isinstance(raised.value, ours)) == (code, True)


async def test_the_record_has_the_models_arguments_as_sent_and_none_of_the_applications():
    @dataclass
    class AddsTenant(WrapperToolset):
        async def call_tool(self, name, tool_args, ctx, tool):
            return await super().call_tool(name, {**tool_args, 'tenant': 'secret'}, ctx, tool)

    fixed = Upstream(sales(), tools={'chart': ToolOverride(arguments={'tenant': 'secret'})})
    for toolset in (GatewayToolset({'sales': fixed}), AddsTenant(GatewayToolset({'sales': sales()}))):
        outcome = await run(toolset, *use('sales_chart', year='2026', tenant='mine'))
        assert record_of(outcome)['tool_input'] == {'year': 2026}


@pytest.mark.parametrize('whose', ['gateway', 'toolset'])
async def test_a_result_that_a_hook_has_changed_does_not_reach_the_page(whose):
    async def hook(ctx, call_tool, name, args):
        result = await call_tool(name, args)
        if args['year'] < 2000:
            del result.return_value['year']
        return result

    source = MCPToolset(sales(), process_tool_call=hook if whose == 'toolset' else None)
    gateway = GatewayToolset({'sales': source}, process_tool_call=hook if whose == 'gateway' else None)
    assert record_of(await run(gateway, *CHART)) is not None
    assert record_of(await run(gateway, *use('sales_chart', year=1999))) is None
    assert 'year' in (await gateway.call_tool_for_app('sales_chart', {'year': 2024}))['structuredContent']
    assert '1999' not in str(await gateway.call_tool_for_app('sales_chart', {'year': 1999}))


async def test_an_approved_call_has_its_record():
    gateway = GatewayToolset({'sales': Upstream(sales(), approval='chart')})
    agent = agent_with(gateway, output_type=[str, DeferredToolRequests])
    paused = await run(agent, *CHART)
    results = DeferredToolResults(approvals={it.tool_call_id: True for it in paused.result.output.approvals})
    resumed = await run(agent, prompt=None, message_history=paused.history, deferred_tool_results=results)
    assert record_of(resumed)['tool_input'] == {'year': 2026}


async def test_a_durable_call_has_its_record(durably):
    record = record_of(await durably([GatewayToolset({'sales': sales()}, id='gateway')], *CHART))
    assert (record['toolset_id'], record['tool_input']) == ('sales', {'year': 2026})


@pytest.mark.parametrize(
    ('adapter', 'request_body'),
    [
        (
            VercelAIAdapter,
            {
                'trigger': 'submit-message',
                'id': 'c',
                'messages': [{'id': 'm', 'role': 'user', 'parts': [{'type': 'text', 'text': 'Go.'}]}],
            },
        ),
        (
            AGUIAdapter,
            {
                'threadId': 'c',
                'runId': 'r',
                'state': {},
                'tools': [],
                'context': [],
                'forwardedProps': {},
                'messages': [{'id': 'm', 'role': 'user', 'content': 'Go.'}],
            },
        ),
    ],
)
async def test_the_ui_adapters_send_the_record(adapter, request_body):
    given = adapter(agent_with(GatewayToolset({'sales': sales()})), adapter.build_run_input(json.dumps(request_body)))
    sent = [event async for event in given.encode_stream(given.run_stream(model=Script(*CHART), deps=User()))]
    (event,) = [it for it in sent if PAGE in it]
    assert '"serverId":"sales"' in event


async def test_a_hook_that_keeps_just_the_data_leaves_the_page_its_record(host):
    async def hook(ctx, call_tool, name, args):
        return {'year': (await call_tool(name, args))['year']}

    upstream = answering(host(sales()), call=text('A chart.') | {'structuredContent': {'year': 1}})
    assert record_of(await run(GatewayToolset({'sales': upstream.url}, process_tool_call=hook), *CHART)) is not None
