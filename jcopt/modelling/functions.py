"""A user's objective and constraints, called together and flattened into one vector."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jcopt.modelling.variables import Layout
from jcopt.primitives.limits import MAX_CONSTRAINTS


@dataclasses.dataclass(frozen=True)
class Functions:
    objective: Callable[..., Any]
    ineq: tuple[Callable[..., Any], ...] = ()
    eq: tuple[Callable[..., Any], ...] = ()
    noisy: bool = False
    black_box: bool = False
    vectorized: bool = False
    differentiable: bool = True
    maximize: bool = False
    layout: Layout | None = None
    simulation: bool = False  # the objective returns the constraints too

    @property
    def sign(self) -> int:
        """Solvers minimise the objective times this."""
        return -1 if self.maximize else 1

    def traced(self, x: Array, args: tuple[Any, ...], whole: bool, **noise: Any) -> tuple[Array, Array, Array]:
        """The f to be minimised, g and h at one point. Named integers have an integer type if `whole`."""
        point = x if self.layout is None else self.layout.decode(x, whole)

        def values(name: str, functions: Sequence[Callable[..., Any]], **options: Any) -> Array:
            return flatten(jnp, name, [function(point.copy(), *args, **options) for function in functions], x)

        f = check_single(values("objective", [self.objective], **noise))
        g, h = values("ineq", self.ineq), values("eq", self.eq)
        check_count(g.size + h.size)
        return -f if self.maximize else f, g, h


def read_constraints(name: str, given: Any) -> tuple[Callable[..., Any], ...]:
    functions = () if given is None else tuple(given) if isinstance(given, list | tuple) else (given,)
    for function in functions:
        if not callable(function):
            raise TypeError(f"{name} must be a function or a list of functions, not {function!r:.80}")
    return functions


def check_single(f: Any) -> Any:
    if f.shape[-1] != 1:
        raise ValueError(
            f"objective returned {f.shape[-1]} values for one point: return a single number (for example, a sum)"
        )
    return f


def check_count(count: int) -> None:
    if count > MAX_CONSTRAINTS:
        raise ValueError(f"ineq and eq return {count:,} constraints, past the limit of {MAX_CONSTRAINTS:,}")


def flatten(xp: Any, name: str, outputs: Any, x: Any) -> Any:
    """The `outputs` for one point `x`, or a stack, joined along the last axis by the array module `xp`."""
    stack = x.shape[:-1]
    parts = [xp.zeros((*stack, 0), x.dtype)]
    for output in jax.tree.leaves(outputs, is_leaf=lambda leaf: leaf is None):
        if output is None or isinstance(output, str):
            raise TypeError(f"{name} returned {output!r}: return numbers")
        part = xp.asarray(output)
        if part.dtype.kind in "bc":
            remedy = "a comparison: return a - b in place of a <= b" if part.dtype.kind == "b" else "complex numbers"
            raise TypeError(f"{name} must return real numbers, but returned {remedy}")
        if part.shape[: len(stack)] != stack:
            raise ValueError(f"{name} returned shape {part.shape} for {stack[0]} points: return one row a point")
        parts.append(part.astype(x.dtype).reshape(*stack, -1))
    return xp.concatenate(parts, axis=-1)
