"""Runs a function that knows nothing of meshes under `shard_map`, or on arrays with explicit shardings.

There JAX's types say how each value is spread over devices, and a loop's carry must keep its type. So the function is
traced with plain types and sealed in one primitive, whose results are spread as its inputs are.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jcopt.xla.arrays import PyTree, is_key
from jcopt.xla.catalogue import CALLS
from jcopt.xla.jaxprs import bind, inner_programs, interpret, replay, replay_control, type_of

NO_MESH = jax.sharding.AbstractMesh((), ())
T = TypeVar("T")
Flat = Callable[..., Sequence[Array]]


def is_on_a_mesh() -> bool:
    return not jax.sharding.get_abstract_mesh().empty


def off_the_mesh() -> contextlib.AbstractContextManager[object]:
    """For tracing with plain types."""
    return jax.sharding.use_abstract_mesh(NO_MESH) if is_on_a_mesh() else contextlib.nullcontext()


def is_spread(tree: PyTree) -> bool:
    """Whether the type of some leaf speaks of devices."""
    return any(_is_spread(jax.typeof(leaf)) for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))


def sealed(function: Callable[..., T], *arguments: PyTree) -> T:
    """`function(*arguments)`, which can be mapped, and differentiated once."""
    leaves, structure = jax.tree.flatten(arguments)
    with off_the_mesh():
        shapes = jax.eval_shape(function, *jax.tree.unflatten(structure, [_plain(jax.typeof(leaf)) for leaf in leaves]))

    def flat(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

    @jax.custom_jvp
    def call(*leaves: Array) -> list[Array]:
        return _sealed.bind(_anchor(leaves), *leaves, function=flat)

    @functools.partial(call.defjvp, symbolic_zeros=True)
    def _(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        outputs, anchor = call(*primals), _anchor(primals)
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        real = [i for i, output in enumerate(outputs) if jnp.issubdtype(output.dtype, jnp.floating)]

        def linear(*given: Array) -> list[Array]:
            def of_moving(*moved: Array) -> list[Array]:
                results = flat(*_replaced(given[: len(primals)], moving, moved))
                return [results[i] for i in real]

            return jax.jvp(of_moving, [given[i] for i in moving], list(given[len(primals) :]))[1]

        # Spread like the results, so that a cotangent has the type of its tangent.
        spread = [jnp.where(anchor, tangents[i], tangents[i]) for i in moving]
        found = _sealed.bind(anchor, *primals, *spread, function=linear)
        return outputs, _replaced([SymbolicZero(jax.typeof(o).to_tangent_aval()) for o in outputs], real, found)

    return jax.tree.unflatten(jax.tree.structure(shapes), call(*leaves))


def with_plain_types(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """A function that closes over spread values, traced again as if they were not. They become its first inputs."""

    def apply(equation: core.JaxprEqn, operands: list[Array]) -> Sequence[Array]:
        name, parameters = equation.primitive.name, equation.params
        if name in ("pvary", "reshard"):
            return operands
        if (outputs := replay_control(equation, operands, functools.partial(replay, apply))) is not None:
            return outputs
        if name in CALLS and not any(_is_spread(type_of(variable)) for variable in equation.invars):
            return bind(equation, operands)
        if any(inner_programs(equation)) and "scatter" not in name:
            raise TypeError(f"on a mesh, a function with {name} cannot close over sharded values: pass them in args")
        unsharded = {key: None if "sharding" in key else value for key, value in parameters.items()}
        outputs = equation.primitive.bind(*operands, **unsharded)
        return outputs if equation.primitive.multiple_results else [outputs]

    variables = *closed.jaxpr.constvars, *closed.jaxpr.invars
    with off_the_mesh():
        return jax.make_jaxpr(lambda *inputs: interpret(closed.jaxpr, inputs, apply))(
            *(_plain(type_of(v)) for v in variables)
        )


def _is_spread(aval: ShapedArray) -> bool:
    return bool(aval.sharding.mesh.explicit_axes or aval.manual_axis_type.varying)


def _plain(aval: Any) -> ShapedArray:
    return ShapedArray(aval.shape, aval.dtype, aval.weak_type, sharding=jax.NamedSharding(NO_MESH, jax.P()))


def _replaced(values: Sequence[object], places: Sequence[int], new: Sequence[object]) -> list:
    changes = dict(zip(places, new, strict=True))
    return [changes.get(place, value) for place, value in enumerate(values)]


def _anchor(leaves: Sequence[Array]) -> Array:
    """A scalar whose value is never read. JAX works out for it how anything made from all the leaves is spread."""
    arrays = [jax.random.key_data(leaf) if is_key(leaf) else leaf for leaf in leaves if isinstance(leaf, jax.Array)]
    return functools.reduce(jnp.logical_or, [jnp.any(array != 0) for array in arrays], jnp.array(False))


def _result_types(anchor: ShapedArray, *avals: ShapedArray, function: Flat) -> list[ShapedArray]:
    """Each result has the anchor's axes first, which are those of `vmap`."""
    with off_the_mesh():
        results = jax.eval_shape(function, *map(_plain, avals))
    mesh, leading = anchor.sharding.mesh, tuple(anchor.sharding.spec)[: anchor.ndim]
    return [
        anchor.update(
            shape=result.shape,
            dtype=result.dtype,
            sharding=jax.NamedSharding(mesh, jax.P(*leading, *[None] * (result.ndim - len(leading)))),
        )
        for result in results
    ]


