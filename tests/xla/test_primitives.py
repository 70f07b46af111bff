"""Functions that hold a callback, a rule or a primitive that the analysis cannot see into."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse.linalg import spsolve

import jcopt
from jcopt import Problem, minimize
from jcopt.xla.compiling import kernel

MATRIX = np.array([[2.0, 1], [1, 3]])


@pytest.fixture(autouse=True)
def as_a_users_jax_starts():
    """x64 is off in every thread, XLA's included."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


def on_host(function, x):
    like = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jax.pure_callback(lambda x: function(np.asarray(x)), like, x, vmap_method="sequential")


@jax.custom_jvp
def doubled(x):
    return 2 * x


doubled.defjvps(lambda dx, _, x: dx * on_host(lambda x: 2 + 0 * x, x))


def by_linear_solve(x):
    def solve(_, b):
        return on_host(lambda b: np.linalg.solve(MATRIX, b), b)

    return lax.custom_linear_solve(lambda v: MATRIX @ v, x, solve, symmetric=True)


def by_root(a):
    def solve(_, guess):
        return on_host(np.cbrt, lax.stop_gradient(a))

    return lax.custom_root(lambda y: y**3 - a, jnp.ones_like(a), solve, lambda g, y: y / g(jnp.ones_like(y)))


def by_spsolve(x):
    return spsolve(MATRIX.ravel(), np.array([0, 1, 0, 1], np.int32), np.array([0, 2, 4], np.int32), x)


@pytest.mark.parametrize("function", [doubled, by_linear_solve, lambda x: by_root(x + 6) - 1, by_spsolve])
def test_a_hidden_callback_keeps_float64(function):
    problem = Problem(lambda x: ((function(x) - 1 / 3) ** 2).sum(), -5, [5, 5])
    best = minimize(problem, "sqp", seeds=2, budget=400).best
    assert best.fun < 1e-20 and problem.evaluate(best.x)[0] < 1e-20


def test_a_failed_equinox_check_fails_only_its_own_point_under_jit_and_vmap():
    def runs(objective):
        run = jax.vmap(lambda key: jcopt.solve(Problem(objective, -5, [5, 5]), "de", key, budget=200).x)
        return jax.jit(run)(jax.random.split(jax.random.key(0), 3))

    with pytest.warns(RuntimeWarning, match="count as failed: diverged"):
        checked = np.asarray(runs(lambda x: ((eqx.error_if(x, x[0] > 1, "diverged") - 3) ** 2).sum()))
    np.testing.assert_allclose(checked, runs(lambda x: jnp.where(x[0] > 1, jnp.nan, ((x - 3) ** 2).sum())), atol=1e-5)
    assert (checked[:, 0] <= 1).all()


@pytest.mark.parametrize("reverse", [False, True])
def test_a_rule_asks_for_full_precision_in_float32(reverse):
    matrix = MATRIX.astype(np.float32)
    energy = (jax.custom_vjp if reverse else jax.custom_jvp)(lambda x: x @ matrix @ x)
    if reverse:
        energy.defvjp(lambda x: (energy(x), x), lambda x, dy: (2 * dy * (matrix @ x),))
    else:
        energy.defjvps(lambda dx, _, x: 2 * dx @ matrix @ x)
    run = jax.jit(lambda x: jcopt.refine(Problem(energy, -5, [5, 5]), x).x)
    products = re.findall(
        r"stablehlo\.dot_general.*", jax.export.export(run, platforms=["cuda"])(jnp.ones(2)).mlir_module()
    )
    assert len(products) > 2 and all("HIGHEST" in product for product in products)


def test_an_exported_solve_serialises():
    problem = Problem(lambda v: -((v["a"] - 2) ** 2), variables={"a": jcopt.Real(-5, 5)}, maximize=True)
    run = jax.jit(lambda key: jcopt.solve(problem, "de", key, budget=500))
    stored = jax.export.export(run)(jax.random.PRNGKey(0)).serialize()
    assert abs(jax.export.deserialize(stored).call(jax.random.PRNGKey(0)).variables["a"] - 2) < 0.1


def test_xla_takes_the_single_kernel_and_a_refusal_warns_once(monkeypatch, recwarn):
    def compiled():
        function, x = lambda x: lax.while_loop(lambda y: y[0] < 9, lambda y: 2 * y, x), jnp.ones(2)
        program = kernel.Lowering(jax.devices()[0], function, x).compile()
        assert program(x)[0] == 16

    monkeypatch.setattr(kernel, "_refusals", iter(range(9)))
    compiled()
    assert not recwarn
    monkeypatch.setitem(kernel.KERNEL_OPTIONS[kernel.Optimisation.FULL], "xla_no_such_option", True)
    compiled()
    compiled()
    assert len([each for each in recwarn if "refused to compile the solver as one kernel" in str(each.message)]) == 1


def test_a_black_box_runs_where_jax_has_no_cpu_back_end(monkeypatch):
    devices = jax.local_devices()

    def only_the_default(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return devices

    monkeypatch.setattr(jax, "local_devices", only_the_default)
    result = minimize(Problem(lambda x: ((x - 2) ** 2).sum(), -5, [5, 5], black_box=True), "de", budget=500)
    np.testing.assert_allclose(result.best.x, 2, atol=0.4)
