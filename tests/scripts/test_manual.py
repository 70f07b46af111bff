"""The site's settings and hooks, on a few made-up pages. scripts/check.sh builds the real ones."""

import shutil
from pathlib import Path

import pytest
from mkdocs.commands.build import build
from mkdocs.config import load_config
from mkdocs.exceptions import Abort

from jcopt.report import Table

ROOT = Path(__file__).parents[2]


def build_site(folder, pages):
    shutil.copy(ROOT / "mkdocs.yml", folder)
    for name, text in pages.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    hooks = [str(ROOT / "scripts" / "manual_hooks.py")]
    build(load_config(str(folder / "mkdocs.yml"), nav=["index.md"], plugins=[], hooks=hooks))


def test_new_pages_are_listed_links_may_leave_the_docs_and_tables_stay_text(tmp_path):
    table = Table("Figures", ["name"], [["<i>a</i> | b"]]).to_markdown()
    pages = {"docs/index.md": "# Home", "docs/new.md": "# New", "data/README.md": "# Credit"}
    build_site(tmp_path, pages | {"docs/results/a.md": f"[up](../new.md) [out](../../data/README.md)\n\n{table}"})
    home, page = ((tmp_path / "site" / name).read_text() for name in ("index.html", "results/a.html"))
    assert 'href="new.html"' in home and 'href="results/a.html"' in home
    assert '<a href="../repository/data/index.html">out' in page and '<a href="../new.html">up' in page
    assert "<td>&lt;i&gt;a&lt;/i&gt; | b</td>" in page


@pytest.mark.parametrize("link", ["../absent.md", "#absent"])
def test_a_broken_link_fails_the_build(tmp_path, link):
    with pytest.raises(Abort):
        build_site(tmp_path, {"docs/index.md": f"[text]({link})"})
