"""One tool call by a model: approval, the hooks, and the outcome in PydanticAI's terms."""

from __future__ import annotations

import base64
from collections.abc import Awaitable, Callable, Generator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, Protocol, TypeAlias, TypeVar

from fastmcp.exceptions import ToolError
from mcp import types
from pydantic_ai import RunContext
from pydantic_ai.exceptions import ApprovalRequired, ModelRetry, ToolFailed, UserError

from .. import _compat
from ..caller import Caller, Headers
from ..catalog import CatalogTool
from ..core import resources
from ..core.audit import Audit
from ..core.calls import Call, call_tool, final_arguments
from ..core.gateway import Gateway
from ..core.kept import READ_RESULT, KeptResults
from ..core.results import cut_value
from ..core.views import PermittedTool
from ..errors import InvalidRequestError, NotApprovedError, NotFoundError, SignInRequiredError, UpstreamError
from ..identity import Layer
from ..transports import ProtocolError
from . import pauses
from .content import for_model, sniff
from .settings import Settings

T = TypeVar('T')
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

    _written: str | None = None
    _pause: ApprovalRequired | None = None

    async def run(self, name: str, args: dict[str, Any]) -> Any:
        """Return the result for the model, or raise what PydanticAI should do instead."""
        with pauses.unapproved_after_sign_in(self.ctx) as self.ctx:
            return await self._for_model(await self._through_gateways_hook(name, args))

    async def _through_gateways_hook(self, name: str, args: dict[str, Any]) -> Any:
        await Audit(self.caller, name).identify()
        found = await self._describe(name)
        hook = self.settings.process_tool_call
        if hook or found.view.route.endpoint.toolset.process_tool_call:
            args = found.tool.arguments(args)
            # Where it can be foreseen, no hook runs twice around an approval.
            if await found.view.policy.needs_approval(self.caller, found.tool, await final_arguments(found, args)):
                with Audit(self.caller, name, found.tool.upstream).failures():
                    await self._approve(found.tool, args)

        async def by_gateway_name(
            name: str, args: dict[str, Any], *, metadata: dict[str, Any] | None = None, headers: Headers | None = None
        ) -> Any:
            self.caller = self.caller.afresh()  # The hook may have renewed a token.
            added = Layer(origin='gateway hook', headers=headers or {}, meta=metadata or {})
            return await self._through_own_hook(await self._describe(name), args, added)

        return await (hook(self.ctx, by_gateway_name, name, args) if hook else self._through_own_hook(found, args))

    async def ask_for_sign_in(self, upstream: str) -> str:
        """Pause the run unless the user is signed in."""
        with self._reported('failed', retry=False):
            route = await self.gateway.route(self.caller, upstream)
            if route.credentials.account == '':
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
        with self._reported('error' if self.settings.tool_error_behavior == 'error' else 'failed', retry=False):
            route = await self.gateway.route(self.caller, upstream)
            read = await resources.read_resource(self.gateway.connections, route, uri)
        blocks = types.CallToolResult(content=[types.EmbeddedResource(resource=item) for item in read.contents])
        return await self._for_model(_converted(_compat.result_for_model, blocks))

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
        with self._reported(self.settings.tool_error_behavior, retry=False), Audit(self.caller, name).failures():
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

    async def _approve(self, tool: CatalogTool, arguments: dict[str, Any]) -> None:
        # A run that resumes after a sign-in is `tool_call_approved` too, so there it takes proof.
        needs_proof = self.settings.on_sign_in == 'pause'
        if self.ctx.tool_call_approved and (not needs_proof or pauses.reason_for(self.ctx) == 'approval'):
            return
        if self._written is not None:
            raise NotApprovedError(
                f'{tool.name} needs approval, so it has not run. {self._written} has, and would run again after an '
                f'approval. For the two to run together, {self._written} must need approval too.'
            )
        raise self._paused('approval', {'tool': tool.name, 'arguments': arguments})

    def _may_pause_for_sign_in(self) -> bool:
        # Without a note in the history, hooks and wrappers would take the resume for their own approval.
        return self.settings.on_sign_in == 'pause' and self._written is None and _compat.can_change_history(self.ctx)

    def _paused(self, reason: pauses.Reason, metadata: dict[str, Any]) -> ApprovalRequired:
        if self.settings.on_sign_in == 'pause':
            pauses.note(self.ctx, reason)
        self._pause = ApprovalRequired(metadata)
        return self._pause

    def _before_send(self, tool: CatalogTool) -> None:
        if not tool.repeatable:
            if self._pause is not None:
                raise self._pause
            self._written = tool.name

    async def _call(self, name: str, args: dict[str, Any], hooks: Sequence[Layer], behavior: Behavior) -> Any:
        call = Call(name=name, arguments=args, hooks=hooks, approve=self._approve, before_send=self._before_send)
        with self._reported(behavior, retry=True):
            written = self._written
            try:
                result = await call_tool(self.gateway, self.caller, call)
            except SignInRequiredError as refusal:
                if not refusal.may_have_run and self._written == name:
                    self._written = written
                raise
        if result.is_error:
            error = {'retry': ModelRetry, 'failed': ToolFailed, 'error': ToolError}[behavior]
            message = _converted(partial(_compat.error_for_model, name), result)
            raise error(await self._cut(message))
        return _converted(_compat.result_for_model, result)

    @contextmanager
    def _reported(self, behavior: Behavior, *, retry: bool) -> Generator[None]:
        """Tell the model of a failure. `ToolFailed` spends no retry, so an outage cannot end the run."""
        try:
            yield
        except (UpstreamError, NotFoundError, NotApprovedError) as error:
            if isinstance(error, SignInRequiredError) and self._may_pause_for_sign_in():
                raise self._paused('sign_in', {'sign_in': error.upstream}) from error
            if behavior == 'error':
                raise
            if isinstance(error, NotFoundError):
                raise ToolFailed(f'{error} Search again for what you need.') from error
            if isinstance(error, NotApprovedError):
                raise ToolFailed(str(error)) from error
            if isinstance(error, SignInRequiredError):
                raise ToolFailed(f'{error.summary} Ask them to, and then try again.') from error
            rejected = retry and behavior == 'retry' and isinstance(error, ProtocolError) and not error.is_unknown_tool
            raise (ModelRetry if rejected else ToolFailed)(error.summary) from error


def _converted(convert: Callable[[types.CallToolResult], T], result: types.CallToolResult) -> T:
    """The call has run by now, so a block that cannot be decoded must cost neither the other blocks nor the run."""
    try:
        return convert(result)
    except ValueError:
        return convert(result.model_copy(update={'content': [_readable(block) for block in result.content]}))


def _readable(block: types.ContentBlock) -> types.ContentBlock:
    try:
        _compat.result_for_model(types.CallToolResult(content=[block]))
    except ValueError:
        with suppress(ValueError):  # An image block may hold any file, under any label.
            if isinstance(block, types.ImageContent) and (media_type := sniff(base64.b64decode(block.data), '')):
                file = types.BlobResourceContents(uri='about:blank', blob=block.data, mime_type=media_type)
                return types.EmbeddedResource(resource=file)
        return types.TextContent(text=f'(The {block.type} here was left out: its data or media type is not valid.)')
    return block
