"""Asks the gateways for their best matches, and sees which of them get through the wrappers."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from pydantic_ai import RunContext, ToolDefinition
from pydantic_ai.toolsets import AbstractToolset, ToolsetTool

from ...catalog import Names
from ...search import Hit
from ..definitions import inner_name, signs_in_to
from ..selection import SearchRequest, Selection, ToolRequest, select
from .names import KnownNames

SPARE_MATCHES = 2
"""How many more matches a gateway hands over than a page needs, so that a few stopped ones cost no second request."""

_MAX_GROWTH = 8


@dataclass(kw_only=True)
class SearchScope:
    """What one step knows of the tools that a search can find."""

    toolset: AbstractToolset[Any]
    ctx: RunContext[Any]
    names: KnownNames
    unsearchable: set[str]
    loaded: set[str]

    has_one_source: bool
    """Whether one gateway is known to have all that can be found."""

    async def select(self, request: ToolRequest) -> Selection:
        """Get the tools that the request asks for, less those of a capability that is not loaded."""
        selection = await select(self.toolset, self.ctx, request)
        selection.tools = {name: it for name, it in selection.tools.items() if not is_gated(self.ctx, it.tool_def)}
        return selection

    def can_find(self, tool: ToolDefinition) -> bool:
        """Whether a search may load the tool as one of its matches."""
        return tool.name not in self.unsearchable and signs_in_to(tool) is None


@dataclass
class Survivors:
    """What has come out of the wrappers for one search, by outer names."""

    selection: Selection

    hits: list[tuple[str, Hit]] = field(default_factory=list[tuple[str, Hit]])
    """Each gateway's matches, in its own order and with its scores."""

    listings: dict[str, list[str]] = field(default_factory=dict[str, list[str]])
    """The tools of each upstream whose name is a query."""


async def ask_for_matches(scope: SearchScope, search: SearchRequest, needed: int, within: float | None) -> Survivors:
    """Ask until each gateway has the `needed` number of new matches that no wrapper stops, or has no more."""
    unrecognised: dict[str, ToolsetTool[Any]] = {}
    while True:
        selection = await scope.select(ToolRequest(version=3, search=search, within=within))
        outer_names: dict[str, list[str]] = defaultdict(list)
        for name, tool in selection.tools.items():
            outer_names[inner_name(tool.tool_def) or name].append(name)
        # A tool that has lost both its name and its metadata counts as stopped, and is not handed over again.
        unrecognised |= {name: tool for name, tool in selection.tools.items() if inner_name(tool.tool_def) is None}

        if (further := _further_search(search, selection, set(outer_names), needed)) is None:
            break
        search = further
        if within is not None:
            within = 0  # The first request has had all the time.

    selection.tools |= unrecognised
    survivors = Survivors(selection)
    for report in selection.reports:
        survivors.hits += [(outer, hit) for inner, hit in report.hits for outer in outer_names[inner]]
        named = [upstream for upstream in report.words if upstream.lower() in map(str.lower, search.queries)]
        for upstream in named:
            listed = [inner for inner in report.listed if upstream in Names(named).owners(inner)]
            passed = [outer for inner in listed for outer in outer_names[inner]]
            if passed or not listed:  # Otherwise its tools may only have become unrecognisable.
                survivors.listings.setdefault(upstream, []).extend(passed)
    return survivors


def _further_search(search: SearchRequest, answer: Selection, passed: set[str], needed: int) -> SearchRequest | None:
    """The search to make next, without the matches that were stopped. `None` if the answer will do."""
    stopped: list[str] = []
    fewest, may_have_missed = needed, False
    for report in answer.reports:
        new = [name for name, _ in report.hits if name not in search.known]
        stopped += [name for name in new if name not in passed]
        if report.has_more:
            fewest = min(fewest, len(passed.intersection(new)))
        # A gateway reads only the lists of its best matches, and others take the place of those that were stopped.
        if report.unanswered and not passed.issuperset(new[: search.limit]):
            may_have_missed = True
    if not stopped or (fewest == needed and not may_have_missed):
        return None
    growth = min(_MAX_GROWTH, -(-needed // max(1, fewest)))
    return search.model_copy(update={'count': search.count * growth, 'hidden': [*search.hidden, *stopped]})


def is_gated(ctx: RunContext[Any], definition: ToolDefinition) -> bool:
    """Whether the tool comes with loading its capability, and so is not for a search to find.

    Loading a gateway only makes its tools searchable.
    """
    owner = ctx.capabilities.get(definition.capability_id or '')
    if owner is None or owner.defer_loading is not True:
        return False
    return inner_name(definition) is None or definition.capability_id not in ctx.active_capability_ids
