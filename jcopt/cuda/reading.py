"""Reads a jaxpr into a graph: a rule for each primitive that has a node, and an expansion for each of the others."""

import functools
import itertools
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal

from jcopt.cuda import scalars
from jcopt.cuda.expansions import EXPANSIONS, arrays, random_bits
from jcopt.cuda.graph import Graph
from jcopt.cuda.nodes import Node, NoKernelError
from jcopt.xla import catalogue
from jcopt.xla.inlining import inlined
from jcopt.xla.jaxprs import (
    Atom,
    Program,
    draws_partitionably,
    opened,
    scan_parts,
    solve_operands,
    type_of,
    while_parts,
    written_out,
)
from jcopt.xla.settings import tracing_settings

IDENTITIES = {"computed_once", "resumable", "stop_gradient", "copy", "optimization_barrier", "name", "stage"}
IDENTITIES |= {"random_clone", "device_put", "sharding_constraint"}
RENAMED = {"add_any": "add", "convert_element_type": "convert"}
REDUCTIONS = {"reduce_sum": "add", "reduce_prod": "mul", "reduce_max": "max", "reduce_min": "min"}
REDUCTIONS |= {"reduce_and": "and", "reduce_or": "or", "reduce_xor": "xor"}
REDUCTIONS |= {"total": "add", "smallest": "min", "any_of": "or"}
INDEX = np.dtype(np.int32)

Rule = Callable[..., Node | list[Node]]  # of the graph, the equation and its operands
RULES: dict[str, Rule] = {}


def read(graph: Graph, program: Program, args: Sequence[Node]) -> list[Node]:
    """The outputs of a jaxpr, open or closed."""
    jaxpr, held = opened(program)
    pairs = zip(held, jaxpr.constvars, strict=True)
    constants = [graph.constant(_numbers(value, type_of(variable))) for value, variable in pairs]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *args], strict=True))

    def operand(atom: Atom) -> Node:
        if isinstance(atom, Literal):
            return graph.constant(_numbers(atom.val, type_of(atom)))
        return values[atom].resolved

    for equation in jaxpr.eqns:
        outputs = _apply(graph, equation, [operand(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, [outputs] if isinstance(outputs, Node) else outputs, strict=True))
    return [operand(atom) for atom in jaxpr.outvars]


def element_type(aval: object) -> np.dtype:
    """A random key is held as one 64-bit word, so that the rules which move elements serve keys too."""
    dtype = getattr(aval, "dtype", None)
    if dtype is not None and dtype == random_bits.key_type():
        return random_bits.WORD
    if dtype == jax.dtypes.float0:
        return np.dtype(bool)
    if getattr(dtype, "name", None) not in scalars.TYPES or not isinstance(aval, jax.core.ShapedArray):
        raise NoKernelError(f"values of the type {dtype or aval} have no translation")
    return np.dtype(dtype)


def _numbers(value: jax.Array, aval: jax.core.ShapedArray) -> np.ndarray:
    if isinstance(value, jax.core.Tracer):
        raise NoKernelError("the function closes over a traced value")
    dtype = element_type(aval)
    if aval.dtype == random_bits.key_type():
        return np.asarray(random_bits.wrap(np.asarray(jax.random.key_data(value))))
    return np.zeros(aval.shape, dtype) if aval.dtype == jax.dtypes.float0 else np.asarray(value).astype(dtype)


def _apply(graph: Graph, equation: JaxprEqn, args: list[Node]) -> Node | list[Node]:
    name = equation.primitive.name
    types = [element_type(variable.aval) for variable in equation.outvars]
    if name in IDENTITIES:
        return args
    if name in catalogue.FINAL_CALLS:
        return read(graph, equation.params[catalogue.FINAL_CALLS[name]], args)
    if name in RULES:
        return RULES[name](graph, equation, *args)
    if name in catalogue.RANDOM and not draws_partitionably(equation):
        raise NoKernelError("random bits have no translation while jax_threefry_partitionable is off")
    if name in EXPANSIONS:
        shapes = [_shape(equation, place) for place in range(len(types))]
        if not any(map(np.prod, shapes)):
            return [graph.filled(0, shape, dtype) for shape, dtype in zip(shapes, types, strict=True)]
        return _expand(graph, functools.partial(EXPANSIONS[name], **equation.params), args)
    if (op := RENAMED.get(name, name)) in scalars.OPERATIONS:
        params = {key: equation.params[key] for key in scalars.PARAMETERS if key in equation.params}
        return graph.elementwise(op, args, _shape(equation), types[0], **params)
    raise NoKernelError(f"the operation {name} has no translation")


def _expand(graph: Graph, function: Callable[..., jax.Array | Sequence[jax.Array]], args: Sequence[Node]) -> list[Node]:
    with tracing_settings(x64=True), jax.numpy_rank_promotion("allow"):
        closed = jax.make_jaxpr(inlined(function))(*(jax.ShapeDtypeStruct(arg.shape, arg.dtype) for arg in args))
    return read(graph, closed, args)


def _shape(equation: JaxprEqn, place: int = 0) -> tuple[int, ...]:
    return type_of(equation.outvars[place]).shape


def _rule(*names: str) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, rule))
        return rule

    return register


