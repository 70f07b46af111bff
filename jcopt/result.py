"""What a run returns."""

import collections
import dataclasses
import functools
import json
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jcopt.modelling.input.names import Names
from jcopt.records.log import Log, Logged, layout_in
from jcopt.status import Regularity, Status
from jcopt.storage.archive import Header, damaged, named_arrays, read_archive, write_archive
from jcopt.xla.arrays import Array, PyTree, SharedArray, is_traced

RESULT_VERSION = 4
SAME_VALUE, SAME_POINT = 1e-9, 1e-5  # either shows agreement; relative to the best f, and to the variables' scales
CLOSE_VALUE, CLOSE_POINT = 1e-6, 1e-3  # and so do these two together
DERIVATIVES = {
    "forward": "automatic, forward mode",
    "reverse": "automatic, reverse mode",
    "finite": "finite differences",
}
BACK_ENDS = {
    "xla": "compiled by XLA",
    "cuda": "as a CUDA kernel",
    "emulator": "in the CUDA emulator",
    "vmap": "under vmap",
}
MOST_SHOWN_VARIABLES = 30
MEANING = "variables", "constraints", "maximize"
RANKING_COST = "ranking_cost"  # in `info`: where `fun` is an estimate, another from other draws; less is better
RANKING_ERROR = "ranking_error"  # and under a reliability, how much of that a run may owe to a bolder design
TIED = 5  # times that error, within which runs have found the same design


class _Metadata(dict[str, object]):
    """A description that JAX carries along as static data. It compares only what changes the arrays' meaning."""

    def __hash__(self) -> int:  # type: ignore[override]
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, dict) and all(self.get(key) == other.get(key) for key in MEANING)

    def __ne__(self, other: object) -> bool:
        return not self == other


