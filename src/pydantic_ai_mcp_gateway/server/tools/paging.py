"""Serves `tools/list` in pages, by name. FastMCP's own cursor is an offset, which slips when the list changes."""

from __future__ import annotations

from typing import Any

from fastmcp import FastMCP
from fastmcp.utilities.versions import dedupe_with_versions
from mcp import MCPError, types
from mcp.server.context import ServerRequestContext
from mcp_types.version import MODERN_PROTOCOL_VERSIONS

from .definitions import as_object_schema

_PAGE_SIZE = 250
"""Large, because some clients read only the first page."""

_AFTER = 'after:'


async def list_page(
    server: FastMCP[Any], request: ServerRequestContext[Any, Any], params: types.PaginatedRequestParams
) -> types.ListToolsResult:
    """One page of the caller's tools.

    FastMCP's handler would also keep each schema by its name alone, and check one user's call against another's.
    """
    if params.cursor and not params.cursor.startswith(_AFTER):
        raise MCPError(types.INVALID_PARAMS, 'The cursor is not one that this server gave. List from the start.')
    after = (params.cursor or '').removeprefix(_AFTER)
    tools = dedupe_with_versions([tool for tool in await server.list_tools() if tool.name > after], lambda it: it.name)
    page = [tool.to_mcp_tool(name=tool.name) for tool in sorted(tools, key=lambda it: it.name)[:_PAGE_SIZE]]
    if request.protocol_version not in MODERN_PROTOCOL_VERSIONS:
        for tool in page:
            tool.output_schema = as_object_schema(tool.output_schema)
    cursor = f'{_AFTER}{page[-1].name}' if len(tools) > len(page) else None
    return types.ListToolsResult(tools=page, next_cursor=cursor, ttl_ms=0, cache_scope='private')
