"""`tools`."""

from __future__ import annotations

import json
from collections.abc import Collection
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING, Any

from . import terminal
from .explore import exit_code, list_each, note_sign_ins, one_line_description
from .options import AsJson, Common, ConfigFile, local_access, read

if TYPE_CHECKING:
    from ..catalog import CatalogTool
    from ..core.gateway import Gateway
    from ..errors import UpstreamError

_DEFAULTS = Common()


async def tools(
    config: ConfigFile, name: str | None = None, /, *, common: Common = _DEFAULTS, as_json: AsJson = False
) -> int:
    """List every tool, or show some with their parameters. Exit with 1 if a server could not be asked.

    Args:
        config: An MCP client's configuration file.
        name: The tools to show with their parameters: a name, a part of one, or a glob.
        common: The common options.
        as_json: Print JSON.
    """
    from ..errors import ConfigurationError

    if name is not None and not name.strip():
        raise ConfigurationError("The name is empty. Give a tool's name or a part of one, or leave it out.")
    gateway = common.gateway(read(config, common.inputs))
    async with gateway.held():
        found, outages = await (_list(gateway) if name is None else _find(gateway, name))
    if as_json:
        terminal.say_json([_as_json(tool, with_parameters=name is not None) for tool in found])
    elif name is None:
        terminal.table(
            ['Tool', 'Description'], [(tool.name, one_line_description(tool.definition())) for tool in found]
        )
    else:
        for position, tool in enumerate(found):
            _show(tool, is_first=not position)
    return exit_code(outages)


async def _list(
    gateway: Gateway, among: Collection[str] | None = None
) -> tuple[list[CatalogTool], list[UpstreamError]]:
    listings = [listed for listed, _ in (await list_each(gateway, among)).values()]
    found = [tool for listed in listings for view in listed.views for tool in await view.tools()]
    return found, [error for listed in listings for error in listed.outages]


async def _find(gateway: Gateway, name: str) -> tuple[list[CatalogTool], list[UpstreamError]]:
    """The tool of this very name, for which only its own server is asked, or else all that match."""
    from ..core.search.searching import closest
    from ..errors import NotFoundError

    owners = (await local_access(gateway).upstreams()).names.owners(name)
    found, outages = await _list(gateway, owners)
    if exact := [tool for tool in found if tool.name == name]:
        return exact, outages
    more, more_outages = await _list(gateway, [other for other in gateway.fixed_upstreams if other not in owners])
    found, outages = found + more, outages + more_outages
    pattern = name.lower() if any(char in name for char in '*?[') else f'*{name.lower()}*'
    if matches := [it for it in found if any(fnmatchcase(own.lower(), pattern) for own in (it.name, it.tool))]:
        return matches, outages
    note_sign_ins(outages)
    by_own_name = {tool.tool: tool.name for tool in found}
    near = closest(name[:100], [*by_own_name, *(tool.name for tool in found)])
    among = ' among the servers that answered' if outages else ''
    remedy = '' if near else ' Leave the name out to list them all.'
    suggestions = list(dict.fromkeys(by_own_name.get(it, it) for it in near))
    raise NotFoundError(f'No tool matches {name[:100]!r}{among}.{remedy}', suggestions)


def _as_json(tool: CatalogTool, *, with_parameters: bool) -> dict[str, Any]:
    from pydantic_core import from_json

    from .parameters import parameters_of

    definition = from_json(tool.usable) | {'name': tool.name, 'upstream': tool.upstream, 'tool': tool.tool}
    if with_parameters:
        definition['parameters'] = [it.as_json() for it in parameters_of(definition['inputSchema'])]
    return definition


def _show(tool: CatalogTool, *, is_first: bool) -> None:
    from .parameters import parameters_of

    definition = tool.for_client()
    description = [f'  {line}'.rstrip() for line in (definition.get('description') or '').strip().splitlines()]
    terminal.say('\n'.join([*([] if is_first else ['']), tool.name, *description, '']))
    rows = [
        (
            it.name,
            it.type,
            'yes' if it.required else 'no',
            json.dumps(it.notes['default'], ensure_ascii=False) if 'default' in it.notes else '',
            ' '.join(it.notes.get('description', '').split()),
        )
        for it in parameters_of(definition['inputSchema'])
    ]
    if rows:
        terminal.table(['Parameter', 'Type', 'Required', 'Default', 'Description'], rows)
    else:
        terminal.say('It has no parameters.')
