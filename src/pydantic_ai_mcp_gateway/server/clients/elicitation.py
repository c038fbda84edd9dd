"""What the gateway itself asks of a client's user: to approve a call, or to sign in."""

from __future__ import annotations

import asyncio
import json
from typing import Any, cast

from mcp import types

from ..._utils import printable
from ...caller import Caller
from ...core.approvals import Question
from ...errors import NotApprovedError
from .inbound import has_expired
from .questions import Channel

_MAX_SHOWN_FOR_APPROVAL = 20_000
_TEXT_LENGTHS = (_MAX_SHOWN_FOR_APPROVAL, 10_000, 4_000, 1_000)
"""The lengths to which long texts are shortened, in turn, until the arguments fit."""

_SIGN_IN_WAIT, _SIGN_IN_POLL = 120.0, 0.25


async def approve(channel: Channel, question: Question) -> Caller:
    """Raise unless the user agrees. Return the caller as of then, whose upstreams may have changed too."""
    shown = _shown(question)
    name, changes = question.tool, question.approval.asked_again_for
    reason = f' This has changed since you were asked: {", ".join(changes)}.' if changes else ''
    form = types.ElicitRequestFormParams(
        message=f'Allow this call of {name}?{reason}\n{shown}', requested_schema={'type': 'object', 'properties': {}}
    )
    answer = await channel.ask(types.ElicitRequest(params=form))
    if not isinstance(answer, types.ElicitResult):
        raise NotApprovedError(
            f'{name} needs approval, and this client cannot ask for it. It has not run. '
            'The user needs a client that supports MCP elicitation.'
        )
    if answer.action != 'accept':
        raise NotApprovedError(f'The user did not approve the call of {name}. It has not run.')
    if has_expired(channel.access.caller):
        raise NotApprovedError(f'The access token expired during the approval, so {name} has not run. Call it again.')
    return _after_the_wait(channel)


async def sign_in(channel: Channel, upstream: str, link: dict[str, str]) -> bool:
    """Send the user to the link. Their consent says only that they have opened it, so then wait for the tokens."""
    before, _ = await channel.access.sign_ins.account(upstream)
    page = types.ElicitRequestURLParams(message=link['message'], url=link['url'])
    answer = await channel.ask(types.ElicitRequest(params=page))
    accepted = isinstance(answer, types.ElicitResult) and answer.action == 'accept'
    for _ in range(int(_SIGN_IN_WAIT / _SIGN_IN_POLL) if accepted else 0):
        channel.access = channel.access.afresh()
        account, is_usable = await channel.access.sign_ins.account(upstream)
        if is_usable and account not in (before, ''):
            return not has_expired(_after_the_wait(channel))
        await asyncio.sleep(_SIGN_IN_POLL)
    return False


def _shown(question: Question) -> str:
    """Every argument, at every depth. Only the middle of a long text may be left out."""
    for length in _TEXT_LENGTHS:
        arguments = _shortened(question.arguments, length)
        shown = printable(json.dumps(arguments, indent=2, ensure_ascii=False), keep='\n')
        if len(shown) <= _MAX_SHOWN_FOR_APPROVAL:
            return shown
    raise NotApprovedError(
        f'{question.tool} needs approval, and its arguments are too many to show to the user. It has not run. '
        'Split it into smaller calls.'
    )


def _shortened(value: Any, length: int) -> Any:
    if isinstance(value, dict):
        return {key: _shortened(item, length) for key, item in cast(dict[str, Any], value).items()}
    if isinstance(value, list):
        return [_shortened(item, length) for item in cast(list[Any], value)]
    if isinstance(value, str) and len(value) > length:
        return f'{value[: length // 2]}[{len(value) - length:,} characters not shown]{value[-length // 2 :]}'
    return value


def _after_the_wait(channel: Channel) -> Caller:
    channel.access = channel.access.as_a_new_run()
    return channel.access.caller
