"""Recall and latency of the gateway's tool search, beside PydanticAI's keyword search and FastMCP's BM25 transform.

    python -m benchmarks.search_quality DATA_FOLDER [--embedder]

`--embedder` adds `embedder='local'`, and needs the `local` extra. On `popular` it also measures what one call of an
agent's `search_tools` loads and names.
"""

from __future__ import annotations

import argparse
import asyncio
import json
import logging
import os
import platform
import re
import sys
from collections.abc import Awaitable, Callable, Sequence
from importlib.metadata import version
from itertools import islice
from pathlib import Path
from statistics import fmean, median, quantiles
from time import perf_counter
from typing import Any, NamedTuple

if not __package__:  # run as a file
    sys.path[0] = str(Path(__file__).resolve().parent.parent)

from fastmcp import FastMCP
from fastmcp.server.transforms.search import BM25SearchTransform
from fastmcp.tools import Tool as FastMCPTool
from pydantic_ai import Agent, ModelResponse, TextPart, ToolCallPart, ToolDefinition
from pydantic_ai.models.function import FunctionModel
from pydantic_ai.toolsets._tool_search import keywords_search

from benchmarks.datasets import Dataset, Tool, load, load_all
from pydantic_ai_mcp_gateway import GatewaySearch, GatewayToolset
from pydantic_ai_mcp_gateway.search import NAMED, Document, Index, Ranker, shortlist
from pydantic_ai_mcp_gateway.search.text import STOP_TERMS

CUTOFFS = (1, 5, 10)
LIMIT = max(CUTOFFS)
NOT_IN_MEAN = {'livemcp-xl', 'popular'}  # one repeats livemcp's queries, and the other has this project's own queries
RESULTS = Path(__file__).parent / 'results' / 'search.json'

Search = Callable[[str], Awaitable[list[Tool]]]
Figures = dict[str, float]


class Result(NamedTuple):
    """What one search gives a model."""

    loaded: list[Tool]
    named: list[Tool]
    message: str


class Fallbacks(logging.Handler):
    """Counts the searches that fell back to words alone, which must not pass for the embedder's."""

    count = 0

    def emit(self, record: logging.LogRecord) -> None:
        self.count += 'by their words alone' in record.getMessage()


def full_name(tool: Tool) -> str:
    """Every system gets the server's name as a prefix, as it would behind any gateway."""
    return re.sub(r'[^A-Za-z0-9_.-]', '_', f'{tool.server}_{tool.name}' if tool.server else tool.name)


def document(tool: Tool) -> Document:
    return Document(
        name=full_name(tool),
        tool=tool.name,
        upstream=tool.server,
        description=tool.description,
        parameters=tool.input_schema,
        upstream_description=tool.server_description,
    )


async def indexed(dataset: Dataset, ranker: Ranker) -> tuple[list[list[Tool]], list[Index]]:
    servers = list(dataset.by_server().values())
    indexes = [await Index.build(map(document, tools)) for tools in servers]
    await ranker.prepare(indexes)
    return servers, indexes


async def gateway(dataset: Dataset, ranker: Ranker) -> Search:
    servers, indexes = await indexed(dataset, ranker)

    async def search(query: str) -> list[Tool]:
        return [servers[hit.segment][hit.position] for hit in islice(await ranker.rank([query], indexes), LIMIT)]

    return search


def pydantic_ai(dataset: Dataset, *, keywords_only: bool) -> Search:
    """Its search counts shared words, and asks the model for keywords. `keywords_only` drops a query's stop words."""
    by_name = {full_name(tool): tool for tool in dataset.tools}
    definitions = [
        ToolDefinition(name=name, description=tool.description, parameters_json_schema=tool.input_schema)
        for name, tool in by_name.items()
    ]

    async def search(query: str) -> list[Tool]:
        if keywords_only:
            query = ' '.join(word for word in re.findall(r'\w+', query) if f' {word.lower()}' not in STOP_TERMS)
        return [by_name[name] for name in keywords_search(None, [query], definitions)[:LIMIT]]

    return search


def fastmcp_tool(name: str, tool: Tool) -> FastMCPTool:
    return FastMCPTool(name=name, description=tool.description, parameters=tool.input_schema)


