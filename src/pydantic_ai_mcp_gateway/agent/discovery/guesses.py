"""Calls of tools that the model has not been shown: it has the name from the prompt, an earlier turn, or nowhere.

PydanticAI would call such a tool unknown, and end the run at the second try. Here a permitted one runs through the
agent's own wrappers. Any other call is sent back as a retry that is never the last. PydanticAI takes a name that has
had any other answer for a real tool's, and would tell the model next that the tool has been withdrawn.

It refuses the call of a tool that it has recorded as withdrawn, until a request has that tool again. So a name whose
call has failed is offered as soon as a tool has it, and a tool that has made room for others comes back in that way.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, NoReturn, cast

from pydantic_ai import ModelRetry, RunContext, ToolDefinition
from pydantic_ai.exceptions import ToolFailed
from pydantic_ai.messages import ModelResponse, ToolCallPart
from pydantic_ai.toolsets import AbstractToolset, ToolsetTool, WrapperToolset

from ... import _compat
from ...caller import Caller
from ...core.audit import Audit
from ...core.search.searching import closest
from ...errors import NotFoundError
from .. import definitions
from ..calls import origin
from ..pauses import pause_records
from ..pauses.guards import ONLY_JUST_LOADED, OfferedTool
from ..results.conversion import as_tool_return
from ..selection import ToolRequest, select
from .bridge import bridge_among
from .by_name import TrialOffer
from .history import ToolHistory, is_behind_a_gate
from .matches import is_gated
from .toolset import SearchTool

_INVALID = re.compile(r'[^A-Za-z0-9_-]')
_NEVER_THE_LAST = sys.maxsize
_NOT_BY_NAME = (
    'has not run, because it cannot be called by its name. If one of your tools offers it, call it through that one.'
)


@dataclass
class _Refusal:
    """An arguments validator that sends any call back, so that it reaches no toolset."""

    reason: str

    def validate_json(self, *_: Any, **_options: Any) -> NoReturn:
        raise ModelRetry(self.reason)

    validate_python = validate_json


@dataclass
class _Guessed:
    """A marker in `tool_call_metadata` that asks `GuessedCalls`, through any outer wrappers, for these tools too."""

    names: Collection[str]

    missing: dict[str, str] = field(default_factory=dict[str, str])
    """Filled in with what to tell the model of each name that no tool has."""


@dataclass(kw_only=True)
class _UnseenTool(ToolsetTool[Any]):
    """A deferred tool that the model has called without loading it. It is made available for that call."""

    original: ToolsetTool[Any]


async def admit_guesses(ctx: RunContext[Any], response: ModelResponse) -> ModelResponse:
    """Add a tool to this step for each call that would otherwise find none."""
    if (manager := ctx.tool_manager) is None or not response.tool_calls:
        return response
    tools = ctx.tools

    def is_guess(part: ToolCallPart) -> bool:
        return part.tool_name not in tools or not ctx.is_tool_available(tools[part.tool_name])

    if not any(map(is_guess, response.tool_calls)):
        return response
    # Providers refuse a history that holds a name which they would not take for a tool.
    parts = [
        replace(part, tool_name=_INVALID.sub('_', part.tool_name)[:64] or 'unnamed')
        if isinstance(part, ToolCallPart) and part.tool_name not in tools
        else part
        for part in response.parts
    ]
    response = replace(response, parts=parts)
    guessed = _Guessed(sorted({part.tool_name for part in response.tool_calls if is_guess(part)}))
    asking = replace(ctx, messages=[*ctx.messages, response], tool_call_metadata=guessed)
    offered = await manager.toolset.get_tools(asking)

    withdrawn = ToolHistory.of(ctx.messages).withdrawn
    for name in guessed.names:
        if (tool := offered.get(name)) is None:
            reason = guessed.missing.get(name) or f'{name} {_NOT_BY_NAME}'
            refusal = cast(Any, _Refusal(reason))
            tool = ToolsetTool(
                toolset=manager.toolset,
                tool_def=ToolDefinition(name=name),
                max_retries=_NEVER_THE_LAST,
                args_validator=refusal,
            )
        elif name in withdrawn:
            tool = replace(tool, max_retries=_NEVER_THE_LAST)
        _compat.add_tool_to_step(manager, tool)
    return response


@dataclass(kw_only=True)
class GuessedCalls(WrapperToolset[Any]):
    """Wraps the search toolset, so that calls of tools that are not loaded can be dispatched."""

    offered: dict[str, ToolsetTool[Any]] = field(default_factory=dict[str, ToolsetTool[Any]])
    """What `get_tools` last returned."""

    async def for_run(self, ctx: RunContext[Any]) -> AbstractToolset[Any]:
        return GuessedCalls(await self.wrapped.for_run(ctx))

    async def get_tools(self, ctx: RunContext[Any]) -> dict[str, ToolsetTool[Any]]:
        """The wrapped tools, and those that the model has called without loading them."""
        marker = ctx.tool_call_metadata
        if isinstance(marker, TrialOffer):
            return {**self.offered, **marker.tools}
        history = ToolHistory.of(ctx.messages)
        calls: set[str] = set()
        if isinstance(marker, _Guessed):
            calls = set(marker.names)
        elif ctx.run_step == 0:  # A run that resumes after an approval dispatches its calls before its first step.
            calls = history.last_calls - ctx.discovered_tool_names - ctx.output_tools.keys()

        if unseen := calls | (history.failed - ctx.discovered_tool_names):
            ctx = replace(ctx, discovered_tool_names={*ctx.discovered_tool_names, *unseen}, tool_call_metadata=None)
        tools = await self.wrapped.get_tools(ctx)
        if isinstance(marker, _Guessed):
            for name in marker.names:
                if name not in tools:
                    marker.missing[name] = await _no_such_tool(name, ctx, tools)
        for name in unseen & tools.keys():
            tool = tools[name]
            is_stand_in = definitions.is_stand_in(tool.tool_def)
            if is_stand_in and name not in calls:
                del tools[name]  # Its name may be made up.
            elif tool.tool_def.defer_loading and not is_gated(ctx, tool.tool_def):
                tools[name] = replace(
                    _UnseenTool(**_fields(tool), original=tool),
                    tool_def=replace(tool.tool_def, defer_loading=False, with_native=None),
                    max_retries=_NEVER_THE_LAST if is_stand_in else tool.max_retries,
                )
        for tool in tools.values():
            if isinstance(offered := tool.args_validator, OfferedTool):
                offered.shown_schema = tool.tool_def.parameters_json_schema
        self.offered = dict(tools)
        return tools

    async def call_tool(
        self, name: str, tool_args: dict[str, Any], ctx: RunContext[Any], tool: ToolsetTool[Any]
    ) -> Any:
        """Pass the call on. A tool that was called before it was loaded becomes loaded, even if the call fails."""
        if not isinstance(tool, _UnseenTool):
            return await self._pass_on(name, tool_args, ctx, tool)
        if definitions.is_stand_in(tool.tool_def):
            return await self._call_stand_in(name, tool_args, ctx, tool.original)
        if is_behind_a_gate(tool.tool_def) or origin.origin_of(ctx).made_by != 'model':
            return await self._pass_on(name, tool_args, ctx, tool.original)
        try:
            result = as_tool_return(await self._pass_on(name, tool_args, ctx, tool.original))
        except (ModelRetry, ToolFailed) as error:
            # A failure cannot load a tool, and the model may only have guessed its parameters wrong.
            result = as_tool_return(f'The call failed: {error.message}\nThe definition of {name} is now loaded.')
        return replace(result, tools=[*(result.tools or ()), name])

    async def _call_stand_in(
        self, name: str, tool_args: dict[str, Any], ctx: RunContext[Any], tool: ToolsetTool[Any]
    ) -> NoReturn:
        """Say why the tool's server cannot be listed. That is a retry, since the name may be made up."""
        try:
            result = as_tool_return(await self._pass_on(name, tool_args, ctx, tool))
        except ToolFailed as error:
            raise ModelRetry(error.message) from error
        raise ModelRetry(str(result.return_value))

    async def _pass_on(self, name: str, tool_args: dict[str, Any], ctx: RunContext[Any], tool: ToolsetTool[Any]) -> Any:
        """Make the call, and record a question that a wrapper asks about it."""
        asked_about = keeper = None
        if isinstance(offered := tool.args_validator, OfferedTool):
            asked_about = partial(offered.approval, tool_args)
            keeper = offered.keeper
        async with pause_records.recording(ctx, asked_about, keeper, is_outermost=True) as ctx:
            if ctx.in_durable_context:
                ctx = pause_records.carried_into_step(ctx, tool_args)
                if definitions.inner_name(tool.tool_def) is not None:  # A factory's gateway has no `OriginCarrier`.
                    ctx = origin.carried_into_step(ctx)
            return await self.wrapped.call_tool(name, tool_args, ctx, tool)


