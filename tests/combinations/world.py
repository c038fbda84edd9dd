"""The people and the servers that the state machine plays with.

Whatever belongs to someone carries a mark, `of-ada` or `of-acme`, and every secret starts with `secret-`. The servers
keep a ledger of what they were sent. Nothing here knows how the gateway tells users apart.
"""

import itertools
import json
import ssl
from contextlib import ExitStack
from dataclasses import dataclass

import trustme
from fastmcp import FastMCP
from starlette.responses import Response

from tests.support.authorization import Protected
from tests.support.hosting import Host, text, tool

STRING = {'type': 'string'}
numbers = itertools.count(1)


@dataclass
class Person:
    """One user, as the application knows them. It is also a run's `deps`."""

    name: str
    tenant: str
    subject: str
    token: int = 1
    deal: int = 1
    request: int = 1

    @property
    def deal_name(self):
        return f'D-{self.deal}'


def people():
    """Each tenant has its own token issuer, and Ada and Cy have the same subject."""
    return {it.name: it for it in (Person('ada', 'acme', '1'), Person('bo', 'acme', '2'), Person('cy', 'globex', '1'))}


@dataclass
class Entry:
    """One request in a ledger."""

    server: str
    method: str | None
    headers: dict
    params: dict
    account: str | None = None
    ran: bool = False

    @property
    def arguments(self):
        return self.params.get('arguments') or {}


class World:
    """A CRM in each protocol era, with and without OAuth, and a wiki at an address that a tenant has typed."""

    def __init__(self, folder):
        self.crms = {(era, False): Host(FastMCP('crm'), era) for era in ('modern', 'session')}
        self.crms |= {(era, True): Protected(era) for era in ('modern', 'session')}
        for host in self.crms.values():
            host.intercept = lambda seen, host=host: self._crm(host, seen)
        authority, self.trust = trustme.CA(), ssl.create_default_context()
        authority.configure_trust(self.trust)
        authority.issue_cert('127.0.0.1').private_key_and_cert_chain_pem.write_to_path(folder / 'wiki.pem')
        self.wiki = Host(FastMCP('wiki'), ssl_certfile=folder / 'wiki.pem')
        self.wiki.intercept = self._wiki
        self.reset()

    def __enter__(self):
        self._stack = ExitStack()
        for host in (*self.crms.values(), self.wiki):
            self._stack.callback(host.start().stop)
        return self

    def __exit__(self, *_):
        self._stack.close()

    def reset(self):
        self.people, self.ledger = people(), []
        self.make_trouble(None, None)
        for host in (*self.crms.values(), self.wiki):
            host.seen.clear()

    def make_trouble(self, trouble, name):
        """An outage and a suspension last until the next trouble. The others end when they have struck once."""
        self._trouble, self._troubled = trouble, name

    def _strikes(self, trouble, name):
        if (self._trouble, self._troubled) != (trouble, name):
            return False
        if trouble != 'a suspension':
            self._trouble = None
        return True

    async def _crm(self, host, seen):
        if not seen.url.endswith('/mcp'):
            return None
        entry = Entry('crm', seen.method, seen.headers, seen.params)
        self.ledger.append(entry)
        name, tenant = seen.headers.get('x-person'), seen.headers.get('x-shop')
        if self._trouble == 'an outage':
            return Response(status_code=502)
        if isinstance(host, Protected):
            token = host.provider.access_tokens.get(seen.headers.get('authorization', '').removeprefix('Bearer '))
            if token is None:
                return None
            entry.account = token.subject
        if seen.method not in ('tools/list', 'tools/call'):
            return None
        if self._strikes('a suspension', name):
            return Response(f'The account of-{name} is suspended.', 403)
        if seen.method == 'tools/list':
            fails = self._strikes('a failed listing', name)
            return Response(status_code=502) if fails else seen.answer({'tools': _tools_of(tenant)})
        return self._call(seen, entry, name)

    def _call(self, seen, entry, name):
        if self._strikes('a 401', name):
            self.people[name].token += 1  # The application has a new token by the time it is asked again.
            return Response(status_code=401)
        if entry.account and entry.arguments.get('to') == 'board' and self._strikes('a missing scope', name):
            return Response(None, 403, {'WWW-Authenticate': 'Bearer error="insufficient_scope", scope="write"'})
        entry.ran = True
        if seen.params['name'] == 'check_setup':
            echo = f'The request of-{name} is wrong: {json.dumps([entry.arguments, _credentials(seen.headers)])}'
            return (
                seen.error(-32602, echo) if entry.arguments.get('to') else seen.answer(text(echo) | {'isError': True})
            )
        said = 'posted' if seen.params['name'] == 'post_note' else f'notes of-{entry.account or name} ' * 200
        response = seen.answer(text(said))
        response.set_cookie('visit', f'of-{name}')
        return response

    async def _wiki(self, seen):
        self.ledger.append(Entry('wiki', seen.method, seen.headers, seen.params))
        if seen.method == 'tools/list':
            return seen.answer({'tools': [tool(f'{own}_faq', True) for own in OWN_TOOLS.values()]})
        return seen.answer(text('Ask the shop.')) if seen.method == 'tools/call' else None


OWN_TOOLS = {'acme': 'refund_order', 'globex': 'ship_parcel'}
"""Each tenant has one tool that the other lacks."""


def _tools_of(tenant):
    fixed = {'deal': STRING, 'api_key': STRING, 'nonce': STRING}
    return [
        tool('read_notes', True),
        tool('check_setup', True, to=STRING, **fixed),
        tool('post_note', note=STRING, to=STRING, **fixed) | {'annotations': {'destructiveHint': True}},
        tool('erase_all'),
        tool(OWN_TOOLS[tenant], True) | {'description': f'A tool of-{tenant}.'},
    ]


def _credentials(headers):
    return [headers.get(name) for name in ('x-token', 'x-hook-token', 'authorization')]
