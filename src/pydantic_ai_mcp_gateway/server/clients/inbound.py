"""Who is behind an inbound request."""

from __future__ import annotations

import hmac
import re
import uuid
from collections.abc import Iterable, Sequence
from dataclasses import replace
from time import time
from typing import cast
from urllib.parse import urlsplit

from fastmcp import Context
from fastmcp.server.auth import AccessToken, TokenVerifier
from fastmcp.server.dependencies import get_access_token
from mcp_types.version import MODERN_PROTOCOL_VERSIONS
from opentelemetry import trace
from starlette.datastructures import Headers as RequestHeaders
from starlette.requests import Request

from ... import _compat
from ..._utils import digest, is_loopback, object_token
from ...caller import Caller, FromContext, Headers, InboundRequest
from ...client import USUAL_FEATURES, Features, ServedClient, declared_features
from ...core.access import Access
from ...core.gateway import Gateway
from ...errors import ConfigurationError
from ...identity import Principal, check_caller_options, keys, volatile
from .sessions import SessionChannel

_SHARED_CLIENT = 'pydantic-ai-mcp-gateway:shared'
_PROTOCOL_KEY = re.compile(
    r'([\w-]+\.)?(modelcontextprotocol|mcp)(\.[\w.-]+)?/|(progress_?[tT]oken|traceparent|tracestate|baggage|fastmcp)$'
)
_NEVER_FORWARDED = ('host', 'connection', 'content-length', 'content-type', 'transfer-encoding', 'accept', 'upgrade')


class SharedToken(TokenVerifier):
    """Admits every client that has one fixed bearer token. The token does not say who the user is."""

    def __init__(self, token: str) -> None:
        super().__init__()
        self._token = token.encode()

    async def verify_token(self, token: str) -> AccessToken | None:
        """Compare in constant time."""
        matches = hmac.compare_digest(token.encode(), self._token)
        return AccessToken(token=token, client_id=_SHARED_CLIENT, scopes=[]) if matches else None


