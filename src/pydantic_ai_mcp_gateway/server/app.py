"""Puts the served gateway together."""

from __future__ import annotations

import os
from collections.abc import AsyncGenerator, Sequence
from contextlib import asynccontextmanager
from functools import partial
from importlib.metadata import version
from typing import Any, get_args

from fastmcp import FastMCP
from fastmcp.resources import TextResource
from fastmcp.server.auth import AuthProvider
from mcp import types
from pydantic import AnyUrl
from pydantic_ai import Embedder
from starlette.requests import Request
from starlette.responses import JSONResponse

from .. import _compat
from .._utils import described
from ..caller import FromContext, Headers, InboundRequest
from ..client import Features
from ..core.calls import refuse_hooks
from ..core.gateway import Gateway
from ..core.storage.stores import StoreSetting
from ..core.upstreams import UpstreamSet
from ..errors import ConfigurationError, UpstreamStatusError
from ..limits import Limits
from ..search import Ranker
from ..upstream import Upstreams, bullet_list
from .clients.inbound import CallerFactory
from .clients.questions import WaitingCalls
from .clients.sessions import ClientSettings
from .hosting.process import GatewayServer
from .hosting.sign_in import START_PATH, SignInPages, check_public_url
from .resources_and_prompts import ResourcesAndPrompts
from .skills import RelayedSkills
from .tools.calling import CallHandler
from .tools.changes import ListChangeNotifier
from .tools.exposure import Expose
from .tools.meta_tools import MetaTools
from .tools.named_tools import NamedTools, read_result_tool
from .tools.paging import list_page

GATEWAY_INSTRUCTIONS = """\
This server is a gateway to the tools of other servers, which it calls domains. To use one:

1. Call `discover_tools` with a `query` that says what you need to do. To browse instead, give a `domain`.
2. If the tool's signature leaves you in doubt, call `get_tool_schema`.
3. Call `execute_tool` with the tool's name and its arguments.

Skip the first two steps for a tool that you have already used.
Search before you conclude that something cannot be done. A domain that is unavailable may be back later."""
"""Teaches a model the three tools. The server's `instructions` are this text followed by its domains."""

_INSTRUCTIONS: dict[Expose, str] = {
    'search': GATEWAY_INSTRUCTIONS,
    'pinned': f'{GATEWAY_INSTRUCTIONS}\nA few tools of the domains are listed beside these three. Call those directly.',
    'all': (
        'This server is a gateway to the tools of other servers, which it calls domains. '
        "Each tool's name starts with that of its domain. A domain that is unavailable may be back later."
    ),
}


