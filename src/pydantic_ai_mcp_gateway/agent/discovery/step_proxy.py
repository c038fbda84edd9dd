"""Lets `GatewaySearch`, in workflow code, search a gateway that a durable engine runs in steps.

An engine records all that a step returns, and runs the agent's wrappers in workflow code. So a proxy sits directly
around each engine's wrapper. It asks the step for a few tools, and the agent's wrappers then judge those as usual.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from pydantic_ai import InstructionPart, RunContext
from pydantic_ai.toolsets import (
    AbstractToolset,
    CombinedToolset,
    IncludeReturnSchemasToolset,
    PrefixedToolset,
    PreparedToolset,
    RenamedToolset,
    SetMetadataToolset,
    ToolsetTool,
    WrapperToolset,
)

from ... import _compat
from ...search import Document, Hit
from ..selection import STEP, StepReport, StepRequest, ToolSelection
from ..toolset import GatewayToolset
from ..traversal import beneath_scaffolding
from .wrappers import leaves_tools_as_they_are

_Layer: TypeAlias = str | dict[str, str]
"""How one wrapper renames tools: a prefix, or a map from new names to old ones."""


@dataclass(eq=False)
class StepProxy(WrapperToolset[Any]):
    """Sends a `ToolSelection` into a durable step as a `StepRequest`, and fills it in from the `StepReport`.

    It belongs to one run.
    """

    layers: Sequence[_Layer] | None = None
    """How the wrappers change names, outermost first. `None` if only the whole catalogue can show what they do."""

    has_reported: bool = field(default=False, init=False)
    """Whether the last step ran a gateway that understood its request."""

    def __eq__(self, other: object) -> bool:
        return self is other  # One gateway may be on an agent twice, under different wrappers.

    async def get_tools(self, ctx: RunContext[Any]) -> dict[str, ToolsetTool[Any]]:
        """Run one step."""
        if (selection := ToolSelection.of(ctx)) is None:
            return await self.wrapped.get_tools(ctx)
        request = StepRequest(version=2, names=self._inner(selection.names), within=selection.within)
        if selection.whole_unless is not None and self not in selection.whole_unless:
            request.whole = True
        elif selection.search is not None:
            queries = [self._unprefixed(query) for query in selection.search.queries]
            known = self._inner(selection.search.known)
            request.search = selection.search.model_copy(update={'queries': queries, 'known': known})
        elif selection.near is not None:
            request.near = self._unprefixed(selection.near)
        if request.search or request.near:
            # The gateway cannot find a tool by a name that a wrapper gave it.
            request.names += self._renamed()

        tools = await self.wrapped.get_tools(request.added_to(ctx))
        reports = await self._reports(ctx)
        self.has_reported = bool(reports)
        for report in reports:
            selection.outages += [outage.as_error() for outage in report.outages]
            selection.words |= report.words
            if request.search is not None:
                report.hits = [(self._outer(name), hit) for name, hit in report.hits]
                report.listed = [self._outer(name) for name in report.listed]
                selection.reports.append(report)
        return tools

    async def get_instructions(self, ctx: RunContext[Any]) -> list[str | InstructionPart]:
        """The wrapped instructions, less the step's report, which travels among them and must not reach a model."""
        return [part for part in _parts(await super().get_instructions(ctx)) if not _is_report(part)]

    async def rank(self, ctx: RunContext[Any], queries: Sequence[str], documents: list[Document]) -> list[Hit]:
        """Rank any documents in a step."""
        await self.wrapped.get_tools(StepRequest(version=2, rank=(list(queries), documents)).added_to(ctx))
        return [hit for report in (await self._reports(ctx))[:1] for _, hit in report.hits]

    def has_renamed(self, name: str) -> bool:
        """Whether this is a tool's new name, which the gateway has not ranked."""
        return name in map(self._outer, self._renamed())

    async def _reports(self, ctx: RunContext[Any]) -> list[StepReport]:
        # This starts no step: the engine's wrapper has kept what the last one returned.
        parts = filter(_is_report, _parts(await self.wrapped.get_instructions(ctx)))
        return [StepReport.model_validate_json(part.content) for part in parts if isinstance(part, InstructionPart)]

    def _inner(self, names: Iterable[str], start: int = 0) -> list[str]:
        """Translate names as the model sees them into the gateway's own. Those that cannot be its tools are dropped."""
        for layer in (self.layers or ())[start:]:
            if isinstance(layer, str):
                names = [name.removeprefix(layer) for name in names if name.startswith(layer)]
            else:
                names = [layer.get(name, name) for name in names if name in layer or name not in layer.values()]
        return list(names)

    def _outer(self, name: str) -> str:
        """Translate one of the gateway's names into the name that the model sees."""
        for layer in reversed(self.layers or ()):
            name = layer + name if isinstance(layer, str) else {old: new for new, old in layer.items()}.get(name, name)
        return name

    def _unprefixed(self, text: str) -> str:
        return next(iter(self._inner([text.strip()])), '') or text

    def _renamed(self) -> list[str]:
        maps = [(depth, layer) for depth, layer in enumerate(self.layers or ()) if not isinstance(layer, str)]
        return [name for depth, layer in maps for name in self._inner(layer, depth)]


def with_step_proxies(toolset: AbstractToolset[Any]) -> tuple[AbstractToolset[Any], list[StepProxy]]:
    """A copy of a run's toolsets with a proxy around each that runs in steps, and those proxies.

    `visit_and_replace` cannot do this, as it does not visit an engine's wrapper.
    """
    proxies: list[StepProxy] = []

    def visit(node: AbstractToolset[Any], layers: Sequence[_Layer] | None) -> AbstractToolset[Any]:
        if not isinstance(node, CombinedToolset | WrapperToolset):
            return node
        before, twin = len(proxies), copy.copy(node)
        if isinstance(twin, CombinedToolset):
            twin.toolsets = [visit(it, layers if type(twin) is CombinedToolset else None) for it in twin.toolsets]
        elif isinstance(node, WrapperToolset) and _compat.is_engine_wrapper(node):
            # Any other factory may put wrappers of its own around a gateway, inside the step.
            proxies.append(StepProxy(node, layers if isinstance(node.wrapped, GatewayToolset) else None))
            return proxies[-1]
        else:
            # PydanticAI puts the `prepare_tools` hooks around every agent.
            is_hooks = node is beneath_scaffolding(toolset) and type(node) is PreparedToolset
            twin.wrapped = visit(twin.wrapped, layers if is_hooks else _beneath(twin, layers))
        return twin if len(proxies) > before else node

    return visit(toolset, ()), proxies


def _beneath(wrapper: WrapperToolset[Any], layers: Sequence[_Layer] | None) -> Sequence[_Layer] | None:
    if layers is None:
        return None
    if type(wrapper) is PrefixedToolset:
        return [*layers, f'{wrapper.prefix}_']
    if type(wrapper) is RenamedToolset:
        return [*layers, dict(wrapper.name_map)]
    keeps_words = type(wrapper) in (SetMetadataToolset, IncludeReturnSchemasToolset)
    return layers if keeps_words or leaves_tools_as_they_are(wrapper) else None


def _parts(instructions: str | InstructionPart | Sequence[str | InstructionPart] | None) -> list[str | InstructionPart]:
    return [instructions] if isinstance(instructions, str | InstructionPart) else list(instructions or ())


def _is_report(part: str | InstructionPart) -> bool:
    return isinstance(part, InstructionPart) and part.name == STEP
