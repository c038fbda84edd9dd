"""One upstream's tool list, read tolerantly and made ready to search. Users with equal lists share one."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

from mcp import types
from mcp.shared.inbound import find_invalid_x_mcp_header, mcp_param_headers, x_mcp_header_map
from pydantic import ValidationError
from pydantic_core import from_json, to_json

from ..limits import Limits
from ..search import Document, Index
from .names import Names
from .schemas import UnusableSchemaError, repair, repair_input

logger = logging.getLogger('pydantic_ai_mcp_gateway')

_MAX_WARNINGS = 20


@dataclass(frozen=True, slots=True, eq=False)
class CatalogTool:
    """One tool. Its definition is kept as JSON, which is small, and which no run can change for another."""

    name: str
    """As the model sees it."""

    upstream: str

    tool: str
    """The upstream's own name for it."""

    read_only: bool
    idempotent: bool
    sent: bytes = field(repr=False)
    """The definition as the upstream sent it."""

    usable: bytes = field(repr=False)
    """The definition after repair."""

    @property
    def repeatable(self) -> bool:
        """Whether the upstream says that calling it twice does no harm."""
        return self.read_only or self.idempotent

    def definition(self) -> types.Tool:
        """A new copy of the repaired definition."""
        return types.Tool.model_validate(from_json(self.usable), by_name=False)

    def argument_headers(self, arguments: dict[str, Any]) -> dict[str, str]:
        """The arguments that the tool asks to have repeated as `Mcp-Param-*` headers."""
        if b'x-mcp-header' not in self.sent:
            return {}
        return mcp_param_headers(x_mcp_header_map(from_json(self.sent).get('inputSchema')), arguments)


@dataclass(eq=False)
class Listing:
    """The usable tools of one list, in the order of their index."""

    tools: list[CatalogTool]
    by_name: dict[str, CatalogTool]
    left_out: dict[str, str]
    """Why each of the other tools is missing, by the upstream's name for it."""

    index: Index

    @classmethod
    async def build(cls, upstream: str, about: str, items: Sequence[Any], names: Names, limits: Limits) -> Listing:
        """Read a list as it came. A bad tool costs only itself."""
        by_name: dict[str, CatalogTool] = {}
        left_out: dict[str, str] = {}

        def documents() -> Iterator[Document]:
            for position, item in sorted(enumerate(items), key=lambda pair: _own_name(pair[1]) or ''):
                try:
                    tool, usable = _read(upstream, item, names, limits)
                    if (first := by_name.setdefault(tool.name, tool)) is not tool:
                        if first.sent == tool.sent:
                            continue
                        raise UnusableSchemaError('an earlier tool in the list has the same name')
                except UnusableSchemaError as why:
                    label = (_own_name(item) or f'#{position + 1}')[:200]
                    left_out[label] = str(why)
                    if len(left_out) <= _MAX_WARNINGS:
                        logger.warning('Left out tool %r of upstream %r: %s.', label, upstream, why)
                    continue
                yield Document(
                    name=tool.name,
                    tool=tool.tool,
                    upstream=upstream,
                    description=usable.get('description') or '',
                    parameters=usable['inputSchema'],
                    upstream_description=about,
                )

        index = await Index.build(documents())
        return cls(list(by_name.values()), by_name, left_out, index)


def _own_name(item: Any) -> str | None:
    match item:
        case {'name': str(name)} if name:
            return name
        case _:
            return None


def _read(upstream: str, item: Any, names: Names, limits: Limits) -> tuple[CatalogTool, dict[str, Any]]:
    if (own_name := _own_name(item)) is None:
        raise UnusableSchemaError('it has no name')
    match item:
        case {'_meta': {'ui': {'visibility': [*audiences]}}} if 'model' not in audiences:
            raise UnusableSchemaError('it is meant for an app, not for a model')
        case _:
            pass
    usable = dict(cast(dict[str, Any], item))
    sent = to_json(usable)
    if isinstance(text := usable.get('description'), str) and len(text) > limits.max_description_chars:
        usable['description'] = f'{text[: limits.max_description_chars]}… [cut at `Limits.max_description_chars`]'
    if len(sent) > limits.max_definition_bytes and len(to_json(usable)) > limits.max_definition_bytes:
        limit = limits.max_definition_bytes
        raise UnusableSchemaError(f'its definition is larger than `Limits.max_definition_bytes` ({limit:,})')
    schema = usable.get('inputSchema')
    usable['inputSchema'] = repair_input(schema)
    if b'x-mcp-header' in sent and find_invalid_x_mcp_header(schema) is not None:
        raise UnusableSchemaError('its schema has an invalid `x-mcp-header`')
    if isinstance(output := usable.get('outputSchema'), dict):
        usable['outputSchema'] = repair(cast(dict[str, Any], output))
    try:
        definition = types.Tool.model_validate(usable, by_name=False)
    except ValidationError as invalid:
        # The name and the input schema are sound by now, so what fails is optional.
        faulty = {error['loc'][0] for error in invalid.errors()}
        usable = {key: value for key, value in usable.items() if key not in faulty}
        definition = types.Tool.model_validate(usable, by_name=False)
    if not (definition.description or '').strip():
        usable['description'] = definition.title or own_name[:200]  # Some providers refuse an empty one.
    hints = definition.annotations or types.ToolAnnotations()
    tool = CatalogTool(
        name=names.name(upstream, own_name),
        upstream=upstream,
        tool=own_name,
        read_only=bool(hints.read_only_hint),
        idempotent=bool(hints.idempotent_hint),
        sent=sent,
        usable=sent if usable == item else to_json(usable),
    )
    return tool, usable
