import asyncio
import gc
import logging
import os
import shutil
import subprocess
import webbrowser

os.environ['PYDANTIC_AI_NO_VERSION_CHECK'] = '1'
os.environ['FASTMCP_CHECK_FOR_UPDATES'] = 'off'

import httpx
import platformdirs
import pytest

from pydantic_ai_mcp_gateway.agent.discovery import preload
from pydantic_ai_mcp_gateway.cli import main
from tests.support.authorization import Protected
from tests.support.hosting import ERAS, Host, unused_url
from tests.support.programs import NODE_MODULES, need
from tests.support.servers import office
from tests.support.wrappers import WRAPPING

pytest.register_assert_rewrite(
    'tests.support.config_files',
    'tests.support.crashes',
    'tests.support.model_providers',
    'tests.support.provider_rules',
)


def pytest_collection_finish():
    # Otherwise each full collection walks the dependencies' million objects, which takes a third of the suite's time.
    gc.collect()
    gc.freeze()


@pytest.fixture
def anyio_backend():
    return 'asyncio'


@pytest.fixture
def host():
    """Starts servers on loopback, by default `office()`, and stops them after the test."""
    hosts = []

    def start(server=None, era='modern', **options):
        hosts.append(Host(server or office(), era, **options).start())
        return hosts[-1]

    yield start
    for one in hosts:
        one.stop()


@pytest.fixture(params=ERAS)
def upstream(request, host):
    """`office()` over each HTTP transport and protocol era."""
    return host(era=request.param)


@pytest.fixture
def thread_loop():
    """The event loop that `run_sync` would otherwise create and never close."""
    loop = asyncio.new_event_loop()
    asyncio.set_event_loop(loop)
    yield loop
    asyncio.set_event_loop(None)
    loop.close()


@pytest.fixture
def log(tmp_path):
    return tmp_path / 'events.log'


@pytest.fixture
def preload_wait(monkeypatch):
    """Makes preloading wait 20 times as long for tool lists, so that a busy machine does not change what it loads.

    A test that needs the wait to run out calls this with a smaller factor.
    """
    real = preload._FRESHNESS

    def stretch(times):
        monkeypatch.setattr(preload, '_FRESHNESS', real._replace(within=real.within * times))

    stretch(times=20)
    return stretch


@pytest.fixture
def node():
    need(NODE_MODULES / '@modelcontextprotocol', 'Node with the packages of tests/node')
    pinned = next(NODE_MODULES.glob('node-*/bin/node'), None)
    return need(pinned or shutil.which('node'), 'Node')


@pytest.fixture(autouse=True)
def cache_folder(tmp_path_factory, monkeypatch):
    """The package's cache folder, in a home folder that only this test has. It does not exist yet.

    `HOME` is what moves it, because a stdio server inherits that variable and not `XDG_CACHE_HOME`.
    """
    home = tmp_path_factory.mktemp('home')
    monkeypatch.setenv('HOME', str(home))
    monkeypatch.delenv('XDG_CACHE_HOME', raising=False)
    folder = platformdirs.user_cache_path('pydantic-ai-mcp-gateway', appauthor=False)
    assert folder.is_relative_to(home)
    folder.parent.mkdir(parents=True)
    return folder


def loggers():
    named = list(logging.root.manager.loggerDict.values())
    return [logging.root, *(it for it in named if isinstance(it, logging.Logger))]


@pytest.fixture(autouse=True)
def restored_logging():
    """Undoes what a test does to loggers. One uvicorn server with its own log settings hides the logs of all later ones.

    Filters stay, because modules add theirs once, on import.
    """
    saved = {it: (it.level, it.propagate, it.handlers.copy()) for it in loggers()}
    yield
    for logger in loggers():
        level, logger.propagate, logger.handlers = saved.get(logger, (logging.NOTSET, True, []))
        if logger.level != level:  # Setting it clears every logger's cache.
            logger.setLevel(level)


@pytest.fixture
async def redis_url(tmp_path):
    port = unused_url().split(':')[2].split('/')[0]
    command = [need(shutil.which('redis-server'), 'Redis'), '--bind', '127.0.0.1', '--port', port, '--save', '']
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) as server:
        assert any(b'Ready to accept' in line for line in server.stdout)
        yield f'redis://127.0.0.1:{port}/0'
        server.terminate()


@pytest.fixture
def cli(capsys, tmp_path):
    """Runs the command line in this process, and gives its exit status, stdout and stderr."""

    def run(*arguments):
        with pytest.raises(SystemExit) as exit:
            main([str(argument) for argument in arguments])
        out, err = (text.replace(f'{tmp_path}{os.sep}', '') for text in capsys.readouterr())
        assert 'Traceback' not in err
        return exit.value.code, out, err

    return run


@pytest.fixture
def modern_crm():
    with Protected() as server:
        yield server


@pytest.fixture
def data_folder(monkeypatch, tmp_path):
    """Where the commands keep tokens, in this process and its children, in place of the user's own folder."""
    monkeypatch.setenv('XDG_DATA_HOME', str(tmp_path / 'data'))
    assert platformdirs.user_data_path() == tmp_path / 'data'
    return tmp_path / 'data'


@pytest.fixture
def browser(monkeypatch):
    """Stands in for the system's browser. It gives the next of these answers on each consent page."""
    answers = []

    def visit(url):
        with httpx.Client(trust_env=False, verify=False, follow_redirects=True) as http:
            http.post(http.get(url).url, data=answers.pop(0))

    monkeypatch.setattr(webbrowser, 'open', visit)
    return answers


@pytest.fixture(params=['bare', 'wrapped'])
def also_behind_wrappers(request, monkeypatch):
    """Runs a test twice: the second time with unknown wrappers around each toolset, and around them all."""
    monkeypatch.setattr(WRAPPING, 'is_on', request.param == 'wrapped')


@pytest.fixture
async def temporal():
    """A Temporal test server. The import is here because the environment of `make test-tasks` has no Temporal."""
    from tests.support.temporal import temporal_server

    async with temporal_server() as environment:
        yield environment


@pytest.fixture
def durably(temporal):
    """Runs scripted steps in a Temporal workflow."""
    from tests.support.temporal import durable_runner

    return durable_runner(temporal)
