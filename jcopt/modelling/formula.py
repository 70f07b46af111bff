"""A problem's traced functions, in a form that is compared by its content."""

import dataclasses
import functools
import hashlib
import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jcopt.modelling.identity import Description, fingerprint, hashable
from jcopt.modelling.outline import Outline, outline
from jcopt.modelling.smoothness import is_smooth
from jcopt.primitives.arrays import total_bytes
from jcopt.primitives.callbacks import CALLBACKS
from jcopt.primitives.jaxprs import equations, operations
from jcopt.primitives.rounding import evaluate_in_order

LARGE_BYTES = 2**14
CHUNK_BYTES = 2**22  # of the largest array, over the points that are evaluated together
MOST_LAPACK_FLOPS = 200_000  # of a batch that JAX works out in the calling thread
FACTORISATIONS = {"cholesky", "eig", "eigh", "geqrf", "hessenberg", "lu", "qr", "schur", "svd", "triangular_solve"}
ROUNDINGS = {"round", "floor", "ceil"}
LOOPS = {"scan", "while"}


@dataclasses.dataclass(frozen=True)
class Formula:
    """The vector (f, g, h) as a function of constants, x, a noise key and data. Equal formulas share compiled code."""

    jaxpr: core.Jaxpr = dataclasses.field(compare=False, repr=False)
    position: int  # of x among the inputs
    n_ineq: int
    n_eq: int
    noisy: bool
    may_differentiate: bool
    smooth: bool
    digest: str  # of the operations; the same in every process
    python: tuple[Any, ...]  # what stands for the callbacks and derivative rules in it, if there are any
    outline: Outline | None

    @staticmethod
    def of(
        jaxpr: core.Jaxpr, constants: tuple[Any, ...], sizes: list[int], functions: Any, source: Description
    ) -> "Formula":
        position = len(constants)
        lines = list(_describe(jaxpr))
        digest = hashlib.sha256("\n".join(text for text, _ in lines).encode()).hexdigest()
        python: tuple[Any, ...] = ()
        if any(opaque for _, opaque in lines):
            # A rule counts by its content. A callback is called by the compiled code, so it must be the very same.
            callbacks = (hashable(e.params["callback"]) for e in equations(jaxpr) if "callback" in e.params)
            python = source.digest, *callbacks
        smooth = not functions.noisy and is_smooth(jaxpr, [i == position for i in range(len(jaxpr.invars))])
        known = outline(jaxpr, constants)
        return Formula(
            jaxpr,
            position,
            sizes[1],
            sizes[2],
            functions.noisy,
            functions.differentiable,
            smooth,
            digest,
            python,
            known,
        )

    workers = 1
    guarded = False

    def values(self, x: Array, key: Array | None, constants: tuple[Any, ...], args: tuple[Any, ...]) -> Array:
        return evaluate_in_order(self.jaxpr, [*constants, *jax.tree.leaves((x, key, args))], x)[0]

    def plain_values(self, x: Array, key: Array | None, constants: tuple[Any, ...], args: tuple[Any, ...]) -> Array:
        """The same, with the compiler free to reorder: for derivatives."""
        return jax.core.eval_jaxpr(self.jaxpr, [], *constants, *jax.tree.leaves((x, key, args)))[0]

    @functools.cached_property
    def calls_python(self) -> bool:
        """Whether it may have a callback, in itself or in a derivative rule."""
        return bool(operations(self.jaxpr) & {*CALLBACKS, "custom_vjp_call"})

    @functools.cached_property
    def precise(self) -> bool:
        """Whether its only errors are those of rounding in the working precision."""
        dtype = self.jaxpr.outvars[0].aval.dtype  # type: ignore[attr-defined]
        types = {getattr(v.aval, "dtype", dtype) for equation in equations(self.jaxpr) for v in equation.outvars}
        narrow = any(other != dtype and jnp.issubdtype(other, jnp.floating) for other in types)
        coarse = {*CALLBACKS, "while", *(() if self.may_differentiate else ROUNDINGS)}
        return not (narrow or self.noisy or operations(self.jaxpr) & coarse)

    @functools.cached_property
    def vectorises(self) -> bool:
        """Whether it can go under `vmap`. A callback in a branch would there be made for all points or none."""
        if not self.python:
            return True
        branches = (b for e in equations(self.jaxpr) if e.primitive.name == "cond" for b in e.params["branches"])
        if any(operations(branch.jaxpr) & CALLBACKS for branch in branches):
            return False
        return self._traces(lambda function, x: jax.vmap(function)(jnp.stack([x, x])))

    @functools.cached_property
    def point_bytes(self) -> int:
        """The largest array that is made for one point."""
        outputs = (variable.aval for equation in equations(self.jaxpr) for variable in equation.outvars)
        return max((total_bytes(aval) for aval in outputs if hasattr(aval, "dtype")), default=0) or 1

    @functools.cached_property
    def lapack_rows(self) -> int:
        """How many points may share a LAPACK call.

        JAX hands a larger batch to XLA's thread pool and waits. If every thread of the pool waits so, none ever ends.
        """
        matrices = [e.invars[:2] for e in equations(self.jaxpr) if e.primitive.name in FACTORISATIONS]
        shapes = [v.aval.shape for pair in matrices for v in pair]  # type: ignore[attr-defined]
        flops = max((10 * math.prod(shape) * max(shape[-2:], default=1) for shape in shapes), default=0)
        return max(1, MOST_LAPACK_FLOPS // flops) if flops else CHUNK_BYTES

    @property
    def working_bytes(self) -> int:
        """A guess at the memory in which one run evaluates."""
        return 2 * self.point_bytes

    @functools.cached_property
    def light(self) -> bool:
        """Whether it is a small formula, with no loop or callback."""
        return not operations(self.jaxpr) & {*LOOPS, *CALLBACKS} and self.point_bytes < LARGE_BYTES

    def over_rows(self, function: Callable[..., Any], tangents: bool = False) -> Callable[..., Any]:
        """`function` for each row of its arguments, as many at a time as fit in memory. `tangents` always vectorise."""
        chunk = CHUNK_BYTES // self.point_bytes if tangents or self.vectorises else 1

        def in_chunks(chunk: int, *rows: Any) -> Any:
            if len(rows[0]) <= chunk and (tangents or self.vectorises):
                return jax.vmap(function)(*rows)
            return lax.map(lambda row: function(*row), rows, batch_size=chunk if chunk > 1 else None)

        def mapped(*rows: Any) -> Any:
            if tangents or min(chunk, len(rows[0])) <= self.lapack_rows:
                return in_chunks(chunk, *rows)
            on_cpu, elsewhere = (functools.partial(in_chunks, size) for size in (self.lapack_rows, chunk))
            return lax.platform_dependent(*rows, cpu=on_cpu, default=elsewhere)

        return mapped

    def jacobian(self, mode: str, function: Callable[[Array], Array], x: Array) -> Array:
        """One row a variable."""
        if mode == "forward":
            push = self.over_rows(lambda tangent: jax.jvp(function, (x,), (tangent,))[1], tangents=True)
            return push(jnp.eye(len(x), dtype=x.dtype))
        values, pull = jax.vjp(function, x)
        if len(values) == 1:
            return pull(jnp.ones_like(values))[0][:, None]
        return self.over_rows(pull)(jnp.eye(len(values), dtype=x.dtype))[0].T

    @property
    def differentiable(self) -> bool:
        return self.mode() != "finite"

    def mode(self, outputs: int | None = None) -> str:
        """The cheapest way that works to differentiate so many `outputs`: "forward", "reverse" or "finite"."""
        n, outputs = self.jaxpr.invars[self.position].aval.size, outputs or 1 + self.n_ineq + self.n_eq  # type: ignore[attr-defined]
        # A reverse pass costs about three forward ones. In a small formula it costs more, as its scatters do not fuse.
        reverse_pays = n > (16 * outputs + 16 if self.light else 4 * outputs)
        return next(filter(self.supports, ["reverse", "forward"] if reverse_pays else ["forward", "reverse"]), "finite")

    def supports(self, mode: str) -> bool:
        known = vars(self).setdefault("_modes", {})
        if mode not in known:
            known[mode] = self.may_differentiate and (
                self.smooth or self._traces(functools.partial(self.jacobian, mode))
            )
        return known[mode]

    def _traces(self, transformed: Callable[[Callable[[Array], Array], Array], Any]) -> bool:
        def attempt(*inputs: Any) -> Any:
            before, after = inputs[: self.position], inputs[self.position + 1 :]
            return transformed(
                lambda x: jax.core.eval_jaxpr(self.jaxpr, [], *before, x, *after)[0], inputs[self.position]
            )

        try:
            with jax.enable_x64(self.jaxpr.outvars[0].aval.dtype == np.float64):  # type: ignore[attr-defined]
                closed = jax.make_jaxpr(attempt)(*(variable.aval for variable in self.jaxpr.invars))
        except Exception:  # JAX and the libraries built on it refuse in many ways
            return False
        return "custom_lin" not in operations(closed.jaxpr)  # a reverse-only rule, which fails only when compiled


def _describe(part: Any) -> Iterator[tuple[str, bool]]:
    """Lines that identify a jaxpr across processes, each with whether it stands for an opaque Python object."""
    if hasattr(part, "eqns"):
        yield from _describe(list(getattr(part, "consts", ())))
        jaxpr = getattr(part, "jaxpr", part)
        numbers: dict[Any, int] = {}
        for variables, equation in [
            ([*jaxpr.constvars, *jaxpr.invars], None),
            *(([*equation.invars, *equation.outvars], equation) for equation in jaxpr.eqns),
            (jaxpr.outvars, None),
        ]:
            for variable in variables:
                if isinstance(variable, core.Literal):
                    yield from _describe(np.asarray(variable.val))
                else:
                    yield f"{numbers.setdefault(variable, len(numbers))} {variable.aval}", False
            if equation is not None:
                yield from _describe([equation.primitive.name, *sorted(equation.params.items())])
    elif isinstance(part, list | tuple):
        yield f"({len(part)}", False
        for item in part:
            yield from _describe(item)
    elif isinstance(part, np.ndarray | jax.Array) and not isinstance(part, jax.core.Tracer):
        yield fingerprint(part), False
    elif (callable(part) and not isinstance(part, type)) or hasattr(part, "call_wrapped"):
        yield type(part).__name__, True
    else:
        text = repr(part)
        yield re.sub(r"0x[0-9a-f]+", "", text), "0x" in text or "..." in text
