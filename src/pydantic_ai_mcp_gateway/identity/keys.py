"""Every key that decides what two callers share. `docs/isolation.md` has the rules.

A key holds all that tells two users or tenants apart, and where one leaves something out, its comment says why. The
keys marked "stored" are part of a released format, so neither they nor what they are made of can change.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias
from urllib.parse import parse_qsl

from fastmcp.client.transports import StdioTransport

from .._utils import digest
from ..caller import Caller
from ..state import Slot
from ..upstream import Upstream
from . import volatile
from .assembly import ResolvedUpstream
from .credentials import Credentials, Opaque, fingerprint
from .endpoint import Endpoint
from .principal import Principal

Key: TypeAlias = tuple[str, ...]

RUN_SESSIONS = Slot(dict[Key, tuple[Key, Key]])
"""By `Keys.pin`, the keys of the session and the cookies of a run's first call, for all that follow."""


class Keys(NamedTuple):
    """The keys under which things are cached or pooled for one route. Two callers share a thing if its key is equal."""

    user: str
    """Who gets the same answers from the server. It is the same for all users of processes that start alike."""

    owner: str
    """Who owns the state that the caller's calls leave, and the words of their failures."""

    conversation: str | None
    """The conversation that owns the session and the cookies. It is `None` unless the scope is `'conversation'`."""

    person: str
    """Who is calling, for counting the users whom a server has failed. One person may be several strangers."""

    session: Key
    """The connection to a server that keeps sessions, or to a process."""

    cookies: Key
    pin: Key
    """Within one run, routes with the same pin keep the `session` and the `cookies` of the first call."""

    stateless_client: Key
    """The connection to an HTTP server that keeps no sessions."""

    own_list: Key
    """The caller's own tool list."""

    plain_list: Key
    """The `own_list` of the same user with a client that has no features, such as an agent or a command."""

    shared_list: Key
    """The tool list that serves all users, under `catalog='shared'` or where the server says that it is public."""

    hints: Key
    """Whose tool lists may tell a search which servers to ask."""

    health: Key
    """The back-off that holds for all of the server's users."""

    own_health: Key
    """The back-off that holds for these credentials alone."""

    status: Key
    """Routes with the same key share one entry in `status_for()`."""

    overall_status: str | None
    """The entry in `status()`, which every user's requests update.

    It is `None` where a function gives the upstreams.
    """


class _Digests(NamedTuple):
    """Digests of who sends a request, and of what it carries."""

    credential: str
    """Stored. The auth, the environment, and the headers that stored keys take for credentials."""

    everything: str
    """Stored. The login, and all but the standard labels of one request."""

    lasting: str
    """As `everything`, less the labels that the application has declared."""

    headers: str
    """The lasting headers alone."""

    who: str
    """The tenant, the signed-in account and the name."""


_DIGESTS = Slot(dict[object, _Digests])


