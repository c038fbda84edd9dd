"""Loads tool-search sets: one folder a set, each with `tools.jsonl` and `queries.jsonl`."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Tool:
    server: str
    name: str
    description: str
    input_schema: dict[str, Any]
    server_description: str


@dataclass(frozen=True)
class Query:
    text: str
    gold: frozenset[tuple[str, str]]
    """The right answers, as `(server, name)`."""
    match_any: bool
    """Whether one right answer is enough."""
    kind: str = ''
    """How the query is put, where the set says: `plain`, `paraphrase`, `rough`, or `none` if no tool fits."""

    def recall(self, found: Sequence[Tool]) -> float:
        """The share of the distinct gold names that were found. A namesake on another server does not count."""
        names = {tool.name for tool in found if (tool.server, tool.name) in self.gold}
        return float(bool(names)) if self.match_any else len(names) / len({name for _, name in self.gold})


@dataclass(frozen=True)
class Dataset:
    name: str
    tools: list[Tool]
    queries: list[Query]

    @property
    def answerable(self) -> list[Query]:
        """The queries that have a right answer."""
        return [query for query in self.queries if query.gold]

    def by_server(self) -> dict[str, list[Tool]]:
        servers: dict[str, list[Tool]] = {}
        for tool in self.tools:
            servers.setdefault(tool.server, []).append(tool)
        return servers


def load(folder: Path) -> Dataset:
    tools = [
        Tool(
            row['server'],
            row['name'],
            row.get('description') or '',
            row.get('inputSchema') or {},
            row.get('server_description') or '',
        )
        for row in _rows(folder / 'tools.jsonl')
    ]
    queries = [
        Query(row['query'], frozenset(map(tuple, row['gold'])), row.get('match') == 'any', row.get('kind', ''))
        for row in _rows(folder / 'queries.jsonl')
    ]
    return Dataset(folder.name, tools, queries)


def load_all(folder: Path) -> list[Dataset]:
    return [load(path.parent) for path in sorted(folder.glob('*/tools.jsonl'))]


def _rows(path: Path) -> list[dict[str, Any]]:
    with path.open(encoding='utf-8') as lines:
        return [json.loads(line) for line in lines if line.strip()]
