"""Offers the upstreams' resources and prompts as the server's own."""

from __future__ import annotations

import logging
import re
from collections.abc import Generator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeVar, cast
from urllib.parse import quote, unquote

from cachetools import LRUCache
from fastmcp.exceptions import NotFoundError as UnknownToFastMCP
from fastmcp.prompts import Message, Prompt, PromptResult
from fastmcp.resources import Resource, ResourceResult, ResourceTemplate
from fastmcp.server.middleware import CallNext, Middleware, MiddlewareContext
from mcp import MCPError, types
from pydantic import BaseModel, ValidationError

from .._utils import digest, gather
from ..caller import Caller
from ..catalog import Names
from ..core import resources
from ..core.gateway import Gateway
from ..errors import GatewayError, NotFoundError, UpstreamError
from ..identity import Route
from ..transports import ProtocolError
from .inbound import Callers, client_key

logger = logging.getLogger('pydantic_ai_mcp_gateway')

ItemT = TypeVar('ItemT', bound=BaseModel)

_PREFIXED = re.compile(r'gateway://upstreams/([^/]+)/(.+)', re.S)
_MAX_LINKS = 10_000


class _Listed(Resource):
    """FastMCP's own would drop the size, and make up a media type."""

    sent: types.Resource

    def to_mcp_resource(self, **overrides: Any) -> types.Resource:
        return self.sent.model_copy(update={'uri': str(self.uri)})


class _Read(ResourceResult):
    """FastMCP's own would give every part the URI that was asked for."""

    parts: list[types.TextResourceContents | types.BlobResourceContents]

    def to_mcp_result(self, uri: object) -> types.ReadResourceResult:
        return types.ReadResourceResult(contents=self.parts)


