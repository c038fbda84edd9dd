"""Serves the upstreams' tools under their own names, so that a client can allow, approve and draw each one."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

from fastmcp import Context
from fastmcp.exceptions import NotFoundError as UnknownToFastMCP
from fastmcp.server.dependencies import get_context
from fastmcp.server.middleware import CallNext, Middleware, MiddlewareContext
from fastmcp.server.providers import Provider
from fastmcp.tools.base import Tool, ToolResult
from fastmcp.utilities.components import FastMCPComponent
from fastmcp.utilities.versions import VersionSpec
from mcp import types

from ...core.access import Access
from ...core.calls import refuse_hooks
from ...core.sign_in import SIGN_IN
from ...core.storage import kept
from ...core.views import PermittedTool
from ...errors import GatewayError, InvalidRequestError, NotFoundError
from ..clients.questions import Channel
from .apps import tool_meant_by_a_page
from .arguments import SignInArguments, parse
from .calling import CallHandler, ClientCall, read_result
from .changes import ListChangeNotifier
from .definitions import UpstreamTool
from .exposure import Expose, can_be_called_by_name
from .offers import offer_for
from .results import ServedTool, answer_with, as_mcp_errors, failure, object_schema


class NamedTools(Provider, Middleware):
    """Lists and calls the upstreams' tools under their prefixed names, as the option `expose` allows.

    It is a FastMCP provider, so middleware that the application adds sees these tools like any other. It is also
    middleware itself, for the names that no provider has.
    """

    def __init__(
        self, calls: CallHandler, changes: ListChangeNotifier, expose: Expose, own_names: Collection[str]
    ) -> None:
        """`own_names` are those of the gateway's own tools, which come first."""
        super().__init__()
        self._calls, self._changes = calls, changes
        self._expose: Expose = expose
        self._own_names = {*own_names, SIGN_IN} if expose == 'all' else set(own_names)

    async def get_tasks(self) -> Sequence[FastMCPComponent]:
        """Say that no tool runs as a task. The inherited method would list the tools at start-up, with no caller."""
        return []

    async def _list_tools(self) -> Sequence[Tool]:
        if self._expose == 'search':
            return []
        access, changes_so_far = self._calls.callers.of(get_context()), self._changes.count
        with as_mcp_errors():
            offer = await offer_for(access, self._expose)
            await self._changes.note_listing(access, offer, changes_so_far)
        tools = [UpstreamTool.of(it, partial(self._call, it.name)) for it in offer.tools]
        tools += [UpstreamTool.of(it, partial(self._call, it.name)).for_pages(it.tool) for it in offer.for_pages]
        listed: list[Tool] = [tool for tool in tools if tool.name not in self._own_names]
        if self._expose == 'all' and offer.signed_out:  # Otherwise `discover_tools` gives the links.
            listed.append(self._sign_in_tool(offer.signed_out))
        return listed

    async def _get_tool(self, name: str, version: VersionSpec | None = None) -> Tool | None:
        if name in self._own_names:
            return self._sign_in_tool([]) if name == SIGN_IN else None
        try:
            ctx = get_context()
        except RuntimeError:  # Without a request there is no caller, and so no tool.
            return None
        access = self._calls.callers.of(ctx)
        try:
            async with access.gateway.held():
                found = await access.describe(name, None)
        except NotFoundError:
            return None
        except GatewayError:  # The call will meet the same error, and can word it or start a sign-in.
            return UpstreamTool(name=name, parameters={}, handler=partial(self._call, name))
        if not can_be_called_by_name(found, self._expose):
            return None

        async def call(now: Context, arguments: dict[str, Any]) -> ToolResult:
            is_current = now.request_context is ctx.request_context and access.gateway.is_held
            return await self._call(name, now, arguments, access if is_current else None)

        return UpstreamTool.of(found.tool, call)

    async def on_call_tool(self, context: MiddlewareContext[Any], call_next: CallNext[Any, ToolResult]) -> ToolResult:
        """Act only once FastMCP has found no tool, so that calls of the application's own cost nothing extra."""
        try:
            return await call_next(context)
        except UnknownToFastMCP:
            try:
                if (result := await self._call_unknown(context, call_next)) is not None:
                    return result
            except GatewayError as error:
                return failure(error)
            raise

    async def _call_unknown(
        self, context: MiddlewareContext[types.CallToolRequestParams], call_next: CallNext[Any, ToolResult]
    ) -> ToolResult | None:
        """Answer for a name that no provider has: a page's name for a tool, or one that is wrong or withheld."""
        ctx, name = get_context(), context.message.name
        access = self._calls.callers.of(ctx)
        async with access.serving():
            meant = await tool_meant_by_a_page(access, name, self._expose)
        if meant is not None:
            return await call_next(context.copy(message=context.message.model_copy(update={'name': meant})))
        if self._expose == 'search':
            return None

        def refuse(found: PermittedTool, _arguments: object) -> None:
            self._check_is_listed(found)
            raise NotFoundError(f'There is no tool named {name!r}.')  # The application has hidden it in FastMCP.

        # The call goes through `call_tool` all the same, so that its refusal is worded and audited like any other.
        refused = ClientCall(name=name, arguments=(context.message.arguments or {}).copy, check=refuse, is_by_name=True)
        return await self._calls.run(ctx, access, partial(self._calls.call, refused))

    def _check_is_listed(self, found: PermittedTool) -> None:
        if not can_be_called_by_name(found, self._expose):
            raise InvalidRequestError(f'{found.tool.name} is not in the list of tools. Call it through `execute_tool`.')

    async def _call(
        self, name: str, ctx: Context, arguments: dict[str, Any], access: Access | None = None
    ) -> ToolResult:
        def check(found: PermittedTool, _arguments: object) -> None:
            self._check_is_listed(found)
            refuse_hooks(found.tool.upstream, found.view.toolset)

        wanted = ClientCall(name=name, arguments=lambda: dict(arguments), check=check, is_by_name=True)
        return await self._calls.run(ctx, access or self._calls.callers.of(ctx), partial(self._calls.call, wanted))

    def _sign_in_tool(self, upstreams: list[str]) -> Tool:
        async def handler(ctx: Context, arguments: dict[str, Any]) -> ToolResult:
            sign_in = partial(self._sign_in, parse(SignInArguments, arguments).domain)
            return await self._calls.run(ctx, self._calls.callers.of(ctx), sign_in)

        return ServedTool(
            name=SIGN_IN,
            description=f'Sign the user in to a domain, whose tools are missing until then: {", ".join(upstreams)}.',
            parameters=object_schema('domain', domain={'type': 'string', 'enum': upstreams}),
            annotations=types.ToolAnnotations(read_only_hint=True),
            handler=handler,
        )

    async def _sign_in(self, upstream: str, channel: Channel) -> ToolResult:
        async def reach() -> ToolResult:
            await channel.access.sign_ins.confirm(upstream, fresh=False)
            await self._changes.wake_client(channel.access)
            return answer_with({'message': f'The user is signed in to {upstream}, and its tools can be listed.'})

        async with channel.access.serving():
            return await self._calls.after_sign_in(channel, reach)


def read_result_tool(calls: CallHandler) -> Tool:
    """The tool that reads on in a result which was cut, for a gateway that has no `execute_tool`."""

    async def handler(ctx: Context, arguments: dict[str, Any]) -> ToolResult:
        return await read_result(calls.callers.of(ctx), arguments)

    return ServedTool(
        name=kept.READ_RESULT,
        description=kept.DESCRIPTION,
        parameters=kept.SCHEMA,
        annotations=types.ToolAnnotations(read_only_hint=True, open_world_hint=False),
        handler=handler,
    )
