import pytest


@pytest.fixture(params=['auto', 'legacy'], ids=['2026 client', 'session client'])
def mode(request):
    return request.param
