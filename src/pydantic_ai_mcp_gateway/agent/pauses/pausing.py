"""When a call may pause its run. `pause_records` keeps the record of a pause.

A paused call starts over when the run resumes, from the model's own arguments and through every wrapper and hook. A
browser may have lost the record by then, and a wrapper takes any resume for a yes. So a call pauses only where starting
over repeats no write and loses no edit.
"""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

from pydantic_ai import RunContext, ToolCallPart
from pydantic_ai.exceptions import ApprovalRequired

from ..._utils import logger
from ...caller import Caller
from ...core.approvals import Approval, Question
from ...core.storage.ledger import Ledger
from ...errors import NotApprovedError
from . import pause_records
from .guards import OfferedTool, set_by_hooks


def nobody_to_ask(tool: str) -> str:
    """Warn the application that a call needs an approval which it cannot get, and give the words for the model."""
    logger.warning(
        'Refused a call of %r, which needs approval, inside `CodeMode` or `ToolBridge`. Have `HandleDeferredToolCalls` '
        'answer, or give their `tools` a selector that leaves out the tools with `needs_approval` in their metadata.',
        tool,
    )
    return (
        f'{tool} has not run. It needs approval, which nobody can be asked for from inside another tool. '
        'Do not try again: go on without it, and tell the user what is left for them to do.'
    )


@dataclass
class CallProgress:
    """What one call by the model has done so far.

    A wrapper or a hook may turn it into several calls, which share this.
    """

    writes: list[str] = field(default_factory=list[str])
    """The tools that have been sent a write which may have run, or is on its way."""

    pause: ApprovalRequired | None = None
    asked_about: Approval | None = None
    """What a resume after `pause` will approve."""

    in_flight: int = 0
    begun: asyncio.Task[str] | None = None
    """In a resumed call, notes in the ledger that it sends a write. Its result is the key of that note."""

    may_have_written: int = 0
    """How many requests of a resumed call may have changed something, idempotent ones included."""


