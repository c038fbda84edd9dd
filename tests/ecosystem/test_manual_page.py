"""Each section of `docs/ecosystem.md` runs against a real server, after the page's first block."""

import asyncio
import json
import re
import subprocess
import sys
from importlib.util import find_spec

import pytest

from examples.setting import FIND_AND_LIST_DEALS, crm, scripted
from tests.support.manual import ROOT, blocks, manual

# Logfire takes its process over, so this is a program. It exports to memory, and prints the spans as its last line.
WITH_LOGFIRE = """
import functools, json, sys
import logfire
from logfire.testing import TestExporter
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from examples.setting import FIND_AND_LIST_DEALS, scripted

exporter = TestExporter()
local = {'send_to_logfire': False, 'console': False, 'additional_span_processors': [SimpleSpanProcessor(exporter)]}
logfire.configure = functools.partial(logfire.configure, **local)
exec(sys.stdin.read(), {'models': iter([scripted(*FIND_AND_LIST_DEALS)])})
print(json.dumps(exporter.exported_spans_as_dict()))
"""


def code_of(heading, url):
    start, *sections = manual('ecosystem.md').split('\n## ')
    [section] = [it for it in sections if it.startswith(f'{heading}\n')]
    code = ''.join(block.text for block in blocks(f'{start}\n{section}', 'python'))
    return re.sub(r'https://\w+\.example\.com/mcp', url, code).replace("'openai:gpt-6.1-sol'", 'next(models)')


def names_of(heading, url, *models):
    names = {'__name__': '__main__', 'models': iter(models)}
    exec(compile(code_of(heading, url), 'ecosystem.md', 'exec', dont_inherit=True), names)
    return names


def test_the_script_answers_for_the_user(host, capsys):
    script = 'run_code', {'code': '(await crm_list_open_deals()).upper()'}
    names_of('Code mode', host(crm()).url, scripted(FIND_AND_LIST_DEALS[0], script))
    assert capsys.readouterr().out == 'ADA HAS 3 OPEN DEALS\n'


@pytest.mark.skipif(not find_spec('pydantic_ai_harness.tool_bridge'), reason='`make test-harness` runs this')
def test_the_bridge_answers_for_the_user(host, capsys):
    steps = ('tool_search', {'queries': ['deals']}), ('tool_call', {'name': 'crm_list_open_deals', 'args_json': '{}'})
    names_of('A tool list that never changes', host(crm()).url, scripted(*steps))
    assert capsys.readouterr().out == 'ada has 3 open deals\n'


def test_the_sub_agent_answers_for_the_parents_user(host, capsys):
    lead = scripted(('delegate_task', {'agent_name': 'researcher', 'task': 'Which deals are open?'}))
    names = names_of('Sub-agents', host(crm()).url, scripted(*FIND_AND_LIST_DEALS), lead)
    assert capsys.readouterr().out == 'ada has 3 open deals\n'
    assert asyncio.run(names['lead'].run('Go.', deps='bo')).output == 'bo has 3 open deals'


def test_the_evals_pass_for_each_user(host):
    report = names_of('Evals', host(crm()).url, scripted(*FIND_AND_LIST_DEALS))['report']
    assert [(case.output, case.assertions['Contains'].value) for case in report.cases] == [
        ('ada has 3 open deals', True),
        ('bo has 3 open deals', True),
    ]


@pytest.mark.skipif(not find_spec('logfire'), reason='`make test-harness` runs this')
@pytest.mark.parametrize('include_content', [True, False])
def test_logfire_gets_the_gateways_spans_in_the_trace_of_the_run(include_content, host):
    server = host(crm())
    code = code_of('Logfire', server.url).replace("{'X-User-Id'", "{'X-Team': 'team-4711', 'X-User-Id'")
    if not include_content:
        code = code.replace('instrument_pydantic_ai()', 'instrument_pydantic_ai(include_content=False)')
    command = [sys.executable, '-c', WITH_LOGFIRE]
    printed = subprocess.run(command, input=code, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True).stdout
    answer, exported = printed.splitlines()
    spans = json.loads(exported)

    assert answer == 'ada has 3 open deals'
    [run] = [span for span in spans if span['name'].startswith('invoke_agent')]
    in_the_run = {span['name'] for span in spans if span['context']['trace_id'] == run['context']['trace_id']}
    assert {'search tools', 'tools/list', 'tools/call list_open_deals'} <= in_the_run
    assert 'traceparent' in server.requests('tools/call')[0].params['_meta']
    assert ('team-4711' in exported, '3 open deals' in exported) == (False, include_content)


def test_the_page_names_the_versions_that_are_tested():
    pins = dict(re.findall(r'^(\S+)==(\S+)', (ROOT / 'constraints.txt').read_text(), re.MULTILINE))
    [newest] = re.findall(r'NEWEST_HARNESS := (\S+)', (ROOT / 'Makefile').read_text())
    named = re.findall(r'\| (\d+\.\d+\.\d+) \|', manual('ecosystem.md'))
    assert named == [pins['pydantic-ai-harness'], newest, pins['logfire'], pins['pydantic-evals']]
