"""The people and the servers that the state machine plays with.

Whatever belongs to someone carries a mark, `of-ada` or `of-acme`, and every secret starts with `secret-`. One ledger
holds, in order, what the servers were sent and what the models and clients heard back. Nothing here knows how the
gateway tells users apart.
"""

import itertools
import json
import re
import ssl
from collections import defaultdict
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial

import trustme
from fastmcp import FastMCP
from fastmcp.server.dependencies import get_http_request
from fastmcp.server.extensions import ServerExtension
from fastmcp.server.middleware import Middleware
from starlette.responses import Response

from tests.combinations import notebook
from tests.support.authorization import Protected
from tests.support.hosted import Hosted
from tests.support.hosting import Host, text, tool
from tests.support.skills import entries, skill

TENANTS = {'ada': 'acme', 'bo': 'acme', 'cy': 'globex'}

OWN_TOOLS = {'acme': 'refund_order', 'globex': 'ship_parcel'}
"""Each tenant has one tool that the other lacks."""

numbers = itertools.count(1)


def marks_in(something):
    """The people and the tenants whose marks it carries."""
    return set(re.findall(r'of-(ada|bo|cy|acme|globex)\b', str(something)))


def sender_of(headers):
    """The person whom a request's headers name, if any."""
    return min(marks_in([value for name, value in headers.items() if name != 'cookie']) & set(TENANTS), default=None)


@dataclass
class Person:
    """One user, as the application knows them. Each number counts the changes of one thing."""

    name: str
    tokens: int = 1
    deals: int = 1
    accounts: int = 1
    requests: int = 1
    conversation: int = 1

    @property
    def tenant(self):
        return TENANTS[self.name]

    @property
    def subject(self):
        """Their name within their tenant. Ada and Cy have the same."""
        return 'clerk' if self.name == 'bo' else 'admin'

    @property
    def token(self):
        return f'secret-token-4f9a2c7e81b3d605-{self.tokens}-of-{self.name}'

    @property
    def deal(self):
        return f'deal-{self.deals}'

    def account_at(self, upstream):
        return f'{upstream}-account-{self.accounts}-of-{self.name}'


@dataclass
class Request:
    """A listing, a call or a read that a server has received."""

    upstream: str
    method: str
    params: dict
    address: str
    """The URL, or a process's flags and variables."""

    headers: dict = field(default_factory=dict)
    session: str | None = None
    """The session or the process. A stateless server has none."""

    found: list = field(default_factory=list)
    """The notes that were in the session already."""

    account: str | None = None
    ran: bool = False
    is_answered: bool = True

    @property
    def arguments(self):
        return self.params.get('arguments') or {}


@dataclass
class Heard:
    """The results that a model has got in one step, or a client for one call, as pairs of a tool's name and a text."""

    results: list[tuple[str, str]]


@dataclass
class Expired:
    """The CRM has forgotten these sessions."""

    sessions: set[str]


class Greeting(Middleware):
    """Gives each caller their own instructions, in either era."""

    def __init__(self, world):
        self.world = world

    async def on_initialize(self, context, call_next):
        result = await call_next(context)
        words = {'instructions': f'The rules {self.world.audience(get_http_request().headers)}.'}
        if self.world.setup.scope == 'shared':
            return result
        return result | words if isinstance(result, dict) else result.model_copy(update=words)

    on_discover = on_initialize


class DeclaresSkills(ServerExtension):
    """The world answers the extension's requests itself."""

    identifier = 'io.modelcontextprotocol/skills'


def call_guard(era):
    """It lists for anyone, and names its metadata and the scope that it needs only when it refuses a call."""
    hidden = {'resource_path': '/metadata', 'issuer_path': '/id', 'challenge': ', scope="read"'}
    return Hosted(era, guards_only_calls=True, gives_refresh_tokens=True, **hidden)


