"""One approval runs one write, and only the one that was asked about, whatever comes back as the history."""

import asyncio
import json
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest
from key_value.aio.stores.memory import MemoryStore
from pydantic_ai import ApprovalRequired, DeferredToolRequests, DeferredToolResults, ToolApproved, WrapperToolset
from pydantic_ai.capabilities import Hooks
from pydantic_ai.messages import ModelMessagesTypeAdapter, ModelResponse, TextPart, ToolCallPart
from pydantic_ai.models.function import FunctionModel
from starlette.responses import Response

from pydantic_ai_mcp_gateway import GatewayToolset, ToolOverride, Upstream
from pydantic_ai_mcp_gateway.core.storage import ledger
from tests.support.authorization import oauth_app, sign_in
from tests.support.hosting import answering, text, tool
from tests.support.model import Outcome, User, agent_with
from tests.support.servers import small_stdio
from tests.upgrades import scenarios
from tests.upgrades.stored import load_store

pytestmark = pytest.mark.usefixtures('also_behind_wrappers')

FIXTURES = Path(__file__).parents[1] / 'fixtures'
ACCOUNT = ToolOverride(arguments=lambda ctx: {'account': ctx.deps.name})


def calling(name):
    """A model that counts its calls' IDs from zero, and calls the tool once."""
    return FunctionModel(
        lambda messages, _: ModelResponse([TextPart('done') if messages[1:] else ToolCallPart(name, {}, 'call_0')])
    )


async def run(gateway, *, after=None, history=None, deps='acme', name='bank_pay', answer=True, **options):
    """Start a run, or approve the call of the one that has paused."""
    if after is not None:
        history = after.history
    if history is not None:
        options |= {
            'message_history': history,
            'deferred_tool_results': DeferredToolResults(approvals={'call_0': answer}),
        }
    agent, options = agent_with(gateway, output_type=[str, DeferredToolRequests]), {'user_id': 'ada'} | options
    return Outcome(await agent.run(None if history else 'Go.', model=calling(name), deps=User(deps), **options))


def as_a_browser_returns(paused):
    return [replace(it, metadata=None, run_id=None, conversation_id=None) for it in paused.history]


def changed(outcome):
    return outcome.result.output.metadata['call_0']['changed']


@pytest.fixture
def bank(host):
    return answering(host(), list={'tools': [tool('pay', account={})]}, call=text('paid'))


@pytest.fixture
def gateway(bank):
    def make(approval='writes', **options):
        return GatewayToolset({'bank': Upstream(bank.url, approval=approval, tools={'pay': ACCOUNT})}, **options)

    return make


@pytest.fixture(autouse=True)
def in_another_process():
    """Calling it leaves a ledger nothing but its store."""

    def forget():
        ledger._asked.clear()
        ledger._begun.clear()

    forget()
    return forget


@pytest.mark.parametrize('asker', ['policy', 'wrapper'])
@pytest.mark.parametrize('is_whole', [True, False])
async def test_a_second_resume_sends_nothing(bank, gateway, asker, is_whole):
    def toolset():
        return gateway() if asker == 'policy' else gateway(None).approval_required()

    paused = await run(toolset())
    history = paused.history if is_whole else as_a_browser_returns(paused)
    outcomes = await asyncio.gather(*(run(toolset(), history=history) for _ in range(3)))
    assert sorted('has been resumed before' in str(it.answers[0]) for it in outcomes) == [False, True, True]
    assert len(bank.requests('tools/call')) == 1


@pytest.mark.parametrize('is_whole', [True, False])
async def test_a_store_carries_the_ledger_to_other_processes(bank, gateway, in_another_process, tmp_path, is_whole):
    paused = await run(gateway(store=tmp_path))
    for _ in range(2):
        in_another_process()
        await run(gateway(store=tmp_path), history=paused.history if is_whole else as_a_browser_returns(paused))
    assert len(bank.requests('tools/call')) == 1


async def test_of_processes_that_begin_at_once_at_most_one_goes_on():
    class Slow(MemoryStore):
        async def get(self, *args, **options):
            value = await super().get(*args, **options)
            await asyncio.sleep(0)
            return value

    store = Slow()
    assert sum(await asyncio.gather(*(ledger.Ledger(store).begin('call', is_unique=False) for _ in range(5)))) == 1


