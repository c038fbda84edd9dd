"""Makes a result fit for a model: it cuts text that is too long. Binary content is left whole."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

from mcp import types
from pydantic_ai.messages import ToolReturn, is_multi_modal_content
from pydantic_core import to_json

from .._utils import digest
from ..errors import NotFoundError
from ..identity import general_headers, keys, principal_of, volatile
from ..identity.principal import is_application
from .tools import CallerTools


def is_for_model(block: types.ContentBlock) -> bool:
    """Whether a model may see the block: its server names no audience, or one that includes the assistant."""
    audience = block.annotations and block.annotations.audience
    return audience is None or 'assistant' in audience


async def cut_value(value: Any, limit: int | None, remedy: Callable[[str], Awaitable[str]]) -> Any:
    """Cut what a tool returns. Structured data that is too long becomes the start of its JSON.

    `remedy` is given the whole text, and says how the model can get the rest.
    """
    if limit is None or is_multi_modal_content(value):
        return value
    if isinstance(value, ToolReturn):
        value = cast(ToolReturn[Any], value)
        return replace(value, return_value=await cut_value(value.return_value, limit, remedy))
    files: list[Any] = []
    rest: Any = value
    if isinstance(value, list):
        items = cast(list[Any], value)
        files = [item for item in items if is_multi_modal_content(item)]
        rest = [item for item in items if not is_multi_modal_content(item)]
    text = _as_text(rest)
    if len(text) <= limit:
        return cast(Any, value)
    cut = f'{text[:limit]}\n\n{_notice(text, limit, await remedy(text))}'
    return [cut, *files] if files else cut


class Results:
    """Cuts one caller's results to `max_result_chars`, and remembers their links and, for `read_result`, their text."""

    def __init__(self, tools: CallerTools) -> None:
        self._tools = tools
        self._limit, self._kept = tools.gateway.max_result_chars, tools.gateway.kept

    async def cut_value(self, value: Any) -> Any:
        """Cut what a toolset returns."""
        how_to_read_on = 'To read on or to look for a text, call `read_result` with the handle {handle}.'
        return await cut_value(value, self._limit, lambda text: self._remedy(text, how_to_read_on))

    async def cut_result(self, result: types.CallToolResult, *, has_execute_tool: bool) -> types.CallToolResult:
        """Cut what the server returns. The text blocks share the limit; structured content past it is left out."""
        limit = self._limit
        if limit is None:
            return result
        content, structured = list(result.content), result.structured_content
        notices: list[str] = []
        if structured is not None and len(encoded := _as_text(structured)) > limit:
            structured = None
            notices.append(f'[The structured content was left out: it has {len(encoded):,} characters.]')
            # A text that is cut too is taken to be the same data. A shorter one cannot be.
            if sum(len(_text_of(it)) for it in content) <= limit:
                content.append(types.TextContent(text=encoded))
        if len(whole := ''.join(map(_text_of, content))) > limit:
            way = '`execute_tool` for the tool' if has_execute_tool else 'the tool'
            arguments = 'the handle {handle} as `handle`, and an `offset` or a text to `find`'
            remedy = await self._remedy(whole, f'To read on, call {way} `read_result` with {arguments}.')
            notices.append(_notice(whole, limit, remedy))
        if not notices:
            return result
        kept: list[types.ContentBlock] = []
        room = limit
        for block in content:
            text = _text_of(block)
            if len(text) <= room:
                kept.append(block)
            elif room:
                kept.append(types.TextContent(text=text[:room]))
            room = max(0, room - len(text))
        kept.append(types.TextContent(text='\n'.join(notices)))
        return result.model_copy(update={'content': kept, 'structured_content': structured})

    async def read(self, arguments: dict[str, Any]) -> str:
        """Answer a call of `read_result`."""
        assert self._kept is not None
        owner, *as_in_version_0_2 = await self._owners()
        for old in as_in_version_0_2:
            with suppress(NotFoundError):
                return await self._kept.read(old, arguments, self._limit or 0)
        return await self._kept.read(owner, arguments, self._limit or 0)

    async def note_links(self, upstream: str, uris: Iterable[str]) -> None:
        """Record an upstream's links, which the caller may read even where `allow` does not name them."""
        owner = await self._owner_of_links()
        for uri in uris:
            self._tools.gateway.links.note(owner, upstream, uri)

    async def linked_by(self, uri: str) -> frozenset[str]:
        """The upstreams that have given the caller this link."""
        return self._tools.gateway.links.upstreams(await self._owner_of_links(), uri)

    async def _owner_of_links(self) -> str:
        return await self._tools.client_key() if self._tools.caller.remote else (await self._owners())[0]

    async def _remedy(self, text: str, how_to_read_on: str) -> str:
        """Keep a text that is being cut, if the gateway does that, and say so. The words may name its `{handle}`."""
        if self._kept is None:
            return 'Ask for less to see the rest.'
        return how_to_read_on.format(handle=await self._kept.keep((await self._owners())[0], text))

    async def _owners(self) -> list[str]:
        """The caller's key, followed by the one that version 0.2.0 used if that differs.

        Without a name, it is made of what the caller's functions send. If those may not be all that tells a stranger
        from the next, it holds for one conversation.
        """
        caller = self._tools.caller
        if (principal := await principal_of(caller)).is_named:
            return [keys.results_key(principal)]
        routers = (await self._tools.upstreams()).routers
        personal = [name for name, router in routers.items() if router.is_personal]
        routes = await self._tools.routes(personal)
        senders = [keys.sender_key(caller, principal, route.resolved, route.credentials) for route in routes]
        headers = dict(volatile.lasting((await general_headers(caller, None)).items(), volatile.LABELS))
        has_headers = bool(principal.forwarded) if caller.remote else any(map(callable, caller.headers))
        # A client with no conversation gets a new ID for each request, so for it the handle alone must be enough.
        by_conversation = not (personal or has_headers or caller.one_request)
        key = keys.results_key(principal, [headers, *senders], by_conversation)
        if principal.forwarded or is_application(caller) or by_conversation or caller.one_request:
            return [key]

        sent = [route.credentials for route in routes]
        is_told_apart = has_headers or any(it.headers or it.env or it.auth for it in sent)
        has_unseen_users = any(it.may_look_user_up for it in sent) or any(it.hides_its_user for it in routers.values())
        if is_told_apart and not (has_unseen_users or caller.has_hook):
            return [key]
        return [digest(key, caller.conversation_id), key]


def _notice(text: str, limit: int, remedy: str) -> str:
    extent = f'these are the first {limit:,} of its {len(text):,} characters'
    return f'[The result was cut: {extent} (`max_result_chars`). {remedy}]'


def _text_of(block: types.ContentBlock) -> str:
    """The text that a model gets of the block. Any other is neither cut nor kept for `read_result`."""
    if not is_for_model(block):
        return ''
    return getattr(block.resource if isinstance(block, types.EmbeddedResource) else block, 'text', '')


def _as_text(value: Any) -> str:
    return value if isinstance(value, str) else to_json(value, bytes_mode='base64', fallback=str).decode()
