"""Offers the upstreams' resources and prompts as the server's own."""

from __future__ import annotations

import logging
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar, cast

from fastmcp import Context
from fastmcp.exceptions import NotFoundError as UnknownToFastMCP
from fastmcp.prompts import Message, Prompt, PromptResult
from fastmcp.prompts.base import InputRequiredPromptResult
from fastmcp.resources import Resource, ResourceResult, ResourceTemplate
from fastmcp.resources.base import InputRequiredResourceResult
from fastmcp.server.middleware import CallNext, Middleware, MiddlewareContext
from mcp import MCPError, types
from pydantic import BaseModel, ValidationError

from .._utils import gather
from ..core.access import Access
from ..core.resources import UpstreamResources
from ..errors import GatewayError, InvalidRequestError, NotFoundError, UpstreamError
from ..schemas.keywords import as_dict
from ..transports import ProtocolError
from .addresses import served_block, served_meta, served_uri, split_uri
from .clients.inbound import CallerFactory, is_modern
from .clients.questions import Channel, WaitingCalls
from .tools.apps import owner_of_resource
from .tools.exposure import Expose
from .tools.results import as_mcp_errors

logger = logging.getLogger('pydantic_ai_mcp_gateway')

ItemT = TypeVar('ItemT', bound=BaseModel)

_NOT_FOUND_BEFORE_2026 = -32002
_SAYS_NOT_FOUND = re.compile(r'resource\b.{0,2000}\bnot found|unknown resource', re.I)


class _Listed(Resource):
    """An upstream's resource, listed as is.

    FastMCP's class would drop the size, make up a media type and escape the URI.
    """

    served: types.Resource

    def to_mcp_resource(self, **overrides: Any) -> types.Resource:
        return self.served


class _ListedTemplate(ResourceTemplate):
    """An upstream's resource template, listed as is. FastMCP's class would add to the `_meta`."""

    served: types.ResourceTemplate

    def to_mcp_template(self, **overrides: Any) -> types.ResourceTemplate:
        return self.served


class _ListedPrompt(Prompt):
    """An upstream's prompt, listed as is.

    FastMCP's class would add to the `_meta`, and drop the titles of arguments.
    """

    served: types.Prompt

    def to_mcp_prompt(self, **overrides: Any) -> types.Prompt:
        return self.served.model_copy(update={'name': overrides.get('name', self.name)})


class _Read(ResourceResult):
    """The contents of an upstream's resource. FastMCP's class would give every part the URI that was asked for."""

    parts: list[types.TextResourceContents | types.BlobResourceContents]

    def to_mcp_result(self, uri: object) -> types.ReadResourceResult:
        return types.ReadResourceResult(contents=self.parts, _meta=self.meta)


