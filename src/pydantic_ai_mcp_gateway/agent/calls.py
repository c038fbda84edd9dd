"""One tool call by a model: approval, the hooks, and the outcome in PydanticAI's terms."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Generator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, Protocol, TypeAlias, TypeVar

from fastmcp.exceptions import ToolError
from mcp import types
from pydantic_ai import RunContext
from pydantic_ai.exceptions import ApprovalRequired, ModelRetry, ToolFailed

from .. import _compat
from ..caller import Caller, Headers
from ..catalog import CatalogTool
from ..core import resources
from ..core.calls import Call, call_tool
from ..core.gateway import Gateway, PermittedTool
from ..core.results import cut_value
from ..errors import NotApprovedError, NotFoundError, UpstreamError
from ..transports import ProtocolError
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
        found = await self._describe(name)
        hook = self.settings.process_tool_call
        has_hook = hook or found.view.route.endpoint.toolset.process_tool_call
        if has_hook and await found.view.policy.needs_approval(self.caller, found.tool, args):
            await self._approve(found.tool, args)  # Where it can be foreseen, no hook runs twice around an approval.

        async def for_hook(
            name: str, args: dict[str, Any], *, metadata: dict[str, Any] | None = None, headers: Headers | None = None
        ) -> Any:
            self.caller = replace(self.caller)  # The hook may have renewed a token.
            return await self._through_own_hook(await self._describe(name), args, metadata, headers)

        result = await (hook(self.ctx, for_hook, name, args) if hook else self._through_own_hook(found, args))
        return cut_value(result, self.settings.max_result_chars)

    async def read_resource(self, args: dict[str, Any]) -> Any:
        """Follow a resource link."""
        upstream, uri = args.get('upstream'), args.get('uri')
        if not isinstance(upstream, str) or not isinstance(uri, str):
            raise ModelRetry('Give `upstream` and `uri`, both as strings.')
        with self._reported('error' if self.settings.tool_error_behavior == 'error' else 'failed', retry=False):
            route = await self.gateway.route(self.caller, upstream)
            read = await resources.read_resource(self.gateway.connections, route, uri)
        blocks = types.CallToolResult(content=[types.EmbeddedResource(resource=item) for item in read.contents])
        return cut_value(_converted(_compat.result_for_model, blocks), self.settings.max_result_chars)

    async def _describe(self, name: str) -> PermittedTool:
        with self._reported(self.settings.tool_error_behavior, retry=False):
            return await self.gateway.describe(self.caller, name)

    async def _through_own_hook(
        self,
        found: PermittedTool,
        args: dict[str, Any],
        outer_metadata: dict[str, Any] | None = None,
        outer_headers: Headers | None = None,
    ) -> Any:
        """The wrapped `MCPToolset`'s hook runs inside the gateway's, and sees the upstream's own names."""
        toolset, tool = found.view.route.endpoint.toolset, found.tool
        own = toolset.tool_error_behavior
        behavior = self.settings.tool_error_behavior if own == 'retry' else own
        if toolset.process_tool_call is None:
            return await self._call(tool.name, args, outer_metadata, outer_headers, behavior)

        async def for_hook(
            name: str, args: dict[str, Any], *, metadata: dict[str, Any] | None = None, headers: Headers | None = None
        ) -> Any:
            metadata, headers = (
                {**(outer_metadata or {}), **(metadata or {})},
                {**(outer_headers or {}), **(headers or {})},
            )
            self.caller = replace(self.caller)
            return await self._call(
                self.gateway.names.name(tool.upstream, name), args, metadata or None, headers, behavior
            )

        return await toolset.process_tool_call(replace(self.ctx, tool_name=tool.tool), for_hook, tool.tool, args)

    async def _approve(self, tool: CatalogTool, arguments: dict[str, Any]) -> None:
        if self.ctx.tool_call_approved:
            return
        if self._written is not None:
            raise NotApprovedError(
                f'{tool.name} needs approval, so it has not run. {self._written} has, and would run again after an '
                f'approval. For the two to run together, {self._written} must need approval too.'
            )
        self._pause = ApprovalRequired({'tool': tool.name, 'arguments': arguments})
        raise self._pause

    def _before_send(self, tool: CatalogTool, _arguments: dict[str, Any]) -> None:
        if not tool.repeatable:
            if self._pause is not None:
                raise self._pause
            self._written = tool.name

    async def _call(
        self,
        name: str,
        args: dict[str, Any],
        metadata: dict[str, Any] | None,
        headers: Headers | None,
        behavior: Behavior,
    ) -> Any:
        call = Call(
            name=name,
            arguments=args,
            metadata=metadata,
            headers=headers,
            approve=self._approve,
            before_send=self._before_send,
        )
        with self._reported(behavior, retry=True):
            result = await call_tool(self.gateway, self.caller, call)
        if result.is_error:
            error = {'retry': ModelRetry, 'failed': ToolFailed, 'error': ToolError}[behavior]
            message = _converted(partial(_compat.error_for_model, name), result)
            raise error(cut_value(message, self.settings.max_result_chars))
        return _converted(_compat.result_for_model, result)

    @contextmanager
    def _reported(self, behavior: Behavior, *, retry: bool) -> Generator[None]:
        """Tell the model of a failure. `ToolFailed` spends no retry, so an outage cannot end the run."""
        try:
            yield
        except (UpstreamError, NotFoundError, NotApprovedError) as error:
            if behavior == 'error':
                raise
            if isinstance(error, NotFoundError):
                raise ToolFailed(f'{error} Search again for what you need.') from error
            if isinstance(error, NotApprovedError):
                raise ToolFailed(str(error)) from error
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
        return types.TextContent(text=f'(The {block.type} here was left out: its data or media type is not valid.)')
    return block
