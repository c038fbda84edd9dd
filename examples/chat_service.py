"""A FastAPI chat service. Each request's user reaches the CRM with their own token, over warm connections."""

from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, FastAPI, HTTPException
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from fastapi.testclient import TestClient
from pydantic_ai import Agent
from setting import FIND_AND_LIST_DEALS, crm, scripted, serve

from pydantic_ai_mcp_gateway import GatewaySearch, GatewayToolset, Upstream


@dataclass
class User:
    id: str
    crm_token: str


# Your own sign-in and token vault go here. The token that a user brings is not the one that goes to the CRM.
SESSIONS = {'session-1': User('ada', 'crm-token-of-ada'), 'session-2': User('bo', 'crm-token-of-bo')}


def signed_in(credentials: Annotated[HTTPAuthorizationCredentials, Depends(HTTPBearer())]) -> User:
    if credentials.credentials not in SESSIONS:
        raise HTTPException(401)
    return SESSIONS[credentials.credentials]


def create_app(crm_url: str) -> FastAPI:
    gateway = GatewayToolset[User](
        {'crm': Upstream(crm_url, description='Customers and deals', auth=lambda ctx: ctx.deps.crm_token)},
        identity=lambda ctx: ctx.deps.id,
    )
    agent = Agent(scripted(*FIND_AND_LIST_DEALS), deps_type=User, toolsets=[gateway], capabilities=[GatewaySearch()])

    @asynccontextmanager
    async def lifespan(app: FastAPI):
        async with agent:
            yield

    app = FastAPI(lifespan=lifespan)

    @app.post('/chat')
    async def chat(message: str, user: Annotated[User, Depends(signed_in)]) -> str:
        return (await agent.run(message, deps=user)).output

    return app


if __name__ == '__main__':
    with serve(crm()) as url, TestClient(create_app(url)) as browser:
        for session in SESSIONS:
            headers = {'Authorization': f'Bearer {session}'}
            print(browser.post('/chat', params={'message': 'My deals?'}, headers=headers).json())
