"""Identifies a traced program across processes."""

import hashlib
import re
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jax.extend import core

from jcopt.modelling.identity.fingerprint import fingerprint
from jcopt.xla.catalogue import COMPOSITE
from jcopt.xla.jaxprs import Atom, Program, draws_partitionably, is_program, map_programs, opened, written_out

Line = tuple[str, bool]  # its text, and whether it stands for an opaque Python object


def digest_of(program: object) -> tuple[str, bool]:
    """The digest of a jaxpr, and whether it holds Python objects that the digest cannot tell apart."""
    lines = list(_lines(program))
    return hashlib.sha256("\n".join(text for text, _ in lines).encode()).hexdigest(), any(flag for _, flag in lines)


def holds_python(equation: core.JaxprEqn) -> bool:
    """Whether its own parameters do, apart from the programs inside it."""
    own = list(map_programs(lambda _: None, equation.params).values())
    return equation.primitive.name == COMPOSITE or digest_of(own)[1]


def _program_lines(program: Program) -> Iterator[Line]:
    jaxpr, constants = opened(program)
    numbers: dict[core.Var, int] = {}

    def named(variables: Sequence[Atom]) -> Iterator[Line]:
        for variable in variables:
            if isinstance(variable, core.Literal):
                yield from _lines(np.asarray(variable.val))
            else:
                yield f"{numbers.setdefault(variable, len(numbers))} {variable.aval}", False

    yield from _lines(constants)
    yield from named([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield from named([*equation.invars, *equation.outvars])
        yield from _lines([equation.primitive.name, *sorted(equation.params.items())])
        if not draws_partitionably(equation):
            yield "other random bits", False
        if equation.primitive.name == COMPOSITE:
            yield "composite", True
            yield from _lines(written_out(equation))
    yield from named(jaxpr.outvars)


def _lines(part: object) -> Iterator[Line]:
    if is_program(part):
        yield from _program_lines(part)
    elif isinstance(part, list | tuple):
        yield f"({len(part)}", False
        for item in part:
            yield from _lines(item)
    elif isinstance(part, np.ndarray | jax.Array) and not isinstance(part, jax.core.Tracer):
        yield fingerprint(part), False
    elif (callable(part) and not isinstance(part, type)) or hasattr(part, "call_wrapped"):
        yield type(part).__name__, not (isinstance(part, jax.sharding.Mesh) and part.empty)  # which every `jit` holds
    else:
        text = repr(part)
        yield re.sub(r"0x[0-9a-f]+", "", text), "0x" in text or "..." in text
