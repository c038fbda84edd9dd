import pytest

from tests.catalog.test_store import redis_url  # noqa: F401
from tests.support.authorization import Protected


@pytest.fixture(params=['modern', 'session'])
def crm(request):
    """The protected server in each protocol era."""
    with Protected(request.param) as server:
        yield server


@pytest.fixture
def modern_crm():
    with Protected() as server:
        yield server
