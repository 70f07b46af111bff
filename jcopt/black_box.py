"""Plain Python and NumPy functions, called from compiled code for exactly the points that count."""

import contextlib
import dataclasses
import itertools
import weakref
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.functions import Functions
from jcopt.partition import Skeleton


class HeldArgs:
    """A problem's args. They stay on the host, where compiled code refers to them by a number."""

    _numbers = itertools.count()
    by_number: ClassVar["weakref.WeakValueDictionary[int, HeldArgs]"] = weakref.WeakValueDictionary()

    def __init__(self, args: tuple[Any, ...]) -> None:
        self.args, self.handle = args, np.asarray(next(self._numbers) % 2**31, np.int32)
        self.by_number[int(self.handle)] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return HeldArgs, (self.args,)  # a copy needs a number of its own


@dataclasses.dataclass(eq=False)
class BlackBox:
    """The host side of a black box. It is shared by all runs of one problem."""

    functions: Functions
    skeleton: Skeleton | None  # of the args; None where they come as the handle of `HeldArgs`
    n_ineq: int = 0
    n_eq: int = 0
    noisy: bool = False
    differentiable: bool = False
    probed: dict[bytes, np.ndarray] = dataclasses.field(default_factory=dict)
    in_compiled_code: list[HeldArgs] = dataclasses.field(default_factory=list)  # kept alive for the user's own jit
    failures: list[BaseException] | None = None  # once this holds one, no further call is made

    @property
    def digest(self) -> str:
        """Identifies the functions by their own code. What they call, and the state that they keep, is left out."""
        functions = (self.functions.objective, *self.functions.ineq, *self.functions.eq)
        return repr([*map(_describe, functions), self.n_ineq, self.n_eq])

    def probe(self, x: np.ndarray, args: tuple[Any, ...]) -> None:
        """Learns the number of constraints. The answer is kept for the run that starts at `x`: no call is wasted."""
        _, g, h = parts = self._call(x[None], args)
        self.n_ineq, self.n_eq = g.shape[1], h.shape[1]
        self.probed = {_fingerprint(x, args): np.concatenate(parts, axis=1)[0]}

    def values(self, x: Array, wanted: Array, args: tuple[Any, ...]) -> tuple[Array, Array]:
        """(f, g, h) for the wanted rows of `x`, NaN for the others, and which rows were evaluated."""
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(jnp.shape(a), jnp.result_type(a)), (x, args))
        out = jax.ShapeDtypeStruct((len(x), 1 + self.n_ineq + self.n_eq), x.dtype)

        # Arrays cross as bytes: JAX would round float64 to float32 on a thread that has not enabled x64.
        def on_host(packed: Any, wanted: Any) -> tuple[np.ndarray, np.ndarray]:
            points, arrays = jax.tree.map(lambda a, s: np.array(a).view(s.dtype).reshape(s.shape), packed, shapes)
            values, done = self._evaluate(points, np.asarray(wanted), arrays)
            return values.view(np.uint8).reshape(*out.shape, -1), done

        packed_out = jax.ShapeDtypeStruct((*out.shape, x.dtype.itemsize), np.uint8)
        results = packed_out, jax.ShapeDtypeStruct(wanted.shape, bool)
        packed = jax.tree.map(_as_bytes, lax.stop_gradient((x, args)))
        values, done = jax.pure_callback(on_host, results, packed, wanted, vmap_method="sequential")
        return lax.bitcast_convert_type(values, x.dtype), done

    def _evaluate(self, x: np.ndarray, wanted: np.ndarray, args: tuple[Any, ...]) -> tuple[np.ndarray, np.ndarray]:
        values = np.full((len(x), 1 + self.n_ineq + self.n_eq), np.nan, x.dtype)
        done = np.zeros(len(x), bool)
        rows, failures = np.flatnonzero(wanted), self.failures
        if rows.size and self.probed and (known := self.probed.pop(_fingerprint(x[rows[0]], args), None)) is not None:
            values[rows[0]], done[rows[0]], rows = known, True, rows[1:]
        for block in [rows] if self.functions.vectorized and rows.size else rows[:, None]:
            if failures:
                break
            try:
                values[block], done[block] = self._checked(self._call(x[block], args)), True
            except BaseException as failure:
                if failures is None:
                    raise
                failures.append(failure)
        return values, done

    def _call(self, x: np.ndarray, args: tuple[Any, ...]) -> tuple[np.ndarray, ...]:
        if self.skeleton is None:
            filled = HeldArgs.by_number[int(args[0])].args
        else:
            filled = self.skeleton.fill([array.item() if np.ndim(array) == 0 else np.asarray(array) for array in args])
        parts = self.functions.call(np, x if self.functions.vectorized else x[0], filled)
        return tuple(part.reshape(len(x), -1) for part in parts)

    def _checked(self, parts: tuple[np.ndarray, ...]) -> np.ndarray:
        for name, part, expected in zip(("ineq", "eq"), parts[1:], (self.n_ineq, self.n_eq), strict=True):
            if part.shape[1] != expected:
                raise ValueError(f"{name} returned {part.shape[1]} values, but {expected} before: keep the count fixed")
        return np.concatenate(parts, axis=1)


@contextlib.contextmanager
def failures_kept(function: Any) -> Iterator[list[BaseException]]:
    """Within this, a black box's exception ends its runs in good order, and waits in the list to be raised."""
    failures: list[BaseException] = []
    if not isinstance(function, BlackBox):
        yield failures
        return
    function.failures = failures
    try:
        yield failures
    finally:
        function.failures = None


def _describe(function: Any) -> Any:
    if (code := getattr(function, "__code__", None)) is None:
        return getattr(function, "__name__", type(function).__name__)
    return code.co_code, code.co_names, [constant for constant in code.co_consts if isinstance(constant, int | float)]


def _fingerprint(x: np.ndarray, args: tuple[Any, ...]) -> bytes:
    return b"".join(np.asarray(array).tobytes() for array in (x, *args))


def _as_bytes(array: Array) -> Array:
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag], axis=-1)
    flat = jnp.ravel(array)
    return (flat.astype(np.uint8) if flat.dtype == bool else lax.bitcast_convert_type(flat, np.uint8)).ravel()
