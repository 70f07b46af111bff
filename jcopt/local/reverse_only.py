"""First and second forward derivatives of functions that have only a reverse mode, such as an ODE solve.

First derivatives come from reverse passes, and second ones from central differences of those.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jcopt.modelling.model import Model
from jcopt.xla import loops
from jcopt.xla.arrays import PyTree


@jax.custom_jvp
def values(model: Model, x: Array) -> Array:
    return model.plain_values(x, None)


@functools.partial(values.defjvp, symbolic_zeros=True)
def _values_jvp(primals: tuple[Model, Array], tangents: tuple[Model, Array]) -> tuple[Array, Array]:
    (model, x), (model_dot, x_dot), at = primals, tangents, values(*primals)
    change = jnp.zeros_like(at) if isinstance(x_dot, SymbolicZero) else _jacobian(model, x) @ x_dot
    moving = _moving((model_dot, None))
    return at, change + _contract(_jacobians(model, x, moving), moving) if moving else change


@jax.custom_jvp
def _jacobian(model: Model, x: Array) -> Array:
    return model.function.jacobian("reverse", lambda x: model.plain_values(x, None), x).T  # type: ignore[union-attr]


@functools.partial(_jacobian.defjvp, symbolic_zeros=True)
def _jacobian_jvp(primals: tuple[Model, Array], tangents: tuple[Model, Array]) -> tuple[Array, Array]:
    """Mixed derivatives commute, so the change of each slope is the slope of the change."""
    (model, x), moving, box = primals, _moving(tangents), primals[0].box
    step = jnp.finfo(x.dtype).eps ** 0.25 * jnp.maximum(jnp.abs(x), 0.01 * jnp.minimum(box.upper - box.lower, 1))
    ends = jnp.where(
        box.continuous[None], jnp.stack([jnp.minimum(x + step, box.upper), jnp.maximum(x - step, box.lower)]), x[None]
    )
    points = jnp.where(jnp.eye(len(x), dtype=bool)[None], ends[:, None], x[None, None]).reshape(-1, len(x))
    above, below = jnp.split(_contract(loops.map(lambda p: _jacobians(model, p, moving), points), moving), 2)
    return _jacobian(model, x), (above - below).T / jnp.where(box.continuous, ends[0] - ends[1], 1)[None]


def _moving(tangents: PyTree) -> dict[int, Array]:
    """The tangents that are not known to be zero, by their place among the leaves of (model, x)."""
    return {i: leaf for i, leaf in enumerate(jax.tree.leaves(tangents)) if not isinstance(leaf, SymbolicZero)}


def _jacobians(model: Model, x: Array, moving: dict[int, Array]) -> dict[int, Array]:
    leaves, structure = jax.tree.flatten((model, x))

    def at(chosen: dict[int, Array]) -> Array:
        model, x = jax.tree.unflatten(structure, [chosen.get(i, leaf) for i, leaf in enumerate(leaves)])
        return model.plain_values(x, None)

    outputs, pull = jax.vjp(at, {i: leaves[i] for i in moving})
    return loops.map(lambda row: pull(row)[0], jnp.eye(len(outputs), dtype=outputs.dtype))


def _contract(jacobians: dict[int, Array], moving: dict[int, Array]) -> Array:
    return functools.reduce(jnp.add, (jnp.tensordot(jacobians[i], t, jnp.ndim(t)) for i, t in moving.items()))
