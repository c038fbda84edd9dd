"""How `GatewaySearch` tells the gateways beneath it what to hand over, whatever wrappers lie between.

It calls `get_tools` with a `ToolRequest`. Each gateway returns the tools that were asked for, which pass the wrappers
like any others, and says the rest in a `GatewayReport`.

Within a process, both travel in a context variable. A durable engine runs a gateway in steps, which get only the run
context and return only tools and instructions. There the request travels in the context, and the report comes back
among the instructions, for a `ReportReader`. Engines store both, so a change to either needs a new `version`.
"""

from __future__ import annotations

from collections.abc import Generator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

from pydantic import BaseModel, Field, ValidationInfo, field_validator
from pydantic_ai import InstructionPart, RunContext
from pydantic_ai.exceptions import UserError
from pydantic_ai.toolsets import AbstractToolset, ToolsetTool, WrapperToolset

from .._compat.capabilities import capabilities_of
from ..core.access import Access
from ..errors import SignInRequiredError, UpstreamError
from ..search import Document, Hit, Ranker, TermCounts
from ..upstream import Upstream

_STEP = 'mcp_gateway_step'
"""The key of a request in `tool_call_metadata`, and the name of the instruction part that holds a report."""

_Instructions = str | InstructionPart | Sequence[str | InstructionPart] | None


# These models are built on import. Built on first use, in Temporal's sandbox, they could not resolve their types.
class SearchRequest(BaseModel):
    """Asks a gateway to rank its own tools and hand over the best. Its names are the gateway's own."""

    queries: list[str]

    count: int
    """How many matches to hand over."""

    limit: int = 10
    loads_few: bool = True
    """As on the `ResultPage` that the matches are for. Only the upstreams of the tools that it loads are asked."""

    known: list[str] = Field(default_factory=list[str])
    """Tools that the model already has, which do not count."""

    hidden: list[str] = Field(default_factory=list[str])
    """Tools that a wrapper has stopped, which are left out."""

    has_rivals: bool = False
    """Whether other tools may be ranked beside the matches, which takes the report's `counts`."""

    patient: bool = False
    """Whether to search current lists, and not cached ones. Engines have stored this name, so it cannot change."""


class ToolRequest(BaseModel):
    """What each gateway is to hand over, beside its always-loaded tools. One that gets no request hands over all."""

    version: Literal[1, 2, 3]
    names: list[str] = Field(default_factory=list[str])

    unsure: list[str] = Field(default_factory=list[str])
    """Those of the `names` that are as the model has them, perhaps with a wrapper's prefix."""

    for_calls: bool = False
    """The model has called some of the `names`, and will not be shown this answer."""

    search: SearchRequest | None = None

    near: str | None = None
    """Hand over the tools with names like this one."""

    whole: bool = False
    """Hand over the whole catalogue, from current lists."""

    whole_cached: bool = False
    """The same from cached lists, only to show what the wrappers call each tool."""

    within: float | None = None
    """The most seconds to wait for the lists that `whole` or `search` needs."""

    rank: tuple[list[str], list[Document]] | None = None
    """Only rank these documents for these queries, because workflow code may not call an embedder."""

    counts: TermCounts | None = None
    """The counts with which to `rank`."""

    @property
    def wants_report(self) -> bool:
        """Whether each gateway is to give its report.

        An engine gives out a step's instructions until the next step. So no request that wants a report may be the
        last before the model is asked.
        """
        return self.whole or self.search is not None or self.rank is not None


class UpstreamWords(BaseModel):
    """An upstream's configured description and tool keywords, which search reads beside the tools' own text."""

    description: str = ''
    keywords: dict[str, list[str]] = Field(default_factory=dict[str, list[str]])

    @classmethod
    def of(cls, upstream: Upstream) -> Self:
        """Take only these two from the upstream. Engines store them, and its other options may be secret."""
        keywords = {name: list(tool.keywords) for name, tool in (upstream.tools or {}).items() if tool.keywords}
        return cls(description=upstream.description or '', keywords=keywords)


class Outage(BaseModel):
    """The part of an `UpstreamError` that a model may see, in a form that a durable step can return."""

    upstream: str
    reason: str
    needs_sign_in: bool = False

    @classmethod
    def of(cls, error: UpstreamError) -> Self:
        """Leave out the error's `detail`, which is for the application alone."""
        return cls(upstream=error.upstream, reason=error.reason, needs_sign_in=isinstance(error, SignInRequiredError))

    def as_error(self) -> UpstreamError:
        """An error with the same summary."""
        return (SignInRequiredError if self.needs_sign_in else UpstreamError)(self.upstream, self.reason)


