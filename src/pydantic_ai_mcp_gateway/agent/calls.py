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
from ..core import resources
from ..core.gateway import Gateway, PermittedTool
from ..core.results import cut_value
from ..errors import NotFoundError, UpstreamError
from ..transports import ProtocolError
from .settings import Settings

T = TypeVar('T')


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
    """One call by the model, which the hooks may turn into any number of calls upstream."""

    gateway: Gateway
    settings: Settings
    caller: Caller
    ctx: RunContext[Any]

    async def run(self, name: str, args: dict[str, Any]) -> Any:
        """Return the result for the model, or raise what PydanticAI should do instead."""
        first = await self._authorize(name, args)  # Before any hook, so that none runs twice around an approval.

        async def call_tool(
            name: str, args: dict[str, Any], *, metadata: dict[str, Any] | None = None, headers: Headers | None = None
        ) -> Any:
            found = first if name == first.tool.name else await self._authorize(name, args)
            return await self._through_own_hook(found, args, metadata, headers)

        hook = self.settings.process_tool_call
        result = await (call_tool(name, args) if hook is None else hook(self.ctx, call_tool, name, args))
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

    async def _authorize(self, name: str, args: dict[str, Any]) -> PermittedTool:
        async def approve() -> None:
            if not self.ctx.tool_call_approved:
                raise ApprovalRequired

        with self._reported(self.settings.tool_error_behavior, retry=False):
            found = await self.gateway.describe(self.caller, name)
        await self.gateway.authorize(found, args, approve)
        return found

    async def _through_own_hook(
        self,
        found: PermittedTool,
        args: dict[str, Any],
        outer_metadata: dict[str, Any] | None,
        outer_headers: Headers | None,
    ) -> Any:
        """The wrapped `MCPToolset`'s hook runs inside the gateway's, and sees the upstream's own names."""
        hook = found.view.route.endpoint.toolset.process_tool_call
        if hook is None:
            return await self._send(found, args, outer_metadata, outer_headers)

        async def call_tool(
            name: str, args: dict[str, Any], *, metadata: dict[str, Any] | None = None, headers: Headers | None = None
        ) -> Any:
            target = found
            if name != found.tool.tool:
                target = await self._authorize(self.gateway.names.name(found.tool.upstream, name), args)
            metadata = {**(outer_metadata or {}), **(metadata or {})}
            return await self._send(target, args, metadata or None, {**(outer_headers or {}), **(headers or {})})

        return await hook(replace(self.ctx, tool_name=found.tool.tool), call_tool, found.tool.tool, args)

    async def _send(
        self, found: PermittedTool, args: dict[str, Any], metadata: dict[str, Any] | None, headers: Headers | None
    ) -> Any:
        own = found.view.route.endpoint.toolset.tool_error_behavior
        behavior = self.settings.tool_error_behavior if own == 'retry' else own
        hooked = self.settings.process_tool_call is not None  # A hook may renew a token and call again.
        with self._reported(behavior, retry=True):
            result = await self.gateway.call(found, args, metadata=metadata, headers=headers, resolve_again=hooked)
        if result.is_error:
            error = {'retry': ModelRetry, 'failed': ToolFailed, 'error': ToolError}[behavior]
            message = _converted(partial(_compat.error_for_model, found.tool.name), result)
            raise error(cut_value(message, self.settings.max_result_chars))
        return _converted(_compat.result_for_model, result)

    @contextmanager
    def _reported(self, behavior: Literal['retry', 'error', 'failed'], *, retry: bool) -> Generator[None]:
        """Tell the model of a failure. `ToolFailed` spends no retry, so an outage cannot end the run."""
        try:
            yield
        except (UpstreamError, NotFoundError) as error:
            if behavior == 'error':
                raise
            if isinstance(error, NotFoundError):
                raise ToolFailed(f'{error} Search again for what you need.') from error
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
