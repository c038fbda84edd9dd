"""Keeps a durable engine's retry of a step from sending a write a second time."""

from __future__ import annotations

import sys
from typing import Any

from pydantic_ai import RunContext
from pydantic_ai.durable_exec import BaseDurabilityCapability, DurableRunContext
from pydantic_ai.exceptions import ToolFailed

from .. import _compat
from ..catalog import CatalogTool
from ..errors import ConfigurationError
from .calls import ToolCall
from .selection import capabilities_of


class RetryAwareCall(ToolCall):
    """A call that may be in a durable step. It sends no write in a retry, since an earlier attempt may have sent it."""

    async def _before_send(self, tool: CatalogTool) -> None:
        if not tool.repeatable and _attempt(self.ctx, tool) > 1:
            raise ToolFailed(
                f'The call of {tool.name} was interrupted. '
                'The outcome is unknown: the call may have run, so check before you repeat it.'
            )
        await super()._before_send(tool)


def _attempt(ctx: RunContext[Any], tool: CatalogTool) -> int:
    """Which attempt at the current durable step this is. Outside a step, it is the first."""
    for capability in capabilities_of(ctx):
        if isinstance(capability, BaseDurabilityCapability):
            return _compat.execution_attempt(capability)  # pyright: ignore[reportUnknownArgumentType]
    if not isinstance(ctx, DurableRunContext):
        return 1
    # PydanticAI's deprecated `TemporalAgent` runs steps without a capability. Temporal is loaded if it is in use.
    activity = sys.modules.get('temporalio.activity')
    if activity is not None and activity.in_activity():
        return activity.info().attempt
    raise ConfigurationError(
        f'{tool.name} was not called, because the gateway cannot tell whether this durable step has been tried before. '
        "Put the engine's durability capability on the agent."
    )
