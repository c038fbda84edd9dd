"""The URIs under which upstreams' resources are served. Two upstreams may use one URI, so each gets a prefix."""

from __future__ import annotations

import re
from typing import Any, cast
from urllib.parse import quote, unquote

from mcp import types

from ..core.access import Access
from ..core.resources import PAGE_SCHEME

_PREFIXED = re.compile(r'(gateway|ui|skill)://upstreams/([^/]+)/(.+)', re.S)
_SCHEME = re.compile(r'^([\w+.-]+):(/*)')
_SCHEME_AS_A_FOLDER = re.compile(r'([\w+.-]+)~(\d)/(.*)', re.S)


def served_uri(upstream: str, uri: str) -> str:
    """The URI that a client is given. A page keeps its scheme, since a host of MCP Apps draws no other."""
    scheme = 'ui' if uri.startswith(PAGE_SCHEME) else 'gateway'
    return f'{scheme}://upstreams/{quote(upstream, safe="")}/{uri.removeprefix(PAGE_SCHEME)}'


def served_skill_uri(upstream: str, uri: str) -> str:
    """The URI that a client is given for a skill's file. Clients refuse one that holds a second `//`.

    So a scheme other than `skill://` becomes a folder, with the number of its slashes: `git://a` is `git~2/a`.
    """
    if uri.startswith('skill://'):
        path = uri.removeprefix('skill://')
    else:
        path = _SCHEME.sub(lambda scheme: f'{scheme[1]}~{len(scheme[2])}/', uri)
    return f'skill://upstreams/{quote(upstream, safe="")}/{path}'


def split_uri(served: str) -> tuple[str, str] | None:
    """The upstream and its own URI, if this one has a prefix."""
    if (match := _PREFIXED.fullmatch(served)) is None:
        return None
    scheme, upstream, rest = match[1], unquote(match[2]), match[3]
    if scheme == 'skill' and (own := _SCHEME_AS_A_FOLDER.fullmatch(rest)):
        return upstream, f'{own[1]}:{"/" * int(own[2])}{own[3]}'
    return upstream, rest if scheme == 'gateway' else f'{scheme}://{rest}'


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
        looks_served = block.uri.startswith(('gateway:', 'skill://upstreams/'))
        is_ambiguous = looks_served or len(await access.results.linked_by(block.uri)) > 1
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
