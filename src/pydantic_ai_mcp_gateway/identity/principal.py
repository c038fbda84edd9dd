"""The one answer to "who is calling?"."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Literal

from .._utils import digest
from ..caller import Caller, FromContext, upstream_label
from ..errors import CredentialsError
from ..state import Slot
from . import volatile


@dataclass(frozen=True, kw_only=True, slots=True)
class Principal:
    """The user behind one operation: their name, and where it came from. `keys` derives from it what they may share."""

    name: str | int | None = None
    """The name by which sign-ins and the audit log know the user."""

    source: Literal['identity', 'user_id', 'subject', 'client', 'browser'] | None = None
    """Where the name came from.

    That is the application's `identity` function, a run's `user_id`, a verified token's subject, the client ID of a
    token that has no subject, or `browser_user` on the sign-in pages.
    """

    issuer: str | None = None
    """The issuer of a token's subject.

    A subject names a user only together with it. It is empty if the token has none.
    """

    login: str | None = None
    """Whom the front has authenticated, whatever `identity` says: a `user_id`, or a digest of a token's user."""

    tenant: str | None = None
    """What the application's `tenant` function has returned."""

    forwarded: tuple[tuple[str, str], ...] = field(default=(), repr=False)
    """The forwarded headers that are not volatile. Where there is no name, they tell served clients apart."""

    conversation_id: str | None = None

    @property
    def is_named(self) -> bool:
        """Whether the application or a verified token has said who the user is."""
        return self.source is not None

    @classmethod
    def authenticated(cls, caller: Caller) -> Principal:
        """The user as the front knows them, without calling `identity` or any other of the application's functions."""
        name = login = caller.user_id or None
        issuer = None
        source = None if name is None else 'browser' if caller.remote else 'user_id'
        if (token := caller.access_token) is not None:
            if subject := token.subject or token.claims.get('sub'):
                name, source, issuer = str(subject), 'subject', str(token.claims.get('iss') or '')
                login = digest(token.claims.get('iss'), token.client_id, subject)
            else:
                name, source = token.client_id, 'client'
                login = digest(token.client_id, token.token)  # One client may act for many users.
        changing = volatile.names(caller.volatile, with_credentials=False)
        return cls(
            name=name,
            source=source,
            issuer=issuer,
            login=login,
            forwarded=tuple(sorted(volatile.lasting(caller.forwarded.items(), changing))),
            conversation_id=caller.conversation_id,
        )


PRINCIPAL = Slot[Principal | None](lambda: None)
"""An operation's user, once `principal_of` has resolved them."""

USERS_LOOK_ALIKE = Slot(bool)
"""Whether a run's upstreams are known to have no function or auth object that could tell users apart."""


async def principal_of(caller: Caller, upstream: str | None = None) -> Principal:
    """Resolve the user, once for each operation. `upstream` is the one to name if `identity` or `tenant` fails."""
    if (principal := caller.operation[PRINCIPAL]) is None:
        principal = Principal.authenticated(caller)
        if caller.identity is not None:
            name = await _ask(caller, caller.identity, 'identity', upstream)
            principal = replace(principal, name=name, source='identity', issuer=None)
        if caller.tenant is not None:
            principal = replace(principal, tenant=str(await _ask(caller, caller.tenant, 'tenant', upstream)))
        principal = caller.operation[PRINCIPAL] = caller.operation[PRINCIPAL] or principal
    return principal


def is_application(caller: Caller) -> bool:
    """Whether a caller without a name is the application itself. See `Caller.is_application`."""
    return caller.run[USERS_LOOK_ALIKE] if caller.is_application is None else caller.is_application


async def _ask(caller: Caller, function: FromContext[Any, object], option: str, upstream: str | None) -> str | int:
    name = await caller.evaluate(function, option=option, upstream=upstream, error=CredentialsError)
    if isinstance(name, str | int) and not isinstance(name, bool) and name != '':
        return name
    what = 'an empty string' if name == '' else type(name).__name__
    raise CredentialsError(
        f'`{option}` returned {what} for {upstream_label(upstream)}, so nothing was sent. '
        f'Return a string that names the {"user" if option == "identity" else option}.'
    )
