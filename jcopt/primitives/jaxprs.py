"""Reading and replaying traced programs."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jax.extend import core

Rule = Callable[[core.JaxprEqn, list[Any]], Sequence[Any]]


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Every equation, with those of the loops, branches and calls inside."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def operations(jaxpr: core.Jaxpr) -> set[str]:
    return {equation.primitive.name for equation in equations(jaxpr)}


def interpret(jaxpr: core.Jaxpr, inputs: Sequence[Any], rule: Rule) -> list[Any]:
    """The outputs of `jaxpr`, with `rule` applying each equation. `inputs` starts with its constants."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, core.Literal) else values[variable]

    for equation in jaxpr.eqns:
        outputs = rule(equation, [read(variable) for variable in equation.invars])
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def bind(equation: core.JaxprEqn, operands: Sequence[Any], **changes: Any) -> Sequence[Any]:
    """Applies one equation as it stands, or with some parameters changed."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*operands, **primitive.get_bind_params(equation.params | changes))
    return outputs if primitive.multiple_results else [outputs]


def scan_parts(equation: Any) -> tuple[int, int]:
    """Where a scan's carry starts and ends among its operands. Shapes tell, in every version of JAX."""
    body = equation.params["jaxpr"]

    def unstacked(variables: Sequence[Any], avals: Sequence[Any]) -> int:
        return sum(variable.aval.ndim == aval.ndim for variable, aval in zip(variables, avals, strict=True))

    end = unstacked(equation.invars, body.in_avals)
    return end - unstacked(equation.outvars, body.out_avals), end
