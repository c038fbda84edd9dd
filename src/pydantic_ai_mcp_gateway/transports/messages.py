"""Reads JSON-RPC messages from bytes that may be slightly off. The SDK would refuse the whole message."""

from __future__ import annotations

import json
import re
from contextlib import suppress
from typing import Any, cast

from mcp import types
from pydantic_core import from_json

from .._utils import decode

_UNREADABLE = 'pydantic-ai-mcp-gateway/unreadable'
_MAX_EXCERPT = 8_000
_START = re.compile(r'(\[\s*)?\{')
_LENIENT = json.JSONDecoder(strict=False, parse_constant=lambda _: None)

Message = types.JSONRPCMessage


def read_exact(raw: bytes) -> Message | None:
    """The message, if nothing is wrong with it."""
    try:
        # `validate_json` takes five times as long, as it builds the payload anew for each kind of message.
        return types.jsonrpc_message_adapter.validate_python(from_json(raw), by_name=False)
    except ValueError:
        return None


def read_leniently(raw: bytes, charset: str | None = None, *, is_reply: bool = False) -> list[Message]:
    """The messages that can be made out. With `is_reply`, the bytes are known to answer a request."""
    text = decode(raw, charset)
    messages: list[Message | None] = []
    end = 0
    with suppress(ValueError, RecursionError):
        while start := _START.search(text, end):
            # After other text it may be a log line that quotes a request, so only an answer counts.
            quoted = bool(text[end : start.start()].strip())
            value, end = _LENIENT.raw_decode(text, start.start())
            for item in cast(list[Any], value) if isinstance(value, list) else [value]:
                if isinstance(item, dict) and not (quoted and 'method' in item):
                    messages.append(_mended(cast(dict[str, Any], item), is_reply))
    return [message for message in messages if message is not None]


def unreadable(request_id: int | str, text: str) -> types.JSONRPCError:
    """Stands in for an answer that is not MCP, whose request would otherwise wait out its time-out."""
    error = types.ErrorData(code=types.PARSE_ERROR, message='Not MCP.', data={_UNREADABLE: text[:_MAX_EXCERPT]})
    return types.JSONRPCError(jsonrpc='2.0', id=request_id, error=error)


def unreadable_text(error: types.ErrorData) -> str | None:
    """What `unreadable` was given, or `None` for an error that the server sent."""
    match error.data:
        case {**data} if _UNREADABLE in data:
            return str(data[_UNREADABLE])
        case _:
            return None


def _mended(given: dict[str, Any], is_reply: bool) -> Message | None:
    if 'method' in given:
        return read_exact(_encode(given))
    request_id = 0 if is_reply else given.get('id')  # The SDK knows which request a reply belongs to.
    is_json_rpc = is_reply or 'jsonrpc' in given or given.keys() <= {'id', 'result', 'error'}
    if not (is_json_rpc and isinstance(request_id, int | str)):
        return None
    reply: dict[str, Any]
    match given:
        case {'error': {'code': int(code), 'message': str(said), **rest}}:
            reply = {'error': {'code': code, 'message': said, 'data': rest.get('data')}}
        case {'error': said} if said:
            reply = {'error': {'code': types.INTERNAL_ERROR, 'message': said if isinstance(said, str) else _text(said)}}
        case {'result': result}:
            reply = {'result': {} if result is None else result}
        case _ if 'jsonrpc' in given:
            reply = {}
        case _:
            return None  # Such as a heartbeat.
    return read_exact(_encode({'jsonrpc': '2.0', 'id': request_id, **reply})) or unreadable(request_id, _text(given))


def _text(value: object) -> str:
    # JavaScript leaves half an emoji when it cuts a string. By way of UTF-16, that becomes the replacement character.
    return json.dumps(value, ensure_ascii=False).encode('utf-16', 'surrogatepass').decode('utf-16', 'replace')


def _encode(value: object) -> bytes:
    return _text(value).encode()
