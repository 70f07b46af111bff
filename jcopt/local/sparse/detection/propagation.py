"""Follows one input through a traced program, to find which outputs may depend on which of its elements.

The answer holds for all values of the other inputs. An operation that is not known here mixes everything it is given.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from scipy import sparse

from jcopt.local.sparse.detection import concrete
from jcopt.local.sparse.detection.concrete import inputs_of, outputs_of
from jcopt.local.sparse.detection.dependence import (
    MOST_WORK,
    Dependence,
    collect,
    everything,
    on_one_table,
    reduced,
    union,
)
from jcopt.xla.arrays import is_traced
from jcopt.xla.catalogue import (
    ALONG_AN_AXIS,
    ARRAY_OPERATIONS,
    CALLS,
    COMPOSITE,
    ELEMENTWISE,
    HOLDS_PROGRAMS,
    INDEXED_MOVES,
    KEEP_ZERO,
    MOVES,
    REDUCTIONS,
    SCATTERS,
)
from jcopt.xla.jaxprs import equations, interpret, scan_parts, written_out

MOST_UNROLLED = 30_000  # equations, over all the passes of a loop
MOST_KNOWN = 10_000_000  # elements of an array whose values are worked out
MOST_ROUNDS = 20  # for the sets that a loop carries to stop growing

EXACT = MOVES | {"select_n", "convert_element_type", "stop_gradient", "iota", "lt", "le", "gt", "ge", "eq", "ne"}


class Value(NamedTuple):
    """What is known of an array. No arithmetic is done on real numbers, as compiled code may round differently."""

    known: np.ndarray | None = None  # its values; or for real numbers, as booleans, where they may be other than zero
    dependence: Dependence | None = None


def constant(array: object) -> Value:
    if isinstance(array, Value):
        return array
    if is_traced(array) or not (isinstance(array, int | float | complex) or _is_numeric(array)):
        return Value()
    return Value(np.asarray(array))


def propagate(program: core.Jaxpr | core.ClosedJaxpr, inputs: Sequence[Value]) -> list[Value]:
    """The outputs of a jaxpr, open or closed."""
    jaxpr = cast(core.Jaxpr, getattr(program, "jaxpr", program))
    constants = [constant(array) for array in getattr(program, "consts", ())]
    return [constant(out) for out in interpret(jaxpr, [*constants, *inputs], _apply)]


def has_hidden_state(jaxpr: core.Jaxpr) -> bool:
    """Whether values may pass where no equation's operands show it, as through a ref. Nothing can be followed then."""
    for equation in equations(jaxpr):
        arrays = all(isinstance(v.aval, jax.core.ShapedArray) for v in (*equation.invars, *equation.outvars))
        reads_state = equation.effects and equation.outvars and equation.primitive.name not in HOLDS_PROGRAMS
        if reads_state or not arrays:
            return True
    return False


def _is_numeric(array: object) -> bool:
    return hasattr(array, "dtype") and (_is_whole(array) or jnp.issubdtype(array.dtype, jnp.inexact))


def _is_whole(aval: object) -> bool:
    return hasattr(aval, "dtype") and (jnp.issubdtype(aval.dtype, jnp.integer) or aval.dtype == bool)


def _apply(equation: core.JaxprEqn, operands: Sequence[object]) -> list[Value]:
    name, values = equation.primitive.name, [constant(operand) for operand in operands]
    if name in CALLS:
        return propagate(equation.params[CALLS[name]], values)
    if name == COMPOSITE:
        return propagate(written_out(equation), values)
    if name == "scan":
        return _scan(equation, values)
    if name == "cond":
        return _cond(equation, values)
    if name == "while":
        return _while(equation, values)
    if name == "bcoo_transpose" and _is_plain_matrix(equation) and values[1].known is not None:
        return [values[0], Value(values[1].known[:, list(equation.params["permutation"])])]
    unknown: list[np.ndarray | None] = [None] * len(equation.outvars)
    known = _known(equation, values) or unknown
    if not _parts(values):
        return [Value(part) for part in known]
    return list(map(Value, known, _dependence(equation, values) or _mixed(equation, values)))


def _parts(values: Sequence[Value]) -> list[Dependence]:
    return [value.dependence for value in values if value.dependence is not None]


def _mixed(equation: core.JaxprEqn, values: Sequence[Value]) -> list[Dependence | None]:
    parts = _parts(values)
    return [everything(parts, getattr(out.aval, "shape", ())) if parts else None for out in equation.outvars]


