"""The wrapper that offers `search_tools`, and hands each step only the tools that have been found."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, cast

from pydantic import TypeAdapter
from pydantic_ai import RunContext, ToolDefinition
from pydantic_ai.capabilities import ToolSearch, ToolSearchFunc
from pydantic_ai.messages import ToolAvailabilityDeltaPart, ToolCallPart, ToolSearchReturnPart
from pydantic_ai.tools import ToolAnnotations, matches_tool_selector
from pydantic_ai.toolsets import AbstractToolset, DynamicToolset, ToolsetTool, WrapperToolset

from ...core.search.page import ResultPage
from ...errors import ConfigurationError
from ...schemas.arguments import repair_arguments
from .. import holds
from ..selection import ToolSelection
from .finder import Finder, Freshness, SearchScope
from .preload import preload, words_of_the_user
from .step_proxy import StepProxy, with_step_proxies
from .wrappers import reachable_gateways

_NAME = ToolSearch.function_tool_name
_DESCRIPTION = (
    'Find and load tools that you cannot see yet. Search before you conclude that something cannot be done. '
    "The tools that are found can be called at once. Search for a server's name to list its tools."
)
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


@dataclass(kw_only=True)
class SearchToolset(WrapperToolset[Any]):
    """Wraps all of an agent's toolsets, adds `search_tools`, and shows of the deferred tools only those found."""

    options: ToolSearch[Any]
    max_tools: int
    loads_few: bool
    finder: Finder
    function: ToolSearchFunc[Any] | None
    preloads: bool
    proxies: Sequence[StepProxy] = ()

    has_preloaded: bool = False
    """Whether the preload has run. The first step may ask for its tools more than once."""

    async def for_run(self, ctx: RunContext[Any]) -> AbstractToolset[Any]:
        """In a durable run, put a `StepProxy` around each toolset that the engine runs in steps."""
        if not ctx.in_durable_context:
            return await super().for_run(ctx)
        wrapped, proxies = with_step_proxies(await self.wrapped.for_run(ctx))
        return replace(self, wrapped=wrapped, proxies=proxies)

    async def for_run_step(self, ctx: RunContext[Any]) -> AbstractToolset[Any]:
        """Let toolset factories swap their gateways, without closing the run's connections in between."""
        async with holds.step_change():
            return await super().for_run_step(ctx)

    async def get_tools(self, ctx: RunContext[Any]) -> dict[str, ToolsetTool[Any]]:
        """The visible tools, `search_tools`, and the deferred tools that the history names."""
        tools = await self._tools(ctx)
        is_due = self.preloads and ctx.run_step == 1 and ctx.messages and not self.has_preloaded
        if is_due and isinstance(search := tools.get(_NAME), SearchTool):
            self.has_preloaded = True
            # Past `room`, a tool that is loaded would have to go, which changes the cached prefix on any API.
            limit = min(self.options.max_results, search.room - len(search.scope.loaded))
            if await preload(search.scope, limit, self.finder, self.function):
                return await self._tools(ctx)
        return tools

    async def _tools(self, ctx: RunContext[Any]) -> dict[str, ToolsetTool[Any]]:
        first_seen, by_recency = _discoveries(ctx)
        recent = set(by_recency[: self.max_tools])
        selection = ToolSelection([name for name in first_seen if name in recent])
        tools = await selection.get_tools(self.wrapped, ctx)
        reachable = reachable_gateways(self.wrapped)
        direct = [proxy for proxy in self.proxies if proxy.layers is not None]
        if ctx.in_durable_context:
            # A replayed step does not reach its gateway, so only what was recorded may decide on further steps.
            behind_wrappers = _count_factories(self.wrapped) > sum(proxy.has_reported for proxy in direct)
        else:
            behind_wrappers = any(run not in reachable for run in selection.gateways)
        if behind_wrappers and not recent <= tools.keys():
            # A wrapper may have renamed them, so only the whole catalogue shows which tools these are.
            whole = await ToolSelection(whole_unless=[*reachable, *direct]).get_tools(self.wrapped, ctx)
            tools |= {name: _deferred(whole[name]) for name in selection.names if name in whole and name not in tools}

        visible: dict[str, ToolsetTool[Any]] = {}
        deferred: dict[str, ToolsetTool[Any]] = {}
        for name, tool in tools.items():
            tool = _deferred(tool) if await self._is_selected(ctx, tool.tool_def) else tool
            (deferred if tool.tool_def.defer_loading else visible)[name] = tool
        searchable = {name: tool.tool_def for name, tool in deferred.items() if not is_gated(ctx, tool.tool_def)}
        if not (searchable or selection.gateways or ctx.in_durable_context):
            return visible | deferred
        if _NAME in tools:
            raise ConfigurationError(f'The tool name {_NAME!r} is reserved for tool search. Rename that tool.')

        room = self.max_tools - 1 - len(ctx.output_tools) - (len(tools) - len(searchable))
        room = room if room > 0 else self.options.max_results
        found = [name for name in by_recency if name in searchable]
        for name in found[room:]:
            del deferred[name]
        search = SearchTool(
            toolset=self,
            tool_def=self._definition(ctx),
            max_retries=ctx.max_retries,
            args_validator=_VALIDATOR,
            scope=SearchScope(
                toolset=self.wrapped,
                ctx=ctx,
                searchable=searchable,
                unsearchable=tools.keys() - searchable.keys(),
                loaded=set(found[:room]),
                behind_wrappers=behind_wrappers,
                proxies=self.proxies,
            ),
            room=room,
        )
        return {**visible, _NAME: search, **deferred}

    async def call_tool(
        self, name: str, tool_args: dict[str, Any], ctx: RunContext[Any], tool: ToolsetTool[Any]
    ) -> Any:
        """Search, or pass the call on."""
        if not isinstance(tool, SearchTool):
            return await self.wrapped.call_tool(name, tool_args, ctx, tool)
        queries = _queries_in(tool_args)
        if not queries:
            return {'discovered_tools': [], 'message': 'Give `queries`, with at least one that is not empty.'}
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
        return findings.for_model(ctx, queries, len(earlier))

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


