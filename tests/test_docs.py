"""Every Python example in the README and the docs runs, page by page. The examples assert their own results."""

import re
import socket
from pathlib import Path

import jax
import numpy as np
import pytest

from jcopt import Result

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CLUSTER = "# cluster.py"


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):  # as a user's JAX starts
        for code in examples(page):
            if not code.startswith(CLUSTER):
                exec(compile(code, page.name, "exec"), namespace)
    assert {"jcopt", "problems"} & set(namespace)


def test_the_cluster_example_runs_as_two_processes(python, tmp_path):
    (code,) = [code for page in PAGES for code in examples(page) if code.startswith(CLUSTER)]
    (tmp_path / "cluster.py").write_text(code)
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    for process in [
        python("cluster.py", address, "2", str(index), JAX_COORDINATOR_BIND_ADDRESS=address) for index in range(2)
    ]:
        _, err = process.communicate(timeout=240)
        assert process.returncode == 0, err
    np.testing.assert_allclose(Result.load(tmp_path / "g06.npz").fun, np.full(100, -6961.81387558))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
