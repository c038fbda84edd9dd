"""Makes what a script prints or returns fit for the model.

A script gets whole results, and may pass them on, in this call or in a later one. So once a gateway has answered a
script, the output of the run's scripts is treated as that gateway's own results are.
"""

from __future__ import annotations

from collections.abc import Awaitable
from dataclasses import dataclass, field, replace
from typing import Any, cast

from pydantic_ai import RunContext, ToolDefinition, ToolReturn
from pydantic_ai.exceptions import ToolFailedError, ToolRetryError

from ..._utils import Memo
from ...core.results import cut_value
from .content import for_model
from .conversion import as_tool_return
from .file_limits import files_of_step


@dataclass
class _Scripts:
    """What the gateways have said to one run's scripts."""

    limits: set[int | None] = field(default_factory=set[int | None])
    """The `max_result_chars` of each."""

    notes: list[str] = field(default_factory=list[str])
    """Their notes for the model, which go with the next output."""

    async def cut(self, value: Any) -> Any:
        async def remedy(_: str) -> str:
            return 'Have the script print and return less.'

        return await cut_value(value, min(filter(None, self.limits), default=None), remedy)

    def with_notes(self, shown: Any) -> Any:
        notes, self.notes = self.notes, []
        return [*(cast(list[Any], shown) if isinstance(shown, list) else [shown]), *notes] if notes else shown


_runs = Memo[str | None, _Scripts](4_096)


def hold_to(ctx: RunContext[Any], limit: int | None) -> None:
    """Note that a script of this run has called a gateway with this limit."""
    _runs.get(ctx.run_id, _Scripts).limits.add(limit)


def with_note(value: Any, note: str) -> ToolReturn[Any]:
    """A script's value, with words for the model where the script does not get them, and a durable step keeps them."""
    returned = as_tool_return(value)
    return replace(returned, metadata={**(returned.metadata or {}), 'mcp_gateway_note': {'version': 1, 'text': note}})


async def fitted(ctx: RunContext[Any], tool: ToolDefinition, outcome: Awaitable[Any]) -> Any:
    """Wait for any tool's result. If the tool runs a script, make its output or its failure fit."""
    if 'code_arg_name' not in (tool.metadata or {}):  # PydanticAI's mark of a tool that takes a program.
        match value := await outcome:
            case ToolReturn(metadata={'mcp_gateway_note': {'version': 1, 'text': str(note)}}):
                _runs.get(ctx.run_id, _Scripts).notes.append(note)
            case _:
                pass
        return cast(Any, value)

    scripts = _runs.get(ctx.run_id, _Scripts)
    try:
        value = await outcome
    except (ToolRetryError, ToolFailedError) as failure:  # It repeats what the script has printed.
        part = failure.tool_retry if isinstance(failure, ToolRetryError) else failure.tool_failed
        part.content = scripts.with_notes(await scripts.cut(part.content))
        raise
    if not scripts.limits:
        return value
    returned = as_tool_return(await scripts.cut(for_model(value, ctx.model, ctx.messages, files_of_step(ctx))))
    return replace(returned, return_value=scripts.with_notes(returned.return_value))