def route_keys(caller: Caller, principal: Principal, upstream: ResolvedUpstream, request: Credentials) -> Keys:
    """The keys for a request to an upstream."""
    endpoint = upstream.endpoint
    sent = _sent(caller, principal, request, endpoint.is_http)
    changing = volatile.names(caller.volatile, with_credentials=principal.is_named)
    declared_tenant = _tenant(principal)
    features = sorted(upstream.features or ())
    # What the gateway cannot see is never equal, so without a name nothing is shared beyond the run.
    is_unseen = request.may_look_user_up and not (principal.is_named or principal.forwarded)
    this_run = (str(caller.conversation_id), caller.run_id or caller.run.token) if is_unseen else ()

    # State belongs to a name. Without one, what is sent must be equal, and for a stranger the conversation too.
    conversation = str(caller.conversation_id)
    owner = who = sent.who
    if not principal.is_named:
        owner = digest(who, sent.lasting, _lasting(request.withheld, changing))
    if upstream.is_stranger:
        conversation = caller.conversation_id or caller.run.token
        # Where no function gives what is sent, it is the same for all, and only the deps can show two callers apart.
        is_sent_by_a_function = upstream.has_header_function or callable(upstream.options.auth)
        owner = digest(owner, conversation, this_run, None if is_sent_by_a_function else caller.plain_deps)

    if endpoint.is_http:
        user = _narrowed(_user(principal, upstream, request, sent), *declared_tenant, *this_run)
    else:  # Processes that start alike list alike. Roots are a part of how one starts.
        user = _narrowed('', *declared_tenant, *([owner] if _has_own_roots(caller, upstream) else []))

    # A process works or fails by its environment. An HTTP server is the same whatever the credential.
    server = endpoint.key, sent.credential if endpoint.kind == 'stdio' else ''
    tenant = *declared_tenant, *upstream.settings, *_settings_of_source(upstream)
    # Where the tenant is not declared, all that a function gives may be a tenant's.
    of_tenant = declared_tenant or _settings_from_functions(upstream, caller.volatile)

    # A conversation's session declares its client's features, so it cannot serve a client that has others.
    within = (conversation, *features) if upstream.scope == 'conversation' else ()
    pin = (*_address(upstream, changing), who, *within)
    pinned = caller.run[RUN_SESSIONS].get(pin)
    session, cookies = pinned or (
        (*server, owner, *within),
        (endpoint.key, owner, *within[:1]),
    )
    if upstream.scope == 'shared':
        session = (*server, *tenant, sent.credential)

    # A process that calls its list public knows only its own environment. `catalog='shared'` speaks for all users.
    is_public_process = upstream.options.catalog != 'shared' and not endpoint.is_http
    is_made_for_its_user = upstream.has_source_function or endpoint.has_factory
    is_told_apart = request.may_look_user_up or not endpoint.is_http
    # A list with skills never stands in for one without, nor the reverse.
    skills = ('with skills',) if upstream.options.include_skills else ()
    return Keys(
        user=user,
        owner=owner,
        conversation=conversation if within else None,
        person=client_key(principal) if principal.is_named or principal.forwarded else sent.lasting,
        session=session,
        cookies=cookies,
        pin=pin,
        # Users can share this client: it keeps no state, and each request brings its own headers.
        stateless_client=(*server, 'stateless', user if is_made_for_its_user else ''),
        # Stored. A server may list other tools to a client that can sample, for example.
        own_list=(endpoint.key, user, sent.credential, *features, *skills),
        plain_list=(endpoint.key, user, sent.credential, *skills),
        # Stored. The application or the server has declared that the user and their headers make no difference.
        shared_list=(
            endpoint.key,
            upstream.options.catalog,
            *upstream.settings,
            *((user, sent.credential) if is_public_process else of_tenant),
            *skills,
        ),
        # A hint is never shown, so the users of a tenant may lend each other theirs.
        hints=(endpoint.key, *upstream.settings, *of_tenant),
        # Only a failure that says nothing of a user goes here. The others go under `own_health`.
        health=(*server, *tenant),
        own_health=(*server, *tenant, user, sent.lasting if endpoint.is_http else owner),
        # A status quotes the server's errors, so only callers whom the server cannot tell apart share it.
        status=(
            *server,
            *tenant,
            sent.credential,
            sent.headers if endpoint.is_http else '',
            user if is_told_apart else '',
            *skills,
        ),
        overall_status=None if upstream.is_from_function else upstream.name,
    )


def name_key(principal: Principal) -> str:
    """Equal for the requests of one user who has a name, whatever they send. It leaves the tenant out."""
    return digest('identity', principal.name) if principal.source == 'identity' else digest('user', principal.login)


def settings_key(upstream: Upstream, endpoint: Endpoint | None, fingerprints: Iterable[object]) -> str:
    """Stored. A digest of an upstream's fixed settings.

    Where a function gives the upstreams, it tells tenants apart.
    """
    given: list[object] = [upstream.headers, upstream.env, upstream.auth]
    if endpoint is not None:
        given += endpoint.transport.env if isinstance(endpoint.transport, StdioTransport) else None, endpoint.headers
    plain: list[object] = [it for it in given if isinstance(it, str | Mapping)]
    return digest(plain, [it for it in fingerprints if not isinstance(it, Opaque)])


def sign_in_key(principal: Principal, issuer: str | None = None) -> tuple[str, str | None]:
    """Stored. The SDK's `user_id` and `account` for a sign-in. The SDK adds the server's URL.

    `issuer` is a digest, and is given only for a subject that another issuer was first to be seen with.
    """
    return str(principal.name), ':'.join([issuer or '', *_tenant(principal)]) or None


def link_key(principal: Principal) -> str:
    """Stored. For whom a sign-in link is made."""
    return digest(str(principal.name), *_tenant(principal))


def results_key(principal: Principal, credentials: Sequence[object] = (), by_conversation: bool = False) -> str:
    """Stored. The owner of a kept result.

    A user without a name is known by `credentials`, or else by the conversation.
    """
    nameless = credentials, principal.conversation_id if by_conversation else None
    return _narrowed(name_key(principal) if principal.is_named else digest(*nameless), *_tenant(principal))


