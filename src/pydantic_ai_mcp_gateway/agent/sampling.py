"""How `agent.set_mcp_sampling_model()` reaches a gateway."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from mcp.client.session import SamplingFnT
from pydantic_ai.mcp import MCPToolset
from pydantic_ai.toolsets import AbstractToolset

from .. import _compat


@dataclass(eq=False)
class AgentSampling:
    """Takes an agent's sampling model on behalf of all of a gateway's upstreams.

    The agent gives that model to each `MCPToolset` that it finds by `apply`. It could not find the upstreams
    themselves, since a function may make them anew for each run. So it is shown one that is never connected.
    """

    parent: AgentSampling | None = None
    """For a `with_headers` view, the object of its gateway.

    Each view has its own, so no tenant gets another's model.
    """

    _own: SamplingFnT | None = field(default=None, init=False)

    @property
    def handler(self) -> SamplingFnT | None:
        """PydanticAI's handler for the model, which counts its requests in the run's usage."""
        return self._own or (self.parent and self.parent.handler)

    def receive_from(self, visitor: Callable[[AbstractToolset[Any]], None]) -> None:
        """Take the model, if this visitor brings one. Others, such as a durable engine's, must see no `MCPToolset`."""
        if _compat.sets_sampling_model(visitor):
            visitor(stand_in := MCPToolset[Any]('http://127.0.0.1/mcp'))
            self._own = _compat.session_options(stand_in.client).get('sampling_callback')
