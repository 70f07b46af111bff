"""The rules that hold for every algorithm."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jcopt
from jcopt import Status
from jcopt.algorithms.registry import ALGORITHMS

pytestmark = pytest.mark.optimised
SEARCHES = {name: configuration() for name, configuration in ALGORITHMS.items()} | {
    f"memetic-{search}": jcopt.Memetic(search, refiner, min_generations=3, patience=1)
    for search, refiner in [("iwo-de-ring", "sqp"), ("icde", "sqp"), ("de", jcopt.ProjectedGradient(max_iterations=30))]
}
NAMED = pytest.mark.parametrize("name", ALGORITHMS)
EVERY = pytest.mark.parametrize("name", SEARCHES)
STEPS = np.array([0, 0, 0.25, 0])
BUDGET, CHECKPOINTS = 1237, [1, 7, 100, 101, 555, 1237, 5000]


def formulas(xp):
    """A bowl with a region of NaN, under one inequality and one wide equality, all moved and scaled by `data`."""

    def unit(x, data):
        return (x - data["origin"]) / data["span"]

    def objective(x, data):
        u = unit(x, data)
        return data["scale"] * (xp.sum((u - data["centre"]) ** 2) + xp.where(u[0] < data["hole"], xp.nan, 0))

    return {
        "objective": objective,
        "ineq": lambda x, data: unit(x, data)[0] * unit(x, data)[1] - 0.3,
        "eq": lambda x, data: unit(x, data)[1] + unit(x, data)[2] / 3 - 0.7,
        "eq_tol": 0.05,
        "steps": STEPS,
    }


TRACED = formulas(jnp)


def instance(seed):
    rng = np.random.default_rng(seed)
    span = np.where(STEPS > 0, rng.uniform(1, 50, 4), 10.0 ** rng.uniform(-6, 6, 4))
    origin = span * rng.uniform(-3, 3, 4)
    data = {"origin": origin, "span": span, "centre": rng.uniform(0.3, 1.2, 4), "hole": rng.uniform(0, 0.4)}
    upper = origin + span * [1, 1, 1, seed % 2]  # the last variable is fixed in every other instance
    return {"lower": origin, "upper": upper, "args": (data | {"scale": 10.0 ** rng.uniform(-9, 9)},)}


def rank(problem, f, g, h):
    if not np.isfinite([f, *g, *h]).all():
        return np.inf, np.inf
    return np.maximum(g - problem.ineq_tol, 0).sum() + np.maximum(np.abs(h) - problem.eq_tol, 0).sum(), f


@EVERY
def test_counts_box_grid_start_best_history_and_target_against_a_log_of_every_call(name, unoptimised):
    log, plain = [], formulas(np)

    def objective(x, data):
        log.append(x)
        return plain["objective"](x, data)

    recorded = jcopt.Problem(**(plain | instance(0) | {"objective": objective}), black_box=True)
    silent = jcopt.Problem(**plain, **instance(0), black_box=True)
    for seed in range(3):
        log.clear()
        problem, oracle = recorded.replace(**instance(seed)), silent.replace(**instance(seed))
        target = 0.6 * problem.args[0]["scale"]
        options = {"budget": BUDGET, "history": CHECKPOINTS, "target": target, "stop_at_target": False}
        x0 = None if seed else np.where(STEPS > 0, np.ceil(problem.lower), (problem.lower + problem.upper) / 2)
        result = jcopt.minimize(problem, SEARCHES[name], seeds=[seed], x0=x0, **options)[0]
        x = np.array(log)
        assert x0 is None or (x[0] == x0).all()
        assert len(x) == result.evaluations == BUDGET
        assert (problem.lower <= x).all() and (x <= problem.upper).all()
        assert (x[:, 2] % 0.25 == 0).all()
        ranks = [rank(oracle, *oracle.evaluate(point)) for point in x]
        assert (result.violation, result.fun) == pytest.approx(min(ranks), rel=1e-12, abs=0)
        assert rank(oracle, *oracle.evaluate(result.x)) == min(ranks)
        for place, count in enumerate(CHECKPOINTS):
            assert rank(oracle, *oracle.evaluate(result.history.x[place])) == min(ranks[:count])
        hits = [number for number, (violation, f) in enumerate(ranks, 1) if violation == 0 and f <= target]
        assert result.evaluations_to_target == (hits[0] if hits else -1)


def run(name, problem=None, **options):
    problem = problem or jcopt.Problem(**TRACED, **instance(1))
    return jcopt.minimize(problem, name, **({"seeds": 6, "budget": 6000} | options))


def assert_same(a, b):
    for field in ("x", "fun", "violation", "evaluations"):
        np.testing.assert_array_equal(getattr(a, field), getattr(b, field))


@NAMED
def test_a_seeds_bits_depend_on_nothing_else_and_nothing_recompiles(name, compilations):
    plain = run(name)
    compilations.clear()
    assert_same(plain, run(name.upper(), seeds=[0, 1, 2, 3, 4, 5], cores=1))
    assert_same(plain[np.array([5, 0])], run(name, seeds=[5, 0], cores=3))
    assert_same(plain, run(name, seeds=70)[:6])
    assert len({row.tobytes() for row in run(name, budget=210).x}) > 1
    # Neither the optimum nor a target that only records has any effect on the search.
    told = jcopt.Problem(**TRACED, **instance(1), optimum=-1.0)
    target = plain.fun.max() * 1.5
    recording = run(name, told, target=target, stop_at_target=False)
    assert_same(plain, recording)
    stopped = run(name, target=target)
    np.testing.assert_array_equal(stopped.evaluations_to_target, recording.evaluations_to_target)
    assert (stopped.status == Status.TARGET).all() and (plain.status == Status.BUDGET).all()
    assert (stopped.evaluations_to_target <= stopped.evaluations).all()
    assert (stopped.evaluations < stopped.evaluations_to_target + 210).all()
    run(name, jcopt.Problem(**TRACED, **instance(3)))
    assert compilations == []


@NAMED
@pytest.mark.parametrize("seed", range(2, 8))
def test_fun_and_feasible_are_true_of_x_to_the_last_bit_on_random_problems(name, seed):
    problem = jcopt.Problem(**TRACED, **instance(seed))
    result = run(name, problem, budget=20_000 + seed)
    assert (result.evaluations == 20_000 + seed).all()
    assert result.feasible.all()
    assert (
        (problem.lower <= result.x).all() and (result.x <= problem.upper).all() and (result.x[:, 2] % 0.25 == 0).all()
    )
    for row in result:
        assert rank(problem, *map(np.asarray, problem.evaluate(row.x))) == (0, row.fun)


def disc(weight):
    """The optimum is -sqrt(1 + weight^2)."""
    return jcopt.Problem(
        lambda x, w: x[0] + w * x[1], [-2, -2], [2, 2], ineq=lambda x, w: x[0] ** 2 + x[1] ** 2 - 1, args=(weight,)
    )


def solve_disc(algorithm, key, weight):
    return jcopt.solve(disc(weight), algorithm, key, budget=6000)


@EVERY
def test_runs_under_jit_and_vmap_without_callbacks_and_exports_for_cuda(name, unoptimised):
    keys, weights = jax.random.split(jax.random.key(0), 3), jnp.array([0.5, 1.0, 2.0])
    batched = jax.jit(jax.vmap(functools.partial(solve_disc, SEARCHES[name])))
    module = jax.export.export(batched, platforms=["cuda"])(keys, weights).mlir_module()
    assert "custom_call" not in module and "inlineable" not in module
    result = batched.lower(keys, weights).compile(unoptimised)(keys, weights)
    assert result.x.shape == (3, 2) and result.feasible.all() and (result.evaluations == 6000).all()
    precise = name in ("hybrid", "mcea", "memetic-icde", "memetic-iwo-de-ring")
    np.testing.assert_allclose(result.fun, -np.hypot(1, weights), atol=1e-8 if precise else 0.05)


@pytest.mark.parametrize("name", ["hybrid", "icde", "meabc"])
def test_float32(name, request):
    if name != "hybrid":
        request.getfixturevalue("unoptimised")
    result = jcopt.minimize(disc(1.0), name, budget=6000, dtype="float32")
    assert result.x.dtype == result.fun.dtype == np.float32 and result.feasible.all()
    np.testing.assert_allclose(result.fun, -np.sqrt(2), atol=1e-4 if name == "hybrid" else 0.05)


@EVERY
def test_traces_in_float32_under_strict_promotion(name):
    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"):
        result = jax.eval_shape(functools.partial(solve_disc, SEARCHES[name]), jax.random.key(0), 1.0)
    assert result.x.dtype == result.fun.dtype == np.float32
