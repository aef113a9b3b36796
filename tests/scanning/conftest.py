import pytest


@pytest.fixture(autouse=True)
def _no_earlier_scan(home, tmp_path, monkeypatch):
    """Results are shared by digest and remembered by key, and the tests share their models and keys."""
    monkeypatch.setenv("EDITMARK_CACHE", str(tmp_path / "cache"))