def create_gateway(
    upstreams: Upstreams | FromContext[InboundRequest, Upstreams | None],
    *,
    forward_headers: Sequence[str] = (),
    auth: AuthProvider | None = None,
    headers: Headers | FromContext[InboundRequest, Headers] | None = None,
    identity: FromContext[InboundRequest, str] | None = None,
    tenant: FromContext[InboundRequest, str] | None = None,
    volatile: Sequence[str] = (),
    embedder: Embedder | str | None = None,
    max_result_chars: int | None = 100_000,
    catalog_ttl: float | None = None,
    lock: str | os.PathLike[str] | None = None,
    store: StoreSetting | None = None,
    limits: Limits | None = None,
    trace_content: bool = False,
    allow_unauthenticated: bool = False,
    keep_results: bool = False,
    log_arguments: bool = False,
    browser_user: FromContext[Request, str | None] | None = None,
    public_url: str | None = None,
    expose: Expose = 'search',
) -> FastMCP[Any]:
    """Make an MCP server that offers all the upstreams: through three tools that search them, or tool by tool.

    Functions of the context, here and on each `Upstream`, receive an `InboundRequest`.

    Args:
        upstreams: The servers by name, as for `GatewayToolset`, or a function that is asked for each request.
        forward_headers: The inbound headers that go on to every HTTP upstream. A configured header overrides them.
        auth: A FastMCP auth provider. Its verified token says who the user is.
        headers: Headers for every HTTP upstream, or a function that is asked for each request.
        identity: Names the user, as for `GatewayToolset`.
        tenant: Names the user's tenant, as for `GatewayToolset`. On the sign-in pages it gets the browser's request,
            which has no access token.
        volatile: More names whose values change by themselves, as for `GatewayToolset`.
        embedder: Ranks by meaning as well as by words. It takes what `GatewaySearch` takes.
        max_result_chars: The length at which a result is cut. `None` for no limit.
        catalog_ttl: Seconds for which a tool list is served without asking again, as for `GatewayToolset`.
        lock: The path of a lock file. Tools that are new or have changed since it was written are withheld.
        store: Where replicas share their tool lists: a folder, a `redis://` URL or a py-key-value-aio store.
        limits: The bounds on connections, caches and sizes.
        trace_content: Put queries, arguments and results on OpenTelemetry spans.
        allow_unauthenticated: Let `run()` listen beyond loopback without `auth`.
        keep_results: Keep the whole text of a cut result for an hour. A model reads on with the tool `read_result`.
        log_arguments: Put each call's arguments in its record on the `pydantic_ai_mcp_gateway.audit` logger.
        browser_user: Names the user behind a browser's request, or returns `None` for a stranger. An upstream with an
            `OAuthApp` needs it. The name must be the one that `identity`, or else the verified token's subject, gives
            that user's client.
        public_url: Where browsers reach the gateway, for links to a sign-in. By default it is taken from the request.
        expose: What `tools/list` gives. `'search'` is `discover_tools`, `get_tool_schema` and `execute_tool`.
            `'pinned'` adds each `always_load` tool. `'all'` is every tool that the caller may use, without the three.

    Raises:
        ConfigurationError: An option is wrong, or an upstream cannot be served safely: it has a `process_tool_call`
            hook, it needs `browser_user`, or all admitted users would share one sign-in without `scope='shared'`.
    """
    if expose not in get_args(Expose):
        raise ConfigurationError(f"`expose` must be 'search', 'pinned' or 'all', not {described(expose)}.")
    gateway = Gateway(
        upstreams,
        catalog_ttl=catalog_ttl,
        lock=lock,
        store=store,
        limits=limits,
        max_result_chars=max_result_chars,
        keep_results=keep_results,
        log_arguments=log_arguments,
    )
    has_users = auth is not None or allow_unauthenticated
    gateway.check_upstreams(partial(_check_upstreams, has_browser_user=browser_user is not None, has_users=has_users))
    # No host shows an MCP App's page for a call of `execute_tool`.
    undelivered: Features = frozenset({'apps'} if expose == 'search' else ())
    callers = CallerFactory(
        forward_headers,
        headers,
        identity,
        trace_content,
        tenant=tenant,
        volatile_names=volatile,
        gateway=gateway,
        undelivered=undelivered,
        is_for_a_network=has_users,
    )
    changes, waiting = ListChangeNotifier(gateway, callers, expose), WaitingCalls()
    public_url = None if public_url is None else check_public_url(public_url)
    pages = None if browser_user is None else SignInPages(gateway, browser_user, tenant, public_url)
    callers.note_hosts([public_url] if public_url else [])
    calls = CallHandler(
        callers=callers,
        ranker=Ranker(embedder),
        has_execute_tool=expose != 'all',
        waiting=waiting,
        sign_in_link=pages.link if pages else None,
    )
    if expose == 'all':
        own_tools = [read_result_tool(calls)] if keep_results else []
    else:
        own_tools = MetaTools(calls=calls).tools()
    named_tools = NamedTools(calls, changes, expose, [tool.name for tool in own_tools])

    @asynccontextmanager
    async def lifespan(_: FastMCP[Any]) -> AsyncGenerator[None]:
        async with gateway.held(lasting=True):
            try:
                yield
            finally:
                changes.close()
                await waiting.close()

    def reload(upstreams: Upstreams) -> None:
        gateway.reload(upstreams)
        server.instructions = prompt.text = _instructions(gateway, expose)
        changes.wake()

    instructions = _instructions(gateway, expose)
    server = GatewayServer(
        'pydantic-ai-mcp-gateway',
        instructions,
        version=version('pydantic-ai-mcp-gateway'),
        auth=auth,
        middleware=[ResourcesAndPrompts(callers, waiting, expose), ClientSettings(gateway), named_tools],
        providers=[named_tools],
        lifespan=lifespan,
        tools=own_tools,
        dereference_schemas=False,
        mask_error_details=True,
    )
    server.allow_unauthenticated, server.gateway = allow_unauthenticated, gateway
    # This only declares the capability. `ResourcesAndPrompts` gives the answers.
    server.completion(lambda ref, argument, context: None)
    # An extension cannot be added later, and nobody knows yet what a function will give.
    if callable(upstreams) or any(it.include_skills for it in gateway.fixed_upstreams.values()):
        server.add_extension(RelayedSkills(callers))
    about = 'How a model should use this gateway.'
    uri = AnyUrl('gateway://system-prompt')
    server.add_resource(prompt := TextResource(uri=uri, name='system-prompt', description=about, text=instructions))
    server.reload, server.end_streams, server.note_hosts = reload, changes.close, callers.note_hosts
    if expose == 'search':
        # These tools never change. FastMCP would offer a stream of changes, which stays empty and holds up a shutdown.
        _compat.drop_method(server, 'subscriptions/listen')
    else:
        _serve_changing_list(server, changes)

    async def healthz(_: Request) -> JSONResponse:
        return JSONResponse({'status': 'ok'})

    async def readyz(_: Request) -> JSONResponse:
        # It is open to anyone, so it does not name the upstreams.
        status = 'draining' if server.is_draining else 'ok' if await _is_ready(gateway, callers) else 'unavailable'
        return JSONResponse({'status': status}, 200 if status == 'ok' else 503)

    server.custom_route('/healthz', ['GET'])(healthz)
    server.custom_route('/readyz', ['GET'])(readyz)
    if pages is not None:
        server.sign_in_pages = pages
        server.custom_route(START_PATH, ['GET'])(pages.start)
    return server


