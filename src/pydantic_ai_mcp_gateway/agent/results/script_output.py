"""Makes what a script prints or returns fit for the model.

A script gets whole results, and may pass them on, in this call or in a later one. So its output is treated as the
results of the gateways that it can call are.
"""

from __future__ import annotations

from collections.abc import Awaitable
from dataclasses import replace
from typing import Any, cast

from pydantic_ai import RunContext, ToolDefinition, ToolReturn
from pydantic_ai.exceptions import ToolFailedError, ToolRetryError

from ..._utils import Memo
from ...core.results import cut_value
from .content import for_model
from .conversion import as_tool_return
from .file_limits import files_of_step

_notes = Memo[tuple[str | None, ...], list[str]](4_096)
"""By run, the gateways' notes for the model, which go with the next output of a script."""


class HasResultLimit:
    """Marks the toolset that stands for a gateway in a run."""

    max_result_chars: int | None


def with_note(value: Any, note: str) -> ToolReturn[Any]:
    """A script's value, with a note for the model in its metadata. No script gets that, and a durable step keeps it."""
    returned = as_tool_return(value)
    return replace(returned, metadata={**(returned.metadata or {}), 'mcp_gateway_note': {'version': 1, 'text': note}})


async def fitted(ctx: RunContext[Any], tool: ToolDefinition, outcome: Awaitable[Any]) -> Any:
    """Wait for any tool's result. If the tool runs a script, make its output or its failure fit."""
    if 'code_arg_name' not in (tool.metadata or {}):  # PydanticAI's mark of a tool that takes a program.
        match value := await outcome:
            case ToolReturn(metadata={'mcp_gateway_note': {'version': 1, 'text': str(note)}}):
                _notes_of(ctx).append(note)
            case _:
                pass
        return cast(Any, value)

    if not (limits := _limits_behind(ctx, tool)):
        return await outcome
    limit = min(filter(None, limits), default=None)
    try:
        value = await outcome
    except (ToolRetryError, ToolFailedError) as failure:  # It repeats what the script has printed.
        part = failure.tool_retry if isinstance(failure, ToolRetryError) else failure.tool_failed
        part.content = _with_notes(ctx, await cut_value(part.content, limit, _remedy))
        raise
    value = for_model(value, ctx.model, ctx.messages, files_of_step(ctx))
    returned = as_tool_return(await cut_value(value, limit, _remedy))
    return replace(returned, return_value=_with_notes(ctx, returned.return_value))


def _limits_behind(ctx: RunContext[Any], tool: ToolDefinition) -> list[int | None]:
    """The `max_result_chars` of each gateway that the tool's own toolset wraps."""
    toolsets: list[object] = []
    if ctx.tool_manager is not None and (offered := (ctx.tool_manager.tools or {}).get(tool.name)) is not None:
        offered.toolset.apply(toolsets.append)
    return [it.max_result_chars for it in toolsets if isinstance(it, HasResultLimit)]


async def _remedy(_: str) -> str:
    return 'Have the script print and return less.'


def _notes_of(ctx: RunContext[Any]) -> list[str]:
    """An application may give one run ID to two users' runs."""
    return _notes.get((ctx.run_id, ctx.conversation_id, ctx.user_id), list)


def _with_notes(ctx: RunContext[Any], shown: Any) -> Any:
    notes = _notes_of(ctx)
    if notes:
        shown = [*(cast(list[Any], shown) if isinstance(shown, list) else [shown]), *notes]
        notes.clear()
    return shown
