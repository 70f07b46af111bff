"""A new problem is never given an earlier one's answer: from JAX's memory, from compiled code or from a checkpoint."""

import dataclasses
import functools
import os
import sys
import threading
import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jcopt
from jcopt import Problem, minimize, refine
from jcopt.modelling.identity.description import describe
from jcopt.modelling.identity.programs import digest_of

SOURCE = """
import jax, jax.numpy as jnp, numpy as np

SHIFT, TABLE, OPTIONS = 0.0, np.zeros(2000), {"shift": 0.0}

class Plant:
    offset = 0.0
    def __init__(self): self.bias = 0.0
    def shift(self): return self.offset + self.bias

PLANT = Plant()

def body(total, _): return total + SHIFT / 2, None

@jax.jit
def helper(x): return x - TABLE[1000] - settings.GAIN

def on_host(x): return (np.asarray(x) - OPTIONS["shift"]).astype(x.dtype)

def make(closed, black_box, default):
    def objective(x, data, thing, frame, default=default):
        rest = closed + default + data[0] + thing.value + frame["y"].to_numpy()[1] + PLANT.shift()
        if black_box:
            return (on_host(x)[0] - SHIFT - TABLE[1000] - settings.GAIN - rest) ** 2
        x = jax.pure_callback(on_host, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims")
        return (helper(x)[0] - jax.lax.scan(body, 0.0, length=2)[0] - rest) ** 2
    return objective
"""


class World:
    """A problem whose optimum is the sum of many things, each of which a user can change."""

    def __init__(self, black_box):
        self.module, self.black_box, self.optimum = types.ModuleType("world"), black_box, 0.0
        self.module.settings = types.ModuleType("settings")
        self.module.settings.GAIN = 0.0
        exec(SOURCE, vars(self.module))
        self.closed, self.default, self.data = 0.0, 0.0, np.zeros(3)
        self.thing, self.frame = types.SimpleNamespace(value=0.0), pd.DataFrame({"y": np.zeros(200)})

    def change(self, what, by):
        module = self.module
        owner, name = {
            "global": (vars(module), "SHIFT"),
            "array in place": (module.TABLE, 1000),
            "callback's dict": (module.OPTIONS, "shift"),
            "other module": (vars(module.settings), "GAIN"),
            "attribute": (vars(module.PLANT), "bias"),
            "closure": (vars(self), "closed"),
            "default": (vars(self), "default"),
            "array in args": (self.data, 0),
            "object in args": (vars(self.thing), "value"),
        }.get(what, ({0: 0.0}, 0))
        owner[name] += by
        module.Plant.offset += by * (what == "class")
        self.frame.loc[1, "y"] += by * (what == "frame")
        self.optimum += by

    def problem(self):
        objective = self.module.make(self.closed, self.black_box, self.default)
        return Problem(objective, [-9], 9, args=(self.data, self.thing, self.frame), black_box=self.black_box)


CHANGES = [
    *("global", "array in place", "callback's dict", "other module", "attribute", "class"),
    *("closure", "default", "array in args", "object in args", "frame"),
]


@pytest.mark.parametrize("black_box", [False, True])
def test_changing_one_thing_at_a_time_never_gives_the_earlier_answer(black_box, tmp_path):
    rng, world, path = np.random.default_rng(11), World(black_box), tmp_path / "run"

    def solve(**options):
        return minimize(world.problem(), jcopt.DE(population=20), seeds=1, budget=800, **options).best.x[0]

    for what in rng.permutation(CHANGES):
        assert solve(checkpoint=path) == solve(checkpoint=path) == pytest.approx(world.optimum, abs=0.01), what
        world.change(what, rng.choice([-1, 1]) * rng.uniform(0.2, 0.7))
        with pytest.raises(ValueError, match="belongs to a call with a different problem"):
            solve(checkpoint=path)
        path.unlink()
    assert solve() == pytest.approx(world.optimum, abs=0.01)


def test_the_cache_on_disk_never_gives_the_earlier_answer(python, tmp_path):
    entries = []
    for centre in (0.25, 0.5):
        (tmp_path / "mine.py").write_text(f"import jcopt\np = jcopt.Problem(lambda x: (x[0] - {centre}) ** 2, 0, 1)")
        out, err = python("-B", "-m", "jcopt", "run", "mine.py:p", "--algorithm", "de").communicate()
        assert f"best x                 {centre}\n" in out, err
        entries.append({path.name: path.stat().st_ino for path in tmp_path.rglob("*.entry")})
    assert entries[0] and entries[1] == entries[0]  # so the second process has run the first one's code


@pytest.mark.parametrize("reverse", [False, True])
def test_a_new_problem_sees_todays_derivative_rule(reverse):
    square = (jax.custom_vjp if reverse else jax.custom_jvp)(lambda x: x**2)
    for slope in (2.0, 6.0):
        if reverse:
            square.defvjp(lambda x: (x**2, x), lambda x, dy, k=slope: (k * x * dy,))
        else:
            square.defjvp(lambda xs, dxs, k=slope: (xs[0] ** 2, k * xs[0] * dxs[0]))
        result = refine(Problem(lambda x: square(x[0]), 0, 9, ineq=lambda x: 1 - x), [1.0])
        assert result.multipliers[0] == pytest.approx(slope)


def test_the_users_own_jit_tells_problems_apart():
    run = jax.jit(lambda problem: problem.evaluate(jnp.zeros(1))[0])

    def objective(x, weight):
        return weight * (x[0] - centre) ** 2

    for centre in (1.0, 3.0):
        assert run(Problem(objective, -5, 5, args=(2.0,))) == 2 * centre**2


