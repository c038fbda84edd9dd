"""The three tools that the server offers. Their schemas are written out, so that no library update changes them."""

from __future__ import annotations

import json
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar, cast

from fastmcp import Context
from fastmcp.server.dependencies import get_context
from fastmcp.tools.base import InputRequiredToolResult, Tool, ToolResult
from mcp import types
from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic_ai.mcp import MCPToolset
from pydantic_core import from_json

from .._utils import printable
from ..caller import Caller
from ..catalog import CatalogTool
from ..core.calls import Call, call_tool
from ..core.gateway import Gateway
from ..core.results import cut_result
from ..errors import (
    ConfigurationError,
    GatewayError,
    InvalidRequestError,
    NotApprovedError,
    NotFoundError,
    UpstreamError,
)
from ..search import Ranker
from ..transports import ProtocolError
from . import discovery
from .inbound import Callers, client_key, has_expired
from .questions import Channel, WaitingCalls
from .signatures import signature

logger = logging.getLogger('pydantic_ai_mcp_gateway')

ArgumentsT = TypeVar('ArgumentsT', bound=BaseModel)

_TOOL_NAME = {'type': 'string', 'description': 'A name that `discover_tools` gave.'}
_MAX_SHOWN_FOR_APPROVAL = 20_000


class _Discover(BaseModel):
    model_config = ConfigDict(extra='forbid')

    domain: str | None = None
    group: str | None = None
    query: str | None = None
    page: int | None = Field(None, ge=1, le=10_000)


class _Describe(BaseModel):
    model_config = ConfigDict(extra='forbid')

    tool_name: str


class _Execute(_Describe):
    arguments: Any = None


class _MetaTool(Tool):
    handler: Callable[[Context, dict[str, Any]], Awaitable[ToolResult]] = Field(exclude=True)

    async def run(self, arguments: dict[str, Any]) -> ToolResult:
        try:
            return await self.handler(get_context(), arguments)
        except GatewayError as error:
            return _failure(error)


