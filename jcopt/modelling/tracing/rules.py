"""Identifies the Python code that a formula holds: derivative rules and callbacks."""

import dataclasses
import hashlib
import uuid

from jax.extend import core

from jcopt.modelling.identity.cache_keys import hashable
from jcopt.modelling.identity.description import Description
from jcopt.modelling.identity.programs import digest_of, holds_python
from jcopt.modelling.tracing.formula import Formula
from jcopt.modelling.tracing.freshness import is_jaxs_own
from jcopt.xla.jaxprs import equations


def with_todays_rules(formula: Formula, source: Description) -> Formula:
    """A rule may read anything, so it counts by what it does when it is traced now, as well as by its code."""
    probe = dataclasses.replace(formula, rules=uuid.uuid4().hex)
    derivatives = probe.derivatives()
    # JAX's own rules read nothing, and the user's code would change the digest with every number in it.
    texts = [
        "" if _has_only_jaxs_rules(formula.jaxpr) else source.digest,
        *(digest_of(program)[0] for program in derivatives),
    ]
    found = (e for program in (formula.jaxpr, *(d.jaxpr for d in derivatives)) for e in equations(program))
    return dataclasses.replace(
        probe,
        rules=hashlib.sha256(" ".join(texts).encode()).hexdigest(),
        callbacks=tuple(hashable(e.params["callback"]) for e in found if "callback" in e.params),
    )


def _has_only_jaxs_rules(jaxpr: core.Jaxpr) -> bool:
    """Whether all the Python code in it is that of functions such as `jax.nn.relu`."""
    holders = filter(holds_python, equations(jaxpr))
    return all(e.primitive.name == "custom_jvp_call" and is_jaxs_own(e.params["call_jaxpr"]) for e in holders)
