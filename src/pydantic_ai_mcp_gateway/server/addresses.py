"""The URIs under which upstreams' resources are served. Two upstreams may use one URI, so each gets a prefix."""

from __future__ import annotations

import re
from typing import Any, cast
from urllib.parse import quote, unquote

from mcp import types

from ..core.access import Access
from ..core.resources import PAGE_SCHEME

_PREFIXED = re.compile(r'(gateway|ui)://upstreams/([^/]+)/(.+)', re.S)


def served_uri(upstream: str, uri: str) -> str:
    """The URI that a client is given. A page keeps its scheme, since a host of MCP Apps draws no other."""
    scheme = 'ui' if uri.startswith(PAGE_SCHEME) else 'gateway'
    return f'{scheme}://upstreams/{quote(upstream, safe="")}/{uri.removeprefix(PAGE_SCHEME)}'


def split_uri(served: str) -> tuple[str, str] | None:
    """The upstream and its own URI, if this one has a prefix."""
    if (match := _PREFIXED.fullmatch(served)) is None:
        return None
    return unquote(match[2]), f'{PAGE_SCHEME}{match[3]}' if match[1] == 'ui' else match[3]


def is_web_address(uri: str) -> bool:
    """Whether a client could open the URI without the gateway."""
    return uri.lower().startswith(('http:', 'https:'))


def served_meta(upstream: str, meta: dict[str, Any] | None) -> dict[str, Any] | None:
    """An upstream's `_meta` with the served address of each page, and without the upstream's name for itself."""
    kept = {key: value for key, value in (meta or {}).items() if key != types.SERVER_INFO_META_KEY}
    return _with_served_pages(upstream, kept) or None


async def served_block(access: Access, upstream: str, block: types.ContentBlock) -> types.ContentBlock:
    """A block of an upstream's content, with an address that leads back to that upstream.

    A page gets its served address. Any other link keeps its URI, and the gateway remembers who gave it. It gets a
    prefix if the URI could mean another upstream too, unless it is a web address, which a client may open for itself.
    """
    if isinstance(block, types.ResourceLink):
        await access.results.note_links(upstream, [block.uri])
        is_ambiguous = block.uri.startswith('gateway:') or len(await access.results.linked_by(block.uri)) > 1
        if block.uri.startswith(PAGE_SCHEME) or (is_ambiguous and not is_web_address(block.uri)):
            return block.model_copy(update={'uri': served_uri(upstream, block.uri)})
    if isinstance(block, types.EmbeddedResource) and block.resource.uri.startswith(PAGE_SCHEME):
        page = block.resource.model_copy(update={'uri': served_uri(upstream, block.resource.uri)})
        return block.model_copy(update={'resource': page})
    return block


def _with_served_pages(upstream: str, value: Any) -> Any:
    """Hosts name a page under `ui.resourceUri`, `ui/resourceUri` or a key of their own, so any value counts."""
    if isinstance(value, dict):
        return {key: _with_served_pages(upstream, item) for key, item in cast(dict[str, Any], value).items()}
    if isinstance(value, list):
        return [_with_served_pages(upstream, item) for item in cast(list[Any], value)]
    return served_uri(upstream, value) if isinstance(value, str) and value.startswith(PAGE_SCHEME) else value