def sender_key(caller: Caller, principal: Principal, upstream: ResolvedUpstream, request: Credentials) -> str:
    """Stored. What one upstream adds to the `credentials` of `results_key`."""
    if upstream.scope == 'shared' and not upstream.endpoint.is_http:
        return ''
    key = _user(principal, upstream, request, _sent(caller, principal, request, upstream.endpoint.is_http))
    is_plain = not (id(request.auth) in upstream.fingerprints or isinstance(request.fingerprint, Opaque))
    is_unseen = upstream.endpoint.has_factory or (request.may_look_user_up and not is_plain)
    return digest(key, principal.conversation_id) if is_unseen and not upstream.has_header_function else key


def client_key(principal: Principal) -> str:
    """Who may answer a call that waits at the served gateway, and read the links in its result."""
    return digest(principal.tenant, (principal.login, principal.name) if principal.is_named else principal.forwarded)


def _tenant(principal: Principal) -> Key:
    return () if principal.tenant is None else (digest('tenant', principal.tenant),)


def _narrowed(key: str, *more: str) -> str:
    """A key that also depends on `more`. With nothing more it is unchanged, so that stored keys hold."""
    return digest(key, *more) if more else key


def _sent(caller: Caller, principal: Principal, request: Credentials, is_http: bool) -> _Digests:
    """Most of a search's upstreams get the same headers, so the digests are cached for the operation."""
    known = caller.operation[_DIGESTS]
    auth_and_env = request.fingerprint, sorted(request.env.items())
    same = principal, request.account, is_http, repr(auth_and_env), *request.headers.items()
    if same not in known:
        labels = volatile.names(caller.volatile, with_credentials=False)
        known[same] = _Digests(
            credential=digest(request.secret_headers() if is_http else (), auth_and_env),
            everything=digest(principal.login, _lasting(request.headers, volatile.LABELS), auth_and_env),
            headers=digest(_lasting(request.headers, labels)),
            who=digest(_tenant(principal), request.account, name_key(principal)),
            lasting=digest(
                principal.login, _lasting(request.headers, labels), request.fingerprint, _lasting(request.env, labels)
            ),
        )
    return known[same]


def _user(principal: Principal, upstream: ResolvedUpstream, request: Credentials, sent: _Digests) -> str:
    """Stored. Who gets the same answers over HTTP. `identity` declares that only the name and the credential count."""
    user = name_key(principal) if principal.source == 'identity' else sent.everything
    if request.account is not None:
        return digest(user, request.account)  # Each sign-in starts with its own lists.
    if upstream.endpoint.public_only and principal.source != 'identity':
        return digest(user, request.withheld)
    return user


def _has_own_roots(caller: Caller, upstream: ResolvedUpstream) -> bool:
    """Whether a process may be given other roots for this caller than for the next."""
    if upstream.endpoint.is_per_caller and upstream.endpoint.options.get('list_roots_callback'):
        return True
    has_neighbours = caller.client is not None and not caller.client.is_sole
    return has_neighbours and upstream.scope != 'shared' and 'roots' in (upstream.features or ())


def _address(upstream: ResolvedUpstream, changing: Collection[str]) -> Key:
    """Which server this is, whatever its volatile values are. Unlike `Endpoint.key`, it outlasts a new HTTP client."""
    endpoint = upstream.endpoint
    if not (endpoint.is_per_caller or callable(upstream.options.env)):
        return (endpoint.key,)
    if isinstance(transport := endpoint.transport, StdioTransport):
        names = [name for name, _ in volatile.named_arguments(transport.args)]
        arguments = volatile.lasting(zip(names, transport.args, strict=True), changing)
        return upstream.name, digest(transport.command, transport.cwd, arguments, _lasting(upstream.env, changing))
    if endpoint.is_http:
        return upstream.name, digest(endpoint.url, volatile.lasting(parse_qsl(endpoint.query, True), changing))
    return (endpoint.key,)


def _settings_of_source(upstream: ResolvedUpstream) -> Key:
    """The fixed settings of the `MCPToolset` that a `source` function has returned, which may be a tenant's."""
    if not upstream.has_source_function:
        return ()
    endpoint, auth = upstream.endpoint, fingerprint(upstream.endpoint.auth)
    return (digest(_lasting(endpoint.headers, volatile.LABELS), None if isinstance(auth, Opaque) else auth),)


def _settings_from_functions(upstream: ResolvedUpstream, declared: frozenset[str]) -> Key:
    """Stored. A digest of the lasting headers or environment that a `source` or `env` function gives, if any."""
    if not (upstream.has_source_function or callable(upstream.options.env)):
        return ()
    settings = _lasting(upstream.endpoint.headers or upstream.env, volatile.names(declared, with_credentials=True))
    return (digest(settings),) if settings else ()


def _lasting(values: Mapping[str, str | None], changing: Collection[str]) -> list[tuple[str, str | None]]:
    return sorted(volatile.lasting(values.items(), changing))
