"""Makes what a script prints or returns fit for the model.

A script gets whole results, and may pass them on, in this call or in a later one. So once a gateway has answered a
script, the output of the run's scripts is treated as that gateway's own results are.
"""

from __future__ import annotations

from collections.abc import Awaitable
from typing import Any

from pydantic_ai import RunContext, ToolDefinition
from pydantic_ai.exceptions import ToolRetryError

from ..._utils import Memo
from ...core.results import cut_value
from .content import for_model
from .file_limits import files_of_step

_limits = Memo[str | None, set[int | None]](4_096)
"""By run, the `max_result_chars` of the gateways that have answered its scripts."""


def hold_to(ctx: RunContext[Any], limit: int | None) -> None:
    """Note that a script of this run has called a gateway with this limit."""
    _limits.get(ctx.run_id, set).add(limit)


def runs_code(tool: ToolDefinition) -> bool:
    """Whether the tool declares, in PydanticAI's way, that it takes a program."""
    return 'code_arg_name' in (tool.metadata or {})


async def fitted(ctx: RunContext[Any], output: Awaitable[Any]) -> Any:
    """Wait for a script's output or its failure, and make either fit."""
    limits = _limits.get(ctx.run_id, set)
    try:
        value = await output
    except ToolRetryError as failure:  # It repeats what the script has printed.
        failure.tool_retry.content = await _cut(failure.tool_retry.content, limits)
        raise
    return await _cut(for_model(value, ctx.model, ctx.messages, files_of_step(ctx)), limits) if limits else value


async def _cut(value: Any, limits: set[int | None]) -> Any:
    async def remedy(_: str) -> str:
        return 'Have the script print and return less.'

    return await cut_value(value, min(filter(None, limits), default=None), remedy)
