"""Runs agents on a real Temporal server. Workers keep no cache, so each step replays the whole workflow before it."""

import uuid
from contextlib import asynccontextmanager
from dataclasses import dataclass

from pydantic_ai import Agent, DeferredToolRequests
from pydantic_ai.durable_exec.temporal import PydanticAIPlugin, TemporalDurability
from temporalio import workflow
from temporalio.testing import WorkflowEnvironment
from temporalio.worker import Worker

from benchmarks import durable as benchmark
from pydantic_ai_mcp_gateway import GatewaySearch
from tests.support.model import Outcome
from tests.support.replayable import replayable
from tests.support.wrappers import WRAPPING

JOBS = {}


@asynccontextmanager
async def temporal_server():
    options = {'test_server_existing_path': str(benchmark.TEST_SERVER), 'plugins': [PydanticAIPlugin()]}
    async with await WorkflowEnvironment.start_time_skipping(**options) as environment:
        with environment.auto_time_skipping_disabled():
            yield environment


@workflow.defn(sandboxed=False, failure_exception_types=[Exception])
class Job:
    @workflow.run
    async def run(self) -> None:
        await JOBS[workflow.info().task_queue]()


async def in_workflow(temporal, job, activities):
    """Run an async function as a workflow, and return the events of its history."""
    JOBS[queue := uuid.uuid4().hex] = job
    async with Worker(
        temporal.client, task_queue=queue, workflows=[Job], activities=activities, max_cached_workflows=0
    ):
        handle = await temporal.client.start_workflow(Job.run, id=queue, task_queue=queue)
        await handle.result()
    del JOBS[queue]
    return (await handle.fetch_history()).events


@dataclass
class Recorded(Outcome):
    events: list = None

    @property
    def stored(self):
        return b''.join(event.SerializeToString() for event in self.events)

    @property
    def steps(self):
        names = (event.activity_task_scheduled_event_attributes.activity_type.name for event in self.events)
        return [name.rpartition('__')[2] for name in names if name]


def durable_runner(temporal):
    """Gives a function that runs scripted steps in a workflow. Calls that need approval get it."""

    async def run(toolsets, *steps, prompt='Go.', capabilities=(), history=None, **options):
        outcome = Recorded(None)
        agent = Agent(
            replayable(*steps, on_request=lambda _, info: outcome.requests.append(info)),
            name='test',
            toolsets=WRAPPING.toolsets(toolsets),
            output_type=[str, DeferredToolRequests],
            capabilities=[GatewaySearch(**options), *capabilities, *WRAPPING.capabilities(), TemporalDurability()],
        )

        async def job():
            outcome.result = await agent.run(prompt, message_history=history)
            if isinstance(asked := outcome.result.output, DeferredToolRequests):
                answers = asked.build_results(approve_all=True, metadata=asked.metadata)
                outcome.result = await agent.run(message_history=outcome.history, deferred_tool_results=answers)

        outcome.events = await in_workflow(temporal, job, TemporalDurability.from_agent(agent).temporal_activities)
        return outcome

    return run
