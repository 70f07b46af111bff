"""A problem as the solvers receive it: arrays in the working precision, with no name and no optimum."""

import dataclasses
import functools
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.modelling.black_box import BlackBoxForm, CalledBack
from jcopt.modelling.input.box import Box
from jcopt.modelling.input.names import unknown_name
from jcopt.modelling.input.variables import Layout
from jcopt.modelling.quantities import Quantities
from jcopt.modelling.replay_log import ReplayLog
from jcopt.modelling.tracing.formula import Formula
from jcopt.xla.arrays import PyTree, is_traced
from jcopt.xla.compiling.callbacks import with_wide_callbacks
from jcopt.xla.inlining import as_usual
from jcopt.xla.settings import chosen_devices, host_device

Function = Formula | BlackBoxForm  # all that compiled code knows of the functions
Tolerances = dict[str, PyTree]  # "eq_tol", "ineq_tol" and any "reliability": numbers, arrays or dicts by name
DEFAULT_TOLERANCES = {"float64": {"eq_tol": 1e-6, "ineq_tol": 1e-9}, "float32": {"eq_tol": 1e-4, "ineq_tol": 1e-5}}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    box: Box
    # Constraint i holds where floor[i] <= value <= ceiling[i]; an inequality's floor is -inf.
    floor: Array
    ceiling: Array
    constants: tuple[Array, ...]
    args: tuple[PyTree, ...]
    function: Function = dataclasses.field(metadata={"static": True})
    bounded: bool = dataclasses.field(metadata={"static": True})  # of the box, whose numbers are traced
    replay_log: ReplayLog | None = None  # if the host evaluates the points
    reliability: Array | None = None  # the share of draws on which each inequality is to hold
    quantities: Quantities = dataclasses.field(default_factory=Quantities)

    @staticmethod
    def of(
        function: Function,
        box: Box,
        layout: Layout | None,
        tolerances: Tolerances,
        constants: PyTree = (),
        args: PyTree = (),
    ) -> "Model":
        dtype = box.lower.dtype
        ineq_tol, eq_tol = (_spread(name, tolerances[name], function, dtype) for name in ("ineq_tol", "eq_tol"))
        xp = jnp if is_traced(eq_tol, ineq_tol) else np
        floor = xp.concatenate([np.full(function.n_ineq, -np.inf, dtype), -eq_tol])
        shares = tolerances.get("reliability")
        return Model(
            box=box,
            floor=floor,
            ceiling=xp.concatenate([ineq_tol, eq_tol]),
            constants=constants,
            args=args,
            function=function,
            bounded=box.is_bounded,
            quantities=Quantities.of(layout, dtype),
            reliability=_spread("reliability", shares, function, dtype)
            if shares is not None and len(ineq_tol)
            else None,
        )

    @as_usual
    def values(self, x: Array, wanted: Array, keys: Array | None, components: bool = False) -> Array:
        """(f, g, h) at one point or at each row of `x`, followed by the `components` of f if they are wanted.

        Those of points that are not `wanted` mean nothing.
        """
        if isinstance(self.function, CalledBack):
            rows = self.function.values(jnp.atleast_2d(x), wanted.reshape(-1), self.args).reshape(*wanted.shape, -1)
            return rows if components else rows[..., : 1 + len(self.floor)]
        assert isinstance(self.function, Formula)
        at = functools.partial(self.function.values, constants=self.constants, args=self.args, components=components)
        return (at if x.ndim == 1 else self.function.over_rows(at))(x, keys)

    def evaluate(self, x: Any, key: Array | None = None, components: bool = False) -> Array:
        """A traced (f, g, h) at one point, outside any run, but rounded as inside one.

        A NumPy point is evaluated on the CPU, whose values are the ones that results are held to.
        """
        inputs = x, key, self.constants, self.args
        is_concrete = not is_traced(inputs)
        evaluate = functools.partial(_evaluate, self.function, self.function.calls_python and is_concrete, components)
        if is_concrete and isinstance(x, np.ndarray) and chosen_devices()[0].platform != "cpu":
            with jax.default_device(host_device()):
                return evaluate(*jax.device_get(inputs))
        return evaluate(*inputs)

    @property
    def written_constants(self) -> tuple[Any, ...]:
        """The arrays that the functions themselves close over."""
        return self.constants[: self.function.written.constants] if isinstance(self.function, Formula) else ()

    @property
    def smooth(self) -> bool:
        """Whether (f, g, h) is known to have no jump, kink or undefined place. A grid of steps makes jumps."""
        return self.function.smooth and self.box.steps is None

    def is_between_steps(self, x: Array) -> Array:
        """Of one point or a stack: whether a relaxable variable is off its grid, whose step is 1."""
        return (jnp.broadcast_to(self.quantities.relaxable, x.shape) & (x != jnp.round(x))).any(axis=-1)

    def plain_values(self, x: Array, key: Array | None, components: bool = False) -> Array:
        """(f, g, h) at one point, for JAX to differentiate."""
        assert isinstance(self.function, Formula)
        return self.function.plain_values(x, key, self.constants, self.args, components)

    def violations(self, values: Any, xp: ModuleType = jnp) -> Any:
        """How far each constraint is past its tolerance."""
        constraints = values[..., 1:]
        above = constraints - xp.broadcast_to(self.ceiling, constraints.shape)
        below = xp.broadcast_to(self.floor, constraints.shape) - constraints
        return xp.where(above > 0, above, xp.where(below > 0, below, 0))


def _spread(name: str, tolerance: Any, function: Function, dtype: np.dtype) -> Any:
    """One tolerance for each constraint that it applies to. Those that a dict leaves out have the default."""
    kind = "eq" if name == "eq_tol" else "ineq"
    count = getattr(function, f"n_{kind}")
    if not isinstance(tolerance, Mapping):
        return _filled(name, tolerance, count, dtype)
    places = function.names.places(kind)
    spread = _filled(name, DEFAULT_TOLERANCES[dtype.name].get(name, np.nan), count, dtype)
    for title, own in tolerance.items():
        if title not in places:
            raise unknown_name(name, title, places)
        rows = np.atleast_1d(np.arange(count)[places[title]])
        own = _filled(f"{name}[{title!r}]", own, len(rows), dtype)
        if is_traced(own, spread):
            spread = jnp.asarray(spread).at[rows].set(own)
        else:
            spread[rows] = own
    if name == "reliability" and (lacking := [title for title in places if title not in tolerance]):
        raise ValueError(f"reliability has no share for {lacking[0]!r}: name every inequality, or give one number")
    return spread


def _filled(name: str, tolerance: Any, count: int, dtype: np.dtype) -> Any:
    if np.shape(tolerance) not in ((), (count,)):
        raise ValueError(f"{name} has {np.size(tolerance)} values for {count} constraints: give one, or one each")
    return jnp.full(count, tolerance, dtype) if is_traced(tolerance) else np.full(count, tolerance, dtype)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _evaluate(formula: Formula, wide_callbacks: bool, components: bool, *inputs: PyTree) -> Array:
    values = functools.partial(formula.values, components=components)
    return (with_wide_callbacks(values) if wide_callbacks else values)(*inputs)
