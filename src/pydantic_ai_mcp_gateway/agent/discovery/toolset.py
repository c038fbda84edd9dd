"""The wrapper that offers `search_tools`, and hands each step only the tools that have been found."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, cast

from pydantic import TypeAdapter
from pydantic_ai import RunContext, ToolDefinition
from pydantic_ai.capabilities import ToolSearch, ToolSearchFunc
from pydantic_ai.exceptions import ToolFailed
from pydantic_ai.messages import ToolCallPart, ToolReturnPart, ToolSearchReturnPart
from pydantic_ai.tools import ToolAnnotations, matches_tool_selector
from pydantic_ai.toolsets import AbstractToolset, ToolsetTool, WrapperToolset

from ...core.search.page import ResultPage
from ...errors import ConfigurationError
from ...schemas.arguments import repair_arguments
from .. import holds
from ..definitions import inner_name, signs_in_to
from ..selection import Selection, ToolRequest, selecting
from .bridge import SEARCH, Bridge, Dispatcher, bridge_among, dispatch, dispatchers
from .by_name import can_be_called_by_name
from .finder import Finder, Freshness
from .history import ToolHistory, has_calls_to_dispatch, loaded_by, words_of_the_user
from .matches import SearchScope, is_gated
from .names import KnownNames
from .preload import preload

_NAME = ToolSearch.function_tool_name
_DESCRIPTION = (
    'Find and load tools that you cannot see yet. Search before you conclude that something cannot be done. '
    "The tools that are found can be called at once. Search for a server's name to list its tools."
)
_NO_QUERIES = 'Give `queries`, with at least one that is not empty.'
_PARAMETER_DESCRIPTION = 'One short query for each thing that you need to do, such as "create issue", or a tool name.'


def _queries_in(arguments: dict[str, Any]) -> list[str]:
    """The queries in a model's arguments. A search has one parameter, so a single misnamed key is taken for it."""
    match arguments:
        case {'queries': [str(only)]} if only.strip():
            return [only]
        case _:
            pass
    texts = [name for name, value in arguments.items() if isinstance(value, str | list) and name != 'arguments']
    key = next((key for key in ('queries', 'query') if arguments.get(key)), texts[0] if len(texts) == 1 else None)
    queries = repair_arguments(_SCHEMA, arguments if key is None else {'queries': arguments[key]}).get('queries')
    return (
        [it for it in cast(list[Any], queries) if isinstance(it, str) and it.strip()]
        if isinstance(queries, list)
        else []
    )


_SCHEMA = {'type': 'object', 'properties': {'queries': {'type': 'array', 'items': {'type': 'string'}}}}
_VALIDATOR: Any = TypeAdapter(dict[str, Any]).validator


@dataclass(kw_only=True)
class SearchTool(ToolsetTool[Any]):
    """The tool `search_tools`, with what its step knows of the tools that can be found."""

    scope: SearchScope

    room: int
    """How many found tools one request can show within `max_tools`."""

    bridge: Bridge | None = None
    """Set where it stands for that bridge's search tool."""


@dataclass
class WithoutBuiltInSearch(WrapperToolset[Any]):
    """Takes PydanticAI's own search out. An agent has that too when `GatewaySearch` joins only for a run."""

    async def get_tools(self, ctx: RunContext[Any]) -> dict[str, ToolsetTool[Any]]:
        tools = await self.wrapped.get_tools(ctx)
        search = tools.get(_NAME)
        if search is None or search.tool_def.tool_kind != 'tool-search' or isinstance(search, SearchTool):
            return tools
        return {
            name: _changed(tool, with_native=None) if tool.tool_def.with_native == 'tool_search' else tool
            for name, tool in tools.items()
            if tool is not search
        }


