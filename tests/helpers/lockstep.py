"""Counts what a batch of runs executes in sequence under `vmap`, which is what a GPU waits for.

Rounds are passes of loops whose length depends on data: after each, a GPU's host must wait for the device. Steps are
array operations, one after another, before fusion. Both are counts, and hold on any hardware.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

import jcopt
from jcopt.xla.catalogue import FINAL_CALLS
from jcopt.xla.jaxprs import bind, interpret, scan_parts

RUNS = 64
ROUND = np.array([1.0, 0.0])
FREE = {"broadcast_in_dim", "reshape", "squeeze", "convert_element_type", "stop_gradient", "optimization_barrier"}
Counted = tuple[Sequence[Any], Array]


def measure(algorithm: str, name: str, budget: int) -> dict[str, float]:
    """The rounds and steps for 1,000 evaluations of each of 64 runs."""
    with jax.enable_x64(True):
        run = jax.vmap(lambda key: jcopt.solve(jcopt.problems.get(name), algorithm, key, budget=budget).evaluations)
        (used,), counts = sequential_work(run, jax.random.split(jax.random.PRNGKey(0), RUNS))
        rounds, steps = (1000 * counts / used.mean()).tolist()
    return {"rounds": rounds, "steps": steps}


def sequential_work(function: Any, *arguments: Any) -> Counted:
    """The outputs of `function`, and its [rounds, steps]."""
    closed = jax.make_jaxpr(function)(*arguments)
    return jax.jit(lambda *inputs: _call(closed, inputs))(*arguments)


def _call(closed: Any, inputs: Sequence[Any]) -> Counted:
    total, plain = jnp.zeros(2), 0

    def apply(equation: core.JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        nonlocal total, plain
        name, parameters = equation.primitive.name, equation.params
        if name not in FINAL_CALLS and name not in RULES:
            plain += name not in FREE
            return bind(equation, operands)
        if name in RULES:
            outputs, count = RULES[name](equation, operands)
        else:
            outputs, count = _call(parameters[FINAL_CALLS[name]], operands)
        total += count
        return outputs

    outputs = interpret(getattr(closed, "jaxpr", closed), [*getattr(closed, "consts", ()), *inputs], apply)
    return outputs, total + np.array([0.0, plain])


def _while(equation: core.JaxprEqn, inputs: list[Any]) -> Counted:
    parameters = equation.params
    a, b = parameters["cond_nconsts"], parameters["cond_nconsts"] + parameters["body_nconsts"]

    def going(carry: Sequence[Any]) -> Array:
        return jnp.asarray(_call(parameters["cond_jaxpr"], [*inputs[:a], *carry])[0][0])

    def body(state: Counted) -> Counted:
        (carry, count), lanes = state, going(state[0])
        new, more = _call(parameters["body_jaxpr"], [*inputs[a:b], *carry])
        masks = [lax.broadcast_in_dim(lanes, jnp.shape(old), tuple(range(lanes.ndim))) for old in carry]
        return list(map(lax.select, masks, new, carry)) if lanes.ndim else new, count + more + ROUND

    start: Counted = inputs[b:], jnp.zeros(2)
    return lax.while_loop(lambda state: going(state[0]).any(), body, start)


def _scan(equation: core.JaxprEqn, inputs: list[Any]) -> Counted:
    parameters = equation.params
    a, b = scan_parts(equation)

    def body(state: Counted, row: list[Any]) -> tuple[Counted, Sequence[Any]]:
        outputs, more = _call(parameters["jaxpr"], [*inputs[:a], *state[0], *row])
        return (outputs[: b - a], state[1] + more), outputs[b - a :]

    start: Counted = inputs[a:b], jnp.zeros(2)
    (carry, count), rows = lax.scan(body, start, inputs[b:], parameters["length"], parameters["reverse"])
    return [*carry, *rows], count


def _cond(equation: core.JaxprEqn, inputs: list[Any]) -> Counted:
    parameters = equation.params
    branches = parameters["branches"]
    if platforms := parameters.get("branches_platforms"):
        return _call(next(b for b, p in zip(branches, platforms, strict=True) if p is None or "cuda" in p), inputs[1:])
    outputs, count = lax.switch(inputs[0], [lambda *given, b=b: _call(b, given) for b in branches], *inputs[1:])
    return outputs, count + ROUND


RULES = {"while": _while, "scan": _scan, "cond": _cond}
