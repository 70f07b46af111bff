"""Runs the installed SciPy's own tests with jcopt.scipy's `minimize` and `differential_evolution` in place of SciPy's.

    python scripts/scipy_tests.py [pytest's arguments, such as -k slsqp]

It leaves out the tests that use a private name of SciPy's, and fails if fewer than 95% of the others pass. A test with
parameters counts once, and passes only if all its cases do. With SciPy 1.17.1 these fail:

- test_nested_minimization wants exactly 0 from finite differences, and gets 4e-10.
- test_warn_mixed_constraints wants a warning that a mixed constraint is evaluated twice, which here it is not.
- test_raise_exception wants differences for both `jac` and `hess` to be refused; jcopt needs no Hessian.
- test_gh20665_too_many_constraints wants more equalities than variables to be refused.
"""

import ast
import functools
import inspect
import sys
import tempfile
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pytest
import scipy.optimize

import jcopt.scipy

FILES = (
    "slsqp",
    "cobyla",
    "cobyqa",
    "constraints",
    "constraint_conversion",
    "minimize_constrained",
    "_differential_evolution",
)
LEAST_SHARE = 0.95


def names_in(function: Callable[..., Any]) -> set[str]:
    """Of the variables and attributes that it uses."""
    nodes = ast.walk(ast.parse(textwrap.dedent(inspect.getsource(function))))
    return {node.id if isinstance(node, ast.Name) else getattr(node, "attr", "") for node in nodes}


def is_private(value: Any) -> bool:
    """Whether it is a class or function of scipy.optimize's that the package does not export."""
    inside = str(getattr(value, "__module__", "")).startswith("scipy.optimize._")
    return inside and getattr(value, "__name__", "") not in scipy.optimize.__all__


def uses_private_names(item: Any) -> bool:
    """Directly, or through an object that the test's class sets up."""
    scope = dict(vars(item.module))
    if hasattr(item.cls, "setup_method"):
        (instance := item.cls()).setup_method()
        scope |= {name: type(value) for name, value in vars(instance).items()}
        getattr(instance, "teardown_method", lambda: None)()
    return any(is_private(scope.get(name)) for name in names_in(item.function))


class Substitution:
    """A pytest plugin."""

    def __init__(self) -> None:
        self.passed, self.reached, self.private = dict[str, bool](), set[str](), set[str]()
        self._current = ""

    def pytest_configure(self, config: pytest.Config) -> None:
        config.addinivalue_line("filterwarnings", "ignore::pytest.PytestUnknownMarkWarning")
        for name in jcopt.scipy.__all__:
            setattr(scipy.optimize, name, self._noted(getattr(jcopt.scipy, name)))

    def pytest_collection_modifyitems(self, items: list[pytest.Item]) -> None:
        self.private = {name_of(item.nodeid) for item in items if uses_private_names(item)}
        items[:] = [item for item in items if name_of(item.nodeid) not in self.private]

    def pytest_runtest_logstart(self, nodeid: str) -> None:
        self._current = name_of(nodeid)

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if report.failed or (report.when == "call" and report.passed):
            name = name_of(report.nodeid)
            self.passed[name] = self.passed.get(name, True) and report.passed

    def _noted(self, function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def call(*args: Any, **keywords: Any) -> Any:
            self.reached.add(self._current)
            return function(*args, **keywords)

        return call


def name_of(nodeid: str) -> str:
    return nodeid.partition("[")[0].rpartition("/")[2]


def main(arguments: list[str]) -> int:
    folder, plugin = Path(scipy.optimize.__file__).parent / "tests", Substitution()
    with tempfile.TemporaryDirectory() as empty:
        (settings := Path(empty) / "pytest.ini").touch()
        options = ["-q", "--tb=line", "--disable-warnings", "--noconftest", "-p", "no:cacheprovider"]
        options += ["-c", str(settings), "--rootdir", str(folder)]
        pytest.main([*options, *(str(folder / f"test_{name}.py") for name in FILES), *arguments], [plugin])
    outcomes = list(plugin.passed.values())
    reached = [passed for name, passed in plugin.passed.items() if name in plugin.reached]
    print(f"SciPy {scipy.__version__}: {sum(outcomes)} of {len(outcomes)} tests pass.")
    print(
        f"Of the {len(reached)} that call jcopt, {sum(reached)} pass. {len(plugin.private)} private ones are left out."
    )
    return int(not outcomes or sum(outcomes) < LEAST_SHARE * len(outcomes))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
