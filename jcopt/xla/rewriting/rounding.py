"""Evaluates a traced function so that it rounds the same way wherever it is compiled.

XLA fuses multiplications into additions and reorders sums, differently in each context. A search that converges onto
a constraint would then return a point that is feasible inside the run and 1e-16 outside when the user checks it.
Long sums, matrix products and loops cost time to put in order, so that is done only where a jump follows them.
On a CPU, small factorisations are written out, in order, since a kernel cannot call LAPACK.
"""

import functools
import math
from collections.abc import Iterator, Sequence, Set

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jcopt.xla import catalogue, loops
from jcopt.xla.batching.reductions import LONGEST_FUSED
from jcopt.xla.execution import by_execution, in_teams
from jcopt.xla.inlining import inlined
from jcopt.xla.jaxprs import (
    Atom,
    bind,
    equations,
    inner_programs,
    interpret,
    replay,
    replay_control,
    replay_final,
    type_of,
)
from jcopt.xla.rewriting.factorisations import FORMS

JUMPS = {"floor", "ceil", "round", "sign", "rem", "lt", "le", "gt", "ge", "lt_to", "le_to", "argmax", "argmin"}
REPLAYED = {"jit", "cond", *catalogue.LOOPS}
UNROUNDED = catalogue.ARRAY_OPERATIONS - {"cumprod", "cumlogsumexp", "scatter-add", "scatter-sub", "scatter-mul"}
UNROUNDED -= {"polynomial", "one_minus_square"}
ARITHMETIC = (
    catalogue.MOVES | catalogue.KEEP_ZERO | JUMPS | {*catalogue.INDEXED_MOVES, "jit", "iota", "sort", "select_n"}
)
ARITHMETIC |= {"mul", "div", "sqrt", "integer_pow", "max", "min", "clamp", "reduce_max", "reduce_min"}
MOST_ORDERED_PRODUCTS = 2**20  # in one matrix product
Zero = Array | np.ndarray
Equations = Set[core.JaxprEqn]


def evaluate_in_order(
    jaxpr: core.Jaxpr, inputs: Sequence[Array], x: Array, algebra: Equations = frozenset()
) -> list[Array]:
    """The outputs of `jaxpr`, each operation rounded on its own.

    `inputs` starts with its constants, and `algebra` is its `small_algebra`.
    """
    # Adding -0.0 changes no value, but it takes the place of the addition that a product would be fused with.
    # Deriving it from x keeps the compiler from seeing that it is zero.
    # A team's kernel fuses nothing, so there it may be seen, and dropped.
    zero = np.array(-0.0, x.dtype) if in_teams() else lax.stop_gradient(-jnp.abs(0 * jnp.sign(x[0])))
    strict = set(_before_jumps(jaxpr))

    def apply(equation: core.JaxprEqn, operands: list[Array]) -> Sequence[Array]:
        if equation not in algebra:
            return _apply(zero, strict, equation, operands)
        as_it_is = functools.partial(_apply, zero, strict, equation, operands)
        written_out = functools.partial(_without_lapack, zero, strict, algebra, equation, operands)
        return by_execution(in_turn=written_out, lock_step=lambda: list(as_it_is()), teams=as_it_is)

    return interpret(jaxpr, inputs, apply)


def jumps_are_in_order(jaxpr: core.Jaxpr) -> bool:
    """Whether `evaluate_in_order` puts a point on the same side of each jump, wherever it is compiled."""

    def is_fixed(equation: core.JaxprEqn) -> bool:
        name = equation.primitive.name
        if name == "custom_jvp_call":  # its body is left as it is
            inner = {e.primitive.name for program in inner_programs(equation) for e in equations(program)}
            return inner.isdisjoint({"mul", "div", "square", "integer_pow", "reduce_sum", "reduce_prod", "cumsum"})
        exact = name in UNROUNDED | REPLAYED | catalogue.RANDOM or not any(map(_is_float, equation.outvars))
        return exact or (name == "dot_general" and _products(equation) <= MOST_ORDERED_PRODUCTS)

    return all(map(is_fixed, _before_jumps(jaxpr)))


def has_jumps(jaxpr: core.Jaxpr) -> bool:
    return any(map(_is_jump, equations(jaxpr)))


