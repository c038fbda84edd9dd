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

    def learn(self, tools: Iterable[ToolDefinition], *, only_renamed: bool = False) -> None:
        """Remember the inner names of the gateways' tools among these."""
        for tool in tools:
            inner = inner_name(tool)
            if inner is None or inner == self._inner.get(tool.name) or (only_renamed and inner == tool.name):
                continue
            self._inner[tool.name] = self._unnoted[tool.name] = inner

    async def fetch(
        self, toolset: AbstractToolset[Any], ctx: RunContext[Any], names: Sequence[str], worth_all: Collection[str]
    ) -> Selection:
        """Get the toolset's tools, with those of the gateways that have these outer names.

        A name that is not known goes to the gateways as it is, and they look for it behind any prefix. If that does not
        bring a name that is `worth_all`, the whole catalogue passes through the wrappers.
        """
        unsure = [name for name in names if name not in self._inner]
        request = ToolRequest(
            version=3,
            names=[self.inner(name) for name in names],
            unsure=unsure,
            for_calls=has_calls_to_dispatch(ctx.messages),
        )
        selection = await select(toolset, ctx, request)
        self.learn(selection.tools[name].tool_def for name in unsure if name in selection.tools)

        missing = [name for name in unsure if name not in selection.tools]
        if any(name in worth_all and name not in self._not_found for name in missing):
            tools = (await select(toolset, ctx, request.model_copy(update={'whole_cached': True}))).tools
            wanted = {*selection.tools, *missing}
            selection.tools = {name: tool for name, tool in tools.items() if name in wanted}
            self.learn(tools[name].tool_def for name in missing if name in tools)
            self._not_found.update(name for name in missing if name not in tools)
        return selection


def _note_of(message: ModelMessage) -> dict[str, str]:
    match message.metadata:
        case {'mcp_gateway_names': {'version': 1, 'names': {**names}}}:
            return {outer: inner for outer, inner in names.items() if isinstance(inner, str)}
        case _:
            return {}