class Relay(Middleware):
    """Lists and reads as the caller. Two upstreams may use one URI, so each gets its upstream's prefix."""

    def __init__(self, gateway: Gateway, callers: Callers) -> None:
        self._gateway, self._callers = gateway, callers
        self._links: LRUCache[tuple[str, str], str] = LRUCache(_MAX_LINKS)

    def remember_link(self, client: str, upstream: str, uri: str) -> None:
        """Let a client read a link that a tool has returned, which has no prefix, as it is."""
        self._links[client, digest(uri)] = upstream

    async def on_list_resources(
        self, context: MiddlewareContext[Any], call_next: CallNext[Any, Any]
    ) -> Sequence[Resource]:
        found = await self._list(context, types.Resource)
        relayed = [_convert(_Listed, item, uri=_prefixed(route, item.uri), sent=item) for route, item in found]
        return [*await call_next(context), *filter(None, relayed)]

    async def on_list_resource_templates(
        self, context: MiddlewareContext[Any], call_next: CallNext[Any, Any]
    ) -> Sequence[ResourceTemplate]:
        relayed = [
            _convert(ResourceTemplate, item, uri_template=_prefixed(route, item.uri_template), parameters={})
            for route, item in await self._list(context, types.ResourceTemplate)
        ]
        return [*await call_next(context), *filter(None, relayed)]

    async def on_list_prompts(self, context: MiddlewareContext[Any], call_next: CallNext[Any, Any]) -> Sequence[Prompt]:
        relayed = [
            _convert(
                Prompt,
                item,
                name=_name(route, item.name),
                description=item.description or item.title or item.name,
                arguments=[it.model_dump(exclude_none=True) for it in item.arguments or ()],
            )
            for route, item in await self._list(context, types.Prompt)
        ]
        return [*await call_next(context), *filter(None, relayed)]

    async def on_read_resource(self, context: MiddlewareContext[Any], call_next: CallNext[Any, Any]) -> ResourceResult:
        asked, caller = str(context.message.uri), self._caller(context)
        with _as_mcp_errors():
            if match := _PREFIXED.fullmatch(asked):
                upstream, uri = unquote(match[1]), match[2]
            elif asked.startswith('gateway:'):
                upstream, uri = None, asked
            else:
                upstream, uri = self._links.get((await client_key(caller), digest(asked))), asked
            if upstream is None:
                return await call_next(context)
            async with self._gateway.connections.held():
                route = await self._gateway.route(caller, upstream)
                read = await resources.read_resource(self._gateway.connections, route, uri)
        for part in read.contents:
            part.uri = asked if part.uri == uri else _prefixed(route, part.uri)
        return _Read.model_construct(contents=[], parts=read.contents)

    async def on_get_prompt(self, context: MiddlewareContext[Any], call_next: CallNext[Any, Any]) -> PromptResult:
        connections = self._gateway.connections
        with _as_mcp_errors():
            async with connections.held():
                if (found := await self._find_prompt(self._caller(context), context.message.name)) is not None:
                    got = await resources.get_prompt(connections, *found, context.message.arguments)
                    return PromptResult([Message(it.content, it.role) for it in got.messages], got.description)
        return await call_next(context)

    async def on_request(self, context: MiddlewareContext[Any], call_next: CallNext[Any, Any]) -> Any:
        result = await call_next(context)
        if context.method != 'completion/complete':
            return result
        # FastMCP has checked the request, but completes only for the prompts and templates that it holds itself.
        completed = await self._complete(
            self._caller(context), types.CompleteRequestParams.model_validate(context.message)
        )
        return {**result, 'completion': completed.model_dump(by_alias=True, exclude_none=True)} if completed else result

    async def _complete(self, caller: Caller, params: types.CompleteRequestParams) -> types.Completion | None:
        """Ask the upstream that has the prompt or the template. Where it cannot say, there are no suggestions."""
        ref, connections = params.ref, self._gateway.connections
        with suppress(GatewayError):
            async with connections.held():
                if isinstance(ref, types.PromptReference) and (found := await self._find_prompt(caller, ref.name)):
                    route, params.ref = found[0], types.PromptReference(name=found[1])
                elif isinstance(ref, types.ResourceTemplateReference) and (match := _PREFIXED.fullmatch(ref.uri)):
                    route = await self._gateway.route(caller, unquote(match[1]))
                    params.ref = types.ResourceTemplateReference(uri=match[2])
                else:
                    return None
                return (await resources.complete(connections, route, params)).completion
        return None

    async def _find_prompt(self, caller: Caller, name: str) -> tuple[Route, str] | None:
        """The upstream that has the prompt, and its own name for it."""
        for route in await self._gateway.routes(caller, (await self._gateway.source.of(caller)).names.owners(name)):
            for prompt in await resources.list_items(self._gateway.connections, route, types.Prompt):
                if _name(route, prompt.name) == name:
                    return route, prompt.name
        return None

    def _caller(self, context: MiddlewareContext[Any]) -> Caller:
        assert context.fastmcp_context is not None
        return self._callers.of(context.fastmcp_context)

    async def _list(self, context: MiddlewareContext[Any], kind: type[ItemT]) -> list[tuple[Route, ItemT]]:
        connections = self._gateway.connections

        async def list_one(route: Route) -> list[tuple[Route, ItemT]]:
            if connections.health.outage(route) is None:
                with suppress(UpstreamError):  # It has been logged, and the other upstreams' lists still count.
                    return [(route, item) for item in await resources.list_items(connections, route, kind)]
            return []

        with _as_mcp_errors():
            async with connections.held():
                lists = await gather([list_one(route) for route in await self._gateway.routes(self._caller(context))])
        return [pair for some in lists for pair in some]


def _name(route: Route, prompt: str) -> str:
    return Names([route.name, *route.overlapping_names]).name(route.name, prompt)


def _prefixed(route: Route, uri: str) -> str:
    return f'gateway://upstreams/{quote(route.name, safe="")}/{uri}'


def _convert(kind: type[ItemT], item: BaseModel, **changes: Any) -> ItemT | None:
    fields = item.model_dump(include=set(kind.model_fields), exclude_none=True)
    try:
        return kind.model_validate(fields | changes)
    except ValidationError:
        logger.warning('Left out %s %r, which FastMCP cannot offer.', type(item).__name__, cast(Any, item).name)
        return None


@contextmanager
def _as_mcp_errors() -> Generator[None]:
    try:
        yield
    except NotFoundError as error:
        raise UnknownToFastMCP(str(error)) from None
    except GatewayError as error:
        code = error.rpc_code if isinstance(error, ProtocolError) else types.INTERNAL_ERROR
        message = error.summary if isinstance(error, UpstreamError) else str(error)
        raise MCPError(code, message, {'code': error.code}) from None
