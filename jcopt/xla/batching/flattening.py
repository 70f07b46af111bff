"""Under `vmap`, turns a loop with loops inside it into one state machine (Dance et al., arXiv 2503.17405).

Nested loops make every seed wait for the slowest at every level. In the machine a trip gives each inner loop a few
passes, and a seed that needs more carries on at the next trip while the others move ahead. Results are the same.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend import core
from jax.interpreters import batching, mlir

from jcopt.xla import loops
from jcopt.xla.execution import in_teams
from jcopt.xla.jaxprs import bind, interpret, replay, scan_parts, type_of, while_parts

T = TypeVar("T")
TRIPS = 4  # between two tests of whether any seed goes on


def resumable_loop(going: Callable[[T], Array], body: Callable[[T], T], state: T, passes: int) -> T:
    """`lax.while_loop`, which gets so many `passes` a trip inside a `flat_loop`."""
    return loops.while_loop(lambda state: _mark.bind(going(state), passes=passes), body, state)


def flat_loop(going: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`, flattened under `vmap` at each `resumable_loop` in `body` that is in no `jit` or other `while`.

    `body` must have no side effects: a seed that waits runs the same code again. Where a loop of fixed length repeats a
    resumable one, the repeats get one pass each.
    """
    if in_teams():
        return loops.while_loop(going, body, state)
    leaves, structure = jax.tree.flatten(state)
    nest = jax.make_jaxpr(
        lambda *given: jax.tree.leaves(loops.while_loop(going, body, jax.tree.unflatten(structure, given)))
    )(*leaves)
    flat = jax.jit(lambda *inputs: interpret(nest.jaxpr, inputs, _flattened))

    @custom_vmap
    def loop(*inputs: Array) -> list[Array]:
        return interpret(nest.jaxpr, inputs, bind)

    @loop.def_vmap
    def _(size: int, batched: Sequence[bool], *inputs: Array) -> tuple[list[Array], list[bool]]:
        axes = tuple(0 if has_axis else None for has_axis in batched)
        return jax.vmap(flat, axes, axis_size=size)(*inputs), [True] * len(leaves)

    return jax.tree.unflatten(structure, loop(*nest.consts, *leaves))


_mark = core.Primitive("resumable")
_mark.def_impl(lambda flag, passes: flag)
_mark.def_abstract_eval(lambda flag, passes: flag)
batching.defvectorized(_mark)
mlir.register_lowering(_mark, lambda _, flag, passes: [flag])


class _Loop(NamedTuple):
    going: Callable[[list[Array]], Array]
    body: Callable[[list[Array]], list[Array]]
    start: list[Array]

    @staticmethod
    def of(equation: core.JaxprEqn, operands: list[Array]) -> "_Loop":
        going, body = (core.jaxpr_as_fun(equation.params[name]) for name in ("cond_jaxpr", "body_jaxpr"))
        for_test, for_body, carry = while_parts(equation, operands)
        start = [lax.convert_element_type(value, jnp.result_type(value)) for value in carry]  # no weak types
        return _Loop(lambda c: going(*for_test, *c)[0], lambda c: body(*for_body, *c), start)


class _Machine(NamedTuple):
    """Straight code needs no memory: from the same `state` and `carries`, each trip works it out again."""

    state: list[Array]  # of the outer loop, as it was when the present pass began
    carries: list[list[Array]]  # of the inner loops
    place: Array | np.int32  # twice the number of those that are finished, and one more once the next has begun


def _flattened(equation: core.JaxprEqn, operands: list[Array]) -> Sequence[Array]:
    if equation.primitive.name != "while":
        return bind(equation, operands)
    outer, body = _Loop.of(equation, operands), equation.params["body_jaxpr"]
    _, inputs, _ = while_parts(equation, operands)
    whole = jax.make_jaxpr(lambda *state: _written_out(body, [*inputs, *state], None, False))(*outer.start)

    def going(machine: _Machine) -> Array:
        return (machine.place > 0) | outer.going(machine.state)

    def trip(_: Array, machine: _Machine) -> _Machine:
        place = jnp.where(going(machine), machine.place, -1)
        carries = list[list[Array]]()

        def run(equation: core.JaxprEqn, operands: list[Array]) -> Sequence[Array]:
            nonlocal place
            if equation.primitive.name != "while":
                return bind(equation, operands)
            loop = _Loop.of(equation, operands)
            entry = np.int32(2 * len(carries))
            inside = (place == entry) | (place == entry + 1)
            carry = _choose(place == entry, loop.start, machine.carries[len(carries)])
            carries.append(_some_passes(loop, carry, inside, _passes(equation)))
            place = jnp.where(inside, entry + 2 - loop.going(carries[-1]), place)
            return carries[-1]

        results = replay(run, whole, *machine.state)
        ends = place == 2 * len(carries)
        return _Machine(_choose(ends, results, machine.state), carries, jnp.where(ends, 0, jnp.maximum(place, 0)))

    inner = [loop.outvars for loop in whole.eqns if loop.primitive.name == "while"]
    blank = [[jnp.zeros(type_of(variable).shape, type_of(variable).dtype) for variable in carry] for carry in inner]
    return loops.while_loop(
        going, functools.partial(loops.fori_loop, 0, TRIPS, trip), _Machine(outer.start, blank, np.int32(0))
    ).state


def _some_passes(loop: _Loop, carry: list[Array], inside: Array, passes: int) -> list[Array]:
    """A loop that is not resumable runs to its end."""
    if not passes:
        return loops.while_loop(lambda c: inside & loop.going(c), loop.body, carry)
    return loops.fori_loop(0, passes, lambda _, c: _choose(inside & loop.going(c), loop.body(c), c), carry)


def _written_out(closed: core.ClosedJaxpr, inputs: Sequence[Array], guard: Array | None, repeated: bool) -> list[Array]:
    """Applies a jaxpr so that the loops in its branches, and in its loops of fixed length, come to the top."""

    def run(equation: core.JaxprEqn, operands: list[Array]) -> Sequence[Array]:
        name, parameters = equation.primitive.name, equation.params
        if name == "cond" and len(parameters["branches"]) == 2 and not parameters.get("branches_platforms"):
            taken = operands[0] > 0
            guards = (wanted if guard is None else guard & wanted for wanted in (~taken, taken))
            no, yes = (
                _written_out(b, operands[1:], g, repeated) for b, g in zip(parameters["branches"], guards, strict=True)
            )
            return _choose(taken, yes, no)
        if name == "scan" and any(map(_passes, parameters["jaxpr"].eqns)):
            start, end = scan_parts(equation)
            if (end, end - start) == (len(operands), len(equation.outvars)):  # it has no rows of inputs or outputs
                for count in range(parameters["length"]):
                    operands[start:] = _written_out(parameters["jaxpr"], operands, guard, repeated or count > 0)
                return operands[start:]
        if name == "while":
            loop = _Loop.of(equation, operands)
            passes = min(_passes(equation), 1) if repeated else _passes(equation)
            going = loop.going if guard is None else lambda carry: guard & loop.going(carry)
            return resumable_loop(going, loop.body, loop.start, passes)
        return bind(equation, operands)

    return replay(run, closed, *inputs)


def _passes(equation: core.JaxprEqn) -> int:
    tests = equation.params["cond_jaxpr"].eqns if equation.primitive.name == "while" else []
    return next((test.params["passes"] for test in reversed(tests) if test.primitive is _mark), 0)


def _choose(condition: Array, chosen: Sequence[Array], others: Sequence[Array]) -> list[Array]:
    return [a if a is b else lax.select(condition, a, b) for a, b in zip(chosen, others, strict=True)]