def is_arithmetic(jaxpr: core.Jaxpr) -> bool:
    """Whether `evaluate_in_order` rounds alike in a team's kernel: it holds no library function or long sum."""

    def is_exact(equation: core.JaxprEqn) -> bool:
        name = equation.primitive.name
        if name in ("reduce_sum", "reduce_prod"):
            return type_of(equation.invars[0]).size <= LONGEST_FUSED * type_of(equation.outvars[0]).size
        return name in ARITHMETIC or not any(map(_is_float, equation.outvars))

    return all(map(is_exact, equations(jaxpr)))


def largest_operation(jaxpr: core.Jaxpr) -> int:
    """The most multiplications of one product, or elements of one array."""
    return max(
        (
            _products(equation) if equation.primitive.name == "dot_general" else getattr(variable.aval, "size", 0)
            for equation in equations(jaxpr)
            for variable in equation.outvars
        ),
        default=0,
    )


def _before_jumps(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """The equations on which some jump may depend. A loop or a call counts as a whole."""
    feeding: set[core.Var] = set()
    for equation in reversed(jaxpr.eqns):
        inside = [each for program in inner_programs(equation) for each in equations(program)]
        if _is_jump(equation) or any(map(_is_jump, inside)) or feeding.intersection(equation.outvars):
            feeding.update(variable for variable in equation.invars if isinstance(variable, core.Var))
            yield from (equation, *inside)


def _is_jump(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    truncates = name == "convert_element_type" and not _is_float(equation.outvars[0])
    return (name in JUMPS or truncates) and _is_float(equation.invars[0])


def _is_float(variable: Atom) -> bool:
    return hasattr(variable.aval, "dtype") and jnp.issubdtype(variable.aval.dtype, jnp.inexact)


def _apply(zero: Zero, strict: Equations, equation: core.JaxprEqn, operands: list[Array]) -> Sequence[Array]:
    name, parameters = equation.primitive.name, equation.params
    call = functools.partial(replay, functools.partial(_apply, zero, strict))
    if (name == "jit" or equation in strict) and (outputs := replay_control(equation, operands, call)) is not None:
        return outputs
    if not operands or any(getattr(v.aval, "dtype", zero.dtype) != zero.dtype for v in equation.invars):
        return bind(equation, operands)
    if name in ("mul", "square", "integer_pow"):
        return [equation.primitive.bind(*operands, **parameters) + zero]
    if name == "div":
        # A divisor that all points share would be replaced by its rounded reciprocal.
        return [lax.div(operands[0], operands[1] + zero) + zero]
    if name in ("reduce_sum", "reduce_prod"):
        axes = tuple(parameters["axes"])
        length = math.prod(np.shape(operands[0])[axis] for axis in axes)
        if length > 2 and (length <= LONGEST_FUSED or equation in strict):
            return [_in_blocks(operands[0], axes, name == "reduce_sum", zero, equation in strict)]
    if equation in strict and name == "dot_general" and 0 < _products(equation) <= MOST_ORDERED_PRODUCTS:
        return [_matrix_product(operands[0], operands[1], parameters["dimension_numbers"], zero)]
    if equation in strict and name == "cumsum":
        return [lax.associative_scan(lambda a, b: a + b + zero, operands[0], parameters["reverse"], parameters["axis"])]
    return bind(equation, operands)


def _without_lapack(
    zero: Zero, strict: Equations, algebra: Equations, equation: core.JaxprEqn, operands: list[Array]
) -> list[Array]:
    """One of the equations of the `algebra`. Its derivatives stay those of the equation."""

    def apply(zero: Zero, equation: core.JaxprEqn, operands: list[Array]) -> Sequence[Array]:
        if equation not in algebra:
            return _apply(zero, strict, equation, operands)
        if (form := FORMS.get(equation.primitive.name)) is None:
            return replay_final(equation, operands, functools.partial(replay, functools.partial(apply, zero)))
        with jax.numpy_rank_promotion("allow"):
            program = jax.make_jaxpr(inlined(functools.partial(form, **equation.params)))(*operands)
        return replay(functools.partial(_apply, zero, set(equations(program))), program, *operands)

    @jax.custom_jvp
    def outputs(zero: Zero, operands: list[Array]) -> list[Array]:
        return list(apply(zero, equation, operands))

    @outputs.defjvp
    def _(primals: tuple[Zero, list[Array]], tangents: tuple[Zero, list[Array]]) -> tuple[list[Array], list[Array]]:
        _, slopes = jax.jvp(lambda operands: list(bind(equation, operands)), primals[1:], tangents[1:])
        return outputs(*primals), slopes

    return outputs(zero, list(map(jnp.asarray, operands)))


def _products(equation: core.JaxprEqn) -> int:
    summed = equation.params["dimension_numbers"][0][0]
    return type_of(equation.outvars[0]).size * math.prod(type_of(equation.invars[0]).shape[axis] for axis in summed)


def _matrix_product(left: Array, right: Array, dimensions: lax.DotDimensionNumbers, zero: Zero) -> Array:
    def arranged(operand: Array, side: int) -> tuple[Array, tuple[int, ...]]:
        """With the axes (batch, free, summed), and the shape that the free ones had."""
        summed, batch, shape = dimensions[0][side], dimensions[1][side], np.shape(operand)
        free = [axis for axis in range(len(shape)) if axis not in (*summed, *batch)]
        lengths = [math.prod(shape[axis] for axis in group) for group in (batch, free, summed)]
        return jnp.transpose(operand, (*batch, *free, *summed)).reshape(lengths), tuple(shape[axis] for axis in free)

    batch_shape = tuple(np.shape(left)[axis] for axis in dimensions[1][0])
    left, left_shape = arranged(left, 0)
    right, right_shape = arranged(right, 1)
    terms = left[:, :, None] * right[:, None] + zero
    return _in_blocks(terms, (3,), True, zero, True).reshape(batch_shape + left_shape + right_shape)


def _in_blocks(terms: Array, axes: tuple[int, ...], is_sum: bool, zero: Zero, strictly: bool) -> Array:
    """A sum or a product, in blocks so short that XLA does not split them in a way of its own."""
    length = math.prod(np.shape(terms)[axis] for axis in axes)
    if length <= LONGEST_FUSED:
        return _ordered_reduction(terms, axes, is_sum, strictly) + zero
    kept = [axis for axis in range(np.ndim(terms)) if axis not in axes]
    rows = jnp.transpose(terms, (*kept, *axes)).reshape(*(np.shape(terms)[axis] for axis in kept), length)
    rows = jnp.pad(rows, [(0, 0)] * len(kept) + [(0, -length % LONGEST_FUSED)], constant_values=0 if is_sum else 1)
    blocks = rows.reshape(*rows.shape[:-1], -1, LONGEST_FUSED)
    partial = _in_blocks(blocks, (len(kept) + 1,), is_sum, zero, strictly)
    return _in_blocks(partial, (len(kept),), is_sum, zero, strictly)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2, 3))
