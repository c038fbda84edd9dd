"""Upstreams' resources and prompts, read as the right user. Unlike tool lists, they are never cached."""

from __future__ import annotations

import logging
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from fastmcp import Client
from mcp import types
from pydantic import BaseModel, ValidationError

from ..catalog import read_pages
from ..connections import Connections, Request, observed
from ..identity import Route

logger = logging.getLogger('pydantic_ai_mcp_gateway')

T = TypeVar('T')
ItemT = TypeVar('ItemT', bound=BaseModel)

_METHODS: dict[type[BaseModel], str] = {
    types.Resource: 'resources/list',
    types.ResourceTemplate: 'resources/templates/list',
    types.Prompt: 'prompts/list',
}


async def list_items(connections: Connections, route: Route, kind: type[ItemT]) -> list[ItemT]:
    """An upstream's resources, resource templates or prompts, less the invalid ones."""
    items: list[ItemT] = []
    for item in (await read_pages(connections, route, _METHODS[kind])).items:
        try:
            items.append(kind.model_validate(item, by_name=False))
        except ValidationError:
            logger.warning('Left out an invalid item in `%s` of upstream %r.', _METHODS[kind], route.name)
    return items


async def read_resource(connections: Connections, route: Route, uri: str) -> types.ReadResourceResult:
    """Have the upstream read one of its resources. The gateway itself never opens a URI."""
    return await _read(
        connections,
        route,
        'resources/read',
        None,
        lambda client: client.read_resource_mcp(uri, meta=dict(route.credentials.meta)),
    )


async def get_prompt(
    connections: Connections, route: Route, name: str, arguments: dict[str, str] | None
) -> types.GetPromptResult:
    """Have the upstream render one of its prompts."""
    return await _read(
        connections,
        route,
        'prompts/get',
        name,
        lambda client: client.get_prompt_mcp(name, arguments, meta=dict(route.credentials.meta)),
    )


async def complete(connections: Connections, route: Route, params: types.CompleteRequestParams) -> types.CompleteResult:
    """Have the upstream suggest values for an argument of a prompt or a resource template."""
    known = params.context.arguments if params.context else None

    def send(client: Client[Any]) -> Awaitable[types.CompleteResult]:
        return client.complete_mcp(params.ref, {'name': params.argument.name, 'value': params.argument.value}, known)

    return await _read(connections, route, 'completion/complete', None, send)


async def _read(
    connections: Connections, route: Route, method: str, target: str | None, send: Callable[[Client[Any]], Awaitable[T]]
) -> T:
    with observed(route, method, target):
        return await connections.request(route, Request(send=lambda client, _: send(client), repeatable=True))
