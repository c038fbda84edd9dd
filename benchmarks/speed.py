"""Measures speed and memory side by side, and holds the figures against the targets. `make bench` runs it."""

import argparse
import asyncio
import json
import logging
import multiprocessing
import os
import platform
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path

from benchmarks import datasets, runs, scale, search_quality, served, upstreams
from pydantic_ai_mcp_gateway.search import Ranker

RESULTS = Path(__file__).parent / 'results' / 'speed.json'
PARTS = ('runs', 'concurrent', 'served', 'users', 'indexing', 'query', 'definitions')


async def query_latency(dataset: datasets.Dataset) -> dict:
    systems = {
        'gateway': await search_quality.gateway(dataset, Ranker()),
        'FastMCP BM25': search_quality.fastmcp(dataset, index_only=False),
        'FastMCP BM25, scoring only': search_quality.fastmcp(dataset, index_only=True),
    }
    figures = await search_quality.measure(dataset, systems, search_quality.Fallbacks())
    return {name: {'median_ms': it['median_ms']} for name, it in figures.items()}


def measure(part: str, arguments: argparse.Namespace) -> dict | None:
    logging.getLogger('fastmcp').setLevel(logging.ERROR)
    if part in ('query', 'definitions'):
        if arguments.data is None:
            return None
        work, name = (query_latency, 'livemcp-xl') if part == 'query' else (scale.definitions_sent, 'livemcp')
        return asyncio.run(work(datasets.load(arguments.data / name)))
    sizes = {'runs': (50, 500), 'indexing': (250, 2_500)}.get(part, (50,))
    with upstreams.start('fleet', *sizes) as origin:
        work = {
            'runs': lambda: runs.single_runs(origin, arguments.rounds),
            'concurrent': lambda: runs.concurrent_runs(origin, 3),
            'served': lambda: served.calls(origin, arguments.peer, arguments.rounds),
            'users': lambda: scale.idle_users(origin),
            'indexing': lambda: scale.indexing(origin),
        }
        return asyncio.run(work[part]())


# The part, what is measured, the two figures whose ratio it is, and the target.
RATIOS = [
    ('runs', 'median_ms', 'gateway, returning user', 'floor', '<=', 1.3),
    ('runs', 'median_ms', 'gateway, returning user, 10,000 tools', 'floor, 10,000 tools', '<=', 1.3),
    ('runs', 'median_ms', 'gateway, new user, shared catalogue', 'floor', '<=', 2),
    ('runs', 'median_ms', 'MCPToolset(headers=func)', 'gateway, new user', '>=', 3),
    ('concurrent', 'runs_per_second', 'gateway, returning users', 'the same with tools=', '>=', 5),
    ('concurrent', 'runs_per_second', 'gateway, shared catalogue', 'the same with tools=', '>=', 5),
    ('served', 'median_ms', 'gateway', 'direct', '<=', 3),
    ('query', 'median_ms', 'FastMCP BM25', 'gateway', '>=', 20),
]


def show(part: str, figures: dict) -> None:
    print(f'\n{part}')
    for name, value in figures.items():
        cells = value if isinstance(value, dict) else {'': value}
        print(f'  {name:40}' + '   '.join(f'{number:9.2f} {unit}' for unit, number in cells.items()), flush=True)
    for _, unit, one, other, relation, target in (ratio for ratio in RATIOS if ratio[0] == part):
        ratio = figures[one][unit] / figures[other][unit]
        verdict = 'met' if (ratio <= target if relation == '<=' else ratio >= target) else 'MISSED'
        print(f'  {one} / {other} = {ratio:.2f}; target {relation} {target}: {verdict}')


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--data', type=Path, help='the folder of tool-search sets')
    parser.add_argument('--peer', help='a Python that has fastmcp-gateway')
    parser.add_argument('--rounds', type=int, default=10)
    parser.add_argument(
        '--only', nargs='+', choices=PARTS, help='measure these parts, and keep the saved figures of the rest'
    )
    arguments = parser.parse_args()
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    results |= {
        'machine': {'python': platform.python_version(), 'architecture': platform.machine(), 'cores': os.cpu_count()},
        'versions': {name: version(name) for name in ('pydantic-ai-slim', 'fastmcp', 'mcp')},
    }
    for part in arguments.only or PARTS:
        # A process for each part, or memory that one part has freed would hide what the next one takes.
        with ProcessPoolExecutor(1, multiprocessing.get_context('spawn')) as process:
            figures = process.submit(measure, part, arguments).result()
        if figures is None:
            print(f'\n{part}: left out, because it needs --data')
        else:
            results[part] = figures
            show(part, figures)
    rounded = json.loads(json.dumps(results), parse_float=lambda number: round(float(number), 2))
    RESULTS.write_text(json.dumps(rounded, indent=2) + '\n')


if __name__ == '__main__':
    main()
