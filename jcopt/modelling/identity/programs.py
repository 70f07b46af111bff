"""Identifies a traced program across processes."""

import hashlib
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jcopt.modelling.identity.fingerprint import fingerprint
from jcopt.xla.catalogue import COMPOSITE
from jcopt.xla.jaxprs import draws_partitionably, map_programs, written_out


def digest_of(program: Any) -> tuple[str, bool]:
    """The digest of a jaxpr, and whether it holds Python objects that the digest cannot tell apart."""
    lines = list(_lines(program))
    return hashlib.sha256("\n".join(text for text, _ in lines).encode()).hexdigest(), any(flag for _, flag in lines)


def holds_python(equation: core.JaxprEqn) -> bool:
    """Whether its own parameters do, apart from the programs inside it."""
    own = list(map_programs(lambda _: None, equation.params).values())
    return equation.primitive.name == COMPOSITE or digest_of(own)[1]


def _lines(part: Any) -> Iterator[tuple[str, bool]]:
    """Lines that identify a jaxpr across processes, each with whether it stands for an opaque Python object."""
    if hasattr(part, "eqns"):
        yield from _lines(list(getattr(part, "consts", ())))
        jaxpr = getattr(part, "jaxpr", part)
        numbers: dict[Any, int] = {}
        for variables, equation in [
            ([*jaxpr.constvars, *jaxpr.invars], None),
            *(([*equation.invars, *equation.outvars], equation) for equation in jaxpr.eqns),
            (jaxpr.outvars, None),
        ]:
            for variable in variables:
                if isinstance(variable, core.Literal):
                    yield from _lines(np.asarray(variable.val))
                else:
                    yield f"{numbers.setdefault(variable, len(numbers))} {variable.aval}", False
            if equation is not None:
                yield from _lines([equation.primitive.name, *sorted(equation.params.items())])
            if equation is not None and not draws_partitionably(equation):
                yield "other random bits", False
            if equation is not None and equation.primitive.name == COMPOSITE:
                yield "composite", True
                yield from _lines(written_out(equation))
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
