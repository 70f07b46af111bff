"""What a run returns."""

import dataclasses
import os
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jcopt.box import is_traced
from jcopt.status import Status

AGREEMENT = 1e-6  # relative to max(1, |best|)


class _Metadata(dict[str, Any]):
    """A description that JAX carries along as static data, and ignores when it compares results."""

    def __hash__(self) -> int:  # type: ignore[override]
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Metadata) or super().__eq__(other)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """The best point so far after each count in `evaluations`. That axis follows the axes of the runs."""

    evaluations: Any
    x: Any
    fun: Any
    feasible: Any
    violation: Any
    ineq: Any
    eq: Any


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The best point of each run. `minimize` gives one row a seed, after one axis for a sweep; `solve` gives no axis.

    Attributes:
        x, fun, ineq, eq: the point, and the values of the functions there.
        feasible: whether every constraint is within its tolerance.
        violation: the sum of the amounts by which constraints pass their tolerances.
        evaluations: how many the run took.
        evaluations_to_target: the number of the first feasible evaluation with f <= target, or -1.
        status: a `Status` code.
        history: the best point at the counts that `history=` chose.
        info: what the algorithm adds, such as "cycles".
        seed: each run's seed, from `minimize`.
        multipliers, kkt_residual: from `refine`; one multiplier for each inequality, then each equality.
        metadata: the configuration and versions, from `minimize`.
    """

    x: Any
    fun: Any
    feasible: Any
    violation: Any
    ineq: Any
    eq: Any
    evaluations: Any
    evaluations_to_target: Any
    status: Any
    history: History
    info: dict[str, Any] = dataclasses.field(default_factory=dict)
    seed: Any = None
    multipliers: Any = None
    kkt_residual: Any = None
    metadata: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __getitem__(self, index: Any) -> "Result":
        """The runs at `index`."""
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __iter__(self) -> Iterator["Result"]:
        return (self[index] for index in range(len(self.fun)))

    @property
    def best(self) -> "Result":
        """The best run; in a sweep, the best for each value."""
        if np.ndim(self.fun) == 0:
            return self
        xp = np if isinstance(self.fun, np.ndarray) else jnp
        winner = xp.lexsort((self.fun, self.violation), axis=-1)[..., 0]
        return self[(*np.indices(winner.shape, sparse=True), winner)]

    @property
    def message(self) -> str:
        """Why the runs ended."""
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        if np.ndim(self.status) == 0:
            return Status(codes[0]).message
        return "; ".join(f"{count} {Status(code).message}" for code, count in zip(codes, counts, strict=True))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a versioned file with no pickle, atomically."""
        from jcopt.storage import save_result

        save_result(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Result":
        """Reads a file written by `save`."""
        from jcopt.storage import load_result

        return load_result(path)

    def __repr__(self) -> str:
        if is_traced(self) or not hasattr(self.fun, "shape") or np.size(self.fun) == 0:
            return f"Result(x={self.x}, fun={self.fun})"
        return "\n".join(f"{label:<12} {text}" for label, text in _summary(jax.tree.map(np.asarray, self)))


def _summary(result: Result) -> list[tuple[str, str]]:
    best, shape = result.best, result.fun.shape
    rows = [
        ("best f", np.array2string(best.fun, threshold=8, formatter={"float_kind": "{:.10g}".format})),
        ("at x", np.array2string(best.x, precision=8, threshold=30, max_line_width=100, prefix=" " * 13)),
    ]
    feasible = f"{result.feasible.sum()} of {result.fun.size} runs" if shape else "yes" if result.feasible else "no"
    rows.append(("feasible", feasible + ("" if best.feasible.all() else f" (violation {best.violation.max():.3g})")))
    if len(shape) == 1 and best.feasible:
        values = result.fun[result.feasible]
        tolerance = max(AGREEMENT, 100 * np.finfo(values.dtype).eps) * max(1, abs(best.fun))
        agree = f"{np.sum(values - best.fun <= tolerance)} of {shape[0]} seeds agree on the best value"
        rows.append(("agreement", f"{agree} (median {np.median(values):.10g}, worst {values.max():.10g})"))
    rows.append(("evaluations", f"{result.evaluations.mean():,.0f}" + (" a run" if shape else "")))
    if (reached := result.evaluations_to_target[result.evaluations_to_target >= 0]).size:
        rows.append(("target", f"reached by {reached.size}, after {reached.mean():,.0f} evaluations on average"))
    return [*rows, ("status", result.message)]


_ARRAYS = [field.name for field in dataclasses.fields(Result) if field.name != "metadata"]
jax.tree_util.register_pytree_with_keys(
    Result,
    lambda r: ([(jax.tree_util.GetAttrKey(name), getattr(r, name)) for name in _ARRAYS], _Metadata(r.metadata)),
    lambda metadata, arrays: Result(**dict(zip(_ARRAYS, arrays, strict=True)), metadata=dict(metadata)),
)
