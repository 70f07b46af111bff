"""A problem's traced functions, in a form that is compared by its content."""

import dataclasses
import functools
import hashlib
import math
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jcopt.modelling.identity.digests import digest_of, holds_python
from jcopt.modelling.identity.fingerprint import Description, hashable
from jcopt.modelling.input.functions import Functions
from jcopt.modelling.input.names import Names
from jcopt.modelling.tracing.freshness import call_afresh, is_jaxs_own
from jcopt.modelling.tracing.outline import Outline, outline
from jcopt.modelling.tracing.smoothness import is_smooth
from jcopt.xla import catalogue, loops
from jcopt.xla.arrays import total_bytes
from jcopt.xla.catalogue import CALLBACKS
from jcopt.xla.inlining import as_usual
from jcopt.xla.jaxprs import equations, operations
from jcopt.xla.meshes import off_the_mesh
from jcopt.xla.rewriting import rounding
from jcopt.xla.settings import full_precision

LARGE_BYTES = 2**14
CHUNK_BYTES = 2**22  # of the largest array, over the points that are evaluated together
MOST_LAPACK_FLOPS = 200_000  # of a batch that JAX works out in the calling thread
ROUNDINGS = {"round", "floor", "ceil"}
MODES = "forward", "reverse"
T = TypeVar("T")


class Written(NamedTuple):
    """A formula with its numbers still in it, by which checkpoints know it."""

    jaxpr: core.Jaxpr
    constants: int  # how many of the formula's it takes


