"""One search by a model, over the gateways' indexes and every other deferred tool."""

from __future__ import annotations

import hashlib
import inspect
import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from cachetools import LRUCache
from pydantic_ai import Embedder, RunContext, ToolDefinition
from pydantic_ai.capabilities import ToolSearchFunc
from pydantic_ai.toolsets import AbstractToolset
from pydantic_core import from_json, to_json

from ..._utils import gather
from ...caller import Caller
from ...core.searching import SearchLists, closest, near_names, permitted, rank_lazily, search_span
from ...core.views import PermittedTool, ToolView
from ...search import Document, Hit, Index, Ranker
from ..run import GatewayRun
from ..selection import ToolSelection
from .results import Match, Page, SearchResult, page_of_names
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

    def reachable(self) -> list[GatewayRun]:
        """The gateways whose own indexes can be searched."""
        return [] if self.ctx.in_durable_context else reachable_gateways(self.toolset)

    async def definitions(self, selection: ToolSelection) -> dict[str, ToolDefinition]:
        """Every tool that a search may find, as the wrappers leave it."""
        tools = await selection.get_tools(self.toolset, self.ctx)
        return {name: tool.tool_def for name, tool in tools.items() if name not in self.unsearchable}


class Finder:
    """Shared by all the runs of one `GatewaySearch`."""

    def __init__(self, embedder: Embedder | str | None) -> None:
        self.has_embedder = embedder is not None
        self._ranker = Ranker(embedder)
        self._lock = threading.Lock()
        self._indexes: LRUCache[bytes, Index] = LRUCache(_CACHED_INDEXES)

    async def find(
        self, scope: SearchScope, queries: Sequence[str], page: Page, repeats: int, function: ToolSearchFunc[Any] | None
    ) -> SearchResult:
        """Search with the default ranking, or with a strategy's function. `repeats` counts equal searches."""
        ctx = scope.ctx
        with search_span(Caller(tracer=ctx.tracer, trace_content=ctx.trace_include_content), queries):
            if function is not None:
                return await self._ask(function, scope, queries, page)
            reachable = scope.reachable()
            result = await self._rank(scope, queries, page, repeats, reachable) if reachable else None
            result = result or await self._rank(scope, queries, page, repeats, [])
            assert result is not None
            return result

    async def near_names(self, scope: SearchScope, name: str) -> list[str]:
        """The tools that the model may have meant, of those that get past the wrappers."""
        runs = scope.reachable()
        near = await gather([near_names(run.gateway, run.caller(scope.ctx), name, Ranker()) for run in runs])
        selection = ToolSelection([it for some in near for it in some], whole_unless=runs)
        return closest(name, [*await scope.definitions(selection), *scope.unsearchable])

    async def _ask(
        self, function: ToolSearchFunc[Any], scope: SearchScope, queries: Sequence[str], page: Page
    ) -> SearchResult:
        selection = ToolSelection(whole_unless=())
        definitions = await scope.definitions(selection)
        names = function(scope.ctx, queries, list(definitions.values()))
        for name in dict.fromkeys(await names if inspect.isawaitable(names) else names):
            if name in definitions and not page.add(Match(name, Hit(0, 0, 1, exact=False))):
                break
        return replace(page.result(), outages=selection.outages, sign_in_tools=_sign_in_tools(definitions.values()))

    async def _rank(
        self, scope: SearchScope, queries: Sequence[str], blank: Page, repeats: int, reachable: list[GatewayRun]
    ) -> SearchResult | None:
        """Rank the reachable gateways' tools in place. Return `None` if a wrapper turns out to filter them."""
        lists = await gather([SearchLists.at_hand(run.gateway, run.caller(scope.ctx)) for run in reachable])
        selection = ToolSelection(whole_unless=reachable)
        rest = await scope.definitions(selection) if scope.behind_wrappers or not reachable else scope.searchable
        asked = {query.strip().lower() for query in queries}
        for some in lists:
            if named := [name for name in some.unchecked() if name.lower() in asked]:
                await some.check(named, ())
        own = [view.listing.by_name for some in lists for view in some.views if view.is_own]
        others = [tool for tool in rest.values() if not any(tool.name in names for names in own)]
        sign_in_tools = _sign_in_tools(others) if scope.behind_wrappers or not reachable else {}
        others = [tool for tool in others if not (tool.metadata or {}).get('sign_in')]
        other_indexes = [await self._index(others, selection)] if others else []
        store = next((it.store for it in (*(run.gateway for run in reachable), *selection.gateways.values())), None)

        async def rank(views: list[ToolView]) -> Page:
            page = replace(blank)
            indexes = [*(view.listing.index for view in views), *other_indexes]
            for hit in await self._ranker.rank(queries, indexes, store=store):
                if hit.segment == len(views):
                    match = Match(others[hit.position].name, hit, others[hit.position].description or '')
                elif (tool := await permitted(views[hit.segment], hit)) is not None:
                    match = Match(tool.name, hit, from_json(tool.usable)['description'], views[hit.segment])
                else:
                    continue
                if not page.add(match):
                    break
            return page

        result = (await rank_lazily(lists, rank)).result()
        by_upstream = await _names_by_upstream(asked, lists, others)
        pages = [page_of_names(upstream, names, repeats) for upstream, names in by_upstream.items()]
        mentioned = {*result.names, *result.named, *(name for _, names in pages for name in names)} - scope.loaded
        if not await _get_past_wrappers(scope, mentioned, dict(zip(reachable, lists, strict=True))):
            return None
        for run, some in zip(reachable, lists, strict=True):
            sign_in_tools |= await run.sign_in_tools(run.caller(scope.ctx), some.outages)
        outages = [*(error for some in lists for error in some.outages), *selection.outages]
        return replace(
            result,
            listings=[words for words, _ in pages],
            outages=list({error.summary: error for error in outages}.values()),
            unanswered=[name for some in lists for name in some.unanswered],
            sign_in_tools=sign_in_tools,
        )

    async def _index(self, tools: list[ToolDefinition], selection: ToolSelection) -> Index:
        documents: list[Document] = []
        for tool in tools:
            origin = tool.metadata or {}
            upstream, own_name = str(origin.get('upstream', '')), str(origin.get('tool', tool.name))
            options = selection.upstreams.get(upstream)
            override = options and (options.tools or {}).get(own_name)
            documents.append(
                Document(
                    name=tool.name,
                    tool=own_name if tool.name.endswith(own_name) else tool.name,
                    upstream=upstream,
                    description=tool.description or '',
                    parameters=tool.parameters_json_schema,
                    upstream_description=(options and options.description) or '',
                    keywords=override.keywords if override else (),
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


def _sign_in_tools(tools: Iterable[ToolDefinition]) -> dict[str, str]:
    return {tool.metadata['upstream']: tool.name for tool in tools if tool.metadata and tool.metadata.get('sign_in')}


async def _names_by_upstream(
    asked: set[str], lists: Sequence[SearchLists], others: Sequence[ToolDefinition]
) -> dict[str, list[str]]:
    """The tools of each upstream whose name is a query."""
    names: dict[str, list[str]] = {}
    for view in (view for some in lists for view in some.views if view.is_own and view.route.name.lower() in asked):
        names.setdefault(view.route.name, []).extend(tool.name for tool in await view.tools())
    for tool in others:
        if (upstream := str((tool.metadata or {}).get('upstream'))).lower() in asked:
            names.setdefault(upstream, []).append(tool.name)
    return names


async def _get_past_wrappers(scope: SearchScope, names: set[str], lists: Mapping[GatewayRun, SearchLists]) -> bool:
    """Whether each of these tools, where it is a reachable gateway's, would be offered to the model."""
    tools: dict[object, list[PermittedTool]] = {}
    for run, some in lists.items():
        for view in (view for view in some.views if view.is_own):
            found = await view.tools(view.listing.by_name[name] for name in view.listing.by_name.keys() & names)
            tools.setdefault(run, []).extend(PermittedTool(view, tool) for tool in found)
    wanted = {found.tool.name for some in tools.values() for found in some}
    return not wanted or wanted <= (await ToolSelection(exactly=tools).get_tools(scope.toolset, scope.ctx)).keys()
