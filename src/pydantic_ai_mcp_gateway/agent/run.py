"""A gateway as the toolset of one run."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice
from typing import Any, Self
from weakref import WeakValueDictionary

from pydantic_ai import InstructionPart, RunContext, ToolDefinition
from pydantic_ai.toolsets import AbstractToolset, ToolsetTool

from .._utils import gather, object_token
from ..core.access import Access
from ..core.gateway import Gateway, Hold
from ..core.search.lists import SearchLists
from ..core.search.page import ResultPage
from ..core.search.searching import search
from ..core.storage.kept import READ_RESULT
from ..core.upstreams import UpstreamSet
from ..core.views import PermittedTool, ToolView, ViewsAndOutages
from ..errors import SignInRequiredError, UpstreamError, UpstreamStatusError
from ..search import Index, Ranker
from ..state import RunState
from . import definitions, holds
from .calls.retries import RetryAwareCall
from .calls.tool_call import ToolCall
from .pauses import pause_records
from .pauses.guards import ANY_ARGUMENTS, OfferedTool
from .pauses.pausing import CallPauser, CallProgress
from .selection import (
    Outage,
    StepReport,
    StepRequest,
    StepSearch,
    ToolSelection,
    UpstreamWords,
    ranker_of,
)
from .settings import Settings

_MOST_RANKED = 200

_progress_by_call: WeakValueDictionary[tuple[str, int, str], CallProgress] = WeakValueDictionary()
"""By run, step and call. A run's gateways share these, since a wrapper may turn one call into calls of several."""


