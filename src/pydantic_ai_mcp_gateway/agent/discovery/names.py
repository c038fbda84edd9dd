"""Gets tools by the names that the model knows, which a wrapper may have made of the gateway's own.

The model's name for a tool is its *outer* name, and the gateway's its *inner* one. Nothing here asks how a wrapper gets
from one to the other: a tool that comes out of the wrappers shows both.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from pydantic_ai import RunContext, ToolDefinition
from pydantic_ai.messages import ModelMessage, ModelRequest
from pydantic_ai.toolsets import AbstractToolset

from ..definitions import inner_name
from ..selection import Selection, ToolRequest, select
from .history import has_calls_to_dispatch

_KEY = 'mcp_gateway_names'
"""Stored. The key of a note in a request's `metadata`: `{'version': 1, 'names': {outer: inner}}`."""


@dataclass
class KnownNames:
    """The inner names that one run knows for outer ones. Later runs read them from the history."""

    _inner: dict[str, str] = field(default_factory=dict[str, str])
    _unnoted: dict[str, str] = field(default_factory=dict[str, str])

    _not_found: set[str] = field(default_factory=set[str])
    """The names that this run has looked for in vain."""

    def inner(self, name: str) -> str:
        """The inner name if it is known, or else the name as it is."""
        return self._inner.get(name, name)

    def read(self, messages: Sequence[ModelMessage]) -> None:
        """Take in the history's notes. A forged one can only ask for tools, which are judged as usual."""
        for message in messages:
            self._inner |= _note_of(message)

    def write(self, messages: Sequence[ModelMessage]) -> None:
        """Note what has been learnt in the request that is about to be sent, which holds the search's result."""
        if self._unnoted and messages and isinstance(request := messages[-1], ModelRequest):
            note = {'version': 1, 'names': _note_of(request) | self._unnoted}
            request.metadata = {**(request.metadata or {}), _KEY: note}
            self._unnoted = {}

    def learn(self, tools: Iterable[ToolDefinition]) -> None:
        """Remember those of these tools that a wrapper has renamed."""
        for tool in tools:
            if (inner := inner_name(tool)) not in (None, tool.name):
                self._remember(tool.name, inner)

    async def fetch(
        self, toolset: AbstractToolset[Any], ctx: RunContext[Any], names: Sequence[str], worth_all: Collection[str]
    ) -> Selection:
        """Get the toolset's tools, with those of the gateways that have these outer names.

        A name that is not known is first taken for an inner one. If no such tool comes back, its ends are tried, which
        finds a tool behind a prefix. Last, for the names that are `worth_all`, the whole catalogue passes the wrappers.
        """
        for_calls = has_calls_to_dispatch(ctx.messages)
        request = ToolRequest(version=3, names=[self.inner(name) for name in names], for_calls=for_calls)
        selection = await select(toolset, ctx, request)
        for name in names:
            if name in selection.tools and name not in self._inner:
                self._remember(name, inner_name(selection.tools[name].tool_def) or name)

        unknown = [name for name in names if name not in self._inner and name not in self._not_found]
        if unknown:
            # A gateway's own message may have loaded a tool by its inner name.
            answered = {inner_name(tool.tool_def) for tool in selection.tools.values()}
            unknown = [name for name in unknown if name not in answered]
        if unknown:
            asked = [end for name in names for end in (_ends(name) if name in unknown else [self.inner(name)])]
            request = request.model_copy(update={'names': asked})
            unknown = await self._look_for(unknown, selection, toolset, ctx, request)
        if any(name in worth_all for name in unknown):
            request = request.model_copy(update={'whole_cached': True})
            unknown = await self._look_for(unknown, selection, toolset, ctx, request)
        self._not_found.update(unknown)
        return selection

    async def _look_for(
        self,
        names: list[str],
        selection: Selection,
        toolset: AbstractToolset[Any],
        ctx: RunContext[Any],
        request: ToolRequest,
    ) -> list[str]:
        """Add to the selection those of the names that the request brings, and return the others."""
        tools = (await select(toolset, ctx, request)).tools
        # The order is that of the new answer, which later steps will have too.
        wanted = {*selection.tools, *names}
        selection.tools = {name: tool for name, tool in tools.items() if name in wanted}
        self.learn(tools[name].tool_def for name in names if name in tools)
        return [name for name in names if name not in tools]

    def _remember(self, outer: str, inner: str) -> None:
        if self._inner.get(outer) != inner:
            self._inner[outer] = self._unnoted[outer] = inner


def _note_of(message: ModelMessage) -> dict[str, str]:
    match message.metadata:
        case {'mcp_gateway_names': {'version': 1, 'names': {**names}}}:
            return {outer: inner for outer, inner in names.items() if isinstance(inner, str)}
        case _:
            return {}


def _ends(name: str) -> list[str]:
    """The name, and what is left of it after each underscore."""
    words = name.split('_')
    return ['_'.join(words[start:]) for start in range(len(words))]
