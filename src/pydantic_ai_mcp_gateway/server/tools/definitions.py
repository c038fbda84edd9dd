"""An upstream's tool as it stands in the served gateway's own `tools/list`."""

from __future__ import annotations

from copy import deepcopy
from typing import Any

from fastmcp.tools.base import ToolResult
from mcp import types
from pydantic import Field

from ...catalog import CatalogTool
from ...schemas.keywords import as_dict, as_list
from ...schemas.repairs import subschemas
from ..addresses import served_meta
from .results import Handler, RelayedResult, ServedTool


class UpstreamTool(ServedTool):
    """An upstream's tool as a FastMCP tool, listed with the upstream's own definition.

    A plain FastMCP `Tool` would make up a title, and would read the upstream's `_meta` as its own settings.
    """

    upstream_meta: dict[str, Any] | None = Field(default=None, exclude=True)

    @classmethod
    def of(cls, tool: CatalogTool, handler: Handler) -> UpstreamTool:
        """Wrap a tool. It gets the repaired input schema, because a client hands that to a model's provider."""
        given = types.Tool.model_validate(tool.for_client(), by_name=False)
        return cls(
            name=tool.name,
            title=given.title,
            description=given.description,
            parameters=given.input_schema,
            output_schema=None if _allows_null(given.output_schema) else given.output_schema,
            annotations=given.annotations,
            icons=given.icons,
            # The gateway serves no tasks.
            execution=given.execution if given.execution and given.execution.task_support == 'forbidden' else None,
            upstream_meta=served_meta(tool.upstream, given.meta),
            handler=handler,
        )

    def for_pages(self, name: str) -> UpstreamTool:
        """The same tool under another name, which a host does not show to its model."""
        meta = self.get_meta()
        meta['ui'] = {**as_dict(meta.get('ui')), 'visibility': ['app']}
        return self.model_copy(update={'name': name, 'upstream_meta': meta})

    def get_meta(self) -> dict[str, Any]:
        return dict(self.upstream_meta or {})

    def to_mcp_tool(self, **overrides: Any) -> types.Tool:
        listed = super().to_mcp_tool(**overrides)
        listed.title, listed.meta = overrides.get('title', self.title), listed.meta or None
        return listed

    async def run(self, arguments: dict[str, Any]) -> ToolResult:
        result = await super().run(arguments)
        if result.is_error and not isinstance(result, RelayedResult):
            result.structured_content = None  # Clients check even an error's against the tool's output schema.
        return result


def _allows_null(schema: dict[str, Any] | None) -> bool:
    """Whether an output schema allows `null`, in which case it is not listed.

    The SDK cannot send a structured result of `null`, and a client with a schema refuses a result without one.
    """
    if schema is None:
        return False
    if 'type' in schema:
        return 'null' in as_list(schema['type'])
    branches = [*schema.get('anyOf', ()), *schema.get('oneOf', ())]
    return any(map(_allows_null, branches)) if branches else schema.keys().isdisjoint({'$ref', 'allOf'})


def as_object_schema(schema: dict[str, Any] | None) -> dict[str, Any] | None:
    """An output schema for a client before protocol 2026-07-28, whose structured results must be objects.

    `relayed` wraps any other value in `result`, so its schema is wrapped too. A schema that allows both kinds cannot be
    written that way, and is left out.
    """
    if schema is None or (kind := schema.get('type')) == 'object':
        return schema
    if not isinstance(kind, str):
        return None
    for node in subschemas(schema := deepcopy(schema)):
        if node.get('$ref') == '#':
            node['$ref'] = '#/properties/result'
    value = {key: item for key, item in schema.items() if key not in ('$defs', '$schema')}
    wrapper = {'type': 'object', 'properties': {'result': value}, 'required': ['result'], 'x-fastmcp-wrap-result': True}
    return wrapper | {key: item for key, item in schema.items() if key not in value}