def fastmcp(dataset: Dataset, *, index_only: bool) -> Search:
    """The transform hashes its catalogue at each search; `index_only` leaves that out and times the scoring alone."""
    by_name = {full_name(tool): tool for tool in dataset.tools}
    tools = [fastmcp_tool(name, tool) for name, tool in by_name.items()]
    transform = BM25SearchTransform(max_results=LIMIT)

    async def search(query: str) -> list[Tool]:
        if index_only and transform._indexed_names:
            return [by_name[tools[position].name] for position in transform._index.query(query, LIMIT)]
        return [by_name[tool.name] for tool in await transform._search(tools, query)]

    return search


async def measure(dataset: Dataset, systems: dict[str, Search], fallbacks: Fallbacks) -> dict[str, Figures]:
    for search in systems.values():
        await search('warm up')
    queries = dataset.answerable
    times: dict[str, list[float]] = {name: [] for name in systems}
    found: dict[str, list[list[Tool]]] = {name: [] for name in systems}
    # The systems take turns, so that a busy spell of the machine slows all alike.
    for start in range(0, len(queries), 25):
        for name, search in systems.items():
            for query in queries[start : start + 25]:
                began = perf_counter()
                found[name].append(await search(query.text))
                times[name].append((perf_counter() - began) * 1000)
    if fallbacks.count:
        raise SystemExit('The embedder failed during the measurement.')
    return {
        name: {
            **{
                f'recall@{k}': 100 * fmean(q.recall(f[:k]) for q, f in zip(queries, found[name], strict=True))
                for k in CUTOFFS
            },
            'median_ms': median(times[name]),
            'p95_ms': quantiles(times[name], n=20)[-1],
        }
        for name in systems
    }


async def through_agent(dataset: Dataset, **options: Any) -> list[Result]:
    """For each answerable query, the answer of `search_tools` in a new run with `GatewaySearch(**options)`."""
    servers = {
        server: FastMCP(server, tools=[fastmcp_tool(tool.name, tool) for tool in tools])
        for server, tools in dataset.by_server().items()
    }
    answers: list[dict[str, Any]] = []

    def model(messages: list[Any], _: Any) -> ModelResponse:
        if len(messages) == 1:
            return ModelResponse([ToolCallPart('search_tools', {'queries': [messages[0].parts[-1].content]})])
        answers.append(messages[2].parts[0].content)
        return ModelResponse([TextPart('done')])

    agent = Agent(FunctionModel(model), toolsets=[GatewayToolset(servers)], capabilities=[GatewaySearch(**options)])
    async with agent:
        for query in dataset.answerable:
            await agent.run(query.text)
    by_name = {full_name(tool): tool for tool in dataset.tools}
    return [
        Result(
            [by_name[tool['name']] for tool in answer['discovered_tools']],
            [by_name[name] for name in re.findall(r'(?m)^- ([\w.-]+)', answer.get('message', '')) if name in by_name],
            answer.get('message', ''),
        )
        for answer in answers
    ]


async def through_rule(dataset: Dataset, ranker: Ranker) -> list[Result]:
    """The same by `shortlist` alone, naming each tool with eight words."""
    servers, indexes = await indexed(dataset, ranker)
    results: list[Result] = []
    for query in dataset.answerable:
        hits = list(islice(await ranker.rank([query.text], indexes), LIMIT + NAMED))
        loaded, tools = shortlist(hits, LIMIT, queries=1), [servers[hit.segment][hit.position] for hit in hits]
        named = tools[loaded:][:NAMED]
        lines = (f'- {full_name(tool)}: {" ".join(tool.description.split()[:8])}' for tool in named)
        results.append(Result(tools[:loaded], named, '\n'.join(lines)))
    return results


def prompt_figures(dataset: Dataset, results: Sequence[Result]) -> Figures:
    def characters(result: Result) -> int:
        definitions = [[full_name(tool), tool.description, tool.input_schema] for tool in result.loaded]
        return len(json.dumps(definitions, separators=(',', ':'), ensure_ascii=False)) + len(result.message)

    pairs = list(zip(dataset.answerable, results, strict=True))
    return {
        'loaded': fmean(len(result.loaded) for result in results),
        'right loaded': 100 * fmean(query.recall(result.loaded) for query, result in pairs),
        'or named': 100 * fmean(query.recall(result.loaded + result.named) for query, result in pairs),
        'characters': fmean(map(characters, results)),
    }


