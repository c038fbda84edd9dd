"""Who is asking: all that the core knows of an agent run or an inbound MCP request."""

from __future__ import annotations

import inspect
import re
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias, TypeVar

from fastmcp.server.auth import AccessToken
from mcp import types
from mcp.client.session import SamplingFnT
from mcp.shared.dispatcher import ProgressFnT
from opentelemetry.trace import NoOpTracer, Tracer
from pydantic_ai import RunContext
from starlette.datastructures import Headers as RequestHeaders

from .client import BackChannel, ServedClient
from .errors import ConfigurationError
from .state import OperationState, RunState

T = TypeVar('T')
ContextT = TypeVar('ContextT')

FromContext: TypeAlias = Callable[[ContextT], T | Awaitable[T]]
"""A sync or async function of the context."""

Headers: TypeAlias = Mapping[str, str | None]
"""HTTP headers by name. `None` removes a header that a more general setting gave."""

HEADER_NAME = re.compile(r"[!#$%&'*+.^_`|~0-9A-Za-z-]+")

ChangeListener: TypeAlias = Callable[[types.ServerNotification], Awaitable[None]]


_NO_TRACER = NoOpTracer()
_NO_DEPS = 'Its `ctx.deps` was `None`: pass `deps=`, or fix the function.'
_FIX_IT = 'Fix the function; where a user has no such server, give the upstream a source that returns `None`.'


@dataclass(frozen=True, kw_only=True)
class InboundRequest:
    """The request that a client has made to the served gateway.

    Under `create_gateway`, your functions for `headers`, `auth`, `allow` and so on get it in place of a `RunContext`.
    """

    headers: RequestHeaders = field(repr=False)
    """The HTTP headers. Names are not case-sensitive. There are none over stdio and in-process."""

    access_token: AccessToken | None = field(repr=False)
    """The token that the server's `auth` has verified."""

    user_id: str | None
    """The verified token's subject, or else its client ID."""