@dataclass(kw_only=True)
class CallPauser:
    """Decides whether one call may pause its run, and makes the `ApprovalRequired` that does so."""

    ctx: RunContext[Any]
    caller: Caller
    ledger: Ledger
    name: str
    arguments: dict[str, Any]
    progress: CallProgress

    offered: OfferedTool | None
    """What the application's guards have judged, if this is a call of an upstream's tool."""

    can_ask: bool
    """False inside a script or a tool bridge, unless the agent has a handler for approvals."""

    approval: Approval | None = field(init=False)
    """What the person has agreed to, if the call is being resumed."""

    def __post_init__(self) -> None:
        self.approval = pause_records.approval_of(self.ctx)

    @property
    def before_wrappers(self) -> dict[str, Any]:
        """The arguments as the model gave them, or as a person edited them."""
        of_the_step = self.offered.validated if self.offered else []
        if not of_the_step or self.arguments in of_the_step:
            return self.arguments
        return min(of_the_step, key=lambda given: len(set_by_hooks(self.arguments, given)))

    @asynccontextmanager
    async def recording(self) -> AsyncGenerator[RunContext[Any]]:
        """Wrap the call, and record a pause that ends it. Yields the context for hooks."""
        progress = self.progress

        async def asked_about() -> Approval | None:
            if progress.pause is not None:
                return progress.asked_about
            return await self.offered.approval(self.arguments) if self.offered else Approval()  # A hook has asked.

        if not progress.in_flight:  # A handler may resume the call within the same step.
            progress.pause = None
        progress.in_flight += 1
        try:
            async with pause_records.recording(self.ctx, asked_about, (self.ledger, self.caller)) as ctx:
                yield ctx
        finally:
            try:
                if progress.pause is not None:
                    await asyncio.sleep(0)  # So that a call which a wrapper has started beside this one hears of it.
            finally:
                progress.in_flight -= 1
            will_start_over = progress.pause is not None and not progress.writes
            if not progress.in_flight and (will_start_over or not progress.may_have_written):
                await self._take_back()

    async def begin_write(self) -> None:
        """If the call is being resumed, make sure that no other resume of it has sent a write, or will."""

        async def begin() -> str:
            key, is_unique = await pause_records.key_of_resume(self.ctx, self.caller)
            if await self.ledger.begin(key, is_unique=is_unique):
                return key
            raise NotApprovedError(
                f'{self.name} was not sent, because this very call has been resumed before. '
                'It may have run then, so check before you repeat it.'
            )

        if self.ctx.tool_call_approved:
            self.progress.begun = self.progress.begun or asyncio.create_task(begin())
            await self.progress.begun

    async def _take_back(self) -> None:
        begun, self.progress.begun = self.progress.begun, None
        if begun is not None and not begun.cancelled() and begun.exception() is None:
            await self.ledger.take_back(begun.result())

    def approval_for(self, name: str, added: str | None) -> Approval | None:
        """What has been agreed to, for a call to which hooks have added what this digest stands for.

        The person is asked before a hook runs. That covers what it adds, unless the `deps` that it reads have changed.
        """
        if (approval := self.approval) is None:
            return None
        is_as_asked = name == approval.tool and added in (None, approval.added)
        if (
            added is not None
            and not is_as_asked
            and approval.deps not in (None, pause_records.digest_of_deps(self.ctx))
        ):
            return approval.model_copy(update={'added': approval.added or 'unknown'})
        if is_as_asked and added is not None:  # The person has seen what the hook does, so it may go on.
            self.approval = approval.model_copy(update={'deps': None})
        return approval.model_copy(update={'added': None})

    async def ask(self, question: Question) -> NoReturn:
        """Pause for an approval, or say why that cannot be done."""
        if not self.can_ask:
            raise NotApprovedError(nobody_to_ask(question.tool))
        changes = question.approval.asked_again_for
        if writes := self.progress.writes:
            raise NotApprovedError(
                f'{question.tool} needs approval, so it has not run. {writes[-1]} has, and would run again after '
                f'an approval. For the two to run together, {writes[-1]} must need approval too.'
            )
        # A wrapper makes its changes again when the run resumes, but a person's edit would be lost.
        if self.approval is not None and self._is_edited(self.before_wrappers) is not False:
            raise NotApprovedError(
                f'{question.tool} has not run, because {" and ".join(changes)} changed after it was approved with the '
                f'arguments {question.arguments}. Call it again to ask for a new approval.'
            )
        metadata: dict[str, Any] = {'tool': question.tool, 'arguments': question.arguments}
        raise self.pause(metadata | ({'changed': list(changes)} if changes else {}), question.approval)

    def pause(self, metadata: dict[str, Any], asked_about: Approval | None) -> ApprovalRequired:
        """The exception that pauses the run. If several calls need a person at once, the person is shown the first."""
        if self.progress.pause is None:
            self.progress.pause, self.progress.asked_about = ApprovalRequired(metadata), asked_about
        return self.progress.pause

    def _is_edited(self, arguments: dict[str, Any]) -> bool | None:
        return pause_records.is_edited(self.ctx, arguments, self.offered and self.offered.repaired)


async def record_questions(ctx: RunContext[Any], calls: Sequence[ToolCallPart]) -> None:
    """As a run pauses, record the questions that no toolset has seen, such as those of a capability's hook."""
    for call in calls:
        of_call = replace(ctx, tool_call_id=call.tool_call_id, tool_name=call.tool_name)
        if ctx.in_durable_context or ctx.tool_manager is None or pause_records.is_recorded(of_call):
            continue
        tool = (ctx.tool_manager.tools or {}).get(call.tool_name)
        if isinstance(offered := tool and tool.args_validator, OfferedTool):
            approval = await offered.approval(offered.repaired(call.args_as_dict()))
            await pause_records.note(of_call, ApprovalRequired(), approval, offered.keeper)