class Deferred:
    """An array that is worked out when it is first read, or pickled."""

    def __init__(self, compute: Callable[[], np.ndarray]) -> None:
        self.value = functools.cache(compute)

    def __reduce__(self) -> tuple[object, ...]:
        return np.asarray, (self.value(),)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """The best point so far after each count in `evaluations`. That axis follows the axes of the runs."""

    evaluations: SharedArray
    x: SharedArray
    fun: SharedArray
    feasible: SharedArray
    violation: SharedArray
    ineq: SharedArray
    eq: SharedArray


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result(Logged):
    """The best point of each run. `minimize` gives one row a seed, after an axis for a sweep or a grid of settings.

    `solve` gives no axis.

    Attributes:
        x, fun, ineq, eq: the point, and the values of the functions there.
        feasible: whether every constraint is within its tolerance.
        violation: the sum of the amounts by which constraints pass their tolerances.
        evaluations: how many the run took.
        evaluations_to_target: the number of the first feasible evaluation that reached the target, or -1.
        status: a `Status` code.
        history: the best point at the counts that `history=` chose.
        info: what the algorithm adds, such as "cycles".
        seed: each run's seed, from `minimize`.
        multipliers, kkt_residual: from `refine`; one multiplier for each inequality, then each equality.
        metadata: the form of the problem and, from `minimize`, the configuration, the versions, and the
            "device" and "back_end" that ran it.
        standard_error: of `fun`, where that is an estimate: from the default solver on a noisy problem.
        reliability, reliability_error: if the problem asks for one, the share of the run's last draws on which each
            inequality held, and its standard error. `ineq` then estimates each one's quantile, and not its mean.
        settings: in a grid, each run's value of the options that vary, by name, such as "scale" or "search.scale".
    """

    x: SharedArray
    fun: SharedArray
    feasible: SharedArray
    violation: SharedArray
    ineq: SharedArray
    eq: SharedArray
    evaluations: SharedArray
    evaluations_to_target: SharedArray
    status: SharedArray
    history: History
    info: dict[str, PyTree] = dataclasses.field(default_factory=dict)
    seed: SharedArray = None
    multipliers: SharedArray = None
    kkt_residual: SharedArray = None
    metadata: Header = dataclasses.field(default_factory=dict)
    standard_error: SharedArray = None
    _log: Log | None = None
    _regularity: SharedArray = None  # or a `Deferred` one
    settings: dict[str, SharedArray] = dataclasses.field(default_factory=dict)
    reliability: SharedArray = None
    reliability_error: SharedArray = None

    def __getitem__(self, index: Any) -> "Result":
        """The runs at `index`. They keep the log of the whole call."""
        return map_arrays(lambda leaf: leaf[index], self)

    def __iter__(self) -> Iterator["Result"]:
        return (self[index] for index in range(len(self.fun)))

    @property
    def best(self) -> "Result":
        """The best run; in a sweep or a grid, the best of each row."""
        if np.ndim(self.fun) == 0:
            return self
        winner = best_first(self)[..., 0]
        return self[(*np.indices(winner.shape, sparse=True), winner)]

    @property
    def variables(self) -> PyTree:
        """`x` as the functions saw it, with the axes of the runs first. Loaded, a NamedTuple or module is a dict."""
        if (layout := layout_in(self.metadata)) is None:
            raise AttributeError("this problem has no named variables: read x, or give Problem variables=")
        return layout.decode(self.x if is_traced(self.x) else np.array(self.x))

    @property
    def constraints(self) -> dict[str, Any]:
        """The values of `ineq` and `eq` by name. A constraint without one goes by its position, as in "ineq[0]"."""
        return named_constraints(self.metadata, self.ineq, self.eq)

    @property
    def regularity(self) -> SharedArray:
        """From `solve` and `refine`, a `Regularity` code: whether the point has derivatives, and if not, why."""
        return self._regularity.value() if isinstance(self._regularity, Deferred) else self._regularity

    @property
    def differentiable(self) -> SharedArray:
        """A mask for a batch's loss, which is False where `regularity` says that the derivatives are NaN."""
        if self.regularity is None:
            raise AttributeError(
                "only solve and refine give derivatives, and only of a problem that JAX differentiates"
            )
        return self.regularity <= int(Regularity.UNCHECKED)

    @property
    def derivatives(self) -> str | None:
        """How the refiner took slopes: "forward", "reverse" or "finite". None if the algorithm has no refiner."""
        return self.metadata.get("derivatives")

    @property
    def message(self) -> str:
        """Why the runs ended."""
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        cause = f" ({cause})" if (cause := self.metadata.get("missing_data")) else ""
        if np.ndim(self.status) == 0:
            return Status(codes[0]).message + cause
        return "; ".join(f"{count} {Status(code).message}" for code, count in zip(codes, counts, strict=True)) + cause

    def optima(self, tolerance: float = CLOSE_POINT) -> "Result":
        """One feasible run for each distinct point at which runs ended, best first.

        Points are the same if their stepped variables are, and no other differs by more than `tolerance` of its range.
        `info["runs"]` says how many runs ended at each.
        """
        if np.ndim(self.fun) > 1:
            raise ValueError("each row of a sweep or a grid has its own optima: use result[row].optima()")
        if not 0 <= tolerance < np.inf:
            raise ValueError(f"tolerance must be a number from 0 up, not {tolerance!r}")
        runs = map_arrays(lambda leaf: np.asarray(leaf)[() if np.ndim(self.fun) else None], self)
        left, leaders, counts = best_first(runs), [], []
        left = left[runs.feasible[left]]
        while left.size:
            same = _near(runs, runs.x[left], runs.x[left[0]], tolerance)
            leaders.append(left[0])
            counts.append(same.sum())
            left = left[~same]
        chosen = runs[np.array(leaders, int)]
        return dataclasses.replace(chosen, info=chosen.info | {"runs": np.array(counts, int)})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a versioned file with no pickle, atomically."""
        arrays = named_arrays(self)
        header = {"metadata": self.metadata, "arrays": list(arrays)}
        if self._log is not None:
            described, logged = self._log.dump()
            header, arrays = header | described, arrays | logged
        write_archive(path, "result", RESULT_VERSION, header, arrays)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Result":
        """Reads a file written by `save`."""
        header, arrays = read_archive(path, "result", RESULT_VERSION)
        try:
            log = Log.load(header, arrays)
            arrays = {name: arrays[name] for name in header["arrays"]}
            history = History(**{f.name: arrays.pop(f"history.{f.name}") for f in dataclasses.fields(History)})
            info, settings = _taken_out(arrays, "info."), _taken_out(arrays, "settings.")
            settings = collections.OrderedDict(settings) if settings else {}  # JAX would sort a plain dict
            arrays = {"_regularity" if name == "regularity" else name: array for name, array in arrays.items()}
            return Result(
                **arrays, history=history, info=info, settings=settings, metadata=header["metadata"], _log=log
            )
        except (KeyError, TypeError) as error:
            raise damaged(path, "result", error) from error

    def __repr__(self) -> str:
        shown = dataclasses.replace(self, _regularity=None)
        if is_traced(shown) or not hasattr(self.fun, "shape") or np.size(self.fun) == 0:
            return f"Result(x={self.x}, fun={self.fun})"
        return "\n".join(f"{label:<12} {text}" for label, text in _summary(map_arrays(np.asarray, shown)))


def map_arrays(function: Callable[[Any], Any], result: Result) -> Result:
    """`jax.tree.map`, which keeps the log."""
    log = result._log  # noqa: SLF001
    if log is not None and log.own_sweep_rows is not None:
        log = dataclasses.replace(log, own_sweep_rows=np.asarray(function(log.own_sweep_rows)))
    return dataclasses.replace(jax.tree.map(function, result), _log=log)


def named_constraints(metadata: Header, ineq: Any, eq: Any) -> dict[str, Any]:
    names = Names.stored_in(metadata, ineq.shape[-1], eq.shape[-1])
    kinds = {"ineq": ineq, "eq": eq}
    return {
        name: values[..., place][()] for kind, values in kinds.items() for name, place in names.places(kind).items()
    }


def named_shares(result: Result) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The reliability of each inequality, and its standard error, by name."""
    if result.reliability is None:
        return {}
    places = Names.stored_in(result.metadata, result.ineq.shape[-1], result.eq.shape[-1]).places("ineq")
    return {name: (result.reliability[..., at], result.reliability_error[..., at]) for name, at in places.items()}


