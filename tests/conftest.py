import os

import pytest

os.environ['PYDANTIC_AI_NO_VERSION_CHECK'] = '1'
os.environ['FASTMCP_CHECK_FOR_UPDATES'] = 'off'


@pytest.fixture(scope='session')
def anyio_backend():
    return 'asyncio'
