"""Tasks, event loops, threads and processes."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from pydantic_ai_mcp_gateway import GatewayToolset, Limits, Upstream
from tests.support.model import (
    Outcome,
    Script,
    User,
    agent_with,
    call,
    events,
    eventually,
    is_running,
    run,
    search,
    use,
    user_header,
)
from tests.support.servers import office, small_stdio


def processes(log):
    return [pid for kind in ('start', 'child') for pid in events(log, kind) if is_running(pid)]


@pytest.mark.parametrize('ending', ['finishes', 'is cancelled'])
@pytest.mark.parametrize('kind', ['session', 'sse', 'stdio', 'in-process'])
async def test_a_run_outlives_the_one_that_opened_its_connection(host, kind, ending):
    source = {'stdio': small_stdio, 'in-process': office}.get(kind, lambda: host(era=kind).url)()
    agent = agent_with(GatewayToolset({'office': Upstream(source, scope='shared')}))
    opened, shared, ended = asyncio.Event(), asyncio.Event(), asyncio.Event()
    hold = shared.wait if ending == 'finishes' else asyncio.Event().wait
    first = asyncio.create_task(run(agent, *use('office_count'), opened.set, hold))
    await opened.wait()
    second = asyncio.create_task(run(agent, *use('office_count'), shared.set, ended.wait, call('office_count')))
    await shared.wait()
    if ending == 'is cancelled':
        first.cancel()
    await asyncio.wait([first])
    ended.set()
    assert (await second).answers == [2, 3]


async def test_cancelling_the_run_that_began_a_start_does_not_fail_another(log, tmp_path):
    agent = agent_with(GatewayToolset({'small': small_stdio(f'log={log}', f'wait_for={tmp_path / "go"}')}))
    first, second = (asyncio.create_task(run(agent, *use('small_count'), user_id='ada')) for _ in range(2))
    await eventually(lambda: events(log, 'start'))
    first.cancel()
    await asyncio.wait([first])
    (tmp_path / 'go').touch()
    assert ((await second).answers, len(events(log, 'start'))) == ([1], 1)


def test_one_gateway_serves_run_sync_repeated_loops_and_threads(upstream, log, thread_loop):
    gateway = GatewayToolset({'office': upstream.url, 'small': small_stdio(f'log={log}')}, headers=user_header)
    agent, steps = agent_with(gateway), (*use('office_whoami'), *use('small_repeat', text='hi'))

    def on_a_new_loop(user):
        return asyncio.run(run(agent, *steps, user=user)).answers

    for _ in range(2):
        assert Outcome(agent.run_sync('Go.', model=Script(*steps), deps=User())).answers == ['ada', 'hi']
    assert [on_a_new_loop('bo') for _ in range(2)] == [['bo', 'hi']] * 2
    with ThreadPoolExecutor(4) as threads:
        users = [f'user{n}' for n in range(8)]
        assert list(threads.map(on_a_new_loop, users)) == [[user, 'hi'] for user in users]
    assert processes(log) == []


@pytest.mark.parametrize('first_loop', ['running', 'stopped', 'closed'])
def test_the_gateway_closes_from_another_loop(log, first_loop):
    gateway = GatewayToolset({'small': small_stdio(f'log={log}', 'child')})

    async def enter():
        await gateway.__aenter__()
        assert await gateway.search('count')

    if first_loop == 'closed':
        asyncio.run(enter())
        asyncio.run(gateway.__aexit__())
    else:
        loop = asyncio.new_event_loop()
        loop.run_until_complete(enter())
        assert len(processes(log)) == 2
        thread = threading.Thread(target=loop.run_forever)
        if first_loop == 'running':
            thread.start()
            asyncio.run_coroutine_threadsafe(asyncio.sleep(0), loop).result()
        asyncio.run(gateway.__aexit__())
        if first_loop == 'running':
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
        loop.close()
    asyncio.run(eventually(lambda: not processes(log), seconds=2))
    assert len(events(log, 'start')) == 1


async def test_the_gateway_closes_from_another_task_and_only_once(log):
    gateway = GatewayToolset({'small': small_stdio(f'log={log}')})
    await asyncio.create_task(gateway.__aenter__())
    await gateway.search('count')
    await asyncio.create_task(gateway.__aexit__())
    assert processes(log) == []
    with pytest.raises(RuntimeError, match='exited more often'):
        await gateway.__aexit__()


async def test_connections_last_for_the_run_or_for_the_block_and_lists_last_longer(log):
    agent, tasks = agent_with(GatewayToolset({'small': small_stdio(f'log={log}')})), asyncio.all_tasks()
    await run(agent, *use('small_count'))
    assert processes(log) == []
    await run(agent, search('count'))
    assert len(events(log, 'start')) == 1
    async with agent:
        assert [(await run(agent, *use('small_count'), user_id='ada')).answers for _ in range(2)] == [[1], [2]]
    assert (processes(log), asyncio.all_tasks()) == ([], tasks)


@pytest.mark.parametrize('quirks', [['child'], ['stubborn', 'child']])
@pytest.mark.parametrize('ending', ['close', 'eviction', 'idleness', 'cancelled start', 'cancelled call'])
async def test_no_process_is_left_nor_any_child_of_it(log, tmp_path, quirks, ending):
    stuck = [f'wait_for={tmp_path / "never"}'] if ending == 'cancelled start' else []
    upstream = Upstream(small_stdio(f'log={log}', *quirks, *stuck), scope='conversation')
    limits = Limits(max_processes=1, idle_timeout=0.3 if ending == 'idleness' else 900)
    gateway = GatewayToolset({'small': upstream}, limits=limits)
    if ending.startswith('cancelled'):
        running = asyncio.create_task(run(gateway, *use('small_hang')))
        await eventually(lambda: events(log, 'child' if stuck else 'call'))
        running.cancel()
        await asyncio.wait([running])
    else:
        async with gateway:
            await run(gateway, *use('small_count'))
            first = processes(log)
            if ending == 'eviction':
                await run(gateway, *use('small_count'))
            if ending != 'close':
                await eventually(lambda: not set(first) & set(processes(log)))
    await eventually(lambda: not processes(log))  # SIGKILL has been sent; the kernel needs a moment.
    assert events(log, 'child') != []


async def test_eviction_spares_the_sessions_that_hold_state(host):
    upstream = host(era='session')
    async with GatewayToolset(
        {'office': upstream.url}, headers=user_header, limits=Limits(max_connections=2)
    ) as gateway:
        first = await run(gateway, *use('office_count'))
        for user in ('bo', 'cy', 'di'):
            await run(gateway, search('count'), user=user)
        assert (await run(gateway, call('office_count'), message_history=first.history)).answers == [2]


async def test_a_tls_handshake_that_is_given_up_leaves_no_socket():
    closed = asyncio.Event()

    async def stay_silent(reader, writer):
        await reader.read()
        writer.close()
        closed.set()

    async with await asyncio.start_server(stay_silent, '127.0.0.1', 0) as server:
        url = f'https://127.0.0.1:{server.sockets[0].getsockname()[1]}/mcp'
        assert await GatewayToolset({'mute': Upstream(url, connect_timeout=0.3)}).search('anything') == []
        await asyncio.wait_for(closed.wait(), 10)
