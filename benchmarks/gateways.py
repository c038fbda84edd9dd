"""Recall of an agent's `search_tools`, with each set behind one gateway, behind a wrapper, and split over two gateways.

    python -m benchmarks.gateways DATA_FOLDER [--embedder]

Every upstream is an MCP server in this process. A set is split by taking its servers in turn, or its tools if it has
only one server.
"""

from __future__ import annotations

import argparse
import asyncio
import json
import logging
from pathlib import Path
from statistics import fmean
from typing import Any

from fastmcp import FastMCP
from pydantic_ai import Agent, ModelResponse, TextPart, ToolCallPart
from pydantic_ai.models.function import FunctionModel

from benchmarks.datasets import Dataset, Tool, load_all
from benchmarks.search_quality import CUTOFFS, LIMIT, Figures, fastmcp_tool, rounded, show
from pydantic_ai_mcp_gateway import GatewaySearch, GatewayToolset, Upstream

RESULTS = Path(__file__).parent / 'results' / 'gateways.json'
PREFIX = 'work'


def upstream_of(tool: Tool) -> str:
    return tool.server or 'tools'


def gateway_for(tools: list[Tool]) -> GatewayToolset[Any]:
    servers: dict[str, list[Tool]] = {}
    for tool in tools:
        servers.setdefault(upstream_of(tool), []).append(tool)
    return GatewayToolset(
        {
            name: Upstream(
                FastMCP(name, tools=[fastmcp_tool(tool.name, tool) for tool in own], on_duplicate='ignore'),
                description=own[0].server_description or None,
            )
            for name, own in servers.items()
        },
        catalog_ttl=86_400,
    )


def halves(dataset: Dataset) -> list[list[Tool]]:
    groups = list(dataset.by_server().values())
    if len(groups) == 1:
        groups = [[tool] for tool in dataset.tools]
    return [[tool for group in groups[start::2] for tool in group] for start in (0, 1)]


def search_for_the_prompt(messages: list[Any], _: Any) -> ModelResponse:
    if len(messages) == 1:
        return ModelResponse([ToolCallPart('search_tools', {'queries': [messages[0].parts[-1].content]})])
    return ModelResponse([TextPart(json.dumps(messages[2].parts[0].content['discovered_tools']))])


async def recall(dataset: Dataset, parts: list[list[Tool]], embedder: str | None, *, prefixed: bool = False) -> Figures:
    gateways = [gateway_for(tools) for tools in parts]
    toolsets = [gateway.prefixed(PREFIX) if prefixed else gateway for gateway in gateways]
    capability = GatewaySearch(LIMIT, embedder=embedder)
    by_origin = {(upstream_of(tool), tool.name): tool for tool in dataset.tools}
    by_name: dict[str, Tool] = {}
    found: list[list[Tool]] = []
    async with Agent(FunctionModel(search_for_the_prompt), toolsets=toolsets, capabilities=[capability]) as agent:
        for gateway in gateways:
            for match in await gateway.list_tools():
                by_name[f'{PREFIX}_{match.name}' if prefixed else match.name] = by_origin[match.upstream, match.tool]
        for query in dataset.answerable:
            answer = json.loads((await agent.run(query.text)).output)
            found.append([by_name[it['name']] for it in answer])
    pairs = list(zip(dataset.answerable, found, strict=True))
    return {f'recall@{k}': 100 * fmean(query.recall(tools[:k]) for query, tools in pairs) for k in CUTOFFS}


async def measure(datasets: list[Dataset], embedder: str | None) -> dict[str, Any]:
    results: dict[str, Any] = {}
    for dataset in datasets:
        figures = {
            'one gateway': await recall(dataset, [dataset.tools], embedder),
            'behind a prefix': await recall(dataset, [dataset.tools], embedder, prefixed=True),
            'split over two': await recall(dataset, halves(dataset), embedder),
        }
        show(dataset.name, figures)
        results[dataset.name] = rounded(figures)
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('data', type=Path, metavar='DATA_FOLDER', help='holds one folder for each set')
    parser.add_argument('--embedder', action='store_true', help="measure with embedder='local'")
    parser.add_argument('--output', type=Path, default=RESULTS, help='where the figures go')
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)  # The sets have thousands of names that the SDK warns of.
    results = asyncio.run(measure(load_all(arguments.data), 'local' if arguments.embedder else None))
    arguments.output.write_text(json.dumps(results, indent=2) + '\n')


if __name__ == '__main__':
    main()
