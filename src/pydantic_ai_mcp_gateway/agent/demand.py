"""How `GatewaySearch` tells the gateways beneath it what to hand over, whatever wrappers lie between."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from pydantic_ai import RunContext
from pydantic_ai.toolsets import AbstractToolset, ToolsetTool

from ..errors import UpstreamError
from ..gateway import Found, Gateway


@dataclass
class Demand:
    """One `get_tools` pass. A gateway that sees no demand hands over its whole catalogue."""

    names: Sequence[str] = ()
    """The tools to hand over beside the always-loaded ones."""

    whole_unless: Collection[object] | None = None
    """If given, every gateway but these hands over its whole catalogue."""

    exactly: Mapping[object, Sequence[Found]] | None = None
    """If given, each gateway hands over just these, to see which of them get past its wrappers."""

    gateways: dict[object, Gateway] = field(default_factory=dict[object, Gateway])
    """Filled in by the gateways that answer."""

    outages: list[UpstreamError] = field(default_factory=list[UpstreamError])

    async def put_to(self, toolset: AbstractToolset[Any], ctx: RunContext[Any]) -> dict[str, ToolsetTool[Any]]:
        """Get the toolset's tools under this demand."""
        token = _current.set((ctx.run_id, self))
        try:
            return await toolset.get_tools(ctx)
        finally:
            _current.reset(token)

    @staticmethod
    def of(ctx: RunContext[Any]) -> Demand | None:
        """The demand that this run is making, if any."""
        run_id, demand = _current.get()
        return demand if run_id == ctx.run_id else None


_current: ContextVar[tuple[str | None, Demand | None]] = ContextVar('demand', default=(None, None))
