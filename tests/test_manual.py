"""The examples and the manual run against real servers, and print what the manual says that they print.

A page's `python` blocks run in order, in one namespace. What one prints must be the block titled "Output" after it,
unless a model wrote it. A block with a file's name as its title is saved, and a `console` block is replayed.
"""

import asyncio
import json
import re
import runpy
import shlex
import socket
import subprocess
import sys
import time
import warnings
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest
from pydantic_ai.models import ModelRequestParameters, infer_model

from pydantic_ai_mcp_gateway import create_gateway
from tests import manual_messages
from tests.support.clients import write_config
from tests.support.manual import ROOT, blocks, manual

# These are helpers or web applications. `tests/oauth` drives the latter.
NOT_SCRIPTS = ('setting', 'chat_page')
# The blocks that this module's general test does not run, by page and language, with the test that does.
RUN_ELSEWHERE = {
    ('README', 'sh'): 'test_a_command_of_a_shell_block_works',  # `.ci/run` runs its other lines.
    ('chat', 'js'): 'test_the_guides_transport_is_the_one_that_vercels_client_is_tested_with',
    ('chat', 'python'): 'test_each_python_block_of_the_guide_is_an_excerpt_of_the_example',
    ('chat', 'sh'): 'first_shell_block docs/chat.md',  # `tests/support/chat_site.py` starts workers with the second.
    ('config-files', 'json'): 'test_options_and_overrides',
    ('config-files', 'sh'): 'test_a_command_of_a_shell_block_works',
    ('durable', 'py'): 'test_the_guide_runs',
    ('ecosystem', 'python'): 'test_the_sub_agent_answers_for_the_parents_user',  # Its module runs each section.
    ('editors', 'json'): 'test_an_editor_can_search_and_call_with_the_entry',
    ('editors', 'sh'): 'test_the_shell_commands_agree_with_the_entries',
    ('sign-in', 'console'): 'test_sign_in_quotes_what_a_model_a_client_and_a_terminal_get',
    ('sign-in', 'json'): 'test_sign_in_quotes_what_a_model_a_client_and_a_terminal_get',
    ('sign-in', 'python'): 'test_the_application_of_the_guide_connects_chats_and_disconnects',
    ('sign-in', 'sh'): 'test_a_command_of_a_shell_block_works',
    ('sign-in', 'text'): 'test_sign_in_quotes_what_a_model_a_client_and_a_terminal_get',
    ('sub-agents', 'python'): 'test_the_researcher_reads_as_the_user_and_cannot_write',
    ('troubleshooting', 'text'): 'test_troubleshooting_quotes_messages_as_they_are_produced',
    ('tutorial', 'console'): 'test_tutorial_runs_in_an_empty_folder_and_prints_what_it_shows',
    ('tutorial', 'python'): 'test_tutorial_runs_in_an_empty_folder_and_prints_what_it_shows',
    ('tutorial', 'sh'): 'first_shell_block docs/tutorial.md',
}
CHECK_INSTALL = (ROOT / '.ci/check-install').read_text()
OUTPUTS = {
    'demo': 'tracker saw bo',
    'toolset_factory': 'ada has 3 open deals',
    'call_hook': 'audit: ada called crm_list_open_deals',
    'approvals': 'ada deleted D-7',
    'code_mode': "bo: {'NO': 12500, 'FR': 37500}",
    'served_gateway': 'bo has 3 open deals',
    'durable_dbos': 'ada has 3 open deals',
}


def commands(transcript):
    """Each command of a `console` block, with what it prints."""
    return [(shlex.split(line), shown) for line, shown in re.findall(r'^\$ (.*)\n((?:[^$].*\n)*)', transcript, re.M)]


ALL_PAGES = ROOT / 'README.md', *sorted(ROOT.glob('docs/*.md'))
PAGES = [
    page
    for page in ALL_PAGES
    if blocks(page.read_text(), 'python', 'console') and (page.stem, 'python') not in RUN_ELSEWHERE
]


