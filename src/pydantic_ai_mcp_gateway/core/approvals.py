"""What a person has agreed to, and whether that covers the call which is about to be sent.

A front only carries an `Approval` from the question to the answer. It decides nothing.
"""

from __future__ import annotations

import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Literal, cast

from pydantic import BaseModel, ConfigDict
from pydantic_core import to_json, to_jsonable_python

from .._utils import digest
from ..errors import NotApprovedError
from ..identity import Route, volatile
from ..identity.principal import is_application
from ..identity.redaction import is_secret_name
from ..identity.targets import ACCOUNT, Part, is_target_of_version_2, target_of
from .upstreams import RUN_UPSTREAMS
from .views import PermittedTool

_UNRECORDED = 'something of which no record was kept'
_TAG_LENGTH = 4


class Approval(BaseModel):
    """A record of the call that a person was asked about. It is stored in histories, so it holds digests, not values.

    A field that is `None` matches anything. So `Approval()` is a plain yes, such as `approved=True` gives.
    """

    model_config = ConfigDict(frozen=True)

    target: str | None = None
    """One digest of the user, the server and all that the request carries, less the parts whose tag is `None`."""

    tags: tuple[tuple[str, str | None], ...] = ()
    """The start of each part's own digest. It tells which has changed, and is too short to test a guessed password."""

    user: str | None = None
    """What version 2 of the record has in place of `target`."""

    tool: str | None = None
    definition: str | None = None
    arguments: str | None = None
    """A digest of the arguments that the person was shown.

    If it is `None`, the approval also covers the calls of other tools that a hook or a wrapper makes for this call.
    """

    fixed: tuple[tuple[str, str | None], ...] | None = None
    """The path and the digest of each value that the application sets.

    A value that may change has `None` as its digest.
    """

    deps: str | None = None
    """A digest of the run's `deps`. While they are equal, a hook is trusted to add the same."""

    added: str | None = None
    """A digest of what a hook had added to the call, if the person was asked after it had."""

    unrecorded: Literal['lost', 'never made'] | None = None
    """Set if a person has said yes, and neither the history nor the ledger says to what.

    A history that has come back whole shows that no record was made, as by version 0.1.0 or without `GatewaySearch`.
    """

    asked_again_for: tuple[str, ...] = ()
    """What had changed, if this is not the first question about the call."""


@dataclass(frozen=True)
class Question:
    """A request for a person's approval of one call."""

    tool: str

    arguments: dict[str, Any]
    """The arguments to show. Those that the application sets are left out, since they may be secret."""

    approval: Approval
    """What the person agrees to if they say yes."""


async def is_subject_to_approval(found: PermittedTool, arguments: dict[str, Any], agreed: Approval | None) -> bool:
    """Whether the call needs approval: by the upstream's rule, or because a hook or a wrapper has asked for one."""
    if agreed is not None and (agreed.tool == found.tool.name or agreed.unrecorded == 'lost'):
        return True
    return await found.view.policy.needs_approval(found.view.route.caller, found.tool, arguments)


async def open_question(
    found: PermittedTool, arguments: dict[str, Any], agreed: Approval | None, added: str | None = None
) -> Question | None:
    """The question to ask before these arguments are sent, or `None` if `agreed` already covers them.

    `added` is a digest of what hooks have added to the call.

    Raises:
        NotApprovedError: The person has been asked again already, and the same thing has changed once more.
    """
    name, route = found.tool.name, found.view.route
    now = Approval(
        tool=name,
        definition=digest_json(json.loads(found.tool.sent)),
        arguments=digest_json(shown_arguments(found, arguments)),
        added=added,
    )
    target, fixed = target_of(route), _by_path({it: arguments[it] for it in found.tool.fixed})
    changes: list[str] = []
    if agreed is not None:
        if agreed.unrecorded is not None and _may_have_changed(found, agreed):
            changes = [_UNRECORDED]
        elif agreed.tool == name or agreed.arguments is not None or agreed.added is not None:
            changes = [*changed_target(agreed, route), *_changed_call(agreed, now, fixed)]
        if not changes:
            return None
        if changed_twice := [it for it in changes if it in agreed.asked_again_for]:
            raise NotApprovedError(
                f'{name} has not run, because {changed_twice[0]} changed each time while the call waited for approval. '
                'Do not call it again. The application must keep that the same until the call has run, or declare it '
                f'in `volatile`{"" if route.principal.is_named else ", and for a credential pass a `user_id`"}.'
            )

    # Everything is resolved a second time. A value that differs, such as a timestamp, could otherwise never match.
    again = await route.again()
    left_out = _changing(target, target_of(again) if again.endpoint.failure is None else target, route)
    if not route.credentials.account:  # Nobody has signed in yet.
        left_out.add(ACCOUNT)
    fixed_again = _by_path(await found.view.policy.fixed_arguments(again.caller, found.tool))
    changing = _changing(fixed, fixed_again, route)
    record = {
        'target': _digest_of(target, left_out),
        'tags': tuple((words, None if words in left_out else _tag(part)) for words, part in target.items()),
        'fixed': tuple((path, None if path in changing else digest_json(fixed[path].value)) for path in sorted(fixed)),
        'asked_again_for': tuple(changes),
    }
    return Question(name, shown_arguments(found, arguments), now.model_copy(update=record))