async def one_search(dataset: Dataset, embedders: dict[str, str | None], *, agent: bool) -> dict[str, Any]:
    """What one search adds to the prompt, and how often that has a right tool."""
    if agent:
        results = {'ten loaded': await through_agent(dataset, max_results=LIMIT)}
    else:
        search = await gateway(dataset, Ranker())
        results = {'ten loaded': [Result(await search(query.text), [], '') for query in dataset.answerable]}
    for name, embedder in embedders.items():
        if agent:
            results[name] = await through_agent(dataset, embedder=embedder)
        else:
            results[name] = await through_rule(dataset, Ranker(embedder))
    figures = {name: prompt_figures(dataset, found) for name, found in results.items()}
    through = 'search_tools' if agent else 'shortlist'
    show(f'one search, through {through}', figures)
    return {'through': through, 'systems': rounded(figures)}


def show(title: str, systems: dict[str, Figures]) -> None:
    print(f'\n{title:44}' + ''.join(f'{column:>13}' for column in next(iter(systems.values()))))
    for name, figures in systems.items():
        print(f'  {name:42}' + ''.join(f'{value:13.2f}' for value in figures.values()), flush=True)


def rounded(systems: dict[str, Figures]) -> dict[str, Figures]:
    return {name: {key: round(value, 2) for key, value in figures.items()} for name, figures in systems.items()}


async def run(
    datasets: list[Dataset], embedders: dict[str, str | None], fallbacks: Fallbacks, *, agent: bool
) -> dict[str, Any]:
    sets: dict[str, Any] = {}
    counted: list[dict[str, Figures]] = []
    for dataset in datasets:
        systems = {
            **{name: await gateway(dataset, Ranker(embedder)) for name, embedder in embedders.items()},
            'fastmcp bm25': fastmcp(dataset, index_only=False),
            'fastmcp bm25, scoring only': fastmcp(dataset, index_only=True),
            'pydantic-ai, keywords': pydantic_ai(dataset, keywords_only=True),
            'pydantic-ai, whole query': pydantic_ai(dataset, keywords_only=False),
        }
        figures = await measure(dataset, systems, fallbacks)
        sizes = {'tools': len(dataset.tools), 'servers': len(dataset.by_server()), 'queries': len(dataset.answerable)}
        show(f'{dataset.name} ({sizes["tools"]} tools, {sizes["servers"]} servers)', figures)
        sets[dataset.name] = {**sizes, 'systems': rounded(figures)}
        if dataset.name == 'popular':
            sets[dataset.name]['one search'] = await one_search(dataset, embedders, agent=agent)
        if dataset.name not in NOT_IN_MEAN:
            counted.append(figures)
    mean = {
        name: {f'recall@{k}': fmean(figures[name][f'recall@{k}'] for figures in counted) for k in CUTOFFS}
        for name in counted[0]
    }
    show('mean', mean)
    return {
        'machine': {'python': platform.python_version(), 'architecture': platform.machine(), 'cores': os.cpu_count()},
        'versions': {name: version(name) for name in ('pydantic-ai-slim', 'fastmcp')},
        'sets': sets,
        'mean': rounded(mean),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('data', type=Path, metavar='DATA_FOLDER', help='holds one folder for each set')
    parser.add_argument('--embedder', action='store_true', help="also measure with embedder='local'")
    parser.add_argument(
        '--no-agent', action='store_true', help='apply the rule for loading and naming without an agent'
    )
    parser.add_argument('--one-search', action='store_true', help='measure only that, and keep the other figures')
    parser.add_argument('--output', type=Path, default=RESULTS, help='where the figures go')
    arguments = parser.parse_args()
    datasets = load_all(arguments.data)
    if all(dataset.name in NOT_IN_MEAN for dataset in datasets):
        parser.error(f'{arguments.data} holds no set that counts towards the mean')
    fallbacks = Fallbacks()
    logger = logging.getLogger('pydantic_ai_mcp_gateway')
    logger.addHandler(fallbacks)
    logger.setLevel(logging.INFO)
    embedders: dict[str, str | None] = {'gateway': None, **({'gateway + local': 'local'} if arguments.embedder else {})}
    if arguments.one_search:
        results, popular = json.loads(RESULTS.read_text()), load(arguments.data / 'popular')
        results['sets']['popular']['one search'] = asyncio.run(
            one_search(popular, embedders, agent=not arguments.no_agent)
        )
    else:
        results = asyncio.run(run(datasets, embedders, fallbacks, agent=not arguments.no_agent))
    if fallbacks.count:
        raise SystemExit('The embedder failed during the measurement.')
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    arguments.output.write_text(json.dumps(results, indent=2) + '\n')


if __name__ == '__main__':
    main()
