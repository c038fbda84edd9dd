"""The toolset that users build."""

from __future__ import annotations

import asyncio
import copy
import os
import threading
from collections.abc import AsyncGenerator, Mapping
from contextlib import asynccontextmanager
from dataclasses import replace
from typing import Any, Literal, Self

from key_value.aio.protocols import AsyncKeyValue
from mcp import types
from pydantic_ai import InstructionPart, RunContext
from pydantic_ai.tools import AgentDepsT
from pydantic_ai.toolsets import AbstractToolset, DynamicToolset, ToolsetTool

from ..caller import FromContext, Headers
from ..config import load_config
from ..connections import Pool
from ..core import resources
from ..core.gateway import Gateway, ToolMatch, UpstreamStatus
from ..identity import Route
from ..limits import Limits, check_number
from ..search import Ranker
from ..upstream import Upstreams
from .calls import ProcessToolCall
from .run import GatewayRun
from .settings import Settings


# It is a `DynamicToolset` because that is the kind of toolset whose I/O every durable engine moves into its steps.
class GatewayToolset(DynamicToolset[AgentDepsT]):
    """Many MCP servers as one toolset, whose tools the model finds by search and calls with its user's headers.

    One instance serves any number of users, runs, threads and event loops. Inside `async with gateway` its
    connections stay open; outside, they last for one run.
    """

    def __init__(
        self,
        upstreams: Upstreams,
        *,
        headers: Headers | FromContext[RunContext[AgentDepsT], Headers] | None = None,
        identity: FromContext[RunContext[AgentDepsT], str] | None = None,
        process_tool_call: ProcessToolCall | None = None,
        id: str | None = None,
        max_retries: int | None = None,
        tool_error_behavior: Literal['retry', 'error', 'failed'] = 'retry',
        include_return_schema: bool | None = None,
        max_result_chars: int | None = 100_000,
        follow_links: bool = False,
        catalog_ttl: float = 60,
        lock: str | os.PathLike[str] | None = None,
        store: AsyncKeyValue | None = None,
        limits: Limits | None = None,
    ) -> None:
        """Set the gateway up. Nothing connects until a run needs it.

        Args:
            upstreams: The servers by name, each an `Upstream` or its `source`; or `MCPToolset`s that have an `id`.
            headers: Headers for every HTTP upstream, or a function of the run context that is asked for each request.
            identity: Names the user. By default a user is `ctx.user_id` together with all of their headers. Giving
                this declares that other headers do not change who is calling, so sessions survive a new token.
            process_tool_call: Wraps each call, under the name that the model used.
            id: The toolset's ID. Durable execution needs one.
            max_retries: How often a tool may ask the model to try again. A wrapped `MCPToolset`'s own setting wins.
            tool_error_behavior: What a failed result raises: `ModelRetry`, `ToolFailed`, or (`'error'`) an exception
                that ends the run, as an outage then does too. A wrapped toolset's `'failed'` or `'error'` wins.
            include_return_schema: Whether the model sees output schemas. A wrapped toolset's own setting wins.
            max_result_chars: The length at which a result is cut for the model. `None` for no limit.
            follow_links: Give the model a `read_resource` tool, with which it can read any resource of an upstream.
            catalog_ttl: Seconds for which a tool list is served without asking again. With 0, it is always asked for.
            lock: The path of a lock file. Tools that are new or have changed since it was written are withheld.
            store: A py-key-value-aio store through which processes share their tool lists.
            limits: The bounds on connections, caches and sizes.
        """
        super().__init__(self.for_run, per_run_step=False, id=id)
        self._gateway = Gateway(upstreams, catalog_ttl=catalog_ttl, lock=lock, store=store, limits=limits)
        self._settings = Settings(
            id=id,
            headers=() if headers is None else (headers,),
            identity=identity,
            process_tool_call=process_tool_call,
            max_retries=max_retries,
            tool_error_behavior=tool_error_behavior,
            include_return_schema=include_return_schema,
            max_result_chars=max_result_chars,
            follow_links=follow_links,
        )
        self._holds: list[Pool] = []
        self._holds_lock = threading.Lock()

    @classmethod
    def from_config(
        cls, path: str | os.PathLike[str], *, inputs: Mapping[str, str] | None = None, **options: Any
    ) -> Self:
        """Build a gateway from an MCP client's configuration file.

        Args:
            path: The file, in any dialect that `load_config` reads.
            inputs: The values of a VS Code file's `${input:id}` variables.
            **options: The constructor's keyword arguments.
        """
        return cls(load_config(path, inputs=inputs), **options)

    def with_headers(self, headers: Headers | FromContext[RunContext[AgentDepsT], Headers]) -> Self:
        """A view that lays these headers over the gateway's, and shares its connections and tool lists."""
        view = copy.copy(self)
        view._settings = replace(self._settings, headers=(*self._settings.headers, headers))
        view.toolset_func, view._holds = view.for_run, []
        return view

    async def search(
        self, query: str, *, limit: int = 10, ctx: RunContext[AgentDepsT] | None = None
    ) -> list[ToolMatch]:
        """The best tools for a query, by the lexical ranking. An upstream that is down is skipped; see `status`.

        Args:
            query: What the tools should do, or a tool's name.
            limit: The most matches to return.
            ctx: The user to search as. It is needed where an option is a function of the context.
        """
        check_number('limit', limit, whole=True)
        async with self._gateway.connections.held():
            found, _ = await self._gateway.search(self._settings.caller(ctx), query, Ranker(), limit)
        return [item.as_match() for item in found]

    def status(self) -> dict[str, UpstreamStatus]:
        """The latest news of each upstream, by name. It sends nothing and holds no secret."""
        return self._gateway.status()

    async def list_resources(self, upstream: str, *, ctx: RunContext[AgentDepsT] | None = None) -> list[types.Resource]:
        """An upstream's resources, for the user of `ctx`."""
        async with self._route(upstream, ctx) as route:
            return await resources.list_items(self._gateway.connections, route, types.Resource)

    async def list_resource_templates(
        self, upstream: str, *, ctx: RunContext[AgentDepsT] | None = None
    ) -> list[types.ResourceTemplate]:
        """An upstream's resource templates, for the user of `ctx`."""
        async with self._route(upstream, ctx) as route:
            return await resources.list_items(self._gateway.connections, route, types.ResourceTemplate)

    async def read_resource(
        self, upstream: str, uri: str, *, ctx: RunContext[AgentDepsT] | None = None
    ) -> types.ReadResourceResult:
        """Read one of an upstream's resources as the user of `ctx`."""
        async with self._route(upstream, ctx) as route:
            return await resources.read_resource(self._gateway.connections, route, uri)

    async def list_prompts(self, upstream: str, *, ctx: RunContext[AgentDepsT] | None = None) -> list[types.Prompt]:
        """An upstream's prompts, for the user of `ctx`."""
        async with self._route(upstream, ctx) as route:
            return await resources.list_items(self._gateway.connections, route, types.Prompt)

    async def get_prompt(
        self,
        upstream: str,
        name: str,
        arguments: dict[str, str] | None = None,
        *,
        ctx: RunContext[AgentDepsT] | None = None,
    ) -> types.GetPromptResult:
        """Render one of an upstream's prompts as the user of `ctx`."""
        async with self._route(upstream, ctx) as route:
            return await resources.get_prompt(self._gateway.connections, route, name, arguments)

    async def __aenter__(self) -> Self:
        with self._holds_lock:
            self._holds.append(self._gateway.connections.hold())
        return self

    async def __aexit__(self, *args: Any) -> None:
        loop = asyncio.get_running_loop()
        with self._holds_lock:
            if not self._holds:
                raise RuntimeError('This `GatewayToolset` was exited more often than it was entered.')
            pool = next((pool for pool in self._holds if pool.loop is loop), self._holds[-1])
            self._holds.remove(pool)
        await self._gateway.connections.release(pool)

    async def for_run(self, ctx: RunContext[AgentDepsT]) -> AbstractToolset[AgentDepsT]:
        return self._run(ctx)

    async def get_instructions(self, ctx: RunContext[AgentDepsT]) -> list[InstructionPart]:
        async with self._run(ctx) as run:
            return await run.get_instructions(ctx)

    async def get_tools(self, ctx: RunContext[AgentDepsT]) -> dict[str, ToolsetTool[AgentDepsT]]:
        async with self._run(ctx) as run:
            return await run.get_tools(ctx)

    async def call_tool(
        self, name: str, tool_args: dict[str, Any], ctx: RunContext[AgentDepsT], tool: ToolsetTool[AgentDepsT]
    ) -> Any:
        async with self._run(ctx) as run:
            return await run.call_tool(name, tool_args, ctx, tool)

    def __repr__(self) -> str:
        return f'{type(self).__name__}({list(self._gateway.upstreams)!r}, id={self.id!r})'

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)

    def _run(self, ctx: RunContext[AgentDepsT]) -> GatewayRun:
        return GatewayRun(self._gateway, self._settings, ctx.run_id)

    @asynccontextmanager
    async def _route(self, upstream: str, ctx: RunContext[AgentDepsT] | None) -> AsyncGenerator[Route]:
        async with self._gateway.connections.held():
            yield await self._gateway.route(self._settings.caller(ctx), upstream)
