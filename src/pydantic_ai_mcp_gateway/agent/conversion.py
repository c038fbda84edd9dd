"""Turns an MCP result into what `MCPToolset` would return, and adds what that would drop.

A result has blocks, and may have structured content. `MCPToolset` takes one and assumes that the other repeats it.
Many servers put the words in the first and the data in the second, so here the model gets both, and nothing twice.
"""

from __future__ import annotations

import base64
import json
import re
from collections.abc import Hashable, Iterator
from contextlib import suppress
from typing import Any, cast

from mcp import types
from pydantic_core import from_json

from .. import _compat
from ..catalog.keywords import as_dict
from .media import sniff

_TEXT_KEY = '_text'
_START_OF_JSON = re.compile(r'[\[{]')
_EMPTY_FENCE = re.compile(r'```(json)?\s*```')
_MAX_TRIES = 8
_BODIES = ('data', 'blob', 'text')


def value_of(result: types.CallToolResult) -> Any:
    """What a successful result is to a hook and a model.

    Structured content that is an object stays one, so that code which reads its keys goes on working. Any text that
    says more joins it under the key `_text`.
    """
    data, blocks = _without_repeats(result)
    if data is None:
        return _value_of_blocks(blocks)
    texts = [block.text for block in blocks if isinstance(block, types.TextContent)]
    if len(texts) < len(blocks):
        return [*(_value_of_blocks([block]) for block in blocks), data.value]
    if not texts:
        return data.value
    if data.fields is not None and _TEXT_KEY not in data.fields:
        return {_TEXT_KEY: '\n'.join(texts), **data.fields}
    return [*texts, data.value]


def message_of(name: str, result: types.CallToolResult) -> str:
    """What a failed result says."""
    data, blocks = _without_repeats(result)
    parts = [types.CallToolResult(content=[_readable(block) for block in blocks])] if blocks else []
    if data is not None:
        parts.append(types.CallToolResult(content=[], structured_content=result.structured_content))
    return '\n'.join(_compat.error_for_model(name, part) for part in parts or [types.CallToolResult(content=[])])


class _Data:
    """A result's structured content, and the ways in which a text may repeat it."""

    def __init__(self, structured: Any) -> None:
        self._structured = structured
        self.value: Any = _compat.result_for_model(types.CallToolResult(content=[], structured_content=structured))
        """Without the `result` key in which SDKs wrap a value that is no object."""

        self.fields = _fields_of(self.value)
        self._parts: set[Hashable] | None = None

    def rest_of(self, text: str) -> str:
        """What the text says that the data does not, which may be nothing."""
        if not text.strip() or text == self.value:
            return ''
        parsed = _parsed(text)
        if parsed in (self._structured, self.value):
            return ''
        if self._parts is None:
            self._parts = set(map(_frozen, _nodes(self._structured)))
        if _frozen(parsed) in self._parts or _frozen(text) in self._parts or text == str(self.value):
            return ''
        # As in "Found 2 rows: {...}".
        for start, _ in zip(_START_OF_JSON.finditer(text), range(_MAX_TRIES), strict=False):
            with suppress(ValueError, RecursionError):
                quoted, end = json.JSONDecoder().raw_decode(text, start.start())
                if quoted in (self._structured, self.value):
                    return _EMPTY_FENCE.sub('', text[: start.start()] + text[end:]).strip()
        return text

    def is_within(self, text: str) -> bool:
        """Whether the text holds all of the data."""
        if isinstance(self.value, str):
            return self.value in (text if ' ' in self.value else re.findall(r'[\w-]+', text))
        if self._structured == {}:
            return True
        nodes = list(_nodes(_parsed(text)))
        if self.fields:
            return any(self.fields.items() <= as_dict(node).items() for node in nodes)
        return self.value in nodes


def _without_repeats(result: types.CallToolResult) -> tuple[_Data | None, list[types.ContentBlock]]:
    """The structured content unless a block holds it, and the blocks less what the structured content holds."""
    if result.structured_content is None:
        return None, result.content
    data = _Data(result.structured_content)
    blocks: list[types.ContentBlock] = []
    for block in result.content:
        if not isinstance(block, types.TextContent):
            blocks.append(block)
        elif rest := data.rest_of(block.text):
            blocks.append(types.TextContent(text=rest))
    texts = [block.text for block in blocks if isinstance(block, types.TextContent)]
    if any(map(data.is_within, texts)):
        return None, blocks
    if len(texts) < len(blocks) and _encodes_a_file(result):
        return None, result.content
    return data, blocks


def _encodes_a_file(result: types.CallToolResult) -> bool:
    """Whether the structured content repeats an image or a resource, which a model should not get as base64."""
    parts = (block.resource if isinstance(block, types.EmbeddedResource) else block for block in result.content)
    bodies = [getattr(part, key, '') for part in parts if not isinstance(part, types.TextContent) for key in _BODIES]
    return any(isinstance(node, str) and node and node in bodies for node in _nodes(result.structured_content))


def _fields_of(value: object) -> dict[str, Any] | None:
    return cast(dict[str, Any], value) if isinstance(value, dict) else None


def _parsed(text: str) -> Any:
    try:
        return from_json(text)
    except ValueError:
        return text


def _nodes(value: Any) -> Iterator[Any]:
    """A JSON value and all the values in it."""
    pending = [value]
    while pending:
        yield (node := pending.pop())
        if isinstance(node, dict):
            pending += cast(dict[str, Any], node).values()
        elif isinstance(node, list):
            pending += cast(list[Any], node)


def _frozen(value: Any) -> Hashable:
    """Equal for equal values, whatever the order of their keys, and with or without the fields that are null."""
    if isinstance(value, dict):
        return frozenset((key, _frozen(item)) for key, item in cast(dict[str, Any], value).items() if item is not None)
    if isinstance(value, list):
        return tuple(map(_frozen, cast(list[Any], value)))
    return value.strip() if isinstance(value, str) else value


def _value_of_blocks(blocks: list[types.ContentBlock]) -> Any:
    """The call has run by now, so a block that cannot be decoded must cost neither the other blocks nor the run."""
    try:
        return _compat.result_for_model(types.CallToolResult(content=blocks))
    except ValueError:
        return _compat.result_for_model(types.CallToolResult(content=[_readable(block) for block in blocks]))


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
