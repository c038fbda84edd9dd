"""MCP Apps: finds the upstream that a page means.

A page is its server's own code, so it knows tools and resources by that server's names. Its host passes those on as
they are, and does not say which page has asked. So a request is passed on only if a single upstream can be meant.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress

from mcp import types
from mcp.shared.uri_template import InvalidUriTemplate, UriTemplate

from ..._utils import gather
from ...catalog import CatalogTool, Listing, Names
from ...core.access import Access
from ...core.resources import PAGE_SCHEME, UpstreamResources
from ...core.views import PermittedTool, ToolView
from ...errors import InvalidRequestError
from ..addresses import is_web_address
from .exposure import Expose, can_be_called_by_name, upstreams_in_list


def has_pages(listing: Listing) -> bool:
    """Whether a tool of the list has a page, or is meant for pages alone."""
    return any(tool.page is not None or tool.audiences == ['app'] for tool in listing.all_tools)


def by_unprefixed_name(views: Iterable[ToolView], names: Names) -> dict[str, list[PermittedTool]]:
    """The tools that a page could mean by each name, less the names that could be another tool's prefixed one.

    Policy is not applied yet. Otherwise a page whose own tool is denied would reach another upstream's of that name.
    """
    tools = defaultdict[str, list[PermittedTool]](list)
    for view in views:
        for tool in view.listing.all_tools:
            has_anothers_prefix = any(owner != tool.upstream for owner in names.owners(tool.tool))
            if tool.is_for('app') and not has_anothers_prefix and view.listing.find(tool.tool, None) is None:
                tools[tool.tool].append(PermittedTool(view, tool))
    return tools


async def callable_among(candidates: Iterable[PermittedTool], expose: Expose) -> list[CatalogTool]:
    """Those of the tools that policy permits, and that can be called by name."""
    tools = [await found.view.get(found.tool) for found in candidates if can_be_called_by_name(found, expose)]
    return [tool for tool in tools if tool is not None]


async def tool_meant_by_a_page(access: Access, name: str, expose: Expose) -> str | None:
    """The prefixed name of the tool that a page means by this one.

    Raises:
        InvalidRequestError: It could be more than one upstream's.
    """
    names = (await access.upstreams()).names

    def candidates(views: list[ToolView]) -> list[PermittedTool]:
        return by_unprefixed_name(views, names).get(name, [])

    async def can_be_called(views: list[ToolView]) -> bool:
        return bool(await callable_among(candidates(views), expose))

    meant = candidates(await _views_with_pages(access, expose, can_be_called))
    prefixed = [tool.name for tool in await callable_among(meant, expose)]
    if len(meant) > 1:
        raise InvalidRequestError(f'Several upstreams with pages have a tool {name!r}. Call {" or ".join(prefixed)}.')
    return prefixed[0] if prefixed else None


async def owner_of_resource(access: Access, uri: str, expose: Expose) -> str | None:
    """The upstream whose page asks for this URI: the only one with a page there, or else the only one that lists it."""
    draws_pages = access.caller.client is not None and 'apps' in access.caller.client.features
    is_elsewhere = is_web_address(uri) or uri.startswith('gateway:')
    if not uri.startswith(PAGE_SCHEME) and (is_elsewhere or not draws_pages):
        return None

    async def has_any(views: list[ToolView]) -> bool:
        return bool(views)

    views = await _views_with_pages(access, expose, has_any)
    owners = [view.upstream for view in views if any(tool.page == uri for tool in view.listing.all_tools)]
    if views and not owners:
        each = await access.resources_of_each()
        verdicts = await gather([_lists_resource(resources, uri) for resources in each])
        owners = [resources.upstream for resources, lists_it in zip(each, verdicts, strict=True) if lists_it]
    return next((view.upstream for view in views if owners == [view.upstream]), None)


async def _views_with_pages(
    access: Access, expose: Expose, could_answer: Callable[[list[ToolView]], Awaitable[bool]]
) -> list[ToolView]:
    """All of the caller's upstreams that have pages, or none unless they `could_answer` the request.

    Raises:
        InvalidRequestError: An upstream's list is missing, so the page could be that upstream's.
    """
    if expose == 'search':  # No upstream is asked at first, so that a mistyped name starts nothing.
        last_seen = (await access.tools_last_seen()).views
        if not await could_answer([view for view in last_seen if has_pages(view.listing)]):
            return []
    upstreams = await upstreams_in_list(access, expose)
    listed = await access.cached_tools(upstreams, briefly=True)
    with_pages = [view for view in listed.views if has_pages(view.listing)]
    if not await could_answer(with_pages):
        return []
    known = {view.upstream for view in listed.views if view.listing.is_complete}
    for route in listed.routes:
        if route.name not in known:
            raise InvalidRequestError(
                f'The gateway cannot tell which upstream is meant, because {route.name!r} has not listed its tools. '
                "Use the upstream's prefix, or try again once that one is up and the user is signed in to it."
            )
    return with_pages


async def _lists_resource(resources: UpstreamResources, uri: str) -> bool:
    if any(it.uri == uri for it in await resources.items_unless_none(types.Resource)):
        return True
    for template in await resources.items_unless_none(types.ResourceTemplate):
        with suppress(InvalidUriTemplate):
            if UriTemplate.parse(template.uri_template).match(uri) is not None:
                return True
    return False