@dataclasses.dataclass(frozen=True)
class Formula:
    """The vector (f, g, h) as a function of constants, x, a noise key and data. Equal formulas share compiled code.

    A second output holds the components of f, if it has any.
    """

    jaxpr: core.Jaxpr = dataclasses.field(compare=False, repr=False)
    written: Written = dataclasses.field(compare=False, repr=False)
    names: Names = dataclasses.field(compare=False, repr=False)
    position: int  # of x among the inputs
    n_ineq: int
    n_eq: int
    combination: str
    noisy: bool
    may_differentiate: bool
    smooth: bool
    digest: str  # of the operations; the same in every process
    outline: Outline | None
    rules: str = ""  # the digest of the Python code that it holds, such as derivative rules, if there is any
    callbacks: tuple[Any, ...] = ()  # compiled code calls these, so they must be the very same

    @staticmethod
    def of(
        jaxpr: core.Jaxpr,
        constants: tuple[Any, ...],
        names: Names,
        functions: Functions,
        source: Description,
        written: Written,
    ) -> "Formula":
        position = len(constants)
        digest, is_opaque = digest_of(jaxpr)
        formula = Formula(
            jaxpr=jaxpr,
            written=written,
            position=position,
            names=names,
            n_ineq=sum(size for _, size in names.ineq),
            n_eq=sum(size for _, size in names.eq),
            combination=functions.combination,
            noisy=functions.noisy,
            may_differentiate=functions.differentiable,
            smooth=not functions.noisy and is_smooth(jaxpr, [i == position for i in range(len(jaxpr.invars))]),
            digest=digest,
            outline=outline(jaxpr, constants),
        )
        return formula._with_todays_rules(source) if is_opaque else formula

    def _with_todays_rules(self, source: Description) -> "Formula":
        """A rule may read anything, so it counts by what it does when it is traced now, as well as by its code."""
        probe = dataclasses.replace(self, rules=uuid.uuid4().hex)
        derivatives = [program for mode in MODES if (program := probe.derivative(mode))]
        # JAX's own rules read nothing, and the user's code would change the digest with every number in it.
        texts = [
            "" if _has_only_jaxs_rules(self.jaxpr) else source.digest,
            *(digest_of(program)[0] for program in derivatives),
        ]
        found = (e for program in (self.jaxpr, *(d.jaxpr for d in derivatives)) for e in equations(program))
        formula = dataclasses.replace(
            self,
            rules=hashlib.sha256(" ".join(texts).encode()).hexdigest(),
            callbacks=tuple(hashable(e.params["callback"]) for e in found if "callback" in e.params),
        )
        vars(formula)["_derivatives"] = vars(probe)["_derivatives"]
        return formula

    workers = 1
    guarded = False

    @property
    def n_components(self) -> int:
        return self.jaxpr.outvars[1].aval.size if self.combination else 0  # type: ignore[attr-defined]

    def values(
        self, x: Array, key: Array | None, constants: tuple[Any, ...], args: tuple[Any, ...], components: bool = False
    ) -> Array:
        """(f, g, h), followed by the `components` of f if they are wanted."""
        outputs = rounding.evaluate_in_order(self.jaxpr, [*constants, *jax.tree.leaves((x, key, args))], x)
        return jnp.concatenate(outputs) if components else outputs[0]

    def plain_values(
        self, x: Array, key: Array | None, constants: tuple[Any, ...], args: tuple[Any, ...], components: bool = False
    ) -> Array:
        """The same, with the compiler free to reorder: for derivatives."""
        outputs = jax.core.eval_jaxpr(self.jaxpr, [], *constants, *jax.tree.leaves((x, key, args)))
        return jnp.concatenate(outputs) if components else outputs[0]

    @functools.cached_property
    def calls_python(self) -> bool:
        """Whether it may call the host, in itself or in a derivative rule. Any primitive that is not known may."""
        return "custom_vjp_call" in self._operations or not self.self_contained

    @property
    def self_contained(self) -> bool:
        """Whether it holds only primitives that are known, so that JAX's version tells how they are compiled."""
        return self._operations <= catalogue.KNOWN

    @functools.cached_property
    def _operations(self) -> set[str]:
        derivatives = [program.jaxpr for mode in MODES if self.rules and (program := self.derivative(mode))]
        return set().union(*map(operations, [self.jaxpr, *derivatives]))

    @functools.cached_property
    def rounds_alike(self) -> bool:
        """Whether a point falls on the same side of each jump wherever it is evaluated."""
        return rounding.jumps_are_in_order(self.jaxpr)

    @functools.cached_property
    def is_arithmetic(self) -> bool:
        """Whether it rounds alike on a CPU and in a team's kernel."""
        return rounding.is_arithmetic(self.jaxpr)

    @functools.cached_property
    def has_jumps(self) -> bool:
        return rounding.has_jumps(self.jaxpr)

    @functools.cached_property
    def has_callbacks(self) -> bool:
        """Whether it is known to call the host."""
        return bool(self._operations & CALLBACKS or self.jaxpr.effects)

    @functools.cached_property
    def largest_operation(self) -> int:
        return rounding.largest_operation(self.jaxpr)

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
        if not self.rules and operations(self.jaxpr) <= catalogue.KNOWN:
            return True
        branches = (b for e in equations(self.jaxpr) if e.primitive.name == "cond" for b in e.params["branches"])
        if any(operations(branch.jaxpr) & CALLBACKS for branch in branches):
            return False
        return self._attempt(lambda function, x: jax.vmap(function)(jnp.stack([x, x]))) is not None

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
        matrices = [e.invars[:2] for e in equations(self.jaxpr) if e.primitive.name in catalogue.FACTORISATIONS]
        shapes = [v.aval.shape for pair in matrices for v in pair]  # type: ignore[attr-defined]
        flops = max((10 * math.prod(shape) * max(shape[-2:], default=1) for shape in shapes), default=0)
        return max(1, MOST_LAPACK_FLOPS // flops) if flops else CHUNK_BYTES

    @property
    def working_bytes(self) -> int:
        """A guess at the memory in which one run evaluates."""
        return 2 * self.point_bytes

    @functools.cached_property
    def light(self) -> bool:
        """Whether it is a small formula, with no loop and nothing that may call the host."""
        used = operations(self.jaxpr)
        return used <= catalogue.KNOWN and not used & catalogue.LOOPS and self.point_bytes < LARGE_BYTES

    def over_rows(self, function: Callable[..., Any], tangents: bool = False) -> Callable[..., Any]:
        """`function` for each row of its arguments, as many at a time as fit in memory. `tangents` always vectorise."""
        chunk = CHUNK_BYTES // self.point_bytes if tangents or self.vectorises else 1

        def in_chunks(chunk: int, *rows: Any) -> Any:
            if len(rows[0]) <= chunk and (tangents or self.vectorises):
                return jax.vmap(function)(*rows)
            return loops.map(lambda row: function(*row), rows, batch_size=chunk if chunk > 1 else None)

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
        return self.may_differentiate and (self.smooth or self.derivative(mode) is not None)

    @as_usual
    def differentiating(self, derivative: Callable[[], T]) -> T:
        """`derivative()`, in which this formula's rules are traced as it was: afresh, and in full precision."""
        with full_precision(self.jaxpr.outvars[0].aval.dtype):  # type: ignore[attr-defined]
            return call_afresh(self.rules, derivative)

    @as_usual
    def transformed(self, transformation: Callable[..., Any], *extra: Any) -> Any:
        """The closed jaxpr of `transformation(function, x, *extra)`. Its inputs are the formula's, and then `extra`."""
        count, dtype = len(self.jaxpr.invars), self.jaxpr.outvars[0].aval.dtype  # type: ignore[attr-defined]

        def program(*inputs: Any) -> Any:
            before = inputs[: self.position]
            x = inputs[self.position]
            after = inputs[self.position + 1 : count]
            return transformation(
                lambda x: jax.core.eval_jaxpr(self.jaxpr, [], *before, x, *after)[0], x, *inputs[count:]
            )

        with jax.enable_x64(dtype == np.float64), full_precision(dtype), off_the_mesh():
            trace = jax.make_jaxpr(program, axis_env=[(self.rules, 1)] if self.rules else None)
            return trace(*(variable.aval for variable in self.jaxpr.invars), *extra)

    @functools.cached_property
    def _derivatives(self) -> dict[str, Any]:
        return {}

    def derivative(self, mode: str) -> Any:
        """The closed jaxpr of the Jacobian in this mode, or None if there is none."""
        if mode not in self._derivatives:
            attempt = functools.partial(self._attempt, functools.partial(self.jacobian, mode))
            self._derivatives[mode] = attempt() if self.may_differentiate else None
        return self._derivatives[mode]

    def _attempt(self, transformation: Callable[..., Any]) -> Any:
        try:
            closed = self.transformed(transformation)
        except Exception:  # JAX and the libraries built on it refuse in many ways
            return None
        return None if "custom_lin" in operations(closed.jaxpr) else closed  # that rule fails only when compiled


def _has_only_jaxs_rules(jaxpr: core.Jaxpr) -> bool:
    """Whether all the Python code in it is that of functions such as `jax.nn.relu`."""
    holders = filter(holds_python, equations(jaxpr))
    return all(e.primitive.name == "custom_jvp_call" and is_jaxs_own(e.params["call_jaxpr"]) for e in holders)
