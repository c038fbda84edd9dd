"""An engine that retries a step repeats no write, however the gateway came to be in that step."""

import subprocess
import sys
import traceback
from pathlib import Path
from types import SimpleNamespace

import pytest
from pydantic_ai.durable_exec import DurableRunContext
from pydantic_ai.durable_exec.temporal import TemporalDurability
from pydantic_ai.durable_exec.temporal._operation_backend import TemporalOperationBackend
from pydantic_ai.toolsets import DynamicToolset
from temporalio import activity

from pydantic_ai_mcp_gateway import ConfigurationError, GatewayToolset
from tests.support.model import context, use
from tests.support.replayable import fail_after_first_call
from tests.support.servers import office

INTERRUPTED = 'The call of office_send_invoice was interrupted. The outcome is unknown'


def failing_once(server):
    return GatewayToolset({'office': server}, id='gateway', process_tool_call=fail_after_first_call())


@pytest.mark.parametrize('from_factory', [False, True])
async def test_temporal_repeats_no_write(durably, from_factory):
    gateway = failing_once(server := office())
    toolset = DynamicToolset(lambda ctx: gateway.renamed({}), id='factory') if from_factory else gateway
    (answer,) = (await durably([toolset], *use('office_send_invoice', customer='a'))).answers
    assert answer.startswith(INTERRUPTED)
    assert len(server.writes) == 1


async def test_a_read_is_repeated(durably):
    assert (await durably([failing_once(office())], *use('office_repeat', text='a'))).answers == ['a']


def test_dbos_repeats_no_write_of_a_gateway_that_a_factory_has_wrapped(host, tmp_path):
    upstream = host()
    command = [sys.executable, '-m', 'tests.support.retried_app', upstream.url, tmp_path / 'dbos.sqlite']
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2], timeout=200)
    assert len(upstream.server.writes) == 1, done.stderr
    assert done.stdout.startswith(INTERRUPTED), done.stderr


async def test_in_a_step_of_an_unknown_engine_only_reads_are_sent():
    gateway = GatewayToolset({'office': (server := office())})
    carried = DurableRunContext.serialize_run_context(context())
    ctx = DurableRunContext(None, **carried, tracer=context().tracer)
    assert await gateway.call_tool('office_repeat', {'text': 'a'}, ctx, None) == 'a'
    with pytest.raises(ConfigurationError, match='cannot tell whether this durable step has been tried before'):
        await gateway.call_tool('office_send_invoice', {'customer': 'a'}, ctx, None)
    assert server.writes == []


async def test_an_engine_that_does_not_count_attempts_sends_only_reads(durably, monkeypatch):
    monkeypatch.delattr(TemporalOperationBackend, 'execution_attempt')
    server = office()
    assert (await durably([GatewayToolset({'office': server}, id='gateway')], *use('office_repeat', text='a'))).answers
    with pytest.raises(Exception) as raised:
        await durably([GatewayToolset({'office': server}, id='gateway')], *use('office_send_invoice', customer='a'))
    assert 'Temporal does not say whether a step is a retry' in ''.join(traceback.format_exception(raised.value))
    assert server.writes == []


async def test_hatchets_own_count_is_used(durably, monkeypatch):
    """Hatchet needs a server of its own, so Temporal stands in for it."""
    hatchet = property(
        lambda _: SimpleNamespace(current_context=SimpleNamespace(attempt_number=activity.info().attempt))
    )
    monkeypatch.delattr(TemporalOperationBackend, 'execution_attempt')
    monkeypatch.setattr(TemporalDurability, 'engine_name', 'Hatchet')
    monkeypatch.setattr(TemporalDurability, 'hatchet', hatchet, raising=False)
    (answer,) = (await durably([failing_once(server := office())], *use('office_send_invoice', customer='a'))).answers
    assert (answer.startswith(INTERRUPTED), len(server.writes)) == (True, 1)
