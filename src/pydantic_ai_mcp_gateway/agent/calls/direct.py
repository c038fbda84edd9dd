"""Calls that an application makes itself, with no model, and so with no run that could pause for an approval."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

from mcp import types
from pydantic_ai.exceptions import ApprovalRequired, ModelRetry, ToolFailed
from pydantic_core import to_json, to_jsonable_python

from ...catalog import Audience
from ...core.access import Access
from ...core.approvals import Approval, Question, final_arguments, is_subject_to_approval
from ...core.audit import Audit
from ...core.calls import Call
from ...core.views import PermittedTool
from ...errors import NotApprovedError, NotFoundError
from ...identity import Layer
from ..pauses.guards import set_by_hooks
from ..results.conversion import after_hook, as_tool_return, message_of, value_of
from ..settings import Settings, context_without_a_run
from .hooks import HookRunner, has_hooks


async def call(
    access: Access, settings: Settings, name: str, arguments: Mapping[str, Any] | None, *, approved: bool
) -> types.CallToolResult:
    """See `GatewayToolset.call`."""
    wanted = Call(name=name, arguments=dict(arguments or {}), ask=refuse_to_ask, approval=approval_of(approved))
    try:
        return await call_through_hooks(access, settings, wanted)
    except NotFoundError as error:
        error.suggestions = await access.near_names(name)
        raise


async def call_through_hooks(access: Access, settings: Settings, wanted: Call) -> types.CallToolResult:
    """Make the call as a run would. No hook is skipped, since one may name the user or guard the call."""
    audit = Audit(access.caller, wanted.name)
    await audit.identify()
    with audit.failures():
        found = await access.describe(wanted.name, wanted.audience)
    if not has_hooks(settings, found):
        return await access.call(wanted)
    arguments = found.tool.arguments(wanted.arguments)
    if wanted.approval is None and await is_subject_to_approval(found, await final_arguments(found, arguments), None):
        return await access.call(wanted)  # It is refused, before any hook has run.

    ctx = access.caller.context or context_without_a_run()
    ctx = replace(ctx, tool_name=wanted.name, tool_call_approved=wanted.approval is not None)
    return await _HookedCall(access, settings, ctx, replace(wanted, arguments=arguments)).run(found)


@dataclass
class _HookedCall(HookRunner):
    """Makes the calls that hooks ask for, and turns what they return back into an MCP result."""

    wanted: Call
    _results: list[tuple[str, types.CallToolResult]] = field(default_factory=lambda: [])

    async def run(self, found: PermittedTool) -> types.CallToolResult:
        """Run the hooks. A tool's failure, or a hook's own, is a failed result."""
        try:
            return self._as_result(await self._through_hooks(found, copy.deepcopy(self.wanted.arguments)))
        except ApprovalRequired:
            raise _not_approved(self.wanted.name) from None
        except (ModelRetry, ToolFailed) as failure:
            return self._as_failed_result(failure.message)

    def _as_result(self, value: Any) -> types.CallToolResult:
        """The server's own result if the hooks have left its value alone, and otherwise nothing but their value."""
        for _, result in reversed(self._results):
            if not result.is_error:
                if value == value_of(result, for_hook=True):
                    return result
                value = after_hook(value, result)
        shown = to_jsonable_python(as_tool_return(value).return_value, bytes_mode='base64', fallback=str)
        text = types.TextContent(text=shown if isinstance(shown, str) else to_json(shown).decode())
        return types.CallToolResult(content=[text], structured_content=shown if isinstance(shown, dict) else None)

    def _as_failed_result(self, message: str) -> types.CallToolResult:
        """The same for a failure that has left the hooks."""
        for name, result in self._results:
            if result.is_error and message == message_of(name, result):
                return result
        return types.CallToolResult(content=[types.TextContent(text=message)], is_error=True)

    def _audience(self, name: str) -> Audience | None:
        """What else a hook calls is the application's choice, and not a page's."""
        return self.wanted.audience if name == self.wanted.name else None

    async def _describe(self, name: str) -> PermittedTool:
        return await self.access.describe(name, self._audience(name))

    async def _send(self, found: PermittedTool, name: str, args: dict[str, Any], hooks: Sequence[Layer]) -> Any:
        added = set_by_hooks(args, self.wanted.arguments)
        call = replace(
            self.wanted, name=name, arguments=args, audience=self._audience(name), hooks=hooks, hook_arguments=added
        )
        result = await self.access.call(call)
        self._results.append((name, result))
        if result.is_error:
            raise ToolFailed(message_of(name, result))
        return value_of(result.model_copy(deep=True), for_hook=True)  # A hook may edit its value in place.


def approval_of(approved: bool) -> Approval | None:
    """The approval for `approved=True`. It has no record to compare with, so it covers the call as it stands."""
    return Approval() if approved else None


async def refuse_to_ask(question: Question) -> NoReturn:
    """Raise `NotApprovedError`, since there is no run to pause. The application must ask its user itself."""
    raise _not_approved(question.tool)


def _not_approved(tool: str) -> NotApprovedError:
    return NotApprovedError(f'{tool} needs approval, so it has not run. Pass `approved=True` once it has that.')
