"""Upstreams' resources and prompts, read as the right user. Unlike tool lists, they are never cached."""

from __future__ import annotations

import logging
import string
from collections import UserString
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from typing import Any, TypeVar, cast
from urllib.parse import quote

from fastmcp import Client
from mcp import types
from pydantic import BaseModel, ValidationError

from ..catalog import read_pages
from ..connections import Request, observed
from ..errors import NotFoundError, UpstreamError
from ..identity import Route
from ..transports import ProtocolError
from .results import Results
from .skills.as_resources import SkillsAsResources
from .skills.loading import SkillChangedError
from .storage.links import unescaped
from .tools import CallerTools

logger = logging.getLogger('pydantic_ai_mcp_gateway')

PAGE_SCHEME = 'ui://'

T = TypeVar('T')
ItemT = TypeVar('ItemT', bound=BaseModel)

_METHODS: dict[type[BaseModel], str] = {
    types.Resource: 'resources/list',
    types.ResourceTemplate: 'resources/templates/list',
    types.Prompt: 'prompts/list',
}


class UpstreamResources:
    """One upstream's resources and prompts, for one caller. The gateway itself never opens a URI."""

    def __init__(self, tools: CallerTools, route: Route) -> None:
        self._tools, self._route = tools, route
        self._connections = tools.gateway.connections
        self.upstream = route.name
        self.toolset = route.endpoint.toolset

    async def items(self, kind: type[ItemT]) -> list[ItemT]:
        """The resources, resource templates or prompts, less the invalid ones."""
        items: list[ItemT] = []
        for item in (await read_pages(self._connections, self._route, _METHODS[kind])).items:
            try:
                items.append(kind.model_validate(item, by_name=False))
            except ValidationError:
                logger.warning('Left out an invalid item in `%s` of upstream %r.', _METHODS[kind], self.upstream)
        return items

    async def items_unless_none(self, kind: type[ItemT]) -> list[ItemT]:
        """As `items`, but a stdio server that is known to have no such items is not started to ask it."""
        empty_lists, method = self._tools.gateway.catalog.empty_lists, _METHODS[kind]
        if await empty_lists.spares_a_start(self._route, method):
            return []
        items = await self.items(kind)
        await empty_lists.note(self._route, method, is_empty=not items)
        return items

    async def offered(self, kind: type[ItemT]) -> list[ItemT]:
        """The items for a client's list: those that are `allowed`, and none during an outage."""
        if self._connections.health.outage(self._route) is None:
            with suppress(UpstreamError):  # It has been logged, and the other upstreams' lists still count.
                return await self.allowed(await self.items_unless_none(kind))
        return []

    async def allowed(self, items: list[ItemT]) -> list[ItemT]:
        """The prompts, resources or templates that the upstream's `allow` covers."""
        policy = (await self._tools.upstreams()).policies[self.upstream]
        prompts = [it for it in items if isinstance(it, types.Prompt) and policy.allows_prompt(it.name)]
        uris = await self.allowed_uris(list(filter(None, map(_uri_of, items))))
        return [*prompts, *(it for it in items if _uri_of(it) in uris)]

    async def allowed_uris(self, uris: Collection[str]) -> set[str]:
        """Those of the URIs or templates that `allow` names, or that belong to permitted tools and skills."""
        policy = (await self._tools.upstreams()).policies[self.upstream]
        allowed = set(filter(policy.allows_resource, uris))
        if pages := [uri for uri in uris if uri.startswith(PAGE_SCHEME) and uri not in allowed]:
            listed = await self._tools.list_tools([self.upstream])
            if not listed.views and listed.outages:
                raise listed.outages[0]
            for view in listed.views:
                for page in pages:
                    if await view.tools(tool for tool in view.listing.all_tools if tool.names_page(page)):
                        allowed.add(page)
        if others := list(filter(self._may_be_in_a_skill, uris)):
            skills = await SkillsAsResources.of(self._tools, self.upstream)
            allowed -= skills.guarded(others)
            allowed |= set(await skills.readable(others))
        return allowed

    async def read_for_a_model_or_page(self, uri: str) -> types.ReadResourceResult:
        """Read a URI that a model or a page has chosen, in a run or at a served client.

        Raises:
            NotFoundError: The upstream's `allow` does not cover the resource, and it gave the caller no link to it.
                Or it lies in a skill that the caller may not read.
        """
        if self._may_be_in_a_skill(uri) and (file := await self._read_in_a_skill(uri)) is not None:
            return file
        is_open = self._route.upstream.allow is None or self.upstream in await Results(self._tools).linked_by(uri)
        if not (is_open or await self.allowed_uris({uri, unescaped(uri)})):
            raise NotFoundError(f'There is no resource {uri[:200]!r}.')
        return await self.read(uri)

    def _may_be_in_a_skill(self, uri: str) -> bool:
        """A page belongs to a tool, and must not depend on the list of skills."""
        return self._route.upstream.include_skills and not uri.startswith(PAGE_SCHEME)

    async def _read_in_a_skill(self, uri: str) -> types.ReadResourceResult | None:
        """The checked file of a skill, or `None` if the URI is an ordinary resource."""
        skills = await SkillsAsResources.of(self._tools, self.upstream)
        try:
            file = await skills.read(uri, self.read)
        except SkillChangedError:
            skills = await SkillsAsResources.of(self._tools, self.upstream)
            file = await skills.read(uri, self.read)
        if file is None and skills.guarded([uri]):
            raise NotFoundError(f'There is no resource {uri[:200]!r}.')
        return file

    async def read(self, uri: str) -> types.ReadResourceResult:
        """Have the upstream read one of its resources.

        URL parsers escape spaces and non-ASCII letters, and some servers know a URI in one spelling only. So the URI is
        sent as it is given, and after a refusal, in the other spelling.
        """

        async def read_as(spelling: str) -> types.ReadResourceResult:
            verbatim = cast(str, UserString(spelling))  # FastMCP's client would escape a `str`.
            meta = dict(self._route.credentials.meta)
            result = await self._request('resources/read', None, lambda it: it.read_resource_mcp(verbatim, meta))
            for part in result.contents:
                part.uri = uri if part.uri == spelling else part.uri
            return result

        try:
            return await read_as(uri)
        except ProtocolError:
            if (other := unescaped(uri)) == uri and (other := quote(uri, safe=string.punctuation)) == uri:
                raise
            return await read_as(other)

    async def get_prompt(self, name: str, arguments: dict[str, str] | None) -> types.GetPromptResult:
        """Have the upstream render one of its prompts."""
        meta = dict(self._route.credentials.meta)
        return await self._request('prompts/get', name, lambda it: it.get_prompt_mcp(name, arguments, meta=meta))

    async def complete(self, params: types.CompleteRequestParams) -> types.CompleteResult:
        """Have the upstream suggest values for an argument of a prompt or a resource template."""
        argument = {'name': params.argument.name, 'value': params.argument.value}
        known = params.context.arguments if params.context else None
        return await self._request('completion/complete', None, lambda it: it.complete_mcp(params.ref, argument, known))

    async def _request(self, method: str, target: str | None, send: Callable[[Client[Any]], Awaitable[T]]) -> T:
        request = Request(send=lambda client, _: send(client), repeatable=True)
        with observed(self._route, method, target):
            return await self._connections.request(self._route, request)


def _uri_of(item: BaseModel) -> str | None:
    if isinstance(item, types.ResourceTemplate):
        return item.uri_template
    return item.uri if isinstance(item, types.Resource) else None