def test_new_arrays_in_args_neither_trace_the_solver_nor_compile(compilations):
    chex.clear_trace_counter()

    class Counted(jcopt.DE):
        step = chex.assert_max_traces(lambda *arguments: jcopt.DE.step(*arguments), n=1)

    def objective(x, centre, count):
        return jax.nn.relu(jnp.sum((x - centre) ** 2) * count)

    for centre in (1.0, 2.0, 3.0):
        problem = Problem(objective, [-9] * 2, 9, args=(np.full(2, centre), int(centre)))
        np.testing.assert_allclose(minimize(problem, Counted(), budget=5000).best.x, centre, atol=1e-3)
    assert len(compilations) == 1


SIZE = 3


@jax.jit
def sample(key):
    return jax.random.uniform(key, (SIZE, 1))


class Sampler:
    def init(self, task, key, ledger):
        return (), task.evaluate(ledger, sample(key))[1]

    def step(self, task, key, state, ledger):
        return state, ledger


def test_an_algorithm_sees_todays_globals(monkeypatch):
    algorithm, problem = Sampler(), Problem(lambda x: x[0], 0, 1)
    for size in (3, 5):
        monkeypatch.setattr(sys.modules[__name__], "SIZE", size)
        assert (minimize(problem, algorithm, budget=100).evaluations == size).all()
        assert jcopt.solve(problem, algorithm, jax.random.key(0), budget=100).evaluations == size


@dataclasses.dataclass(slots=True)
class Slotted:
    value: float


def cyclic(value):
    items = [value]
    items.append(items)
    return items


@pytest.mark.parametrize(
    "make",
    [
        optax.adam,
        Slotted,
        cyclic,
        lambda v: functools.partial(np.multiply, v),
        lambda v: pd.DataFrame({"name": ["a"] * 999 + [str(v)]}),
        lambda v: pd.Series([1.0], index=[v]),
        lambda v: np.ma.array([1, 2], mask=[v > 1, False]),
        lambda v: np.array([{"deep": v}], object),
        lambda v: jax.random.key(int(v)),
        lambda v: np.random.default_rng(int(v)),
        lambda v: jax.jit(lambda x: x * v),
        lambda v: {(1, 2): {v}},
        lambda v: Problem(lambda x: x[0] * v, 0, 1),
    ],
)
def test_a_description_follows_content_and_not_identity(make):
    first, again, other = (describe(value=make(v)) for v in (1.0, 1.0, 2.0))
    assert first.certain and first.digest == again.digest != other.digest


def test_what_cannot_be_read_is_equal_to_nothing():
    lock = threading.Lock()
    assert not describe(value=lock).certain and describe(value=lock).digest != describe(value=lock).digest


class Environment:
    def __getitem__(self, name):
        return float(os.environ[name])


def hidden():
    return Environment()["CENTRE"]


def hidden_body(total, _):
    return total + hidden(), None


@pytest.mark.parametrize(
    "objective",
    [
        jax.checkpoint(lambda x: x[0] + hidden()),
        jax.jit(lambda x: x[0] + hidden()),
        jax.jit(lambda x: x[0] + hidden(), inline=True),
        lambda x: jax.lax.scan(hidden_body, x[0], length=1)[0],
    ],
    ids=["checkpoint", "jit", "inline", "scan"],
)
def test_a_new_problem_sees_what_no_description_can(objective, monkeypatch):
    under_jit = jax.jit(lambda problem: problem.evaluate(jnp.zeros(1))[0])
    for centre in (1, 2, 3):
        monkeypatch.setenv("CENTRE", str(centre))
        assert Problem(objective, -5, 5).evaluate(np.zeros(1))[0] == under_jit(Problem(objective, -5, 5)) == centre


@pytest.mark.parametrize("reverse", [False, True])
def test_a_new_problem_sees_what_a_derivative_rule_reads(reverse, monkeypatch):
    square, slope = (jax.custom_vjp if reverse else jax.custom_jvp)(lambda x: x**2), jax.jit(lambda x: hidden() * x)
    if reverse:
        square.defvjp(lambda x: (x**2, x), lambda x, dy: (slope(x) * dy,))
    else:
        square.defjvps(lambda dx, _, x: slope(x) * dx)
    for factor in (2, 6):
        monkeypatch.setenv("CENTRE", str(factor))
        result = refine(Problem(lambda x: square(x[0]), 0, 9, ineq=lambda x: 1 - x), [1.0])
        assert result.multipliers[0] == pytest.approx(factor)


def test_the_traces_that_jax_keeps_are_not_altered():
    table, made = np.arange(2.0), []
    helper = jax.jit(lambda x: x @ table)
    Problem(lambda x: made.append(helper.trace(x).jaxpr) or helper(x), 0, [1, 1]).evaluate(np.ones(2))
    assert all(np.shares_memory(constant, table) for constant in made[-1].consts) and made[-1].consts


def test_a_jitted_helper_stays_compiled_for_a_user_of_float64():
    table, traces = np.arange(2.0), []
    helper = jax.jit(lambda x: traces.append(1) or x @ table)
    helper(jnp.ones(2))
    Problem(helper, 0, [1, 1]).evaluate(np.ones(2))
    traces.clear()
    assert helper(jnp.ones(2)) == 1 and not traces


def test_the_digest_of_a_program_follows_the_setting_that_chooses_its_random_bits():
    def digest(partitionable):
        with jax.threefry_partitionable(partitionable):
            return digest_of(jax.make_jaxpr(lambda key: jax.random.bits(key, (4,)))(jax.random.key(0)))[0]

    assert digest(True) == digest(True) != digest(False)
