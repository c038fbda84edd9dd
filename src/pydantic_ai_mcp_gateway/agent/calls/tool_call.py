"""One tool call by a model: approval, the hooks, and the outcome in PydanticAI's terms."""

from __future__ import annotations

import copy
from collections.abc import AsyncGenerator, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

from fastmcp.exceptions import ToolError
from mcp import types
from pydantic_ai import ToolReturn
from pydantic_ai.exceptions import ModelRetry, ToolFailed, UserError

from ...catalog import CatalogTool
from ...connections.lost_state import StateLostError, note_of_loss
from ...core.approvals import digest_json, final_arguments, is_subject_to_approval, open_question
from ...core.audit import Audit
from ...core.calls import Call
from ...core.views import PermittedTool
from ...errors import InvalidRequestError, NotApprovedError, NotFoundError, SignInRequiredError, UpstreamError
from ...identity import Layer, principal_of, volatile
from ...transports import ProtocolError
from ..pauses.guards import ONLY_JUST_LOADED, set_by_hooks
from ..pauses.pause_records import call_of_the_model, is_in_durable_step, messages_of
from ..pauses.pausing import CallPauser
from ..results import script_output
from ..results.content import for_model
from ..results.conversion import after_hook, as_tool_return, message_of, value_for_script, value_of, without_text
from ..results.file_limits import files_of_step
from . import apps
from .hooks import HookRunner, has_hooks
from .origin import Origin

Behavior: TypeAlias = Literal['retry', 'error', 'failed']

_ASK_THEM = 'Ask them to, and then try again.'


