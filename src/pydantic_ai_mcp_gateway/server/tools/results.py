"""The form of the served gateway's tools and of their results."""

from __future__ import annotations

import json
import logging
from collections.abc import Awaitable, Callable, Generator
from contextlib import contextmanager
from typing import Any, TypeAlias

from fastmcp import Context
from fastmcp.server.dependencies import get_context
from fastmcp.tools.base import Tool, ToolResult
from mcp import MCPError, types
from pydantic import Field

from ...errors import ConfigurationError, GatewayError, NotFoundError, UpstreamError
from ...schemas.keywords import as_dict
from ...transports import ProtocolError
from ..addresses import served_meta

logger = logging.getLogger('pydantic_ai_mcp_gateway')


Handler: TypeAlias = Callable[[Context, dict[str, Any]], Awaitable[ToolResult]]


class ServedTool(Tool):
    """A tool of the served gateway. A `GatewayError` from its handler becomes an error result."""

    handler: Handler = Field(exclude=True)

    async def run(self, arguments: dict[str, Any]) -> ToolResult:
        try:
            return await self.handler(get_context(), arguments)
        except GatewayError as error:
            return failure(error)


class RelayedResult(ToolResult):
    """An upstream's result on its way to the client. FastMCP's versions differ in what `ToolResult` sends of one."""

    def to_mcp_result(self) -> types.CallToolResult:
        return types.CallToolResult(
            content=self.content, structured_content=self.structured_content, is_error=self.is_error, _meta=self.meta
        )


def object_schema(*required: str, **properties: dict[str, Any]) -> dict[str, Any]:
    """The input schema of one of the gateway's own tools."""
    schema = {'type': 'object', 'properties': properties, 'additionalProperties': False}
    return schema | {'required': list(required)} if required else schema


def answer_with(answer: dict[str, Any], *, is_error: bool = False) -> ToolResult:
    """What the gateway itself has to say, as JSON."""
    text = json.dumps(answer, ensure_ascii=False, separators=(',', ':'))
    return ToolResult(content=[types.TextContent(text=text)], structured_content=answer, is_error=is_error)


def failure(error: GatewayError, **help: Any) -> ToolResult:
    """An error result with the error's code, and whatever helps next."""
    if isinstance(error, ConfigurationError):
        logger.error('%s', error)
    if isinstance(error, NotFoundError):
        help['suggestions'] = list(error.suggestions)
    if isinstance(error, ProtocolError) and error.links:
        help['links'] = [{'message': message, 'url': url} for message, url in error.links]
    if isinstance(error, UpstreamError) and error.may_have_run:
        help['may_have_run'] = True
    message = error.summary if isinstance(error, UpstreamError) else str(error)
    return answer_with({'code': error.code, 'message': message, **help}, is_error=True)


@contextmanager
def as_mcp_errors() -> Generator[None]:
    """Turn a `GatewayError` into a JSON-RPC error, for the methods that have no error result."""
    try:
        yield
    except GatewayError as error:
        code = error.rpc_code if isinstance(error, ProtocolError) else types.INTERNAL_ERROR
        message = error.summary if isinstance(error, UpstreamError) else str(error)
        raise MCPError(code, message, {'code': error.code}) from None


def relayed(upstream: str, result: types.CallToolResult, *, to_modern_client: bool) -> ToolResult:
    """An upstream's result in the form that the client's protocol takes."""
    meta = served_meta(upstream, result.meta) or {}
    structured = result.structured_content
    if not (to_modern_client or isinstance(structured, dict | None)):
        # Before MCP 2026-07-28 it must be an object. This is how FastMCP wraps any other value.
        structured = {'result': structured}
        meta['fastmcp'] = {**as_dict(meta.get('fastmcp')), 'wrap_result': True}
    # The constructor would take only an object, and would copy it.
    return RelayedResult.model_construct(
        content=result.content, structured_content=structured, meta=meta or None, is_error=result.is_error
    )
