"""What one call on the host asks for."""

import dataclasses
import functools
import math
import platform
import re

import jax
import numpy as np

from jcopt.core.algorithm import Algorithm
from jcopt.core.budget import Rules
from jcopt.modelling.tracing.partition import Skeleton, partition
from jcopt.problem import Problem, definition_of
from jcopt.run.arguments import (
    FLOAT,
    NO_RULES,
    AlgorithmLike,
    RuleArguments,
    Start,
    check_box,
    read_algorithm,
    read_rules,
)
from jcopt.run.grid import read_grid, refuse_grid
from jcopt.run.jobs import Jobs
from jcopt.run.prepared_call import PreparedCall, prepared_for
from jcopt.storage.archive import Header
from jcopt.version import __version__
from jcopt.xla.arrays import PyTree
from jcopt.xla.settings import own_settings

VERSIONS = {"jcopt": __version__, "jax": jax.__version__, "numpy": np.__version__, "python": platform.python_version()}


@dataclasses.dataclass(frozen=True)
class Call:
    problem: Problem
    algorithm: Algorithm  # of a grid, the first row
    rule_arguments: RuleArguments
    rules: Rules
    jobs: Jobs
    prepared: PreparedCall

    @property
    def dtype(self) -> np.dtype:
        return self.rules.target.dtype

    @property
    def shared_algorithm(self) -> Algorithm:
        """Without the values of a grid, which each run brings."""
        return self.algorithm if self.jobs.grid is None else self.jobs.grid.any_row(self.algorithm)

    def partitioned_algorithm(self) -> tuple[tuple[PyTree, ...], Skeleton]:
        return partition(self.shared_algorithm, self.dtype)

    @functools.cached_property
    def settings(self) -> Header:
        algorithm, rules = self.shared_algorithm, self.rules
        plain = type(algorithm).__repr__ is object.__repr__
        text = f"{type(algorithm).__name__}({getattr(algorithm, '__dict__', '')})" if plain else repr(algorithm)
        return {
            "algorithm": re.sub(r" at 0x[0-9a-f]+", "", text),
            "budget": int(rules.budget),
            "patience": int(rules.patience),
            "target": definition_of(self.problem).functions.sign * float(rules.target)
            if math.isfinite(rules.target)
            else None,
            "stop_at_target": bool(rules.stop_at_target),
            "dtype": self.dtype.name,
            "versions": dict(VERSIONS),
        }


def read_call(
    problem: Problem,
    algorithm: AlgorithmLike,
    seeds: np.ndarray,
    rule_arguments: RuleArguments = NO_RULES,
    *,
    x0: Start | None = None,
    sweep: PyTree = None,
    dtype: np.dtype = FLOAT,
    takes_grid: bool = False,
) -> Call:
    """The one way from a user's arguments to a call."""
    definition, x64 = definition_of(problem), dtype == FLOAT
    is_named, algorithm = isinstance(algorithm, str), read_algorithm(algorithm)
    if not takes_grid:
        refuse_grid(algorithm)
    grid = read_grid(algorithm) if takes_grid and not is_named else None
    options: tuple[object, ...] = (x64, *rule_arguments)
    if grid is not None:
        algorithm, options = grid.first_row(algorithm), (*options, *grid.columns)
    is_repeatable = sweep is None and not definition.functions.black_box  # a sweep's rows may differ from call to call
    prepared = prepared_for(problem, algorithm, *options) if is_repeatable else PreparedCall()
    with own_settings(x64):
        jobs = Jobs(problem, seeds, x0, sweep, prepared("box", lambda: definition.box(dtype)), grid)
        prepared(("box is checked", x0 is None), lambda: check_box(problem, jobs.box, algorithm, x0))
        rules = prepared("rules", lambda: read_rules(problem, algorithm, dtype, rule_arguments, jobs.model))
    return Call(problem, algorithm, rule_arguments, rules, jobs, prepared)
