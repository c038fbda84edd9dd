"""Runs the `process_tool_call` hooks of the gateway and of an upstream's `MCPToolset`, in a run or outside one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeAlias

from pydantic_ai import RunContext

from ...caller import Headers
from ...core.access import Access
from ...core.views import PermittedTool
from ...identity import Layer
from ..settings import Settings


class CallTool(Protocol):
    """The function that a `process_tool_call` hook is given to make the call with.

    It is like the one that `MCPToolset` gives its hook, and also takes `headers`.
    """

    async def __call__(
        self, name: str, args: dict[str, Any], *, metadata: dict[str, Any] | None = None, headers: Headers | None = None
    ) -> Any:
        """Call a tool, sending `metadata` as its `_meta` and `headers` with this call alone."""
        ...


ProcessToolCall: TypeAlias = Callable[[RunContext[Any], CallTool, str, dict[str, Any]], Awaitable[Any]]


@dataclass
class HookRunner(ABC):
    """Passes one call through the hooks, which may turn it into any number of calls. A subclass sends those."""

    access: Access
    settings: Settings
    ctx: RunContext[Any]

    @abstractmethod
    async def _describe(self, name: str) -> PermittedTool: ...

    @abstractmethod
    async def _send(self, found: PermittedTool, name: str, args: dict[str, Any], hooks: Sequence[Layer]) -> Any:
        """Call the tool `name` of the upstream at which `found` is, and return its value."""

    async def _through_hooks(self, found: PermittedTool, args: dict[str, Any]) -> Any:
        async def by_gateway_name(
            name: str, args: dict[str, Any], *, metadata: dict[str, Any] | None = None, headers: Headers | None = None
        ) -> Any:
            self.access = self.access.afresh()  # The hook may have renewed a token.
            added = Layer(origin='gateway hook', headers=headers or {}, meta=metadata or {})
            return await self._through_own_hook(await self._describe(name), args, added)

        if (hook := self.settings.process_tool_call) is None:
            return await self._through_own_hook(found, args)
        return await hook(self.ctx, by_gateway_name, found.tool.name, args)

    async def _through_own_hook(self, found: PermittedTool, args: dict[str, Any], *outer: Layer) -> Any:
        """The wrapped `MCPToolset`'s hook runs inside the gateway's, and sees the upstream's own names."""
        tool = found.tool

        async def by_own_name(
            name: str, args: dict[str, Any], *, metadata: dict[str, Any] | None = None, headers: Headers | None = None
        ) -> Any:
            self.access = self.access.afresh()
            name = (await self.access.upstreams()).names.name(tool.upstream, name)
            added = Layer(origin='upstream hook', headers=headers or {}, meta=metadata or {})
            return await self._send(found, name, args, [*outer, added])

        if (hook := found.view.toolset.process_tool_call) is None:
            return await self._send(found, tool.name, args, outer)
        return await hook(replace(self.ctx, tool_name=tool.tool), by_own_name, tool.tool, args)


def has_hooks(settings: Settings, found: PermittedTool) -> bool:
    """Whether a call of the tool passes through a hook."""
    return bool(settings.process_tool_call or found.view.toolset.process_tool_call)