async def final_arguments(found: PermittedTool, given: dict[str, Any]) -> dict[str, Any]:
    """The arguments that policy judges and the server gets: the caller's, repaired, with the fixed ones added."""
    fixed = await found.view.policy.fixed_arguments(found.view.route.caller, found.tool)
    return {**found.tool.arguments(given), **fixed}


def shown_arguments(found: PermittedTool, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments for a person, a log or a span. Those that the application sets may be secret, and are left out."""
    return {name: value for name, value in arguments.items() if name not in found.tool.fixed}


def digest_json(value: object) -> str:
    """A digest that is equal for equal JSON, in any order of keys, and after JavaScript has turned `1.0` into `1`."""

    def number(text: str) -> int | float:
        return int(it) if (it := float(text)).is_integer() else it

    text = to_json(value, fallback=str, bytes_mode='base64')
    return digest(json.dumps(json.loads(text, parse_float=number), sort_keys=True))


def _may_have_changed(found: PermittedTool, agreed: Approval) -> bool:
    """Whether the call may differ from the one that a person was asked about, where there is no record to compare."""
    route = found.view.route
    if agreed.unrecorded == 'never made' and not _has_parts_that_vary(found):
        return False
    return not is_application(route.caller) or route.credentials.account is not None


def _has_parts_that_vary(found: PermittedTool) -> bool:
    """Whether a function or a `with_headers` view may give a part of the call."""
    route = found.view.route
    upstreams = route.caller.run[RUN_UPSTREAMS]
    assert upstreams is not None
    override = (route.upstream.tools or {}).get(found.tool.tool)
    return (
        bool(route.caller.headers)
        or route.resolved.is_from_function
        or route.resolved.has_header_function
        or upstreams.routers[route.name].is_personal
        or callable(override and override.arguments)
    )


def _by_path(fixed: Mapping[str, Any], prefix: str = '') -> dict[str, Part]:
    """Each fixed value by its path, so that one random value in an object leaves the rest of it covered."""
    parts: dict[str, Part] = {}
    for name, value in to_jsonable_python(fixed, fallback=str).items():
        if isinstance(value, dict) and value:
            parts |= _by_path(cast(dict[str, Any], value), f'{prefix}{name}.')
        else:
            parts[f'{prefix}{name}'] = Part(name, cast(object, value))
    return parts


def _changing(parts: Mapping[str, Part], again: Mapping[str, Part], route: Route) -> set[str]:
    """The parts that are volatile, are the run's ID, or differ each time that they are asked for."""
    is_named, run_id = route.principal.is_named, route.caller.run_id
    names = volatile.names(route.caller.volatile, with_credentials=is_named)
    changing: set[str] = set()
    for key, part in parts.items():
        may_name_the_user = not is_named and is_secret_name(part.name)
        has_changed = again.get(key, part) != part and not may_name_the_user
        if has_changed or part.name.lower() in names or (run_id is not None and part.value == run_id):
            changing.add(key)
    return changing - {'the user', 'the tenant', ACCOUNT}


def _digest_of(target: Mapping[str, Part], left_out: Collection[str]) -> str:
    return digest(sorted((words, digest(part.value)) for words, part in target.items() if words not in left_out))


def _tag(part: Part) -> str:
    return digest(part.value)[:_TAG_LENGTH]


def changed_target(agreed: Approval, route: Route) -> list[str]:
    """How the user, the server and the request differ from those that were approved, in words."""
    if agreed.target is None:
        return [] if agreed.user is None or is_target_of_version_2(route, agreed.user) else ['the user or their server']
    target = target_of(route)
    before, now = dict(agreed.tags), {words: _tag(part) for words, part in target.items()}
    left_out = [words for words, tag in agreed.tags if tag is None]
    if agreed.target == _digest_of(target, left_out):
        return []
    changed = [words for words in before | now if words not in left_out and before.get(words) != now.get(words)]
    return changed or ['the user or their server']


def _changed_call(agreed: Approval, now: Approval, fixed: Mapping[str, Part]) -> list[str]:
    """How the tool and its arguments differ from those that were approved, in words."""
    parts = (
        ('the tool', agreed.tool, now.tool),
        ("the tool's definition", agreed.definition, now.definition),
        ('the arguments', agreed.arguments, now.arguments),
        ('what a hook or a wrapper adds', agreed.added, now.added),
    )
    changes = [what for what, before, after in parts if before not in (None, after)]
    if agreed.fixed is not None:
        before, after = dict(agreed.fixed), {path: digest_json(part.value) for path, part in fixed.items()}
        paths = [it for it in before.keys() | after.keys() if before.get(it, '') not in (None, after.get(it))]
        changes += [f'the fixed argument {name!r}' for name in sorted({it.partition('.')[0] for it in paths})]
    return changes
