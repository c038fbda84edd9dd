"""Reads a paged list whole, within limits that make every listing end."""

from __future__ import annotations

import hashlib
import math
import operator
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from fastmcp import Client
from mcp import MCPError, types
from mcp.extensions.skills.types import EXTENSION_ID as SKILLS_EXTENSION
from pydantic_core import from_json, to_json

from .._utils import digest, logger
from ..connections import ConnectionManager, Request, observed
from ..errors import (
    LimitExceededError,
    UpstreamError,
    UpstreamStatusError,
    UpstreamTimeoutError,
    UpstreamUnavailableError,
)
from ..identity import Route
from ..identity.redaction import Redactor, redacted
from ..transports import LISTINGS, Exchange, Refused, too_large

_ENVELOPE = {'resultType', 'ttlMs', 'cacheScope', 'nextCursor', '_meta'}
_RETRY_INCOMPLETE = 10.0


class _Packed(Sequence[Any]):
    """A list whose items are kept as JSON until they are read.

    Parsed, the lists that wait to be indexed would multiply the garbage collector's pauses.
    """

    def __init__(self) -> None:
        self.encoded: list[bytes] = []

    def __len__(self) -> int:
        return len(self.encoded)

    def __getitem__(self, position: Any) -> Any:
        return from_json(self.encoded[operator.index(position)])


@dataclass
class RawList:
    """All the pages of one list as the server sent them, not yet validated."""

    items: Sequence[Any]
    digest: str = ''
    ttl: float | None = None
    """The shortest positive `ttlMs` of the pages, in seconds."""

    public: bool = False
    """Whether every page said `cacheScope: public`."""

    incomplete: str | None = None
    """Why the list ends before its last page."""

    skills: RawList | None = None
    """Beside a list of tools, the same server's skills, if the upstream includes them."""

    @property
    def is_complete(self) -> bool:
        """Whether every page has come, of the skills too."""
        return self.incomplete is None and (self.skills is None or self.skills.is_complete)


async def with_skills(connections: ConnectionManager, route: Route, tools: RawList, earlier: list[bytes]) -> RawList:
    """A list of tools with the server's skills beside it.

    A failure to list those costs no tool. The caller's `earlier` skills then stand in, unless the caller was refused.
    """

    async def declares_skills(client: Client[Any], _: Exchange) -> bool:
        declared = client.session.server_capabilities
        return declared is not None and SKILLS_EXTENSION in (declared.extensions or {})

    skills = RawList([], public=True)  # Not `None`, which would let a tool have a skill's name.
    try:
        if await connections.request(route, Request(send=declares_skills, repeatable=True, is_listing=True)):
            skills = await read_pages(connections, route, 'skills/list')
    except UpstreamError as fault:
        connections.health.succeeded(route, connections.health.report(route).protocol_version)  # End the back-off.
        # Calls wait for a list that is due, so a server that hangs is not asked again early.
        ttl = None if isinstance(fault, UpstreamTimeoutError) else _RETRY_INCOMPLETE
        is_refused = isinstance(fault, UpstreamStatusError) and fault.status_code in (401, 403)
        kept = [] if is_refused else [from_json(skill) for skill in earlier]
        skills = RawList(kept, digest(fault.reason, kept), ttl, incomplete=fault.reason)
    return replace(
        tools,
        skills=skills,
        digest=digest(tools.digest, skills.digest),
        ttl=min(filter(None, (tools.ttl, skills.ttl)), default=None),
        public=tools.public and skills.public,
    )


