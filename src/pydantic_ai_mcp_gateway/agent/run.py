"""A gateway as the toolset of one run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

from pydantic_ai import InstructionPart, RunContext, ToolDefinition
from pydantic_ai.toolsets import AbstractToolset, ToolsetTool
from pydantic_core import SchemaValidator, core_schema

from .._utils import gather
from ..caller import Caller
from ..core.gateway import Gateway, PermittedTool, ToolView, ToolViews
from ..errors import UpstreamStatusError
from . import definitions, handover
from .calls import ToolCall
from .selection import ToolSelection
from .settings import Settings

_ANY_ARGUMENTS = SchemaValidator(core_schema.dict_schema(core_schema.str_schema(), core_schema.any_schema()))


class GatewayRun(AbstractToolset[Any]):
    """What `GatewayToolset.for_run` returns. It holds the connections open until its run ends."""

    def __init__(self, gateway: Gateway, settings: Settings, run_id: str | None) -> None:
        self.gateway, self._settings, self._run_id = gateway, settings, run_id
        self._leases: list[handover.Lease] = []
        self._memo: dict[str, Any] = {}
        self._root: AbstractToolset[Any] | None = None
        """All the toolsets of the run, once this is known to be among them."""

    @property
    def id(self) -> str | None:
        """The gateway's `id`."""
        return self._settings.id

    @property
    def label(self) -> str:
        """The name that users know."""
        return f'GatewayToolset {self.id!r}' if self.id else 'GatewayToolset'

    async def __aenter__(self) -> Self:
        lease = await handover.acquire(self.gateway, self._run_id)
        self.gateway, self._memo = lease.gateway, lease.run_memo
        self._leases.append(lease)
        return self

    async def __aexit__(self, *_: Any) -> None:
        lease = self._leases.pop()
        root, self._root = self._root, None
        if root is not None and not handover.is_part_of(root, self):
            handover.park(lease)
        else:
            await lease.release()

    def caller(self, ctx: RunContext[Any]) -> Caller:
        """Who is asking."""
        return self._settings.caller(ctx, self._memo)

    async def get_instructions(self, ctx: RunContext[Any]) -> list[InstructionPart]:
        """List the upstreams, then add the instructions of those whose `MCPToolset` asks for that."""
        self._find_root(ctx)
        if 'instructions' not in self._memo:
            caller = self.caller(ctx)
            endpoints = {name: await router.locate(caller) for name, router in self.gateway.routers.items()}
            own = {name: self.gateway.upstreams[name] for name, endpoint in endpoints.items() if endpoint}
            speaking = [name for name, found in endpoints.items() if found and found.toolset.include_instructions]
            views = (await self.gateway.list_tools(caller, speaking)).views
            texts = filter(None, await gather([self.gateway.instructions(view) for view in views]))
            self._memo['instructions'] = [definitions.instructions(own), *texts] if own else []
        return [InstructionPart(content=text) for text in self._memo['instructions']]

    async def get_tools(self, ctx: RunContext[Any]) -> dict[str, ToolsetTool[Any]]:
        """The always-loaded tools, and of the deferred ones those that `GatewaySearch` selects; without it, all."""
        selection, caller = ToolSelection.of(ctx), self.caller(ctx)
        if selection is not None and selection.exactly is not None:
            return self._tools(ctx, selection.exactly.get(self, ()), deferred=True)
        await self._check_required(caller)
        whole = selection is None or (selection.whole_unless is not None and self not in selection.whole_unless)
        names = () if whole or selection is None else selection.names
        owners = {name: self.gateway.names.owners(name) for name in names}
        needed = {name for name, upstream in self.gateway.upstreams.items() if upstream.always_load}
        listed = await self.gateway.list_tools(caller, None if whole else needed.union(*owners.values()))
        if selection is not None:
            selection.gateways[self] = self.gateway
            selection.outages += listed.outages

        loaded = [PermittedTool(view, tool) for view in listed.views for tool in await view.tools(view.always_loaded)]
        tools = self._tools(ctx, loaded, deferred=False)
        if self._settings.follow_links:
            definition = definitions.read_resource_definition(list(self.gateway.upstreams))
            tools[definition.name] = self._tool(ctx, definition)
        if whole:
            found = [PermittedTool(view, tool) for view in listed.views for tool in await view.tools()]
            return tools | self._tools(ctx, [item for item in found if item.tool.name not in tools], deferred=True)
        for name in names:
            if name not in tools:
                tools |= await self._discovered(ctx, name, owners[name], listed)
        return tools

    async def get_tool_for_tool_def(self, tool_def: ToolDefinition, ctx: RunContext[Any]) -> ToolsetTool[Any]:
        """Rebuild a tool inside a durable unit, with no listing. `call_tool` checks it against policy anyway."""
        return self._tool(ctx, tool_def)

    async def call_tool(
        self, name: str, tool_args: dict[str, Any], ctx: RunContext[Any], tool: ToolsetTool[Any]
    ) -> Any:
        """Call the tool as this run's user."""
        self._find_root(ctx)
        call = ToolCall(self.gateway, self._settings, self.caller(ctx), ctx)
        if self._settings.follow_links and name == definitions.READ_RESOURCE:
            return await call.read_resource(tool_args)
        return await call.run(name, tool_args)

    def _find_root(self, ctx: RunContext[Any]) -> None:
        if self._root is None and ctx.tool_manager is not None and handover.is_part_of(ctx.tool_manager.toolset, self):
            self._root = ctx.tool_manager.toolset

    async def _check_required(self, caller: Caller) -> None:
        if 'required' not in self._memo and caller.context.run_step <= 1:
            required = [name for name, upstream in self.gateway.upstreams.items() if upstream.required]
            if outages := (await self.gateway.list_tools(caller, required, fresh=True)).outages:
                outages[0].add_note('The run has stopped because this upstream is `required`.')
                raise outages[0]
            self._memo['required'] = True

    async def _discovered(
        self, ctx: RunContext[Any], name: str, owners: list[str], listed: ToolViews
    ) -> dict[str, ToolsetTool[Any]]:
        views = [view for view in listed.views if view.route.name in owners]
        for view in views:
            if (tool := view.listing.by_name.get(name)) is not None and await view.permits(tool):
                return self._tools(ctx, [PermittedTool(view, tool)], deferred=True)
        for error in () if views else listed.outages:
            turned_away = isinstance(error, UpstreamStatusError) and error.status_code in (401, 403)
            if error.upstream in owners and not turned_away:
                return {name: self._tool(ctx, definitions.unavailable_definition(name))}
        return {}

    def _tools(
        self, ctx: RunContext[Any], found: Sequence[PermittedTool], *, deferred: bool
    ) -> dict[str, ToolsetTool[Any]]:
        tools: dict[str, ToolsetTool[Any]] = {}
        for item in found:
            include = self._setting('include_return_schema', item.view)
            definition = definitions.tool_definition(item.tool, deferred=deferred, include_return_schema=include)
            tools[definition.name] = self._tool(ctx, definition, item.view)
        return tools

    def _tool(self, ctx: RunContext[Any], definition: ToolDefinition, view: ToolView | None = None) -> ToolsetTool[Any]:
        retries = self._setting('max_retries', view)
        retries = ctx.max_retries if retries is None else retries
        return ToolsetTool(toolset=self, tool_def=definition, max_retries=retries, args_validator=_ANY_ARGUMENTS)

    def _setting(self, name: str, view: ToolView | None) -> Any:
        """The wrapped `MCPToolset`'s own setting, or else the gateway's."""
        own = None if view is None else getattr(view.route.endpoint.toolset, name)
        return getattr(self._settings, name) if own is None else own
