"""Which of the upstreams' tools one client is offered under their own names, by the option `expose`."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field

from ..._utils import digest
from ...catalog import CatalogTool
from ...core.access import Access
from ...core.views import ToolView
from ...errors import SignInRequiredError, UpstreamError, UpstreamStatusError
from .apps import by_unprefixed_name, callable_among, has_pages
from .exposure import Expose, upstreams_in_list


@dataclass(kw_only=True, repr=False)
class Offer:
    """The answer to one client's `tools/list`, less the gateway's own tools."""

    topics: set[Hashable]
    """Those under which a change to this offer is told."""

    tools: list[CatalogTool] = field(default_factory=list[CatalogTool])

    for_pages: list[CatalogTool] = field(default_factory=list[CatalogTool])
    """Tools that are listed a second time, without their prefix and for MCP App pages alone.

    A page knows only the server's own names, and hosts let it call only names that are listed.
    """

    signed_out: list[str] = field(default_factory=list[str])

    is_incomplete: bool = False
    """An upstream has not answered yet, or is down and may come back."""

    @property
    def digest(self) -> str:
        """Equal for two offers that a client cannot tell apart."""
        listed = sorted((tool.name, hash(tool.usable)) for tool in self.tools)
        return digest(listed, sorted(tool.name for tool in self.for_pages), self.signed_out)


async def offer_for(access: Access, expose: Expose) -> Offer:
    """What the caller is offered now. An upstream that takes more than a few seconds is left for the next time."""
    async with access.gateway.held():
        listed = await access.list_tools(await upstreams_in_list(access, expose), briefly=True)
    offer = Offer(topics=listed.topics())
    for view in listed.views:
        offer.tools += await view.tools(_listed_tools(view, expose))
    if access.caller.client is not None and 'apps' in access.caller.client.features:
        with_pages = [view for view in listed.views if has_pages(view.listing)]
        meanings = by_unprefixed_name(with_pages, (await access.upstreams()).names).values()
        offer.for_pages = await callable_among((tools[0] for tools in meanings if len(tools) == 1), expose)
    answered = {view.upstream for view in listed.views}
    refused = [error for error in listed.outages if error.upstream not in answered and _is_about_the_user(error)]
    offer.signed_out = [error.upstream for error in refused if isinstance(error, SignInRequiredError)]
    offer.is_incomplete = len(answered) + len(refused) < len(listed.routes)
    return offer


def _listed_tools(view: ToolView, expose: Expose) -> list[CatalogTool]:
    """The tools to list from one upstream. Those for pages alone are included: their `_meta` hides them from models."""
    for_models = view.listing.tools if expose == 'all' else view.always_loaded
    if expose == 'pinned' and not any(tool.page for tool in for_models):
        return for_models
    return [*for_models, *(tool for tool in view.listing.not_for_models.values() if tool.is_for('app'))]


def _is_about_the_user(error: UpstreamError) -> bool:
    """Whether the upstream has refused this user, so that the same credentials would fail again."""
    is_refusal = isinstance(error, UpstreamStatusError) and error.status_code in (401, 403)
    return is_refusal or isinstance(error, SignInRequiredError)
