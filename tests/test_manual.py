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
OUTPUTS = {
    'demo': 'crm saw bo',
    'chat_service': 'crm-token-of-ada has 3 open deals',
    'toolset_factory': 'ada has 3 open deals',
    'call_hook': 'audit: ada called crm_list_open_deals',
    'approvals': 'ada deleted D-7',
    'served_gateway': 'bo has 3 open deals',
    'durable_dbos': 'ada has 3 open deals',
}


@pytest.mark.parametrize('name', sorted(it.stem for it in ROOT.glob('examples/*.py') if it.stem != 'setting'))
def test_example_runs(name, tmp_path):
    done = subprocess.run(
        [sys.executable, ROOT / 'examples' / f'{name}.py'], cwd=tmp_path, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr
    assert OUTPUTS[name] in done.stdout


PRELUDE = """
from setting import FIND_AND_LIST_DEALS, scripted
model = scripted(*FIND_AND_LIST_DEALS)
"""


@pytest.mark.parametrize('page', PAGES, ids=lambda page: page.name)
def test_page_runs(page, tmp_path):
    setting = runpy.run_path(str(ROOT / 'examples' / 'setting.py'))
    code = '\n'.join(BLOCK.findall(page.read_text()))
    with setting['serve'](setting['crm']()) as url:
        (tmp_path / 'mcp.json').write_text(json.dumps({'mcpServers': {'crm': {'url': url}}}))
        code = re.sub(r'https://\w+\.example\.com/mcp', url, code).replace("'openai:gpt-5'", 'model')
        program = f'import sys; sys.path.append({str(ROOT / "examples")!r}){PRELUDE}{code}'
        done = subprocess.run(
            [sys.executable, '-c', program], cwd=tmp_path, capture_output=True, text=True, timeout=200
        )
    assert done.returncode == 0, done.stderr
    assert ('ada has 3 open deals' in done.stdout) == ('Agent' in code)