def describe_share(share: np.ndarray, error: np.ndarray) -> str:
    if np.isnan(share).all():
        return "was not measured, since the run ended before its last draws"
    form: Any = {"float_kind": lambda part: f"{100 * part:.4g}%"}
    held, doubt = (np.array2string(np.asarray(each).round(4), threshold=8, formatter=form) for each in (share, error))
    return f"held on {held} of fresh draws, with the standard error {doubt}"


def cost_of(result: Result) -> Any:
    """f with the sign in which less is better."""
    return -result.fun if result.metadata.get("maximize") else result.fun


def best_first(result: Result) -> Array:
    """The order of the runs along the last axis: by violation, and then by f.

    The least of several estimates is partly luck, so the draws that choose a run are not those that it reports.
    Under a reliability the least f is that of the least reliable design, so the most typical of those tied goes first.
    """
    xp = np if isinstance(result.fun, np.ndarray) else jnp
    cost = cost_of(result)
    if (apart := result.info.get(RANKING_COST)) is not None:
        cost = xp.where(xp.isnan(apart), cost, apart)  # a run that was cut short has none
    if (error := result.info.get(RANKING_ERROR)) is not None:
        bounds = xp.where(result.feasible, cost + TIED * error, xp.inf)
        tied = result.feasible & (cost <= bounds.min(axis=-1, keepdims=True, initial=xp.inf))
        typical = xp.where(tied, cost, 0).sum(axis=-1, keepdims=True) / tied.sum(axis=-1, keepdims=True).clip(1)
        return xp.lexsort((xp.where(tied, xp.abs(cost - typical), cost), ~tied, result.violation), axis=-1)
    return xp.lexsort((cost, result.violation), axis=-1)


def ran_on(metadata: Header) -> str:
    reason = metadata.get("device_reason")
    return f"{metadata['device']}, {BACK_ENDS[metadata['back_end']]}" + (f": {reason}" if reason else "")


def _taken_out(arrays: dict[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): arrays.pop(name) for name in list(arrays) if name.startswith(prefix)}


def _near(result: Result, points: np.ndarray, x: np.ndarray, share: float) -> np.ndarray:
    """A variable's scale is its range, unless that dwarfs `x`."""
    ranges = np.array(result.metadata.get("ranges"), float)
    steps = np.array(result.metadata.get("steps", 0))
    reach = share * np.fmin(ranges, 10 * np.maximum(np.abs(x), 1))
    return (np.abs(points - x) <= np.where(steps > 0, steps / 2, reach)).all(axis=-1)


