"""A user's objective and constraints, called together and flattened into one vector."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jcopt.limits import MAX_CONSTRAINTS
from jcopt.partition import hashable


@dataclasses.dataclass(frozen=True, eq=False)
class Functions:
    objective: Callable[..., Any]
    ineq: tuple[Callable[..., Any], ...]
    eq: tuple[Callable[..., Any], ...]
    noisy: bool
    black_box: bool
    vectorized: bool
    differentiable: bool

    @property
    def _identity(self) -> tuple[Any, ...]:
        functions = tuple(map(hashable, (self.objective, *self.ineq, *self.eq)))
        return functions, len(self.ineq), self.noisy, self.black_box, self.vectorized, self.differentiable

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Functions) and self._identity == other._identity

    def call(self, xp: Any, x: Any, args: tuple[Any, ...], **noise: Any) -> tuple[Any, Any, Any]:
        """f, g and h along the last axis, computed with the array module `xp`, for one point or a stack of them."""
        f = _flatten(xp, "objective", [self.objective(x.copy(), *args, **noise)], x)
        if f.shape[-1] != 1:
            raise ValueError(
                f"objective returned {f.shape[-1]} values for one point: return a single number (for example, a sum)"
            )
        g = _flatten(xp, "ineq", [function(x.copy(), *args) for function in self.ineq], x)
        h = _flatten(xp, "eq", [function(x.copy(), *args) for function in self.eq], x)
        if (count := g.shape[-1] + h.shape[-1]) > MAX_CONSTRAINTS:
            raise ValueError(f"ineq and eq return {count:,} constraints, past the limit of {MAX_CONSTRAINTS:,}")
        return f, g, h


def read_constraints(name: str, given: Any) -> tuple[Callable[..., Any], ...]:
    functions = () if given is None else tuple(given) if isinstance(given, list | tuple) else (given,)
    for function in functions:
        if not callable(function):
            raise TypeError(f"{name} must be a function or a list of functions, not {function!r:.80}")
    return functions


def _flatten(xp: Any, name: str, outputs: list[Any], x: Any) -> Any:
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
