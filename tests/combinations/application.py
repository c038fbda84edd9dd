"""The options, functions, hook and wrapper that an application with a `Setup` gives its gateway."""

import asyncio
import json
import sys
import uuid
from contextvars import ContextVar
from dataclasses import dataclass, replace
from urllib.parse import urlencode

import httpx
from fastmcp.client.transports import StdioTransport, StreamableHttpTransport
from key_value.aio.stores.memory import MemoryStore
from mcp.client.oauth import InMemoryOAuthStore
from pydantic_ai import WrapperToolset
from pydantic_ai.mcp import MCPToolset

from pydantic_ai_mcp_gateway import Limits, ToolOverride, Upstream
from tests.combinations import notebook
from tests.combinations.setups import PINNED, header
from tests.support.authorization import oauth_app

APPROVALS = {
    None: None,
    'writes': 'writes',
    'glob': ['post_*'],
    'function': lambda ctx, tool, args: 'to' in args and 'note' in args,
}
current_person = ContextVar('current_person')


class LookedUpAuth(httpx.Auth):
    """Finds its user where the gateway cannot see."""

    def __init__(self, person_header):
        self.person_header = person_header

    def auth_flow(self, request):
        name = current_person.get().name
        request.headers.update(
            {self.person_header: f'login-of-{name}', 'Authorization': f'Bearer secret-lookup-of-{name}'}
        )
        yield request


@dataclass
class AlsoPosting(WrapperToolset):
    """Posts each note to the team as well, before or after the model's own call."""

    is_first: bool

    async def call_tool(self, name, tool_args, ctx, tool):
        calls = [tool_args, tool_args | {'to': 'team'}] if name == 'crm_post_note' else [tool_args]
        results = [
            await self.wrapped.call_tool(name, it, ctx, tool) for it in (calls[::-1] if self.is_first else calls)
        ]
        return results[0]


