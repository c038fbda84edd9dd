"""Chooses which matches of a search are loaded, with their definitions, and which are only listed by name."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ...errors import UpstreamError
from ...search import NAMED, Hit, share_of_each, shortlist
from ..views import PermittedTool


class Match(NamedTuple):
    """A tool that a query has matched."""

    name: str
    hit: Hit

    found: PermittedTool | None = None
    """The tool, if it was ranked in its gateway's own index."""

    @property
    def is_own(self) -> bool:
        """Whether the tool is from the caller's own list. If not, it is from a hint, and must not be shown."""
        return self.found is None or self.found.view.is_own


@dataclass(kw_only=True)
class SearchResult:
    """The outcome of one search. Nothing in it is from a hint."""

    matches: list[Match]
    """Every match that was considered, best first."""

    chosen: list[Match]
    """The matches to load."""

    named: list[Match]
    """The next best matches, which the model is told of by name only."""

    already_loaded: list[str]
    """The best matches that the model has loaded already."""

    more: bool
    """Whether repeating the search would load further tools. It is false where those are `named` instead."""

    ended: bool
    """Whether a repeated search has run out of matches, and gives the best ones again."""

    unmatched: list[str] = field(default_factory=list[str])
    """The queries that match no tool."""

    listings: dict[str, list[str]] = field(default_factory=dict[str, list[str]])
    """The names of the tools of each upstream whose name is a query."""

    listed: list[PermittedTool] = field(default_factory=list[PermittedTool])
    """Those tools themselves, in one gateway's search."""

    unasked: list[str] = field(default_factory=list[str])
    """The upstreams whose lists were not current."""

    outages: list[UpstreamError] = field(default_factory=list[UpstreamError])

    @property
    def tools(self) -> list[PermittedTool]:
        """The gateways' tools among the `chosen`."""
        return [match.found for match in self.chosen if match.found is not None]


@dataclass(kw_only=True)
class ResultPage:
    """Collects the matches of one search, which it is given best first, and chooses those to load."""

    limit: int
    """The most tools to load."""

    loads_few: bool = False
    """If true, load only the strong matches and name the next. If false, load up to `limit` and name none."""

    loaded: Collection[str] = ()
    """The tools that earlier searches have loaded."""

    unsearchable: Collection[str] = ()
    """The tools that need no loading."""

    given_before: Collection[str] | None = None
    """What earlier searches for the very same queries returned, if there were any."""

    spare: int = 0
    """How many more matches to look at, for a caller that may yet have to drop some."""

    queries: int = 1
    """How many queries share the page."""

    matches: list[Match] = field(default_factory=list[Match], init=False)
    _new: int = field(default=0, init=False)

    @property
    def size(self) -> int:
        """How many new matches fill the page. That is one more than it can use, to show whether there are more."""
        return self.limit + NAMED * self.loads_few + 1 + self.spare

    def usual_size(self, queries: int) -> int:
        """How many new matches it uses for so many queries, unless many are exact."""
        return min(self.limit, queries * share_of_each(queries)) + NAMED if self.loads_few else self.size

    def add(self, match: Match) -> bool:
        """Take a match, and say whether another is wanted."""
        self.matches.append(match)
        self._new += self._is_new(match)
        return self._new < self.size

    async def filled(self, queries: list[str], collect: Collect) -> ResultPage:
        """A copy of this blank page, with the matches of the queries."""
        page = replace(self, queries=len(queries))
        await collect(queries, page)
        return page

    async def unmatched(self, queries: list[str], upstreams: Collection[str], collect: Collect) -> list[str]:
        """Those of the page's queries that match no tool. `upstreams` are the names, in lower case, that need none.

        A query with no match on the page is ranked again alone, since another query may have taken its matches.
        """
        served = {match.hit.query for match in self.matches}
        unmatched: list[str] = []
        for number, query in enumerate(queries):
            if number in served or query.lower() in upstreams:
                continue
            if not self.matches or not (await ResultPage(limit=0).filled([query], collect)).matches:
                unmatched.append(query)
        return unmatched

    def chosen(self) -> list[Match]:
        """The matches to load.

        These are the best ones, or the next ones if the model has the best and searches again.
        """
        best = self._best()
        wants_more = not self.loads_few or (self.given_before is not None and not all(it.hit.by_name for it in best))
        if not (self._new and wants_more) or any(map(self._is_new, best)):
            return best
        pinned = [match for match in best if match.hit.exact][: max(1, self.limit // 2)]
        size = min(self.limit, max(len(best), self.limit // 2)) if self.loads_few else self.limit
        return [*pinned, *filter(self._is_new, self.matches)][:size]

    def result(self) -> SearchResult:
        """The search's result, without any match from a hint."""
        own, best = [match for match in self.matches if match.is_own], self.chosen()
        chosen = [match for match in best if match.is_own and match.name not in self.unsearchable]
        names = {match.name for match in chosen}
        rest = [match for match in own if self._is_new(match) and match.name not in names]
        is_lookup = all(match.hit.by_name for match in best)
        return SearchResult(
            matches=own,
            chosen=chosen,
            named=rest[:NAMED] if self.loads_few and not is_lookup else [],
            already_loaded=[it.name for it in self._best() if it.name not in names and not self._is_new(it)],
            more=bool(rest) and not self.loads_few,
            ended=self.given_before is not None and bool(best) and not self._new,
        )

    def _is_new(self, match: Match) -> bool:
        name = match.name
        return not (name in self.loaded or name in self.unsearchable or name in (self.given_before or ()))

    def _best(self) -> list[Match]:
        hits = [match.hit for match in self.matches]
        return self.matches[: shortlist(hits, self.limit, self.queries) if self.loads_few else self.limit]


Collect = Callable[[list[str], ResultPage], Awaitable[None]]
"""Ranks tools for some queries, and adds the matches to a page until it is full."""


def is_wanted(hit: Hit, upstream: str, queries: Sequence[str], upstreams: Collection[str]) -> bool:
    """A query that is one of the `upstreams` asks for that one's tools, and not for every tool that mentions it."""
    query = queries[hit.query].lower()
    return hit.by_name or query not in upstreams or query == upstream.lower()