@pytest.fixture(autouse=True)
def as_a_script(monkeypatch, tmp_path, thread_loop, data_folder):
    """They run in this process, because a new one spends seconds on importing PydanticAI."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, 'argv', ['example'])
    yield
    for saved in tmp_path.glob('*.py'):
        sys.modules.pop(saved.stem, None)


@pytest.fixture
def examples(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / 'examples')


@pytest.mark.parametrize('name', sorted(it.stem for it in ROOT.glob('examples/*.py') if it.stem not in NOT_SCRIPTS))
def test_example_runs(name, examples, capsys):
    path = str(ROOT / 'examples' / f'{name}.py')
    if name == 'durable_dbos':  # DBOS takes its process over.
        print(subprocess.run([sys.executable, path], stdout=subprocess.PIPE, text=True, check=True).stdout)
    else:
        runpy.run_path(path, run_name='__main__')
    assert OUTPUTS[name] in capsys.readouterr().out


@pytest.mark.parametrize('page', PAGES, ids=lambda page: page.name)
def test_page_runs_and_prints_what_it_shows(page, examples, cli, capsys, thread_loop):
    from setting import FIND_AND_LIST_DEALS, crm, scripted, serve

    text, script = page.read_text().replace("'openai:gpt-6.1-sol'", 'model'), FIND_AND_LIST_DEALS
    with ExitStack() as stack:
        url = stack.enter_context(serve(crm()))
        write_config(Path(), crm={'url': url, 'headers': {'X-User-Id': 'ada'}})
        if (served := 'https://gateway.example.com/mcp') in text:
            gateway = create_gateway({'crm': url}, forward_headers=['X-User-Id'])
            text = text.replace(served, stack.enter_context(serve(gateway)))
            script = ('discover_tools', {'query': 'deals'}), ('execute_tool', {'tool_name': 'crm_list_open_deals'})
        found = blocks(re.sub(r'https://\w+\.example\.com/mcp', url, text))
        names = {'__name__': '__main__', 'model': scripted(*script)}
        for block, following in zip(found, [*found[1:], None], strict=True):
            asyncio.set_event_loop(thread_loop)  # `asyncio.run` has unset it.
            if block.language == 'console':
                replay(block.text, cli)
            elif block.language == 'python' and block.title:
                save_and_test(block)
            elif block.language == 'python':
                exec(compile(block.text, page.name, 'exec', dont_inherit=True), names)
                printed = capsys.readouterr().out
                if following and following.title == 'Output':
                    assert printed == following.text
                else:
                    assert set(printed.splitlines()) == ({'ada has 3 open deals'} if 'Agent' in block.text else set())


def test_every_block_of_the_manual_has_a_test():
    others = {
        (page.stem, block.language)
        for page in ALL_PAGES
        for block in blocks(page.read_text())
        if not (page in PAGES and (block.language in ('python', 'console') or block.title == 'Output'))
    }
    assert others == RUN_ELSEWHERE.keys()
    sources = ''.join(path.read_text() for path in ROOT.glob('tests/**/test_*.py'))
    tests = {*re.findall(r'def (test_\w+)', sources), *re.findall(r'first_shell_block \S+md', CHECK_INSTALL)}
    assert set(RUN_ELSEWHERE.values()) <= tests


def test_no_model_that_the_manual_names_draws_a_warning(monkeypatch):
    monkeypatch.setenv('OPENAI_API_KEY', 'never-sent')
    texts = (path.read_text() for pattern in ('README.md', 'docs/*.md', 'examples/*.py') for path in ROOT.glob(pattern))
    names = {name for text in texts for name in re.findall(r'openai:gpt-[\w.-]*\w', text)}
    assert names
    for name in names:
        with warnings.catch_warnings(record=True, action='always', category=UserWarning) as caught:
            infer_model(name).prepare_request(None, ModelRequestParameters())
        assert [str(warning.message) for warning in caught] == []


def steady(text):
    """Without what differs from run to run: durations, the padding around them, and a link's port and secret."""
    return re.sub(r' +', ' ', re.sub(r'(?<=  )\d+\.\d s|(?<=http://127.0.0.1:)\S+', '', text)).strip()


