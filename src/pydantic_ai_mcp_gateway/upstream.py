"""One MCP server behind the gateway, with its options."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeAlias, cast

import httpx
import httpx2
from mcp.client.oauth import OAuthApp
from mcp.types import Tool
from pydantic_ai import RunContext
from pydantic_ai.capabilities import MCP
from pydantic_ai.mcp import MCPToolsetClient
from pydantic_ai.toolsets import AbstractToolset, PrefixedToolset
from typing_extensions import TypeVar

from ._utils import described
from .caller import Headers, InboundRequest
from .errors import ConfigurationError
from .limits import check_number

T = TypeVar('T', default=Any)
DepsT = TypeVar('DepsT', default=Any, contravariant=True)

if TYPE_CHECKING:
    _DepsT_co = TypeVar('_DepsT_co', default=Any, covariant=True)

    class _Context(RunContext[_DepsT_co], InboundRequest):  # pyright: ignore[reportGeneralTypeIssues]
        """Both kinds of context at once, so that a function of either kind fits, and a lambda may read either.

        From a union of two callables, a type checker would pick one kind for every lambda.
        """

else:
    _Context = RunContext

PerCaller: TypeAlias = Callable[[_Context[DepsT]], T | Awaitable[T]]
"""A sync or async function of the run context, or under `create_gateway` of the inbound request."""

Auth: TypeAlias = str | httpx.Auth | httpx2.Auth | OAuthApp
Scope: TypeAlias = Literal['conversation', 'user', 'shared']
Source: TypeAlias = MCPToolsetClient | MCP[DepsT] | AbstractToolset[Any] | PerCaller[DepsT, AbstractToolset[Any] | None]
_Verdict: TypeAlias = bool | Awaitable[bool]
ToolFilter: TypeAlias = str | Sequence[str] | Callable[[_Context[DepsT], Tool], _Verdict]
ApprovalRule: TypeAlias = str | Sequence[str] | Callable[[_Context[DepsT], Tool, dict[str, Any]], _Verdict]


@dataclass(frozen=True, kw_only=True)
class ToolOverride(Generic[DepsT]):
    """Changes how one tool is found, shown and called. Give it in `Upstream.tools`.

    A lock file is not affected: it still compares the definition that the server sent.

    Raises:
        ConfigurationError: An option has the wrong type.
    """

    description: str | None = None
    """Replaces the server's description, for the model and for search."""

    keywords: Sequence[str] = ()
    """Further words or example requests. Search reads them, and the model never sees them."""

    arguments: Mapping[str, Any] | PerCaller[DepsT, Mapping[str, Any]] | None = field(default=None, repr=False)
    """Arguments that the application sets. Their parameters vanish from the schema, and the model cannot set them."""

    def __post_init__(self) -> None:
        _check_type('description', self.description, str | None, 'a string')
        if isinstance(self.keywords, str) or not _is_globs(self.keywords):
            raise ConfigurationError(
                f"`keywords` must be a list of strings, such as `['open deals']`, not {described(self.keywords)}."
            )
        if not callable(self.arguments):
            _check_type('arguments', self.arguments, Mapping | None, 'a mapping or a function')


