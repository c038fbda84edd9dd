"""Carries what a person was asked about from a paused run to its resume.

The record is written into the `metadata` of the response that made the call, so that it travels with the history. A
durable step cannot write there, so its record leaves in the metadata of the pause, and comes back in the call's.

A browser that holds the history may lose the record, so the gateway's `Ledger` has a copy.
"""

from __future__ import annotations

import uuid
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import fields, is_dataclass, replace
from enum import Enum
from typing import Any, cast

from pydantic import BaseModel, ValidationError
from pydantic_ai import ModelMessage, ModelResponse, RunContext, ToolCallPart
from pydantic_ai.durable_exec import DurableRunContext
from pydantic_ai.exceptions import ApprovalRequired, UserError

from ..._utils import digest, object_token
from ...caller import Caller
from ...core.approvals import Approval, digest_json
from ...core.storage.ledger import Ledger
from ...identity import keys, principal_of

_KEY = 'mcp_gateway_pauses'


class _Record(BaseModel):
    """Why one call is paused. Version 1 of the format has only the word `'approval'` or `'sign_in'` in its place."""

    id: str | None = None
    """The same for all the pauses of one call by the model, and for no other's. Version 2 has none."""

    call: str | None = None
    """A digest of the model's call, as the history had it."""

    approval: Approval | None
    """`None` where the call waits for a sign-in, and nobody has approved it."""

    is_edited: bool | None = None
    """See the function `is_edited`.

    It is set only on the way into a durable step, which may have no history to read.
    """


def approval_of(ctx: RunContext[Any]) -> Approval | None:
    """What the person has agreed to. It is `None` unless the call is being resumed after an approval."""
    if not ctx.tool_call_approved:
        return None
    if (record := _record_of(ctx)) is None:
        position = _position(ctx)
        is_from_a_browser = position is not None and ctx.messages[position].run_id is None
        return Approval(unrecorded='lost' if is_from_a_browser else 'never made')
    call = _digest_of_call(ctx)
    has_history_changed = None not in (record.call, call) and record.call != call
    if record.approval is None or has_history_changed:
        return record.approval
    # The model's call is as it was. Other arguments come from the person's own edit, or from the application's hook.
    return record.approval.model_copy(update={'arguments': None})


def is_recorded(ctx: RunContext[Any]) -> bool:
    """Whether the history has a record of the call's pause."""
    return _written(ctx) is not None


def is_edited(
    ctx: RunContext[Any], arguments: dict[str, Any], repair: Callable[[Any], dict[str, Any]] | None = None
) -> bool | None:
    """Whether these arguments are not the model's, as after `override_args`. `None` where that cannot be told."""
    if (call := call_of_the_model(ctx)) is not None:
        return digest_json(arguments) != digest_json(repair(call.args_as_dict()) if repair else call.args_as_dict())
    record = _record_of(ctx)
    return record and record.is_edited


def is_in_durable_step(ctx: RunContext[Any]) -> bool:
    """Whether a toolset that is given this context is being run by a durable engine."""
    return ctx.in_durable_context or isinstance(ctx, DurableRunContext)


def carried_into_step(ctx: RunContext[Any], arguments: dict[str, Any]) -> RunContext[Any]:
    """A context for a durable step that carries the call's record, since the step may not have the history."""
    record = _record_of(ctx) if ctx.tool_call_approved else None
    if record is None or record.call is None:  # A step that began under version 1 keeps its input.
        return ctx
    carried = _Record(id=record.id, approval=approval_of(ctx), is_edited=is_edited(ctx, arguments))
    return replace(ctx, tool_call_metadata=_with(ctx.tool_call_metadata, ctx.tool_call_id, carried))


async def with_lost_record(ctx: RunContext[Any], ledger: Ledger, caller: Caller) -> RunContext[Any]:
    """The context, carrying the ledger's copy of the call's record if the call is resumed without one."""
    if not ctx.tool_call_approved or _record_of(ctx) is not None:
        return ctx
    if (record := _parse(await ledger.question(await _ledger_keys(ctx, caller)))) is None:
        return ctx
    return replace(ctx, tool_call_metadata=_with(ctx.tool_call_metadata, ctx.tool_call_id, record))