@_rule(catalogue.COMPOSITE)
def _composite(graph: Graph, equation: JaxprEqn, *args: Node) -> list[Node]:
    return read(graph, written_out(equation), args)


@_rule("custom_linear_solve")
def _linear_solve(graph: Graph, equation: JaxprEqn, *args: Node) -> list[Node]:
    return read(graph, equation.params["jaxprs"].solve, solve_operands(equation, args))


@_rule("empty", "empty2", "platform_index")
def _zeros(graph: Graph, equation: JaxprEqn) -> Node:
    return graph.filled(0, _shape(equation), element_type(equation.outvars[0].aval))


@_rule("iota")
def _iota(graph: Graph, equation: JaxprEqn) -> Node:
    return graph.add("iota", [], _shape(equation), equation.params["dtype"], axis=equation.params["dimension"])


@_rule("reshape", "squeeze")
def _reshape(graph: Graph, equation: JaxprEqn, array: Node) -> Node:
    order = equation.params["dimensions"] if equation.primitive.name == "reshape" else None
    return graph.reshape(graph.transpose(array, order) if order else array, _shape(equation))


@_rule("broadcast_in_dim")
def _broadcast(graph: Graph, equation: JaxprEqn, array: Node) -> Node:
    return graph.broadcast(array, _shape(equation), equation.params["broadcast_dimensions"])


@_rule("transpose")
def _transpose(graph: Graph, equation: JaxprEqn, array: Node) -> Node:
    return graph.transpose(array, equation.params["permutation"])


@_rule("rev")
def _rev(graph: Graph, equation: JaxprEqn, array: Node) -> Node:
    return graph.add("rev", [array], array.shape, array.dtype, axes=tuple(equation.params["dimensions"]))


@_rule("slice")
def _slice(graph: Graph, equation: JaxprEqn, array: Node) -> Node:
    return graph.slice(array, equation.params["start_indices"], _shape(equation), equation.params["strides"])


@_rule("split", "unstack")
def _split(graph: Graph, equation: JaxprEqn, array: Node) -> list[Node]:
    axis = equation.params["axis"]
    lengths = equation.params.get("sizes", [1] * array.shape[axis])
    parts = []
    for place, (start, length) in enumerate(zip(itertools.accumulate(lengths, initial=0), lengths, strict=False)):
        starts, shape = [0] * len(array.shape), list(array.shape)
        starts[axis], shape[axis] = start, int(length)
        parts.append(graph.reshape(graph.slice(array, starts, shape), _shape(equation, place)))
    return parts


@_rule("concatenate")
def _concatenate(graph: Graph, equation: JaxprEqn, *parts: Node) -> Node:
    return graph.concatenate(parts, equation.params["dimension"])


@_rule("stack")
def _stack(graph: Graph, equation: JaxprEqn, *parts: Node) -> Node:
    axis, shape = equation.params["axis"], parts[0].shape
    return graph.concatenate([graph.reshape(part, (*shape[:axis], 1, *shape[axis:])) for part in parts], axis)


@_rule("pad")
def _pad(graph: Graph, equation: JaxprEqn, array: Node, filler: Node) -> Node:
    if not array.size:
        return graph.broadcast(filler, _shape(equation), ())
    edges = tuple((int(low), int(between)) for low, _, between in equation.params["padding_config"])
    return graph.add("pad", [array, filler], _shape(equation), array.dtype, edges=edges)


@_rule("dynamic_slice")
def _dynamic_slice(graph: Graph, equation: JaxprEqn, array: Node, *starts: Node) -> Node:
    shape = _shape(equation)
    return array if shape == array.shape else graph.add("dynamic_slice", [array, *starts], shape, array.dtype)


@_rule("dynamic_update_slice")
def _dynamic_update_slice(graph: Graph, equation: JaxprEqn, array: Node, update: Node, *starts: Node) -> Node:
    if update.size in (0, array.size):
        return update if update.size else array
    return graph.add("update", [array, update, *starts], array.shape, array.dtype)


