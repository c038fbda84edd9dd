"""The gateways and users that `write.py` stores things for, and that the tests open them with.

A scenario's name is its key in the fixtures, and all that it passes may be part of a stored key. So add scenarios, and
do not change one. Only the public API is used, so that this runs on every version.
"""

import json
import os
import shlex
from collections.abc import Callable
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch
from urllib.parse import urlsplit

import httpx
from fastmcp.client.transports import SSETransport, StdioTransport
from fastmcp.server.auth.providers.jwt import StaticTokenVerifier
from fastmcp.server.dependencies import get_access_token
from pydantic_ai import ApprovalRequired, DeferredToolRequests, DeferredToolResults
from pydantic_ai.mcp import MCPToolset

from pydantic_ai_mcp_gateway import GatewayToolset, ToolOverride, Upstream, create_gateway
from tests.support.authorization import Protected, consent, oauth_app
from tests.support.clients import ask, client
from tests.support.hosting import Host
from tests.support.model import agent_with, call, context, run, user_header

# The address is part of a list's key. Only `write.py` listens on these ports, which no system hands out by itself.
PORTS = HTTP_PORT, SSE_PORT, TLS_PORT, OAUTH_PORT = 18741, 18742, 18743, 18744
URL = f'http://127.0.0.1:{HTTP_PORT}/mcp'
COMMAND = 'mcp-gateway-tests-office'  # See `command_on_the_path`.
PUBLIC_URL = 'http://127.0.0.1:1'  # The default of `oauth_app`. Nothing is sent there.

ISSUER = 'https://login.example'
CLAIMS = {
    'ada': {'client_id': 'editor', 'sub': 'ada', 'iss': ISSUER},
    'bo': {'client_id': 'editor', 'sub': 'bo', 'iss': ISSUER},
    'ada-no-issuer': {'client_id': 'editor', 'sub': 'ada'},
    'bo-no-issuer': {'client_id': 'editor', 'sub': 'bo'},
    'ada-no-subject': {'client_id': 'editor'},
    'bo-no-subject': {'client_id': 'editor'},
}


class ApiKey(httpx.Auth):
    """Its module, its name and its attributes are part of a list's key."""

    def __init__(self, key):
        self.key = key

    def auth_flow(self, request):
        request.headers['X-Api-Key'] = self.key
        yield request


def name_of(ctx):
    return ctx.deps.name


def number_of(ctx):
    return {'ada': 7, 'bo': 8}[ctx.deps.name]


def token_of(ctx):
    return f'token-of-{ctx.deps.name}'


def header_user(request):
    return request.headers.get('x-user')


def stdio():
    return StdioTransport(COMMAND, ['--quiet'], env={'REGION': 'eu'}, cwd='/')


class InAgent:
    """One user of a `GatewayToolset`."""

    def __init__(self, gateway, name, fields):
        self.gateway, self.name, self.fields = gateway, name, fields

    async def find(self, query):
        return [match.name for match in await self.gateway.search(query, ctx=context(self.name, **self.fields))]

    async def call(self, tool, **arguments):
        return str((await run(self.gateway, call(tool, **arguments), user=self.name, **self.fields)).answers[-1])


class AsClient:
    """One user of a served gateway."""

    def __init__(self, url, headers):
        self.url, self.headers = url, headers

    async def find(self, query):
        async with client(self.url, self.headers) as connected:
            return [tool['name'] for tool in (await ask(connected, 'discover_tools', query=query))['tools']]

    async def call(self, tool, **arguments):
        async with client(self.url, self.headers) as connected:
            result = await connected.call_tool_mcp('execute_tool', {'tool_name': tool, 'arguments': arguments})
        return '\n'.join(block.text for block in result.content)

    async def sign_in_link(self):
        return json.loads(await self.call('crm_list_open_deals'))['links'][0]['url']

    async def open(self, link, user):
        """Open a link in a user's browser and consent as their account. Return the status of the last page."""

        def here(url):
            return urlsplit(url)._replace(netloc=urlsplit(self.url).netloc).geturl()

        async with httpx.AsyncClient(headers={'X-User': user}, trust_env=False, verify=False, timeout=60) as browser:
            page = await browser.get(here(link))
            if page.status_code == 303:
                page = await browser.get(here(await consent(page.headers['location'], f'account-of-{user}')))
        return page.status_code


@dataclass
class Toolset:
    """A `GatewayToolset`. Things are stored by ada, and bo is another user."""

    upstreams: Callable = lambda url: {'office': url}
    options: dict = field(default_factory=dict)
    run_field: str | None = None  # Which field of the run holds the user's name, besides `deps`.
    view: Callable | None = None  # For `with_headers`.
    shared: bool = False  # Whether bo is meant to get what ada has stored.

    @asynccontextmanager
    async def users(self, source, **options):
        gateway = GatewayToolset(self.upstreams(source), **self.options, **options)
        async with gateway.with_headers(self.view) if self.view else gateway as gateway:
            yield [InAgent(gateway, name, {self.run_field: name} if self.run_field else {}) for name in ('ada', 'bo')]


