"""What `discover_tools` and `get_tool_schema` answer."""

from __future__ import annotations

from collections import Counter
from typing import Any

from pydantic_core import from_json

from ..caller import Caller
from ..catalog import CatalogTool
from ..core.gateway import Gateway
from ..errors import InvalidRequestError, NotFoundError, UpstreamError
from ..search import Ranker
from .signatures import group_of, summary

_BROWSE_PAGE = 50
_SEARCH_PAGE = 10
_MAX_GROUPS = 100


async def domains(gateway: Gateway, caller: Caller) -> dict[str, Any]:
    """Every domain that the caller has, with its size or its outage."""
    listed = await gateway.list_tools(caller)
    counts = {view.route.name: len(await view.tools()) for view in listed.views}
    outages = {error.upstream: error.summary for error in listed.outages}
    entries: list[dict[str, Any]] = []
    for name, upstream in gateway.upstreams.items():
        if name in counts or name in outages:
            facts = {
                'description': upstream.description,
                'tool_count': counts.get(name),
                'unavailable': outages.get(name),
            }
            entries.append({'name': name, **{key: value for key, value in facts.items() if value is not None}})
    return {'domains': entries, 'tool_count': sum(counts.values())}


async def browse(gateway: Gateway, caller: Caller, domain: str | None, group: str | None, page: int) -> dict[str, Any]:
    """One page of a domain's tools, or of a group's."""
    listed = await gateway.list_tools(caller, await _only(gateway, caller, domain))
    if domain is not None and not listed.views:
        raise listed.outages[0]
    tools = [tool for view in listed.views for tool in await view.tools()]
    groups = dict(Counter(map(group_of, tools)).most_common(_MAX_GROUPS))
    if group is not None and not (tools := [tool for tool in tools if group_of(tool) == group.lower()]):
        raise NotFoundError(f'There is no group named {group[:100]!r}.', list(groups))
    answer = {'tool_count': len(tools), **_page(tools, page, _BROWSE_PAGE)}
    return _with_outages(answer | ({'groups': groups} if group is None and page == 1 else {}), listed.outages)


async def search(
    gateway: Gateway, caller: Caller, ranker: Ranker, query: str, domain: str | None, group: str | None, page: int
) -> dict[str, Any]:
    """One page of the tools that match a query, best first."""
    found, outages = await gateway.search(
        caller,
        query,
        ranker,
        page * _SEARCH_PAGE + 1,
        upstreams=await _only(gateway, caller, domain),
        only=None if group is None else lambda tool: group_of(tool) == group.lower(),
    )
    answer = _page([item.tool for item in found], page, _SEARCH_PAGE)
    if not found:
        answer['message'] = 'No tool matched. Try other words, or browse a domain.'
    return _with_outages(answer, outages)


def schema(tool: CatalogTool) -> dict[str, Any]:
    """A tool's whole definition, under the name that `execute_tool` takes."""
    return {**from_json(tool.usable), 'name': tool.name, 'domain': tool.upstream}


async def _only(gateway: Gateway, caller: Caller, domain: str | None) -> list[str] | None:
    if domain is None:
        return None
    if domain not in (names := await gateway.upstream_names(caller)):
        raise NotFoundError(f'There is no domain named {domain[:100]!r}.', names)
    return [domain]


def _page(tools: list[CatalogTool], page: int, size: int) -> dict[str, Any]:
    start = (page - 1) * size
    if page > 1 and start >= len(tools):
        raise InvalidRequestError(f'There is no page {page}: the last one is {max(1, -(-len(tools) // size))}.')
    answer: dict[str, Any] = {'tools': [summary(tool) for tool in tools[start : start + size]]}
    return answer | ({'next_page': page + 1} if len(tools) > start + size else {})


def _with_outages(answer: dict[str, Any], outages: list[UpstreamError]) -> dict[str, Any]:
    return answer | ({'unavailable': {error.upstream: error.summary for error in outages}} if outages else {})