def _summary(result: Result) -> list[tuple[str, str]]:
    best, shape = result.best, result.fun.shape
    rows = [("setting", f"{name} = {_in_short(values)}") for name, values in best.settings.items()]
    rows.append(("best f", _in_short(best.fun)))
    if best.standard_error is not None:
        rows.append(("", f"an estimate, with the standard error {np.array2string(best.standard_error, precision=3)}"))
    layout = layout_in(result.metadata)
    points = {f"at {name}": value for name, value in (layout.by_name(best.x) if layout else {"x": best.x}).items()}
    for label, value in list(points.items())[:MOST_SHOWN_VARIABLES]:
        indent = " " * max(13, len(label) + 1)
        rows.append((label, np.array2string(np.asarray(value), 100, 8, threshold=30, prefix=indent)))
    if len(points) > MOST_SHOWN_VARIABLES:
        rows.append(("", f"and {len(points) - MOST_SHOWN_VARIABLES} more variables"))
    named = best.constraints if "constraints" in result.metadata else {}
    for name, value in list(named.items())[:MOST_SHOWN_VARIABLES]:
        rows.append(("constraint", f"{name} = {np.array2string(np.asarray(value), 100, 8, threshold=8)}"))
    for name, (share, error) in list(named_shares(best).items())[:MOST_SHOWN_VARIABLES]:
        rows.append(("reliability", f"{name} {describe_share(share, error)}"))
    feasible = f"{result.feasible.sum()} of {result.fun.size} runs" if shape else "yes" if result.feasible else "no"
    rows.append(("feasible", feasible + ("" if best.feasible.all() else f" (violation {best.violation.max():.3g})")))
    if len(shape) == 1 and best.feasible:
        runs = result[result.feasible]
        agree = f"{_agreeing(runs, best).sum()} of {shape[0]} seeds agree on the best value"
        rows.append(
            ("agreement", f"{agree} (median {np.median(runs.fun):.10g}, worst {runs.fun[cost_of(runs).argmax()]:.10g})")
        )
    rows.append(("evaluations", f"{result.evaluations.mean():,.0f}" + (" a run" if shape else "")))
    if result.failures:
        rows.append(("failures", f"{result.failures:,}; the first: {result.first_failure}"))
    if result.derivatives:
        rows.append(("derivatives", DERIVATIVES[result.derivatives]))
    if (reached := result.evaluations_to_target[result.evaluations_to_target >= 0]).size:
        rows.append(("target", f"reached by {reached.size}, after {reached.mean():,.0f} evaluations on average"))
    if "back_end" in result.metadata:
        rows.append(("ran on", ran_on(result.metadata)))
    return [*rows, ("status", result.message)]


def _in_short(values: np.ndarray) -> str:
    return np.array2string(np.asarray(values), 140, threshold=8, formatter={"float_kind": "{:.10g}".format})


def _agreeing(runs: Result, best: Result) -> np.ndarray:
    """No absolute tolerance would suit every scale of f, so where the best f is near 0 only the points can tell."""
    gap = np.abs(runs.fun - best.fun)
    size = abs(best.fun)
    eps = np.finfo(runs.fun.dtype).eps
    same = (gap <= max(SAME_VALUE, 10 * eps) * size) | _near(runs, runs.x, best.x, max(SAME_POINT, eps**0.5))
    return same | ((gap <= max(CLOSE_VALUE, 100 * eps) * size) & _near(runs, runs.x, best.x, CLOSE_POINT))


_ARRAYS = [field.name for field in dataclasses.fields(Result) if field.name not in ("metadata", "_log")]
_READ_AS = [name.removeprefix("_") for name in _ARRAYS]
jax.tree_util.register_pytree_with_keys(
    Result,
    lambda r: ([(jax.tree_util.GetAttrKey(name), getattr(r, name)) for name in _READ_AS], _Metadata(r.metadata)),
    # A program that an earlier version exported has fewer arrays.
    lambda metadata, arrays: Result(**dict(zip(_ARRAYS, arrays, strict=False)), metadata=dict(metadata)),
)
jax.export.register_pytree_node_serialization(
    Result,
    serialized_name="jcopt.Result",
    serialize_auxdata=lambda metadata: json.dumps(metadata).encode(),
    deserialize_auxdata=lambda text: _Metadata(json.loads(text)),
)
jax.export.register_pytree_node_serialization(
    History, serialized_name="jcopt.History", serialize_auxdata=lambda _: b"", deserialize_auxdata=lambda _: ()
)
