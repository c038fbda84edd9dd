"""One search by a model, over the gateways' indexes and every other deferred tool."""

from __future__ import annotations

import hashlib
import inspect
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cachetools import LRUCache
from pydantic_ai import Embedder, RunContext, ToolDefinition
from pydantic_ai.capabilities import ToolSearchFunc
from pydantic_ai.toolsets import AbstractToolset
from pydantic_core import to_json

from .._utils import gather
from ..caller import Caller
from ..core.gateway import PermittedTool, search_span
from ..errors import UpstreamError
from ..search import Document, Index, Ranker
from .run import GatewayRun
from .selection import ToolSelection
from .wrappers import reachable_gateways

_CACHED_INDEXES = 16


@dataclass(kw_only=True)
class SearchScope:
    """What one step knows of the tools that a search can find."""

    toolset: AbstractToolset[Any]
    ctx: RunContext[Any]
    searchable: Mapping[str, ToolDefinition]
    unsearchable: set[str]
    loaded: set[str]

    behind_wrappers: bool
    """Whether some gateway's tools can be known only by passing all of them through its wrappers."""


@dataclass
class SearchResult:
    """The outcome of one search."""

    names: list[str] = field(default_factory=list[str])
    already_loaded: list[str] = field(default_factory=list[str])
    more: bool = False
    outages: list[UpstreamError] = field(default_factory=list[UpstreamError])


class _Match(NamedTuple):
    name: str
    exact: bool = False
    gateway: GatewayRun | None = None
    found: PermittedTool | None = None


class _Page:
    """Chooses one search's results from the matches, which it is given best first.

    They are simply the best ones. But where the model has all of those already, it is asking for the next ones.
    """

    def __init__(self, scope: SearchScope, limit: int) -> None:
        self._scope, self._limit = scope, limit
        self.matches: list[_Match] = []
        self._new = 0

    def add(self, match: _Match) -> bool:
        """Take a match, and say whether another is wanted."""
        self.matches.append(match)
        self._new += self._is_new(match)
        return len(self.matches) <= self._limit or not self._more()

    def result(self, outages: list[UpstreamError]) -> SearchResult:
        chosen = self._chosen()
        names = [match.name for match in chosen if match.name not in self._scope.unsearchable]
        had = [match.name for match in self.matches[: self._limit] if match.name not in names]
        return SearchResult(names, had, self._more(), outages)

    def _is_new(self, match: _Match) -> bool:
        return match.name not in self._scope.loaded and match.name not in self._scope.unsearchable

    def _chosen(self) -> list[_Match]:
        best = self.matches[: self._limit]
        if not self._new or any(map(self._is_new, best)):
            return best
        pinned = [match for match in best if match.exact][: max(1, self._limit // 2)]
        return [*pinned, *filter(self._is_new, self.matches)][: self._limit]

    def _more(self) -> bool:
        return self._new > sum(map(self._is_new, self._chosen()))


class Finder:
    """Shared by all the runs of one `GatewaySearch`."""

    def __init__(self, embedder: Embedder | None) -> None:
        self.has_embedder = embedder is not None
        self._ranker = Ranker(embedder)
        self._lock = threading.Lock()
        self._indexes: LRUCache[bytes, Index] = LRUCache(_CACHED_INDEXES)

    async def find(
        self, scope: SearchScope, queries: Sequence[str], limit: int, function: ToolSearchFunc[Any] | None
    ) -> SearchResult:
        """Search with the default ranking, or with a strategy's function."""
        ctx = scope.ctx
        with search_span(Caller(tracer=ctx.tracer, trace_content=ctx.trace_include_content), queries):
            if function is not None:
                return await self._ask(function, scope, queries, limit)
            reachable = [] if ctx.in_durable_context else reachable_gateways(scope.toolset)
            result = await self._rank(scope, queries, limit, reachable) if reachable else None
            result = result or await self._rank(scope, queries, limit, [])
            assert result is not None
            return result

    async def _ask(
        self, function: ToolSearchFunc[Any], scope: SearchScope, queries: Sequence[str], limit: int
    ) -> SearchResult:
        selection = ToolSelection(whole_unless=())
        definitions = await _definitions(scope, selection)
        names = function(scope.ctx, queries, list(definitions.values()))
        page = _Page(scope, limit)
        for name in dict.fromkeys(await names if inspect.isawaitable(names) else names):
            if name in definitions and not page.add(_Match(name)):
                break
        return page.result(selection.outages)

    async def _rank(
        self, scope: SearchScope, queries: Sequence[str], limit: int, reachable: list[GatewayRun]
    ) -> SearchResult | None:
        """Rank the reachable gateways' tools in place. Return `None` if a wrapper turns out to filter them."""
        listings = await gather([run.gateway.list_tools(run.caller(scope.ctx)) for run in reachable])
        views = [(run, view) for run, listed in zip(reachable, listings, strict=True) for view in listed.views]
        selection = ToolSelection(whole_unless=reachable)
        rest = await _definitions(scope, selection) if scope.behind_wrappers or not reachable else scope.searchable
        others = [tool for tool in rest.values() if not any(tool.name in view.listing.by_name for _, view in views)]
        indexes = [view.listing.index for _, view in views]
        if others:
            indexes.append(await self._index(others, selection))

        page = _Page(scope, limit)
        for hit in await self._ranker.rank(queries, indexes):
            if hit.segment == len(views):
                match = _Match(others[hit.position].name, hit.exact)
            else:
                run, view = views[hit.segment]
                if not await view.permits(tool := view.listing.tools[hit.position]):
                    continue
                match = _Match(tool.name, hit.exact, run, PermittedTool(view, tool))
            if not page.add(match):
                break

        unchecked: dict[object, list[PermittedTool]] = {}
        for match in page.matches:
            if match.found is not None and match.name not in scope.loaded:
                unchecked.setdefault(match.gateway, []).append(match.found)
        if unchecked:
            passed = await ToolSelection(exactly=unchecked).get_tools(scope.toolset, scope.ctx)
            if any(found.tool.name not in passed for some in unchecked.values() for found in some):
                return None
        outages = [*(error for listed in listings for error in listed.outages), *selection.outages]
        return page.result(list({error.summary: error for error in outages}.values()))

    async def _index(self, tools: list[ToolDefinition], selection: ToolSelection) -> Index:
        about = {
            name: upstream.description or ''
            for gateway in selection.gateways.values()
            for name, upstream in gateway.upstreams.items()
        }
        documents: list[Document] = []
        for tool in tools:
            origin = tool.metadata or {}
            upstream, own_name = str(origin.get('upstream', '')), str(origin.get('tool', tool.name))
            documents.append(
                Document(
                    name=tool.name,
                    tool=own_name if tool.name.endswith(own_name) else tool.name,
                    upstream=upstream,
                    description=tool.description or '',
                    parameters=tool.parameters_json_schema,
                    upstream_description=about.get(upstream, ''),
                )
            )
        key = hashlib.blake2b(to_json(documents, fallback=str)).digest()
        with self._lock:
            index = self._indexes.get(key)
        if index is None:
            index = await Index.build(documents)
            with self._lock:
                self._indexes[key] = index
        return index


async def _definitions(scope: SearchScope, selection: ToolSelection) -> dict[str, ToolDefinition]:
    """Every tool that a search may find, as the wrappers leave it."""
    tools = await selection.get_tools(scope.toolset, scope.ctx)
    return {name: tool.tool_def for name, tool in tools.items() if name not in scope.unsearchable}
