"""No write goes into a blank session in silence, once an earlier write may have left state in another."""

import asyncio
import os
import signal
import uuid
from dataclasses import replace

import httpx2
import pytest
from fastmcp import Client
from fastmcp.client.transports import StreamableHttpTransport
from pydantic_ai.mcp import MCPToolset
from starlette.responses import Response

from pydantic_ai_mcp_gateway import GatewayToolset, Limits, Upstream, UpstreamError, create_gateway
from tests.support.clients import execute
from tests.support.hosting import answering
from tests.support.model import User, call, events, eventually, is_running, run, use
from tests.support.servers import small_stdio

REFUSAL = (
    "Upstream 'office' has a new session, so whatever earlier calls had chosen or set up in the old one is gone. "
    'This call has not run. Set that up again if you need it, and then repeat the call.'
)
FIRST, COUNT = use('office_count'), call('office_count')


def bearer(ctx):
    return {'Authorization': f'Bearer {ctx.deps.token}'}


@pytest.fixture
def kill(log):
    async def kill():
        os.kill(pid := int(events(log, 'start')[-1]), signal.SIGKILL)
        await eventually(lambda: not is_running(pid))

    return kill


@pytest.mark.parametrize('scope', [None, 'shared'])
async def test_after_a_crash_the_writes_of_one_step_are_refused_and_the_next_is_sent(log, kill, scope):
    gateway = GatewayToolset({'office': Upstream(small_stdio(f'log={log}'), scope=scope)})
    assert (await run(gateway, *FIRST, kill, [COUNT] * 3, COUNT, COUNT)).answers == [1, *[REFUSAL] * 3, 1, 2]


async def test_a_read_goes_on_with_a_note_and_the_next_write_is_still_refused(log, kill):
    read = call('office_repeat', text='read')
    answers = (
        await run(GatewayToolset({'office': small_stdio(f'log={log}')}), *FIRST, kill, read, read, COUNT)
    ).answers
    assert (answers[1][0], 'has a new session' in answers[1][1], answers[2:]) == ('read', True, ['read', REFUSAL])


@pytest.mark.parametrize('era', ['session', 'sse'])
async def test_a_write_is_not_repeated_in_the_new_session_of_a_server_that_has_restarted(host, era):
    upstream = host(era=era)
    async with GatewayToolset({'office': upstream.url}) as gateway:
        await gateway.call('office_count', user_id='ada')
        upstream.restart()
        await gateway.call('office_whoami', user_id='ada')
        with pytest.raises(UpstreamError, match='has a new session') as refusal:
            await gateway.call('office_count', user_id='ada')
    assert (refusal.value.may_have_run, sum(upstream.server.counts.values())) == (False, 1)


async def test_a_server_without_sessions_loses_nothing(host):
    upstream = host()
    outcome = await run(
        GatewayToolset({'office': upstream.url}), *FIRST, upstream.restart, call('office_whoami'), COUNT
    )
    assert outcome.answers == [1, 'nobody', 2]


async def test_a_user_whose_process_has_made_room_is_told_and_no_other_is():
    async with GatewayToolset({'office': small_stdio()}, limits=Limits(max_processes=1)) as gateway:
        answers = [(await run(gateway, *FIRST, user_id=name)).answers[0] for name in ('ada', 'bo', 'ada', 'ada')]
    assert answers == [1, 1, REFUSAL, 1]


async def test_a_session_that_ends_with_its_run_is_no_loss():
    gateway = GatewayToolset({'office': small_stdio()})
    assert [(await run(gateway, *FIRST, user_id='ada')).answers for _ in range(2)] == [[1], [1]]


async def test_a_new_token_in_the_environment_starts_a_process_between_runs_and_the_user_is_told():
    office = Upstream(small_stdio(), env=lambda ctx: {'TOKEN': uuid.uuid4().hex})
    async with GatewayToolset({'office': office}, volatile=['token']) as gateway:
        assert (await run(gateway, *FIRST, COUNT, user_id='ada')).answers == [1, 2]
        assert (await run(gateway, *FIRST, COUNT, user_id='ada')).answers == [REFUSAL, 1]


async def test_a_run_keeps_its_session_although_a_function_makes_a_new_toolset_with_new_headers_for_each_call(host):
    upstream = host(era='session')
    gateway = GatewayToolset({'office': lambda ctx: MCPToolset(upstream.url, headers={'X-Job': uuid.uuid4().hex})})
    assert (await run(gateway, *FIRST, COUNT, COUNT)).answers == [1, 2, 3]


@pytest.mark.parametrize(('user_id', 'second'), [('ada', 2), (None, REFUSAL)])
async def test_a_new_token_between_two_runs_keeps_a_named_users_session_and_a_stranger_is_told(host, user_id, second):
    async with GatewayToolset({'office': host(era='session').url}, headers=bearer) as gateway:
        first = await run(gateway, *FIRST, user=User(token='one'), user_id=user_id)
        again = await run(gateway, COUNT, user=User(token='two'), user_id=user_id, message_history=first.history)
    assert again.answers == [second]


