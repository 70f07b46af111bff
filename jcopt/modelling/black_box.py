"""Plain Python and NumPy functions: calling them at a point, and reading what they return."""

import copy
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jcopt.modelling.input.functions import OBJECTIVES, Functions, check_count
from jcopt.modelling.input.names import Group, Names, objective_labels
from jcopt.modelling.input.values import Reader
from jcopt.modelling.input.wrappers import Kept, Wrapper
from jcopt.modelling.tracing.partition import Skeleton
from jcopt.storage.archive import Header
from jcopt.xla.arrays import PyTree
from jcopt.xla.compiling.callbacks import call_host

NO_COMPONENTS = np.zeros(0)
Parts = list[np.ndarray | None]  # what each function gave at one point; None where it failed or was not called
Returned = tuple[list[PyTree], bool | np.ndarray]  # each function's output, and the points that kept constraints allow


def caller(functions: Functions, args: tuple[PyTree, ...]) -> Callable[..., PyTree]:
    """Calls every function at one `argument`, with these `args` unless it is given others.

    It names nothing of jcopt's and is pickled by value, so that a worker process need not import JAX.
    """
    given, stacked = [functions.objective, *functions.ineq, *functions.eq], functions.vectorized
    calls = [each.function if isinstance(each, Wrapper) else each for each in given]
    kept = [place for place, each in enumerate(given) if isinstance(each, Kept)]
    others = [place for place in range(len(calls)) if place not in kept]

    def call(point: Any, args: tuple[PyTree, ...] = args) -> Any:
        outputs: list[Any] = [None] * len(calls)
        allowed: Any = True
        for place in kept:
            outputs[place] = calls[place](point.copy(), *args)
            allowed = allowed & np.all(outputs[place] <= 0, axis=-1)
        point = point[allowed] if stacked and kept else point
        for place in others if allowed is True or np.any(allowed) else ():
            outputs[place] = calls[place](copy.deepcopy(point) if isinstance(point, dict) else point.copy(), *args)
            if outputs[0] is None:
                break
        return outputs, allowed

    return call


def argument(functions: Functions, x: np.ndarray) -> Any:
    """What the functions are given for the stack `x`, which has one row unless they are vectorized."""
    if functions.layout is None:
        return x if functions.vectorized else x[0]
    return functions.layout.decode(x) if functions.vectorized else functions.layout.plain(x[0])


def part_names(functions: Functions) -> list[str]:
    if functions.simulation:
        return ["objective", "ineq", "eq"]
    return ["objective", *["ineq"] * len(functions.ineq), *["eq"] * len(functions.eq)]


def _titles(functions: Functions) -> list[str | None]:
    if functions.simulation:
        return [None] * 3
    ineq, eq = functions.ineq_titles or [None] * len(functions.ineq), functions.eq_titles or [None] * len(functions.eq)
    return [None, *ineq, *eq]


def _split(output: object) -> list[Any]:
    """A simulation's f, g and h. Beside an f, None stands for no constraints of that kind."""
    parts = list(output) if isinstance(output, tuple) else [output]
    if not 1 <= len(parts) <= 3:
        raise ValueError(f"the simulation returned {len(parts)} things: return f, (f, g) or (f, g, h)")
    return parts + [None] * (3 - len(parts))


