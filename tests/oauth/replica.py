"""An application's process. It answers each line of its input, a JSON list of a command and its arguments."""

import asyncio
import json
import sys

from pydantic_ai_mcp_gateway import GatewayToolset, Upstream
from pydantic_ai_mcp_gateway.oauth.redis_store import RedisOAuthStore
from tests.support.authorization import oauth_app
from tests.support.model import run, search, use

url, redis_url = sys.argv[1:]
gateway = GatewayToolset({'crm': Upstream(url, auth=oauth_app(RedisOAuthStore(redis_url, encryption_key='k' * 32)))})


async def calls(count, tool='crm_list_open_deals', arguments=()):
    outcomes = await asyncio.gather(*(run(gateway, *use(tool, **dict(arguments)), user_id='ada') for _ in range(count)))
    return [str(outcome.parts[-1].content) for outcome in outcomes]


async def find():
    return str((await run(gateway, search('open deals'), user_id='ada')).searches)


COMMANDS = {
    'search': find,
    'start': lambda: gateway.start_sign_in('crm', user_id='ada', session_id='browser'),
    'finish': lambda callback: gateway.finish_sign_in(callback, user_id='ada', session_id='browser'),
    'sign_out': lambda: gateway.sign_out('crm', user_id='ada'),
    'status': lambda: gateway.sign_in_status(user_id='ada'),
    'calls': calls,
}


async def main():
    async with gateway:
        while line := await asyncio.to_thread(sys.stdin.readline):
            command, *arguments = json.loads(line)
            print(json.dumps(await COMMANDS[command](*arguments)), flush=True)


asyncio.run(main())
