"""A run that is cancelled or runs out of time cancels its calls, also where no `async with` keeps the connection."""

import asyncio
from contextlib import suppress

import anyio
import httpx2
import pytest
from pydantic_ai.mcp import MCPToolset

from pydantic_ai_mcp_gateway import GatewayToolset, Upstream
from tests.support.model import call, events, eventually, run, search, use
from tests.support.servers import small_stdio


async def by_task(work, has_begun):
    task = asyncio.create_task(work)
    await eventually(has_begun)
    task.cancel()
    with suppress(asyncio.CancelledError):
        await task


async def by_scope(work, has_begun):
    async with anyio.create_task_group() as group:
        group.start_soon(lambda: work)
        await eventually(has_begun)
        group.cancel_scope.cancel()


@pytest.mark.parametrize('cancel', [by_task, by_scope])
@pytest.mark.parametrize('by_model', [True, False])
async def test_the_server_hears_of_it_and_is_not_blamed(upstream, cancel, by_model, caplog):
    gateway = GatewayToolset({'office': upstream.url})
    work = run(gateway, *use('office_hang')) if by_model else gateway.call('office_hang')
    await cancel(work, upstream.server.hanging.is_set)
    # With no session, closing the request's stream is the notice.
    assert len(upstream.requests('notifications/cancelled')) == (upstream.era != 'modern')
    await eventually(upstream.server.cancelled.is_set)
    assert gateway.status()['office'].last_error is None
    assert [record.message for record in caplog.records if record.name == 'pydantic_ai_mcp_gateway'] == []


@pytest.mark.parametrize('era', ['session', 'sse'])
async def test_slow_notices_all_go_before_the_connection_closes(host, era):
    async def delay(request):
        if b'notifications/cancelled' in request.content:
            await asyncio.sleep(0.2)

    upstream = host(era=era)
    async with httpx2.AsyncClient(event_hooks={'request': [delay]}) as client:
        gateway = GatewayToolset({'office': MCPToolset(upstream.url, http_client=client)})
        work = run(gateway, search('office_hang'), [call('office_hang')] * 3)
        await by_task(work, lambda: len(upstream.requests('tools/call')) == 3)
    cancelled = {seen.params['requestId'] for seen in upstream.requests('notifications/cancelled')}
    assert cancelled == {seen.body['id'] for seen in upstream.requests('tools/call')}
    assert upstream.seen[-1].verb == ('DELETE' if era == 'session' else 'POST')


async def test_a_process_hears_of_it(log):
    gateway = GatewayToolset({'small': small_stdio(f'log={log}')})
    await by_task(run(gateway, *use('small_hang')), lambda: events(log, 'call'))
    assert len(events(log, 'notifications/cancelled')) == 1


@pytest.mark.parametrize('era', ['session', 'sse'])
async def test_a_call_that_times_out_at_the_end_of_a_run_is_cancelled(host, era):
    upstream = host(era=era)
    await run(GatewayToolset({'office': Upstream(upstream.url, timeout=0.5)}), *use('office_hang'))
    # After a time-out on SSE the gateway pings the server, and cancels that ping too if the run ends first.
    # The ping itself may then never arrive, so it is known only by its later ID.
    call_id = upstream.requests('tools/call')[0].body['id']
    cancelled = [seen.params['requestId'] for seen in upstream.requests('notifications/cancelled')]
    assert [it for it in cancelled if it <= call_id] == [call_id]