async def _no_such_tool(name: str, ctx: RunContext[Any], tools: dict[str, ToolsetTool[Any]]) -> str:
    """What to tell the model of a name that is not among the tools. The refusal goes into the audit log."""
    candidates = [tool.tool_def for tool in tools.values()]
    caller = Caller(user_id=ctx.user_id, run_id=ctx.run_id)
    for search in (tool for tool in tools.values() if isinstance(tool, SearchTool)):
        near = await select(
            search.scope.toolset, ctx, ToolRequest(version=3, near=name, names=[name] if search.bridge else [])
        )
        candidates += [tool.tool_def for tool in near.tools.values()]
        search.scope.names.learn(candidates, only_renamed=True)
        if near.gateways:
            caller = near.gateways[0].caller
    known = [it.name for it in candidates if not (is_gated(ctx, it) or definitions.is_stand_in(it))]
    audit = Audit(caller, name)
    await audit.identify()
    audit.record('refusal', NotFoundError.code)
    if name in known and bridge_among(tools) is not None:
        return f'{name} {_NOT_BY_NAME}'
    if name in known:  # The cached list did not have it.
        return f'{name} {ONLY_JUST_LOADED}'
    return _words_for_a_wrong_name(name, closest(name, known), ctx)


def _words_for_a_wrong_name(name: str, near: Sequence[str], ctx: RunContext[Any]) -> str:
    words = f'There is no tool named {name!r}. '
    if near:
        advice = 'Search for one of those, or' if _compat.harness.moves_tools(ctx) else 'Call one, or search'
        words += f'The nearest names are: {", ".join(near)}. {advice} for what you need.'
    else:
        words += 'Search for what you need.'
    waiting = [id for id, it in ctx.capabilities.items() if it.defer_loading and id not in ctx.active_capability_ids]
    if waiting:
        words += f' It may come with a capability that is not loaded yet: {", ".join(waiting)}.'
    return words


def _fields(tool: ToolsetTool[Any]) -> dict[str, Any]:
    return {it.name: getattr(tool, it.name) for it in fields(ToolsetTool)}
