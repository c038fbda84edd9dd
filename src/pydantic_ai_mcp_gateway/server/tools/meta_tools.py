"""The three tools that the server offers. Their schemas are written out, so that no library update changes them."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any

from cachetools import TTLCache
from fastmcp import Context
from fastmcp.tools.base import Tool, ToolResult
from mcp import types

from ...caller import Caller
from ...core.storage import kept
from ...errors import NotFoundError, SignInRequiredError
from ..clients.inbound import client_key
from . import discovery
from .arguments import DescribeArguments, DiscoverArguments, ExecuteArguments, parse
from .calling import CallHandler, ClientCall
from .results import ServedTool, answer_with, object_schema

_MAX_SEARCHING_CLIENTS = 10_000
_SEARCH_AGAIN_WITHIN = 60.0
_TOOL_NAME = {'type': 'string', 'description': 'A name that `discover_tools` gave.'}


@dataclass(kw_only=True)
class MetaTools:
    """`discover_tools`, `get_tool_schema` and `execute_tool` over one gateway."""

    calls: CallHandler

    _told_to_search_again: TTLCache[str, bool] = field(
        default_factory=lambda: TTLCache[str, bool](_MAX_SEARCHING_CLIENTS, _SEARCH_AGAIN_WITHIN), init=False
    )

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
        given, caller = parse(DiscoverArguments, arguments), self.calls.callers.of(ctx)
        domain, group, page = given.domain or None, given.group or None, given.page or 1
        async with self.calls.serving(caller) as keep:
            try:
                if given.query and given.query.strip():
                    answer = await self._search(caller, given.query, domain, group, page)
                    keep.update(tool['domain'] for tool in answer['tools'][:1])
                elif domain or group:
                    answer = await discovery.browse(self.calls.gateway, caller, domain, group, page)
                else:
                    answer = await discovery.domains(self.calls.gateway, caller)
            except SignInRequiredError as error:
                return await self.calls.refusal(caller, error)
            answer |= await self.calls.links(caller, answer.get('sign_in_required', []))
        return answer_with(answer)

    async def _search(
        self, caller: Caller, query: str, domain: str | None, group: str | None, page: int
    ) -> dict[str, Any]:
        """Search with cached lists, or with current ones if this client has just been told to search again.

        A server cannot see a client's runs, so that is how it recognises the second search of one.
        """
        client = await client_key(caller)
        is_first = not self._told_to_search_again.pop(client, False) and page == 1
        answer = await discovery.search(
            self.calls.gateway,
            caller,
            self.calls.ranker,
            query,
            domain=domain,
            group=group,
            page=page,
            is_first=is_first,
        )
        if 'yet_to_answer' in answer:
            self._told_to_search_again[client] = True
        return answer

    async def _describe(self, ctx: Context, arguments: dict[str, Any]) -> ToolResult:
        name, caller = parse(DescribeArguments, arguments).tool_name, self.calls.callers.of(ctx)
        if self.calls.gateway.kept is not None and name == kept.READ_RESULT:
            return answer_with({'name': name, 'description': kept.DESCRIPTION, 'inputSchema': kept.SCHEMA})
        async with self.calls.serving(caller) as keep:
            try:
                tool = (await self.calls.gateway.describe(caller, name)).tool
            except (NotFoundError, SignInRequiredError) as error:
                return await self.calls.refusal(caller, error, name)
            keep.add(tool.upstream)
        return answer_with(discovery.schema(tool))

    async def _execute(self, ctx: Context, arguments: dict[str, Any]) -> ToolResult:
        given, caller = parse(ExecuteArguments, arguments), self.calls.callers.of(ctx)
        if self.calls.gateway.kept is not None and given.tool_name == kept.READ_RESULT:
            return await self.calls.read_kept(caller, given.for_the_tool())
        wanted = ClientCall(name=given.tool_name, arguments=given.for_the_tool, check=given.check)
        return await self.calls.run(ctx, caller, partial(self.calls.call, wanted))
