"""Which upstreams a caller has: the same for all, or what a function says for each run or request."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import Any

from .._utils import Memo
from ..caller import Caller
from ..catalog import Lock, Names
from ..errors import ConfigurationError
from ..identity import Endpoint, Router
from ..identity.principal import USERS_LOOK_ALIKE
from ..mcp_capability import translate_capability
from ..state import Slot
from ..upstream import name_upstreams
from .policy import Policy, Reviews


class UpstreamSet:
    """Named upstreams, each with its router and its policy."""

    def __init__(
        self, given: object, lock: Lock | None, reviews: Reviews, endpoints: Memo[object, Endpoint] | None = None
    ) -> None:
        self.upstreams = {name: translate_capability(name, it) for name, it in name_upstreams(given).items()}
        self.names = Names(self.upstreams)
        self.policies = {name: Policy(name, upstream, lock, reviews) for name, upstream in self.upstreams.items()}
        self.routers = {
            name: Router(name, upstream, [it for it in self.upstreams if it.startswith(f'{name}_')], endpoints)
            for name, upstream in self.upstreams.items()
        }
        self.may_tell_users_apart = any(router.may_tell_users_apart for router in self.routers.values())


RUN_UPSTREAMS = Slot[UpstreamSet | None](lambda: None)


class UpstreamSource:
    """Gives each caller its `UpstreamSet`.

    A set is cheap to build, and holds no state. Connections, lists and health are kept by what a server is, not by
    its name, so they carry over between equal servers and are shared by no others.
    """

    def __init__(self, given: object, lock: Lock | None, size: int) -> None:
        self._lock, self._endpoints = lock, Memo[object, Endpoint](size)
        self._reviews: Reviews = weakref.WeakKeyDictionary()
        self._function: Callable[[Any], Any] | None = given if callable(given) else None
        self.check: Callable[[UpstreamSet], None] = lambda _: None
        """Called with each new `UpstreamSet`. A front sets it, to raise for upstreams that it cannot serve."""

        self.fixed = None if self._function else UpstreamSet(given, lock, self._reviews)
        """The set of every caller, unless a function gives it."""

        if self.fixed is not None and not self.fixed.upstreams:
            raise ConfigurationError("There are no upstreams. Give at least one, such as `{'docs': url}`.")

    def replace(self, given: object) -> UpstreamSet:
        """Replace the fixed upstreams. If the new ones are wrong, this raises and the old ones stay."""
        self.check(made := UpstreamSet(given, self._lock, self._reviews))
        self.fixed = made
        return made

    async def of(self, caller: Caller) -> UpstreamSet:
        """The caller's upstreams.

        They are resolved once for each run or request, so a reload does not affect that run.
        """
        run = caller.run
        if (own := run[RUN_UPSTREAMS]) is not None:
            return own
        if (own := self.fixed) is None:
            assert self._function is not None
            given: object = await caller.evaluate(self._function, option='upstreams', upstream=None)
            self.check(own := UpstreamSet({} if given is None else given, self._lock, self._reviews, self._endpoints))
        own = run[RUN_UPSTREAMS] = run[RUN_UPSTREAMS] or own  # Another task of the run may have been quicker.
        run[USERS_LOOK_ALIKE] = not own.may_tell_users_apart
        return own
