"""Where a call comes from: the model itself, a script that it has written, or a tool that calls others for it.

Code mode and a tool bridge dispatch calls from inside a tool of their own. The history shows which is which: a script's
call has an ID that no call of the model has, and a bridge's call shares the ID of the model's call of the bridge.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal

from pydantic import BaseModel
from pydantic_ai import RunContext
from pydantic_ai.exceptions import UserError
from pydantic_ai.toolsets import AbstractToolset, ToolsetTool, WrapperToolset

from ... import _compat
from ..pauses.pause_records import call_of_the_model, messages_of
from ..results.script_output import HasResultLimit

BRIDGE_CALL = 'tool_bridge.tool_call'
"""The `tool_kind` of the tool through which the harness's `ToolBridge` calls others."""


class Origin(BaseModel, frozen=True):
    """What follows from where a call comes from. Engines store it among a step's arguments."""

    version: Literal[1] = 1

    made_by: Literal['model', 'script', 'bridge'] = 'model'
    """A script gets the whole result, and no model does. Only the result of the model's own call can load a tool."""

    can_ask: bool = True
    """Whether a question can reach a person. A run cannot pause inside another tool, so that takes a handler."""


_THE_MODEL = Origin()


def origin_of(ctx: RunContext[Any]) -> Origin:
    """The origin of the current call. Where nothing shows it, the call is the model's own."""
    with suppress(UserError):  # The application's own `serialize_run_context` may have left the field out.
        match ctx.tool_call_metadata:
            case {'mcp_gateway_origin': carried}:
                return Origin.model_validate(carried)
            case _:
                pass
    if ctx.tool_call_id is None or not messages_of(ctx):
        return _THE_MODEL
    call = call_of_the_model(ctx)
    if call is not None and call.tool_kind != BRIDGE_CALL:
        return _THE_MODEL
    return Origin(made_by='script' if call is None else 'bridge', can_ask=_compat.has_deferred_call_handler(ctx))


def carried_into_step(ctx: RunContext[Any]) -> RunContext[Any]:
    """A context for a durable step that says where the call comes from, since the step may not have the history."""
    if (origin := origin_of(ctx)) == _THE_MODEL:
        return ctx
    return replace(
        ctx, tool_call_metadata={**(ctx.tool_call_metadata or {}), 'mcp_gateway_origin': origin.model_dump()}
    )


@dataclass
class OriginCarrier(WrapperToolset[Any], HasResultLimit):
    """Sits around a durable engine's toolset for a gateway, and sends each call's origin into its step."""

    max_result_chars: int | None

    def apply(self, visitor: Callable[[AbstractToolset[Any]], None]) -> None:
        visitor(self)
        super().apply(visitor)

    async def call_tool(
        self, name: str, tool_args: dict[str, Any], ctx: RunContext[Any], tool: ToolsetTool[Any]
    ) -> Any:
        if ctx.in_durable_context:
            ctx = carried_into_step(ctx)
        return await self.wrapped.call_tool(name, tool_args, ctx, tool)
