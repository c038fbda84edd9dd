"""Passes a client's call to `Access.call`, and turns the outcome into a result for that client."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from fastmcp import Context
from fastmcp.tools.base import InputRequiredToolResult, ToolResult
from mcp import types

from ..._utils import warn_once
from ...catalog import Audience, CatalogTool
from ...core.access import Access
from ...core.calls import Call
from ...core.views import PermittedTool
from ...errors import GatewayError, InvalidRequestError, NotFoundError, SignInRequiredError
from ...search import Ranker
from ...transports import ProtocolError
from ..addresses import served_block
from ..clients import elicitation
from ..clients.inbound import CallerFactory
from ..clients.questions import Channel, WaitingCalls
from .results import failure, relayed
from .signatures import signature


@dataclass(kw_only=True, repr=False)
class ClientCall:
    """The call of an upstream's tool that a client has asked for."""

    name: str
    arguments: Callable[[], dict[str, Any]]
    check: Callable[[PermittedTool, dict[str, Any]], None]

    is_by_name: bool = False
    """It came as the tool's own `tools/call`, from a model or a page, and not through `execute_tool`."""


@dataclass(kw_only=True)
class CallHandler:
    """Carries out clients' tool calls for one served gateway, with their approvals, sign-ins and error results.

    `execute_tool` and the tools that are listed under their own names both use it.
    """

    callers: CallerFactory
    ranker: Ranker
    has_execute_tool: bool
    waiting: WaitingCalls
    sign_in_link: Callable[[Access, str], Awaitable[str]] | None = None
    """The page at which a caller can sign in to an upstream."""

    async def run(self, ctx: Context, access: Access, start: Callable[[Channel], Awaitable[ToolResult]]) -> ToolResult:
        """Run a handler that may have questions for its client, or resume it with an answer."""
        outcome = await self.waiting.run(ctx, access, start)
        return InputRequiredToolResult(outcome) if isinstance(outcome, types.InputRequiredResult) else outcome

    async def call(self, wanted: ClientCall, channel: Channel) -> ToolResult:
        """Make the call, with the approval and the sign-in that it needs."""
        sent: list[CatalogTool] = []

        async def note_sent(tool: CatalogTool) -> None:
            sent.append(tool)

        # One `Call` for both tries, so that a sign-in does not cost the user a second approval.
        call = Call(
            name=wanted.name,
            arguments={},
            audience=None if wanted.is_by_name else 'model',
            ask=partial(elicitation.approve, channel),
            check=wanted.check,
            before_send=note_sent,
        )

        async def send() -> ToolResult:
            call.arguments = wanted.arguments()
            result = await channel.access.call(call)
            access, tool = channel.access, sent[-1]
            result.content = [await served_block(access, tool.upstream, block) for block in result.content]
            cut = await self._cut(access, tool, result, wanted.is_by_name)
            return relayed(tool.upstream, cut, to_modern_client=channel.asks_by_result)

        async with channel.access.serving():
            try:
                return await self.after_sign_in(channel, send)
            except (InvalidRequestError, ProtocolError, NotFoundError) as error:
                return await self.refusal(channel.access, error, wanted.name, call.audience)

    async def after_sign_in(self, channel: Channel, send: Callable[[], Awaitable[ToolResult]]) -> ToolResult:
        """Send a request. If it needs a sign-in, take the user through that and send it again, or give the link."""
        try:
            try:
                return await send()
            except SignInRequiredError as error:
                links = (await self.links(channel.access, [error.upstream])).get('links')
                if error.may_have_run or not (links and await elicitation.sign_in(channel, error.upstream, links[0])):
                    raise
                return await send()
        except SignInRequiredError as error:
            return await self.refusal(channel.access, error)

    async def _cut(
        self, access: Access, tool: CatalogTool, result: types.CallToolResult, is_by_name: bool
    ) -> types.CallToolResult:
        """Cut a result to `max_result_chars`, which exists for a model's sake.

        A tool that only pages can call is not cut. In a call by name, structured content stays whole if a page needs it
        or an output schema promises it.
        """
        if not tool.is_for('model'):
            return result
        cut = partial(access.results.cut_result, has_execute_tool=self.has_execute_tool)
        if not (is_by_name and (tool.has_output_schema or tool.page is not None)):
            return await cut(result)
        shortened = await cut(result.model_copy(update={'structured_content': None}))
        return shortened.model_copy(update={'structured_content': result.structured_content})

    async def refusal(
        self, access: Access, error: GatewayError, name: str = '', audience: Audience | None = 'model'
    ) -> ToolResult:
        """The failure, with what helps next: a link, near names, or the tool's signature."""
        if isinstance(error, SignInRequiredError):
            return failure(error, **await self.links(access, [error.upstream]))
        if isinstance(error, NotFoundError):
            error.suggestions = await access.near_names(name, self.ranker)
            return failure(error)
        tool = (await access.describe(name, audience)).tool
        return failure(error, signature=signature(tool.name, tool.definition().input_schema))

    async def links(self, access: Access, upstreams: list[str]) -> dict[str, Any]:
        """The sign-in links for those of these upstreams that have one, as fields of a result."""
        names = await access.sign_ins.with_consent_page(upstreams)
        if self.sign_in_link is None:
            for name in names:
                warn_once('Users must sign in to upstream %r, and get no link to do so. Pass `browser_user`.', name)
            return {}
        links = [{'message': f'Sign in to {name}.', 'url': await self.sign_in_link(access, name)} for name in names]
        return {'links': links} if links else {}


async def read_result(access: Access, arguments: dict[str, Any]) -> ToolResult:
    """Read on in a result that was cut."""
    return ToolResult(content=[types.TextContent(text=await access.results.read(arguments))])
