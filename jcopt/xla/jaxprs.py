"""Reading and replaying traced programs. Nothing here alters one, since JAX may have cached it."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias, TypeGuard, TypeVar, cast

import jax
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend import core
from jax.typing import ArrayLike

from jcopt.xla import loops
from jcopt.xla.catalogue import COMPOSITE, FINAL_CALLS
from jcopt.xla.control import select

Atom: TypeAlias = core.Var | core.Literal
Program: TypeAlias = core.Jaxpr | core.ClosedJaxpr
Call = Callable[..., list[Array]]  # of a closed jaxpr and its inputs
V = TypeVar("V")  # an array, or whatever stands for one
Rule = Callable[[core.JaxprEqn, list[V]], Sequence[V]]


def type_of(variable: Atom) -> ShapedArray:
    """For one that holds an array."""
    return cast(ShapedArray, variable.aval)


def opened(program: Program) -> tuple[core.Jaxpr, list]:
    """The jaxpr and its constants. An open one has none."""
    return (program.jaxpr, program.consts) if isinstance(program, core.ClosedJaxpr) else (program, [])


def inner_programs(equation: core.JaxprEqn) -> Iterator[core.Jaxpr]:
    if equation.primitive.name == COMPOSITE:
        yield written_out(equation).jaxpr
    yield from core.jaxprs_in_params(equation.params)


@functools.lru_cache(maxsize=256)
def written_out(equation: core.JaxprEqn) -> core.ClosedJaxpr:
    """The closed jaxpr for which a composite primitive stands. It has none of the primitive's derivative rules."""
    avals = [variable.aval for variable in equation.invars]
    wide = any(
        getattr(variable.aval, "dtype", None) == np.float64 for variable in (*equation.invars, *equation.outvars)
    )
    with jax.enable_x64(wide or jax.enable_x64.value):
        return jax.jit(lambda *operands: bind(equation, operands)).trace(*avals).lojax.jaxpr


def equations(jaxpr: Program) -> Iterator[core.JaxprEqn]:
    """Every equation, with those of the loops, branches and calls inside."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from equations(inner)


def operations(jaxpr: Program) -> set[str]:
    return {equation.primitive.name for equation in equations(jaxpr)}


def interpret(jaxpr: core.Jaxpr, inputs: Sequence[V], rule: Rule[V]) -> list[V]:
    """The outputs of `jaxpr`, with `rule` applying each equation. `inputs` starts with its constants."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(variable: Atom) -> V:
        return variable.val if isinstance(variable, core.Literal) else values[variable]

    for equation in jaxpr.eqns:
        outputs = rule(equation, [read(variable) for variable in equation.invars])
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def replay(rule: Rule[V], program: Program, *inputs: V) -> list[V]:
    """`interpret`, for a program with whatever constants it holds."""
    jaxpr, constants = opened(program)
    return interpret(jaxpr, [*constants, *inputs], rule)