@dataclass(kw_only=True)
class SearchToolset(WrapperToolset[Any]):
    """Wraps all of an agent's toolsets, adds `search_tools`, and shows of the deferred tools only those found."""

    options: ToolSearch[Any]
    max_tools: int
    loads_few: bool
    finder: Finder
    function: ToolSearchFunc[Any] | None
    names: KnownNames = field(default_factory=KnownNames)

    is_preload_due: bool
    """True until the preload has run. The first step may ask for its tools more than once."""

    async def for_run(self, ctx: RunContext[Any]) -> AbstractToolset[Any]:
        return replace(self, wrapped=await self.wrapped.for_run(ctx), names=KnownNames())

    async def for_run_step(self, ctx: RunContext[Any]) -> AbstractToolset[Any]:
        """Let toolset factories swap their gateways, without closing the run's connections in between."""
        async with holds.step_change():
            return await super().for_run_step(ctx)

    async def get_tools(self, ctx: RunContext[Any]) -> dict[str, ToolsetTool[Any]]:
        """The visible tools, `search_tools`, and the deferred tools that the history names."""
        if ctx.run_step <= 1:
            self.names.read(ctx.messages)
        tools = await self._tools(ctx)
        search = tools.get(_NAME)
        if self.is_preload_due and ctx.run_step == 1 and ctx.messages and isinstance(search, SearchTool):
            self.is_preload_due = False
            # Past `room`, a tool that is loaded would have to go, which changes the cached prefix on any API.
            limit = min(self.options.max_results, search.room - len(search.scope.loaded))
            has_loaded = await preload(search.scope, limit, self.finder, self.function)
            if has_loaded or ctx.in_durable_context:  # See `ToolRequest.wants_report`.
                tools = await self._tools(ctx)
        self.names.write(ctx.messages)
        return tools

    async def _tools(self, ctx: RunContext[Any]) -> dict[str, ToolsetTool[Any]]:
        history = ToolHistory.of(ctx.messages)
        loaded = ctx.discovered_tool_names | history.behind_a_gate
        recent = history.by_recency(loaded)
        wanted = history.in_order(set(recent[: self.max_tools]))
        selection = await self.names.fetch(self.wrapped, ctx, wanted, _worth_the_whole_catalogue(ctx, history))

        visible: dict[str, ToolsetTool[Any]] = {}
        deferred: dict[str, ToolsetTool[Any]] = {}
        for name, tool in selection.tools.items():
            if signs_in_to(tool.tool_def) and name not in loaded:
                tool = _changed(tool, defer_loading=False)  # The gateway has added it for a call that has failed.
            elif await self._is_selected(ctx, tool.tool_def):
                tool = _changed(tool, defer_loading=True)
            (deferred if tool.tool_def.defer_loading else visible)[name] = tool
        searchable = {name for name, tool in deferred.items() if not is_gated(ctx, tool.tool_def)}
        if not (searchable or selection.gateways or ctx.in_durable_context):
            return visible | deferred
        if _NAME in selection.tools:
            raise ConfigurationError(f'The tool name {_NAME!r} is reserved for tool search. Rename that tool.')

        unsearchable = selection.tools.keys() - searchable
        room = self.max_tools - 1 - len(ctx.output_tools) - len(unsearchable)
        if room <= 0:
            room = self.options.max_results
        found = [name for name in recent if name in searchable]
        for name in found[room:]:
            del deferred[name]
        for name in history.behind_a_gate.intersection(deferred):
            deferred[name] = _changed(deferred[name], defer_loading=False)
        has_others = any(inner_name(selection.tools[name].tool_def) is None for name in searchable)
        search = SearchTool(
            toolset=self,
            tool_def=self._definition(ctx),
            max_retries=ctx.max_retries,
            args_validator=_VALIDATOR,
            scope=SearchScope(
                toolset=self.wrapped,
                ctx=ctx,
                names=self.names,
                unsearchable=unsearchable,
                loaded=set(found[:room]),
                has_one_source=len(selection.gateways) == 1 and not has_others,
            ),
            room=room,
        )
        if (bridge := bridge_among(selection.tools)) is None:
            return {**visible, _NAME: search, **deferred}
        search.bridge = bridge
        search.tool_def = replace(selection.tools[SEARCH].tool_def, sequential=ctx.in_durable_context)
        search.scope = replace(search.scope, toolset=bridge.wrapped, loaded=set(), has_one_source=False)
        return {
            **visible,
            **deferred,
            SEARCH: search,
            **dispatchers(selection.tools, bridge, is_durable=ctx.in_durable_context),
        }

    async def call_tool(
        self, name: str, tool_args: dict[str, Any], ctx: RunContext[Any], tool: ToolsetTool[Any]
    ) -> Any:
        """Search, or pass the call on."""
        if isinstance(tool, SearchTool):
            if tool.bridge is not None:
                return await self._search_for_bridge(_queries_in(tool_args), ctx, tool.scope, tool.bridge)
            return await self._search(_queries_in(tool_args), ctx, tool)
        if isinstance(tool, Dispatcher):
            return await dispatch(self.wrapped, self.names, name, tool_args, ctx)
        if tool.tool_def.tool_kind != 'capability-load':
            return await self.wrapped.call_tool(name, tool_args, ctx, tool)
        # Loading a capability lists its tools and shows them all, so a gateway must hand over no more than usual.
        with selecting(ctx, Selection(ToolRequest(version=3))) as loading:
            return await self.wrapped.call_tool(name, tool_args, loading, tool)

    async def _search(self, queries: list[str], ctx: RunContext[Any], tool: SearchTool) -> Any:
        if not queries:
            return {'discovered_tools': [], 'message': _NO_QUERIES}
        searches = _earlier_searches(ctx)
        earlier = [names for asked, names in searches if asked == _folded(queries)]
        page = ResultPage(
            limit=min(self.options.max_results, tool.room),
            loads_few=self.loads_few and self.function is None,
            loaded=tool.scope.loaded,
            unsearchable=tool.scope.unsearchable,
            given_before={name for names in earlier for name in names} if earlier else None,
        )
        scope = replace(tool.scope, ctx=ctx)
        findings = await self.finder.find(scope, queries, page, self.function, Freshness(current=bool(searches)))
        may_call = await can_be_called_by_name(ctx, findings.named)
        return findings.for_model(ctx, queries, len(earlier), may_call=may_call)

    async def _search_for_bridge(
        self, queries: list[str], ctx: RunContext[Any], scope: SearchScope, bridge: Bridge
    ) -> Any:
        if not queries:
            raise ToolFailed(_NO_QUERIES)
        searches = _earlier_searches(ctx)
        page = ResultPage(limit=bridge.max_results, unsearchable=scope.unsearchable)
        function = bridge.search or self.function
        findings = await self.finder.find(replace(scope, ctx=ctx), queries, page, function, Freshness(bool(searches)))
        outside = (await self.names.fetch(self.wrapped, ctx, findings.offered, worth_all=())).tools
        return findings.for_bridge(outside.keys(), repeats=sum(asked == _folded(queries) for asked, _ in searches))

    async def _is_selected(self, ctx: RunContext[Any], definition: ToolDefinition) -> bool:
        if self.options.tools is None or definition.kind == 'output' or definition.tool_kind == 'capability-load':
            return False
        return await matches_tool_selector(self.options.tools, ctx, definition)

    def _definition(self, ctx: RunContext[Any]) -> ToolDefinition:
        description = self.options.parameter_description or _PARAMETER_DESCRIPTION
        return ToolDefinition(
            name=_NAME,
            description=self.options.tool_description or _DESCRIPTION,
            parameters_json_schema={
                'type': 'object',
                'properties': {'queries': {'type': 'array', 'items': {'type': 'string'}, 'description': description}},
                'required': ['queries'],
                'additionalProperties': False,
            },
            tool_kind='tool-search',
            annotations=ToolAnnotations(model_facing=True),
            sequential=ctx.in_durable_context,  # It starts a step, and engines know steps by their order.
        )


