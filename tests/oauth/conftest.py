import webbrowser

import httpx
import pytest

from tests.support.authorization import Protected
from tests.support.file_fronts import in_an_application, on_the_command_line, served
from tests.support.hosted import Hosted


@pytest.fixture(params=['modern', 'session'])
def crm(request):
    """The protected server in each protocol era."""
    with Protected(request.param) as server:
        yield server


@pytest.fixture(params=['modern', 'session'])
def hosted(request):
    """A server without quirks so far, in each protocol era."""
    with Hosted(request.param) as server:
        yield server


@pytest.fixture(autouse=True)
def data_folder(data_folder):
    """Every sign-in test gets it, so that none can write tokens to the user's own folder."""
    return data_folder


@pytest.fixture
def consenting(monkeypatch):
    """Stands in for the system's browser, in which `ada` agrees to everything."""

    def visit(url):
        with httpx.Client(trust_env=False, follow_redirects=True) as http:
            http.post(http.get(url).url, data={'account': 'ada'})

    monkeypatch.setattr(webbrowser, 'open', visit)


@pytest.fixture(params=['application', 'command line', 'served'])
def front(request, cli, consenting):
    """Each front in turn, as a function of a file and the names of its entries."""
    if request.param == 'command line':
        return lambda *arguments: on_the_command_line(cli, *arguments)
    return in_an_application if request.param == 'application' else served