class ResourcesAndPrompts(Middleware):
    """Middleware that lists, reads and completes the upstreams' resources and prompts for each caller."""

    def __init__(self, callers: CallerFactory, waiting: WaitingCalls, expose: Expose) -> None:
        self._callers, self._waiting = callers, waiting
        self._expose: Expose = expose

    async def on_list_resources(
        self, context: MiddlewareContext[Any], call_next: CallNext[Any, Any]
    ) -> Sequence[Resource]:
        relayed: list[Resource | None] = []
        for upstream, item in await _list(self._callers.of(_ctx(context)), types.Resource):
            served = item.model_copy(update={'uri': served_uri(upstream, item.uri)})
            relayed.append(_convert(_Listed, served, served=served))
        return [*await call_next(context), *filter(None, relayed)]

    async def on_list_resource_templates(
        self, context: MiddlewareContext[Any], call_next: CallNext[Any, Any]
    ) -> Sequence[ResourceTemplate]:
        relayed: list[ResourceTemplate | None] = []
        for upstream, item in await _list(self._callers.of(_ctx(context)), types.ResourceTemplate):
            served = item.model_copy(update={'uri_template': served_uri(upstream, item.uri_template)})
            relayed.append(_convert(_ListedTemplate, served, served=served, parameters={}))
        return [*await call_next(context), *filter(None, relayed)]

    async def on_list_prompts(self, context: MiddlewareContext[Any], call_next: CallNext[Any, Any]) -> Sequence[Prompt]:
        relayed: list[Prompt | None] = []
        access = self._callers.of(_ctx(context))
        listed = await _list(access, types.Prompt)
        names = (await access.upstreams()).names
        for upstream, item in listed:
            description = item.description or item.title or item.name
            served = item.model_copy(update={'name': names.name(upstream, item.name), 'description': description})
            relayed.append(_convert(_ListedPrompt, served, served=served))
        return [*await call_next(context), *filter(None, relayed)]

    async def on_read_resource(self, context: MiddlewareContext[Any], call_next: CallNext[Any, Any]) -> ResourceResult:
        asked, ctx = str(context.message.uri), _ctx(context)
        access = self._callers.of(ctx)
        with as_mcp_errors():
            try:
                if (found := split_uri(asked) or await self._linked(access, asked)) is None:
                    with suppress(UnknownToFastMCP):
                        return await call_next(context)
                    found = await self._wanted_by_a_page(access, asked)
                read = await self._waiting.run(ctx, access, partial(self._read, asked, *found))
            except GatewayError as error:
                if not _is_not_found(error):
                    raise
                code = types.INVALID_PARAMS if is_modern(ctx) else _NOT_FOUND_BEFORE_2026
                said = error.summary if isinstance(error, UpstreamError) else f'Resource not found: {asked!r}'
                raise MCPError(code, said, {'code': error.code, 'uri': asked}) from None
        return InputRequiredResourceResult(read) if isinstance(read, types.InputRequiredResult) else read

    async def on_get_prompt(self, context: MiddlewareContext[Any], call_next: CallNext[Any, Any]) -> PromptResult:
        ctx, params = _ctx(context), context.message
        access, got = self._callers.of(ctx), None
        with as_mcp_errors():
            if (await access.upstreams()).names.owners(params.name):
                got = await self._waiting.run(ctx, access, partial(self._get_prompt, params.name, params.arguments))
        if got is None:
            return await call_next(context)
        return InputRequiredPromptResult(got) if isinstance(got, types.InputRequiredResult) else got

    async def on_request(self, context: MiddlewareContext[Any], call_next: CallNext[Any, Any]) -> Any:
        result = await call_next(context)
        if context.method != 'completion/complete':
            return result
        # FastMCP has checked the request, but completes only for the prompts and templates that it holds itself.
        params = types.CompleteRequestParams.model_validate(context.message)
        if (completed := await self._complete(self._callers.of(_ctx(context)), params)) is None:
            return result
        meta = {**(completed.meta or {}), **result.get('_meta', {})}
        completion = completed.completion.model_dump(by_alias=True, exclude_none=True)
        return {**result, 'completion': completion} | ({'_meta': meta} if meta else {})

    async def _linked(self, access: Access, uri: str) -> tuple[str, str] | None:
        if uri.startswith('gateway:'):
            return None
        upstreams = sorted(await access.results.linked_by(uri))
        if len(upstreams) > 1:
            addresses = ' or '.join(served_uri(upstream, uri) for upstream in upstreams)
            raise InvalidRequestError(f'Several upstreams have linked to this URI. Read {addresses}.')
        return (upstreams[0], uri) if upstreams else None

    async def _wanted_by_a_page(self, access: Access, uri: str) -> tuple[str, str]:
        async with access.gateway.held():
            if (upstream := await owner_of_resource(access, uri, self._expose)) is None:
                raise NotFoundError('No upstream is known to have it.')
        return upstream, uri

    async def _read(self, asked: str, upstream: str, uri: str, channel: Channel) -> ResourceResult:
        async with channel.access.gateway.held():
            read = await (await channel.access.resources(upstream)).read_for_a_model_or_page(uri)
        for part in read.contents:
            part.uri = asked if part.uri == uri else served_uri(upstream, part.uri)
        return _Read.model_construct(contents=[], parts=read.contents, meta=served_meta(upstream, read.meta))

    async def _get_prompt(self, name: str, arguments: dict[str, str] | None, channel: Channel) -> PromptResult | None:
        async with channel.access.gateway.held():
            if (found := await _find_prompt(channel.access, name)) is None:
                return None
            resources, own_name = found
            got = await resources.get_prompt(own_name, arguments)
        upstream = resources.upstream
        messages = [
            Message.model_construct(role=it.role, content=await served_block(channel.access, upstream, it.content))
            for it in got.messages
        ]
        return PromptResult(messages, got.description, served_meta(upstream, got.meta))

    async def _complete(self, access: Access, params: types.CompleteRequestParams) -> types.CompleteResult | None:
        """Ask the upstream that has the prompt or the template. Where it cannot say, there are no suggestions."""
        ref = params.ref
        with suppress(GatewayError):
            async with access.gateway.held():
                if isinstance(ref, types.PromptReference) and (found := await _find_prompt(access, ref.name)):
                    resources, params.ref = found[0], types.PromptReference(name=found[1])
                elif isinstance(ref, types.ResourceTemplateReference) and (parts := split_uri(ref.uri)):
                    resources = await access.resources(parts[0])
                    if not await resources.allowed_uris([parts[1]]):
                        return None
                    params.ref = types.ResourceTemplateReference(uri=parts[1])
                else:
                    return None
                completed = await resources.complete(params)
                return completed.model_copy(update={'meta': served_meta(resources.upstream, completed.meta)})
        return None


async def _find_prompt(access: Access, name: str) -> tuple[UpstreamResources, str] | None:
    """The upstream that has the prompt, and its own name for it."""
    names = (await access.upstreams()).names
    for resources in await access.resources_of_each(names.owners(name)):
        for prompt in await resources.allowed(await resources.items(types.Prompt)):
            if names.name(resources.upstream, prompt.name) == name:
                return resources, prompt.name
    return None


async def _list(access: Access, kind: type[ItemT]) -> list[tuple[str, ItemT]]:
    """The caller's items of one kind, each with its upstream's name."""
    with as_mcp_errors():
        async with access.gateway.held():
            each = await access.resources_of_each()
            lists = await gather([resources.offered(kind) for resources in each])
    return [(resources.upstream, item) for resources, items in zip(each, lists, strict=True) for item in items]


def _ctx(context: MiddlewareContext[Any]) -> Context:
    assert context.fastmcp_context is not None
    return context.fastmcp_context


def _convert(kind: type[ItemT], item: BaseModel, **changes: Any) -> ItemT | None:
    fields = item.model_dump(include=set(kind.model_fields), exclude_none=True)
    try:
        return kind.model_validate(fields | changes)
    except ValidationError:
        logger.warning('Left out %s %r, which FastMCP cannot offer.', type(item).__name__, cast(Any, item).name)
        return None


def _is_not_found(error: GatewayError) -> bool:
    """Whether the error means that there is no such resource.

    Protocol 2026-07-28 has no code for that: a server says "invalid parameters", and names the URI in the data.
    """
    if not isinstance(error, ProtocolError):
        return isinstance(error, NotFoundError)
    names_the_uri = error.rpc_code == types.INVALID_PARAMS and 'uri' in as_dict(error.rpc_data)
    return names_the_uri or error.rpc_code == _NOT_FOUND_BEFORE_2026 or bool(_SAYS_NOT_FOUND.search(error.rpc_message))
