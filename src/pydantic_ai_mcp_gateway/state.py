"""What a run and an operation remember, so that the application's functions are not asked again and again."""

from __future__ import annotations

import asyncio
import time
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # The layers above fill these objects in. Only the names of their types are needed here.
    from .core.upstreams import UpstreamSet
    from .core.views import PermittedTool
    from .identity import Endpoint, Principal


@dataclass(slots=True, repr=False)
class RunState:
    """What is resolved once for an agent run, or for one request to the served gateway."""

    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    """Stands for the run or the conversation, where the caller has no ID for it."""

    upstreams: UpstreamSet | None = None
    endpoints: dict[str, Endpoint | None] = field(default_factory=lambda: {})
    """By upstream, what its `DynamicToolset` has returned, for those with `per_run_step=False`."""

    listings: dict[tuple[str, ...], tuple[str, asyncio.Task[Any]]] = field(default_factory=lambda: {})
    """By session key, the upstream's name and the task of the run's latest listing.

    When the run ends, the sessions that it opened only to list tools are found here and closed.
    """

    sessions: dict[tuple[str, ...], tuple[tuple[str, ...], tuple[str, ...]]] = field(default_factory=lambda: {})
    """By `Keys.pin`, the keys of the session and the cookies of the run's first call, for all that follow."""

    unresolved: set[str] = field(default_factory=set[str])
    """The upstreams whose own functions have failed, which has been logged."""

    instructions: list[str] | None = None
    has_checked_required: bool = False


@dataclass(slots=True, repr=False)
class OperationState:
    """What is resolved once for a search, a listing or a call, however many upstreams that touches."""

    began: float = field(default_factory=time.monotonic)
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    """Held while the gateway-wide `headers` functions run, so that concurrent upstreams call them only once."""

    principal: Principal | None = None
    headers: Mapping[str, str | None] | None = None
    """The gateway-wide headers."""

    endpoints: dict[str, Endpoint | None] = field(default_factory=lambda: {})
    """By upstream, what its `source` function has returned."""

    digests: dict[object, Any] = field(default_factory=lambda: {})
    """The cache of `route_keys`. Nothing else uses it."""

    tools: dict[str, PermittedTool] = field(default_factory=lambda: {})
    fixed_arguments: dict[str, Mapping[str, Any]] = field(default_factory=lambda: {})
    """By tool, what the function of its `ToolOverride` has returned."""
