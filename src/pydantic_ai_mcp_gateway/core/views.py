"""What a caller may see of the upstreams, as values that the core hands to the fronts."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

from pydantic_ai.mcp import MCPToolset

from ..catalog import Basis, CatalogTool, Listing
from ..errors import UpstreamError
from ..identity import Route
from .policy import Policy, Review

SIGNED_IN = 'sign-in'
"""In the topic of a change, it stands for every server at which a user may have signed in."""


@dataclass(frozen=True)
class ToolMatch:
    """A tool that `GatewayToolset.search` has found, or `GatewayToolset.list_tools` has listed."""

    name: str
    """The name that a model sees and that `GatewayToolset.call` takes, with the upstream's prefix."""

    upstream: str
    """The name of the upstream that has the tool."""

    tool: str
    """The upstream's own name for it."""

    score: float
    """Higher is better. Scores compare only within one search. From `list_tools` it is always 0."""


@dataclass(frozen=True, kw_only=True)
class UpstreamStatus:
    """The status of one upstream, as the latest requests to it have shown. It holds no secret."""

    state: Literal['idle', 'ready', 'down']
    """`'idle'` until the upstream has answered or been found down, then `'ready'` or `'down'` accordingly."""

    protocol_version: str | None
    """The MCP protocol version of its latest answer."""

    tool_count: int | None
    """How many tools its latest list has, less those in `left_out`. It is `None` until a list has been read."""

    last_error: str | None
    """The message of its latest failure. It is not cleared when the upstream recovers."""

    left_out: dict[str, str]
    """By tool name, why the tool is not offered: it is invalid, say, or a glob or the lock file hides it."""


@dataclass(repr=False, slots=True, eq=False)
class ToolView:
    """One upstream's tools as one caller may see them."""

    route: Route
    listing: Listing
    instructions: str | None
    policy: Policy

    review: Review
    """What the policy's globs and the lock file make of the list."""

    basis: Basis = 'current'

    @property
    def upstream(self) -> str:
        """The upstream's name."""
        return self.route.name

    @property
    def toolset(self) -> MCPToolset[Any]:
        """The upstream's `MCPToolset`, which may have hooks and settings of its own."""
        return self.route.endpoint.toolset

    @property
    def is_own(self) -> bool:
        """Whether the list is the caller's own. If not, it is a hint from another user, and must not be shown."""
        return self.basis != 'hint'

    @property
    def outage_of_skills(self) -> UpstreamError | None:
        """What to report beside the tools, if the server's skills could not be listed for this caller."""
        is_lacking = self.is_own and self.listing.lacks_skills
        return UpstreamError(self.upstream, 'failed to list its skills') if is_lacking else None

    @property
    def always_loaded(self) -> list[CatalogTool]:
        """The tools that match `always_load`, whether or not they are permitted."""
        return self.review.always_loaded

    async def get(self, tool: CatalogTool | None) -> CatalogTool | None:
        """The tool less the parameters that the application sets, or `None` if it does not exist for this caller."""
        caller = self.route.caller
        if tool is None or not await self.policy.permits(caller, self.review, tool):
            return None
        if not (fixed := await self.policy.fixed_arguments(caller, tool)):
            return tool
        return tool.without(fixed) if self.policy.can_fix(self.listing, tool, fixed) else None

    async def tools(self, among: Iterable[CatalogTool] | None = None) -> list[CatalogTool]:
        """The tools that policy permits this caller, of the whole list or of those `among`."""
        return [found for tool in (self.listing.tools if among is None else among) if (found := await self.get(tool))]


@dataclass
class ViewsAndOutages:
    """The result of listing several upstreams for one caller: a view of each list, and each failure.

    Both are in the order in which the upstreams were configured.
    """

    views: list[ToolView] = field(default_factory=list[ToolView])
    outages: list[UpstreamError] = field(default_factory=list[UpstreamError])
    """Why an upstream could not be listed. A front reports a `SignInRequiredError` apart, since the server is up."""

    routes: list[Route] = field(default_factory=list[Route])
    """To each upstream that was listed, whether or not it has answered."""

    def topics(self) -> set[Hashable]:
        """The topics with which `Gateway.on_change` tells of a change to these lists."""
        topics: set[Hashable] = set()
        for route in self.routes:
            topics |= {(route.endpoint.key, None), (route.endpoint.key, route.keys.user)}
            if route.user_auth is not None:
                topics.add((SIGNED_IN, route.user_auth.user_id))
        return topics


@dataclass(repr=False, slots=True)
class PermittedTool:
    """A tool that policy permits a caller, with the view in which it was found."""

    view: ToolView
    tool: CatalogTool
    score: float = 0.0

    def as_match(self) -> ToolMatch:
        """The tool as the public API shows it."""
        return ToolMatch(self.tool.name, self.tool.upstream, self.tool.tool, self.score)