class GatewayReport(BaseModel):
    """What a gateway says beside its tools. It names tools that a wrapper may hide, so no model is shown it."""

    version: Literal[1, 2, 3]
    outages: list[Outage] = Field(default_factory=list[Outage])

    words: dict[str, UpstreamWords] = Field(default_factory=dict[str, UpstreamWords])
    """For the upstreams that have a match, and those whose name is a query."""

    unanswered: list[str] = Field(default_factory=list[str])
    """The upstreams whose lists were not current."""

    hits: list[tuple[str, Hit]] = Field(default_factory=list[tuple[str, Hit]])
    """The matches by name, best first."""

    has_more: bool = False

    listed: list[str] = Field(default_factory=list[str])
    """The tools of each upstream whose name is a query."""

    counts: TermCounts | None = None
    """How common the queries' words are among all its tools, for ranking its matches beside others."""

    @field_validator('hits', mode='before')
    @classmethod
    def _upgrade_hits(cls, hits: Any, info: ValidationInfo) -> Any:
        """Version 1 had one more field in a hit, the sixth, which nothing reads now."""
        return [(name, [*hit[:5], *hit[6:]]) for name, hit in hits] if info.data.get('version') == 1 else hits

    def as_instruction(self) -> InstructionPart:
        """The report as a named instruction part. No tool filter sees those, and no upstream can forge the name."""
        return InstructionPart(content=self.model_dump_json(exclude_defaults=True), name=_STEP)


@dataclass
class Selection:
    """One request, and what has come back for it."""

    request: ToolRequest

    tools: dict[str, ToolsetTool[Any]] = field(default_factory=dict[str, ToolsetTool[Any]])
    """All that the toolsets have returned, as the wrappers have left it."""

    reports: list[GatewayReport] = field(default_factory=list[GatewayReport])

    gateways: list[Access] = field(default_factory=list[Access])
    """Those that have answered in this process."""


_current: ContextVar[tuple[str | None, Selection | None]] = ContextVar('selection', default=(None, None))


async def select(toolset: AbstractToolset[Any], ctx: RunContext[Any], request: ToolRequest) -> Selection:
    """Get the toolset's tools, with this request to each gateway in it."""
    selection = Selection(request)
    with selecting(ctx, selection) as asking:
        selection.tools = await toolset.get_tools(asking)
    if ctx.in_durable_context and request.wants_report:
        # A factory's gateway has no `ReportReader`, so its report can only come out with all the instructions.
        selection.reports += _reports_in(await toolset.get_instructions(ctx))
    return selection


@contextmanager
def selecting(ctx: RunContext[Any], selection: Selection) -> Generator[RunContext[Any]]:
    """Yield a context with which any `get_tools` in the block takes the request to the gateways."""
    token = _current.set((ctx.run_id, selection))
    try:
        if ctx.in_durable_context:
            # A listing has no other use for this field, and engines pass it into the step and key their caches by it.
            ctx = replace(
                ctx, tool_call_metadata={_STEP: selection.request.model_dump(mode='json', exclude_defaults=True)}
            )
        yield ctx
    finally:
        _current.reset(token)


class ReportReader(WrapperToolset[Any]):
    """Sits directly around a durable engine's toolset for a gateway, and takes the report from its instructions."""

    async def get_tools(self, ctx: RunContext[Any]) -> dict[str, ToolsetTool[Any]]:
        tools = await self.wrapped.get_tools(ctx)
        if ctx.in_durable_context and (selection := current_selection(ctx)) is not None:
            # This starts no step: the engine has kept what the last one returned.
            selection.reports += _reports_in(await self.wrapped.get_instructions(ctx))
        return tools

    async def get_instructions(self, ctx: RunContext[Any]) -> list[str | InstructionPart]:
        parts = _parts(await self.wrapped.get_instructions(ctx))
        return [part for part in parts if isinstance(part, str) or part.name != _STEP]


def _reports_in(instructions: _Instructions) -> list[GatewayReport]:
    named = [part for part in _parts(instructions) if isinstance(part, InstructionPart) and part.name == _STEP]
    return [GatewayReport.model_validate_json(part.content) for part in named]


def _parts(instructions: _Instructions) -> Sequence[str | InstructionPart]:
    return [instructions] if isinstance(instructions, str | InstructionPart) else instructions or ()


def current_selection(ctx: RunContext[Any]) -> Selection | None:
    """The selection that this run is making, if any."""
    run_id, selection = _current.get()
    return selection if run_id == ctx.run_id else None


def request_of_step(ctx: RunContext[Any]) -> ToolRequest | None:
    """The request of the durable step that this context was sent to, if any."""
    try:
        carried = ctx.tool_call_metadata
    except UserError:  # The application's own `serialize_run_context` has left it out.
        return None
    match carried:
        case {'mcp_gateway_step': request}:
            return ToolRequest.model_validate(request)
        case _:
            return None


def ranker_of(ctx: RunContext[Any]) -> Ranker:
    """The ranker of this run's `GatewaySearch`. A worker has its own copy of the agent, and so of the embedder."""
    rankers = (getattr(capability, '_ranker', None) for capability in capabilities_of(ctx))
    return next((it for it in rankers if isinstance(it, Ranker)), None) or Ranker()
