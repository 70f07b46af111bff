"""Where the cache lies."""

import sys

import pytest

from jcopt.storage.cache import cache_folder


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have folders of their own")
def test_the_folder_follows_jcopt_cache_then_xdg_cache_home_then_the_home(monkeypatch, tmp_path):
    monkeypatch.delenv("JCOPT_CACHE", raising=False)
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert cache_folder() == tmp_path / ".cache" / "jcopt-cache"
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "xdg"))
    assert cache_folder() == tmp_path / "xdg" / "jcopt-cache"
    monkeypatch.setenv("JCOPT_CACHE", "~/mine")
    assert cache_folder() == tmp_path / "mine"
    assert not any(tmp_path.iterdir())