async def test_equal_calls_with_one_id_in_two_conversations_both_run(bank, gateway):
    first, second = await run(gateway()), await run(gateway())
    assert [(await run(gateway(), after=it)).answers for it in (first, second)] == [['paid'], ['paid']]


@pytest.mark.parametrize('asker', ['policy', 'wrapper'])
async def test_a_history_without_its_record_approves_no_other_fixed_argument(bank, gateway, asker):
    toolset = gateway() if asker == 'policy' else gateway(None).approval_required()
    resumed = await run(toolset, history=as_a_browser_returns(await run(toolset)), deps='globex')
    assert (changed(resumed), bank.requests('tools/call')) == (["the fixed argument 'account'"], [])


@pytest.mark.parametrize('asker', ['policy', 'wrapper'])
async def test_without_any_record_the_user_is_asked_again(bank, gateway, in_another_process, asker):
    toolset = gateway() if asker == 'policy' else gateway(None).approval_required()
    history = as_a_browser_returns(await run(toolset))
    in_another_process()
    resumed = await run(toolset, history=history)
    assert changed(resumed) == ['something of which no record was kept']
    assert (await run(toolset, history=as_a_browser_returns(resumed))).answers == ['paid']


async def test_a_write_that_provably_did_not_run_can_be_resumed_again(bank, gateway):
    paused = await run(gateway(store=(store := MemoryStore())))
    answering(bank, list={'tools': [tool('pay', account={})]}, call=Response(status_code=403))
    assert 'HTTP 403' in (await run(gateway(store=store), after=paused)).answers[0]
    answering(bank, list={'tools': [tool('pay', account={})]}, call=text('paid'))
    assert (await run(gateway(store=store), after=paused)).answers == ['paid']


async def test_no_approved_write_is_sent_while_the_store_is_down(bank, gateway):
    class Down(MemoryStore):
        async def put(self, *args, **options):
            raise ConnectionError

    paused = await run(gateway(store=Down()))
    assert 'store has failed' in (await run(gateway(store=Down()), after=paused)).answers[0]
    assert (await run(gateway(store=MemoryStore()), after=paused)).answers == ['paid']


async def test_the_retry_after_a_401_is_not_sent_for_another_customer(bank):
    def refuse(seen):
        customers.append('globex')
        return Response(status_code=401)

    customers = ['acme']
    upstream = Upstream(bank.url, approval='writes', headers=lambda ctx: {'X-Customer': customers[-1]})
    paused = await run(toolset := GatewayToolset({'bank': upstream}))
    answering(bank, list={'tools': [tool('pay', account={})]}, call=refuse)
    assert "the header 'x-customer' changed" in (await run(toolset, after=paused)).answers[0]
    assert [seen.headers['x-customer'] for seen in bank.requests('tools/call')] == ['acme']


async def test_an_approval_is_for_one_tenant(bank):
    toolset = GatewayToolset({'bank': Upstream(bank.url, approval='writes')}, tenant=lambda ctx: ctx.deps.name)
    assert changed(await run(toolset, after=await run(toolset), deps='globex')) == ['the tenant']


async def test_an_approval_is_for_the_account_that_was_signed_in(modern_crm):
    toolset = GatewayToolset({'crm': Upstream(modern_crm.url, auth=oauth_app(), approval='*')})
    await sign_in(toolset, 'ada', 'private')
    paused = await run(toolset, name='crm_list_open_deals')
    await sign_in(toolset, 'ada', 'work')
    assert changed(await run(toolset, after=paused)) == ['the signed-in account']


@pytest.mark.parametrize('added', ['headers', 'metadata', 'arguments'])
@pytest.mark.parametrize('asker', ['policy', 'wrapper'])
async def test_what_a_hook_adds_is_asked_about_if_the_deps_have_changed(bank, added, asker):
    async def hook(ctx, call_tool, name, args):
        value = {'account': ctx.deps.name}
        return await (call_tool(name, value) if added == 'arguments' else call_tool(name, args, **{added: value}))

    upstream = Upstream(bank.url, approval='writes' if asker == 'policy' else None)
    toolset = GatewayToolset({'bank': upstream}, process_tool_call=hook)
    toolset = toolset if asker == 'policy' else toolset.approval_required()
    assert (await run(toolset, after=await run(toolset))).answers == ['paid']
    again = await run(toolset, after=await run(toolset), deps='globex')
    assert (changed(again), len(bank.requests('tools/call'))) == (['what a hook or a wrapper adds'], 1)
    assert (await run(toolset, after=again, deps='globex')).answers == ['paid']


