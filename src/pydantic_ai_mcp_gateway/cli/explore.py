"""`check` and `search`, and what the other commands share with them."""

from __future__ import annotations

import time
from collections.abc import Collection
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from .._utils import gather
from . import terminal
from .options import AsJson, Common, ConfigFile, local_access, read

if TYPE_CHECKING:
    from mcp import types

    from ..config import Config
    from ..core.gateway import Gateway
    from ..core.views import ViewsAndOutages
    from ..errors import UpstreamError

_DEFAULTS = Common()


async def list_each(
    gateway: Gateway, among: Collection[str] | None = None, *, fresh: bool = False
) -> dict[str, tuple[ViewsAndOutages, float]]:
    """Each upstream's tools and the seconds that they took, with progress on a terminal.

    An upstream that turns out to be this gateway itself is left out, unless there is no other.
    """
    names = list(gateway.fixed_upstreams if among is None else among)
    pending = names.copy()
    with terminal.working('Starting') as show:

        async def list_one(name: str) -> tuple[ViewsAndOutages, float]:
            started = time.perf_counter()
            found = await local_access(gateway).list_tools([name], fresh=fresh)
            pending.remove(name)
            show(f'Waiting for {", ".join(pending)}' if pending else 'Closing')
            return found, time.perf_counter() - started

        show(f'Waiting for {", ".join(pending)}')
        async with gateway.held():
            results = await gather([list_one(name) for name in names])
    listings = dict(zip(names, results, strict=True))
    return {name: it for name, it in listings.items() if not any(map(_is_loop, it[0].outages))} or listings


async def check(config: ConfigFile, /, *, common: Common = _DEFAULTS, as_json: AsJson = False) -> int:
    """Reach each server and report on it. Exit with 1 if any fails."""
    from .loops import STARTS_ITSELF

    loaded = read(config, common.inputs)
    gateway = common.gateway(loaded)
    with terminal.without_warnings('Upstream', 'Left out', 'Withheld'):
        listings = await list_each(gateway, fresh=True)
    reports: dict[str, dict[str, Any]] = {}
    for name, status in gateway.status().items():
        if name not in listings:
            loaded.skipped[name] = STARTS_ITSELF
            continue
        listed, seconds = listings[name]
        size = sum([len(tool.usable) for view in listed.views for tool in await view.tools()])
        error = str(listed.outages[0]) if listed.outages else None
        facts = {
            'state': 'ready' if not error else 'sign in' if listed.outages[0].code == 'sign_in_required' else 'down',
            'last_error': error,
            'seconds': round(seconds, 3),
            'bytes': size,
        }
        reports[name] = asdict(status) | facts
    if as_json:
        terminal.say_json(
            {'upstreams': reports, 'skipped': loaded.skipped} | ({'errors': loaded.errors} if loaded.errors else {})
        )
    else:
        _print_reports(reports, loaded)
    return int(bool(loaded.errors) or any(report['last_error'] for report in reports.values()))


async def search(
    config: ConfigFile,
    /,
    *query: str,
    limit: int = 10,
    embedder: str | None = None,
    common: Common = _DEFAULTS,
    as_json: AsJson = False,
) -> int:
    """Rank the tools for a query. Exit with 1 if a server could not be asked.

    Args:
        config: An MCP client's configuration file.
        query: What the tools should do, or a tool's name.
        limit: The most tools to show.
        embedder: Rank by meaning too: `local`, `local:FOLDER`, or the name of a PydanticAI embedding model.
        common: The common options.
        as_json: Print JSON.
    """
    from ..core.search.page import ResultPage
    from ..errors import ConfigurationError
    from ..limits import check_number
    from ..search import Ranker

    if not ''.join(query).strip():
        raise ConfigurationError('There is nothing to search for. Say what the tools should do, after the file.')
    check_number('--limit', limit, whole=True)
    gateway = common.gateway(read(config, common.inputs))
    ranker = Ranker(embedder)
    async with gateway.held():
        with terminal.working('Listing tools') as show:
            page, access = ResultPage(limit=limit), local_access(gateway)
            result = await access.search([' '.join(query)], page, ranker, current=True, on_embedding=show)
    found, outages = result.tools, result.outages
    if as_json:
        terminal.say_json([asdict(item.as_match()) for item in found])
    elif found:
        rows = [(item.tool.name, f'{item.score:.2f}', one_line_description(item.tool.definition())) for item in found]
        terminal.table(['Tool', 'Score', 'Description'], rows, numbers=['Score'])
    else:
        terminal.note('No tool matched.')
    return exit_code(outages)


def exit_code(outages: list[UpstreamError]) -> int:
    """1 if a server could not be asked, or else 0. It also prints which servers need a sign-in."""
    note_sign_ins(outages)
    return int(not all(map(_is_loop, outages)))


def note_sign_ins(outages: list[UpstreamError]) -> None:
    """Print a warning for each needed sign-in. Other failures have been logged already, and these have not."""
    for error in outages:
        if error.code == 'sign_in_required':
            terminal.note(f'Warning: {error}')


def _is_loop(error: UpstreamError) -> bool:
    from ..config.ancestry import LoopError

    return isinstance(error, LoopError)


def _print_reports(reports: dict[str, dict[str, Any]], config: Config) -> None:
    rows = [
        (name, it['state'], '', '', f'{it["seconds"]:.1f} s', '')
        if it['last_error']
        else (
            name,
            it['state'],
            it['protocol_version'] or '',
            str(it['tool_count']),
            f'{it["seconds"]:.1f} s',
            f'{it["bytes"] / 1000:.1f} kB',
        )
        for name, it in reports.items()
    ]
    rows += [(name, 'bad entry', '', '', '', '') for name in config.errors]
    columns = ['Upstream', 'State', 'Protocol', 'Tools', 'Time', 'Definitions']
    terminal.table(columns, rows, numbers=columns[3:])
    remarks = [f'Skipped {name!r}: {why}.' for name, why in config.skipped.items()]
    for name, report in reports.items():
        remarks += [f'Left out {tool!r} of {name!r}: {why}.' for tool, why in report['left_out'].items()]
    remarks += [report['last_error'].replace('\n', '\n  ') for report in reports.values() if report['last_error']]
    if remarks:
        terminal.say('\n' + '\n'.join(remarks))


def one_line_description(definition: types.Tool) -> str:
    """The start of a tool's description, on one line."""
    text = ' '.join((definition.description or '').split())
    return text if len(text) <= 100 else f'{text[:99]}…'
