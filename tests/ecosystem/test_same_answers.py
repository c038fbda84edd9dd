"""Scripts give the same answers through the gateway as through one `MCPToolset` for each server."""

import subprocess
import sys
from contextlib import AsyncExitStack

import pytest
from fastmcp.client.transports import StdioTransport
from pydantic_ai.mcp import MCPToolset
from pydantic_ai_harness import CodeMode

from pydantic_ai_mcp_gateway import GatewayToolset
from tests.support.model import agent_with, run, search
from tests.support.scripts import agent_under, code, crm, shop
from tests.support.servers import office

pytestmark = pytest.mark.filterwarnings('ignore:.*no return schema')

NOON = "source_timezone='UTC', time='12:00', target_timezone"
TASKS = {
    'shop_list_orders': [
        "sum(it['cents'] for it in await shop_list_orders())",
        'await shop_list_orders(count=2)',
        'await shop_list_orders(count=0)',
        "sorted(await shop_list_orders(), key=lambda it: (-it['cents'], it['id']))[:3]",
    ],
    'shop_export_csv': [
        'len((await shop_export_csv()).splitlines())',
        "[line for line in (await shop_export_csv()).splitlines() if line.startswith('7999,')]",
    ],
    'shop_list_orders crm_list_customers': [
        "country = {it['id']: it['country'] for it in await crm_list_customers()}\n"
        "sum(it['cents'] for it in await shop_list_orders() if country[it['customer']] == 'NO')",
    ],
    'shop_list_orders shop_cancel_order': [
        "[await shop_cancel_order(id=it['id']) for it in await shop_list_orders(count=5) if it['id'] % 2]",
    ],
    'office_repeat': [
        'await office_repeat(text=\'{"a": [1, null]}\')',
        "len(await office_repeat(text='é😀', times=150000))",
        "await office_repeat(text=' ')",
    ],
    'office_attach': [
        "await office_attach(kind='structured')",
        "[await office_attach(kind='text-resource'), await office_attach(kind='link')]",
    ],
    'office_fail': [
        "try:\n    said = await office_fail(message='No paper.')\nexcept Exception as e:\n    said = [str(e)]\nsaid"
    ],
    'time_convert_time': [
        f"(await time_convert_time({NOON}='Asia/Kolkata'))['time_difference']",
        "import asyncio\nzones = ['Asia/Tokyo', 'Asia/Kathmandu', 'Africa/Lagos']\n"
        f"[it['target']['datetime'][11:] for it in await asyncio.gather(*[time_convert_time({NOON}=z) for z in zones])]",
    ],
    'git_git_log': ["(await git_git_log(repo_path=REPO, max_count=5)).count('Message:')"],
    'git_git_show': ["len((await git_git_show(repo_path=REPO, revision='HEAD')).splitlines())"],
    'git_git_status': ['await git_git_status(repo_path=REPO)'],
    'git_git_diff_unstaged shop_list_orders': [
        "changed = (await git_git_diff_unstaged(repo_path=REPO)).count('\\n+')\n"
        '[changed, len(await shop_list_orders(count=changed))]',
    ],
}


@pytest.fixture
def repo(tmp_path):
    def git(*arguments):
        who = ['-c', 'user.name=Test', '-c', 'user.email=test@example.com']
        subprocess.run(['git', *who, *arguments], cwd=tmp_path, check=True, capture_output=True)

    git('init')
    for lines in (1, 20_000):
        (tmp_path / 'ledger.txt').write_text(''.join(f'entry number {n}\n' for n in range(lines)))
        git('add', '.')
        git('commit', '-m', f'Write {lines} lines')
    (tmp_path / 'ledger.txt').write_text('one\ntwo\n')
    return tmp_path


async def test_twenty_tasks(host, repo):
    urls = {'shop': host(shop()).url, 'crm': host(crm(), 'session').url, 'office': host(office(), 'sse').url}

    def servers():
        programs = {name: ['-m', f'mcp_server_{name}'] for name in ('time', 'git')}
        return urls | {name: StdioTransport(sys.executable, it, keep_alive=False) for name, it in programs.items()}

    direct = agent_with(*(MCPToolset(it).prefixed(name) for name, it in servers().items()), capabilities=[CodeMode()])
    gateway = agent_under(CodeMode(), GatewayToolset(servers()))
    tasks = [(tools.split(), it.replace('REPO', repr(str(repo)))) for tools, some in TASKS.items() for it in some]
    assert len(tasks) == 20

    async with AsyncExitStack() as stack:
        for agent in (direct, gateway):
            await stack.enter_async_context(agent)
        for tools, script in tasks:
            expected = await run(direct, code(script))
            assert expected.parts[0].outcome == 'success', expected.answers
            assert (await run(gateway, search(*tools), code(script))).answers == expected.answers, script