class Columns:
    """Lays a point's parts out as one row (f, g, h). How many values each function returns is learnt as they come."""

    def __init__(
        self, functions: Functions, sizes: list[int | None] | None = None, components: int | None = None
    ) -> None:
        self.functions, self._names = functions, part_names(functions)
        self._titles = _titles(functions)
        one_number = not functions.combination and not isinstance(functions.maximize, tuple)
        self._may_be_plain = one_number and not (functions.vectorized or functions.simulation)
        self._may_be_block = one_number and functions.vectorized
        self.reader = Reader(functions.sorts_keys)
        self.sizes = sizes or [1, *[None] * (len(self._names) - 1)]
        self.n_components: int | None = components if functions.combination else 0

    @property
    def shape(self) -> tuple[int | None, ...]:
        """All that has to be learnt, with None for what is not known yet."""
        return *self.sizes, self.n_components

    @property
    def names(self) -> Names:
        groups: dict[str, list[Group]] = {"objective": [], "ineq": [], "eq": []}
        for place, (kind, size) in enumerate(zip(self._names, [self.n_objectives, *self.sizes[1:]], strict=True)):
            groups[kind] += self.reader.groups_at(kind if kind in self.reader.groups else str(place), size or 0)
        return Names.of(groups["ineq"], groups["eq"], objective_labels(groups["objective"]))

    @property
    def width(self) -> int:
        return sum(size or 0 for size in self.sizes)

    @property
    def n_objectives(self) -> int:
        """0 unless there are several. Until a point has told, two."""
        return self.n_components or 2 if self.functions.combination == OBJECTIVES else 0

    def dump(self) -> Header:
        """What has been learnt."""
        sizes, reader = list(self.sizes), self.reader
        return {"sizes": sizes, "components": self.n_components, "labels": reader.orders, "names": reader.groups}

    def load(self, learnt: Header) -> list[int]:
        """Returns what `learn` does."""
        before = [size or 0 for size in self.sizes]
        self.sizes, self.n_components = list(learnt["sizes"]), learnt["components"]
        self.reader.orders = dict(learnt["labels"])
        self.reader.groups = {place: list(map(tuple, groups)) for place, groups in learnt["names"].items()}
        return [sum(before[:i]) for i, size in enumerate(self.sizes) for _ in range((size or 0) - before[i])]

    def count(self, name: str) -> int:
        return sum(size or 0 for size, kind in zip(self.sizes, self._names, strict=True) if kind == name)

    @property
    def kept(self) -> np.ndarray:
        """Which inequalities are to be kept."""
        if self.functions.simulation:
            return np.zeros(self.count("ineq"), bool)
        flags = np.array([isinstance(function, Kept) for function in self.functions.ineq], bool)
        return np.repeat(flags, np.array([size or 0 for size in self.sizes[1 : 1 + len(flags)]], int))

    def read(self, x: np.ndarray, returned: Returned) -> list[Parts]:
        """The parts for each row of `x`, from what `caller` returned. f has the user's sign."""
        functions, (outputs, allowed) = self.functions, returned
        points = [self.no_parts() for _ in range(len(x))]
        for place, output in enumerate(_split(outputs[0]) if functions.simulation else outputs):
            if output is None:
                continue
            name, title = self._names[place], self._titles[place]
            everywhere = allowed is True or (name == "ineq" and isinstance(functions.ineq[place - 1], Kept))
            rows: Any = range(len(x)) if everywhere else np.flatnonzero(allowed)
            output = output if title is None else {title: output}
            values = self.reader.flatten(np, name, output, x[: len(rows)] if functions.vectorized else x[0], str(place))
            for row, part in zip(rows, values if functions.vectorized else [values], strict=True):
                if not place and not _is_failure(part):
                    functions.check_objective(len(part))
                points[row][place] = part
        return points

    def plain_row(self, returned: Returned) -> np.ndarray | None:
        """`row(read(...))` by a short way, if each function gave a float or a float64 vector of its size."""
        outputs, allowed = returned
        if not self._may_be_plain or allowed is not True:
            return None
        numbers: list[float] = []
        for output, size in zip(outputs, self.sizes, strict=True):
            if isinstance(output, float) and size == 1:
                numbers.append(output)
            elif type(output) is np.ndarray and output.shape == (size,) and output.dtype == np.float64:
                numbers += output.tolist()
            else:
                return None
        if self.functions.maximize:
            numbers[0] = -numbers[0]
        return np.array(numbers)

    def plain_block(self, returned: Returned, points: int) -> np.ndarray | None:
        """The same for a stack, if each function gave a float64 array of its shape, and no point failed."""
        outputs, allowed = returned
        if not self._may_be_block or allowed is not True:
            return None
        outputs = _split(outputs[0]) if self.functions.simulation else outputs
        block, start = np.empty((points, self.width)), 0
        for output, size in zip(outputs, self.sizes, strict=True):
            if size is None or type(output) is not np.ndarray or output.dtype != np.float64:
                return None
            if output.shape != (points, size) and (output.shape, size) != ((points,), 1):
                return None
            block[:, start : start + size] = output.reshape(points, size)
            start += size
        if self.functions.maximize:
            block[:, 0] = -block[:, 0]
        return block if np.count_nonzero(np.isfinite(block)) == block.size else None

    def no_parts(self) -> Parts:
        return [None] * len(self._names)

    def learn(self, parts: Parts) -> list[int]:
        """Notes new sizes, and returns where their columns go in a row that was laid out before."""
        places, before = [], [size or 0 for size in self.sizes]
        if self.functions.simulation and (parts[0] is None or _is_failure(parts[0])):
            return []  # what comes with a failure may be mere padding
        if self.n_components is None and parts[0] is not None and not _is_failure(parts[0]):
            self.n_components = len(parts[0])
        for index, part in enumerate(parts):
            if self.sizes[index] is None and part is not None and not _is_failure(part):
                self.sizes[index] = len(part)
                places += [sum(before[:index])] * len(part)
                check_count(sum(size or 0 for size in self.sizes[1:]))
        return places

    def row(self, parts: Parts) -> np.ndarray:
        """The row, in float64 and with the f that is minimised."""
        f, _ = self._objective(parts[0])
        pieces, failed = [f], False
        for place in range(1, len(parts)):
            part, size = parts[place], self.sizes[place]
            if part is not None and len(part) == size:
                pieces.append(part)
                continue
            pieces.append(np.full(size or 0, np.nan))
            if part is None or _is_failure(part):
                failed |= not size and not (part is None and self.functions.simulation)
            elif np.isfinite(f[0]):
                name = self._names[place]
                raise ValueError(f"{name} returned {len(part)} values, but {size} before: keep the count fixed")
        row = np.concatenate(pieces, dtype=np.float64)
        if failed:
            row[0] = np.nan
        return row

    def components(self, parts: Parts) -> np.ndarray:
        """Those of f: the residuals of a fit, or several objectives in the sign in which each is minimised."""
        if not self.functions.combination:
            return NO_COMPONENTS
        _, components = self._objective(parts[0])
        return np.full(self.n_components or 0, np.nan) if components is None else components

    def _objective(self, part: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
        if part is not None and not self.functions.combination:
            return self.functions.combine(np, part)
        if part is None or _is_failure(part):
            return np.full(1, np.nan), None
        if self.n_components not in (None, len(part)):
            raise ValueError(
                f"objective returned {len(part)} values, but {self.n_components} before: keep the count fixed"
            )
        with np.errstate(all="ignore"):
            return self.functions.combine(np, part)

    def form(self, workers: int = 1) -> "BlackBoxForm":
        return BlackBoxForm(
            n_ineq=self.count("ineq"),
            n_eq=self.count("eq"),
            guarded=bool(self.kept.any()),
            workers=workers,
            noisy=self.functions.noisy,
            combination=self.functions.combination,
            n_components=self.n_components or (2 if self.functions.combination else 0),
            names=self.names,
        )


def _is_failure(part: np.ndarray) -> bool:
    """One NaN may stand for all of a function's values."""
    return len(part) == 1 and not math.isfinite(part[0])


@dataclasses.dataclass(frozen=True)
class BlackBoxForm:
    """All that compiled code knows of a black box."""

    n_ineq: int
    n_eq: int
    guarded: bool = False  # whether f is withheld outside some constraints
    workers: int = 1  # how many points can be evaluated at once
    noisy: bool = False
    combination: str = ""
    n_components: int = 0
    names: Names = dataclasses.field(default=Names(), compare=False, repr=False)

    smooth = precise = differentiable = calls_python = light = False
    working_bytes = 0
    vectorises = rounds_alike = self_contained = True

    @property
    def n_objectives(self) -> int:
        """0 unless there are several."""
        return self.n_components if self.combination == OBJECTIVES else 0

    def mode(self, outputs: int | None = None) -> str:
        return "finite"


@dataclasses.dataclass(frozen=True)
class CalledBack(BlackBoxForm):
    """A black box under the user's own `jit` or `vmap`, which compiled code has to call for itself."""

    host: "Host | None" = None
    self_contained = False

    def values(self, x: Array, wanted: Array, arrays: tuple[Array, ...]) -> Array:
        """(f, g, h) and the components of f for the wanted rows of `x`, and NaN for the others."""
        assert self.host is not None
        shape = jax.ShapeDtypeStruct((len(x), 1 + self.n_ineq + self.n_eq + self.n_components), x.dtype)
        return call_host(self.host, [shape], x, wanted, *arrays)[0]


class Host:
    """The Python side of `CalledBack`. Only traced arrays among the args cross from compiled code."""

    def __init__(self, functions: Functions, args: tuple[PyTree, ...], skeleton: Skeleton | None) -> None:
        self._functions, self._args, self._skeleton = functions, args, skeleton
        self.columns = Columns(functions)

    def parts(self, x: np.ndarray, arrays: Any = ()) -> list[Parts]:
        args = self._args if self._skeleton is None else self._skeleton.fill([plain(array) for array in arrays])
        returned = caller(self._functions, args)(argument(self._functions, x))
        return self.columns.read(x, returned)

    def __call__(self, x: np.ndarray, wanted: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
        columns = self.columns
        values = np.full((len(x), sum(size or 0 for size in columns.shape)), np.nan)
        rows = np.flatnonzero(wanted)
        for block in [rows] if self._functions.vectorized and rows.size else rows[:, None]:
            values[block] = [
                np.r_[columns.row(parts), columns.components(parts)] for parts in self.parts(x[block], arrays)
            ]
        return [values]


def plain(array: object) -> Any:
    """A single number as Python's own."""
    return array.item() if isinstance(array, np.ndarray | np.generic) and array.ndim == 0 else array
