"""Finds what a result says twice, once in its blocks and once in its structured content, and takes one of them out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, cast

from mcp import types
from pydantic_core import from_json

from ...schemas.keywords import as_dict

_GIVEN_BESIDE = '(given beside this)'


def without_copies(blocks: Sequence[types.ContentBlock], data: Any) -> list[types.ContentBlock]:
    """The blocks, less each text that is blank or is the whole of the structured content. No text is ever edited."""
    fields = as_dict(data)
    # Structured content is usually an object, so servers wrap any other value in a single field.
    value = next(iter(fields.values())) if len(fields) == 1 else data
    texts = [block.text for block in blocks if isinstance(block, types.TextContent)]
    if _are_the_items(texts, value):
        return [block for block in blocks if not isinstance(block, types.TextContent)]

    in_python = str(value)
    copies = {text for text in texts if not text.strip() or text == in_python or _is_copy(text, data, value)}
    return [block for block in blocks if not (isinstance(block, types.TextContent) and block.text in copies)]


def _is_copy(text: str, data: Any, value: Any) -> bool:
    parsed = _parsed(text)  # Python holds `1 == True`.
    return any(parsed == it and isinstance(parsed, bool) == isinstance(it, bool) for it in (data, value))


def _are_the_items(texts: list[str], value: object) -> bool:
    """Whether the texts spell out a list, one for each item, as the MCP SDK writes it."""
    items = cast(list[Any], value) if isinstance(value, list) else []
    return len(texts) == len(items) and all(it in (text, _parsed(text)) for text, it in zip(texts, items, strict=True))


def without_files(data: Any, blocks: list[types.ContentBlock]) -> Any:
    """The data with a note in place of each file that a block has too, or `None` if it only repeats the blocks."""
    said = {node for block in blocks for node in _nodes(block.model_dump(mode='json')) if isinstance(node, str)}
    parts = (block.resource if isinstance(block, types.EmbeddedResource) else block for block in blocks)
    files = [part for part in parts if not isinstance(part, types.TextContent)]
    bodies = {getattr(file, key, None) for file in files for key in ('data', 'blob', 'text')}

    def masked(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: masked(item) for key, item in cast(dict[str, Any], value).items()}
        if isinstance(value, list):
            return [masked(item) for item in cast(list[Any], value)]
        body = value.partition(',')[2] if isinstance(value, str) and value.startswith('data:') else value
        return _GIVEN_BESIDE if body and body in bodies else value

    rest = masked(data)
    leaves = (node for node in _nodes(rest) if not isinstance(node, dict | list))
    return None if all(leaf == _GIVEN_BESIDE or leaf in said for leaf in leaves) else rest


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