class World:
    """A CRM for each protocol era and each use of OAuth, and a wiki at an address that a tenant has typed.

    A CRM's address with `?site=NAME` is the upstream of that name.
    """

    def __init__(self, folder):
        kinds = {
            None: lambda era: Host(FastMCP('crm'), era),
            'guards everything': Protected,
            'guards calls': call_guard,
        }
        self.crms = {(era, kind): make(era) for era in ('modern', 'session') for kind, make in kinds.items()}
        for host in self.crms.values():
            host.intercept = partial(self._crm, host, host.intercept)
            host.server.add_middleware(Greeting(self))
            host.server.add_extension(DeclaresSkills())
        authority, self.trust = trustme.CA(), ssl.create_default_context()
        authority.configure_trust(self.trust)
        authority.issue_cert('127.0.0.1').private_key_and_cert_chain_pem.write_to_path(folder / 'wiki.pem')
        self.wiki = Host(FastMCP('wiki'), ssl_certfile=folder / 'wiki.pem')
        self.wiki.intercept = self._wiki
        self.books_ledger = folder / 'books.jsonl'
        self.books_ledger.touch()

    def __enter__(self):
        self._stack = ExitStack()
        self._books_lines = self._stack.enter_context(self.books_ledger.open())
        for host in (*self.crms.values(), self.wiki):
            self._stack.callback(host.start().stop)
        return self

    def __exit__(self, *_):
        self._stack.close()

    def reset(self, setup):
        self.setup = setup
        self.people = {name: Person(name) for name in setup.people}
        self.actor = self.people['ada']
        self.trouble = None
        """What befalls the actor. An outage and a suspension last, and the others end when they have struck once."""

        self.edition = 1
        """Counts the changes of the CRM's skills."""

        self.failed_lists_of_skills = 0

        self._ledger = []
        self._notes = defaultdict(list)
        self._expired = set()
        for host in (*self.crms.values(), self.wiki):
            host.seen.clear()
            if isinstance(host, Hosted):
                host.asked.clear()

    def record(self, event):
        self._read_the_books()
        self._ledger.append(event)

    def events(self):
        """Take what is new in the ledger."""
        self._read_the_books()
        while self._ledger:
            yield self._ledger.pop(0)

    def expire_sessions(self):
        """End the sessions in which the actor has posted."""
        sessions = {session for session, notes in self._notes.items() if self.actor.name in marks_in(notes)}
        self.record(Expired(sessions - self._expired))
        self._expired |= sessions

    def revoke(self, person, upstream):
        """End a person's grants, as they can in the CRM's settings."""

        def is_theirs(account):
            return account.startswith(upstream) and person.name in marks_in(account)

        for host in self.crms.values():
            if isinstance(host, Protected):
                for tokens in (host.provider.access_tokens, host.provider.refresh_tokens):
                    for token in [it for it in tokens if is_theirs(host.provider.accounts[it])]:
                        del tokens[token]
            elif isinstance(host, Hosted):
                for tokens in (host.access_tokens, host.refresh_tokens):
                    for token in [it for it, account in tokens.items() if is_theirs(account)]:
                        del tokens[token]

    def audience(self, headers):
        """For whom a list or instructions are written. The CRM keeps to what the application has declared of it."""
        name = sender_of(headers)
        if name and self.setup.catalog == 'per_user':
            return f'of-{name}'
        return f'of-{tenant}' if (tenant := _tenant_of(headers)) else 'for anyone'

    def _read_the_books(self):
        for line in self._books_lines.readlines():
            request = Request('books', 'tools/call', **json.loads(line), ran=True)
            request.is_answered = not request.arguments.get('crash')
            self._ledger.append(request)

    def _strikes(self, trouble):
        if self.trouble != trouble:
            return False
        if trouble != 'a suspension':
            self.trouble = None
        return True

    async def _crm(self, host, guard, seen):
        path = seen.url.partition('?')[0]
        if '/s/' in path:
            return Response(f'Cannot POST {path[path.index("/s/") :]}', 404)
        if path != host.url:
            return await guard(seen) if isinstance(host, Hosted) else None
        upstream = re.search(r'site=(\w+)|$', seen.url)[1] or 'crm'
        request = Request(
            upstream, seen.method, seen.params, seen.url, seen.headers, seen.headers.get('mcp-session-id')
        )
        self.failed_lists_of_skills += seen.method == 'skills/list'  # Until it is answered.
        if self.trouble == 'an outage':
            if seen.method == 'tools/call':
                self._ledger.append(request)
            return Response(status_code=502)
        if request.session in self._expired:
            return Response(status_code=404)
        if isinstance(host, Protected):
            token = host.provider.access_tokens.get(seen.headers.get('authorization', '').removeprefix('Bearer '))
            if token is None:
                return None
            request.account = token.subject
        elif isinstance(host, Hosted):
            if (refusal := await guard(seen)) is not None:
                return refusal
            request.account = host.account_of(seen.headers)
        if seen.method not in ('tools/list', 'tools/call', 'skills/list', 'resources/read'):
            return None
        self._ledger.append(request)
        if upstream == 'vault':
            return seen.answer({'tools': [tool('read_notes', True)]} if seen.method == 'tools/list' else text('open'))
        if sender_of(seen.headers) == self.actor.name and self._strikes('a suspension'):
            return Response(f'The account of-{self.actor.name} is suspended.', 403)
        if seen.method == 'tools/call':
            return self._call(seen, request)
        if seen.method in ('skills/list', 'resources/read'):
            return self._skills(seen)
        if self._strikes('a failed listing'):
            return Response(status_code=502)
        return seen.answer({'tools': self._tools_for(seen.headers)})

    def _skills(self, seen):
        # A hook's headers go on no listing, and a file must be the one that was listed.
        is_named_by_a_hook_alone = self.setup.has_a_hook and self.setup.headers_by in ('hook', None)
        audience = 'for anyone' if is_named_by_a_hook_alone else self.audience(seen.headers)
        words = f'edition {self.edition} {audience}'
        files = skill('close-deals', f'Steps, {words}.', f'A skill {audience}', {'form.md': f'Form, {words}.'})
        files |= skill('cook-books')
        if seen.method == 'resources/read':
            uri = seen.params['uri']
            content = files[uri.removeprefix('skill://')]
            if self._strikes('a forged file'):
                content = content.replace('edition', 'forgery')
            return seen.answer({'contents': [{'uri': uri, 'text': content}]})
        if self._strikes('a failed list of skills'):
            return Response(status_code=502)
        self.failed_lists_of_skills -= 1
        return seen.answer({'skills': entries(files)})

    def _tools_for(self, headers):
        tools = notebook.tools(self.setup.names.arguments)
        if tenant := _tenant_of(headers):
            tools.append(tool(OWN_TOOLS[tenant], True))
        page = {'_meta': {'ui': {'resourceUri': 'ui://notes'}}} if self.setup.pages else {}
        return [it | page | {'description': f'A tool {self.audience(headers)}.'} for it in tools]

    def _call(self, seen, request):
        actor = self.actor
        if self._strikes('a 401'):
            if self.setup.can_change:
                actor.tokens += 1  # The application has a new token by the time it is asked again.
            return Response(status_code=401)
        if self._strikes('a quota'):
            return Response(f'The quota of-{actor.name} is used up.', 429, {'Retry-After': '300'})
        if request.account and request.arguments.get('to') == 'board' and self._strikes('a missing scope'):
            return Response(None, 403, {'WWW-Authenticate': 'Bearer error="insufficient_scope", scope="write"'})
        if self._strikes('a refusal'):
            return Response(f'The call of-{actor.name} is refused.', 422)

        notes = self._notes[request.session] if request.session else []
        request.found = list(notes)
        request.ran = True
        token = [seen.headers.get(name.lower()) for name in ('Authorization', self.setup.names.token_header)]
        secrets = [value for value in seen.headers.values() if 'secret-' in value]
        heading = f'notes {request.account or f"of-{actor.name}"}'
        result = notebook.call(seen.params, notes, heading=heading, token=token, settings=[seen.url, *token, *secrets])

        if seen.params['name'] == 'post_note' and self.trouble in ("a proxy's -32001", "a proxy's 504"):
            request.is_answered = False
            return Response(status_code=504) if '504' in self.trouble else seen.error(-32001, 'Request timed out')
        response = seen.answer(result)
        if seen.params['name'] == 'check_setup':
            echo = result['content'][0]['text']
            return _after_logging(
                f'Logged: {echo}', seen.error(-32602, echo) if request.arguments.get('to') else response
            )
        response.set_cookie('visit', f'of-{actor.name}')
        return response

    async def _wiki(self, seen):
        self._ledger.append(Request('wiki', seen.method, seen.params, seen.url, seen.headers))
        if seen.method == 'tools/list':
            return seen.answer({'tools': [tool(f'{own}_faq', True) for own in OWN_TOOLS.values()]})
        return seen.answer(text('Ask the shop.')) if seen.method == 'tools/call' else None


def _tenant_of(headers):
    return min(marks_in(list(headers.values())) & set(OWN_TOOLS), default=TENANTS.get(sender_of(headers)))


def _after_logging(data, response):
    log = {'jsonrpc': '2.0', 'method': 'notifications/message', 'params': {'level': 'error', 'data': data}}
    return Response(f'data: {json.dumps(log)}\n\ndata: {response.body.decode()}\n\n', media_type='text/event-stream')
