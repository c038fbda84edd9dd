"""What is searched of a tool."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, cast

MAX_NAME_CHARS = 256
"""How much of a tool's or an upstream's name is split into terms. An exact match uses the whole name."""

MAX_DESCRIPTION_CHARS = 4_000
"""How much of a tool's or an upstream's description is indexed."""

MAX_KEYWORDS = 64
"""How many of a tool's keywords are read."""

MAX_SCHEMA_CHARS = 4_000
"""How much text is taken from a schema, outer parameters first."""

MAX_SCHEMA_DEPTH = 8
"""How many levels of nested schemas are read."""

MAX_SCHEMA_NODES = 512
"""How many subschemas and enum values are read. This also ends a schema that contains itself."""

_NESTING_KEYWORDS = ('items', 'prefixItems', 'additionalProperties', 'anyOf', 'oneOf', 'allOf', 'enum', 'const')


@dataclass(frozen=True, slots=True, kw_only=True)
class Document:
    """One tool, as search sees it."""

    name: str
    """The name that the model sees, such as `github_create_issue`."""

    tool: str
    """The upstream's own name for the tool; the same as `name` for a function tool."""

    upstream: str = ''
    """The upstream's name."""

    description: str = ''
    """The tool's description."""

    parameters: Mapping[str, Any] = field(default_factory=dict[str, Any])
    """The JSON schema of the arguments. It is untrusted, and may have any shape or depth."""

    upstream_description: str = ''
    """The upstream's description."""

    keywords: Sequence[str] = ()
    """Further words or example requests by which the tool is found. The model never sees them."""


def schema_text(schema: object) -> str:
    """The parameter names, descriptions and allowed values in a JSON schema, within the limits above."""
    pieces: list[str] = []
    chars_left, nodes_left = MAX_SCHEMA_CHARS, MAX_SCHEMA_NODES
    queue: deque[tuple[object, int]] = deque([(schema, 0)])
    while queue and chars_left > 0:
        node, depth = queue.popleft()
        if isinstance(node, str):
            pieces.append(node[:chars_left])
            chars_left -= len(node) + 1
        elif isinstance(node, Mapping) and depth <= MAX_SCHEMA_DEPTH:
            for child in islice(_children(cast('Mapping[object, object]', node)), nodes_left):
                queue.append((child, depth + 1))
                nodes_left -= 1
    return ' '.join(pieces)


def _children(schema: Mapping[object, object]) -> Iterator[object]:
    """The texts and subschemas directly inside a schema."""
    if description := schema.get('description'):
        yield description
    for keyword in ('properties', '$defs', 'definitions'):
        if (named := schema.get(keyword)) and isinstance(named, Mapping):
            for name, subschema in cast('Mapping[object, object]', named).items():
                yield name
                yield subschema
    for keyword in _NESTING_KEYWORDS:
        if isinstance(value := schema.get(keyword), list):
            yield from cast('list[object]', value)
        elif value:
            yield value
