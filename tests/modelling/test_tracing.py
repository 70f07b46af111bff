"""Any function that runs under JAX works, with whatever users put in `args`."""

import dataclasses
import enum
import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from jax.experimental.ode import odeint

import jcopt
from jcopt import Problem, minimize, refine
from jcopt.problem import definition_of

TIMES = np.linspace(0, 5, 11)


@pytest.fixture(autouse=True)
def as_a_users_jax_starts():
    """x64 is off in every thread, XLA's included."""
    jax.config.update("jax_enable_x64", False)
    with jax.numpy_rank_promotion("allow"):
        yield
    jax.config.update("jax_enable_x64", True)


@dataclasses.dataclass
class Settings:
    centre: np.ndarray
    power: int = 2


class Norm(enum.Enum):
    SQUARE = 2


@pytest.mark.parametrize(
    ("objective", "args"),
    [
        (lambda x, n: sum(x[i] for i in range(n)), (2,)),
        (lambda x, shape, w: (w * x.reshape(shape)).sum(), ((np.int64(1), 2), np.ones(2))),
        (lambda x, key, n: x.sum() + 0 * jax.random.normal(key, (n,)).sum(), (jax.random.key(1), 3)),
        (lambda x, key: x.sum() + 0 * jax.random.normal(key), (jax.random.PRNGKey(1),)),
        (lambda x, name, on: x.sum() if name == "sum" and on is True else 0.0, ("sum", True)),
        (lambda x, w: math.sqrt(w) * x.sum() / 2 if w > 0 else 0.0, (4.0,)),
        (lambda x, mask: 3 * x[mask].sum(), (np.array([True, False]),)),
        (lambda x, frame: x @ frame["w"].to_numpy(), (pd.DataFrame({"w": [1.0, 1.0], "label": ["a", "b"]}),)),
        (lambda x, series: x @ series.values, (pd.Series([1.0, 1.0]),)),
        (lambda x, s: ((x - s.centre) ** s.power).sum() - 2, (Settings(np.zeros(2)),)),
        (lambda x, norm, act, none: act(x).sum() * norm.value / 2, (Norm.SQUARE, jnp.abs, None)),
    ],
)
def test_args_take_what_jax_users_put_there(objective, args):
    assert Problem(objective, 0, [9, 9], args=args).evaluate(np.array([1.0, 2.0]))[0] == 3


def test_a_size_and_a_key_serve_in_a_run_and_a_sweep():
    def objective(x, key, count):
        return jnp.mean((x[0] - jax.random.normal(key, (count,), np.float32)) ** 2)

    keys = jax.random.split(jax.random.key(0), 3)
    means = [jax.random.normal(key, (5,)).mean() for key in keys]
    problem = Problem(objective, -5, 5, args=(keys[0], 5))
    np.testing.assert_allclose(minimize(problem, "de", budget=2000).best.x, means[0], atol=1e-4)
    np.testing.assert_allclose(minimize(problem, "de", budget=2000, sweep=(keys, 5)).best.x[:, 0], means, atol=1e-4)


def test_an_object_in_args_that_is_changed_between_calls():
    settings = Settings(np.zeros(1))
    problem = Problem(lambda x, s: ((x - s.centre) ** 2).sum(), -5, 5, args=(settings,))
    for settings.centre[0] in (1.0, 2.0):
        assert problem.evaluate(np.zeros(1))[0] == settings.centre[0] ** 2


def by_diffrax(p, **options):
    term, control = diffrax.ODETerm(lambda t, y, k: -k * y), diffrax.PIDController(rtol=1e-7, atol=1e-9)
    options |= {"saveat": diffrax.SaveAt(ts=TIMES), "stepsize_controller": control}
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 5, 0.1, p[0], p[1], **options).ys


@jax.custom_vjp
def reverse_exp(x):
    return jnp.exp(x)


reverse_exp.defvjp(lambda x: (jnp.exp(x),) * 2, lambda y, dy: (y * dy,))


def series_exp(x):
    def add(state):
        k, term, total = state
        return k + 1, term * -x / k, total + term * -x / k

    return 1 / lax.while_loop(lambda s: jnp.abs(s[1]).max() > 1e-17, add, (1, jnp.ones_like(x), jnp.ones_like(x)))[2]


def by_eig(p):
    values, vectors = jnp.linalg.eig(jnp.array([[-p[1], 0], [1, -9.0]]))
    return (
        p[0] * jnp.einsum("j,tj,j->t", vectors[0], jnp.exp(TIMES[:, None] * values), jnp.linalg.inv(vectors)[:, 0]).real
    )


def by_callback(p, dtype=None, **options):
    shape = jax.ShapeDtypeStruct(TIMES.shape, dtype or p.dtype)
    return jax.pure_callback(lambda p: np.asarray(p)[0] * np.exp(-np.asarray(p)[1] * TIMES), shape, p, **options)


DECAYS = {
    "odeint": (lambda p: odeint(lambda y, t, k: -k * y, p[0], TIMES, p[1]), "reverse"),
    "custom_vjp": (lambda p: p[0] * reverse_exp(-p[1] * TIMES), "reverse"),
    "while_loop": (lambda p: p[0] * series_exp(-p[1] * TIMES), "forward"),
    "eig": (by_eig, "finite"),
    "callback": (by_callback, "finite"),
    "callback in a loop": (lambda p: lax.map(by_callback, p[None])[0], "finite"),
    "float32 callback": (lambda p: by_callback(p, np.float32, vmap_method="sequential"), "finite"),
}


