"""One tool call by a model: approval, the hooks, and the outcome in PydanticAI's terms."""

from __future__ import annotations

import copy
from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NoReturn, Protocol, TypeAlias

from fastmcp.exceptions import ToolError
from mcp import types
from pydantic_ai import RunContext, ToolReturn
from pydantic_ai.exceptions import ApprovalRequired, ModelRetry, ToolFailed, UserError

from .. import _compat
from ..caller import Caller, Headers
from ..catalog import CatalogTool
from ..core import resources
from ..core.approvals import Approval, Question, final_arguments, is_subject_to_approval, open_question
from ..core.audit import Audit
from ..core.calls import Call, call_tool
from ..core.gateway import Gateway
from ..core.kept import READ_RESULT, KeptResults
from ..core.results import cut_value
from ..core.views import PermittedTool
from ..errors import InvalidRequestError, NotApprovedError, NotFoundError, SignInRequiredError, UpstreamError
from ..identity import Layer
from ..identity.sign_in import missing_scopes
from ..transports import ProtocolError
from . import definitions, pauses
from .content import for_model
from .conversion import converted
from .guards import OfferedTool
from .settings import Settings

Behavior: TypeAlias = Literal['retry', 'error', 'failed']


class CallTool(Protocol):
    """What a `process_tool_call` hook is given to make the call with."""

    async def __call__(
        self, name: str, args: dict[str, Any], *, metadata: dict[str, Any] | None = None, headers: Headers | None = None
    ) -> Any:
        """Call a tool, sending `metadata` as its `_meta` and `headers` with this call alone."""
        ...


ProcessToolCall: TypeAlias = Callable[[RunContext[Any], CallTool, str, dict[str, Any]], Awaitable[Any]]


