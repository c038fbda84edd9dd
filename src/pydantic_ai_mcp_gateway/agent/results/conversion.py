"""Turns an MCP result into what `MCPToolset` would return, and adds what that would drop.

A result has blocks, and may have structured content. `MCPToolset` takes one and assumes that the other repeats it.
Many servers put the words in the first and the data in the second, so here the model gets both.

If the result has `_meta`, or blocks for the user alone, `MCPToolset` keeps those from the model in the `metadata` of a
`ToolReturn` around the value. That is passed on as it is.
"""

from __future__ import annotations

import base64
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

from mcp import types
from pydantic_ai import ToolReturn, ToolReturnPart

from ... import _compat
from ...core.results import is_for_model
from .media import sniff
from .repeats import without_copies, without_files

_TEXT_KEY = '_text'
_SHORT_TEXT = 1_000
"""A text up to this length goes before the data, and a longer one after, since a result is cut from its end."""


def value_of(result: types.CallToolResult, *, for_hook: bool = False) -> Any:
    """What a toolset returns for a successful result.

    If the structured content is an object, any text that says more is added to it as `_text`.

    A hook was written for the value that `MCPToolset` gives, and must see all that the model will. So with `for_hook`
    it gets that value, with no addition but `_text`.
    """
    returned = _as_by_mcp_toolset(result)
    if result.structured_content is None:
        return returned
    return _showing(returned, _data_and_blocks(result, for_hook))


def value_for_script(result: types.CallToolResult, *, has_output_schema: bool) -> Any:
    """What a script gets: the value that `MCPToolset` gives, unless that is not of the type which the tool declares."""
    returned = _as_by_mcp_toolset(result)
    if has_output_schema and result.structured_content is not None:  # Beside a file, `MCPToolset` drops the data.
        return _showing(returned, _value_of_data(result.structured_content))
    return returned


def _data_and_blocks(result: types.CallToolResult, for_hook: bool) -> Any:
    data, blocks = _value_of_data(result.structured_content), _blocks_that_say_more(result)
    texts = [block.text for block in blocks if isinstance(block, types.TextContent)]
    if len(texts) < len(blocks):
        if for_hook or (rest := without_files(data, _blocks_for_model(result))) is None:
            return _value_of_blocks(result.content)
        return [*(_value_of_blocks([block]) for block in blocks), rest]
    if not texts:
        return data
    is_short = len(text := '\n'.join(texts)) <= _SHORT_TEXT
    if (fields := _fields_of(data)) is not None and _TEXT_KEY not in fields:
        return {_TEXT_KEY: text, **fields} if is_short else {**fields, _TEXT_KEY: text}
    if for_hook:
        return data
    return [*texts, data] if is_short else [data, *texts]


def without_text(value: Any, result: types.CallToolResult) -> Any:
    """A value for this result, less the `_text` that `value_of` has added."""
    own, fields = _fields_of(_value_of_data(result.structured_content)), _fields_of(value)
    if own is None or fields is None or _TEXT_KEY in own:
        return value
    return _showing(value, {key: item for key, item in fields.items() if key != _TEXT_KEY})


def after_hook(value: Any, result: types.CallToolResult) -> Any:
    """The value that a hook has returned, without `_text` if the hook changed the data and left the text alone.

    The text may repeat what the hook meant to remove.
    """
    given, fields = _fields_of(value_of(result, for_hook=True)) or {}, _fields_of(value) or {}
    has_ignored_text = _TEXT_KEY in given and fields.get(_TEXT_KEY) == given[_TEXT_KEY]
    return without_text(value, result) if has_ignored_text and not given.items() <= fields.items() else value


def as_tool_return(returned: object) -> ToolReturn[Any]:
    """What a toolset has returned, in the form that can carry more than the value."""
    return cast(ToolReturn[Any], returned) if isinstance(returned, ToolReturn) else ToolReturn[Any](returned)


def message_of(name: str, result: types.CallToolResult) -> str:
    """What a failed result says."""
    blocks, data = result.content, result.structured_content
    if data is not None:
        blocks = _blocks_that_say_more(result)
        if not all(isinstance(block, types.TextContent) for block in blocks):
            data = without_files(data, _blocks_for_model(result))
            blocks = result.content if data is None else blocks
    said = _as_error(name, types.CallToolResult(content=[_readable(block) for block in blocks]))
    if data is None:
        return said
    details = _as_error(name, types.CallToolResult(content=[], structured_content=data))
    return '\n'.join([said, details] if len(said) <= _SHORT_TEXT else [details, said]) if blocks else details


def _as_error(name: str, result: types.CallToolResult) -> str:
    """What `MCPToolset` would tell the model of a failed result that has either blocks or structured content."""
    said = ''
    if result.content or result.structured_content is not None:
        value = as_tool_return(_compat.result_for_model(result)).return_value
        said = ToolReturnPart(name, value).model_response_str(wrap_if_error=False)
    return said or f'Tool {name!r} returned an error'


def _blocks_for_model(result: types.CallToolResult) -> list[types.ContentBlock]:
    return [block for block in result.content if is_for_model(block)]


def _blocks_that_say_more(result: types.CallToolResult) -> list[types.ContentBlock]:
    return without_copies(_blocks_for_model(result), result.structured_content)


def _value_of_data(structured: Any) -> Any:
    return _compat.result_for_model(types.CallToolResult(content=[], structured_content=structured))


def _fields_of(value: object) -> dict[str, Any] | None:
    shown = as_tool_return(value).return_value
    return cast(dict[str, Any], shown) if isinstance(shown, dict) else None


def _showing(returned: object, value: Any) -> Any:
    """What a toolset has returned, with another value for the model."""
    return replace(cast(ToolReturn[Any], returned), return_value=value) if isinstance(returned, ToolReturn) else value


def _value_of_blocks(blocks: list[types.ContentBlock]) -> Any:
    return as_tool_return(_as_by_mcp_toolset(types.CallToolResult(content=blocks))).return_value


def _as_by_mcp_toolset(result: types.CallToolResult) -> Any:
    """The call has run by now, so a block that cannot be decoded must cost neither the other blocks nor the run."""
    try:
        return _compat.result_for_model(result)
    except ValueError:
        blocks = [_readable(block) for block in result.content]
        return _compat.result_for_model(result.model_copy(update={'content': blocks}))


def _readable(block: types.ContentBlock) -> types.ContentBlock:
    try:
        _compat.result_for_model(types.CallToolResult(content=[block]))
    except ValueError:
        with suppress(ValueError):  # An image block may hold any file, under any label.
            if isinstance(block, types.ImageContent) and (media_type := sniff(base64.b64decode(block.data), '')):
                file = types.BlobResourceContents(uri='about:blank', blob=block.data, mime_type=media_type)
                return types.EmbeddedResource(resource=file, _meta=block.meta)
        note = f'(The {block.type} here was left out: its data or media type is not valid.)'
        return types.TextContent(text=note, _meta=block.meta)
    return block