def bind(equation: core.JaxprEqn, operands: Sequence[ArrayLike], **changes: object) -> Sequence[Array]:
    """Applies one equation as it stands, or with some parameters changed."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*operands, **primitive.get_bind_params(equation.params | changes))
    return outputs if primitive.multiple_results else [outputs]


def replay_control(equation: core.JaxprEqn, operands: list[Array], call: Call) -> list[Array] | None:
    """A call, branch or loop, built anew with `call` for the programs inside it. None for any other equation."""
    name, parameters = equation.primitive.name, equation.params
    if name == "jit":
        return call(parameters["jaxpr"], *operands)
    if name == "cond" and not parameters.get("branches_platforms"):
        return lax.switch(operands[0], [functools.partial(call, b) for b in parameters["branches"]], *operands[1:])
    if name == "while":
        return _while(equation, operands, call)
    return _scan(equation, operands, call) if name == "scan" else None


def replay_final(equation: core.JaxprEqn, operands: list[Array], call: Call) -> Sequence[Array]:
    """`replay_control` for any equation of a program for a CPU, which nothing differentiates any more."""
    name, parameters = equation.primitive.name, equation.params
    if name == COMPOSITE:
        return call(written_out(equation), *operands)
    if name in FINAL_CALLS:
        return call(parameters[FINAL_CALLS[name]], *operands)
    if name == "custom_linear_solve":
        return call(parameters["jaxprs"].solve, *solve_operands(equation, operands))
    if name == "cond" and (platforms := parameters.get("branches_platforms")):
        chosen = next(place for place, names in enumerate(platforms) if names is None or "cpu" in names)
        return call(parameters["branches"][chosen], *operands[1:])
    return replay_control(equation, operands, call) or bind(equation, operands)


def solve_operands(equation: core.JaxprEqn, operands: Sequence[V]) -> list[V]:
    """Those of a `custom_linear_solve` that its solver takes."""
    lengths = equation.params["const_lengths"]
    start = lengths.matvec + lengths.vecmat
    return [*operands[start : start + lengths.solve], *operands[sum(lengths) :]]


def _while(equation: core.JaxprEqn, operands: list[Array], call: Call) -> list[Array]:
    """A loop that has been through `vmap` has a condition for each row, and steps the rows for which it holds."""
    parameters = equation.params
    for_test, for_body, start = while_parts(equation, operands)

    def going(carry: list[Array]) -> Array:
        return call(parameters["cond_jaxpr"], *for_test, *carry)[0]

    def step(carry: list[Array]) -> list[Array]:
        return call(parameters["body_jaxpr"], *for_body, *carry)

    if not parameters["cond_jaxpr"].out_avals[0].ndim:
        return loops.while_loop(going, step, start)
    return loops.while_loop(lambda c: going(c).any(), lambda c: select(going(c), step(c), c), start)


def _scan(equation: core.JaxprEqn, operands: list[Array], call: Call) -> list[Array]:
    (start, end), parameters = scan_parts(equation), equation.params

    def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        outputs = call(parameters["jaxpr"], *operands[:start], *carry, *row)
        return outputs[: end - start], outputs[end - start :]

    options = {name: parameters[name] for name in ("length", "reverse", "unroll")}
    carry, rows = loops.scan(step, operands[start:end], operands[end:], **options)
    return [*carry, *rows]


def while_parts(equation: core.JaxprEqn, operands: Sequence[V]) -> tuple[list[V], list[V], list[V]]:
    """The constants of a loop's test, those of its body, and the carry."""
    body = equation.params["cond_nconsts"]
    carry = body + equation.params["body_nconsts"]
    return list(operands[:body]), list(operands[body:carry]), list(operands[carry:])


def scan_parts(equation: core.JaxprEqn) -> tuple[int, int]:
    """Where a scan's carry starts and ends among its operands. Shapes tell, in every version of JAX."""
    body = equation.params["jaxpr"]

    def unstacked(variables: Sequence[Atom], avals: Sequence[ShapedArray]) -> int:
        return sum(type_of(variable).ndim == aval.ndim for variable, aval in zip(variables, avals, strict=True))

    end = unstacked(equation.invars, body.in_avals)
    return end - unstacked(equation.outvars, body.out_avals), end


def is_program(parameter: object) -> TypeGuard[Program]:
    return isinstance(parameter, core.Jaxpr | core.ClosedJaxpr)


def map_programs(change: Callable[[Program], object], parameters: dict[str, object]) -> dict[str, object]:
    """An equation's parameters, with `change` applied to each jaxpr among them, open or closed."""

    def mapped(parameter: object) -> object:
        if isinstance(parameter, tuple) and any(map(is_program, parameter)):
            return getattr(type(parameter), "_make", tuple)(map(mapped, parameter))
        return change(parameter) if is_program(parameter) else parameter

    return {name: mapped(parameter) for name, parameter in parameters.items()}


def constants_of(program: Program) -> Iterator[object]:
    """Those of a jaxpr, and of the jitted functions that it calls."""
    yield from opened(program)[1]
    for equation in program.eqns:
        for parameter in filter(is_program, jax.tree.leaves(list(equation.params.values()))):
            yield from constants_of(parameter)


def with_own_constants(program: Program) -> Program:
    """A copy that shares no NumPy array with the user, who may change it, or with JAX's caches."""
    if not any(isinstance(constant, np.ndarray) for constant in constants_of(program)):
        return program
    copied = [e.replace(params=map_programs(with_own_constants, e.params)) for e in program.eqns]
    if not isinstance(program, core.ClosedJaxpr):
        return program.replace(eqns=copied)
    constants = [c.copy() if isinstance(c, np.ndarray) else c for c in program.consts]
    return core.ClosedJaxpr(program.jaxpr.replace(eqns=copied), constants)


def draws_partitionably(equation: core.JaxprEqn) -> bool:
    """The value that `jax.threefry_partitionable` had when it was traced, which decides its random bits."""
    with equation.ctx.manager:
        return jax.threefry_partitionable.value
