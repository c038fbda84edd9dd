"""Reads what an HTTP response with a status of 300 or more has to say."""

from __future__ import annotations

import email.utils
import html
import json
import re
import time
from contextlib import suppress

import httpx2
from mcp import types
from mcp.client.oauth import Challenge

from .._utils import decode
from .messages import read_leniently
from .outcomes import Refused

MAX_BODY = 64 * 1024
_MARKUP = re.compile(r'<(script|style)\b.*?(</\1>|\Z)|<[^<>]*>', re.I | re.S)


def read_refusal(response: httpx2.Response, *, in_session: bool) -> Refused:
    """The outcome for a response with a status of 300 or more. Its body must have been read already."""
    body, charset = response.content[:MAX_BODY], response.charset_encoding
    replies = read_leniently(body, charset, is_reply=True) if b'"jsonrpc"' in body else []
    answer = next((reply.error for reply in replies if isinstance(reply, types.JSONRPCError)), None)
    text = '' if answer is not None else decode(body, charset).strip()
    if text.startswith('<'):
        text = html.unescape(_MARKUP.sub(' ', text))
    if text.lower() in (response.reason_phrase.lower(), '{}'):
        text = ''
    challenge = Challenge.from_response(response, '') or Challenge(server_url='')
    scheme = response.headers.get('www-authenticate', '').partition(' ')[0]
    asks_for_oauth = bool(challenge.resource_metadata_url) or scheme.lower() == 'bearer'
    target = response.next_request and str(response.next_request.url.copy_with(query=None, userinfo=b''))
    return Refused(
        response.status_code,
        in_session=in_session,
        retry_after=_seconds(response.headers.get('retry-after')),
        location=target,
        answer=answer,
        text=' '.join(filter(None, (text, challenge.params.get('error_description')))),
        lacks_oauth=response.status_code == 401 and asks_for_oauth and 'authorization' not in response.request.headers,
        scopes=challenge.scopes if challenge.insufficient_scope else (),
    )


def error_description(response: httpx2.Response) -> str:
    """The reason that an OAuth resource server gives for a refusal, in its challenge or in a JSON body."""
    challenge = Challenge.from_response(response, '')
    if challenge and (said := challenge.params.get('error_description')):
        return said
    with suppress(ValueError, RecursionError):
        match json.loads(response.content[:MAX_BODY]):
            case {'error_description': str(said)}:
                return said
            case _:
                pass
    return ''


def _seconds(retry_after: str | None) -> float | None:
    if retry_after is None:
        return None
    try:
        if retry_after.isdecimal():
            return float(int(retry_after))  # By way of `int`, too many digits overflow rather than give infinity.
        moment = email.utils.parsedate_tz(retry_after)
        return max(0.0, email.utils.mktime_tz(moment) - time.time()) if moment else None
    except (ValueError, OverflowError):
        return None
