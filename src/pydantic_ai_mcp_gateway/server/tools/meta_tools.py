"""The three tools that the server offers. Their schemas are written out, so that no library update changes them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

from fastmcp import Context
from fastmcp.tools.base import Tool, ToolResult
from mcp import types

from ...core.storage import kept
from ...errors import NotFoundError, SignInRequiredError
from . import discovery
from .arguments import DescribeArguments, DiscoverArguments, ExecuteArguments, parse
from .calling import CallHandler, ClientCall, read_result
from .results import ServedTool, answer_with, object_schema

_TOOL_NAME = {'type': 'string', 'description': 'A name that `discover_tools` gave.'}


@dataclass(kw_only=True)
class MetaTools:
    """`discover_tools`, `get_tool_schema` and `execute_tool` over one gateway."""

    calls: CallHandler

    def tools(self) -> list[Tool]:
        """The three tools."""
        reads = types.ToolAnnotations(read_only_hint=True, open_world_hint=False)
        return [
            ServedTool(
                name='discover_tools',
                description=(
                    'Find tools. Give `query` to search, `domain` or `group` to browse, or nothing to list the domains.'
                ),
                parameters=object_schema(
                    domain={'type': 'string', 'description': 'Only the tools of this domain.'},
                    group={'type': 'string', 'description': 'Only the tools whose own name starts with this word.'},
                    query={'type': 'string', 'description': 'What you need to do, in a few words, or a tool name.'},
                    page={'type': 'integer', 'minimum': 1, 'description': 'The `next_page` of an earlier answer.'},
                ),
                annotations=reads,
                handler=self._discover,
            ),
            ServedTool(
                name='get_tool_schema',
                description="Get a tool's whole description and the JSON schema of its arguments.",
                parameters=object_schema('tool_name', tool_name=_TOOL_NAME),
                annotations=reads,
                handler=self._describe,
            ),
            ServedTool(
                name='execute_tool',
                description='Run a tool, and get its own result.',
                parameters=object_schema(
                    'tool_name',
                    tool_name=_TOOL_NAME,
                    arguments={
                        'anyOf': [{'type': 'object', 'additionalProperties': True}, {'type': 'string'}],
                        'description': "The tool's arguments, as an object or as its JSON text.",
                    },
                ),
                annotations=types.ToolAnnotations(read_only_hint=False, open_world_hint=True),
                handler=self._execute,
            ),
        ]

    async def _discover(self, ctx: Context, arguments: dict[str, Any]) -> ToolResult:
        given, access = parse(DiscoverArguments, arguments), self.calls.callers.of(ctx)
        domain, group, page = given.domain or None, given.group or None, given.page or 1
        async with access.serving() as keep:
            try:
                if given.query and given.query.strip():
                    answer = await discovery.search(access, self.calls.ranker, given.query, domain, group, page)
                    keep.update(tool['domain'] for tool in answer['tools'][:1])
                elif domain or group:
                    answer = await discovery.browse(access, domain, group, page)
                else:
                    answer = await discovery.domains(access)
            except SignInRequiredError as error:
                return await self.calls.refusal(access, error)
            answer |= await self.calls.links(access, answer.get('sign_in_required', []))
        return answer_with(answer)

    async def _describe(self, ctx: Context, arguments: dict[str, Any]) -> ToolResult:
        name, access = parse(DescribeArguments, arguments).tool_name, self.calls.callers.of(ctx)
        if access.gateway.keeps_results and name == kept.READ_RESULT:
            return answer_with({'name': name, 'description': kept.DESCRIPTION, 'inputSchema': kept.SCHEMA})
        async with access.serving() as keep:
            try:
                tool = (await access.describe(name)).tool
            except (NotFoundError, SignInRequiredError) as error:
                return await self.calls.refusal(access, error, name)
            keep.add(tool.upstream)
        return answer_with(discovery.schema(tool))

    async def _execute(self, ctx: Context, arguments: dict[str, Any]) -> ToolResult:
        given, access = parse(ExecuteArguments, arguments), self.calls.callers.of(ctx)
        if access.gateway.keeps_results and given.tool_name == kept.READ_RESULT:
            return await read_result(access, given.for_the_tool())
        wanted = ClientCall(name=given.tool_name, arguments=given.for_the_tool, check=given.check)
        return await self.calls.run(ctx, access, partial(self.calls.call, wanted))