@dataclass
class ToolCall(HookRunner):
    """Carries out one call by the model: it runs the hooks, and turns the outcome into a result or an exception.

    The hooks may turn it into any number of calls to upstreams. Each of those goes through `Access.call`.
    """

    pauser: CallPauser
    origin: Origin

    _own_call: tuple[str, dict[str, Any]] | None = None
    """The name and the arguments of the model's call as the hooks get them, if it is a call of an upstream's tool."""

    _is_hooked: bool = False
    _own_result: types.CallToolResult | None = None
    """What the server has answered to that call."""

    _note: str | None = None
    """What the gateway has to tell the model of a script's call."""

    async def run(self, name: str, args: dict[str, Any]) -> Any:
        """Return the result for the model, or raise what PydanticAI should do instead."""
        try:
            return await self._for_model(await self._carry_out(name, args))
        except _SignInFirst as refusal:
            if self.origin.made_by != 'model' or name != self.ctx.tool_name:  # A program must see its call fail.
                raise
            # Only a result can load a tool, and a failure cannot.
            return ToolReturn[str](f'The call failed: {refusal.message}', tools=[refusal.tool])
        except (ModelRetry, ToolFailed, ToolError) as failure:
            # Only now, so that hooks see all of a failure, and what they take out of it is not kept for the model.
            if isinstance(failure, ToolError):
                failure.args = (await self.access.results.cut_value(str(failure)),)
            else:
                failure.message = await self.access.results.cut_value(failure.message)
                failure.args = (failure.message,)
            raise

    async def _carry_out(self, name: str, args: dict[str, Any]) -> Any:
        self._own_call = name, args
        await Audit(self.access.caller, name).identify()
        found = await self._describe(name)
        offered = self.pauser.offered
        if offered is not None and offered.is_outdated_by(found.tool):
            raise ToolFailed(f'{name} {ONLY_JUST_LOADED}')
        if has_hooks(self.settings, found):
            self._is_hooked = True
            args = found.tool.arguments(args)
            self._own_call = name, copy.deepcopy(args)
            await self._ask_beforehand(found, args)

        value = await self._through_hooks(found, args)
        return value if self._own_result is None else self._finished(value, found.tool, self._own_result)

    def _finished(self, value: Any, tool: CatalogTool, result: types.CallToolResult) -> Any:
        """The final value, with the record for the tool's page if it has one.

        If a hook has changed the value, what it removed must not leak through that record or through `_text`.
        """
        assert self._own_call is not None
        if tool.page is None:
            return after_hook(value, result) if self._is_hooked else value
        if self._is_hooked:
            given = value_of(result, for_hook=True)
            if value != given and value != without_text(given, result):
                return after_hook(value, result)
        record = apps.record(self.ctx, tool, self._own_call[1], result)
        returned = as_tool_return(value)
        return replace(returned, metadata={**(returned.metadata or {}), apps.METADATA_KEY: record})

    async def ask_for_sign_in(self, upstream: str) -> str:
        """Pause the run unless the user is signed in.

        No other call pauses for that, because PydanticAI and the application's guards take any resume for an approval.
        """
        async with self._reported('failed'):
            try:
                await self.access.sign_ins.confirm(upstream, fresh=True)
            except SignInRequiredError as error:
                if not self.pauser.can_ask:
                    raise ToolFailed(f'{error.summary} {_ASK_THEM}') from error.__cause__
                if self.pauser.progress.writes:  # A wrapper has sent one, and would send it again.
                    raise
                raise self.pauser.pause({'sign_in': upstream}, self.pauser.approval) from None
        return f'The user is signed in to {upstream}. Search for the tools that you need.'

    async def read_result(self, args: dict[str, Any]) -> str:
        """Read on in a result that was cut."""
        try:
            return await self.access.results.read(args)
        except (InvalidRequestError, NotFoundError) as error:
            raise ToolFailed(str(error)) from error

    async def read_resource(self, args: dict[str, Any]) -> Any:
        """Follow a resource link."""
        upstream, uri = args.get('upstream'), args.get('uri')
        if not isinstance(upstream, str) or not isinstance(uri, str):
            raise ModelRetry('Give `upstream` and `uri`, both as strings.')
        async with self._reported('error' if self.settings.tool_error_behavior == 'error' else 'failed'):
            read = await (await self.access.resources(upstream)).read_for_a_model_or_page(uri)
        blocks = types.CallToolResult(content=[types.EmbeddedResource(resource=item) for item in read.contents])
        return await self._for_model(value_of(blocks))

    async def _for_model(self, value: Any) -> Any:
        if self.origin.made_by == 'script':
            return value if self._note is None else script_output.with_note(value, self._note)
        model = None
        with suppress(UserError):  # A Temporal activity has none.
            model = self.ctx.model
        fitted = for_model(value, model, messages_of(self.ctx), files_of_step(self.ctx))
        return await self.access.results.cut_value(fitted)

    async def _describe(self, name: str) -> PermittedTool:
        async with self._reported(self.settings.tool_error_behavior):
            with Audit(self.access.caller, name).failures():
                return await self.access.describe(name)

    async def _ask_beforehand(self, found: PermittedTool, args: dict[str, Any]) -> None:
        """Ask for approval before any hook runs, if the model's own call needs it. Otherwise a hook would run twice."""
        async with self._reported(self.settings.tool_error_behavior):
            with Audit(self.access.caller, found.tool.name, found.tool.upstream).failures():
                final = await final_arguments(found, args)
                agreed = self.pauser.approval_for(found.tool.name, None)
                is_subject = await is_subject_to_approval(found, final, agreed)
                if is_subject and (question := await open_question(found, final, agreed)) is not None:
                    await self.pauser.ask(question)

    async def _before_send(self, tool: CatalogTool) -> None:
        """Send no write once the call is going to pause, because the resumed run would send it again."""
        if not tool.repeatable and (pause := self.pauser.progress.pause) is not None:
            raise pause

    async def _send(self, found: PermittedTool, name: str, args: dict[str, Any], hooks: Sequence[Layer]) -> Any:
        own = found.view.toolset.tool_error_behavior
        behavior = self.settings.tool_error_behavior if own == 'retry' else own
        progress, sending = self.pauser.progress, list[CatalogTool]()

        async def before_send(tool: CatalogTool) -> None:
            await self._before_send(tool)
            # An engine may retry a step, and an idempotent tool is then called again.
            if sending or tool.read_only or (tool.idempotent and is_in_durable_step(self.ctx)):
                return
            sending.append(tool)
            progress.may_have_written += 1
            if not tool.repeatable:
                progress.writes.append(name)
            await self.pauser.begin_write()

        own_name, own_arguments = self._own_call or (name, args)
        hook_arguments = set_by_hooks(args, own_arguments)
        by_wrappers = set_by_hooks(self.pauser.arguments, self.pauser.before_wrappers)
        added = await self._added(name != own_name, by_wrappers | hook_arguments, hooks)
        call = Call(
            name=name,
            arguments=args,
            hooks=hooks,
            hook_arguments=hook_arguments,
            added=added,
            ask=self.pauser.ask,
            approval=self.pauser.approval_for(name, added),
            before_send=before_send,
        )
        async with self._reported(behavior, call):
            try:
                result = await self.access.call(call)
            except UpstreamError as failure:
                # A refusal that the model must hear first uses the approval up, or a second resume would get past it.
                if sending and not (failure.may_have_run or isinstance(failure, ProtocolError | StateLostError)):
                    progress.may_have_written -= 1
                    if name in progress.writes:
                        progress.writes.remove(name)
                raise
        if result.is_error:
            error = {'retry': ModelRetry, 'failed': ToolFailed, 'error': ToolError}[behavior]
            raise error(message_of(name, result))
        if self._own_call is not None and name == self._own_call[0]:
            self._own_result = result.model_copy(deep=self._is_hooked)  # A hook may edit its value in place.
        if self.origin.made_by == 'script':
            note = note_of_loss(found.tool.upstream)
            if result.content[-1:] == [types.TextContent(text=note)]:  # It would change the value's type.
                self._note = note
                result.content.pop()
            return value_for_script(result, has_output_schema=found.tool.has_output_schema)
        return value_of(result, for_hook=self._is_hooked)

    async def _added(self, is_other_tool: bool, arguments: dict[str, Any], hooks: Sequence[Layer]) -> str | None:
        """A digest of what hooks and wrappers have added to the call, less the volatile values. `None` for nothing."""
        if not (hooks or arguments):
            return None
        is_named = (await principal_of(self.access.caller)).is_named
        changing = volatile.names(self.access.caller.volatile, with_credentials=is_named)
        given = [arguments, *(it.headers for it in hooks), *(it.meta for it in hooks)]
        added = [dict(volatile.lasting(values.items(), changing)) for values in given]
        return digest_json(added) if is_other_tool or any(added) else None

    @asynccontextmanager
    async def _reported(self, behavior: Behavior, call: Call | None = None) -> AsyncGenerator[None]:
        """Turn the block's failure into what the model is told.

        `ToolFailed` spends no retry, so an outage ends no run.
        """
        try:
            yield
        except SignInRequiredError as error:
            raise await self._sign_in_needed(error, behavior) from error.__cause__
        except (UpstreamError, NotFoundError, NotApprovedError) as error:
            if behavior == 'error':
                raise
            if isinstance(error, NotFoundError):
                raise ToolFailed(f'{error} Search again for what you need.') from error
            if isinstance(error, NotApprovedError):
                raise ToolFailed(str(error)) from error
            rejected = call and behavior == 'retry' and isinstance(error, ProtocolError) and not error.is_unknown_tool
            raise (ModelRetry if rejected and not error.may_have_run else ToolFailed)(error.summary) from error

    async def _sign_in_needed(self, error: SignInRequiredError, behavior: Behavior) -> Exception:
        """The exception that tells the model of a call which needs a sign-in."""
        said, writes = error.summary, self.pauser.progress.writes
        if writes and not error.may_have_run:
            said += f' A part of this call was sent all the same ({writes[-1]}), so check before you repeat it.'
        if self.settings.on_sign_in == 'pause' and (tool := await self.access.sign_ins.tool_for(error.upstream)):
            return _SignInFirst(said, self._prefix() + tool)
        return error if behavior == 'error' else ToolFailed(f'{said} {_ASK_THEM}')

    def _prefix(self) -> str:
        """What wrappers have put before this tool's name, and so most likely before its upstream's sign-in tool."""
        call, name = call_of_the_model(self.ctx), self.pauser.name
        return call.tool_name.removesuffix(name) if call is not None and call.tool_name.endswith(name) else ''


class _SignInFirst(ToolFailed):
    """A call needs a sign-in, so the model is to call the upstream's sign-in tool."""

    def __init__(self, said: str, tool: str) -> None:
        super().__init__(f'{said} To ask them, call `{tool}`.')
        self.tool = tool
