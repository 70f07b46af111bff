"""The programs in examples/ run with a user's settings, and the gallery shows them. They assert their own results."""

import runpy
import warnings
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
GALLERY = runpy.run_path(str(ROOT / "scripts" / "gallery.py"))
EACH = pytest.mark.parametrize("example", GALLERY["EXAMPLES"], ids=lambda path: path.stem)


@EACH
def test_an_example_prints_and_draws_without_a_warning(example, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"), warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        runpy.run_path(str(example), run_name="__main__")
    plt.close("all")
    assert capsys.readouterr().out and list(tmp_path.glob("*.png"))


@EACH
def test_the_gallery_shows_todays_code(example):
    page = (ROOT / "docs" / "gallery" / f"{example.stem}.md").read_text(encoding="utf-8")
    assert all(part in page for part in GALLERY["read"](example)), "run scripts/gallery.py"
