"""How `GatewaySearch` tells the gateways beneath it what to hand over, whatever wrappers lie between."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from pydantic_ai import RunContext
from pydantic_ai.toolsets import AbstractToolset, ToolsetTool

from ..core.gateway import Gateway
from ..core.views import PermittedTool
from ..errors import UpstreamError
from ..upstream import Upstream


@dataclass
class ToolSelection:
    """One `get_tools` pass. A gateway that sees no selection hands over its whole catalogue."""

    names: Sequence[str] = ()
    """The tools to hand over beside the always-loaded ones."""

    whole_unless: Collection[object] | None = None
    """If given, every gateway but these hands over its whole catalogue."""

    exactly: Mapping[object, Sequence[PermittedTool]] | None = None
    """If given, each gateway hands over just these, to see which of them get past its wrappers."""

    gateways: dict[object, Gateway] = field(default_factory=dict[object, Gateway])
    """Filled in by the gateways that answer."""

    upstreams: dict[str, Upstream] = field(default_factory=dict[str, Upstream])
    outages: list[UpstreamError] = field(default_factory=list[UpstreamError])

    async def get_tools(self, toolset: AbstractToolset[Any], ctx: RunContext[Any]) -> dict[str, ToolsetTool[Any]]:
        """Get the toolset's tools under this selection."""
        token = _current.set((ctx.run_id, self))
        try:
            return await toolset.get_tools(ctx)
        finally:
            _current.reset(token)

    @staticmethod
    def of(ctx: RunContext[Any]) -> ToolSelection | None:
        """The selection that this run is making, if any."""
        run_id, selection = _current.get()
        return selection if run_id == ctx.run_id else None


_current: ContextVar[tuple[str | None, ToolSelection | None]] = ContextVar('selection', default=(None, None))
