"""The programs in examples/ run as a user would run them. They assert their own results."""

from pathlib import Path

import pytest

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_runs_without_a_warning(example, python):
    process = python(str(example))
    out, err = process.communicate(timeout=300)
    assert process.returncode == 0 and "best f" in out and not err, err
