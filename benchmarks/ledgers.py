"""The soak's upstreams: `python -m benchmarks.ledgers KIND LEDGER PORT`.

They speak MCP without an SDK, so that they start at once and take little of the machine. Each appends a write to its
ledger before it answers, so the ledger outlives a kill.
"""

import asyncio
import json
import random
import secrets
import sys
import time
from urllib.parse import parse_qsl, urlencode

import uvicorn
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, RedirectResponse, Response, StreamingResponse
from starlette.routing import Route

TOKEN_SECONDS, SIGN_IN_SECONDS, LIST_SECONDS = 15, 120, 20
_STATELESS = ('modern', 'oauth')
_SCHEMA = {'type': 'object', 'properties': {'id': {'type': 'integer'}, 'user': {'type': 'string'}}}


class Server:
    def __init__(self, kind: str, ledger: str, origin: str) -> None:
        self.kind, self.origin = kind, origin
        self.ledger = open(ledger, 'a', buffering=1)  # noqa: SIM115
        self.owners: dict[str, str | None] = {}
        self.streams: dict[str, asyncio.Queue] = {}
        self.tasks: set[asyncio.Task] = set()

    def note(self, **entry: object) -> None:
        self.ledger.write(json.dumps(entry) + '\n')

    async def answer(self, message: dict, sender: str | None = None, session: str | None = None) -> dict:
        """`sender` is who the credentials say that it is."""
        stateless, params = self.kind in _STATELESS, message.get('params') or {}
        match message['method']:
            case 'server/discover' if stateless:
                result = {'supportedVersions': ['2026-07-28'], 'capabilities': {'tools': {}}}
            case 'initialize' if not stateless:
                about = {'name': self.kind, 'version': '1'}
                result = {'protocolVersion': '2025-11-25', 'capabilities': {'tools': {}}, 'serverInfo': about}
            case 'tools/list':
                await delay()
                self.note(event='lists_read')
                # Each user has a tool of their own, by which a list that reached someone else shows.
                tools = {'write': 'Write an entry.', **({f'diary_of_{sender}': 'Open a diary.'} if stateless else {})}
                result = {'tools': [{'name': it, 'description': tools[it], 'inputSchema': _SCHEMA} for it in tools]}
            case 'tools/call':
                number, user = params['arguments']['id'], params['arguments']['user']
                sender = user if self.kind == 'stdio' else sender
                self.note(id=number, user=user, sender=sender, session_of=self.owners[session] if session else user)
                await delay()  # The time in which a kill loses an answer.
                result = {'content': [{'type': 'text', 'text': f'wrote {number} for {sender}'}]}
            case _:
                return {'jsonrpc': '2.0', 'id': message['id'], 'error': {'code': -32601, 'message': 'No such method'}}
        if stateless:
            result |= {'resultType': 'complete', 'ttlMs': LIST_SECONDS * 1000, 'cacheScope': 'private'}
        return {'jsonrpc': '2.0', 'id': message['id'], 'result': result}

    def answer_later(self, message: dict, send, *whose: str | None) -> None:
        async def reply() -> None:
            send(json.dumps(await self.answer(message, *whose)))

        if 'id' in message:
            self.tasks.add(task := asyncio.create_task(reply()))
            task.add_done_callback(self.tasks.discard)

    async def stdio(self) -> None:
        lines = asyncio.StreamReader()
        await asyncio.get_running_loop().connect_read_pipe(lambda: asyncio.StreamReaderProtocol(lines), sys.stdin)
        async for line in lines:
            self.answer_later(json.loads(line), lambda text: print(text, flush=True))

    async def mcp(self, request: Request) -> Response:
        sender, session = request.headers.get('x-user'), request.headers.get('mcp-session-id')
        if self.kind == 'oauth' and not (sender := _holder(request.headers.get('authorization', '')[7:])):
            challenge = f'Bearer resource_metadata="{self.origin}/.well-known/oauth-protected-resource"'
            return Response(status_code=401, headers={'WWW-Authenticate': challenge})
        if session is not None and session not in self.owners:
            return Response(status_code=404)
        if request.method == 'DELETE':
            del self.owners[session]
            return Response()
        if 'id' not in (message := await request.json()):
            return Response(status_code=202)
        headers = {'mcp-session-id': self.open_session(sender)} if message['method'] == 'initialize' else {}
        return JSONResponse(await self.answer(message, sender, session), headers=headers)

    def open_session(self, owner: str | None) -> str:
        self.owners[session := secrets.token_hex(8)] = owner
        return session

    async def sse(self, request: Request) -> Response:
        session = self.open_session(request.headers.get('x-user'))
        queue = self.streams[session] = asyncio.Queue()

        async def events():
            yield f'event: endpoint\ndata: /messages/{session}\n\n'
            while True:
                yield f'data: {await queue.get()}\n\n'

        return StreamingResponse(events(), media_type='text/event-stream')

    async def messages(self, request: Request) -> Response:
        if (session := request.path_params['session']) not in self.streams:
            return Response(status_code=404)
        self.answer_later(await request.json(), self.streams[session].put_nowait, request.headers['x-user'], session)
        return Response(status_code=202)

    async def authorize(self, request: Request) -> Response:
        asked = request.query_params
        back = urlencode({'code': _token(asked['account'], SIGN_IN_SECONDS), 'state': asked['state']})
        return RedirectResponse(f'{asked["redirect_uri"]}?{back}')

    async def token(self, request: Request) -> Response:
        form = dict(parse_qsl((await request.body()).decode()))
        if not (user := _holder(grant := form.get('code') or form['refresh_token'])):
            self.note(event='sign_ins_expired')
            return JSONResponse({'error': 'invalid_grant'}, 400)
        self.note(event='sign_ins' if 'code' in form else 'tokens_refreshed')
        # Half of the tokens end sooner than they say, so that the refusal of a write is what reveals it.
        said = random.choice([TOKEN_SECONDS, 3600])
        tokens = {'access_token': _token(user, TOKEN_SECONDS), 'refresh_token': grant}
        return JSONResponse({**tokens, 'token_type': 'Bearer', 'expires_in': said})

    async def register(self, request: Request) -> Response:
        return JSONResponse({**await request.json(), 'client_id': 'soak', 'token_endpoint_auth_method': 'none'}, 201)

    def app(self) -> Starlette:
        resource = {'resource': f'{self.origin}/mcp', 'authorization_servers': [self.origin]}
        issuer = {
            'issuer': self.origin,
            'authorization_endpoint': f'{self.origin}/authorize',
            'token_endpoint': f'{self.origin}/token',
            'registration_endpoint': f'{self.origin}/register',
            'response_types_supported': ['code'],
            'grant_types_supported': ['authorization_code', 'refresh_token'],
            'token_endpoint_auth_methods_supported': ['none'],
            'code_challenge_methods_supported': ['S256'],
        }
        return Starlette(
            routes=[
                Route('/mcp', self.mcp, methods=['POST', 'DELETE']),
                Route('/sse', self.sse),
                Route('/messages/{session}', self.messages, methods=['POST']),
                Route('/.well-known/oauth-protected-resource{path:path}', JSONResponse(resource)),
                Route('/.well-known/oauth-authorization-server', JSONResponse(issuer)),
                Route('/authorize', self.authorize),
                Route('/token', self.token, methods=['POST']),
                Route('/register', self.register, methods=['POST']),
            ]
        )


async def delay() -> None:
    """Up to 100 ms, and once in 200 times 2 s."""
    await asyncio.sleep(2 if random.random() < 0.005 else random.uniform(0, 0.1))


def _token(user: str, seconds: float) -> str:
    """It says whose it is and when it ends, so it outlives a kill."""
    return f'{user}~{time.time() + seconds}'


def _holder(token: str) -> str | None:
    user, _, end = token.partition('~')
    return user if end and time.time() < float(end) else None


if __name__ == '__main__':
    kind, ledger, port = sys.argv[1:]
    server = Server(kind, ledger, f'http://127.0.0.1:{port}')
    if kind == 'stdio':
        asyncio.run(server.stdio())
    else:
        uvicorn.run(server.app(), host='127.0.0.1', port=int(port), log_level='error')
