"""What chooses where a call goes and for whom, apart from its arguments. An approval covers all of it."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from urllib.parse import parse_qsl

from fastmcp.client.transports import StdioTransport
from mcp.client.oauth import UserAuth

from .._utils import digest
from . import keys, volatile
from .credentials import Opaque
from .route import Route

ACCOUNT = 'the signed-in account'

_CREDENTIAL_IN_TEXT = re.compile(r'(://[^/\s:@]*):[^/\s@]+(?=@)|\b(?:Bearer|Basic) [\w+/=~.-]+')
_VALUE_IN_A_QUERY = re.compile(r'[?&][\w.-]+(=[^&#\s]*)')
_MAX_TRIES = 50_000


class Part(NamedTuple):
    """One value that chooses what a call does."""

    name: str
    """The name by which it can be declared volatile, if it has one."""

    value: object


def target_of(route: Route) -> dict[str, Part]:
    """The user, the server and what a request carries, less the volatile values. The keys are for people to read."""
    principal, endpoint, request = route.principal, route.endpoint, route.credentials
    parts = {
        'the user': Part('', keys.name_key(principal)),
        'the tenant': Part('', principal.tenant),
        "the server's address": Part('', endpoint.url),
        ACCOUNT: Part('', request.account),
    }
    # Without a name, even a header that the server does not get may be all that tells two users apart.
    headers = request.headers if principal.is_named else request.withheld | request.headers
    parts |= {f'the header {name!r}': Part(name, value) for name, value in headers.items()}
    parts |= {f'the variable {name!r}': Part(name, value) for name, value in request.env.items()}
    query = parse_qsl(endpoint.query, keep_blank_values=True)
    for name, _ in query:
        parts[f'the query key {name!r}'] = Part(name, [value for key, value in query if key == name])
    if isinstance(transport := endpoint.transport, StdioTransport):
        parts["the server's address"] = Part('', (transport.command, transport.cwd))
        for place, (name, _) in enumerate(volatile.named_arguments(transport.args)):
            parts[f'argument {place + 1} of the command line'] = Part(name, transport.args[place])
    if not principal.is_named:
        parts['the `auth` of a user without a name'] = Part('auth', _state_of_auth(route))

    changing = volatile.names(route.caller.volatile, with_credentials=principal.is_named)
    return {words: part for words, part in parts.items() if part.name.lower() not in changing}


def _state_of_auth(route: Route) -> object:
    """As much of the auth object as can be compared between processes."""
    request = route.credentials
    if isinstance(request.auth, UserAuth):
        return request.auth.user_id, request.auth.account
    return None if isinstance(request.fingerprint, Opaque) else request.fingerprint


def is_target_of_version_2(route: Route, recorded: str) -> bool:
    """Whether a pause record of version 2 was made for this user and server.

    It has one digest, of the parts that were taken by their names to choose something. Which those were is not
    recorded, so the choices are tried, the likeliest first. If none fits, the user is asked again.
    """
    principal, endpoint = route.principal, route.endpoint
    server: list[list[Sequence[object]]] = [[(endpoint.url,)]]
    if isinstance(transport := endpoint.transport, StdioTransport):
        server.append([(transport.command,)])
        for given in transport.args:
            server.append([*((it,) for it in _spellings(given)), (), (given.partition('=')[0],)])
        server.append([(transport.cwd,)])
    for name, value in (*parse_qsl(endpoint.query, keep_blank_values=True), *sorted(route.resolved.env.items())):
        server.append([*([(name, it)] for it in (_spellings(value) if value else [value])), ()])
    is_by_identity = principal.source == 'identity'
    sent = [] if is_by_identity else sorted(route.credentials.headers.items())
    headers: list[list[Sequence[object]]] = [[(), (f'{name}: {value}',)] for name, value in sent]

    for choice in itertools.islice(_choices([*server, *headers]), _MAX_TRIES):
        address = list(itertools.chain(*choice[: len(server)]))
        naming = list(itertools.chain(*choice[len(server) :]))
        parts = address if is_by_identity else [principal.issuer, *address, naming]
        if digest(principal.name, *parts) == recorded:
            return True
    return False


def _spellings(text: str) -> list[str]:
    """The text without a password or a bearer token, and then also without each value of a query in it."""
    text = _CREDENTIAL_IN_TEXT.sub(r'\1', text)
    return [text, *(text[: value.start(1)] + text[value.end(1) :] for value in _VALUE_IN_A_QUERY.finditer(text))]


def _choices(options: list[list[Sequence[object]]]) -> Iterator[tuple[Sequence[object], ...]]:
    """Each way to choose one of every list of options, by how many of the choices are not their list's first."""
    open_places = [place for place, some in enumerate(options) if len(some) > 1]
    for count in range(len(open_places) + 1):
        for others in itertools.combinations(open_places, count):
            yield from itertools.product(*(it[1:] if place in others else it[:1] for place, it in enumerate(options)))
