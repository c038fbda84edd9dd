"""What `discover_tools` and `get_tool_schema` answer."""

from __future__ import annotations

from collections import Counter
from typing import Any

from ...catalog import CatalogTool
from ...core.access import Access
from ...core.search.page import ResultPage
from ...errors import InvalidRequestError, NotFoundError, SignInRequiredError, UpstreamError
from ...search import Ranker
from ..addresses import served_meta
from .signatures import group_of, summary

_BROWSE_PAGE = 50
_SEARCH_PAGE = 10
_MAX_GROUPS = 100


async def domains(access: Access) -> dict[str, Any]:
    """Every domain that the caller has, with its size or its outage."""
    listed = await access.list_tools()
    counts = {view.upstream: len(await view.tools()) for view in listed.views}
    trouble = _outages(listed.outages)
    outages = trouble.pop('unavailable', {})
    entries: list[dict[str, Any]] = []
    for name, upstream in (await access.upstreams()).upstreams.items():
        if name in counts or any(error.upstream == name for error in listed.outages):
            facts = {
                'description': upstream.description,
                'tool_count': counts.get(name),
                'unavailable': outages.get(name),
            }
            entries.append({'name': name, **{key: value for key, value in facts.items() if value is not None}})
    return {'domains': entries, 'tool_count': sum(counts.values()), **trouble}


async def browse(access: Access, domain: str | None, group: str | None, page: int) -> dict[str, Any]:
    """One page of a domain's tools, or of a group's."""
    listed = await access.list_tools(await _only(access, domain))
    if domain is not None and not listed.views:
        raise listed.outages[0]
    tools = [tool for view in listed.views for tool in await view.tools()]
    groups = dict(Counter(map(group_of, tools)).most_common(_MAX_GROUPS))
    if group is not None and not (tools := [tool for tool in tools if group_of(tool) == group.lower()]):
        raise NotFoundError(f'There is no group named {group[:100]!r}.', list(groups))
    answer = {'tool_count': len(tools), **_page(tools, page, _BROWSE_PAGE)}
    return answer | ({'groups': groups} if group is None and page == 1 else {}) | _outages(listed.outages)


async def search(
    access: Access, ranker: Ranker, query: str, domain: str | None, group: str | None, page: int
) -> dict[str, Any]:
    """One page of the tools that match a query, best first."""

    def in_group(tool: CatalogTool) -> bool:
        return group is None or group_of(tool) == group.lower()

    wanted, among = ResultPage(limit=page * _SEARCH_PAGE + 1), await _only(access, domain)
    result = await access.search([query], wanted, ranker, current=page > 1, among=among, only=in_group)
    answer = _page([item.tool for item in result.tools], page, _SEARCH_PAGE)
    if not result.tools:
        signed_out = [error.summary for error in result.outages if isinstance(error, SignInRequiredError)]
        answer['message'] = ' '.join(['No tool matched. Try other words, or browse a domain.', *signed_out])
    elif result.unasked:
        answer['message'] = 'If none of these fits, search again: that also asks the domains in `yet_to_answer`.'
    return answer | ({'yet_to_answer': result.unasked} if result.unasked else {}) | _outages(result.outages)


def schema(tool: CatalogTool) -> dict[str, Any]:
    """A tool's whole definition, under the name that `execute_tool` takes."""
    definition = tool.for_client()
    definition['inputSchema'] |= tool.root_rules()  # It is only read as text, so no provider can refuse them.
    if meta := served_meta(tool.upstream, definition.get('_meta')):
        definition['_meta'] = meta
    return {**definition, 'name': tool.name, 'domain': tool.upstream}


async def _only(access: Access, domain: str | None) -> list[str] | None:
    if domain is None:
        return None
    if domain not in (names := await access.upstream_names()):
        raise NotFoundError(f'There is no domain named {domain[:100]!r}.', names)
    return [domain]


def _page(tools: list[CatalogTool], page: int, size: int) -> dict[str, Any]:
    start = (page - 1) * size
    if page > 1 and start >= len(tools):
        raise InvalidRequestError(f'There is no page {page}: the last one is {max(1, -(-len(tools) // size))}.')
    answer: dict[str, Any] = {'tools': [summary(tool) for tool in tools[start : start + size]]}
    return answer | ({'next_page': page + 1} if len(tools) > start + size else {})


def _outages(errors: list[UpstreamError]) -> dict[str, Any]:
    """The fields of an answer that name the domains which are down, and those which need a sign-in."""
    down = {error.upstream: error.summary for error in errors if not isinstance(error, SignInRequiredError)}
    signed_out = [error.upstream for error in errors if isinstance(error, SignInRequiredError)]
    return ({'unavailable': down} if down else {}) | ({'sign_in_required': signed_out} if signed_out else {})
