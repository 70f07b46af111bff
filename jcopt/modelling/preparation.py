"""Turns what a user gave into the `Model` that solvers receive."""

import contextlib
import dataclasses
import functools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jcopt.modelling.black_box import BlackBoxForm, CalledBack, Columns, Host
from jcopt.modelling.identity.cache_keys import hashable
from jcopt.modelling.identity.description import describe
from jcopt.modelling.identity.fingerprint import fingerprint
from jcopt.modelling.input.box import Box
from jcopt.modelling.input.functions import OBJECTIVES, Functions
from jcopt.modelling.model import Model, Tolerances
from jcopt.modelling.tracing.partition import leaf_rules, partition
from jcopt.modelling.tracing.tracer import Trace, trace
from jcopt.xla.arrays import Array, PyTree, is_traced, shape_of

MOST_PROBES = 100


class Preparer:
    """One problem's functions, traced for each precision and each form of its `args`, and again after a change."""

    def __init__(self, functions: Functions) -> None:
        self.functions = functions
        self._prepared: dict[Hashable, Trace] = {}
        self._called_back: dict[Hashable, tuple[CalledBack, Columns]] = {}
        self._sample: tuple[int, tuple[Any, ...]] | None = None
        self._several: Preparer | None = None
        self.prepared_call: Any = None  # of the last call on the host

    def __reduce__(self) -> tuple[object, ...]:
        return Preparer, (self.functions,)

    @functools.cached_property
    def identity(self) -> tuple[Hashable, ...]:
        """What the functions are, and were when first asked, for the user's own `jit` of a function of a `Problem`."""
        functions = self.functions
        objects = tuple(map(hashable, (functions.objective, *functions.ineq, *functions.eq)))
        flags = tuple(value for name, value in vars(functions).items() if name not in ("objective", "ineq", "eq"))
        sample, self._sample = self._sample, None
        return objects, len(functions.ineq), flags, None if functions.black_box else self._behaviour(sample)

    def flattening(self, n: int, args: tuple[PyTree, ...]) -> "Preparer":
        """Itself, with what it would need to work out its `identity`."""
        if "identity" not in vars(self):
            self._sample = n, args
        return self

    def _behaviour(self, sample: tuple[int, tuple[Any, ...]] | None) -> Any:
        """A description misses what the functions read from outside Python's objects, so they are traced as well."""
        with contextlib.suppress(Exception), jax.disable_jit(False):  # such as args that are stacked for `vmap`
            assert sample is not None
            x = jax.ShapeDtypeStruct(sample[:1], jnp.result_type(float))
            formula, constants, *_ = trace(self.functions, x, sample[1], swept=False)
            return describe(functions=self.functions).digest, formula.digest, formula.rules, fingerprint(constants)
        return object()  # equal to no other problem's

    def with_several_objectives(self) -> "Preparer":
        self._several = self._several or Preparer(dataclasses.replace(self.functions, combination=OBJECTIVES))
        return self._several

    def twin(self) -> "Preparer":
        """One that equals this, for a copy of the problem with other arrays."""
        twin = Preparer(self.functions)
        twin.identity = self.identity
        return twin

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Preparer) and self.identity == other.identity

    def forget_if_stale(self) -> None:
        """A trace holds the globals, attributes and closed-over arrays that the functions read, as they were."""
        if stale := [signature for signature, made in list(self._prepared.items()) if made.watch.has_changed]:
            self._prepared = {signature: made for signature, made in self._prepared.items() if signature not in stale}
            self.prepared_call = None

    def traced(self, box: Box, args: tuple[PyTree, ...], tolerances: Tolerances, swept: bool = False) -> Model:
        x = jax.ShapeDtypeStruct(box.lower.shape, box.lower.dtype)

        def read(rule: Any) -> tuple[Any, tuple[Any, ...]]:
            arrays, skeleton = partition(args, x.dtype, rule)
            return (x, skeleton, tuple(map(shape_of, arrays))), arrays

        self.forget_if_stale()
        for signature, arrays in map(read, leaf_rules(swept) if self._prepared else ()):
            if known := self._prepared.get(signature):
                return Model.of(known.formula, box, self.functions.layout, tolerances, known.constants, arrays)
        made = trace(self.functions, x, args, swept)
        signature, arrays = read(made.traced_leaves)
        if not is_traced(made.constants):  # a tracer must not outlive its transformation
            self._prepared[signature] = made
        return Model.of(made.formula, box, self.functions.layout, tolerances, made.constants, arrays)

    def called_back(self, box: Box, args: tuple[PyTree, ...], tolerances: Tolerances, x0: Array | None) -> Model:
        """A black box inside the user's transformation. It is first called to learn its number of constraints."""
        arrays, skeleton = partition(args, box.lower.dtype, lambda _: False) if is_traced(args) else ((), None)
        if (signature := (box.lower.shape, box.lower.dtype)) not in self._called_back or skeleton:
            host = Host(self.functions, args, skeleton)
            if None in host.columns.shape:
                _probe(host, box, args, x0)
            self._called_back[signature] = CalledBack(**vars(host.columns.form()), host=host), host.columns
        function, columns = self._called_back[signature]
        return black_box_model(function, columns, box, tolerances, arrays)


def black_box_model(
    function: BlackBoxForm, columns: Columns, box: Box, tolerances: Tolerances, args: PyTree = ()
) -> Model:
    """A constraint that is to be kept has no tolerance."""
    model = Model.of(function, box, columns.functions.layout, tolerances, (), args)
    if not function.guarded:
        return model
    tolerant = np.pad(~columns.kept, (0, function.n_eq), constant_values=True)
    return dataclasses.replace(model, ceiling=model.ceiling * tolerant)


def _probe(host: Host, box: Box, args: tuple[PyTree, ...], x0: Array | None) -> None:
    if is_traced(args, box):
        raise ValueError(
            "a black box with constraints cannot have traced args or bounds, since it must be called once to "
            "learn their number: use minimize(..., sweep=...) for many values of args"
        )
    start = np.zeros_like(box.lower) if x0 is None or is_traced(x0) else x0
    ends = (np.asarray(box.lower), -1), (np.asarray(box.upper), 1)
    low, high = (np.where(np.isfinite(end), end, start + side) for end, side in ends)
    for x in [start, *low + np.random.default_rng(0).random((MOST_PROBES, len(start))) * (high - low)]:
        host.columns.learn(parts := host.parts(box.snap(x.astype(box.lower.dtype), np)[None])[0])
        if np.isfinite(host.columns.row(parts)).all():
            return
    raise ValueError(
        f"the black box failed at {MOST_PROBES} points, so its constraints cannot be counted: use minimize"
    )