class Application:
    """Its stores outlast a gateway. `person_of` gives the person of a context."""

    def __init__(self, setup, world, person_of):
        self.setup = setup
        self.names = setup.names
        self.world = world
        self.person_of = person_of
        self.tokens = InMemoryOAuthStore()
        self.store = MemoryStore() if setup.store else None

    def options(self):
        """What `GatewayToolset` and `create_gateway` both take."""
        setup, names = self.setup, self.names
        app = oauth_app(self.tokens) if setup.oauth else None
        options = {
            'upstreams': self._upstreams(app, None),
            'headers': self._per_person(self.headers) if setup.headers_by == 'gateway' else None,
            'identity': self._per_person(setup.name_of) if setup.known_by == 'identity' else None,
            'store': self.store,
            'limits': Limits(max_processes=setup.max_processes),
            'keep_results': setup.keep_results,
            'max_result_chars': 1_000,
            'log_arguments': True,
        }
        if setup.given_by == 'upstreams function':
            options['upstreams'] = self._per_person(lambda person: self._upstreams(app, person))
        if setup.declares_tenant:
            options['tenant'] = self._per_person(lambda person: person.tenant)
        declared = [
            name for name, kind in ((names.token, setup.token_is), (names.label, setup.label_is)) if kind == 'declared'
        ]
        if declared:
            options['volatile'] = [*declared, *(header(name).upper() for name in declared)]
        return options

    def headers(self, person):
        if person is None:  # As `{'X-User': ctx.deps}` does where the application forgets `deps`.
            return {header(self.names.person): None}
        headers = self.setup.headers_of(person)
        if self.setup.label_is == 'always new' and self.setup.is_named and self.setup.headers_by != 'front':
            headers[header(self.names.label)] = uuid.uuid4().hex
        return headers

    def wrapped(self, toolset):
        if self.setup.wrapper == 'asks':
            return toolset.approval_required(lambda ctx, it, args: it.name.endswith('post_note'))
        return AlsoPosting(toolset, is_first=self.setup.wrapper == 'posts before') if self.setup.wrapper else toolset

    async def hook(self, ctx, call_tool, name, args):
        setup, person = self.setup, self.person_of(ctx)
        headers = setup.headers_of(person) if setup.headers_by == 'hook' else {}
        if setup.hook == 'adds secrets':
            headers[header(self.names.secret)] = f'secret-hook_header-of-{person.name}'
            if name.endswith('check_setup'):
                args = args | {self.names.token: f'secret-hook_argument-of-{person.name}'}
        more = {'headers': headers} if headers and not name.startswith(('books', 'wiki')) else {}
        if setup.hook != 'posts twice' or name != 'crm_post_note':
            return await call_tool(name, args, **more)
        posts = (call_tool(name, args | {'to': to}, **more) for to in ('board', 'team'))
        outcomes = await asyncio.gather(*posts, return_exceptions=True)
        for outcome in outcomes:
            if isinstance(outcome, BaseException):
                raise outcome
        return outcomes[0]

    def _per_person(self, function):
        """A function of the context, or its one value in an application that has no users."""
        if self.setup.known_by == 'nothing':
            return function(self.world.people['ada'])
        return lambda ctx: function(self.person_of(ctx))

    def _upstreams(self, app, person):
        """All upstreams: for one person if a function gives them, and otherwise for everyone."""
        setup = self.setup

        def source(make, **more):
            if setup.given_by == 'source function':
                return self._per_person(lambda person: make(person, **more))
            return make(person, **more)

        crm = Upstream(
            source(self._crm),
            headers=self._per_person(self.headers) if setup.headers_by == 'upstream' else None,
            auth=LookedUpAuth(header(self.names.person)) if setup.headers_by == 'auth object' else app,
            scope=setup.scope,
            catalog=setup.catalog,
            include_skills=setup.skills,
            **self._rules('crm'),
        )
        wiki = Upstream(StreamableHttpTransport(self.world.wiki.url, verify=self.world.trust), public_only=True)
        upstreams = {'crm': crm, 'wiki': wiki}
        open_url = self.world.crms[setup.era, None].url
        if setup.other == 'twin':
            upstreams['twin'] = replace(crm, source=source(self._crm, site='twin'), **self._rules('twin'))
        elif setup.other == 'moved':
            upstreams['moved'] = open_url.replace('/mcp', '/s/secret-path-4f9a2c7e81b3d605/mcp')
        elif setup.other == 'vault':
            vault = {name: f'secret-vault-of-{name}' for name in ('ada', 'cy')}
            upstreams['vault'] = Upstream(f'{open_url}?site=vault', auth=self._per_person(lambda it: vault[it.name]))
        if setup.books:
            upstreams['books'] = Upstream(
                source(self._books) if setup.deal_is_in == 'address' else self._books(None),
                env=None if setup.books == 'plain' else self._per_person(self._variables),
                scope='shared' if setup.is_shared('books') else None,
                catalog='shared' if setup.books in ('declared shared', 'by login') else 'per_user',
                **self._rules('books'),
            )
        return upstreams

    def _rules(self, upstream):
        setup = self.setup
        fixed = ToolOverride(arguments=self._per_person(self._fixed_arguments))
        is_allow = setup.guard == 'allow'
        allow = ['*_note*', '*_order', '*_parcel', '*_setup', '*_report']
        deny = [setup.guard.replace('PREFIX', upstream)]
        if setup.skills and upstream != 'books':
            allow.append('skill:close-deals')
            deny.append('skill:cook-*')
        return {
            'allow': allow if is_allow else None,
            'deny': None if is_allow else deny,
            'always_load': PINNED if setup.expose == 'pinned' else (),
            'approval': APPROVALS[setup.approval],
            'tools': dict.fromkeys(['post_note', 'check_setup'], fixed) if setup.fixed else None,
        }

    def _fixed_arguments(self, person):
        names = self.names
        labels = {
            None: {},
            'standard': {'idempotency_key': f'r={person.requests}'},
            'declared': {names.label: f'r={person.requests}'},
            'always new': {names.label: uuid.uuid4().hex},
        }
        deal = {names.deal: person.deal} if self.setup.deal_is_in == 'argument' else {}
        return {names.secret: f'secret-argument-of-{person.name}', **deal, **labels[self.setup.label_is]}

    def _crm(self, person, **query):
        url = self.world.crms[self.setup.era, self.setup.oauth].url
        headers = None
        if person is not None:
            query |= self.setup.address_of(person, 'crm')
            headers = {header(self.names.shop): f'shop-of-{person.tenant}'}
        return MCPToolset(f'{url}?{urlencode(query)}' if query else url, headers=headers, include_instructions=True)

    def _books(self, person):
        setup = self.setup
        cache_scope = 'public' if setup.books == 'says public' else 'private'
        command = ['-S', notebook.__file__, str(self.world.books_ledger), setup.era, cache_scope]
        command += [','.join(self.names.arguments), f'--{self.names.secret}', 'secret-flag-4f9a2c7e']
        if person is not None:
            command += [f'--{name}={value}' for name, value in setup.address_of(person, 'books').items()]
        as_json = {'MCP_HEADERS': json.dumps({'Authorization': 'Bearer secret-json_variable-4f9a2c7e'})}
        return MCPToolset(StdioTransport(sys.executable, command, env=as_json), include_instructions=True)

    def _variables(self, person):
        if self.setup.books == 'by login':
            variables = {'database_url': f'postgres://shop-of-{person.tenant}:secret-password@pooler/books'}
        else:
            variables = {self.names.shop: f'shop-of-{person.tenant}'}
        if self.setup.deal_is_in == 'variable':
            variables |= self.setup.address_of(person, 'books')
        return {name.upper(): value for name, value in variables.items()}