def _serve_changing_list(server: GatewayServer, changes: ListChangeNotifier) -> None:
    """Page the list of tools, and tell clients when it changes."""
    server.provider_error_strategy = 'raise'  # Otherwise a broken header function would look like an empty list.
    server.add_middleware(changes)
    _compat.handle_method(server, 'tools/list', types.PaginatedRequestParams, partial(list_page, server))
    _compat.handle_method(server, 'subscriptions/listen', types.SubscriptionsListenRequestParams, changes.listen)


def _check_upstreams(upstreams: UpstreamSet, *, has_browser_user: bool, has_users: bool) -> None:
    """Refuse what a served gateway cannot do safely."""
    for name, router in upstreams.routers.items():
        if router.endpoint is not None:
            refuse_hooks(name, router.endpoint.toolset, without_a_run='a served gateway')
        if not has_browser_user and router.needs_sign_in_pages:
            raise ConfigurationError(
                f'Users sign in to upstream {name!r} in a browser, which must be shown to be theirs. '
                "Pass `browser_user`, a function that names the user behind a browser's request."
            )
        if has_users and router.uses_one_account and router.upstream.scope != 'shared':
            raise ConfigurationError(
                f'Every admitted user would act with the one account that signs in to upstream {name!r}. '
                "If that is meant, give it `scope='shared'`. To let each sign in for themselves, give it an `OAuthApp` "
                'as `auth`, and pass `browser_user`.'
            )


def _instructions(gateway: Gateway, expose: Expose) -> str:
    fixed = gateway.fixed_upstreams
    return _INSTRUCTIONS[expose] + (f'\n\nDomains:\n{bullet_list(fixed)}' if fixed else '')


async def _is_ready(gateway: Gateway, callers: CallerFactory) -> bool:
    """Whether every `required` upstream answers. One that asks for a user's credentials has answered."""
    async with gateway.held():
        for name in (name for name, upstream in gateway.fixed_upstreams.items() if upstream.required):
            try:
                outages = (await callers.outside_a_request().list_tools([name], fresh=True)).outages
            except ConfigurationError:
                # It needs a user's context, which a probe lacks. If that counted as unready, no user would ever be sent
                # here.
                continue
            if any(not isinstance(error, UpstreamStatusError) or error.status_code >= 500 for error in outages):
                return False
    return True
