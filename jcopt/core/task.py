"""What an algorithm is given."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core import budget
from jcopt.core.budget import Ledger, Rules
from jcopt.core.points import Points, score
from jcopt.core.speculation import Speculator
from jcopt.core.traits import Traits
from jcopt.modelling import replay_log
from jcopt.modelling.model import Model
from jcopt.modelling.tracing.formula import Formula
from jcopt.primitives import random
from jcopt.xla.arrays import check_shape
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import put
from jcopt.xla.inlining import traced_once

T = TypeVar("T")


class Task:
    """One run's view of a problem: its box, its constraints' tolerances, and counted evaluation.

    Attributes:
        n: the number of variables.
        lower, upper, steps: the bounds, and each variable's step or 0.
        continuous: which variables have no step and are not fixed.
        floor, ceiling: constraint i holds where floor[i] <= values[1 + i] <= ceiling[i].
        reliability: the share of draws on which each inequality is to hold, or None.
        budget: the most evaluations that the run may take.
        traits: what kind of problem it is.
        start: the first point that the run evaluates, if one was given.
        known: of a black box, points that were evaluated outside the run.
        extent: where it is set, distances are measured by it and not by the box.
        function: the traced functions, or the shape of a black box; for analyses such as sparsity.
        quantities: which variables are logarithms or relaxable, and the sizes of a catalogue's options.
    """

    def __init__(self, model: Model, rules: Rules, key: Array, start: Array | None = None) -> None:
        self._model, self._rules = model, rules
        self._search_key, self._noise_key = random.split(key)
        self.lower, self.upper, steps = model.box
        self.steps = jnp.zeros_like(self.lower) if steps is None else steps
        self.continuous = model.box.continuous
        self.floor, self.ceiling = model.floor, model.ceiling
        self.reliability = model.reliability
        self.n = len(self.lower)
        self.budget = rules.budget
        self.traits = Traits(model, rules.allowance)
        self.start = start
        self.known = None if model.replay_log is None else model.replay_log.known
        self.extent: Array | None = None
        self.function = model.function
        self.quantities = model.quantities

    @property
    def differentiable(self) -> bool:
        """Whether JAX can differentiate the functions, in at least one of its modes."""
        return self.function.differentiable

    def adjusted(self, **limits: object) -> "Task":
        """A view with another `lower`, `upper`, `floor`, `ceiling` or `continuous`. Points are scored as before."""
        if unknown := sorted(limits.keys() - vars(self).keys()):
            raise TypeError(f"adjusted takes lower, upper, floor, ceiling or continuous, not {unknown[0]!r}")
        view = copy.copy(self)
        vars(view).update(limits)
        return view

    def relaxing(self, variables: Array | None) -> "Task":
        """A view in which those of the `variables` that are relaxable have no steps. No answer lies between."""
        if variables is None or self.quantities.relaxable is None:
            return self
        box = self._model.box._replace(steps=jnp.where(variables & self.quantities.relaxable, 0, self.steps))
        model = dataclasses.replace(self._model, box=box)
        return self.adjusted(_model=model, steps=box.steps, continuous=self.continuous | box.continuous)

    def key(self, ledger: Ledger) -> Array:
        """A key that is new after every evaluation."""
        return random.fold_in(self._search_key, ledger.clock)

    def sample(self, key: Array, size: int) -> Array:
        """`size` points, uniform in the box."""
        return random.in_box(key, self.lower, self.upper, size)

    def snap(self, x: Array) -> Array:
        """The point that `evaluate` would move `x` to."""
        return self._model.box.snap(x)

    def persevere(self, ledger: Ledger, times: int, condition: Array | bool) -> Ledger:
        """Lets a run without a budget go on for at least so many `times` as long as it usually would."""
        return budget.persevere(ledger, self._rules, times, condition)

    def reserving(self, evaluations: Array) -> "Task":
        """A view whose budget and patience are so many `evaluations` less."""
        rules = self._rules._replace(budget=self.budget - evaluations, patience=self._rules.patience - evaluations)
        return self.adjusted(_rules=rules, budget=rules.budget)

    def ending_at(self, evaluations: Array) -> "Task":
        """A view for the first stage of a run, which has no target and ends at so many `evaluations`."""
        no_target = jnp.full_like(self._rules.target, -jnp.inf)
        rules = self._rules._replace(budget=evaluations, patience=evaluations, target=no_target)
        return self.adjusted(_rules=rules, budget=evaluations)

    @property
    def patience(self) -> Array:
        """The evaluations that a run takes unless gains prolong it: its budget, if it was given one."""
        return jnp.minimum(self._rules.budget, self._rules.patience)

    def score(self, x: Array, values: Array) -> Points:
        """The point, or points, with these values of (f, g, h)."""
        return score(self._model, x, values, jnp.array(True))

    def recommend(self, ledger: Ledger, estimate: Points, error: Array, gains: Array) -> Ledger:
        """For a ledger that has an `error`: makes an `estimate` the point that the run would return."""
        return budget.recommend(ledger, self._rules, estimate, error, gains)

    def speculator(self) -> Speculator:
        """For working out points before they are counted, where the traits say that they are `cheap`."""
        return Speculator(self._model, self._rules)

    def violations(self, points: Points) -> Array:
        """How far each constraint of each point is past its tolerance."""
        return self._model.violations(points.values)

    def evaluate(self, ledger: Ledger, x: Array, wanted: Array | None = None) -> tuple[Points, Ledger]:
        """Evaluates one point or a stack, after moving it into the box and onto the grid.

        Slots that are not `wanted`, or that the budget cannot pay for, are not counted and come back as the worst.
        """
        points, _, ledger = self._evaluate(ledger, x, wanted, components=False)
        return points, ledger

    def evaluate_components(
        self, ledger: Ledger, x: Array, wanted: Array | None = None
    ) -> tuple[Points, Array, Ledger]:
        """`evaluate`, which also gives the components of f: the residuals of a fit, or several objectives."""
        return self._evaluate(ledger, x, wanted, components=True)

    def _evaluate(self, ledger: Ledger, x: Array, wanted: Array | None, components: bool) -> tuple[Points, Any, Ledger]:
        if x.ndim not in (1, 2) or x.shape[-1] != self.n:
            raise ValueError(f"evaluate takes shape ({self.n},) or (points, {self.n}), not {x.shape}")
        if wanted is not None:
            check_shape(wanted := jnp.asarray(wanted), x.shape[:-1] if wanted.size > 1 else wanted.shape)
            wanted = jnp.broadcast_to(wanted, x.shape[:-1])
        x = x.astype(self.lower.dtype)
        if self.start is not None:
            first = jnp.where(ledger.clock == 0, self.start, x if x.ndim == 1 else x[0])
            x = first if x.ndim == 1 else put(x, 0, first)
        if ledger.request is not None:
            return _evaluate_from_log(self._model, self._rules, ledger, x, wanted, components)
        return _evaluate(self._model, self._rules, self._noise_key, ledger, x, wanted, components)

    def differentiate(
        self,
        ledger: Ledger,
        derivative: Callable[[Callable[[Array], Array]], T],
        order: int = 1,
        components: bool = False,
    ) -> tuple[T, Array, Ledger]:
        """`derivative` of the function x -> (f, g, h), and whether the run could pay.

        It is charged as n evaluations, or as n(n + 1)/2 if its `order` is 2. With `components`, those of f follow h.
        """
        if not self.differentiable:
            raise TypeError("this problem has no automatic derivatives: check task.differentiable first")
        key = _noise(self._noise_key, ledger.evaluations) if self.function.noisy else None
        paid, ledger = budget.charge(ledger, budget.derivative_cost(self.n, order))
        function = functools.partial(self._model.plain_values, key=key, components=components)
        assert isinstance(self.function, Formula)
        return self.function.differentiating(lambda: derivative(function)), paid, ledger

    @property
    def has_given_jacobian(self) -> bool:
        """Whether it is a black box that works out its own first derivatives."""
        return self._model.replay_log is not None and self._model.replay_log.jacobian is not None

    def given_jacobian(self, ledger: Ledger, x: Array) -> tuple[Array, Ledger]:
        """That of (f, g, h), with one row a variable. A step may ask for one, which costs only a clock tick."""
        given = self._model.replay_log and self._model.replay_log.jacobian
        assert given is not None
        request = replay_log.ask_for_jacobian(ledger.request, x, (given.x != x).any())
        ledger = ledger._replace(request=request, repeats=ledger.repeats + ~request.made)
        return jnp.where(request.made, 0, given.matrix), budget.stop(ledger, request.made)


def _noise(key: Array, number: Array) -> Array:
    return jax.random.wrap_key_data(random.fold_in(key, number), impl="threefry2x32")


def _apart(model: Model, outputs: Array, components: bool) -> tuple[Array, Array | None]:
    """(f, g, h), and the components of f if they are wanted."""
    end = 1 + len(model.floor)
    return outputs[..., :end], outputs[..., end:] if components else None


@traced_once(static_argnums=6)
def _evaluate(
    model: Model, rules: Rules, noise_key: Array, ledger: Ledger, x: Array, wanted: Array | None, components: bool
) -> tuple[Points, Array | None, Ledger]:
    # Without the barrier XLA may compute x twice, with different rounding, for the functions and for the ledger.
    x = computed_once(model.box.snap(x))
    numbers, counted = budget.number(ledger, wanted, x.shape[:-1])
    noise = _noise if x.ndim == 1 else jax.vmap(_noise, (None, 0))
    keys = noise(noise_key, numbers) if model.function.noisy else None
    values, parts = _apart(model, computed_once(model.values(x, counted, keys, components)), components)
    points = computed_once(score(model, x, values, counted))
    return points, parts, budget.record(ledger, model, rules, points, numbers, counted)


@traced_once(static_argnums=5)
def _evaluate_from_log(
    model: Model, rules: Rules, ledger: Ledger, x: Array, wanted: Array | None, components: bool
) -> tuple[Points, Array | None, Ledger]:
    stack = computed_once(model.box.snap(jnp.atleast_2d(x)))
    wanted = jnp.ones(len(stack), bool) if wanted is None else wanted.reshape(-1)
    assert model.replay_log is not None
    rows, outputs, marks = replay_log.look_up(model.replay_log, ledger.clock, wanted, components)
    repeated = marks == replay_log.REPEATED
    numbers, _ = budget.number(ledger, wanted & ~repeated, wanted.shape)
    affordable = wanted & (numbers + repeated <= ledger.limit) & ~ledger.request.made
    known = affordable & (marks != replay_log.MISSING)
    values, parts = _apart(model, jnp.where(known[:, None], outputs, jnp.nan), components)
    points = computed_once(score(model, stack, values, known))
    request = replay_log.ask(ledger.request, stack, rows, affordable & ~known)
    ledger = budget.record(ledger, model, rules, points, numbers, known & ~repeated)
    ledger = ledger._replace(request=request, repeats=ledger.repeats + (known & repeated).sum(dtype=np.int32))
    points, parts = (points, parts) if x.ndim == 2 else jax.tree.map(lambda leaf: leaf[0], (points, parts))
    return points, parts, budget.stop(ledger, request.made)