def _nonzero(value: Value, shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(True if value.known is None else value.known.astype(bool, copy=False), shape)


def _known(equation: core.JaxprEqn, values: list[Value]) -> list[np.ndarray] | None:
    name, out = equation.primitive.name, outputs_of(equation)[0] if equation.outvars else None
    if out is None or name not in ARRAY_OPERATIONS or not _is_numeric(out) or out.size > MOST_KNOWN:
        return None
    avals = inputs_of(equation)
    given = [value.known for value in values]
    complete = all(a is not None and (_is_whole(aval) or a.dtype != bool) for a, aval in zip(given, avals, strict=True))
    if complete and (name in EXACT or all(map(_is_whole, [out, *avals]))):
        return concrete.apply(equation, [np.asarray(a, aval.dtype) for a, aval in zip(given, avals, strict=True)])
    if _is_whole(out):
        return None
    if all(part is None or part.all() for part in given):
        return None
    masks = [_nonzero(value, aval.shape) for value, aval in zip(values, avals, strict=True)]
    if name in MOVES:
        return concrete.apply(equation, masks)
    if name in KEEP_ZERO or name == "mul":
        return [np.broadcast_to(masks[0] & masks[1] if name == "mul" else masks[0] | masks[-1], out.shape)]
    return [np.broadcast_to(masks[0], out.shape)] if name == "div" else None


def _dependence(equation: core.JaxprEqn, values: list[Value]) -> Sequence[Dependence | None] | None:
    """None where the operation is not understood."""
    name, parameters, first = equation.primitive.name, equation.params, values[0].dependence
    shape = getattr(outputs_of(equation)[0], "shape", ()) if equation.outvars else ()
    if name in ELEMENTWISE:
        parts = _parts(_felt(name, values))
        return [union(parts, shape) if parts else None]
    if name in MOVES or name in INDEXED_MOVES:
        return _moved(equation, values, INDEXED_MOVES.get(name, len(values)))
    if name in SCATTERS and values[1].known is not None:
        return [_scattered(equation, values)]
    if name == "dot_general":
        return [union([_product(equation, values, side) for side in (0, 1) if values[side].dependence], shape)]
    if name in REDUCTIONS and first:
        total = reduced(first, parameters["axes"])
        return [Dependence(total.sets, total.which.reshape(shape))]
    if name in ALONG_AN_AXIS and first:
        return [union([reduced(first, [parameters["axis"]])], shape)]
    if name == "conv_general_dilated":
        return _convolved(equation, values)
    if name == "bcoo_dot_general" and _is_plain_matrix(equation) and not first:
        return _sparse_product(equation, values)
    return None


def _felt(name: str, values: list[Value]) -> list[Value]:
    """The operands, less the elements that a known zero or a known choice hides."""

    def only(value: Value, kept: np.ndarray | None) -> Value:
        part = value.dependence
        return value if part is None or kept is None else Value(None, Dependence(part.sets, part.which * (kept != 0)))

    if name == "mul":
        return [only(values[0], values[1].known), only(values[1], values[0].known)]
    if name == "select_n" and values[0].known is not None:
        return [only(case, values[0].known == number) for number, case in enumerate(values[1:])]
    return values


def _rows(values: Sequence[Value], shapes: Sequence[tuple[int, ...]]) -> tuple[sparse.csr_array, list[np.ndarray]]:
    """One table of sets, and the rows of every value in it."""
    sets, found = on_one_table(_parts(values))
    rows = iter(found)
    pairs = zip(values, shapes, strict=True)
    return sets, [np.asarray(next(rows) if v.dependence else np.zeros(shape), np.int32) for v, shape in pairs]


def _moved(equation: core.JaxprEqn, values: list[Value], count: int) -> list[Dependence] | None:
    """The operation itself moves the numbers of the sets."""
    indices = [value.known for value in values[count:] if value.known is not None]
    if len(indices) < len(values[count:]):
        return None
    sets, rows = _rows(values[:count], [aval.shape for aval in inputs_of(equation)[:count]])
    changes = {"fill_value": 0} if equation.primitive.name == "gather" else {}
    return [Dependence(sets, which) for which in concrete.apply(equation, [*rows, *indices], **changes)]


def _scattered(equation: core.JaxprEqn, values: list[Value]) -> Dependence:
    assert values[1].known is not None
    sets, (kept, updates) = _rows(values[::2], [aval.shape for aval in inputs_of(equation)[::2]])
    targets = concrete.scatter_targets(equation, values[1].known).ravel()
    updates = updates.ravel()[targets >= 0]
    targets = targets[targets >= 0]
    rows = kept.flatten()
    if equation.primitive.name == "scatter" and equation.params["update_jaxpr"] is None:
        rows[targets] = 0
    return collect(sets, np.concatenate([rows, updates]), np.concatenate([np.arange(kept.size), targets]), kept.shape)


def _product(equation: core.JaxprEqn, values: list[Value], side: int) -> Dependence:
    """What a matrix product takes from one `side`, given the zeros of the other."""
    summed, batched = equation.params["dimension_numbers"]
    part, shape = values[side].dependence, outputs_of(equation)[0].shape
    assert part is not None

    def as_stack(array: np.ndarray, side: int) -> np.ndarray:
        free = [axis for axis in range(array.ndim) if axis not in (*summed[side], *batched[side])]
        groups = batched[side], free, summed[side]
        lengths = [math.prod(array.shape[axis] for axis in group) for group in groups]
        return array.transpose([axis for group in groups for axis in group]).reshape(lengths)

    own, mask = as_stack(part.which, side), values[1 - side].known
    stacked = *own.shape[:2], math.prod(shape) // max(math.prod(own.shape[:2]), 1)
    if mask is None or mask.all() or np.count_nonzero(mask) * own.shape[1] > MOST_WORK:
        total = union([reduced(Dependence(part.sets, own), [2])], stacked)
    else:
        batch, free, term = np.nonzero(as_stack(mask, 1 - side))
        targets = np.arange(math.prod(stacked)).reshape(stacked)[batch, :, free]
        total = collect(part.sets, own[batch, :, term].ravel(), targets.ravel(), stacked)
    return Dependence(total.sets, (total.which.swapaxes(1, 2) if side else total.which).reshape(shape))


def _is_plain_matrix(equation: core.JaxprEqn) -> bool:
    """Whether the data and indices of a BCOO array are those of a matrix with no batch or dense axes."""
    data, indices = (aval.shape for aval in inputs_of(equation)[:2])
    return len(data) == 1 and indices == (*data, 2)


def _sparse_product(equation: core.JaxprEqn, values: list[Value]) -> list[Dependence] | None:
    (summed, batched), indices, part = equation.params["dimension_numbers"], values[1].known, values[2].dependence
    if indices is None or part is None or len(summed[0]) != 1 or len(batched[0]):
        return None
    shape, own = outputs_of(equation)[0].shape, np.moveaxis(part.which, summed[1][0], 0)
    terms, rows = indices[:, summed[0][0]], indices[:, 1 - summed[0][0]]
    inside = (terms < len(own)) & (rows < shape[0])  # the others are padding
    targets = np.arange(math.prod(shape)).reshape(shape)[rows[inside]]
    return [collect(part.sets, own[terms[inside]].ravel(), targets.ravel(), shape)]


def _convolved(equation: core.JaxprEqn, values: list[Value]) -> list[Dependence] | None:
    """Each output takes its window of the signal, over every channel."""
    parameters, signal = equation.params, values[0].dependence
    if signal is None or values[1].dependence or parameters["batch_group_count"] > 1:
        return None
    layout, kernel_layout, out_layout = parameters["dimension_numbers"]
    kernel = [inputs_of(equation)[1].shape[axis] for axis in kernel_layout]
    shape = [outputs_of(equation)[0].shape[axis] for axis in out_layout]
    if not 0 < math.prod(kernel[2:]) * math.prod(shape) <= MOST_WORK:
        return None
    merged = reduced(Dependence(signal.sets, signal.which.transpose(layout)), [1])
    padding = [(*ends, gap - 1) for ends, gap in zip(parameters["padding"], parameters["lhs_dilation"], strict=True)]
    rows = concrete.pad(merged.which, 0, [(0, 0, 0), (0, 0, 0), *padding])
    spans = [(length - 1) * gap + 1 for length, gap in zip(kernel[2:], parameters["rhs_dilation"], strict=True)]
    windows = np.lib.stride_tricks.sliding_window_view(rows, spans, tuple(range(2, rows.ndim)))
    strides = 1, 1, *parameters["window_strides"], *parameters["rhs_dilation"]
    windows = windows[tuple(slice(None, None, stride) for stride in strides)]
    total = reduced(Dependence(merged.sets, windows), range(rows.ndim, windows.ndim))
    which = np.broadcast_to(total.which.reshape(windows.shape[: rows.ndim]), shape)
    return [Dependence(total.sets, which.transpose(np.argsort(out_layout)))]


def _either(values: Sequence[Value], variable: core.Var) -> Value:
    parts = _parts(values)
    return Value(None, union(parts, getattr(variable.aval, "shape", ())) if parts else None)


def _cond(equation: core.JaxprEqn, values: list[Value]) -> list[Value]:
    outcomes = [propagate(branch, values[1:]) for branch in equation.params["branches"]]
    return [_either([values[0], *cases], out) for out, *cases in zip(equation.outvars, *outcomes, strict=True)]


def _while(equation: core.JaxprEqn, values: list[Value]) -> list[Value]:
    """The sets that the loop carries are grown until another pass adds nothing."""
    parameters = equation.params
    first = parameters["cond_nconsts"]
    last = parameters["cond_nconsts"] + parameters["body_nconsts"]
    carry = [Value(None, value.dependence) for value in values[last:]]

    def members(carry: list[Value]) -> int:
        return sum(np.diff(part.sets.indptr)[part.which].sum(dtype=np.int64) for part in _parts(carry))

    for _ in range(MOST_ROUNDS):
        test = _parts(propagate(parameters["cond_jaxpr"], [*values[:first], *carry]))
        going = Value(None, everything(test, ()) if test else None)
        passed = propagate(parameters["body_jaxpr"], [*values[first:last], *carry])
        grown = [_either([going, *both], out) for out, *both in zip(equation.outvars, carry, passed, strict=True)]
        if members(grown) == members(carry):
            return grown
        carry = grown
    return [Value(None, part) for part in _mixed(equation, values)]


def _scan(equation: core.JaxprEqn, values: list[Value]) -> list[Value]:
    body = equation.params["jaxpr"]
    length = equation.params["length"]
    first, last = scan_parts(equation)
    if _parts(values) and first == last:  # the passes are independent, so they can be followed all at once
        mapped = jax.vmap(core.jaxpr_as_fun(body), (None,) * first + (0,) * (len(values) - first), axis_size=length)
        with contextlib.suppress(NotImplementedError, ValueError):  # not every operation can be mapped
            return propagate(jax.make_jaxpr(mapped)(*inputs_of(equation)), values)
    if not _parts(values) or not 0 < _unrolled(equation) <= MOST_UNROLLED:
        return [Value(None, part) for part in _mixed(equation, values)]
    carry, passes, order = values[first:last], [], -1 if equation.params["reverse"] else 1
    for step in range(length)[::order]:
        outputs = propagate(body, [*values[:first], *carry, *(_row(value, step) for value in values[last:])])
        carry = outputs[: last - first]
        passes.append(outputs[last - first :])
    columns = zip(outputs_of(equation)[last - first :], *passes[::order], strict=True)
    return [*carry, *(_stacked(rows, out.shape[1:]) for out, *rows in columns)]


def _unrolled(equation: core.JaxprEqn) -> int:
    """How many equations it comes to."""
    inner = sum(_unrolled(e) for jaxpr in core.jaxprs_in_params(equation.params) for e in jaxpr.eqns)
    return 1 + inner * (equation.params["length"] if equation.primitive.name == "scan" else 1)


def _row(value: Value, step: int) -> Value:
    known, part = value
    return Value(None if known is None else np.asarray(known[step]), part and _compact(part.sets, part.which[step]))


def _compact(sets: sparse.csr_array, which: np.ndarray) -> Dependence:
    """With only the sets in use, so that a pass of a loop costs nothing for those of the other passes."""
    used, rows = np.unique(np.append(0, which), return_inverse=True)
    return Dependence(sets[used], rows[1:].reshape(np.shape(which)))


def _stacked(rows: Sequence[Value], shape: tuple[int, ...]) -> Value:
    parts = [row.known for row in rows if row.known is not None]
    known = np.stack(parts) if len(parts) == len(rows) and len({part.dtype for part in parts}) == 1 else None
    if not _parts(rows):
        return Value(known)
    rows = [Value(None, row.dependence and _compact(*row.dependence)) for row in rows]
    sets, which = _rows(rows, [shape] * len(rows))
    return Value(known, Dependence(sets, np.stack(which)))
