"""Constrained global optimisation in JAX, for hundreds of seeds in one call."""

from pathlib import Path as _Path

from jcopt.algorithms import ABC, MeABC, DE, ICDE, IWO, IWODERing
from jcopt.problem import Problem
from jcopt.result import Result
from jcopt.status import Status
from jcopt.run.minimize import minimize

# In a checkout the suites sit beside this package, not inside it.
if (_Path(__file__).parents[1] / "pyproject.toml").is_file():
    __path__.append(str(_Path(__file__).parents[1]))

__all__ = ["Problem"]
