"""Upstreams' resources and prompts, read as the right user. Unlike tool lists, they are never cached."""

from __future__ import annotations

import logging
import string
from collections import UserString
from collections.abc import Awaitable, Callable, Collection
from typing import Any, TypeVar, cast
from urllib.parse import quote

from fastmcp import Client
from mcp import types
from pydantic import BaseModel, ValidationError

from ..catalog import read_pages
from ..connections import ConnectionManager, Request, observed
from ..errors import NotFoundError
from ..identity import Route
from ..transports import ProtocolError
from .gateway import Gateway
from .storage.links import unescaped

logger = logging.getLogger('pydantic_ai_mcp_gateway')

PAGE_SCHEME = 'ui://'

T = TypeVar('T')
ItemT = TypeVar('ItemT', bound=BaseModel)

_METHODS: dict[type[BaseModel], str] = {
    types.Resource: 'resources/list',
    types.ResourceTemplate: 'resources/templates/list',
    types.Prompt: 'prompts/list',
}


async def list_items(connections: ConnectionManager, route: Route, kind: type[ItemT]) -> list[ItemT]:
    """An upstream's resources, resource templates or prompts, less the invalid ones."""
    items: list[ItemT] = []
    for item in (await read_pages(connections, route, _METHODS[kind])).items:
        try:
            items.append(kind.model_validate(item, by_name=False))
        except ValidationError:
            logger.warning('Left out an invalid item in `%s` of upstream %r.', _METHODS[kind], route.name)
    return items


async def list_items_unless_none(gateway: Gateway, route: Route, kind: type[ItemT]) -> list[ItemT]:
    """As `list_items`, but a stdio server that is known to have no such items is not started to ask it."""
    empty_lists, method = gateway.catalog.empty_lists, _METHODS[kind]
    if await empty_lists.spares_a_start(route, method):
        return []
    items = await list_items(gateway.connections, route, kind)
    await empty_lists.note(route, method, is_empty=not items)
    return items


async def allowed_uris(gateway: Gateway, route: Route, uris: Collection[str]) -> set[str]:
    """Those of the URIs or templates that the upstream's `allow` names, or that are the pages of permitted tools."""
    policy = (await gateway.source.of(route.caller)).policies[route.name]
    allowed = set(filter(policy.allows_resource, uris))
    if pages := [uri for uri in uris if uri.startswith(PAGE_SCHEME) and uri not in allowed]:
        listed = await gateway.list_tools(route.caller, [route.name])
        if not listed.views and listed.outages:
            raise listed.outages[0]
        for view in listed.views:
            for page in pages:
                if await view.tools(tool for tool in view.listing.all_tools if tool.names_page(page)):
                    allowed.add(page)
    return allowed


async def read_allowed_resource(
    gateway: Gateway, route: Route, uri: str, *, linked_by: Collection[str]
) -> types.ReadResourceResult:
    """Read a URI that a client or a model has chosen. `linked_by` are the upstreams that have given them a link to it.

    Raises:
        NotFoundError: The upstream's `allow` does not cover the resource.
    """
    if route.name not in linked_by and not await allowed_uris(gateway, route, {uri, unescaped(uri)}):
        raise NotFoundError(f'There is no resource {uri[:200]!r}.')
    return await read_resource(gateway.connections, route, uri)


async def read_for_a_model_or_page(gateway: Gateway, route: Route, uri: str) -> types.ReadResourceResult:
    """As `read_allowed_resource`, with the links that `Gateway.note_links` has recorded."""
    if route.upstream.allow is None:
        return await read_resource(gateway.connections, route, uri)
    linked_by = gateway.links.upstreams(await gateway.owner_of_results(route.caller), uri)
    return await read_allowed_resource(gateway, route, uri, linked_by=linked_by)


async def read_resource(connections: ConnectionManager, route: Route, uri: str) -> types.ReadResourceResult:
    """Have the upstream read one of its resources. The gateway itself never opens a URI.

    URL parsers escape spaces and non-ASCII letters, and some servers know a URI in one spelling only. So the URI is
    sent as it is given, and after a refusal, in the other spelling.
    """

    async def read(spelling: str) -> types.ReadResourceResult:
        verbatim = cast(str, UserString(spelling))  # FastMCP's client would escape a `str`.
        meta = dict(route.credentials.meta)
        result = await _read(
            connections, route, 'resources/read', None, lambda it: it.read_resource_mcp(verbatim, meta)
        )
        for part in result.contents:
            part.uri = uri if part.uri == spelling else part.uri
        return result

    try:
        return await read(uri)
    except ProtocolError:
        if (other := unescaped(uri)) == uri and (other := quote(uri, safe=string.punctuation)) == uri:
            raise
        return await read(other)


async def get_prompt(
    connections: ConnectionManager, route: Route, name: str, arguments: dict[str, str] | None
) -> types.GetPromptResult:
    """Have the upstream render one of its prompts."""
    return await _read(
        connections,
        route,
        'prompts/get',
        name,
        lambda client: client.get_prompt_mcp(name, arguments, meta=dict(route.credentials.meta)),
    )


async def complete(
    connections: ConnectionManager, route: Route, params: types.CompleteRequestParams
) -> types.CompleteResult:
    """Have the upstream suggest values for an argument of a prompt or a resource template."""
    known = params.context.arguments if params.context else None

    def send(client: Client[Any]) -> Awaitable[types.CompleteResult]:
        return client.complete_mcp(params.ref, {'name': params.argument.name, 'value': params.argument.value}, known)

    return await _read(connections, route, 'completion/complete', None, send)


async def _read(
    connections: ConnectionManager,
    route: Route,
    method: str,
    target: str | None,
    send: Callable[[Client[Any]], Awaitable[T]],
) -> T:
    with observed(route, method, target):
        return await connections.request(route, Request(send=lambda client, _: send(client), repeatable=True))