@dataclass(kw_only=True)
class MetaTools:
    """`discover_tools`, `get_tool_schema` and `execute_tool` over one gateway."""

    gateway: Gateway
    callers: Callers
    ranker: Ranker
    max_result_chars: int | None
    on_link: Callable[[str, str, str], None]
    """Hears of each resource link in a result: the `client_key`, the upstream and the URI."""

    waiting: WaitingCalls = field(default_factory=WaitingCalls)

    def tools(self) -> list[Tool]:
        """The three tools."""
        reads = types.ToolAnnotations(read_only_hint=True, open_world_hint=False)
        return [
            _MetaTool(
                name='discover_tools',
                description=(
                    'Find tools. Give `query` to search, `domain` or `group` to browse, or nothing to list the domains.'
                ),
                parameters=_object(
                    domain={'type': 'string', 'description': 'Only the tools of this domain.'},
                    group={'type': 'string', 'description': 'Only the tools whose own name starts with this word.'},
                    query={'type': 'string', 'description': 'What you need to do, in a few words, or a tool name.'},
                    page={'type': 'integer', 'minimum': 1, 'description': 'The `next_page` of an earlier answer.'},
                ),
                annotations=reads,
                handler=self._discover,
            ),
            _MetaTool(
                name='get_tool_schema',
                description="Get a tool's whole description and the JSON schema of its arguments.",
                parameters=_object('tool_name', tool_name=_TOOL_NAME),
                annotations=reads,
                handler=self._describe,
            ),
            _MetaTool(
                name='execute_tool',
                description='Run a tool, and get its own result.',
                parameters=_object(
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
        given, caller = _parse(_Discover, arguments), self.callers.of(ctx)
        domain, group, page = given.domain or None, given.group or None, given.page or 1
        async with self.gateway.connections.held():
            if given.query and given.query.strip():
                return _answer(
                    await discovery.search(self.gateway, caller, self.ranker, given.query, domain, group, page)
                )
            if domain or group:
                return _answer(await discovery.browse(self.gateway, caller, domain, group, page))
            return _answer(await discovery.domains(self.gateway, caller))

    async def _describe(self, ctx: Context, arguments: dict[str, Any]) -> ToolResult:
        name, caller = _parse(_Describe, arguments).tool_name, self.callers.of(ctx)
        async with self.gateway.connections.held():
            found = await self.gateway.describe(caller, name, suggest=self.ranker)
        return _answer(discovery.schema(found.tool))

    async def _execute(self, ctx: Context, arguments: dict[str, Any]) -> ToolResult:
        given, caller = _parse(_Execute, arguments), self.callers.of(ctx)
        outcome = await self.waiting.run(ctx, caller, await client_key(caller), partial(self._call, given))
        return InputRequiredToolResult(outcome) if isinstance(outcome, types.InputRequiredResult) else outcome

    async def _call(self, given: _Execute, channel: Channel) -> ToolResult:
        async with self.gateway.connections.held():
            found = await self.gateway.describe(channel.caller, given.tool_name, suggest=self.ranker)
            check_servable(found.view.route.name, found.view.route.endpoint.toolset)
            try:
                arguments = _tool_arguments(given.arguments, found.tool)
                call = Call(name=found.tool.name, arguments=arguments, approve=partial(_approve, channel))
                result = await call_tool(self.gateway, channel.caller, call)
            except (InvalidRequestError, ProtocolError) as error:
                return _failure(error, signature=signature(found.tool.name, found.tool.definition().input_schema))
        for block in result.content:
            if isinstance(block, types.ResourceLink):
                self.on_link(await client_key(channel.caller), found.tool.upstream, block.uri)
        return _relayed(cut_result(result, self.max_result_chars))


def check_servable(upstream: str, toolset: MCPToolset[Any]) -> None:
    """A hook may add credentials or refuse calls, so it is never skipped."""
    if toolset.process_tool_call is not None:
        raise ConfigurationError(
            f'The `process_tool_call` hook of upstream {upstream!r} needs an agent run, which a served gateway does '
            'not have. Use `headers`, `deny` or `approval` on its `Upstream` instead.'
        )


def _object(*required: str, **properties: dict[str, Any]) -> dict[str, Any]:
    schema = {'type': 'object', 'properties': properties, 'additionalProperties': False}
    return schema | {'required': list(required)} if required else schema


def _parse(model: type[ArgumentsT], arguments: dict[str, Any]) -> ArgumentsT:
    try:
        return model.model_validate(arguments)
    except ValidationError as invalid:
        problem = invalid.errors()[0]
        known = ', '.join(f'`{name}`' for name in model.model_fields)
        raise InvalidRequestError(
            f'`{str(problem["loc"][0])[:100]}`: {problem["msg"]}. This tool takes {known}.'
        ) from None


def _tool_arguments(given: Any, tool: CatalogTool) -> dict[str, Any]:
    if isinstance(given, str):
        try:
            given = from_json(given, allow_inf_nan=False) if given.strip() else None
        except ValueError as invalid:
            raise InvalidRequestError(f'`arguments` is not valid JSON: {invalid}.') from None
    if not isinstance(given, dict | None):
        raise InvalidRequestError('`arguments` must be an object.')
    arguments = cast(dict[str, Any], given or {})
    if missing := [name for name in from_json(tool.usable)['inputSchema'].get('required', ()) if name not in arguments]:
        raise InvalidRequestError(f'`arguments` lacks {", ".join(map(repr, missing))}.')
    return arguments


async def _approve(channel: Channel, tool: CatalogTool, arguments: dict[str, Any]) -> Caller:
    shown = printable(json.dumps(arguments, indent=2, ensure_ascii=False), keep='\n')
    if len(shown) > _MAX_SHOWN_FOR_APPROVAL:
        shown = (
            f'{shown[:_MAX_SHOWN_FOR_APPROVAL]}\n[{len(shown) - _MAX_SHOWN_FOR_APPROVAL:,} more characters not shown]'
        )
    question = types.ElicitRequestFormParams(
        message=f'Allow this call of {tool.name}?\n{shown}', requested_schema={'type': 'object', 'properties': {}}
    )
    answer = await channel.ask(None, question)
    if isinstance(answer, types.ErrorData):
        raise NotApprovedError(f'{tool.name} needs approval, and this client cannot ask for it. It has not run.')
    if answer.action != 'accept':
        raise NotApprovedError(f'The user did not approve the call of {tool.name}. It has not run.')
    if has_expired(channel.caller):
        raise NotApprovedError(
            f'The access token expired during the approval, so {tool.name} has not run. Call it again.'
        )
    return replace(channel.caller)


def _answer(answer: dict[str, Any], *, is_error: bool = False) -> ToolResult:
    text = json.dumps(answer, ensure_ascii=False, separators=(',', ':'))
    return ToolResult(content=[types.TextContent(text=text)], structured_content=answer, is_error=is_error)


def _failure(error: GatewayError, **help: Any) -> ToolResult:
    if isinstance(error, ConfigurationError):
        logger.error('%s', error)
    if isinstance(error, NotFoundError):
        help['suggestions'] = list(error.suggestions)
    if isinstance(error, ProtocolError) and error.links:
        help['links'] = [{'message': message, 'url': url} for message, url in error.links]
    if isinstance(error, UpstreamError) and error.may_have_run:
        help['may_have_run'] = True
    message = error.summary if isinstance(error, UpstreamError) else str(error)
    return _answer({'code': error.code, 'message': message, **help}, is_error=True)


def _relayed(result: types.CallToolResult) -> ToolResult:
    meta = {key: value for key, value in (result.meta or {}).items() if key != types.SERVER_INFO_META_KEY}
    bare = types.CallToolResult(content=result.content, is_error=result.is_error, _meta=meta or None)
    relayed = ToolResult.from_mcp_result(bare)
    relayed.structured_content = result.structured_content  # The constructor takes only an object, and copies it.
    return relayed