@dataclass
class Served:
    """The same for `create_gateway`. Each client sends its name in `X-User`."""

    upstreams: Callable = lambda url: {'office': url}
    options: dict = field(default_factory=dict)
    token: str | None = None  # A key of `CLAIMS`, with `{}` for the user's name.
    shared: bool = False

    @asynccontextmanager
    async def users(self, source, **options):
        auth = StaticTokenVerifier(CLAIMS) if self.token else None
        host = Host(create_gateway(self.upstreams(source), auth=auth, **self.options, **options)).start()
        try:
            yield [AsClient(host.url, self._headers(name)) for name in ('ada', 'bo')]
        finally:
            host.stop()

    def _headers(self, name):
        return {'X-User': name} | ({'Authorization': f'Bearer {self.token.format(name)}'} if self.token else {})


def office_with(**options):
    return lambda url: {'office': Upstream(url, **options)}


def by_source(make, **options):
    return lambda url: {'office': Upstream(lambda ctx: make(url, ctx), **options)}


def by_tenant(**options):
    return lambda url: lambda ctx: {'office': Upstream(url, headers={'X-Api-Key': token_of(ctx)}, **options)}


def crm_with(source):
    url, tokens = source
    return {'crm': Upstream(url, auth=oauth_app(tokens))}


# Each of these names the user in its own way, both in a list's key and in a kept result's.
_USERS = {
    'user_id': Toolset(run_field='user_id'),
    'user_id and headers': Toolset(options={'headers': user_header}, run_field='user_id'),
    'identity': Toolset(options={'identity': name_of}),
    'identity that is a number': Toolset(options={'identity': number_of}),
    'identity, user_id and a token': Toolset(office_with(auth=token_of), {'identity': name_of}, 'user_id'),
    'headers function': Toolset(options={'headers': user_header}),
    'headers function of the upstream': Toolset(office_with(headers=user_header)),
    'with_headers': Toolset(options={'headers': {'X-Team': 'sales'}}, view=user_header),
    'bearer token': Toolset(office_with(auth=token_of)),
    'basic auth': Toolset(office_with(auth=lambda ctx: httpx.BasicAuth(ctx.deps.name, 'password'))),
    'auth object': Toolset(office_with(auth=lambda ctx: ApiKey(token_of(ctx)))),
    'fixed auth object and a conversation': Toolset(office_with(auth=ApiKey('key')), run_field='conversation_id'),
    'source function with headers': Toolset(by_source(lambda url, ctx: MCPToolset(url, headers=user_header(ctx)))),
    'served: token': Served(token='{}'),
    'served: token with no issuer': Served(token='{}-no-issuer'),
    'served: token with no subject': Served(token='{}-no-subject'),
    'served: forwarded header': Served(options={'forward_headers': ['x-user']}),
    'served: forwarded token': Served(options={'forward_headers': ['authorization']}, token='{}'),
    'served: identity': Served(options={'identity': header_user}),
    'served: identity and a token': Served(options={'identity': header_user}, token='{}'),
    'served: headers function': Served(options={'headers': lambda request: {'X-User': header_user(request)}}),
    'served: auth function of the upstream': Served(office_with(auth=header_user)),
    'served: nobody': Served(shared=True),
}

LISTS = _USERS | {
    'nobody': Toolset(shared=True),
    'fixed token': Toolset(office_with(auth='token'), shared=True),
    'fixed auth object and user_id': Toolset(office_with(auth=ApiKey('key')), run_field='user_id'),
    'login and query in the URL': Toolset(
        lambda url: {'office': url.replace('//', '//ada:password@') + '?team=sales'}, shared=True
    ),
    'upstreams function': Toolset(by_tenant()),
    'shared': Toolset(office_with(catalog='shared'), {'headers': user_header}, shared=True),
    'shared within a tenant': Toolset(by_tenant(catalog='shared')),
    'shared, source function': Toolset(
        by_source(lambda url, ctx: MCPToolset(url), catalog='shared'), {'headers': user_header}, shared=True
    ),
    'called public by the server': Toolset(
        lambda url: {'office': f'{url}?public'}, {'headers': user_header}, shared=True
    ),
    'public_only': Toolset(
        lambda _: {'office': Upstream(f'https://127.0.0.1:{TLS_PORT}/mcp', public_only=True)}, {'headers': user_header}
    ),
    'sse': Toolset(lambda _: {'office': SSETransport(f'http://127.0.0.1:{SSE_PORT}/sse')}, run_field='user_id'),
    'stdio': Toolset(lambda _: {'office': stdio()}, run_field='user_id', shared=True),
    'stdio with an env function': Toolset(
        lambda _: {'office': Upstream(stdio(), env=lambda ctx: {'TOKEN': token_of(ctx)})}
    ),
}

RESULTS = _USERS | {
    'conversation': Toolset(run_field='conversation_id'),
    'fixed headers and a conversation': Toolset(options={'headers': {'X-Team': 'sales'}}, run_field='conversation_id'),
}
KEEPING = {'keep_results': True, 'max_result_chars': 25}
LONG_TEXT = 'The beginning is shown, and the rest is kept.'

