"""Turns an MCP result into what `MCPToolset` would return, even where one of its blocks is damaged."""

from __future__ import annotations

import base64
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from mcp import types

from .. import _compat
from .content import sniff

T = TypeVar('T')


def converted(convert: Callable[[types.CallToolResult], T], result: types.CallToolResult) -> T:
    """The call has run by now, so a block that cannot be decoded must cost neither the other blocks nor the run."""
    try:
        return convert(result)
    except ValueError:
        return convert(result.model_copy(update={'content': [_readable(block) for block in result.content]}))


def _readable(block: types.ContentBlock) -> types.ContentBlock:
    try:
        _compat.result_for_model(types.CallToolResult(content=[block]))
    except ValueError:
        with suppress(ValueError):  # An image block may hold any file, under any label.
            if isinstance(block, types.ImageContent) and (media_type := sniff(base64.b64decode(block.data), '')):
                file = types.BlobResourceContents(uri='about:blank', blob=block.data, mime_type=media_type)
                return types.EmbeddedResource(resource=file)
        return types.TextContent(text=f'(The {block.type} here was left out: its data or media type is not valid.)')
    return block
