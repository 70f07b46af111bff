"""A user's objective and constraints, called together and flattened into one vector."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jcopt.modelling.values import Reader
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
    sorts_keys: bool = False  # of a dict of constraints, to resume a checkpoint of format 1 or 2

    @property
    def sign(self) -> int:
        """Solvers minimise the objective times this."""
        return -1 if self.maximize else 1

    def traced(self, x: Array, args: tuple[Any, ...], whole: bool, **noise: Any) -> tuple[Array, Array, Array]:
        """The f to be minimised, g and h at one point. Named integers have an integer type if `whole`."""
        point = x if self.layout is None else self.layout.decode(x, whole)

        def values(name: str, functions: Sequence[Callable[..., Any]], **options: Any) -> Array:
            outputs = [function(point.copy(), *args, **options) for function in functions]
            return Reader(self.sorts_keys).flatten(jnp, name, outputs, x)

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