def fit(model):
    return Problem(lambda p: jnp.sum((model(p) - 2 * np.exp(-0.7 * TIMES)) ** 2), [0.1, 0.01], [5, 5])


@pytest.mark.parametrize("name", DECAYS)
def test_a_fit_takes_the_derivatives_that_its_function_supports(name):
    model, mode = DECAYS[name]
    result = minimize(fit(model), seeds=2, budget=300)
    np.testing.assert_allclose(result.best.x, [2, 0.7], atol=1e-5)
    assert result.derivatives == mode and mode in str(result)
    assert fit(model).evaluate(result.best.x)[0] == pytest.approx(result.best.fun, abs=1e-15)


def test_a_fit_with_diffrax_goes_on_where_the_solver_runs_out_of_steps():
    with pytest.warns(RuntimeWarning, match="count as failed: The maximum number of solver steps"):
        result = minimize(fit(lambda p: by_diffrax(p, max_steps=30)), x0=[5, 5], seeds=2, budget=300)
    np.testing.assert_allclose(result.best.x, [2, 0.7], atol=1e-5)
    assert result.derivatives == "reverse"


def test_the_cheaper_mode_is_chosen_and_a_gradient_falls_back_on_forward_mode():
    def looped(x):
        return lax.scan(lambda total, v: (total + (v - 1) ** 2, None), 0.0, x)[0]

    modes = [definition_of(Problem(looped, 0, [2] * n)).model(np.dtype("float32")).function.mode() for n in (3, 12)]
    assert modes == ["forward", "reverse"]
    result = refine(
        Problem(lambda x: jnp.sum((series_exp(-x) - 0.5) ** 2), 0, [2] * 9), np.ones(9), "projected-gradient"
    )
    assert result.derivatives == "forward" and np.allclose(result.x, np.log(2), atol=1e-3)


@pytest.mark.parametrize("kind", ["scan", "convolution", "branch", "while"])
def test_float32_constants_do_not_cost_float64_accuracy(kind):
    one, kernel = jnp.ones(3), jnp.array([[[0.0, 2.0, 0.0]]])
    doubled = {
        "scan": lambda x: lax.scan(lambda y, _: (y + jax.nn.relu(x), None), 0 * one, length=2)[0],
        "convolution": lambda x: lax.conv(x[None, None], kernel, (1,), "SAME")[0, 0],
        "branch": lambda x: lax.cond(x[0] > 9, lambda: one, lambda: 2 * x),
        "while": lambda x: lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] + x), (0, 0 * one))[1],
    }[kind]
    aim = np.array([0.1, 0.2, 1 / 3])
    result = minimize(Problem(lambda x: jnp.sum((doubled(x) - aim) ** 2), 0, [1] * 3), "sqp", seeds=1)
    np.testing.assert_allclose(result.best.x, aim / 2, rtol=1e-10)


def test_a_function_may_vmap_a_loop_whose_rows_end_at_different_times():
    def root(a):
        return lax.while_loop(lambda y: abs(y * y - a) > 1e-12 * a, lambda y: (y + a / y) / 2, a + 1.0)

    problem = Problem(lambda x: jnp.sum((jax.vmap(root)(x) - np.array([1.5, 40])) ** 2), 1, [9, 4000])
    np.testing.assert_allclose(minimize(problem, "sqp").best.x, [2.25, 1600], rtol=1e-7)


def test_data_that_jax_holds_in_float32_keeps_its_digits_and_the_users_function_stays_compiled():
    chosen, centre, traces = np.array([1, 0]), np.array([0.1, 0.2]), []
    own = jax.jit(lambda x: traces.append(x.dtype) or jnp.sum((x[chosen] - centre) ** 2))
    own(jnp.zeros(2))
    assert Problem(own, 0, [1, 1]).evaluate(np.array([0.2, 0.1]))[0] == 0
    traces.clear()
    assert own(jnp.zeros(2)) == pytest.approx(0.05) and traces == []


def test_the_users_jitted_function_still_runs_in_float32_afterwards():
    centre = np.array([0.1, 0.2])
    own = jax.jit(lambda x: jnp.sum((x - centre) ** 2))
    assert own(minimize(Problem(own, 0, [1, 1]), jcopt.DE(), budget=3000).best.x) < 1e-9


def test_an_error_of_the_functions_own_is_raised_as_itself():
    with pytest.raises(KeyError, match="missing"):
        minimize(Problem(lambda x, n, table: x[:n].sum() * table["missing"], 0, [1, 1], args=(1, {})))


def test_large_solves_are_not_batched_on_a_cpu_where_the_batch_would_hang():
    def batches(size):
        problem = Problem(lambda x: jnp.linalg.solve(jnp.diag(jnp.resize(x, size)), jnp.ones(size)).sum(), 1, [2, 2])
        run = jax.jit(lambda key: jcopt.solve(problem, jcopt.DE(population=12), key, budget=40).fun)
        lines = run.lower(jax.random.key(0)).as_text().splitlines()
        return any(f"12x{size}x{size}" in line for line in lines if "getrf" in line)

    assert batches(11) and not batches(66)