async def key_of_resume(ctx: RunContext[Any], caller: Caller) -> tuple[str, bool]:
    """What all resumes of one call have in common, and whether no other call can have it."""
    if (record := _record_of(ctx)) is not None and record.id is not None:
        return digest(record.id), True
    calls = [call for message in messages_of(ctx) if isinstance(message, ModelResponse) for call in message.tool_calls]
    return digest((await _ledger_keys(ctx, caller))[0], len(calls)), False


async def _ledger_keys(ctx: RunContext[Any], caller: Caller) -> tuple[str, str]:
    """The keys of a call in its conversation, and in any, for a history that has lost its conversation's ID too.

    The call's ID is not enough, since some providers count from zero.
    """
    principal = await principal_of(caller)
    call = principal.tenant, keys.name_key(principal), ctx.tool_call_id, ctx.tool_name, _digest_of_call(ctx)
    return digest(call, ctx.conversation_id), digest(call)


@asynccontextmanager
async def recording(
    ctx: RunContext[Any],
    asked_about: Callable[[], Awaitable[Approval | None]] | None,
    keeper: tuple[Ledger, Caller] | None,
    *,
    is_outermost: bool = False,
) -> AsyncGenerator[RunContext[Any]]:
    """Record a pause that leaves the block, and yield the context for hooks and wrappers.

    Args:
        ctx: The context of the call.
        asked_about: Says what the resume will approve. It is `None` for a tool that is not known to be a gateway's.
        keeper: The ledger that gets a copy, and the caller. Workflow code has neither.
        is_outermost: The block holds all of the agent's toolsets, and so is never inside a durable step.
    """
    record = _record_of(ctx) if ctx.tool_call_approved else None
    written = _written(ctx)
    try:
        # Hooks and wrappers would take a resume after a sign-in for their own approval.
        yield replace(ctx, tool_call_approved=False) if record and record.approval is None else ctx
    except ApprovalRequired as pause:
        if (inner := _parse(_calls_in(pause.metadata).get(ctx.tool_call_id))) is not None:
            _write(ctx, pause, _Record(id=inner.id, call=_digest_of_call(ctx), approval=inner.approval), is_outermost)
        elif _written(ctx) is written and (asked_about or record):
            approval = await asked_about() if asked_about else Approval()
            await note(ctx, pause, approval, keeper, earlier_id=record and record.id, is_outermost=is_outermost)
        raise


async def note(
    ctx: RunContext[Any],
    pause: ApprovalRequired,
    approval: Approval | None,
    keeper: tuple[Ledger, Caller] | None,
    *,
    earlier_id: str | None = None,
    is_outermost: bool = False,
) -> None:
    """Write a new record of the call's pause. `earlier_id` is that of its last record, if it has paused before."""
    if keeper is not None and approval is not None and approval.deps is None:
        approval = approval.model_copy(update={'deps': digest_of_deps(ctx)})
    made = _Record(id=earlier_id or _new_id(ctx), call=_digest_of_call(ctx), approval=approval)
    _write(ctx, pause, made, is_outermost)
    if keeper is not None:
        ledger, caller = keeper
        await ledger.note_question(await _ledger_keys(ctx, caller), made.model_dump(mode='json'))


def _new_id(ctx: RunContext[Any]) -> str:
    """It is random only inside a step that has no history, since workflow code must give the same in a replay."""
    if (position := _position(ctx)) is None:
        return uuid.uuid4().hex
    return digest(str(ctx.messages[position].timestamp), ctx.run_id, ctx.tool_call_id)


def _record_of(ctx: RunContext[Any]) -> _Record | None:
    """The record of the call's pause: from the call's own metadata, or else from the history."""
    if (carried := _parse(_calls_in(ctx.tool_call_metadata).get(ctx.tool_call_id))) is not None:
        return carried
    stored = _parse(_written(ctx))
    for message in () if stored else reversed(messages_of(ctx)):
        # Vercel's client returns the metadata on the turn's first response. Some models reuse their calls' IDs.
        moved = _parse(_calls_in(message.metadata).get(ctx.tool_call_id))
        if moved is not None and moved.call in (None, _digest_of_call(ctx)):
            stored = moved
            break
    if stored is not None and stored.call is not None:
        return stored
    match ctx.tool_call_metadata:  # What an application hands back of a pause whose record is of version 1.
        case {'sign_in': _}:
            return _Record(approval=None)
        case {'tool': _, 'arguments': _} | {'signed_in': True}:
            return _Record(approval=Approval())
        case _:
            return stored