@pytest.mark.parametrize('mode', ['auto', 'legacy'])
async def test_a_served_client_is_told_once(log, kill, mode):
    async with Client(create_gateway({'office': small_stdio('text', f'log={log}')}), mode=mode) as connected:
        assert await execute(connected, 'office_count') == '1'
        await kill()
        assert REFUSAL in await execute(connected, 'office_count')
        assert await execute(connected, 'office_count') == '1'


async def test_a_write_whose_answer_was_lost_counts_too(host):
    upstream = answering(host(era='session'), call=Response(status_code=504))

    def restart():
        upstream.intercept = None
        upstream.restart()

    outcome = await run(GatewayToolset({'office': upstream.url}), *FIRST, restart, call('office_whoami'), COUNT)
    assert outcome.answers[-1] == REFUSAL


@pytest.mark.parametrize('continues', [True, False])
async def test_a_named_user_whose_environment_has_changed_is_told_and_finds_the_old_process_again(continues):
    office = Upstream(small_stdio(), env=lambda ctx: {'PROJECT': ctx.deps.name})
    async with GatewayToolset({'office': office}) as gateway:
        first = await run(gateway, *FIRST, user='east', user_id='ada')
        history = first.history if continues else None
        (answer,) = (await run(gateway, COUNT, user='west', user_id='ada', message_history=history)).answers
        back = await run(gateway, COUNT, user='east', user_id='ada', message_history=history)
    assert ('has a new session' in str(answer), answer == REFUSAL, back.answers) == (True, continues, [2])


async def test_two_strangers_with_one_conversation_id_hear_nothing_of_each_others_sessions(host):
    async with GatewayToolset({'office': host(era='session').url}, headers=bearer) as gateway:
        greeted = await run(gateway, user=User(token='bo'), conversation_id='chat')
        await run(gateway, *FIRST, user=User(token='ada'), conversation_id='chat')
        assert (await run(gateway, *FIRST, user=User(token='bo'), message_history=greeted.history)).answers == [1]


async def test_a_stranger_is_told_although_a_browser_keeps_the_history_and_another_has_the_conversation_id(host):
    async def count(token, history=()):
        returned = [replace(message, run_id=None) for message in history]
        return await run(gateway, COUNT, user=User(token=token), conversation_id='chat', message_history=returned)

    async with GatewayToolset({'office': host(era='session').url}, headers=bearer) as gateway:
        ada, bo = [await run(gateway, *FIRST, user=User(token=it), conversation_id='chat') for it in ('ada', 'bo')]
        answers = [(await count('bo-2', bo.history)).answers, (await count('ada-2', ada.history)).answers]
    assert answers == [[REFUSAL], [REFUSAL]]


async def test_a_client_with_a_session_is_told_when_its_forwarded_token_has_changed(host):
    def sign(request):
        request.headers['Authorization'] = tokens[-1]
        return request

    tokens, served = ['one'], create_gateway({'office': host(era='session').url}, forward_headers=['Authorization'])
    async with Client(host(served).url, auth=httpx2.FunctionAuth(sign), mode='legacy') as connected:
        assert await execute(connected, 'office_count') == '1'
        tokens.append('two')
        assert REFUSAL in await execute(connected, 'office_count')


async def test_a_client_known_by_its_headers_is_told_in_a_new_session_that_its_environment_has_changed(host):
    projects = ['east']
    office = Upstream(small_stdio('text'), env=lambda ctx: {'PROJECT': projects[-1]})
    url = host(create_gateway({'office': office}, forward_headers=['X-User'])).url
    for expected in ('1', REFUSAL):
        async with Client(StreamableHttpTransport(url, headers={'X-User': 'ada'}), mode='legacy') as connected:
            assert expected in await execute(connected, 'office_count')
        projects.append('west')


async def test_each_conversation_that_has_written_to_a_users_process_is_told(log, kill):
    async def count(chat):
        return (await run(gateway, *FIRST, user_id='ada', conversation_id=chat)).answers[0]

    async with GatewayToolset({'office': small_stdio(f'log={log}')}) as gateway:
        assert await count('one') == 1
        await kill()
        assert [await count(chat) for chat in ('two', 'two', 'one', 'one', 'three')] == [REFUSAL, 1, REFUSAL, 2, 3]


async def test_a_run_in_another_thread_of_an_open_gateway_is_told():
    async with GatewayToolset({'office': small_stdio()}) as gateway:
        await run(gateway, *FIRST, user_id='ada')
        assert (await asyncio.to_thread(asyncio.run, run(gateway, *FIRST, user_id='ada'))).answers == [REFUSAL]


async def test_a_strangers_write_outside_a_run_says_that_its_session_has_ended():
    async with GatewayToolset({'office': small_stdio('text')}) as gateway:
        first, note = (await gateway.call('office_count', deps=User())).content
    assert (first.text, 'session has ended with this call' in note.text) == ('1', True)