@dataclass
class ToolCall:
    """One call by the model, which the hooks may turn into any number of calls upstream.

    To ask for approval ends the run, and the hooks start over when it resumes. So nobody is asked once a write has
    been sent, and no write is sent once somebody has been asked.
    """

    gateway: Gateway
    settings: Settings
    caller: Caller
    ctx: RunContext[Any]

    offered: OfferedTool | None
    """What the application's guards have judged, if this is a call of an upstream's tool."""

    may_be_guarded: Callable[[], bool]

    writes: list[str]
    """The tools that have been sent a write which may have run, or is on its way."""

    _approval: Approval | None = None
    _pause: ApprovalRequired | None = None
    _asked_about: Approval | None = None
    _is_judged: bool = False
    """Whether the model's own call has met its real definition."""

    _own_call: tuple[str, dict[str, Any]] | None = None
    """The model's call, if it is of an upstream's tool."""

    @asynccontextmanager
    async def recording(self, args: dict[str, Any]) -> AsyncGenerator[None]:
        """Span the whole call: read what was approved, and record what a pause asks about."""

        async def asked_about() -> Approval | None:
            if self._pause is not None:
                return self._asked_about
            return await self.offered.approval(args) if self.offered else Approval()  # A hook has asked.

        self._approval = pauses.approval_of(self.ctx)
        async with pauses.recording(self.ctx, asked_about) as self.ctx:
            yield

    async def run(self, name: str, args: dict[str, Any]) -> Any:
        """Return the result for the model, or raise what PydanticAI should do instead."""
        try:
            return await self._for_model(await self._through_gateways_hook(name, args))
        except _SignInFirst as refusal:
            names = (await self.gateway.source.of(self.caller)).names
            tool = names.name(refusal.upstream, definitions.SIGN_IN)
            # Only a result can load a tool, and a failure cannot.
            return ToolReturn[str](f'The call failed: {refusal.message} To ask them, call `{tool}`.', tools=[tool])

    async def _through_gateways_hook(self, name: str, args: dict[str, Any]) -> Any:
        self._own_call = name, args
        await Audit(self.caller, name).identify()
        found = await self._describe(name)
        if self.offered is not None and not self.offered.is_like(found.tool) and self.may_be_guarded():
            raise ToolFailed(f'{name} has not run, because its definition has only just been loaded. Call it again.')
        self._is_judged, hook = True, self.settings.process_tool_call
        if hook or found.view.route.endpoint.toolset.process_tool_call:
            args = found.tool.arguments(args)
            self._own_call = name, copy.deepcopy(args)
            await self._ask_beforehand(found, args)

        async def by_gateway_name(
            name: str, args: dict[str, Any], *, metadata: dict[str, Any] | None = None, headers: Headers | None = None
        ) -> Any:
            self.caller = self.caller.afresh()  # The hook may have renewed a token.
            added = Layer(origin='gateway hook', headers=headers or {}, meta=metadata or {})
            return await self._through_own_hook(await self._describe(name), args, added)

        return await (hook(self.ctx, by_gateway_name, name, args) if hook else self._through_own_hook(found, args))

    async def ask_for_sign_in(self, upstream: str) -> str:
        """Pause the run unless the user is signed in."""
        async with self._reported('failed'):
            route = await self.gateway.route(self.caller, upstream)
            if route.credentials.account == '' or (route.user_auth and await missing_scopes(route.user_auth)):
                raise SignInRequiredError(upstream, 'needs this user to sign in')
            for outage in (await self.gateway.list_tools(self.caller, [upstream], fresh=True)).outages:
                raise outage
        return f'The user is signed in to {upstream}. Search for the tools that you need.'

    async def read_result(self, kept: KeptResults, args: dict[str, Any]) -> str:
        """Read on in a result that was cut."""
        try:
            return await kept.read(
                await self.gateway.owner_of_results(self.caller), args, self.settings.max_result_chars or 0
            )
        except (InvalidRequestError, NotFoundError) as error:
            raise ToolFailed(str(error)) from error

    async def read_resource(self, args: dict[str, Any]) -> Any:
        """Follow a resource link."""
        upstream, uri = args.get('upstream'), args.get('uri')
        if not isinstance(upstream, str) or not isinstance(uri, str):
            raise ModelRetry('Give `upstream` and `uri`, both as strings.')
        async with self._reported('error' if self.settings.tool_error_behavior == 'error' else 'failed'):
            route = await self.gateway.route(self.caller, upstream)
            read = await resources.read_resource(self.gateway.connections, route, uri)
        blocks = types.CallToolResult(content=[types.EmbeddedResource(resource=item) for item in read.contents])
        return await self._for_model(converted(_compat.result_for_model, blocks))

    async def _for_model(self, value: Any) -> Any:
        model = None
        with suppress(UserError):  # A Temporal activity has no model.
            model = self.ctx.model
        return await self._cut(for_model(value, model))

    async def _cut(self, value: Any) -> Any:
        async def keep(text: str) -> str:
            assert kept is not None
            handle = await kept.keep(await self.gateway.owner_of_results(self.caller), text)
            return f'To read on or to look for a text, call `{READ_RESULT}` with the handle {handle}.'

        kept = self.gateway.kept
        return await cut_value(value, self.settings.max_result_chars, kept and keep)

    async def _describe(self, name: str) -> PermittedTool:
        async with self._reported(self.settings.tool_error_behavior):
            with Audit(self.caller, name).failures():
                return await self.gateway.describe(self.caller, name)

    async def _through_own_hook(self, found: PermittedTool, args: dict[str, Any], *outer: Layer) -> Any:
        """The wrapped `MCPToolset`'s hook runs inside the gateway's, and sees the upstream's own names."""
        toolset, tool = found.view.route.endpoint.toolset, found.tool
        own = toolset.tool_error_behavior
        behavior = self.settings.tool_error_behavior if own == 'retry' else own
        if toolset.process_tool_call is None:
            return await self._call(tool.name, args, outer, behavior)

        async def by_own_name(
            name: str, args: dict[str, Any], *, metadata: dict[str, Any] | None = None, headers: Headers | None = None
        ) -> Any:
            self.caller = self.caller.afresh()
            name = (await self.gateway.source.of(self.caller)).names.name(tool.upstream, name)
            added = Layer(origin='upstream hook', headers=headers or {}, meta=metadata or {})
            return await self._call(name, args, [*outer, added], behavior)

        return await toolset.process_tool_call(replace(self.ctx, tool_name=tool.tool), by_own_name, tool.tool, args)

    async def _ask_beforehand(self, found: PermittedTool, args: dict[str, Any]) -> None:
        """Where it can be foreseen, no hook runs twice around an approval."""
        async with self._reported(self.settings.tool_error_behavior):
            with Audit(self.caller, found.tool.name, found.tool.upstream).failures():
                final = await final_arguments(found, args)
                is_subject = await is_subject_to_approval(found, final, self._approval)
                if is_subject and (question := await open_question(found, final, self._approval)) is not None:
                    await self._ask(question)

    async def _ask(self, question: Question) -> NoReturn:
        if self.writes:
            raise NotApprovedError(
                f'{question.tool} needs approval, so it has not run. {self.writes[-1]} has, and would run again after '
                f'an approval. For the two to run together, {self.writes[-1]} must need approval too.'
            )
        metadata: dict[str, Any] = {'tool': question.tool, 'arguments': question.arguments}
        if changes := question.approval.asked_again_for:
            metadata['changed'] = list(changes)
        raise self._paused(metadata, question.approval)

    async def _may_pause_for_sign_in(self, upstream: str, refused: Call | None) -> bool:
        """Only if the resume can repeat no write, and would grant nothing new were it taken for an approval."""
        if self.settings.on_sign_in != 'pause' or self.writes:
            return False
        if self._approval is not None or self._own_call is None:
            return True
        own = await self.gateway.source.of(self.caller)
        endpoint = await own.routers[upstream].locate(self.caller)
        has_hook = self.settings.process_tool_call or (endpoint and endpoint.toolset.process_tool_call)
        if not self._is_judged:
            return not (has_hook or own.upstreams[upstream].approval or self.may_be_guarded())
        if not has_hook:
            return True
        # A hook that makes other calls may go on to ask for an approval, or to make a call that needs one.
        is_passed_on = refused is not None and (refused.name, refused.arguments) == self._own_call
        return is_passed_on and not any(it.approval for it in own.upstreams.values())

    def _paused(self, metadata: dict[str, Any], asked_about: Approval | None) -> ApprovalRequired:
        """Of several calls that a hook makes at once, the first to need a person is the one that they are shown."""
        if self._pause is None:
            self._pause, self._asked_about = ApprovalRequired(metadata), asked_about
        return self._pause

    def _before_send(self, tool: CatalogTool) -> None:
        if not tool.repeatable and self._pause is not None:
            raise self._pause

    async def _call(self, name: str, args: dict[str, Any], hooks: Sequence[Layer], behavior: Behavior) -> Any:
        is_counted = False

        def before_send(tool: CatalogTool) -> None:
            nonlocal is_counted
            self._before_send(tool)
            if not (tool.repeatable or is_counted):
                is_counted = True
                self.writes.append(name)

        call = Call(
            name=name, arguments=args, hooks=hooks, ask=self._ask, approval=self._approval, before_send=before_send
        )
        async with self._reported(behavior, call):
            try:
                result = await call_tool(self.gateway, self.caller, call)
            except SignInRequiredError as refusal:
                if is_counted and not refusal.may_have_run:
                    self.writes.remove(name)
                raise
        if result.is_error:
            error = {'retry': ModelRetry, 'failed': ToolFailed, 'error': ToolError}[behavior]
            message = converted(partial(_compat.error_for_model, name), result)
            raise error(await self._cut(message))
        return converted(_compat.result_for_model, result)

    @asynccontextmanager
    async def _reported(self, behavior: Behavior, call: Call | None = None) -> AsyncGenerator[None]:
        """Tell the model of a failure. `ToolFailed` spends no retry, so an outage cannot end the run."""
        try:
            yield
        except SignInRequiredError as error:
            raise await self._sign_in_needed(error, behavior, call) from error.__cause__
        except (UpstreamError, NotFoundError, NotApprovedError) as error:
            if behavior == 'error':
                raise
            if isinstance(error, NotFoundError):
                raise ToolFailed(f'{error} Search again for what you need.') from error
            if isinstance(error, NotApprovedError):
                raise ToolFailed(str(error)) from error
            rejected = call and behavior == 'retry' and isinstance(error, ProtocolError) and not error.is_unknown_tool
            raise (ModelRetry if rejected else ToolFailed)(error.summary) from error

    async def _sign_in_needed(self, error: SignInRequiredError, behavior: Behavior, call: Call | None) -> Exception:
        # A write that is sent while this is being decided would be repeated, so `writes` is read last too.
        if await self._may_pause_for_sign_in(error.upstream, call) and not self.writes:
            return self._paused({'sign_in': error.upstream}, self._approval)
        said = error.summary
        if self.writes and not error.may_have_run:
            said += f' A part of this call was sent all the same ({self.writes[-1]}), so check before you repeat it.'
        router = (await self.gateway.source.of(self.caller)).routers[error.upstream]
        if self.settings.on_sign_in == 'pause' and router.may_sign_in:
            return _SignInFirst(said, error.upstream)
        return error if behavior == 'error' else ToolFailed(f'{said} Ask them to, and then try again.')


class _SignInFirst(ToolFailed):
    """A call needs a sign-in and cannot pause for it, so the model is to call the upstream's sign-in tool."""

    def __init__(self, message: str, upstream: str) -> None:
        super().__init__(message)
        self.upstream = upstream
