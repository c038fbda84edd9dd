"""The manual's examples pass pyright in its standard mode, as a reader's copy of them would be checked."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.programs import need

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r'^```py(?:thon)?(?: title="(.*?)")?[^\n]*\n(.*?)^```', re.MULTILINE | re.DOTALL)
# Only the environment of `make test-harness` has these.
ONLY_WITH_THE_NEWEST_HARNESS = re.compile(r'Import "(logfire|pydantic_ai_harness.tool_bridge)" could not be resolved')

OPTIONS = """
from dataclasses import dataclass

from pydantic_ai import RunContext
from pydantic_ai.capabilities import MCP
from pydantic_ai.mcp import MCPToolset

from pydantic_ai_mcp_gateway import GatewayToolset, InboundRequest, ToolOverride, Upstream, create_gateway

@dataclass
class Deps:
    user: str

def of_a_request(request: InboundRequest) -> dict[str, str]: ...
async def of_a_run(ctx: RunContext[Deps]) -> dict[str, str]: ...

Upstream[Deps]('', headers=lambda ctx: {'a': ctx.deps.user}, auth=lambda ctx: ctx.deps.user)
Upstream[Deps]('', env=lambda ctx: {'a': ctx.deps.user}, deny=lambda ctx, tool: ctx.deps.user == tool.name)
Upstream[Deps]('', approval=lambda ctx, tool, args: ctx.deps.user == args['owner'])
Upstream[Deps](lambda ctx: MCPToolset(ctx.deps.user))
Upstream[Deps]('', tools={'a': ToolOverride(arguments=lambda ctx: {'a': ctx.deps.user})})
GatewayToolset[Deps]({'a': Upstream('', headers=lambda ctx: {'a': ctx.deps.user}), 'b': Upstream('', headers=of_a_run)})
create_gateway({'a': Upstream('', headers=lambda request: {'a': request.headers['b']})})
create_gateway({'a': Upstream('', headers=of_a_request)})
GatewayToolset[Deps]({'a': MCP('', headers=of_a_run), 'b': Upstream(MCP('', authorization_token=lambda ctx: ctx.deps.user))})
GatewayToolset[Deps]([MCP('', id='a'), MCPToolset('', id='b')])
create_gateway({'a': MCP('')})

Upstream[Deps]('', headers=lambda ctx: {'a': ctx.deps.usr})  # wrong
Upstream[str](MCP('', headers=of_a_run))  # wrong
Upstream[str]('', headers=of_a_run)  # wrong
Upstream[Deps]('', deny=lambda ctx: True)  # wrong
"""


def save_examples(page, folder):
    """A page's untitled blocks are one program. A block with a title is a file, of which there may be several versions."""
    folder.mkdir()
    for n, (title, code) in enumerate(BLOCK.findall(page.read_text())):
        name = f'version_{n}_{title}' if title and (folder / title).exists() else title or 'page.py'
        with (folder / name).open('a') as file:
            file.write(code)


@pytest.fixture(scope='module')
def checked(tmp_path_factory):
    """The folder of all the examples, and pyright's report on it."""
    pyright = need(Path(sys.executable).with_name('pyright'), 'pyright, which `make lint` installs,')
    folder = tmp_path_factory.mktemp('typing')
    shutil.copytree(ROOT / 'examples', folder / 'examples')
    for page in (ROOT / 'README.md', *ROOT.glob('docs/*.md')):
        if page.stem != 'chat':  # Its blocks are excerpts of an example.
            save_examples(page, folder / page.stem)
    (folder / 'options.py').write_text(OPTIONS)
    command = [pyright, '--outputjson', '--pythonpath', sys.executable]
    environment = os.environ | {'PYRIGHT_PYTHON_IGNORE_WARNINGS': '1'}
    return folder, json.loads(subprocess.run(command, cwd=folder, env=environment, capture_output=True).stdout)


def test_the_examples_pass_and_a_function_of_the_context_is_checked(checked):
    folder, report = checked
    assert report['summary']['filesAnalyzed'] == len(list(folder.rglob('*.py'))) > 20
    errors = [it for it in report['generalDiagnostics'] if it['severity'] == 'error']
    errors = [it for it in errors if not ONLY_WITH_THE_NEWEST_HARNESS.match(it['message'])]
    elsewhere = [f'{it["file"]}: {it["message"]}' for it in errors if Path(it['file']).name != 'options.py']
    assert elsewhere == []
    wrong = {n for n, line in enumerate(OPTIONS.splitlines()) if line.endswith('# wrong')}
    assert {it['range']['start']['line'] for it in errors} == wrong