async def read_pages(connections: ConnectionManager, route: Route, method: str) -> RawList:
    """Read every page of one of the `LISTINGS`. A server without that kind of list has an empty one."""
    packed = _Packed()
    limits, pages, content = connections.limits, RawList(packed, public=True), hashlib.blake2b(digest_size=16)
    cursors: list[Any] = [None]
    size, deadline = 0, None
    with observed(route, method):
        while True:
            try:
                page = await _read_page(connections, route, method, cursors[-1])
                if (items := _items(method, page)) is None:
                    failure = UpstreamError(route.name, f'answered `{method}` without a list')
                    connections.health.failed(route, failure, back_off='user')
                    raise failure
            except UpstreamError as fault:
                if not (pages.items and _is_about_the_page(fault)):
                    raise
                connections.health.succeeded(route, connections.health.report(route).protocol_version)
                return RawList(
                    pages.items, digest(content.hexdigest(), fault.reason), _RETRY_INCOMPLETE, False, fault.reason
                )
            deadline = deadline or time.monotonic() + route.timeout
            packed.encoded += (each := list(map(to_json, items)))
            encoded = b'[%s]' % b','.join(each)
            size += len(encoded)
            content.update(encoded)
            pages.public &= page.get('cacheScope') == 'public'
            if isinstance(ttl := page.get('ttlMs'), int | float) and ttl > 0:
                pages.ttl = min(min(ttl, 1e12) / 1000, pages.ttl or math.inf)

            cursor = page.get('nextCursor')
            more = type(cursor) in (str, int) and cursor not in cursors
            error: UpstreamError | None = None
            if size > limits.max_response_bytes:
                error = too_large(route.name, limits.max_response_bytes)
            elif len(pages.items) > limits.max_tools:
                error = LimitExceededError(route.name, f'lists more than `Limits.max_tools` ({limits.max_tools:,})')
            elif more and len(cursors) >= limits.max_pages:
                error = LimitExceededError(route.name, f'has more pages than `Limits.max_pages` ({limits.max_pages:,})')
            elif more and time.monotonic() > deadline:
                error = UpstreamTimeoutError(
                    route.name, f'did not end its list within its `timeout` of {route.timeout:g} s'
                )
            if error is not None:
                connections.health.failed(route, error, back_off='user')
                raise error
            if not more:
                if cursor:
                    logger.warning('Upstream %r repeated a page cursor, so its list may be incomplete.', route.name)
                pages.digest = content.hexdigest()
                return pages
            cursors.append(cursor)


def _items(method: str, page: dict[str, Any]) -> list[Any] | None:
    match page.get(LISTINGS[method]):
        case list():
            items: list[Any] = page[LISTINGS[method]].copy()
            page[LISTINGS[method]].clear()  # The SDK holds a connection's last message until the next one comes.
            return items
        case None if LISTINGS[method] in page or page.keys() <= _ENVELOPE:  # How Go and others write an empty list.
            return []
        case {'name': str()} as item:
            return [item]
        case {**by_name} if all(isinstance(item, dict) for item in by_name.values()):
            return [{'name': name, **item} for name, item in by_name.items()]
        case _:
            return None


def _is_about_the_page(error: UpstreamError) -> bool:
    """Whether the failure concerns only this page, so that the pages so far are worth serving.

    If it concerns the user or the connection, an earlier, complete list is the better one to serve.
    """
    if isinstance(error, UpstreamStatusError):
        return error.status_code in (400, 404, 422, 500)
    return not isinstance(error, UpstreamUnavailableError | LimitExceededError)


async def _read_page(connections: ConnectionManager, route: Route, method: str, cursor: str | None) -> dict[str, Any]:
    async def send(client: Client[Any], exchange: Exchange) -> dict[str, Any]:
        offered = client.initialize_result.capabilities if client.initialize_result else None
        kind = method.partition('/')[0]
        if offered is None or kind in ('tools', 'skills') or getattr(offered, kind) is not None:
            params = None if cursor is None else {'cursor': cursor}
            try:
                await client.session.send_request(types.Request[Any, str](method=method, params=params), types.Result)
            except MCPError as error:
                no_such_url = isinstance(exchange.outcome, Refused) and exchange.outcome.answer is None
                if error.code != types.METHOD_NOT_FOUND or no_such_url or cursor is not None:
                    raise
        page, exchange.page = exchange.page, None  # The exchange may outlive its request, in a copied context.
        if page is not None and (tokens := exchange.credentials.secrets().tokens):
            redact, listed = Redactor(tokens, also_shortened=False), to_json(page.get(LISTINGS[method])).decode()
            if redact(listed) != listed:  # A list is shown to a model, stored, and may be shared.
                page[LISTINGS[method]] = redacted(page[LISTINGS[method]], redact)
        return page if page is not None else {LISTINGS[method]: []}

    wants_changes = method not in ('tools/list', 'skills/list')
    return await connections.request(
        route, Request(send=send, repeatable=True, is_listing=True, wants_changes=wants_changes)
    )
