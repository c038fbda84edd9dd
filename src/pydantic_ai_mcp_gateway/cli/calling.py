"""`call`."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

from . import terminal
from .options import AsJson, Common, ConfigFile, Switch, local_access, read

if TYPE_CHECKING:
    from ..caller import Caller

_DEFAULTS = Common()


async def call(
    config: ConfigFile,
    tool: str,
    /,
    *arguments: str,
    yes: Switch = False,
    common: Common = _DEFAULTS,
    as_json: AsJson = False,
) -> int:
    """Call one tool. Exit with 1 if it fails.

    Args:
        config: An MCP client's configuration file.
        tool: The tool's name, as `tools` prints it.
        arguments: KEY=VALUE pairs, which take their types from the tool's schema, or one JSON object.
        yes: Approve the call if it needs approval.
        common: The common options.
        as_json: Print JSON.
    """
    from mcp import types

    from ..core.approvals import Approval
    from ..core.calls import Call
    from ..errors import NotApprovedError, NotFoundError
    from .arguments import is_json, json_object, split_pairs, typed

    parsed, texts = (json_object(arguments[0]), {}) if is_json(arguments) else ({}, split_pairs(arguments))
    gateway = common.gateway(read(config, common.inputs))

    async def approve(*_: object) -> Caller:
        with terminal.paused():
            question = f'{tool} needs approval. Run it? [y/N] '
            if sys.stdin.isatty() and terminal.prompt(question).strip().lower() in ('y', 'yes'):
                return local_access(gateway).caller
        raise NotApprovedError(f'{tool} needs approval, so it has not run. Pass `--yes` to approve it.')

    async with gateway.held():
        with terminal.working('Starting') as show, terminal.without_warnings('Upstream'):

            async def show_sending(_: object) -> None:
                show(f'Calling {tool}')

            wanted = Call(
                name=tool,
                arguments=parsed,
                ask=approve,
                approval=Approval() if yes else None,
                before_send=show_sending,
            )
            try:
                access = local_access(gateway)  # One for both steps, so that both see the same definition.
                if texts:
                    found = await access.describe(tool)
                    wanted.arguments = typed(texts, tool, found.tool.definition().input_schema)
                result = await access.call(wanted)
            except NotFoundError as error:
                error.suggestions = await local_access(gateway).near_names(tool)
                raise
    if as_json:
        terminal.say_json(result.model_dump(mode='json', by_alias=True, exclude_none=True))
    elif not result.content and result.structured_content is not None:
        terminal.say_json(result.structured_content)
    else:
        for block in result.content:
            terminal.say(block.text if isinstance(block, types.TextContent) else f'[{block.type}: see `--json`]')
    return int(result.is_error)
