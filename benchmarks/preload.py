"""What `GatewaySearch(preload=True)` puts into the first model request, for real messages and for small talk."""

import json
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from fastmcp import FastMCP
from pydantic_ai import Agent, ModelResponse, TextPart
from pydantic_ai.models.function import FunctionModel

from benchmarks import datasets
from benchmarks.search_quality import fastmcp_tool
from pydantic_ai_mcp_gateway import GatewaySearch, GatewayToolset
from pydantic_ai_mcp_gateway.agent.discovery.preload import GuessedToolsPart

# Model-written. None of them needs a tool.
SMALL_TALK = (
    'Hi!',
    'Good morning.',
    'How are you today?',
    'Thanks!',
    'Thank you, that was helpful.',
    'Great, that works.',
    'OK',
    'Never mind.',
    'Sorry, I was away for a moment.',
    'What can you do?',
    'Who are you?',
    'Tell me a joke.',
    'Can you explain that again, more simply?',
    'That is not what I meant.',
    'I had a long day at work.',
    'What do you think?',
    'Sounds good to me.',
    'Have a nice weekend!',
    'See you tomorrow.',
    'Bye.',
)


class FirstRequest(NamedTuple):
    tools: list[datasets.Tool]
    characters: int
    """Of those tools' definitions as compact JSON, and of the names and few words in the note."""


async def first_requests(dataset: datasets.Dataset, messages: list[str]) -> list[FirstRequest]:
    """Each message starts a new run. The lists are at hand, so the time limit for them plays no part."""
    by_upstream = {server or 'server': tools for server, tools in dataset.by_server().items()}
    gateway = GatewayToolset(
        {name: FastMCP(tools=[fastmcp_tool(it.name, it) for it in tools]) for name, tools in by_upstream.items()}
    )
    loaded, requests = [], []

    def model(history, info) -> ModelResponse:
        loaded[:] = [it for it in info.function_tools if it.name != 'search_tools']
        return ModelResponse([TextPart('done')])

    async with Agent(FunctionModel(model), toolsets=[gateway], capabilities=[GatewaySearch(preload=True)]) as agent:
        own_names = {(upstream, tool.name): tool for upstream, tools in by_upstream.items() for tool in tools}
        by_name = {it.name: own_names[it.upstream, it.tool] for it in await gateway.list_tools()}
        for message in messages:
            parts = (await agent.run(message)).all_messages()[0].parts
            added = [part.content for part in parts if isinstance(part, GuessedToolsPart)]
            for it in loaded:
                definition = [it.name, it.description, it.parameters_json_schema]
                added.append(json.dumps(definition, separators=(',', ':'), ensure_ascii=False))
            requests.append(FirstRequest([by_name[it.name] for it in loaded], sum(map(len, added))))
    return requests


def costs(requests: list[FirstRequest]) -> dict[str, float]:
    return {
        'messages': len(requests),
        'percent_that_load': 100 * fmean(bool(it.tools) for it in requests),
        'tools': fmean(len(it.tools) for it in requests),
        'characters': fmean(it.characters for it in requests),
    }


async def measure(data: Path) -> dict:
    figures = {}
    for name in ('bfcl-live', 'metatool', 'popular'):
        dataset = datasets.load(data / name)
        requests = await first_requests(dataset, [query.text for query in dataset.answerable])
        right = [query.recall(it.tools) > 0 for query, it in zip(dataset.answerable, requests, strict=True)]
        figures[name] = costs(requests) | {'percent_right': 100 * fmean(right)}
    figures['small talk, on popular'] = costs(await first_requests(datasets.load(data / 'popular'), list(SMALL_TALK)))
    return figures