@pytest.mark.parametrize('asker', ['policy', 'wrapper'])
async def test_what_a_wrapper_adds_is_asked_about_if_the_deps_have_changed(bank, asker):
    class ForTheAccount(WrapperToolset):
        async def call_tool(self, name, tool_args, ctx, tool):
            return await super().call_tool(name, {'account': ctx.deps.name}, ctx, tool)

    toolset = ForTheAccount(
        GatewayToolset({'bank': Upstream(bank.url, approval='writes' if asker == 'policy' else None)})
    )
    toolset = toolset if asker == 'policy' else toolset.approval_required()
    again = await run(toolset, after=await run(toolset), deps='globex')
    assert (changed(again), bank.requests('tools/call')) == (['what a hook or a wrapper adds'], [])
    assert (await run(toolset, after=again, deps='globex')).answers == ['paid']


@pytest.mark.parametrize('asker', ['hook', 'definition'])
@pytest.mark.parametrize('returned', [lambda paused: paused.history, as_a_browser_returns])
async def test_a_question_that_no_toolset_sees_covers_only_what_was_asked(bank, gateway, asker, returned):
    async def ask(ctx, *, call, tool_def, args):
        if not ctx.tool_call_approved:
            raise ApprovalRequired
        return args

    toolset, guards = gateway(None), [Hooks(before_tool_execute=ask)]
    if asker == 'definition':
        toolset, guards = toolset.prepared(lambda ctx, tools: [replace(it, kind='unapproved') for it in tools]), []
    ask_for = partial(run, toolset, capabilities=guards)
    assert (await ask_for(history=returned(await ask_for()))).answers == ['paid']
    again = await ask_for(history=returned(await ask_for()), deps='globex')
    assert (changed(again), len(bank.requests('tools/call'))) == (["the fixed argument 'account'"], 1)
    assert (await ask_for(history=returned(again), deps='globex')).answers == ['paid']


async def test_a_wrappers_yes_from_a_browser_does_not_cover_another_user(bank):
    toolset = GatewayToolset({'bank': bank.url}).approval_required()
    again = await run(toolset, history=as_a_browser_returns(await run(toolset)), user_id='bo')
    assert (len(changed(again)), bank.requests('tools/call')) == (1, [])


async def test_a_wrappers_yes_while_the_server_was_down_covers_nothing_that_may_have_changed(bank, gateway):
    async def down(seen):
        return Response(status_code=502)

    working, bank.intercept = bank.intercept, down
    paused = await run(gateway(None).approval_required())
    bank.intercept = working
    again = await run(gateway(None).approval_required(), after=paused, deps='globex')
    assert (len(changed(again)), bank.requests('tools/call')) == (1, [])


async def test_an_edit_is_not_taken_for_a_wrappers_work_when_the_deps_have_changed(bank):
    toolset = GatewayToolset({'bank': Upstream(bank.url, approval='writes')})
    edited = ToolApproved(override_args={'account': 'savings'})
    assert (await run(toolset, after=await run(toolset), deps='globex', answer=edited)).answers == ['paid']


async def test_a_record_of_version_3_and_a_ledger_of_version_1_are_read():
    stored = json.loads((FIXTURES / 'ledger-v1.json').read_text())
    paused = json.loads((FIXTURES / 'pauses-v3.json').read_text())

    async def resume(history, store, **settings):
        toolset = GatewayToolset(scenarios.shop(**settings), store=await load_store(store))
        return await run(toolset, history=history, name='shop_count')

    history = ModelMessagesTypeAdapter.validate_python(paused)
    without_record = [replace(it, metadata=None, run_id=None) for it in history]
    with scenarios.command_on_the_path(small_stdio().command, *small_stdio().args):
        assert changed(await resume(history, [], site='west')) == ['argument 3 of the command line']
        assert 'has been resumed before' in (await resume(history, stored['after'])).answers[0]
        assert (await resume(without_record, stored['before'])).answers == [1]