_PAGES = {'browser_user': header_user, 'public_url': PUBLIC_URL}
SIGN_INS = {
    'user_id': Toolset(crm_with, run_field='user_id'),
    'identity': Toolset(crm_with, {'identity': name_of}),
    'identity that is a number': Toolset(crm_with, {'identity': number_of}),
    'served: token': Served(crm_with, _PAGES, '{}'),
    'served: token with no issuer': Served(crm_with, _PAGES, '{}-no-issuer'),
    'served: identity': Served(crm_with, {**_PAGES, 'identity': header_user}),
    'served: identity and a token with no subject': Served(
        crm_with, {**_PAGES, 'identity': header_user}, '{}-no-subject'
    ),
}


@contextmanager
def closing_crm():
    """`Protected`, with a write that needs no further scope. Its calls are in `closed`."""
    crm = Protected()
    crm.closed = []

    @crm.server.tool
    async def close_deal(deal: str, reason: str = 'won') -> str:
        """Close a deal."""
        crm.closed.append((deal, reason, get_access_token().subject))
        return f'closed {deal}'

    with crm:
        yield crm


async def passing_on(ctx, call_tool, name, args):
    return await call_tool(name, args)


async def rewriting(ctx, call_tool, name, args):
    return await call_tool(name, {**args, 'reason': 'lost'})


async def asking(ctx, call_tool, name, args):
    if not ctx.tool_call_approved:
        raise ApprovalRequired
    return await call_tool(name, args)


def many_headers(ctx):
    return {'X-User': ctx.deps.name, 'X-Tenant': 'acme', 'X-Api-Key': ctx.run_id, 'Accept-Language': 'en'}


@dataclass
class Pause:
    """A run of ada's that stopped at `crm_close_deal(deal='D-7')`."""

    pauses: tuple[str, ...]  # What it has paused for so far. It is stored at the last.
    on_sign_in: str = 'pause'
    approval: bool = True
    hook: Callable | None = None
    fixed: dict | None = None
    reason: str = 'won'  # What the upstream is to get.
    options: dict = field(default_factory=dict)

    @property
    def still_needs_approval(self):
        return self.pauses[-1] == 'sign_in' and (self.approval or self.hook is asking)

    def gateway(self, crm, tokens):
        upstream = Upstream(
            crm.url,
            auth=oauth_app(tokens),
            approval=['close_*'] if self.approval else None,
            tools=self.fixed and {'close_deal': ToolOverride(arguments=self.fixed)},
        )
        return GatewayToolset(
            {'crm': upstream}, on_sign_in=self.on_sign_in, process_tool_call=self.hook, **self.options
        )


PAUSES = {
    **{
        f'approval{detail}, {mode}': Pause(('approval',), mode, **options)
        for mode in ('tell', 'pause')
        for detail, options in {
            '': {},
            ' with a hook': {'hook': passing_on},
            ' with a hook that changes the arguments': {'hook': rewriting, 'reason': 'lost'},
            ' with a fixed argument': {'fixed': {'reason': 'expired'}, 'reason': 'expired'},
            ' that a hook asked for': {'hook': asking, 'approval': False},
        }.items()
    },
    'approval with headers': Pause(('approval',), options={'headers': many_headers}),
    'approval with identity': Pause(('approval',), options={'headers': many_headers, 'identity': name_of}),
    'sign-in': Pause(('sign_in',), approval=False),
    'sign-in before an approval': Pause(('sign_in',)),
    "sign-in before a hook's approval": Pause(('sign_in',), approval=False, hook=asking),
    'sign-in after an approval': Pause(('approval', 'sign_in')),
    'approval after a sign-in': Pause(('sign_in', 'approval')),
    "hook's approval after a sign-in": Pause(('sign_in', 'approval'), approval=False, hook=asking),
}


def shop(site='east', token='first'):
    """A stdio server whose command line and environment hold both settings and credentials."""
    arguments = ['--api-key', token, f'--site={site}', f'https://db.example/?table=deals&access_token={token}']
    env = {'API_TOKEN': token, 'DATABASE_URL': f'postgres://app:{token}@db/shop', 'REGION': 'eu'}
    return {'shop': Upstream(StdioTransport(COMMAND, arguments, env=env, cwd='/'), approval='count')}


@contextmanager
def command_on_the_path(*command):
    """Make `COMMAND` run this."""
    with TemporaryDirectory() as folder:
        (script := Path(folder, COMMAND)).write_text(f'#!/bin/sh\nexec {shlex.join(command)}\n')
        script.chmod(0o700)
        with patch.dict(os.environ, PATH=f'{folder}{os.pathsep}{os.environ["PATH"]}'):
            yield


async def run_as_ada(gateway, *steps, **options):
    return await run(agent_with(gateway, output_type=[str, DeferredToolRequests]), *steps, user_id='ada', **options)


async def resume(gateway, history, requests, *, with_metadata=True):
    """Say yes to whatever the run has paused for."""
    approvals = {it.tool_call_id: True for it in requests.approvals}
    results = DeferredToolResults(approvals=approvals, metadata=requests.metadata if with_metadata else {})
    return await run_as_ada(gateway, prompt=None, message_history=history, deferred_tool_results=results)
