"""Runs under `vmap`: what they wait for, and how much memory they ask for."""

import jax
import jax.numpy as jnp
import lockstep
import numpy as np
import pytest

import jcopt
from jcopt import Problem, minimize, problems
from jcopt.engine import programs, sizing
from jcopt.engine.back_ends.protocol import Size
from jcopt.engine.back_ends.xla import LockStep


@pytest.fixture
def side_by_side(monkeypatch):
    """Lanes go under vmap. The list gets each program that is compiled, with its width."""
    compiled, check_fit = [], LockStep.check_fit
    monkeypatch.setenv("JCOPT_BACK_END", "vmap")
    monkeypatch.setattr(LockStep, "check_fit", lambda self, *given: compiled.append(given) or check_fit(self, *given))
    programs._programs.cache_clear()
    yield compiled
    programs._programs.cache_clear()


def test_the_counter_counts_the_slowest_lane_and_no_round_for_a_fixed_length():
    def halvings(x):
        x = jax.lax.scan(lambda x, _: (2 * x, None), x, length=2)[0]
        return jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, x)

    (ends,), counts = lockstep.sequential_work(jax.vmap(halvings), jnp.array([1.0, 8.0]))
    assert ends.tolist() == [1, 1] and counts.tolist() == [5, 2 + 5]


@pytest.mark.parametrize(
    ("algorithm", "rounds", "steps"),
    [("icde", 50, 100_000), ("iwo-de-ring", 75, 90_000), ("meabc", 70, 55_000), ("hybrid", 100, 1_000_000)],
)
def test_rounds_and_steps_stay_under_their_ceilings(algorithm, rounds, steps):
    counts = lockstep.measure(algorithm, "g13", 3000)
    assert counts["rounds"] <= rounds and counts["steps"] <= steps


def test_a_large_fit_is_evaluated_in_chunks_and_its_lanes_fit_in_memory(side_by_side):
    rng = np.random.default_rng(0)
    features, weights = rng.normal(size=(100_000, 10)), rng.uniform(-1, 1, 10)
    problem = Problem(lambda w, a, y: jnp.mean((a @ w - y) ** 2), -2, [2] * 10, args=(features, features @ weights))
    result = minimize(problem, seeds=256, budget=12, cores=1)
    assert (result.evaluations == 12).all() and side_by_side[-1][0] >= 64
    assert side_by_side[-1][1].memory_analysis().temp_size_in_bytes < 2**30
    population = jax.jit(lambda key: jcopt.solve(problem, jcopt.DE(population=500), key, budget=500).fun)
    assert population.lower(jax.random.key(0)).compile().memory_analysis().temp_size_in_bytes < 2**26


def test_lanes_are_halved_when_the_compiler_or_the_device_says_so_and_runs_lose_nothing(side_by_side, monkeypatch):
    def run():
        return minimize(problems.get("g06").replace(), "de", seeds=1100, budget=500, cores=1)

    expected, ((widest, program),) = run(), side_by_side
    assert widest == 4096
    programs._programs.cache_clear()
    monkeypatch.setattr(LockStep, "size", lambda self, *_: Size(self.lanes, self.lanes))
    monkeypatch.setattr(sizing, "usable_bytes", lambda device: program.memory_analysis().temp_size_in_bytes // 2)
    calls, call = [], jax.stages.Compiled.__call__

    def run_out_at_the_second_call(self, *arguments):
        calls.extend(len(each.pause) for each in arguments if hasattr(each, "pause"))
        if len(calls) == 2:
            raise ValueError("RESOURCE_EXHAUSTED: Out of memory")
        return call(self, *arguments)

    monkeypatch.setattr(jax.stages.Compiled, "__call__", run_out_at_the_second_call)
    np.testing.assert_allclose(run().x, expected.x, rtol=1e-9)
    assert calls[0] < widest // 2 and calls[2] == calls[0] // 2


def test_empty_lanes_evaluate_and_differentiate_only_inside_the_box(side_by_side):
    seen = []

    def objective(x):
        jax.debug.callback(lambda x: seen.append(float(x[0])), x)
        return jnp.log(x[0] - 4) ** 2

    minimize(Problem(objective, 4.5, 9), "sqp", seeds=2, budget=6, cores=1)
    assert len(seen) > 256 and min(seen) >= 4.5


def test_float32_products_ask_for_full_precision_unless_the_user_has_chosen():
    def exported():
        problem = Problem(lambda x: jnp.sum((jnp.ones((3, 3)) @ x) ** 2), -1, [1] * 3)
        module = jax.jit(lambda x: jcopt.refine(problem, x).x).lower(jnp.ones(3)).as_text()
        return [line for line in module.splitlines() if "dot_general" in line]

    with jax.enable_x64(False):
        assert exported() and all("HIGHEST" in line for line in exported())
        with jax.default_matmul_precision("bfloat16"):
            assert not any("HIGHEST" in line for line in exported())
