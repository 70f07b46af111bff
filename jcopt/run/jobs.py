"""The runs of a call to `minimize`: every seed for every row of a sweep."""

from typing import Any

import jax
import numpy as np

from jcopt.box import Box
from jcopt.partition import is_numeric, partition
from jcopt.problem import Problem
from jcopt.run.arguments import read_start
from jcopt.run.lanes import Job


class Jobs:
    """With `drawn_starts`, each run's first point is known on the host, where a black box is first called."""

    def __init__(
        self, seeds: np.ndarray, x0: Any, swept: tuple[np.ndarray, ...] | None, box: Box, drawn_starts: bool
    ) -> None:
        self.seeds, self.swept, self._box, self._drawn_starts = seeds, swept, box, drawn_starts
        self.shape = (len(seeds),) if swept is None else (len(swept[0]), len(seeds))
        self.count = int(np.prod(self.shape))
        self.x0 = None if x0 is None else read_start(x0, len(box.lower), box.lower.dtype, self.shape)

    def at(self, runs: np.ndarray) -> Job:
        rows, columns = np.divmod(runs, len(self.seeds))
        seeds = self.seeds[columns]
        keys = np.stack([seeds >> 32, seeds & 0xFFFFFFFF], axis=1).astype(np.uint32)  # as jax.random.key makes them
        if self.x0 is not None:
            x0 = self.x0[np.unravel_index(runs, self.shape)]
        else:
            x0 = np.stack([drawn_start(self._box, key) for key in keys]) if self._drawn_starts else None
        return Job(keys, x0, None if self.swept is None else tuple(leaf[rows] for leaf in self.swept))

    def first_point(self, runs: np.ndarray) -> np.ndarray:
        return self.at(runs[:1] if len(runs) else np.zeros(1, int)).x0[0]


def drawn_start(box: Box, key: np.ndarray) -> np.ndarray:
    """A uniform point in the box, from NumPy's generator."""
    return np.random.default_rng(key).uniform(box.lower, box.upper).astype(box.lower.dtype)


def read_sweep(problem: Problem, sweep: Any, dtype: np.dtype) -> tuple[Problem, tuple[np.ndarray, ...] | None]:
    """The problem with the sweep's first row as its `args`, and the sweep's arrays."""
    if sweep is None:
        return problem, None

    def is_column(node: Any) -> bool:
        return isinstance(node, list | range)

    columns = sweep if type(sweep) is tuple else (sweep,)
    columns = jax.tree.map(lambda c: np.asarray(c) if is_column(c) or is_numeric(c) else c, columns, is_leaf=is_column)
    arrays, skeleton = partition(columns, dtype)
    shapes = [array.shape for array in arrays]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in [(), (0,)]:
        raise ValueError(f"sweep must hold numeric arrays with one common first axis, but its shapes are {shapes}")
    if problem.args and len(columns) != len(problem.args):
        raise ValueError(
            f"sweep has {len(columns)} entries, but the problem has {len(problem.args)} args: give one each"
        )
    return problem.replace(args=skeleton.fill([array[0] for array in arrays])), arrays
