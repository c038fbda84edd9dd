"""The pool under calls, cancellations, evictions and restarts, interleaved at random."""

import asyncio
import os
import signal
import tempfile
from contextlib import suppress
from pathlib import Path

from hypothesis import HealthCheck, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule, run_state_machine_as_test

from pydantic_ai_mcp_gateway import GatewayToolset, Limits, Upstream, UpstreamError
from tests.support.model import context, events, is_running, user_header
from tests.support.servers import small_stdio

USERS = st.sampled_from(['ada', 'bo', 'cy', 'di'])


def test_the_pool_keeps_its_promises(host):
    upstream = host(era='session')

    @seed(20260728)
    class Machine(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            upstream.server.writes.clear()
            self.folder = tempfile.TemporaryDirectory()
            self.log = Path(self.folder.name) / 'log'
            local = Upstream(small_stdio(f'log={self.log}'), env=lambda ctx: {'WHO': ctx.deps.name})
            self.gateway = GatewayToolset(
                {'office': upstream.url, 'local': local},
                headers=user_header,
                tool_error_behavior='error',
                limits=Limits(max_connections=3, max_processes=2),
            )
            self.loop, self.calls, self.disturbed = asyncio.new_event_loop(), [], False
            self.loop.run_until_complete(self.gateway.__aenter__())

        def start(self, user, tool, arguments, expected):
            ctx = context(user, conversation_id='one')
            self.calls.append((self.loop.create_task(self.gateway.call_tool(tool, arguments, ctx, None)), expected))

        @rule(user=USERS)
        def write(self, user):
            customer = f'{user}:{len(self.calls)}'
            self.start(user, 'office_send_invoice', {'customer': customer}, f'sent to {customer}')

        @rule(user=USERS)
        def read_from_a_process(self, user):
            self.start(user, 'local_getenv', {'name': 'WHO'}, user)

        @rule(seconds=st.sampled_from([0, 0.002, 0.02, 0.08]))
        def let_things_happen(self, seconds):
            self.loop.run_until_complete(asyncio.sleep(seconds))

        @precondition(lambda self: self.calls)
        @rule(which=st.integers(0, 3))
        def cancel(self, which):
            self.calls[-1 - which % len(self.calls)][0].cancel()

        @rule()
        def restart(self):
            self.disturbed = True
            upstream.restart()

        @rule()
        def kill(self):
            self.disturbed = True
            for pid in self.running()[:1]:
                with suppress(ProcessLookupError):
                    os.kill(int(pid), signal.SIGKILL)

        def running(self):
            return [pid for pid in events(self.log, 'start') if is_running(pid)]

        @invariant()
        def processes_are_bounded(self):
            assert len(self.running()) <= 2

        @invariant()
        def each_write_ran_at_most_once_and_as_its_own_user(self):
            writes = list(upstream.server.writes)
            assert len(set(writes)) == len(writes)
            assert all(customer.startswith(f'{user}:') for customer, user in writes)

        def teardown(self):
            async def finish():
                async with asyncio.timeout(40):
                    outcomes = await asyncio.gather(*(task for task, _ in self.calls), return_exceptions=True)
                    await self.gateway.__aexit__()
                return outcomes, asyncio.all_tasks() - {asyncio.current_task()}

            outcomes, leaked = self.loop.run_until_complete(finish())
            self.loop.run_until_complete(self.loop.shutdown_asyncgens())
            self.loop.close()
            running = self.running()
            self.folder.cleanup()
            assert (leaked, running) == (set(), [])
            for outcome, (_, expected) in zip(outcomes, self.calls, strict=True):
                excused = isinstance(outcome, asyncio.CancelledError) or (
                    self.disturbed and isinstance(outcome, UpstreamError)
                )
                assert excused or outcome == expected
            self.each_write_ran_at_most_once_and_as_its_own_user()

    options = settings(
        max_examples=12, stateful_step_count=25, deadline=None, database=None, suppress_health_check=list(HealthCheck)
    )
    run_state_machine_as_test(Machine, settings=options)
