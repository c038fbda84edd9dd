"""Why a call paused its run. PydanticAI resumes after a sign-in and after an approval in the same way.

The reason is written into the `metadata` of the response that made the call, so that it travels with the history.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

from pydantic_ai import ModelResponse, RunContext
from pydantic_ai.exceptions import UserError

Reason = Literal['approval', 'sign_in']

_KEY = 'mcp_gateway_pauses'


def note(ctx: RunContext[Any], reason: Reason) -> None:
    """Write it down. The response is replaced, not changed, so the history that the run began with stays as it was."""
    if (position := _position(ctx)) is not None:
        response = ctx.messages[position]
        pauses = {'version': 1, 'calls': {**_reasons(response.metadata), ctx.tool_call_id: reason}}
        ctx.messages[position] = replace(response, metadata={**(response.metadata or {}), _KEY: pauses})


def was_for_approval(ctx: RunContext[Any]) -> bool:
    """Whether there is proof of that: in the metadata that the application has handed back, or in the history."""
    match ctx.tool_call_metadata:
        case {'sign_in': _}:
            return False
        case {'tool': _, 'arguments': _}:
            return True
        case _:
            position = _position(ctx)
            return (
                position is not None and _reasons(ctx.messages[position].metadata).get(ctx.tool_call_id) == 'approval'
            )


def _position(ctx: RunContext[Any]) -> int | None:
    with suppress(UserError):  # A Temporal activity has no messages.
        for position, message in reversed(list(enumerate(ctx.messages))):
            if isinstance(message, ModelResponse) and any(
                it.tool_call_id == ctx.tool_call_id for it in message.tool_calls
            ):
                return position
    return None


def _reasons(metadata: dict[str, Any] | None) -> dict[Any, Any]:
    match (metadata or {}).get(_KEY):
        case {'version': 1, 'calls': {**calls}}:
            return calls
        case _:
            return {}