@dataclass(frozen=True, eq=False)
class Upstream(Generic[DepsT]):
    """One MCP server behind the gateway, with its options.

    A function among the options may be sync or async. Its first argument is the `RunContext` under a
    `GatewayToolset`, and the `InboundRequest` under `create_gateway`. `Upstream[Deps](...)` gives `ctx.deps` its type.

    Raises:
        ConfigurationError: An option has the wrong type or value. `source`, `headers`, `auth` and `env` are checked
            later, by the gateway.
    """

    source: Source[DepsT] = field(repr=False)
    """Anything that `MCPToolset` takes, an `MCPToolset`, or a `DynamicToolset` or function that returns one.

    The function returns `None` where this user has no such server. PydanticAI's `MCP(...)` capability is a source too,
    and brings its options with it.
    """

    _: KW_ONLY

    description: str | None = None
    """What the server is for. The model sees it, and search reads it."""

    headers: Headers | PerCaller[DepsT, Headers] | None = field(default=None, repr=False)
    """HTTP headers. They override the gateway's without regard to case, and a `None` value removes one."""

    auth: Auth | PerCaller[DepsT, Auth] | None = field(default=None, repr=False)
    """A bearer token, an `httpx` or `httpx2` auth object, or an `OAuthApp` through which each user signs in.

    The string `'oauth'` signs in one account for all users, in this machine's browser. A function may return any of
    these but `'oauth'`.
    """

    env: Mapping[str, str | None] | PerCaller[DepsT, Mapping[str, str | None]] | None = field(default=None, repr=False)
    """Environment variables for a stdio server. `None` removes one."""

    allow: ToolFilter[DepsT] | None = None
    """The only tools that a user can find and call: globs, or a function `(ctx, tool)` that returns a `bool`.

    Globs match the server's own tool names, without the upstream's prefix. Clients, models and pages then get only
    the prompts and resource URIs that a glob names, the pages of these tools, and the links in their results.
    """

    deny: ToolFilter[DepsT] | None = None
    """Tools that a user can neither find nor call, in the same forms as `allow`. It wins over `allow`."""

    approval: ApprovalRule[DepsT] | None = None
    """Calls that need approval: globs, a function `(ctx, tool, args)`, or `'writes'` for all but read-only tools."""

    always_load: str | Sequence[str] = ()
    """Globs of the tools that the model sees without a search."""

    include_skills: bool = False
    """Make the server's skills searchable beside its tools, if it has MCP's Skills extension.

    Each is a read-only tool that loads the skill. The other options and the lock file know it as `skill:<name>`.
    """

    required: bool = False
    """Fail the run before its first model request when this upstream is down, or one of its functions raises."""

    timeout: float | None = None
    """Seconds for one call. The default is an `MCPToolset`'s `read_timeout`, or 300.

    A time-out that you set is a hard limit. If you set neither, each progress notification restarts the 300 s, for up
    to an hour in all.
    """

    connect_timeout: float | None = None
    """Seconds to wait for a connection or a tool list: by default 10, or 30 for stdio and 300 for OAuth."""

    catalog: Literal['per_user', 'shared'] = 'per_user'
    """`'per_user'` keeps a tool list for each user. `'shared'` declares that all users have the same tools.

    With `'shared'`, the list that was read for one user is served to the others. So is a list that its server marks as
    public.
    """

    catalog_ttl: float | None = None
    """Overrides the gateway's `catalog_ttl` for this upstream."""

    scope: Scope | None = None
    """Who shares a session or a process: one `'conversation'`, one `'user'`, or with `'shared'` everyone.

    The default is `'conversation'` over HTTP, and otherwise `'user'`. A caller whom nothing names is another user in
    each conversation, unless it is the application itself.
    """

    tools: Mapping[str, ToolOverride[DepsT]] | None = None
    """Changes to single tools, by the upstream's own names for them."""

    public_only: bool = False
    """Set it for a URL that you do not trust, such as one that a tenant has typed.

    The gateway then connects only over HTTPS and only to public addresses, and sends none of the gateway-wide headers.
    """

    def __post_init__(self) -> None:
        _check_choice('public_only', self.public_only, (True, False))
        _check_type('tools', self.tools, Mapping | None, 'a mapping of tool names to `ToolOverride`s')
        for name, override in (self.tools or {}).items():
            _check_type(f'tools[{name!r}]', override, ToolOverride, 'a `ToolOverride`')
        _check_choice('catalog', self.catalog, ('per_user', 'shared'))
        _check_choice('scope', self.scope, ('conversation', 'user', 'shared', None))
        _check_choice('include_skills', self.include_skills, (True, False))
        _check_choice('required', self.required, (True, False))
        _check_type('description', self.description, str | None, 'a string')
        for option in ('timeout', 'connect_timeout', 'catalog_ttl'):
            if (value := getattr(self, option)) is not None:
                check_number(option, value, zero=option == 'catalog_ttl')
        for option in ('allow', 'deny', 'approval', 'always_load'):
            value = getattr(self, option)
            takes_function = option != 'always_load'
            if not (_is_globs(value) or (takes_function and (value is None or callable(value)))):
                forms = 'a list of globs or a function' if takes_function else 'a list of globs'
                raise ConfigurationError(f"`{option}` must be {forms}, such as `['get_*']`, not {described(value)}.")


def bullet_list(upstreams: Mapping[str, Upstream]) -> str:
    """One line for each upstream, for a model to read."""
    lines = (f'- {name}: {it.description}' if it.description else f'- {name}' for name, it in upstreams.items())
    return '\n'.join(' '.join(line.split()) for line in lines)


Upstreams: TypeAlias = Mapping[str, Source[DepsT] | Upstream[DepsT]] | Sequence[AbstractToolset[Any] | MCP[DepsT]]


def name_upstreams(upstreams: object) -> dict[str, Upstream]:
    """Bring each accepted way to give upstreams into one form."""
    given = upstreams
    if isinstance(given, Mapping):
        pairs = list(cast(Mapping[Any, Any], given).items())
    elif isinstance(given, Sequence) and not isinstance(given, str | bytes):
        pairs = [_name_toolset(toolset) for toolset in cast(Sequence[Any], given)]
    else:
        raise ConfigurationError(
            f"`upstreams` must be a mapping such as `{{'docs': url}}`, or a function that returns one, "
            f'not {type(given).__name__}. '
            'To read a configuration file, use `GatewayToolset.from_config` or `load_config`.'
        )
    named: dict[str, Upstream] = {}
    for name, source in pairs:
        if not isinstance(name, str) or not name.strip():
            raise ConfigurationError(
                f'An upstream is named {described(name)}. Give it a name that is a non-empty string.'
            )
        if name in named:
            raise ConfigurationError(f'Two upstreams are named {name!r}. Give each toolset its own `id`.')
        named[name] = source if isinstance(source, Upstream) else Upstream(source)
    return named


def _name_toolset(toolset: Any) -> tuple[str, Any]:
    if isinstance(toolset, PrefixedToolset):  # What `load_mcp_toolsets` returns.
        return toolset.prefix, cast(Any, toolset).wrapped
    if isinstance(toolset, MCP) and isinstance(toolset.tool_prefix, str):
        return toolset.tool_prefix, cast(Any, toolset)
    if isinstance(toolset, AbstractToolset | MCP) and toolset.id:
        return toolset.id, cast(Any, toolset)
    raise ConfigurationError('The list of upstreams holds something without an `id`. Give it one, or pass a mapping.')


def _check_choice(option: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        allowed = ', '.join(repr(choice) for choice in choices if choice is not None)
        raise ConfigurationError(f'`{option}` must be one of {allowed}, not {described(value)}.')


def _check_type(option: str, value: object, kind: Any, what: str) -> None:
    if not isinstance(value, kind):
        raise ConfigurationError(f'`{option}` must be {what}, not {type(value).__name__}.')


def _is_globs(value: object) -> bool:
    if isinstance(value, list | tuple | set | frozenset):
        return all(isinstance(item, str) for item in cast(Sequence[object], value))
    return isinstance(value, str)
