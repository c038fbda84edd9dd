"""`lock`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from .._utils import gather
from . import terminal
from .explore import list_each
from .options import AsJson, ConfigFile, Inputs, Switch, local_access, read

if TYPE_CHECKING:
    from ..catalog import Lock
    from ..core.views import ToolView


async def lock(
    config: ConfigFile,
    /,
    *,
    path: Annotated[Path | None, Parameter(name='--lock')] = None,
    check: Switch = False,
    inputs: Inputs = (),
    as_json: AsJson = False,
) -> int:
    """Write each tool's definition, and each server's instructions, to a lock file.

    Args:
        config: An MCP client's configuration file.
        path: The lock file. For `mcp.json` the default is `mcp.lock.json` beside it.
        check: Write nothing. Show how the servers differ from the file, and exit with 1 if they do.
        inputs: The inputs.
        as_json: Print JSON.
    """
    from ..catalog import Lock
    from ..core.gateway import Gateway
    from ..errors import ConfigurationError, GatewayError
    from .accounts import with_sign_in

    gateway = Gateway(with_sign_in(read(config, inputs, on_error='raise')))
    path = path or config.with_name(f'{config.stem}.lock.json')
    if path.resolve() == config.resolve():
        raise ConfigurationError('`--lock` names the configuration file itself. Give another path.')
    if path.is_dir():
        example = path / 'mcp.lock.json'
        raise ConfigurationError(f'`--lock` names the folder {path}, and not a file. Give a path such as {example}.')
    locked = Lock.read(path) if check else None
    async with gateway.held():
        listings = {name: listed for name, (listed, _) in (await list_each(gateway)).items()}
        views = [view for listed in listings.values() if not listed.outages for view in listed.views]
        texts = await gather([local_access(gateway).read_instructions(view) for view in views])
    if down := [name for name, listed in listings.items() if listed.outages]:
        asked = ''.join(f' {it}' for name in down for it in listings[name].outages if it.code == 'sign_in_required')
        raise GatewayError(
            f'The tools of {", ".join(map(repr, down))} are unknown, so {path} was left as it is.{asked}'
        )
    current = Lock.of(
        {view.upstream: await view.tools(view.listing.all_tools) for view in views},
        {view.upstream: text for view, text in zip(views, texts, strict=True) if text},
    )
    count = sum(map(len, current.upstreams.values()))
    changes = [] if locked is None else list(locked.differences(current))
    if locked is None:
        _refuse_to_lose_tools(path, current, [view.upstream for view in views if not view.listing.is_complete])
        current.write(path)
        _warn_of_credentials(path, current, views)
    if as_json:
        found = [dict(zip(('upstream', 'tool', 'change', 'diff'), change, strict=True)) for change in changes]
        terminal.say_json({'path': str(path), 'tool_count': count, 'differences': found})
    elif changes:
        for upstream, tool, change, lines in changes:
            terminal.say('\n'.join([f'{change.capitalize()}: {tool!r} of {upstream!r}', *lines, '']))
        terminal.say(f'{path} is out of date. If these changes are right, run `lock` without `--check`.')
    else:
        terminal.say(f'{"Checked" if check else "Locked"} {count} tool{"s" * (count != 1)} in {path}.')
    return int(bool(changes))


def _refuse_to_lose_tools(path: Path, current: Lock, incomplete: list[str]) -> None:
    """Raise if the file has tools that may only be on a page which an upstream failed to send."""
    from ..catalog import Lock
    from ..errors import ConfigurationError, GatewayError

    try:
        before = Lock.read(path).upstreams
    except ConfigurationError:  # A file that is missing or damaged has nothing to lose.
        return
    if shorter := [name for name in incomplete if set(before.get(name, ())) - set(current.upstreams[name])]:
        raise GatewayError(
            f'The list of {", ".join(map(repr, shorter))} broke off without some of its locked tools, so {path} was '
            'left as it is. Try again, or delete the file to lock the shorter list.'
        )


def _warn_of_credentials(path: Path, written: Lock, views: list[ToolView]) -> None:
    """The file is meant to be committed. A list has its tokens blanked, but not all else that may be a credential."""
    echoing: list[str] = []
    for view in views:
        text = json.dumps([written.upstreams[view.upstream], (written.instructions or {}).get(view.upstream)])
        if view.route.credentials.redact(text) != text:
            echoing.append(repr(view.upstream))
    if echoing:
        terminal.note(
            f'Warning: {path} seems to hold a credential, which {", ".join(echoing)} repeated in a tool or in '
            'instructions. Read the file before you commit it.'
        )