@_rule("gather")
def _gather(graph: Graph, equation: JaxprEqn, array: Node, indices: Node) -> Node | list[Node]:
    """The node clamps its indices, which is what XLA does in every mode but one."""
    params = equation.params
    layout = {"numbers": params["dimension_numbers"], "window": tuple(params["slice_sizes"])}
    fills = params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    if fills:  # JAX narrows them before it looks
        indices = graph.elementwise("convert", [indices], indices.shape, INDEX)
    gathered = graph.add("gather", [array, indices], _shape(equation), array.dtype, **layout)
    if not (fills and gathered.size and indices.size):
        return gathered
    filler = params["fill_value"] if array.dtype == type_of(equation.invars[0]).dtype else 0
    fill = functools.partial(arrays.fill_outside, shape=array.shape, filler=filler, **layout)
    return _expand(graph, fill, [gathered, indices])


@_rule("permute")
def _permute(graph: Graph, equation: JaxprEqn, array: Node, places: Node) -> Node:
    return graph.add("permute", [array, places], array.shape, array.dtype)


@_rule(*REDUCTIONS)
def _reduce(graph: Graph, equation: JaxprEqn, array: Node) -> Node:
    by = REDUCTIONS[equation.primitive.name]
    if array.dtype == bool:
        by = {"max": "or", "min": "and"}.get(by, by)
    if not array.size:
        return graph.filled(scalars.neutral(by, array.dtype), _shape(equation), array.dtype)
    return graph.reduce(by, array, equation.params["axes"] if "axes" in equation.params else [equation.params["axis"]])


@_rule("bitcast_convert_type")
def _bitcast(graph: Graph, equation: JaxprEqn, array: Node) -> Node | list[Node]:
    dtype = element_type(equation.outvars[0].aval)
    if dtype.itemsize == array.dtype.itemsize:
        return graph.elementwise("bitcast", [array], array.shape, dtype)
    return _expand(graph, functools.partial(arrays.regroup_bytes, dtype=dtype), [array])


@_rule("cond")
def _cond(graph: Graph, equation: JaxprEqn, selector: Node, *args: Node) -> list[Node]:
    arms = [functools.partial(read, graph, branch, args) for branch in equation.params["branches"]]
    if platforms := equation.params.get("branches_platforms"):
        return next(arm for arm, names in zip(arms, platforms, strict=True) if names is None or "cuda" in names)()
    return graph.branch(selector, arms)


@_rule("while")
def _while(graph: Graph, equation: JaxprEqn, *args: Node) -> list[Node]:
    """A loop that has been through `vmap` has a condition for each row, and steps the rows for which it holds."""
    params = equation.params
    for_test, for_body, starts = while_parts(equation, args)

    def rows_going(carries: list[Node]) -> Node:
        return read(graph, params["cond_jaxpr"], [*for_test, *carries])[0]

    def going(carries: list[Node]) -> Node:
        rows = rows_going(carries)
        return graph.reduce("or", rows, range(len(rows.shape))) if rows.size else graph.filled(False, (), bool)

    def body(carries: list[Node]) -> list[Node]:
        following = read(graph, params["body_jaxpr"], [*for_body, *carries])
        if not params["cond_jaxpr"].out_avals[0].ndim:
            return following
        rows, pairs = rows_going(carries), zip(carries, following, strict=True)
        return [graph.elementwise("select_n", [rows, old, new], old.shape, old.dtype) for old, new in pairs]

    return graph.loop(going, body, starts)


@_rule("scan")
def _scan(graph: Graph, equation: JaxprEqn, *args: Node) -> list[Node]:
    (start, end), length = scan_parts(equation), equation.params["length"]
    carried = end - start
    blank = [graph.filled(0, type_of(v).shape, element_type(v.aval)) for v in equation.outvars[carried:]]
    zero, one, last = (graph.filled(count, (), INDEX) for count in (0, 1, length - 1))
    if not length:
        return [*args[start:end], *blank]

    def body(carries: list[Node]) -> list[Node]:
        count, state, stacks = carries[0], carries[1 : 1 + carried], carries[1 + carried :]
        index = graph.elementwise("sub", [last, count], (), INDEX) if equation.params["reverse"] else count

        def starts(stack: Node) -> list[Node]:
            return [index, *[zero] * (len(stack.shape) - 1)]

        def row_of(stack: Node) -> Node:
            row = graph.add("dynamic_slice", [stack, *starts(stack)], (1, *stack.shape[1:]), stack.dtype)
            return graph.reshape(row, stack.shape[1:])

        def with_row(stack: Node, row: Node) -> Node:
            row = graph.reshape(row, (1, *row.shape))
            return graph.add("update", [stack, row, *starts(stack)], stack.shape, stack.dtype)

        made = read(graph, equation.params["jaxpr"], [*args[:start], *state, *map(row_of, args[end:])])
        following = graph.elementwise("add", [count, one], (), INDEX)
        return [following, *made[:carried], *map(with_row, stacks, made[carried:])]

    def going(carries: list[Node]) -> Node:
        return graph.elementwise("le", [carries[0], last], (), bool)

    return graph.loop(going, body, [zero, *args[start:end], *blank])[1:]
