"""Makes a result fit for a model: it cuts text that is too long. Binary content is left whole."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import Any, cast

from mcp import types
from pydantic_ai.messages import ToolReturn, is_multi_modal_content
from pydantic_core import to_json

Keep = Callable[[str], Awaitable[str]]
"""Keeps a whole text, and returns the words that tell a model how to read the rest."""


def is_for_model(block: types.ContentBlock) -> bool:
    """Whether a model may see the block: its server names no audience, or one that includes the assistant."""
    audience = block.annotations and block.annotations.audience
    return audience is None or 'assistant' in audience


async def cut_value(value: Any, limit: int | None, keep: Keep | None = None) -> Any:
    """Cut what a toolset returns. Structured data that is too long becomes the start of its JSON."""
    if limit is None or is_multi_modal_content(value):
        return value
    if isinstance(value, ToolReturn):
        value = cast(ToolReturn[Any], value)
        return replace(value, return_value=await cut_value(value.return_value, limit, keep))
    files: list[Any] = []
    rest: Any = value
    if isinstance(value, list):
        items = cast(list[Any], value)
        files = [item for item in items if is_multi_modal_content(item)]
        rest = [item for item in items if not is_multi_modal_content(item)]
    text = _as_text(rest)
    if len(text) <= limit:
        return cast(Any, value)
    cut = f'{text[:limit]}\n\n{await _notice(text, limit, keep)}'
    return [cut, *files] if files else cut


async def cut_result(result: types.CallToolResult, limit: int | None, keep: Keep | None = None) -> types.CallToolResult:
    """Cut what the server returns. The text blocks share the limit; structured content past it is left out."""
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
        notices.append(await _notice(whole, limit, keep))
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


def _text_of(block: types.ContentBlock) -> str:
    """The text that a model gets of the block. Any other is neither cut nor kept for `read_result`."""
    if not is_for_model(block):
        return ''
    return getattr(block.resource if isinstance(block, types.EmbeddedResource) else block, 'text', '')


def _as_text(value: Any) -> str:
    return value if isinstance(value, str) else to_json(value, bytes_mode='base64', fallback=str).decode()


async def _notice(text: str, limit: int, keep: Keep | None) -> str:
    remedy = 'Ask for less to see the rest.' if keep is None else await keep(text)
    extent = f'these are the first {limit:,} of its {len(text):,} characters'
    return f'[The result was cut: {extent} (`max_result_chars`). {remedy}]'