def _count_factories(toolset: AbstractToolset[Any]) -> int:
    """How many `DynamicToolset`s there are. In workflow code, each gateway is one of these or is hidden in one."""
    leaves: list[AbstractToolset[Any]] = []
    toolset.apply(leaves.append)
    return sum(isinstance(leaf, DynamicToolset) for leaf in leaves)


def _deferred(tool: ToolsetTool[Any]) -> ToolsetTool[Any]:
    return replace(tool, tool_def=replace(tool.tool_def, defer_loading=True))


def is_gated(ctx: RunContext[Any], definition: ToolDefinition) -> bool:
    """Whether the tool comes with loading its capability, and so is not for a search to find."""
    owner = ctx.capabilities.get(definition.capability_id or '')
    return owner is not None and owner.defer_loading is True


def _discoveries(ctx: RunContext[Any]) -> tuple[list[str], list[str]]:
    """The discovered names in the order in which they were found, and again from the most recently used down."""
    last_use: dict[str, int] = {}
    clock = 0
    for message in ctx.messages if ctx.discovered_tool_names else ():
        for part in message.parts:
            names: Sequence[str] = ()
            if isinstance(part, ToolSearchReturnPart):
                names = [match['name'] for match in part.discovered_tools]
            elif isinstance(part, ToolAvailabilityDeltaPart):
                names = part.tools_added
            elif isinstance(part, ToolCallPart):
                names = [part.tool_name]
            clock += 1
            last_use.update((name, clock) for name in names if name in ctx.discovered_tool_names)
    # Names that the history does not show, such as those of calls that are about to be made.
    last_use.update(dict.fromkeys(sorted(ctx.discovered_tool_names - last_use.keys()), clock + 1))
    return list(last_use), sorted(last_use, key=lambda name: -last_use[name])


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
            elif isinstance(part, ToolSearchReturnPart) and calls.get(part.tool_call_id):
                searches.append((calls[part.tool_call_id], [match['name'] for match in part.discovered_tools]))
    return searches


def _folded(queries: Sequence[str]) -> set[str]:
    return {' '.join(query.lower().split()) for query in queries} - {''}
