"""Offers the upstreams' resources and prompts as the server's own."""

from __future__ import annotations

import base64
import logging
import re
from collections.abc import Generator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeVar, cast
from urllib.parse import quote, unquote

from cachetools import LRUCache
from fastmcp.exceptions import NotFoundError as UnknownToFastMCP
from fastmcp.prompts import Message, Prompt, PromptResult
from fastmcp.resources import Resource, ResourceContent, ResourceResult, ResourceTemplate
from fastmcp.server.middleware import CallNext, Middleware, MiddlewareContext
from mcp import MCPError, types
from pydantic import BaseModel, ValidationError

from .. import resources
from ..caller import Caller
from ..concurrency import gather
from ..connections import ProtocolError, Route, digest
from ..errors import GatewayError, NotFoundError, UpstreamError
from ..gateway import Gateway
from .inbound import Callers

logger = logging.getLogger('pydantic_ai_mcp_gateway')

ItemT = TypeVar('ItemT', bound=BaseModel)

_PREFIXED = re.compile(r'gateway://upstreams/([^/]+)/(.+)', re.S)
_MAX_LINKS = 10_000


class Relay(Middleware):
    """Lists and reads as the caller. Two upstreams may use one URI, so each gets its upstream's prefix."""

    def __init__(self, gateway: Gateway, callers: Callers) -> None:
        self._gateway, self._callers = gateway, callers
        self._links: LRUCache[tuple[str, str], str] = LRUCache(_MAX_LINKS)

    def remember_link(self, caller: Caller, upstream: str, uri: str) -> None:
        """Let the caller read a link that a tool has returned, which has no prefix, as it is."""
        self._links[Callers.key(caller), digest(uri)] = upstream

    async def on_list_resources(
        self, context: MiddlewareContext[Any], call_next: CallNext[Any, Any]
    ) -> Sequence[Resource]:
        found = await self._list(context, types.Resource)
        relayed = [_convert(Resource, item, uri=_prefixed(route, item.uri)) for route, item in found]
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
                name=self._gateway.names.name(route.name, item.name),
                arguments=[it.model_dump(exclude_none=True) for it in item.arguments or ()],
            )
            for route, item in await self._list(context, types.Prompt)
        ]
        return [*await call_next(context), *filter(None, relayed)]

    async def on_read_resource(self, context: MiddlewareContext[Any], call_next: CallNext[Any, Any]) -> ResourceResult:
        uri, caller = str(context.message.uri), self._caller(context)
        if match := _PREFIXED.fullmatch(uri):
            upstream, uri = unquote(match[1]), match[2]
        elif uri.startswith('gateway:') or (upstream := self._links.get((Callers.key(caller), digest(uri)))) is None:
            return await call_next(context)
        with _as_mcp_errors():
            async with self._gateway.connections.held():
                route = await self._gateway.route(caller, upstream)
                read = await resources.read_resource(self._gateway.connections, route, uri)
        return ResourceResult(
            [
                ResourceContent(
                    item.text if isinstance(item, types.TextResourceContents) else base64.b64decode(item.blob),
                    mime_type=item.mime_type,
                    meta=item.meta,
                )
                for item in read.contents
            ]
        )

    async def on_get_prompt(self, context: MiddlewareContext[Any], call_next: CallNext[Any, Any]) -> PromptResult:
        name, connections = context.message.name, self._gateway.connections
        with _as_mcp_errors():
            async with connections.held():
                for route in await self._gateway.routes(self._caller(context), self._gateway.names.owners(name)):
                    for prompt in await resources.list_items(connections, route, types.Prompt):
                        if self._gateway.names.name(route.name, prompt.name) == name:
                            got = await resources.get_prompt(connections, route, prompt.name, context.message.arguments)
                            messages = [Message(message.content, message.role) for message in got.messages]
                            return PromptResult(messages, description=got.description)
        return await call_next(context)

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


def _prefixed(route: Route, uri: str) -> str:
    return f'gateway://upstreams/{quote(route.name, safe="")}/{uri}'


def _convert(kind: type[ItemT], item: BaseModel, **changes: Any) -> ItemT | None:
    fields = item.model_dump(include=set(kind.model_fields), exclude_none=True)
    try:
        return kind.model_validate(fields | changes)
    except ValidationError:
        logger.warning('Left out %s %r, which FastMCP cannot offer.', kind.__name__, cast(Any, item).name)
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