@dataclass(kw_only=True, slots=True)
class Caller:
    """Who is asking, and how to reach them, for one operation: a search, a listing or a call.

    A front (the toolset, the served gateway or the command line) makes a new one for each operation, so that rotated
    tokens are seen.
    """

    context: Any = field(default=None, repr=False)
    """What the application's functions receive: a `RunContext` or an `InboundRequest`."""

    user_id: str | None = None
    """A run's `user_id`, or the name that `browser_user` gives. The `Principal` is made from it and `access_token`."""

    access_token: AccessToken | None = field(default=None, repr=False)
    """A verified token that says who the user is."""

    forwarded: Mapping[str, str] = field(default_factory=dict[str, str], repr=False)
    """The inbound headers that go on to the upstreams."""

    sign_in_account: str | None = None
    """On the sign-in pages, which have no token: the digest of the issuer that the link was made for."""

    sign_in_urls: Mapping[str, str] = field(default_factory=dict[str, str])
    """On the sign-in pages: by upstream, a digest of the URL that the link was made for, where a function gave it."""

    conversation_id: str | None = None
    run_id: str | None = None

    step: int | None = None
    """The step of the run. The model learns the outcomes of one step's calls together."""

    earlier_runs: Sequence[str | None] = ()
    """The runs whose calls the caller remembers, oldest first. `None` stands for any that have no ID.

    A browser drops the IDs of runs, so each call of such a run is here too, as its `call_mark`.
    """

    call_mark: str | None = None
    """A digest of the model's current call, with its ID."""

    is_application: bool | None = False
    """Whether a caller without a name is the application itself, and so always one user. If not, they are a stranger.

    With `None`, that holds unless an upstream has a function or an auth object that could tell users apart.
    """

    has_hook: bool = False
    plain_deps: str | int | None = field(default=None, repr=False)
    """The run's `deps`, if they are no more than a text or a number."""

    one_request: bool = False
    """A served client is a stranger and has no session, so no later request can reuse its upstream sessions."""

    remote: bool = False
    """The caller is a client of the served gateway."""

    headers: Sequence[Headers | FromContext[Any, Headers]] = field(default=(), repr=False)
    """Headers for every HTTP upstream. Later layers override earlier ones, and all override `forwarded`."""

    meta: Mapping[str, Any] = field(default_factory=dict[str, Any], repr=False)
    """What a client has put in its request's `_meta`, less the protocol's own keys."""

    identity: FromContext[Any, str] | None = field(default=None, repr=False)
    tenant: FromContext[Any, str] | None = field(default=None, repr=False)
    volatile: frozenset[str] = frozenset()
    """The names that the application has declared, from `declared_names`."""

    client: ServedClient | None = field(default=None, repr=False)
    """What the client behind a request to the served gateway can do."""

    channel: BackChannel | None = field(default=None, repr=False)
    """Sends questions and log messages to that client while its request lasts."""

    on_sampling: SamplingFnT | None = field(default=None, repr=False)
    """Answers a server's sampling requests with the model from `Agent.set_mcp_sampling_model`."""

    on_progress: ProgressFnT | None = field(default=None, repr=False)
    on_change: ChangeListener | None = field(default=None, repr=False)
    """Called when resources or prompts that this caller has listed have changed."""

    tracer: Tracer = field(default=_NO_TRACER, repr=False)
    trace_content: bool = False

    run: RunState = field(default_factory=RunState, repr=False)
    operation: OperationState = field(default_factory=OperationState, init=False, repr=False)

    def afresh(self) -> Caller:
        """The same caller for a new operation, whose headers and tools are resolved again."""
        return replace(self)

    async def evaluate(
        self,
        function: Callable[..., T | Awaitable[T]],
        *args: Any,
        option: str,
        upstream: str | None,
        error: type[ConfigurationError] = ConfigurationError,
    ) -> T:
        """Call one of the application's functions with the context. Its failure stops the request."""
        if self.context is None:
            who = 'The gateway' if upstream is None else f'Upstream {upstream!r}'
            raise error(
                f'{who} needs a run context, because `{option}` is a function. Pass `ctx=`, or `deps=` and `user_id=`.'
            )
        try:
            result: Any = function(self.context, *args)
            return await result if inspect.isawaitable(result) else result
        except Exception as exc:
            whose = f'The `{option}` function for {upstream_label(upstream)}'
            if isinstance(exc, TypeError) and not _takes(function, 1 + len(args)):
                wanted = ', '.join(('ctx', 'tool', 'args')[: 1 + len(args)])
                raise error(
                    f'{whose} has the wrong parameters, so nothing was sent. It must take `({wanted})`.'
                ) from exc
            lacks_deps = getattr(self.context, 'deps', True) is None and re.search('NoneType|deps', str(exc))
            remedy = _NO_DEPS if lacks_deps else _FIX_IT
            # The exception's own text may quote a token, so only the cause carries it.
            raise error(f'{whose} raised {type(exc).__name__}, so nothing was sent. {remedy}') from exc


def _takes(function: Callable[..., object], count: int) -> bool:
    """Whether the function accepts this many positional arguments. True if its signature cannot be read."""
    try:
        inspect.signature(function, follow_wrapped=False).bind(*range(count))
    except TypeError:
        return False
    except ValueError:
        pass
    return True


def refuse_context(first_argument: object, instance: str) -> None:
    """Raise if a constructor was called with a `RunContext`.

    That happens when an agent is given the class in place of an instance, and takes it for a factory.
    """
    if isinstance(first_argument, RunContext):
        name = instance.partition('(')[0]
        raise ConfigurationError(f'The agent was given the class `{name}`, not an instance of it. Write `{instance}`.')


def upstream_label(upstream: str | None) -> str:
    """Names one upstream in a message, or with `None` the gateway as a whole."""
    return 'the gateway' if upstream is None else f'upstream {upstream!r}'
