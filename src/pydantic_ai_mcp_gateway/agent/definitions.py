"""What a model is shown of a gateway: its tools' definitions and its instructions."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

from mcp import types
from pydantic_ai import ToolDefinition
from pydantic_ai.tools import ToolAnnotations

from .. import _compat
from ..catalog import CatalogTool
from ..core.storage import kept
from ..core.views import PermittedTool
from ..upstream import Upstream, bullet_list

READ_RESOURCE = 'read_resource'
_INNER_NAME = 'gateway_name'
_NEEDS_APPROVAL = 'needs_approval'
_UNAVAILABLE = 'Its server is unavailable at the moment, so its parameters are unknown.'


def tool_definition(found: PermittedTool, *, deferred: bool, include_return_schema: bool | None) -> ToolDefinition:
    """A new definition, which its run is free to change. `metadata` has `MCPToolset`'s keys and the gateway's own."""
    tool = found.tool
    definition = tool.for_provider()
    given = definition.get('annotations')
    hints = None if given is None else types.ToolAnnotations.model_validate(given, by_name=False)
    return ToolDefinition(
        name=tool.name,
        description=definition['description'],
        parameters_json_schema=definition['inputSchema'],
        strict=None if tool.may_be_strict else False,
        metadata={
            'meta': definition.get('_meta'),
            'annotations': hints.model_dump(by_alias=True) if hints else None,
            'task': False,  # A server decides for itself whether a call becomes a task.
            'upstream': tool.upstream,
            'tool': tool.tool,
            **({} if tool.name == f'{tool.upstream}_{tool.tool}' else {_INNER_NAME: tool.name}),
            **({_NEEDS_APPROVAL: True} if found.view.policy.may_need_approval(tool) else {}),
        },
        annotations=hints
        and ToolAnnotations(
            read_only=hints.read_only_hint,
            destructive=hints.destructive_hint,
            idempotent=hints.idempotent_hint,
            open_world=hints.open_world_hint,
            model_facing=True if tool.skill_uri else None,  # Code mode then leaves it to the model.
        ),
        return_schema=_return_schema(tool, definition.get('outputSchema')),
        include_return_schema=include_return_schema,
        defer_loading=deferred,
    )


def _return_schema(tool: CatalogTool, output_schema: dict[str, Any] | None) -> dict[str, Any] | None:
    if output_schema:
        return _compat.return_schema(output_schema)
    return {} if tool.skill_uri else None  # Code mode warns of a tool that has none, and no server can mend this one.


def inner_name(definition: ToolDefinition) -> str | None:
    """What its gateway calls the tool, whatever a wrapper has called it since. `None` if it shows no gateway's mark."""
    about = definition.metadata or {}
    if _INNER_NAME in about:  # It is there only where the two other keys do not spell the name.
        return about[_INNER_NAME]
    return f'{about["upstream"]}_{about["tool"]}' if 'upstream' in about and 'tool' in about else None


def unavailable_definition(name: str) -> ToolDefinition:
    """A stand-in for a found tool whose server is down or needs a sign-in, so that calling it gives the reason."""
    return ToolDefinition(
        name=name, description=_UNAVAILABLE, metadata={_INNER_NAME: name}, return_schema={}, defer_loading=True
    )


def is_stand_in(definition: ToolDefinition) -> bool:
    """Whether `unavailable_definition` has made it, in this process or in one whose step was recorded."""
    return definition.description == _UNAVAILABLE


def sign_in_definition(name: str, upstream: str) -> ToolDefinition:
    """The tool with which the model asks for a sign-in, before it has seen any of the upstream's tools."""
    return ToolDefinition(
        name=name,
        description=f'Ask the user to sign in to {upstream}, and wait until they have. Then search for its tools.',
        metadata={'upstream': upstream, 'sign_in': True, _INNER_NAME: name, _NEEDS_APPROVAL: True},
        annotations=ToolAnnotations(read_only=True, model_facing=True),
        return_schema={'type': 'string'},
        defer_loading=True,
    )


def signs_in_to(definition: ToolDefinition) -> str | None:
    """The upstream, if this is its sign-in tool."""
    about = definition.metadata or {}
    return about.get('upstream') if about.get('sign_in') else None


def read_result_definition() -> ToolDefinition:
    """The tool that reads on in a result that was cut."""
    return ToolDefinition(
        name=kept.READ_RESULT,
        description=kept.DESCRIPTION,
        parameters_json_schema=copy.deepcopy(kept.SCHEMA),
        return_schema={'type': 'string'},
        annotations=ToolAnnotations(read_only=True),
    )


def read_resource_definition(upstreams: list[str]) -> ToolDefinition:
    """The tool that follows a resource link."""
    return ToolDefinition(
        name=READ_RESOURCE,
        description='Read the resource behind a URI that a tool has returned.',
        parameters_json_schema={
            'type': 'object',
            'properties': {
                'upstream': {'type': 'string', 'enum': upstreams, 'description': 'The server whose tool returned it.'},
                'uri': {'type': 'string'},
            },
            'required': ['upstream', 'uri'],
        },
        return_schema={},  # Anything. Code mode warns of a tool that has no schema.
        annotations=ToolAnnotations(read_only=True),
    )


def instructions(upstreams: Mapping[str, Upstream]) -> str:
    """Built from the configuration alone, so that no search or outage changes the prompt."""
    return (
        f'These servers have more tools than you can see. Search for the ones that you need.\n{bullet_list(upstreams)}'
    )
