"""A problem's traced functions, in a form that is compared by its content."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jcopt.modelling.input.names import Names
from jcopt.modelling.tracing import inspection, rows
from jcopt.modelling.tracing.freshness import call_afresh
from jcopt.modelling.tracing.outline import Outline
from jcopt.xla import catalogue
from jcopt.xla.arrays import PyTree
from jcopt.xla.catalogue import CALLBACKS
from jcopt.xla.inlining import as_usual
from jcopt.xla.jaxprs import operations, type_of
from jcopt.xla.meshes import off_the_mesh
from jcopt.xla.rewriting import rounding
from jcopt.xla.rewriting.factorisations import small_algebra
from jcopt.xla.settings import full_precision

LARGE_BYTES = 2**14
ROUNDINGS = {"round", "floor", "ceil"}
MODES = "forward", "reverse"
T = TypeVar("T")
_ByMode = dict[str, core.ClosedJaxpr | None]


class Written(NamedTuple):
    """A formula with its numbers still in it, by which checkpoints know it."""

    jaxpr: core.Jaxpr
    constants: int  # how many of the formula's it takes


def _asked_once(question: Callable[[core.Jaxpr], T]) -> functools.cached_property[T]:
    return functools.cached_property(lambda formula: question(formula.jaxpr))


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
    callbacks: tuple[Hashable, ...] = ()  # compiled code calls these, so they must be the very same
    _derivatives: dict[str, core.ClosedJaxpr | None] = dataclasses.field(
        default_factory=dict, compare=False, repr=False
    )

    workers = 1
    guarded = False
    rounds_alike = _asked_once(rounding.jumps_are_in_order)
    is_arithmetic = _asked_once(rounding.is_arithmetic)
    has_jumps = _asked_once(rounding.has_jumps)
    largest_operation = _asked_once(rounding.largest_operation)
    point_bytes = _asked_once(inspection.largest_array_bytes)
    _small_algebra = _asked_once(small_algebra)
    _lapack_flops = _asked_once(inspection.lapack_flops)

    @property
    def dtype(self) -> np.dtype:
        return type_of(self.jaxpr.outvars[0]).dtype

    @property
    def n_components(self) -> int:
        return type_of(self.jaxpr.outvars[1]).size if self.combination else 0

    def values(self, x: Array, key: Array | None, constants: PyTree, args: PyTree, components: bool = False) -> Array:
        """(f, g, h), followed by the `components` of f if they are wanted."""
        inputs = [*constants, *jax.tree.leaves((x, key, args))]
        outputs = rounding.evaluate_in_order(self.jaxpr, inputs, x, self._small_algebra)
        return jnp.concatenate(outputs) if components else outputs[0]

    def plain_values(
        self, x: Array, key: Array | None, constants: PyTree, args: PyTree, components: bool = False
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
        derivatives = [program.jaxpr for program in self.derivatives()] if self.rules else []
        return set().union(*map(operations, [self.jaxpr, *derivatives]))

    @functools.cached_property
    def has_callbacks(self) -> bool:
        """Whether it is known to call the host."""
        return bool(self._operations & CALLBACKS or self.jaxpr.effects)

    @functools.cached_property
    def precise(self) -> bool:
        """Whether its only errors are those of rounding in the working precision."""
        coarse = {*CALLBACKS, "while", *(() if self.may_differentiate else ROUNDINGS)}
        return not (inspection.mixes_precisions(self.jaxpr) or self.noisy or operations(self.jaxpr) & coarse)

    @functools.cached_property
    def vectorises(self) -> bool:
        """Whether it can go under `vmap`. A callback in a branch would there be made for all points or none."""
        if not self.rules and operations(self.jaxpr) <= catalogue.KNOWN:
            return True
        if inspection.calls_back_in_a_branch(self.jaxpr):
            return False
        return self._attempt(lambda function, x: jax.vmap(function)(jnp.stack([x, x]))) is not None

    @property
    def working_bytes(self) -> int:
        """A guess at the memory in which one run evaluates."""
        return 2 * self.point_bytes

    @functools.cached_property
    def light(self) -> bool:
        """Whether it is a small formula, with no loop and nothing that may call the host."""
        used = operations(self.jaxpr)
        return used <= catalogue.KNOWN and not used & catalogue.LOOPS and self.point_bytes < LARGE_BYTES

    def over_rows(self, function: Callable[..., T], tangents: bool = False) -> Callable[..., T]:
        """`function` for each row of its arguments, as many at a time as fit in memory. `tangents` always vectorise."""
        if tangents or self.vectorises:
            return rows.in_chunks(function, self.point_bytes, 0 if tangents else self._lapack_flops)
        return rows.one_by_one(function)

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
        n, outputs = type_of(self.jaxpr.invars[self.position]).size, outputs or 1 + self.n_ineq + self.n_eq
        # A reverse pass costs about three forward ones. In a small formula it costs more, as its scatters do not fuse.
        reverse_pays = n > (16 * outputs + 16 if self.light else 4 * outputs)
        return next(filter(self.supports, ["reverse", "forward"] if reverse_pays else ["forward", "reverse"]), "finite")

    def supports(self, mode: str) -> bool:
        return self.may_differentiate and (self.smooth or self.derivative(mode) is not None)

    @as_usual
    def differentiating(self, derivative: Callable[[], T]) -> T:
        """`derivative()`, in which this formula's rules are traced as it was: afresh, and in full precision."""
        with full_precision(self.dtype):
            return call_afresh(self.rules, derivative)

    @as_usual
    def transformed(self, transformation: Callable[..., Array], *extra: PyTree) -> core.ClosedJaxpr:
        """The closed jaxpr of `transformation(function, x, *extra)`. Its inputs are the formula's, and then `extra`."""
        count = len(self.jaxpr.invars)

        def program(*inputs: Array) -> Array:
            before = inputs[: self.position]
            x = inputs[self.position]
            after = inputs[self.position + 1 : count]
            return transformation(
                lambda x: jax.core.eval_jaxpr(self.jaxpr, [], *before, x, *after)[0], x, *inputs[count:]
            )

        with jax.enable_x64(self.dtype == np.float64), full_precision(self.dtype), off_the_mesh():
            trace = jax.make_jaxpr(program, axis_env=[(self.rules, 1)] if self.rules else None)
            return trace(*(variable.aval for variable in self.jaxpr.invars), *extra)

    def derivatives(self) -> list[core.ClosedJaxpr]:
        return [program for mode in MODES if (program := self.derivative(mode))]

    def derivative(self, mode: str) -> core.ClosedJaxpr | None:
        """The closed jaxpr of the Jacobian in this mode, or None if there is none."""
        if mode not in self._derivatives:
            jacobian = functools.partial(self.jacobian, mode)
            self._derivatives[mode] = self._attempt(jacobian) if self.may_differentiate else None
        return self._derivatives[mode]

    def _attempt(self, transformation: Callable[..., Array]) -> core.ClosedJaxpr | None:
        try:
            closed = self.transformed(transformation)
        except Exception:  # JAX and the libraries built on it refuse in many ways
            return None
        return None if "custom_lin" in operations(closed.jaxpr) else closed  # that rule fails only when compiled
