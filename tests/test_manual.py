"""The examples, and the Python blocks of the README and the docs, run against real servers."""

import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r'^```python\n(.*?)^```', re.MULTILINE | re.DOTALL)
PAGES = [page for page in (ROOT / 'README.md', *sorted(ROOT.glob('docs/*.md'))) if BLOCK.search(page.read_text())]
# The chat page and the guide to sign-in are web applications, which tests/sign_in drives.
NOT_RUN = ('setting', 'chat_page', 'sign-in')
OUTPUTS = {
    'demo': 'tracker saw bo',
    'toolset_factory': 'ada has 3 open deals',
    'call_hook': 'audit: ada called crm_list_open_deals',
    'approvals': 'ada deleted D-7',
    'served_gateway': 'bo has 3 open deals',
    'durable_dbos': 'ada has 3 open deals',
}


@pytest.fixture(autouse=True)
def as_a_script(monkeypatch, tmp_path, thread_loop):
    """They run in this process, because a new one spends seconds on importing PydanticAI."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / 'examples')
    monkeypatch.setattr(sys, 'argv', ['example'])


@pytest.mark.parametrize('name', sorted(it.stem for it in ROOT.glob('examples/*.py') if it.stem not in NOT_RUN))
def test_example_runs(name, capsys):
    path = str(ROOT / 'examples' / f'{name}.py')
    if name == 'durable_dbos':  # DBOS takes its process over.
        print(subprocess.run([sys.executable, path], stdout=subprocess.PIPE, text=True, check=True).stdout)
    else:
        runpy.run_path(path, run_name='__main__')
    assert OUTPUTS[name] in capsys.readouterr().out


@pytest.mark.parametrize('page', [page for page in PAGES if page.stem not in NOT_RUN], ids=lambda page: page.name)
def test_page_runs(page, capsys):
    from setting import FIND_AND_LIST_DEALS, crm, scripted, serve

    code = '\n'.join(BLOCK.findall(page.read_text()))
    with serve(crm()) as url:
        Path('mcp.json').write_text(json.dumps({'mcpServers': {'crm': {'url': url}}}))
        code = re.sub(r'https://\w+\.example\.com/mcp', url, code).replace("'openai:gpt-5'", 'model')
        Path('page.py').write_text(code)
        runpy.run_path('page.py', {'model': scripted(*FIND_AND_LIST_DEALS)}, '__main__')
    assert ('ada has 3 open deals' in capsys.readouterr().out) == ('Agent' in code)