def _write(ctx: RunContext[Any], pause: ApprovalRequired, record: _Record, is_outermost: bool) -> None:
    """Put the record into the history, and where that may not last, into the metadata of the pause."""
    position = _position(ctx)
    is_in_step = not is_outermost and is_in_durable_step(ctx)
    if position is not None:
        # The response is replaced, not changed, so the history that the run began with stays as it was.
        response = ctx.messages[position]
        ctx.messages[position] = replace(response, metadata=_with(response.metadata, ctx.tool_call_id, record))
    if is_in_step:
        pause.metadata = _with(pause.metadata, ctx.tool_call_id, record)
    elif pause.metadata and _KEY in pause.metadata:
        pause.metadata = {key: value for key, value in pause.metadata.items() if key != _KEY} or None


def _with(metadata: dict[str, Any] | None, call_id: str | None, record: _Record) -> dict[str, Any]:
    calls = {**_calls_in(metadata), call_id: record.model_dump(mode='json', exclude_defaults=True)}
    return {**(metadata or {}), _KEY: {'version': 3, 'calls': calls}}


def _calls_in(metadata: Any) -> dict[Any, Any]:
    match metadata:
        case {'mcp_gateway_pauses': {'version': 1 | 2 | 3, 'calls': {**calls}}}:
            return calls
        case _:
            return {}


def _parse(entry: object) -> _Record | None:
    if entry is None:
        return None
    if entry == 'approval':
        return _Record(approval=Approval())
    with suppress(ValidationError):
        return _Record.model_validate(entry)
    return _Record(approval=None)  # 'sign_in', or a damaged record, which approves nothing either.


def _written(ctx: RunContext[Any]) -> object:
    """The call's record in the metadata of its own response, not yet parsed."""
    position = _position(ctx)
    return None if position is None else _calls_in(ctx.messages[position].metadata).get(ctx.tool_call_id)


def _digest_of_call(ctx: RunContext[Any]) -> str | None:
    return None if (call := call_of_the_model(ctx)) is None else digest_json([call.tool_name, call.args_as_dict()])


def call_of_the_model(ctx: RunContext[Any]) -> ToolCallPart | None:
    """The model's call, as the history has it."""
    if (position := _position(ctx)) is None or not isinstance(response := ctx.messages[position], ModelResponse):
        return None
    return next(it for it in response.tool_calls if it.tool_call_id == ctx.tool_call_id)


def _position(ctx: RunContext[Any]) -> int | None:
    """The index in the history of the response that made the call."""
    messages = messages_of(ctx)
    for position in reversed(range(len(messages))):
        message = messages[position]
        if isinstance(message, ModelResponse) and any(it.tool_call_id == ctx.tool_call_id for it in message.tool_calls):
            return position
    return None


def messages_of(ctx: RunContext[Any]) -> list[ModelMessage]:
    """The history, or nothing in a Temporal activity."""
    with suppress(UserError):
        return ctx.messages
    return []


def digest_of_deps(ctx: RunContext[Any]) -> str:
    """Equal for two runs only if their deps are."""
    return digest(_plain(getattr(ctx.deps, '__dict__', None) or ctx.deps))


def _plain(value: object, depth: int = 8) -> object:
    """Data that is equal for equal deps. An object that is not plain data is equal only to itself."""
    if isinstance(value, str | bytes | int | float | Enum | uuid.UUID | None):
        return value
    if depth and is_dataclass(value):
        return [_plain(getattr(value, it.name, None), depth - 1) for it in fields(value)]
    if depth and isinstance(value, BaseModel | dict | list | tuple):
        items = cast(Any, value).items() if isinstance(value, dict) else cast(Any, value)
        return [_plain(item, depth - 1) for item in items]
    return object_token(value)
