"""Mends a result that is slightly off, block by block. The SDK would refuse all of it, after the call has run."""

from __future__ import annotations

import base64
import binascii
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

from mcp import types
from pydantic import TypeAdapter, ValidationError
from pydantic_core import to_json

Json = dict[str, Any]

_BLOCK: TypeAdapter[types.ContentBlock] = TypeAdapter(types.ContentBlock)
_DATA_URL = re.compile(r'data:([^;,]*)[^,]*,')
_BASE64 = re.compile(r'[A-Za-z0-9+/]*={0,2}')
_ENVELOPE = ('resultType', '_meta', 'ttlMs', 'cacheScope', 'isError', 'is_error', 'content', 'structuredContent')
_MAX_SHOWN = 2_000


def repair_result(method: str, result: Json, *, has_session: bool) -> Json:
    """The result in a form that the SDK takes. A sound one keeps its meaning."""
    if (repair := _REPAIRS.get(method)) is None or result.get('resultType') not in (None, 'complete'):
        return result
    mended = repair({key: value for key, value in result.items() if value is not None or key == 'structuredContent'})
    if not isinstance(mended.get('_meta', {}), dict):
        del mended['_meta']
    if not has_session:
        return {
            'resultType': 'complete',
            **({'ttlMs': 0, 'cacheScope': 'private'} if 'contents' in mended else {}),
            **mended,
        }
    if not isinstance(structured := mended.get('structuredContent'), dict | None):
        mended['structuredContent'] = {'result': structured}  # These versions take only an object.
    return mended


def _call(result: Json) -> Json:
    flag = result.get('isError', result.get('is_error'))
    mended = {**result, 'isError': flag.lower() == 'true' if isinstance(flag, str) else bool(flag)}
    if 'content' not in result and 'structuredContent' not in result:
        # The tool's own value stands where the blocks should be, or under the first version's name for it.
        value = {key: item for key, item in result.items() if key not in _ENVELOPE}
        if value := value.get('toolResult', value.get('structured_content', value)):
            mended['structuredContent'] = value
    return mended | {'content': [_block(item) for item in _listed(result.get('content'))]}


def _read(result: Json) -> Json:
    return result | {'contents': [_resource(item) for item in _listed(result.get('contents'))]}


def _prompt(result: Json) -> Json:
    messages = [
        {'role': 'assistant' if message.get('role') == 'assistant' else 'user', 'content': _block(item)}
        for message in (_fields(it, 'content') for it in _listed(result.get('messages')))
        for item in _listed(message.get('content'))
    ]
    return result | {'messages': messages}


def _handshake(result: Json) -> Json:
    info, offered = _fields(result.get('serverInfo'), 'name'), _fields(result.get('capabilities'), '')
    mended: Json = result | {
        'serverInfo': {name: str(info.get(name, '')) for name in ('name', 'version')},
        'capabilities': {
            name: {} if it is True else it for name, it in offered.items() if it is True or isinstance(it, dict)
        },
    }
    return {key: value for key, value in mended.items() if key != 'instructions' or isinstance(value, str)}


_REPAIRS: dict[str, Callable[[Json], Json]] = {
    'tools/call': _call,
    'resources/read': _read,
    'prompts/get': _prompt,
    'initialize': _handshake,
}


def _block(given: Any) -> Json:
    block = _fields(given, 'text')
    kind = block.get('type', 'text' if 'text' in block else None)
    if kind == 'text':
        block |= {'type': kind, 'text': _text(block.get('text', ''))}
        if len(block) == 2:
            return block
    elif kind in ('image', 'audio'):
        block = _binary(_fields(block.get('source'), 'data') | block, 'data')
        block.setdefault('mimeType', f'{kind}/unknown')
    elif kind == 'resource':
        block['resource'] = _resource(block.get('resource', block))
    elif kind == 'resource_link':
        block.setdefault('name', block.get('uri'))
    needed = ('type', 'text', 'data', 'mimeType', 'resource', 'uri', 'name')
    # Whatever else is wrong with a block that is for the user alone, the repair must not hand it to a model.
    is_for_user = _listed(_fields(block.get('annotations'), '').get('audience')) == ['user']
    audience = {'annotations': {'audience': ['user']}} if is_for_user else {}
    for candidate in (block, {key: value for key, value in block.items() if key in needed} | audience):
        with suppress(ValidationError):
            _BLOCK.validate_python(candidate, by_name=False)
            return candidate
    shown = _text(given)
    is_binary = 'data' in block and len(shown) > _MAX_SHOWN
    return {
        'type': 'text',
        'text': f'(A block of {len(shown):,} characters could not be read.)' if is_binary else shown,
        **audience,
    }


def _resource(given: Any) -> Json:
    part = _fields(given, 'text')
    part = _binary(part, 'blob')
    about = {'uri': str(part.get('uri', 'about:blank'))} | {
        key: part[key] for key, kind in (('mimeType', str), ('_meta', dict)) if isinstance(part.get(key), kind)
    }
    if isinstance(part.get('blob'), str) and not part.get('text'):
        return about | {'blob': part['blob']}
    return about | {'text': _text(part.get('text', ''))}


def _binary(block: Json, key: str) -> Json:
    """Take the other names of the media type, a data URL, and base64 that is URL-safe, folded or unpadded."""
    if media_type := block.get('mimeType') or block.get('mime_type') or block.get('media_type'):
        block['mimeType'] = media_type
    if isinstance(data := block.get(key), str) and (len(data) % 4 or not _BASE64.fullmatch(data)):
        if url := _DATA_URL.match(data):
            data = data[url.end() :]
            block.setdefault('mimeType', url[1])
        data = ''.join(data.split()).rstrip('=').replace('-', '+').replace('_', '/')
        with suppress(binascii.Error, ValueError):
            base64.b64decode(data := data + '=' * (-len(data) % 4), validate=True)
            block[key] = data
    return block


def _fields(given: Any, otherwise: str) -> Json:
    """An object without its nulls. Any other value becomes the one field of an object."""
    fields = cast(Json, given) if isinstance(given, dict) else {otherwise: given}
    return {key: value for key, value in fields.items() if value is not None}


def _listed(given: Any) -> list[Any]:
    return [item for item in (cast(list[Any], given) if isinstance(given, list) else [given]) if item is not None]


def _text(value: Any) -> str:
    return value if isinstance(value, str) else to_json(value).decode()
