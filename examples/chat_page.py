"""A chat page where each user connects their own CRM account, and adds MCP servers of their own.

Run it and open the address that it prints. It brings its own CRM, unless `--crm` names a server that takes OAuth.
"""

import argparse
import secrets
import socket
from contextlib import ExitStack, asynccontextmanager
from dataclasses import dataclass, field
from html import escape
from typing import Annotated

import uvicorn
from fastapi import Cookie, Depends, FastAPI, Form, HTTPException, Request
from fastapi.responses import HTMLResponse, RedirectResponse
from mcp.client.oauth import InMemoryOAuthStore, OAuthApp, OAuthError
from pydantic_ai import Agent, RunContext
from setting import protected_crm, searching_model, serve

from pydantic_ai_mcp_gateway import GatewayError, GatewaySearch, GatewayToolset, Upstream


@dataclass
class User:
    id: str
    servers: dict[str, Upstream] = field(default_factory=dict)
    chat: list[tuple[str, str]] = field(default_factory=list)


# Your own login and database go here. This one believes whatever name it is given.
USERS: dict[str, User] = {}
SESSIONS: dict[str, User] = {}
Session = Annotated[str, Cookie()]


def current_user(session: Session = '') -> User:
    if session not in SESSIONS:
        raise HTTPException(303, headers={'Location': '/login'})
    return SESSIONS[session]


Me = Annotated[User, Depends(current_user)]
Text = Annotated[str, Form(max_length=2000)]


def create_app(base_url: str, crm_url: str, *, public_only: bool = True) -> FastAPI:
    def upstreams(ctx: RunContext[User]) -> dict[str, Upstream]:
        return {**ctx.deps.servers, 'crm': crm}

    gateway = GatewayToolset[User](upstreams)
    agent = Agent(searching_model(), deps_type=User, toolsets=[gateway], capabilities=[GatewaySearch()])

    @asynccontextmanager
    async def lifespan(app: FastAPI):
        async with agent:  # Keeps connections warm between requests.
            yield

    app = FastAPI(lifespan=lifespan)

    # Sign-in begins.
    oauth = OAuthApp('Chat', store=InMemoryOAuthStore(), redirect_uri=f'{base_url}/oauth/{{issuer_hash}}/callback')
    crm = Upstream(crm_url, description='Customers and deals', auth=oauth)

    @app.post('/connect')
    async def connect(me: Me, session: Session, name: Text):
        return go(await gateway.start_sign_in(name, user_id=me.id, session_id=session, deps=me))

    @app.get('/oauth/{issuer_hash}/callback')
    async def callback(me: Me, session: Session, request: Request):
        await gateway.finish_sign_in(str(request.url), user_id=me.id, session_id=session, deps=me)
        return go('/')

    @app.post('/disconnect')
    async def disconnect(me: Me, name: Text):
        await gateway.sign_out(name, user_id=me.id, deps=me)
        return go('/')

    # Sign-in ends.

    @app.get('/')
    async def home(me: Me):
        return page(chat_view(me, await gateway.sign_in_status(user_id=me.id, deps=me)))

    @app.post('/chat')
    async def chat(me: Me, message: Text):
        result = await agent.run(message, deps=me, user_id=me.id)
        me.chat += [('user', message), ('agent', result.output)]
        return go('/')

    @app.post('/add')
    async def add(me: Me, name: Text, url: Text):
        # Without `public_only`, what a user types could name a script on this machine or a server inside your network.
        server = Upstream(url, public_only=public_only)
        if not public_only and not url.startswith(('http://', 'https://')):
            raise GatewayError('Give a URL that starts with `http://` or `https://`.')
        GatewayToolset({name: server})  # Checks the name and the URL now, so that a mistake is never saved.
        me.servers[name] = server
        return go('/')

    @app.post('/remove')
    async def remove(me: Me, name: Text):
        me.servers.pop(name, None)
        return go('/')

    @app.get('/login')
    async def login_form():
        return page(form('/login', 'Enter', '<input name="name" placeholder="Your name" required>'))

    @app.post('/login')
    async def login(name: Text):
        SESSIONS[session := secrets.token_urlsafe()] = USERS.setdefault(name, User(name))
        response = go('/')
        response.set_cookie('session', session, httponly=True, samesite='lax')  # No other site's form can send it.
        return response

    @app.exception_handler(GatewayError)
    @app.exception_handler(OAuthError)
    async def failed(request: Request, error: Exception):
        return page(f'<p role="alert">{escape(str(error))}</p><a href="/">Back</a>', 400)

    return app


def go(url: str) -> RedirectResponse:
    return RedirectResponse(url, 303)


def form(action: str, button: str, fields: str) -> str:
    return f'<form method="post" action="{action}">{fields}<button>{button}</button></form>'


def chat_view(me: User, signed_in: dict[str, bool]) -> str:
    """Whatever a user, a model or an upstream wrote goes through `escape`."""

    def row(name: str, button: str) -> str:
        fields = f'<span>{escape(name)}</span><input type="hidden" name="name" value="{escape(name)}">'
        return form(f'/{button.lower()}', button, fields)

    return ''.join(
        [
            f'<h1>Hello, {escape(me.id)}</h1>',
            *(f'<p class="{who}">{escape(text)}</p>' for who, text in me.chat),
            form('/chat', 'Send', '<input name="message" placeholder="Try: list my open deals" required autofocus>'),
            '<h2>Your servers</h2>',
            *(row(name, 'Disconnect' if connected else 'Connect') for name, connected in signed_in.items()),
            *(row(name, 'Remove') for name in me.servers),
            form(
                '/add',
                'Add',
                '<input name="name" placeholder="Name" required><input name="url" placeholder="URL" required>',
            ),
        ]
    )


STYLE = """
body { font: 16px/1.5 system-ui; max-width: 36rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
form { display: flex; gap: .5rem; margin: .5rem 0; align-items: center } input, span { flex: 1; min-width: 0 }
input, button { font: inherit; padding: .3rem .7rem } button { min-width: 7.5rem }
.user, .agent { width: fit-content; padding: .4rem .8rem; border-radius: .8rem; background: #eee }
.user { margin-left: auto; background: #dbeafe }
"""


def page(body: str, status: int = 200) -> HTMLResponse:
    head = (
        f'<!doctype html><meta name="viewport" content="width=device-width"><title>Chat</title><style>{STYLE}</style>'
    )
    return HTMLResponse(head + body, status)


if __name__ == '__main__':
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--port', type=int, default=8000)
    parser.add_argument('--crm', help='the URL of an MCP server that takes OAuth')
    parser.add_argument('--allow-private', action='store_true', help='let users add servers that are not public')
    options = parser.parse_args()
    with socket.create_server(('127.0.0.1', options.port)) as listener, ExitStack() as stack:
        address = f'http://127.0.0.1:{listener.getsockname()[1]}'
        crm_url = options.crm or stack.enter_context(serve(protected_crm))
        app = create_app(address, crm_url, public_only=not options.allow_private)
        print(f'Open {address}', flush=True)
        # An access log would hold each callback's code.
        uvicorn.Server(uvicorn.Config(app, log_level='warning', access_log=False)).run([listener])
