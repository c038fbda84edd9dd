"""Calls of tools that the model has not been shown: it has the name from the prompt, an earlier turn, or nowhere.

PydanticAI would call such a tool unknown, and end the run at the second try. Here a permitted one runs through the
agent's own wrappers, and any other gets a failed result, which spends no retry.

PydanticAI also records a name as withdrawn once a request does not offer it, and then refuses it in the same way. That
befalls a wrong name, a tool that was called during an outage, and one that has made room for others. So a guess is
judged by the tools that there are now, whatever the history records.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, cast

from pydantic_ai import ModelRetry, RunContext, ToolDefinition
from pydantic_ai.exceptions import ToolFailed
from pydantic_ai.messages import ModelMessage, ModelResponse, ToolCallPart
from pydantic_ai.toolsets import ToolsetTool, WrapperToolset

from ... import _compat
from ...caller import Caller
from ...core.audit import Audit
from ...core.search.searching import closest
from ...errors import NotFoundError
from .. import definitions
from ..pauses import pause_records
from ..pauses.guards import ONLY_JUST_LOADED, OfferedTool
from ..results.conversion import as_tool_return
from .finder import Finder
from .toolset import SearchTool, is_gated

_INVALID = re.compile(r'[^A-Za-z0-9_-]')


class _Unread:
    """An arguments validator that accepts anything, for a tool that does not exist.

    Even broken JSON spends no retry.
    """

    def validate_json(self, *_: Any, **_options: Any) -> dict[str, Any]:
        return {}

    validate_python = validate_json


@dataclass
class _Guessed:
    """A marker in `tool_call_metadata` that asks `GuessedCalls`, through any outer wrappers, for these tools too."""

    names: Collection[str]


@dataclass(kw_only=True)
class _UnseenTool(ToolsetTool[Any]):
    """A deferred tool that the model has called without loading it. It is made available for that call."""

    original: ToolsetTool[Any]


@dataclass(kw_only=True)
class _MissingTool(ToolsetTool[Any]):
    """A stand-in for a name that no tool has. Calling it fails with the nearest names, and spends no retry."""

    search: SearchTool | None
    known: Sequence[str]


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
    names = {part.tool_name for part in response.tool_calls if is_guess(part)}
    offered = await manager.toolset.get_tools(
        replace(ctx, messages=[*ctx.messages, response], tool_call_metadata=_Guessed(names))
    )
    admitted = {name: offered[name] for name in names if name in offered}
    _compat.add_tools_to_step(manager, admitted)
    _compat.overlook_withdrawal(manager, admitted)
    return response


def admit_resumed_calls(ctx: RunContext[Any]) -> None:
    """Keep a guess admitted after it has paused the run. A withdrawal in the history is older than such a call."""
    if ctx.run_step == 0 and ctx.tool_manager is not None:
        _compat.overlook_withdrawal(ctx.tool_manager, _last_calls(ctx.messages))


@dataclass(kw_only=True)
class GuessedCalls(WrapperToolset[Any]):
    """Wraps the search toolset, so that calls of tools that are not loaded can be dispatched.

    It shows the model no further tool.
    """

    finder: Finder

    async def get_tools(self, ctx: RunContext[Any]) -> dict[str, ToolsetTool[Any]]:
        """The wrapped tools, and one for each name that the current calls have guessed."""
        if isinstance(marker := ctx.tool_call_metadata, _Guessed):
            guessed = marker.names
        else:  # A run that resumes after an approval dispatches its calls before its first step.
            guessed = _last_calls(ctx.messages) - ctx.discovered_tool_names if ctx.run_step == 0 else ()
        if not guessed:
            return _noting_schemas(await self.wrapped.get_tools(ctx))
        found = {*ctx.discovered_tool_names, *guessed}
        tools = await self.wrapped.get_tools(replace(ctx, discovered_tool_names=found, tool_call_metadata=None))
        search = next((tool for tool in tools.values() if isinstance(tool, SearchTool)), None)
        known = [name for name, tool in tools.items() if not is_gated(ctx, tool.tool_def)]
        for name in guessed:
            if (
                name in known
                and (tool := tools[name]).tool_def.defer_loading
                and not ctx.is_tool_available(tool.tool_def)
            ):
                definition = replace(tool.tool_def, defer_loading=False, with_native=None)
                tools[name] = replace(_UnseenTool(**_fields(tool), original=tool), tool_def=definition)
            elif name not in tools and isinstance(marker, _Guessed):
                definition = ToolDefinition(name=name, sequential=ctx.in_durable_context)
                tools[name] = _MissingTool(
                    toolset=self,
                    tool_def=definition,
                    max_retries=1,
                    args_validator=cast(Any, _Unread()),
                    search=search,
                    known=known,
                )
        return _noting_schemas(tools)

    async def call_tool(
        self, name: str, tool_args: dict[str, Any], ctx: RunContext[Any], tool: ToolsetTool[Any]
    ) -> Any:
        """Pass the call on. A tool that was called before it was loaded becomes loaded, even if the call fails."""
        if isinstance(tool, _MissingTool):
            raise ToolFailed(await self._no_such_tool(name, ctx, tool))
        is_unseen = isinstance(tool, _UnseenTool)
        # The name of a stand-in may be made up, and later searches would find it.
        loads = is_unseen and not definitions.is_stand_in(tool.tool_def)
        offered = tool.args_validator
        asked_about = partial(offered.approval, tool_args) if isinstance(offered, OfferedTool) else None
        keeper = offered.keeper if isinstance(offered, OfferedTool) else None
        try:
            async with pause_records.recording(ctx, asked_about, keeper, is_outermost=True) as ctx:
                ctx = pause_records.carried_into_step(ctx, tool_args) if ctx.in_durable_context else ctx
                value = await self.wrapped.call_tool(name, tool_args, ctx, tool.original if is_unseen else tool)
            if not loads:
                return value
        except (ModelRetry, ToolFailed) as error:
            if not loads:
                raise
            # A failure cannot load a tool, and the model may only have guessed its parameters wrong.
            value = f'The call failed: {error.message}\nThe definition of {name} is now loaded.'
        result = as_tool_return(value)
        return replace(result, tools=[*(result.tools or ()), name])

    async def _no_such_tool(self, name: str, ctx: RunContext[Any], tool: _MissingTool) -> str:
        near, outage = closest(name, tool.known), None
        if tool.search is not None:
            found, outage = await self.finder.near_names(replace(tool.search.scope, ctx=ctx), name)
            near = closest(name, [*near, *found])
        runs = tool.search.scope.reachable() if tool.search else []
        audit = Audit(runs[0].access(ctx).caller if runs else Caller(user_id=ctx.user_id, run_id=ctx.run_id), name)
        await audit.identify()
        if outage is not None:  # The tool may well exist, and one of another server is no substitute for it.
            audit.upstream = outage.upstream
            audit.record('call', outage.code)
            return f"{name} has not run, because its server's tools could not be listed. {outage.summary}"
        audit.record('refusal', NotFoundError.code)
        if name in near:  # The cached list did not have it.
            return f'{name} {ONLY_JUST_LOADED}'
        waiting = [
            id for id, it in ctx.capabilities.items() if it.defer_loading and id not in ctx.active_capability_ids
        ]
        return (
            f'There is no tool named {name!r}. '
            + (f'The nearest names are: {", ".join(near)}. Call one, or search' if near else 'Search')
            + ' for what you need.'
            + (f' It may come with a capability that is not loaded yet: {", ".join(waiting)}.' if waiting else '')
        )


def _noting_schemas(tools: dict[str, ToolsetTool[Any]]) -> dict[str, ToolsetTool[Any]]:
    for tool in tools.values():
        if isinstance(offered := tool.args_validator, OfferedTool):
            offered.shown_schema = tool.tool_def.parameters_json_schema
    return tools


def _last_calls(messages: Sequence[ModelMessage]) -> set[str]:
    last = next((message for message in reversed(messages) if isinstance(message, ModelResponse)), None)
    return {call.tool_name for call in last.tool_calls} if last else set()


def _fields(tool: ToolsetTool[Any]) -> dict[str, Any]:
    return {it.name: getattr(tool, it.name) for it in fields(ToolsetTool)}