def replay(transcript, run):
    for (_, *arguments), shown in commands(transcript):
        status, out, err = run(*arguments)
        assert (status, steady(err + out)) == (0, steady(shown))


def save_and_test(block):
    Path(block.title).write_text(block.text)
    if block.title.startswith('test_'):
        tests = [test for name, test in runpy.run_path(block.title).items() if name.startswith('test_')]
        assert tests
        for test in tests:
            test()


def test_tutorial_runs_in_an_empty_folder_and_prints_what_it_shows(capsys, monkeypatch):
    with ExitStack() as stack:
        listeners = {port: stack.enter_context(socket.create_server(('127.0.0.1', 0))) for port in range(8001, 8004)}
        ports = {str(port): listener.getsockname()[1] for port, listener in listeners.items()}
    text = re.sub('|'.join(ports), lambda port: str(ports[port[0]]), manual('tutorial.md'))
    monkeypatch.setattr('builtins.input', lambda question: print(f'{question}y') or 'y')
    with ExitStack() as stack:
        for block in blocks(text, 'python', 'console'):
            if block.language == 'python':
                Path(block.title).write_text(block.text)
                continue
            [((_, program), shown)] = commands(block.text)
            if program == 'servers.py':
                stack.enter_context(listening(program, ports.values()))
            else:
                runpy.run_path(program, run_name='__main__')
                assert capsys.readouterr().out == shown


@contextmanager
def listening(program, ports):
    with subprocess.Popen([sys.executable, program], stdout=subprocess.DEVNULL) as process:
        try:
            for port in ports:
                while not accepts(port):
                    assert process.poll() is None
                    time.sleep(0.05)
            yield
        finally:
            process.kill()


def accepts(port):
    with suppress(OSError), socket.create_connection(('127.0.0.1', port)):
        return True
    return False


def test_troubleshooting_quotes_messages_as_they_are_produced(host, modern_crm, cli, caplog, capsys, monkeypatch):
    monkeypatch.delenv('CRM_TOKEN', raising=False)
    produced = [
        *manual_messages.of_mistakes(),
        *asyncio.run(manual_messages.of_calls(host, modern_crm)),
        *asyncio.run(manual_messages.of_logs(host, caplog)),
    ]
    capsys.readouterr()  # FastMCP logs a refused host too, and that is no command's output.
    produced += manual_messages.of_commands(cli, modern_crm)
    quoted = [steady(block.text) for block in blocks(manual('troubleshooting.md'))]
    assert sorted(quoted) == sorted(map(steady, produced))


def test_sign_in_quotes_what_a_model_a_client_and_a_terminal_get(modern_crm, cli, browser):
    to_model, to_client, transcript = blocks(manual('sign-in.md'), 'text', 'json', 'console')
    assert to_model.text.strip() in asyncio.run(manual_messages.sign_in_for_a_model(modern_crm))
    failure = asyncio.run(manual_messages.sign_in_for_a_client(modern_crm))
    assert json.loads(to_client.text) == json.loads(re.sub(r'(for=\w{8})\w+', r'\1…', failure))
    write_config(Path(), crm={'url': modern_crm.url, 'auth': 'oauth'})
    browser.append({'account': 'ada'})
    replay(transcript.text, cli)


def test_every_page_is_in_the_navigation_and_the_readme():
    navigation, readme = ((ROOT / name).read_text() for name in ('mkdocs.yml', 'README.md'))
    pages = {page.name for page in ROOT.glob('docs/*.md')}
    assert pages <= set(re.findall(r'[\w-]+\.md', navigation))
    assert pages - {'api.md'} <= set(re.findall(r'\| \[.*\]\(docs/(.*?)\)', readme))
