"""The search box: reading bounds and steps as users type them, and moving points onto its grid."""

import functools
import re
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.modelling.input.values import as_numbers, check_aligned
from jcopt.primitives.limits import MAX_VARIABLES
from jcopt.xla.arrays import SharedArray, is_traced

UNBOUNDED = 1e8  # a range this many times a variable's natural size says nothing of where the answer is


class Box(NamedTuple):
    """Bounds, drawn in to the outermost grid points where a variable has a step."""

    lower: Array
    upper: Array
    steps: Array | None

    def snap(self, x: SharedArray, xp: ModuleType = jnp) -> Any:
        """The nearest point to `x` (one point or a stack) that is inside the box and on the grid."""
        lower = xp.broadcast_to(self.lower, x.shape)
        upper = xp.broadcast_to(self.upper, x.shape)
        if self.steps is not None:
            steps = xp.broadcast_to(self.steps, x.shape)
            x = xp.where(steps > 0, xp.round(x / xp.where(steps > 0, steps, 1)) * steps, x)
        return xp.where(x > lower, xp.where(x < upper, x, upper), lower)  # written so that NaN lands on a bound

    @property
    def is_bounded(self) -> bool:
        """Whether no range is missing or huge. Of traced bounds that is not known."""
        return not is_traced(self) and not has_unbounded_range(np.asarray(self.lower), np.asarray(self.upper), np).any()

    @property
    def continuous(self) -> Array:
        """Which variables a derivative can move."""
        free = self.upper > self.lower
        return free if self.steps is None else free & (self.steps == 0)


def origin_of(lower: SharedArray, upper: SharedArray, xp: ModuleType = jnp) -> Any:
    """The point of the box nearest to zero."""
    return xp.clip(0, lower, upper)


def has_unbounded_range(lower: SharedArray, upper: SharedArray, xp: ModuleType = jnp) -> Any:
    return upper / UNBOUNDED - lower / UNBOUNDED >= xp.maximum(xp.abs(origin_of(lower, upper, xp)), 1)


def read_bounds(lower: Any, upper: Any, steps: Any, labels: Sequence[str] = ()) -> tuple[Any, Any, np.ndarray]:
    """Checked vectors of one length; a scalar stands for every variable. Errors use the `labels`, if any."""
    given = {"lower": lower, "upper": upper, "steps": 0.0 if steps is None else steps}
    for name, value in given.items():
        if isinstance(value, list | tuple | range) and len(value) > MAX_VARIABLES:
            raise ValueError(f"{name} has {len(value):,} variables, past the limit of {MAX_VARIABLES:,}")
    check_aligned("the bounds and steps", given.values())
    arrays = {name: as_numbers(name, value) for name, value in given.items()}
    n = _common_length(arrays)
    if is_traced(arrays["steps"]):
        raise ValueError("steps must be plain numbers, not traced values")
    lower, upper, steps = ((jnp if is_traced(a) else np).broadcast_to(a, (n,)) for a in arrays.values())
    _refuse(~np.isfinite(steps) | (steps < 0), "steps[{i}] is {0}: use 0 (continuous) or a positive step", steps)
    if not is_traced(lower, upper):
        _check_values(lower, upper, steps, labels)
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


def _check_values(lower: np.ndarray, upper: np.ndarray, steps: np.ndarray, labels: Sequence[str]) -> None:
    refuse = functools.partial(_refuse, labels=labels)
    refuse(np.isnan(lower), "lower[{i}] is NaN: give variable {i} a numeric bound")
    refuse(np.isnan(upper), "upper[{i}] is NaN: give variable {i} a numeric bound")
    refuse(lower > upper, "lower[{i}] = {0} is above upper[{i}] = {1}: swap or correct them", lower, upper)
    refuse(np.isinf(lower) & (lower == upper), "lower[{i}] and upper[{i}] are both {0}: widen them", lower)
    first, last = _grid_ends(lower, upper, steps)
    message = "steps[{i}] = {0} has no multiple between lower[{i}] = {1} and upper[{i}] = {2}: widen the bounds"
    refuse(first > last, message + " or shrink the step", steps, lower, upper)


def check_finite(box: Box, labels: Sequence[str] = (), otherwise: str = "") -> None:
    """For a search that samples the box. It may name what to do `otherwise`."""
    if is_traced(box.lower, box.upper):
        return
    with np.errstate(over="ignore"):
        unbounded = ~np.isfinite(np.asarray(box.upper) - np.asarray(box.lower))
    message = (
        "variable {i} has an infinite range (lower[{i}] = {0}, upper[{i}] = {1}), and this search needs finite "
        f"bounds: give some{otherwise}"
    )
    _refuse(unbounded, message, box.lower, box.upper, labels=labels)


def _refuse(bad: np.ndarray, message: str, *vectors: Any, labels: Sequence[str] = ()) -> None:
    if bad.any():
        i = int(np.argmax(bad))
        if labels:
            message = re.sub(r"(lower|upper)\[{i}]", r"the \1 bound of {i}", message).replace("steps[{i}]", "the step")
        raise ValueError(message.format(*(f"{vector[i]:g}" for vector in vectors), i=repr(labels[i]) if labels else i))


def _grid_ends(lower: SharedArray, upper: SharedArray, steps: np.ndarray) -> tuple[Any, Any]:
    """The first and last multiples, counted in steps. The slack lets 0.207 be a multiple of 0.001."""
    xp = jnp if is_traced(lower, upper) else np
    slack = 4 * np.finfo(xp.result_type(lower, upper)).eps
    low, high = (xp.where(steps > 0, bound, 0) / np.where(steps > 0, steps, 1) for bound in (lower, upper))
    return xp.ceil(low * (1 - slack * xp.sign(low))), xp.floor(high * (1 + slack * xp.sign(high)))


def make_box(lower: SharedArray, upper: SharedArray, steps: np.ndarray, dtype: np.dtype) -> Box:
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
