"""The runs of a call to `minimize`: every seed for every row of a sweep, or of a grid of settings."""

import copy
import math

import jax
import numpy as np

from jcopt.engine.run_form import Job
from jcopt.modelling.black_box import plain
from jcopt.modelling.input.box import Box, has_unbounded_range, origin_of
from jcopt.modelling.input.values import check_aligned, read_array
from jcopt.modelling.model import Model
from jcopt.modelling.tracing.partition import Skeleton, is_array, key_orders, partition, with_key_orders
from jcopt.primitives.limits import MAX_RUNS, whole_number
from jcopt.problem import Problem, definition_of
from jcopt.run.arguments import Start, read_start
from jcopt.run.grid import Grid
from jcopt.xla.arrays import Array, PyTree, is_key, is_on_one_accelerator, total_bytes

COPIED_ROW_BYTES = 2**14  # a larger row of a sweep is not copied into lanes: they all work on one row, and share it


class Jobs:
    def __init__(
        self, problem: Problem, seeds: np.ndarray, x0: Start | None, sweep: PyTree, box: Box, grid: Grid | None = None
    ) -> None:
        self.seeds, self.box, dtype = seeds, box, box.lower.dtype
        self.problem, self.grid = problem, grid
        self.swept: tuple[PyTree, ...] | None
        self._skeleton: Skeleton | None
        self.swept, self._skeleton = (None, None) if sweep is None else _read_sweep(problem, sweep, dtype)
        self.shape = (*_row_axis(self.swept, grid), len(seeds))
        self.count = whole_number("the number of runs (rows times seeds)", math.prod(self.shape), 1, MAX_RUNS)
        self.x0 = None if x0 is None else read_start(problem, x0, dtype, self.shape)
        self._keys = seeds.astype(">i8").view(">u4").reshape(-1, 2).astype(np.uint32)  # as jax.random.key makes them
        self._black_box = definition_of(problem).functions.black_box
        self.lie_on_a_device = any(isinstance(column, jax.Array) for column in self.swept or ())
        self.share_rows = self.swept is not None and total_bytes(self.swept) > COPIED_ROW_BYTES * self.shape[0]

    def of(self, problem: Problem) -> "Jobs":
        """The same runs, of a problem with the same box and args."""
        twin = copy.copy(self)
        twin.problem = problem
        return twin

    def at(self, runs: np.ndarray, room: int = 0) -> Job:
        """With `room` for so many, of which the later ones mean nothing.

        A black box's first point is drawn here, so that it can be called before anything is compiled.
        """

        rows, columns = (runs, runs) if len(self.shape) == 1 else np.divmod(runs, len(self.seeds))
        keys = _with_room(self._keys.take(columns, axis=0), room)
        x0: Array | None
        if self.x0 is not None:
            x0 = _with_room(self.x0[np.unravel_index(runs, self.shape)], room)
        else:
            x0 = np.stack([drawn_start(self.box, key) for key in keys]) if self._black_box else None
        args = options = None
        if not (self.swept is None or self.share_rows or self._black_box):
            args = tuple(_rows_of(column, rows, room) for column in self.swept)
        if self.grid is not None:
            dtype = self.box.lower.dtype
            options = {path: _with_room(each[rows].astype(dtype), room) for path, each in self.grid.columns.items()}
        return Job(keys, x0, args, options)

    def model(self) -> Model:
        """The traced problem, with the first row of the sweep."""
        tolerances = definition_of(self.problem).tolerances_in(self.box.lower.dtype.name)
        return definition_of(self.problem).preparer.traced(self.box, self.args(0), tolerances, self.swept is not None)

    def row_of(self, run: int | np.integer | np.ndarray) -> PyTree:
        """Of the sweep. Without one, the rows of a grid all have the same problem."""
        return run // (self.count if self.swept is None else len(self.seeds))

    def arrays(self, row: int | np.ndarray) -> tuple[PyTree, ...]:
        return tuple(leaf[row] for leaf in self.swept or ())

    def args(self, row: int) -> tuple[PyTree, ...]:
        """What the functions are given in one row of the sweep."""
        if self._skeleton is None:
            return self.problem.args
        return self._skeleton.fill([plain(a.copy()) if self._black_box else a for a in self.arrays(row)])


def _row_axis(swept: tuple[PyTree, ...] | None, grid: Grid | None) -> tuple[int, ...]:
    if swept is None:
        return () if grid is None else (len(grid),)
    if grid is not None and len(grid) != len(swept[0]):
        raise ValueError(
            f"a sweep and a grid of settings are paired row by row, but they have {len(swept[0])} and {len(grid)} "
            "rows: give them one length, as numpy.repeat and numpy.tile do for every combination"
        )
    return (len(swept[0]),)


def _rows_of(column: Array, rows: np.ndarray, room: int) -> Array:
    """A column on a device is gathered there, always in one shape, which is compiled once."""
    if isinstance(column, np.ndarray):
        return _with_room(column[rows], room)
    return column[np.pad(rows, (0, max(room - len(rows), 0)), "edge")]


def _with_room(rows: np.ndarray, room: int) -> np.ndarray:
    if room <= len(rows):
        return rows
    padded = np.empty((room, *rows.shape[1:]), rows.dtype)
    padded[: len(rows)] = rows
    return padded


def drawn_start(box: Box, key: np.ndarray) -> np.ndarray:
    """A uniform point in the box, from NumPy's generator. In an unbounded range it is near the origin."""
    origin = origin_of(box.lower, box.upper, np)
    reach = np.where(has_unbounded_range(box.lower, box.upper, np), np.maximum(np.abs(origin), 1), np.inf)
    lower = np.maximum(origin - reach, box.lower)
    upper = np.minimum(origin + reach, box.upper)
    return np.random.default_rng(key).uniform(lower, upper).astype(box.lower.dtype)


def _read_sweep(problem: Problem, sweep: PyTree, dtype: np.dtype) -> tuple[tuple[PyTree, ...], Skeleton]:
    """The sweep's arrays, and the rest, which every row shares."""

    def is_column(node: object) -> bool:
        return isinstance(node, list | range) or (hasattr(node, "__array__") and not is_key(node))

    def column(node: object) -> object:
        if not is_column(node) or isinstance(node, np.generic):
            return plain(node)
        if is_on_one_accelerator(node) and not definition_of(problem).functions.black_box:
            return node
        if not is_array(array := read_array("sweep", node)):
            raise ValueError(f"sweep must hold numeric arrays, not {node!r:.60}")
        return array

    given = sweep if type(sweep) is tuple else (sweep,)
    check_aligned("the columns of sweep", jax.tree.leaves(given, is_leaf=is_column))
    columns = with_key_orders(jax.tree.map(column, given, is_leaf=is_column), key_orders(given))
    arrays, skeleton = partition(columns, dtype, is_array)
    shapes = [array.shape for array in arrays]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in [(), (0,)]:
        raise ValueError(f"sweep must hold numeric arrays with one common first axis, but its shapes are {shapes}")
    if problem.args and len(columns) != len(problem.args):
        raise ValueError(
            f"sweep has {len(columns)} entries, but the problem has {len(problem.args)} args: give one each"
        )
    return arrays, skeleton