def _ordered_reduction(terms: Array, axes: tuple[int, ...], is_sum: bool, strictly: bool) -> Array:
    """On a GPU, XLA spreads a reduction over threads. One that is to be `strictly` in order is written out there."""
    start = np.asarray(0 if is_sum else 1, terms.dtype)

    def combine(total: Array, term: Array) -> Array:
        # The selection changes nothing, and stops the compiler from treating the loop as a sum that it may reorder.
        return lax.select(lax.ne(total, total), total, total + term if is_sum else total * term)

    def reduced() -> Array:
        return lax.reduce(terms, start, combine, axes)

    def written_out() -> Array:
        rows = lax.collapse(jnp.moveaxis(terms, sorted(axes), range(len(axes))), 0, len(axes))
        first = jnp.full(rows.shape[1:], start)
        return loops.scan(lambda total, row: (combine(total, row), None), first, rows, unroll=True)[0]

    def plainly() -> Array:
        """A team's kernel takes so few terms in order."""
        return (lax.reduce_sum if is_sum else lax.reduce_prod)(terms, axes)

    return by_execution(in_turn=reduced, lock_step=written_out if strictly else reduced, teams=plainly)


@_ordered_reduction.defjvp
def _ordered_reduction_jvp(
    axes: tuple[int, ...], is_sum: bool, strictly: bool, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    plain = functools.partial(jnp.sum if is_sum else jnp.prod, axis=axes)
    return _ordered_reduction(primals[0], axes, is_sum, strictly), jax.jvp(plain, primals, tangents)[1]