def _batch(operands: Sequence[Array], axes: Sequence[int | None], function: Flat) -> tuple[list[Array], list[int]]:
    anchor, *inputs = (a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in zip(operands, axes, strict=True))
    if axes[0] is None:  # only tangents are mapped, as in `jacfwd`
        size = next(len(a) for a, axis in zip(inputs, axes[1:], strict=True) if axis is not None)
        anchor = jax.lax.broadcast(anchor, (size,))
    mapped = jax.vmap(function, tuple(None if axis is None else 0 for axis in axes[1:]))
    outputs = _sealed.bind(anchor, *inputs, function=mapped)
    return outputs, [0] * len(outputs)


def _transpose(
    cotangents: Sequence[Array], anchor: Array, *operands: Array | ad.UndefinedPrimal, function: Flat
) -> list[Array | None]:
    linear = [i for i, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    known = [i for i in range(len(operands)) if i not in linear]
    shapes = [operands[i].aval for i in linear]

    def pull(*given: Array) -> Sequence[Array]:
        fixed = _replaced([None] * len(operands), known, given[: len(known)])
        zeros = [jnp.zeros(shape.shape, shape.dtype) for shape in shapes]
        return jax.vjp(lambda *moved: function(*_replaced(fixed, linear, moved)), *zeros)[1](list(given[len(known) :]))

    inputs = *(operands[i] for i in known), *map(ad.instantiate_zeros, cotangents)
    return [None, *_replaced([None] * len(operands), linear, _sealed.bind(anchor, *inputs, function=pull))]


def _lower(context: mlir.LoweringRuleContext, anchor: object, *operands: object, function: Flat) -> Any:
    plain = context.replace(
        avals_in=list(map(_plain, context.avals_in[1:])), avals_out=list(map(_plain, context.avals_out))
    )
    with off_the_mesh():
        return mlir.lower_fun(function, multiple_results=True)(plain, *operands)


_sealed = core.Primitive("sealed")
_sealed.multiple_results = True
_sealed.def_impl(lambda *operands, function: jax.jit(functools.partial(_sealed.bind, function=function))(*operands))
_sealed.def_abstract_eval(_result_types)
batching.primitive_batchers[_sealed] = _batch
ad.primitive_transposes[_sealed] = _transpose
mlir.register_lowering(_sealed, _lower)
