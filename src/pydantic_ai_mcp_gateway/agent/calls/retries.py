"""Keeps a durable engine from sending a write a second time when it runs a step again.

Engines count a step's retries. But after a crash or a failed flow, DBOS and Prefect start that count again. There, a
step leaves a note with its engine just before its first write. An engine's modules are loaded if it is in use.
"""

from __future__ import annotations

import sys
from typing import Any, cast

from pydantic_ai import RunContext
from pydantic_ai.durable_exec import BaseDurabilityCapability, DurableOperationBackend, DurableRunContext
from pydantic_ai.exceptions import ToolFailed

from ..._compat.capabilities import capabilities_of
from ..._utils import digest, object_token
from ...catalog import CatalogTool
from ...errors import ConfigurationError
from .tool_call import ToolCall

_NOTE = 'mcp-gateway-write-v1'
"""Stored. The start of a note's key. Its value names the execution of the step that has begun to write."""


class RetryAwareCall(ToolCall):
    """A call that may be in a durable step. It sends no write that an earlier run of the step may have sent."""

    async def _before_send(self, tool: CatalogTool) -> None:
        if not tool.repeatable and not await _may_write(self.ctx, tool):
            raise ToolFailed(
                f'The call of {tool.name} was interrupted. '
                'The outcome is unknown: the call may have run, so check before you repeat it.'
            )
        await super()._before_send(tool)


async def _may_write(ctx: RunContext[Any], tool: CatalogTool) -> bool:
    return _attempt(ctx, tool) == 1 and await _claim_dbos_step() and await _claim_prefect_task()


async def _claim_dbos_step() -> bool:
    """Note that this execution of the step writes, unless an earlier one has. Outside DBOS, none has."""
    dbos: Any = getattr(sys.modules.get('dbos'), 'DBOS', None)
    if dbos is None or dbos.step_status is None:
        return True
    key = f'{_NOTE}-{dbos.step_id}'
    execution = object_token(dbos.step_status)
    if (writer := await dbos.get_event_async(dbos.workflow_id, key, timeout_seconds=0)) is not None:
        return writer == execution
    await dbos.set_event_async(key, execution)
    return True


async def _claim_prefect_task() -> bool:
    """The same for Prefect, which knows a task again by its cache key. The note lies beside the task's result."""
    prefect: Any = sys.modules.get('prefect.context')
    if prefect is None or (task := prefect.TaskRunContext.get()) is None:
        return True
    cache_key = sys.modules['prefect.transactions'].get_transaction().key
    if cache_key is None:  # Caching is off, so only a flow's first run is known to repeat nothing.
        flow = prefect.FlowRunContext.get()
        return flow is None or flow.flow_run.run_count == 1
    key = f'{_NOTE}-{digest(str(task.task_run.flow_run_id), cache_key)}'
    execution = object_token(task)
    if await task.result_store.aexists(key):
        return (await task.result_store.aread(key)).result == execution
    await task.result_store.awrite(execution, key)
    return True


def _attempt(ctx: RunContext[Any], tool: CatalogTool) -> int:
    """Which attempt at the current durable step this is. Outside a step, it is the first."""
    for capability in capabilities_of(ctx):
        if isinstance(capability, BaseDurabilityCapability):
            return _execution_attempt(capability)  # pyright: ignore[reportUnknownArgumentType]
    if not isinstance(ctx, DurableRunContext):
        return 1
    raise ConfigurationError(
        f'{tool.name} was not called, because the gateway cannot tell whether this durable step has been tried before. '
        "Put the engine's durability capability on the agent."
    )


def _execution_attempt(engine: BaseDurabilityCapability[Any]) -> int:
    """Which attempt at the current step this is.

    Raises:
        ConfigurationError: The engine does not count attempts.
    """
    backend = engine.get_durable_operation_backend()
    if type(backend).execution_attempt is not DurableOperationBackend[Any].execution_attempt:  # That always says 1.
        return backend.execution_attempt()
    if engine.engine_name == 'Hatchet':  # It counts, but PydanticAI's backend does not ask it.
        return cast(Any, engine).hatchet.current_context.attempt_number
    raise ConfigurationError(
        f'A write was not sent, because {engine.engine_name} does not say whether a step is a retry, and could send '
        "it twice. Implement `execution_attempt` in the engine's `DurableOperationBackend`."
    )
