"""Why a call paused its run. PydanticAI resumes after a sign-in and after an approval in the same way.

The reason is written into the `metadata` of the response that made the call, so that it travels with the history.
"""

from __future__ import annotations

from collections.abc import Generator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, Literal

from pydantic_ai import ModelResponse, RunContext
from pydantic_ai.exceptions import ApprovalRequired, UserError

from .. import _compat

Reason = Literal['approval', 'sign_in']

_KEY = 'mcp_gateway_pauses'


def note(ctx: RunContext[Any], reason: Reason) -> None:
    """Write it down. The response is replaced, not changed, so the history that the run began with stays as it was."""
    if (position := _position(ctx)) is not None and _compat.can_change_history(ctx):
        response = ctx.messages[position]
        pauses = {'version': 1, 'calls': {**_reasons(response.metadata), ctx.tool_call_id: reason}}
        ctx.messages[position] = replace(response, metadata={**(response.metadata or {}), _KEY: pauses})


def reason_for(ctx: RunContext[Any]) -> Reason | None:
    """As the metadata that the application has handed back has it, or else the history."""
    match ctx.tool_call_metadata:
        case {'sign_in': _}:
            return 'sign_in'
        case {'tool': _, 'arguments': _} | {'signed_in': True}:
            return 'approval'
        case _:
            position = _position(ctx)
            return None if position is None else _reasons(ctx.messages[position].metadata).get(ctx.tool_call_id)


@contextmanager
def unapproved_after_sign_in(ctx: RunContext[Any]) -> Generator[RunContext[Any]]:
    """The context for hooks and wrappers, which would take a resume after a sign-in for their own approval."""
    if not (ctx.tool_call_approved and reason_for(ctx) == 'sign_in'):
        yield ctx
        return
    try:
        yield replace(ctx, tool_call_approved=False)
    except ApprovalRequired as pause:
        if 'sign_in' not in (pause.metadata or {}):
            note(ctx, 'approval')
            pause.metadata = {**(pause.metadata or {}), 'signed_in': True}
        raise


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