class GatewayRun(AbstractToolset[Any]):
    """The toolset of one run, which `GatewayToolset.for_run` returns.

    It gives the run its tools and instructions, makes its calls, and holds the connections open until the run ends.
    """

    def __init__(self, gateway: Gateway, settings: Settings, run_id: str | None) -> None:
        self.gateway, self._settings, self._run_id = gateway, settings, run_id
        self._holds: list[Hold] = []
        self._state = RunState()
        self._root: AbstractToolset[Any] | None = None
        """All the toolsets of the run, once this is known to be among them."""
        self._report: StepReport | None = None
        self._step = 0
        self._progress: dict[str, CallProgress] = {}
        """By call ID, the progress of each call of the current step."""

    @property
    def id(self) -> str | None:
        """The gateway's `id`."""
        return self._settings.id

    @property
    def label(self) -> str:
        """The name in PydanticAI's error messages. Users know `GatewayToolset`, not this class."""
        return f'GatewayToolset {self.id!r}' if self.id else 'GatewayToolset'

    async def __aenter__(self) -> Self:
        hold = await holds.acquire(self.gateway, self._run_id)
        self.gateway, self._state = hold.gateway, hold.run
        self._holds.append(hold)
        return self

    async def __aexit__(self, *_: Any) -> None:
        hold = self._holds.pop()
        root, self._root = self._root, None
        if root is not None and not holds.is_part_of(root, self):
            holds.park(hold, self._run_id)
        else:
            await hold.release()

    def access(self, ctx: RunContext[Any]) -> Access:
        """The gateway as this run's user has it, for one operation."""
        return Access(self.gateway, self._settings.caller(ctx, self._state))

    async def get_instructions(self, ctx: RunContext[Any]) -> list[InstructionPart]:
        """List the upstreams, then add the instructions of those whose `MCPToolset` asks for that."""
        self._find_root(ctx)
        report, self._report = self._report, None
        if self._state.instructions is None:
            own, texts = await self.access(ctx).instructions()
            self._state.instructions = [definitions.instructions(own), *texts] if own else []
        parts = [InstructionPart(content=text) for text in self._state.instructions]
        return parts if report is None else [*parts, report.as_instruction()]

    async def get_tools(self, ctx: RunContext[Any]) -> dict[str, ToolsetTool[Any]]:
        """The always-loaded tools, and of the deferred ones those that `GatewaySearch` selects; without it, all."""
        if (request := StepRequest.of(ctx)) is None:
            return await self._select(ctx, ToolSelection.of(ctx))
        # The engine asks for the instructions next, in the same step.
        tools, self._report = await self._answer(ctx, request)
        return tools

    async def _answer(
        self, ctx: RunContext[Any], request: StepRequest
    ) -> tuple[dict[str, ToolsetTool[Any]], StepReport]:
        """Do the work of one durable step."""
        access, report = self.access(ctx), StepReport(version=2)
        if request.rank is not None:
            queries, documents = request.rank
            hits = await ranker_of(ctx).rank(queries, [await Index.build(documents)], store=self.gateway.store)
            report.hits = [(documents[hit.position].name, hit) for hit in islice(hits, _MOST_RANKED)]
            return {}, report

        selection = ToolSelection(request.names, whole_unless=() if request.whole else None, within=request.within)
        found: list[PermittedTool] = []
        if request.near is not None:
            selection.names = [*request.names, *await access.near_names(request.near)]
        if request.search is not None:
            lists = await SearchLists.of(access, current=request.search.patient, within=request.within)
            found = await _search(lists, request.search, ranker_of(ctx), report)
            selection.outages += lists.outages
            selection.names = [*request.names, *(await self.sign_in_tools(access, lists.outages)).values()]
            upstreams = (await access.upstreams()).upstreams
            selection.words = {it.tool.upstream: UpstreamWords.of(upstreams[it.tool.upstream]) for it in found}
        tools = self._tools(ctx, found, deferred=True) | await self._select(ctx, selection)
        report.outages, report.words = [Outage.of(error) for error in selection.outages], selection.words
        return tools, report

    async def _select(self, ctx: RunContext[Any], selection: ToolSelection | None) -> dict[str, ToolsetTool[Any]]:
        access = self.access(ctx)
        if selection is not None and selection.exactly is not None:
            return self._tools(ctx, selection.exactly.get(self, ()), deferred=True)
        own = await access.upstreams()
        await self._check_required(access, own)
        whole = selection is None or (selection.whole_unless is not None and self not in selection.whole_unless)
        names = () if selection is None else selection.names
        listed = None
        if whole:
            # All or nothing: a step that shows a renamed tool lists every upstream again, and would wait for the rest.
            listed = await access.tools_within(None if selection is None else selection.within)
        if listed is None:
            whole, listed = False, await self._lists_for(access, own, names)
        if selection is not None:
            selection.gateways[self] = self.gateway
            selection.outages += listed.outages
            if whole:
                selection.words |= {name: UpstreamWords.of(upstream) for name, upstream in own.upstreams.items()}

        loaded = [PermittedTool(view, tool) for view in listed.views for tool in await view.tools(view.always_loaded)]
        tools = self._tools(ctx, loaded, deferred=False)
        if self._settings.follow_links and own.upstreams:
            tools[definitions.READ_RESOURCE] = self._tool(
                ctx, definitions.read_resource_definition(list(own.upstreams))
            )
        if self.gateway.keeps_results:
            tools[READ_RESULT] = self._tool(ctx, definitions.read_result_definition())
        if whole:
            found = [PermittedTool(view, tool) for view in listed.views for tool in await view.tools()]
            tools |= self._tools(ctx, [item for item in found if item.tool.name not in tools], deferred=True)
            names = [*(await self.sign_in_tools(access, listed.outages)).values(), *ctx.discovered_tool_names]
            names = [name for name in names if await self._signs_in_to(access, name)]
        for name in names:
            if name not in tools:
                tools |= await self._discovered(ctx, access, name, listed)
        return tools

    async def _lists_for(self, access: Access, own: UpstreamSet, names: Sequence[str]) -> ViewsAndOutages:
        """The lists that a step needs: current ones for `always_load`, and cached ones for found tools.

        A cached list will do there, because a call reads its tool's current definition anyway.
        """
        always = {name for name, upstream in own.upstreams.items() if upstream.always_load}
        found = {owner for name in names for owner in own.names.owners(name)} - always
        reads = [access.list_tools(always)] if always else []
        reads += [access.cached_tools(found)] if found else []
        parts = await gather(reads)
        return ViewsAndOutages(
            [it for part in parts for it in part.views], [it for part in parts for it in part.outages]
        )

    async def sign_in_tools(self, access: Access, outages: Sequence[UpstreamError]) -> dict[str, str]:
        """By upstream, the tool with which the model can pause the run for a sign-in."""
        if self._settings.on_sign_in != 'pause':
            return {}
        signed_out = [it.upstream for it in outages if isinstance(it, SignInRequiredError)]
        return {upstream: name for upstream in signed_out if (name := await access.sign_ins.tool_for(upstream))}

    async def get_tool_for_tool_def(self, tool_def: ToolDefinition, ctx: RunContext[Any]) -> ToolsetTool[Any]:
        """Rebuild a tool inside a durable unit, with no listing. `call_tool` checks it against policy anyway."""
        return self._tool(ctx, tool_def)

    async def call_tool(
        self, name: str, tool_args: dict[str, Any], ctx: RunContext[Any], tool: ToolsetTool[Any]
    ) -> Any:
        """Call the tool as this run's user."""
        self._find_root(ctx)
        # In a durable step, the run's toolsets hold the engine's wrapper and not this object.
        kind = RetryAwareCall if self._root is None else ToolCall
        offered = tool and tool.args_validator
        access = self.access(ctx)
        pauser = CallPauser(
            ctx=await pause_records.with_lost_record(ctx, self.gateway.ledger, access.caller),
            caller=access.caller,
            ledger=self.gateway.ledger,
            name=name,
            arguments=tool_args,
            progress=self._progress_of(ctx),
            offered=offered if isinstance(offered, OfferedTool) and offered.name == name else None,
        )
        # A cancelled run exits its toolsets first, and its call still needs the connection to tell the server.
        async with self.gateway.held(), pauser.recording() as ctx:
            call = kind(access, self._settings, ctx, pauser)
            if self._settings.follow_links and name == definitions.READ_RESOURCE:
                return await call.read_resource(tool_args)
            if self.gateway.keeps_results and name == READ_RESULT:
                return await call.read_result(tool_args)
            about = (tool and tool.tool_def.metadata) or {}
            if self._settings.on_sign_in == 'pause' and about.get('sign_in'):
                return await call.ask_for_sign_in(about['upstream'])
            return await call.run(name, tool_args)

    def _progress_of(self, ctx: RunContext[Any]) -> CallProgress:
        if ctx.tool_call_id is None:
            return CallProgress()
        if self._step != ctx.run_step:  # Some models reuse their calls' IDs.
            self._step, self._progress = ctx.run_step, {}
        progress = self._progress.get(ctx.tool_call_id) or CallProgress()
        if self._root is not None:  # Each attempt at a durable step starts with none.
            # Not the run's ID: an application may give the same one to two users' runs.
            key = object_token(ctx.tool_manager), ctx.run_step, ctx.tool_call_id
            progress = _progress_by_call.setdefault(key, progress)
        self._progress[ctx.tool_call_id] = progress
        return progress

    async def _signs_in_to(self, access: Access, name: str) -> str | None:
        """The upstream whose sign-in tool has this name, if any. A real tool of that name is looked for first."""
        return await access.sign_ins.upstream_of(name) if self._settings.on_sign_in == 'pause' else None

    def _find_root(self, ctx: RunContext[Any]) -> None:
        if self._root is None and ctx.tool_manager is not None and holds.is_part_of(ctx.tool_manager.toolset, self):
            self._root = ctx.tool_manager.toolset

    async def _check_required(self, access: Access, own: UpstreamSet) -> None:
        if not self._state.has_checked_required and access.caller.context.run_step <= 1:
            required = [name for name, upstream in own.upstreams.items() if upstream.required]
            for outage in (await access.list_tools(required, fresh=True)).outages:
                if not (isinstance(outage, SignInRequiredError) and own.routers[outage.upstream].has_oauth_app):
                    outage.add_note('The run has stopped because this upstream is `required`.')
                    raise outage
            self._state.has_checked_required = True

    async def _discovered(
        self, ctx: RunContext[Any], access: Access, name: str, listed: ViewsAndOutages
    ) -> dict[str, ToolsetTool[Any]]:
        """The tool for a name that an earlier search found: the real one, a sign-in tool, a stand-in, or none."""
        owners = (await access.upstreams()).names.owners(name)
        views = [view for view in listed.views if view.upstream in owners]
        for view in views:
            if (tool := await view.get(view.listing.by_name.get(name))) is not None:
                return self._tools(ctx, [PermittedTool(view, tool)], deferred=True)
        if (upstream := await self._signs_in_to(access, name)) is not None:
            return {name: self._tool(ctx, definitions.sign_in_definition(name, upstream))}
        for error in () if views else listed.outages:
            turned_away = type(error) is UpstreamStatusError and error.status_code in (401, 403)
            # A user who has lost access is shown nothing. Step 0 shows nothing, and only resumes the calls that waited.
            if error.upstream in owners and (ctx.run_step == 0 or not turned_away):
                return {name: self._tool(ctx, definitions.unavailable_definition(name))}
        return {}

    def _tools(
        self, ctx: RunContext[Any], found: Sequence[PermittedTool], *, deferred: bool
    ) -> dict[str, ToolsetTool[Any]]:
        tools: dict[str, ToolsetTool[Any]] = {}
        for item in found:
            include = self._setting('include_return_schema', item.view)
            definition = definitions.tool_definition(item.tool, deferred=deferred, include_return_schema=include)
            tools[definition.name] = self._tool(ctx, definition, item)
        return tools

    def _tool(
        self, ctx: RunContext[Any], definition: ToolDefinition, found: PermittedTool | None = None
    ) -> ToolsetTool[Any]:
        retries = self._setting('max_retries', found and found.view)
        retries = ctx.max_retries if retries is None else retries
        is_an_upstreams = found or definitions.is_stand_in(definition)
        validator: Any = OfferedTool(definition.name, found, self.gateway.ledger) if is_an_upstreams else ANY_ARGUMENTS
        return ToolsetTool(toolset=self, tool_def=definition, max_retries=retries, args_validator=validator)

    def _setting(self, name: str, view: ToolView | None) -> Any:
        """The wrapped `MCPToolset`'s own setting, or else the gateway's."""
        own = None if view is None else getattr(view.toolset, name)
        return getattr(self._settings, name) if own is None else own


async def _search(lists: SearchLists, step: StepSearch, ranker: Ranker, report: StepReport) -> list[PermittedTool]:
    """The tools that a search in a durable step hands over. Their order and scores go into the report."""
    known = set(step.known)
    page = ResultPage(limit=step.limit, loads_few=step.loads_few, loaded=known)
    page.spare = step.count - page.size
    result = await search(step.queries, page, ranker, [lists])
    report.hits = [(match.name, match.hit) for match in result.matches]
    report.has_more = sum(match.name not in known for match in result.matches) == step.count
    report.listed, report.unanswered = [name for names in result.listings.values() for name in names], result.unasked
    return [*result.listed, *(match.found for match in result.matches if match.found)]
