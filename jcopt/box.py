"""The search box: reading bounds and steps as users type them, and moving points onto its grid."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.limits import MAX_VARIABLES


class Box(NamedTuple):
    """Bounds, drawn in to the outermost grid points where a variable has a step."""

    lower: Array
    upper: Array
    steps: Array | None

    def snap(self, x: Any) -> Array:
        """The nearest point to `x` (one point or a stack) that is inside the box and on the grid."""
        lower, upper = jnp.broadcast_to(self.lower, x.shape), jnp.broadcast_to(self.upper, x.shape)
        if self.steps is not None:
            steps = jnp.broadcast_to(self.steps, x.shape)
            x = jnp.where(steps > 0, jnp.round(x / jnp.where(steps > 0, steps, 1)) * steps, x)
        return jnp.where(x > lower, jnp.where(x < upper, x, upper), lower)  # written so that NaN lands on a bound

    @property
    def continuous(self) -> Array:
        """Which variables a derivative can move."""
        free = self.upper > self.lower
        return free if self.steps is None else free & (self.steps == 0)


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def as_numbers(name: str, value: Any) -> Any:
    """`value` as a float64 NumPy array, or as a JAX array where it is traced."""
    if not isinstance(value, np.ndarray) and is_traced(value):
        return jnp.asarray(value, float)
    try:
        if value is None or isinstance(value, str | bytes) or np.iscomplexobj(value):
            raise TypeError
        return np.array(value, np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a real number or a sequence of them, not {value!r:.80}") from None


def read_bounds(lower: Any, upper: Any, steps: Any) -> tuple[Any, Any, np.ndarray]:
    """Checked vectors of one length; a scalar stands for every variable."""
    given = {"lower": lower, "upper": upper, "steps": 0.0 if steps is None else steps}
    for name, value in given.items():
        if isinstance(value, list | tuple | range) and len(value) > MAX_VARIABLES:
            raise ValueError(f"{name} has {len(value):,} variables, past the limit of {MAX_VARIABLES:,}")
    arrays = {name: as_numbers(name, value) for name, value in given.items()}
    n = _common_length(arrays)
    if is_traced(arrays["steps"]):
        raise ValueError("steps must be plain numbers, not traced values")
    lower, upper, steps = ((jnp if is_traced(a) else np).broadcast_to(a, (n,)) for a in arrays.values())
    _refuse(~np.isfinite(steps) | (steps < 0), "steps[{i}] is {0}: use 0 (continuous) or a positive step", steps)
    if not is_traced(lower, upper):
        _check_values(lower, upper, steps)
    return lower, upper, steps


def _common_length(arrays: dict[str, Any]) -> int:
    for name, array in arrays.items():
        if array.ndim > 1 or array.size == 0:
            raise ValueError(f"{name} has shape {array.shape}: give one number for each variable, in a flat sequence")
    lengths = {name: len(array) for name, array in arrays.items() if array.ndim}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"lengths differ ({found}): give one number for each variable, or one scalar for all")
    n = max(lengths.values(), default=1)
    if n > MAX_VARIABLES:
        raise ValueError(f"the bounds have {n:,} variables, past the limit of {MAX_VARIABLES:,}")
    return n


def _check_values(lower: np.ndarray, upper: np.ndarray, steps: np.ndarray) -> None:
    _refuse(np.isnan(lower), "lower[{i}] is NaN: give variable {i} a numeric bound")
    _refuse(np.isnan(upper), "upper[{i}] is NaN: give variable {i} a numeric bound")
    _refuse(lower > upper, "lower[{i}] = {0} is above upper[{i}] = {1}: swap or correct them", lower, upper)
    _refuse(np.isinf(lower) & (lower == upper), "lower[{i}] and upper[{i}] are both {0}: widen them", lower)
    first, last = _grid_ends(lower, upper, steps)
    message = "steps[{i}] = {0} has no multiple between lower[{i}] = {1} and upper[{i}] = {2}: widen the bounds"
    _refuse(first > last, message + " or shrink the step", steps, lower, upper)


def check_finite(box: Box) -> None:
    """A global search samples the box, so the box needs a finite size."""
    if is_traced(box.lower, box.upper):
        return
    with np.errstate(over="ignore"):
        unbounded = ~np.isfinite(np.asarray(box.upper) - np.asarray(box.lower))
    message = "variable {i} has an infinite range (lower[{i}] = {0}, upper[{i}] = {1}): a global search needs finite"
    _refuse(unbounded, message + " bounds; give some, or use jcopt.refine from a starting point", box.lower, box.upper)


def _refuse(bad: np.ndarray, message: str, *vectors: Any) -> None:
    if bad.any():
        i = int(np.argmax(bad))
        raise ValueError(message.format(*(f"{vector[i]:g}" for vector in vectors), i=i))


def _grid_ends(lower: Any, upper: Any, steps: np.ndarray) -> tuple[Any, Any]:
    """The first and last multiples, counted in steps. The slack lets 0.207 be a multiple of 0.001."""
    xp = jnp if is_traced(lower, upper) else np
    slack = 4 * np.finfo(xp.result_type(lower, upper)).eps
    low, high = (xp.where(steps > 0, bound, 0) / np.where(steps > 0, steps, 1) for bound in (lower, upper))
    return xp.ceil(low * (1 - slack * xp.sign(low))), xp.floor(high * (1 + slack * xp.sign(high)))


def make_box(lower: Any, upper: Any, steps: np.ndarray, dtype: np.dtype) -> Box:
    xp = jnp if is_traced(lower, upper) else np
    if steps.any():
        ends = _grid_ends(lower, upper, steps)
        lower, upper = (
            xp.where(steps > 0, xp.clip(end * steps, lower, upper), bound)
            for end, bound in zip(ends, (lower, upper), strict=True)
        )
    low, high = lower.astype(dtype), upper.astype(dtype)
    if xp is np and dtype != np.float64:
        # Rounding to float32 must not widen the box.
        low, high = (
            np.where(low < lower, np.nextafter(low, high), low),
            np.where(high > upper, np.nextafter(high, low), high),
        )
        low = np.minimum(low, high)
    return Box(low, high, steps.astype(dtype) if steps.any() else None)  # type: ignore[arg-type]