class CallerFactory:
    """Finds out who is behind each inbound request, and gives them their `Access`."""

    def __init__(
        self,
        forward_headers: Sequence[str],
        headers: Headers | FromContext[InboundRequest, Headers] | None,
        identity: FromContext[InboundRequest, str] | None,
        trace_content: bool,
        *,
        tenant: FromContext[InboundRequest, str] | None,
        volatile_names: Sequence[str],
        gateway: Gateway,
        undelivered: Features = frozenset(),
        is_for_a_network: bool = False,
    ) -> None:
        """`undelivered` are the client features that this gateway cannot pass on, whatever a client declares."""
        if isinstance(cast(object, forward_headers), str):
            raise ConfigurationError(f'`forward_headers` must be a list of names. Write `[{forward_headers!r}]`.')
        self._forwarded = [name.lower() for name in forward_headers]
        for name in self._forwarded:
            if name.startswith('mcp-') or name in _NEVER_FORWARDED:
                raise ConfigurationError(f'{name!r} belongs to the protocol and cannot be forwarded. Leave it out.')
        self._headers = () if headers is None else (headers,)
        check_caller_options([dict.fromkeys(self._forwarded), *self._headers], identity, tenant)
        self._tenant, self._volatile, self._gateway = tenant, volatile.declared_names(volatile_names), gateway
        self._identity, self._trace_content = identity, trace_content
        self._undelivered = undelivered
        self._is_for_a_network = is_for_a_network
        """Whether the gateway admits other machines or names another host. Any client may then be anyone."""
        self._tracer = trace.get_tracer('pydantic-ai-mcp-gateway')

    def note_hosts(self, hosts: Iterable[str]) -> None:
        """Note the hosts or URLs at which clients reach the gateway. A proxy for them would connect from loopback."""
        names = (urlsplit(host if '//' in host else f'//{host}').hostname or host for host in hosts)
        self._is_for_a_network |= not all(map(is_loopback, names))

    def outside_a_request(self) -> Access:
        """The server itself, as when it checks its readiness."""
        nobody = ServedClient(assumed_features=USUAL_FEATURES - self._undelivered)
        fixed_headers = [layer for layer in self._headers if not callable(layer)]
        return Access(self._gateway, Caller(headers=fixed_headers, is_application=True, remote=True, client=nobody))

    def of(self, ctx: Context) -> Access:
        """The caller of the request that is being handled."""
        request = ctx.request_context
        http = request.request if request else None
        headers = http.headers if http is not None else RequestHeaders()
        # Starlette reads header bytes as Latin-1, and they go upstream as UTF-8.
        forwarded = {
            name: ', '.join(values).encode('latin-1').decode(errors='replace')
            for name in self._forwarded
            if any(values := headers.getlist(name))
        }
        token = get_access_token()
        users_token = None if token is None or token.client_id == _SHARED_CLIENT else token
        has_session = request is not None and not is_modern(ctx)
        if http is not None:
            conversation = headers.get('mcp-session-id') if has_session else None
        elif has_session:
            conversation = ctx.session_id
        else:
            stream = request and _compat.client_stream(ctx)
            conversation = object_token(stream) if stream else None
        naming = volatile.lasting(forwarded.items(), volatile.names(self._volatile, with_credentials=False))
        anonymous = not (users_token or naming or self._identity)
        is_local = http is None or (anonymous and not self._is_for_a_network and _is_from_this_machine(http))
        is_application = anonymous and is_local and not conversation
        one_request = anonymous and not is_local and not conversation
        session = SessionChannel.of(ctx) if has_session else None
        if session is not None and conversation and session.conversation_id is None:
            session.conversation_id = conversation
            session.on_end.callback(self._gateway.end_conversation, conversation)
        features = declared_features(request.session.client_capabilities if request else None) - self._undelivered
        client = ServedClient(
            features=features if session else features - {'roots.listChanged'},
            assumed_features=USUAL_FEATURES - self._undelivered,
            is_sole=http is None,
            is_local=is_local,
            session=session,
            chosen_log_level=session and session.log_level,
        )
        caller = Caller(
            access_token=users_token,
            forwarded=forwarded,
            conversation_id=uuid.uuid4().hex if one_request else conversation,
            earlier_runs=() if one_request else (None,),
            is_application=is_application,
            one_request=one_request,
            remote=True,
            headers=self._headers,
            meta={
                key: value for key, value in ((request and request.meta) or {}).items() if not _PROTOCOL_KEY.match(key)
            },
            identity=self._identity,
            tenant=self._tenant,
            volatile=self._volatile,
            client=client,
            on_change=session and session.notify,
            tracer=self._tracer,
            trace_content=self._trace_content,
        )
        known = Principal.authenticated(caller)
        user_id = None if known.name is None else str(known.name)
        caller.context = InboundRequest(headers=headers, access_token=token, user_id=user_id)
        caller.run_id = digest(keys.client_key(known), conversation) if conversation else None
        return Access(self._gateway, caller)


def is_modern(ctx: Context) -> bool:
    """Whether the request is of protocol 2026-07-28 or later, which has no sessions."""
    return ctx.request_context is not None and ctx.request_context.protocol_version in MODERN_PROTOCOL_VERSIONS


def continued(first: Caller, latest: Caller) -> Caller:
    """The caller for a call that resumes: it keeps the headers that policy judged, but for the volatile ones."""
    before: InboundRequest = first.context
    now: InboundRequest = latest.context
    changing = volatile.names(latest.volatile, with_credentials=True)
    raw = [item for item in before.headers.raw if item[0].decode('latin-1') not in changing]
    raw += [item for item in now.headers.raw if item[0].decode('latin-1') in changing]
    forwarded = dict(volatile.lasting(first.forwarded.items(), changing))
    forwarded |= {name: value for name, value in latest.forwarded.items() if name in changing}
    return replace(latest, context=replace(now, headers=RequestHeaders(raw=raw)), forwarded=forwarded, meta=first.meta)


def has_expired(caller: Caller) -> bool:
    """Whether the token that admitted the request has run out since."""
    token: AccessToken | None = caller.context.access_token
    return token is not None and token.expires_at is not None and token.expires_at <= time()


def _is_from_this_machine(request: Request) -> bool:
    """A proxy on this machine connects from loopback too, but its requests name another host or another sender."""
    is_proxied = 'forwarded' in request.headers or 'x-forwarded-for' in request.headers
    hosts = request.client.host if request.client else '', request.url.hostname or ''
    return not is_proxied and all(map(is_loopback, hosts))
