"""MCP Apps: finds the upstream that a page means.

A page is its server's own code, so it knows tools and resources by that server's names. Its host passes those on as
they are, and does not say which page has asked.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

from ..caller import Caller
from ..catalog import CatalogTool, Listing, Names
from ..core.gateway import Gateway
from ..core.resources import PAGE_SCHEME
from ..core.views import PermittedTool, ToolView
from .exposure import Expose, can_be_called_by_name, upstreams_in_list


def has_pages(listing: Listing) -> bool:
    """Whether a tool of the list has a page, or is meant for pages alone."""
    return any(tool.page is not None or tool.audiences == ['app'] for tool in listing.all_tools)


async def views_with_pages(gateway: Gateway, caller: Caller, expose: Expose) -> list[ToolView]:
    """The caller's upstreams that have pages. Under `'search'` none is asked, so a mistyped name starts nothing."""
    if expose == 'search':
        listed = await gateway.tools_last_seen(caller)
    else:
        listed = await gateway.cached_tools(caller, await upstreams_in_list(gateway, caller, expose), briefly=True)
    return [view for view in listed.views if has_pages(view.listing)]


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


async def owner_of_resource(gateway: Gateway, caller: Caller, uri: str, expose: Expose) -> str | None:
    """The only upstream that has a page at this URI, or else the only one that has pages at all.

    Unless the URI is a page's, that is a guess. It is made only for a client that draws pages, and never for a web
    address, which may be another upstream's link with a signature in it.
    """
    draws_pages = caller.client is not None and 'apps' in caller.client.features
    is_elsewhere = uri.lower().startswith(('http:', 'https:', 'gateway:'))
    if not uri.startswith(PAGE_SCHEME) and (is_elsewhere or not draws_pages):
        return None
    views = await views_with_pages(gateway, caller, expose)
    owners = [view for view in views if any(tool.page == uri for tool in view.listing.all_tools)] or views
    return owners[0].route.name if len(owners) == 1 else None
