import platformdirs
import pytest


@pytest.fixture(autouse=True)
def cache_folder(tmp_path, monkeypatch):
    """Stands in for the user's cache folder."""
    monkeypatch.setattr(platformdirs, 'user_cache_path', lambda *_, **__: tmp_path / 'cache')
    return tmp_path / 'cache'