def _worth_the_whole_catalogue(ctx: RunContext[Any], history: ToolHistory) -> set[str]:
    """The names to look for in the whole catalogue, if nothing says what their gateway calls them."""
    calls = history.last_calls if has_calls_to_dispatch(ctx.messages) else set[str]()
    loaded = history.found - (history.withdrawn - calls)
    # An engine stores all that a step returns, which is too much for each name that a model may make up.
    return loaded if ctx.in_durable_context else loaded | (calls - history.revealed)


def _changed(tool: ToolsetTool[Any], **changes: Any) -> ToolsetTool[Any]:
    return replace(tool, tool_def=replace(tool.tool_def, **changes))


def _earlier_searches(ctx: RunContext[Any]) -> list[tuple[set[str], list[str]]]:
    """The queries of each earlier search of this run, and the names that it returned."""
    calls: dict[str, set[str]] = {}
    searches: list[tuple[set[str], list[str]]] = []
    for message in ctx.messages:
        # A history that a browser keeps has no run IDs. There, a run begins with the user's message.
        if message.run_id not in (ctx.run_id, None) or (
            message.run_id is None and words_of_the_user(message) is not None
        ):
            searches.clear()
            continue
        for part in message.parts:
            if isinstance(part, ToolCallPart) and part.tool_name == ctx.tool_name:
                with suppress(ValueError):
                    calls[part.tool_call_id] = _folded(_queries_in(part.args_as_dict()))
            elif isinstance(part, ToolReturnPart) and part.outcome == 'success' and calls.get(part.tool_call_id):
                loaded = loaded_by(part) if isinstance(part, ToolSearchReturnPart) else []
                searches.append((calls[part.tool_call_id], loaded))
    return searches


def _folded(queries: Sequence[str]) -> set[str]:
    return {' '.join(query.lower().split()) for query in queries} - {''}
