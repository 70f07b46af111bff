"""What shortens the wait for compiled code must not change a result."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jcopt import Problem, minimize, problems
from jcopt.engine import programs
from jcopt.problem import definition_of
from jcopt.xla.packing import Packing

pytestmark = pytest.mark.optimised
FLOAT = np.dtype(float)
MATRIX = np.arange(6.0).reshape(2, 3)


@pytest.mark.parametrize(
    ("formula", "smooth"),
    [
        (lambda x, a: jnp.sum((MATRIX @ x - a) ** 2) + jnp.prod(jnp.cos(x)) / jnp.sqrt(a), True),
        (lambda x, a: jnp.exp(jnp.stack(list(x))[::-1][1:]).mean() * jnp.where(a > 0, a, 1), True),
        (lambda x, a: a / x[0], False),
        (lambda x, a: x[0] ** -2, False),
        (lambda x, a: x[0] ** a, False),
        (lambda x, a: jnp.linalg.norm(x), False),
        (lambda x, a: jnp.where(x[0] > a, x[1], 0), False),
        (lambda x, a: jnp.asarray(MATRIX)[0, x[0].astype(int)], False),
        (lambda x, a: x[0].astype(np.float16), False),
        (lambda x, a: jax.lax.fori_loop(0, 2, lambda _, y: jnp.abs(y), x[0]), False),
    ],
)
def test_only_a_formula_that_is_smooth_everywhere_goes_unguarded(formula, smooth):
    assert definition_of(Problem(formula, -1, [1] * 3, args=(2.0,))).model(FLOAT).smooth is smooth
    assert definition_of(Problem(lambda x, a: x[0], -1, [1] * 3, eq=formula, args=(2.0,))).model(FLOAT).smooth is smooth


def test_steps_and_noise_are_not_smooth():
    assert not definition_of(Problem(lambda x: x[0], 0, 9, steps=1)).model(FLOAT).smooth
    assert (
        not definition_of(Problem(lambda x, key: x[0] + jax.random.uniform(key), 0, 1, noisy=True)).model(FLOAT).smooth
    )


def test_a_state_survives_packing():
    state = {"a": (MATRIX, np.int32(7), np.zeros((0, 2))), "b": np.array([True, False]), "c": np.float64(np.nan)}
    packing = Packing(jax.eval_shape(lambda: state))
    packed = jax.jit(packing.pack)(state)
    again, stack = jax.jit(packing.unpack)(packed), packing.views({k: np.stack([v, v]) for k, v in packed.items()})
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a[1], b, strict=True), stack, state)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), again, state)


def test_evolution_is_compiled_when_first_needed_and_gives_the_same_bits(compilations):
    problem, options = problems.get("g08"), {"seeds": 3, "budget": 20_000}
    programs._programs.cache_clear()
    minimize(problem, target=0, **options)
    assert len(compilations) == 1
    late = minimize(problem, target=-1, **options)
    assert len(compilations) == 2 and (late.evaluations == 20_000).all()
    np.testing.assert_array_equal(late.x, minimize(problem, **options).x)


@pytest.mark.parametrize("formula", ["jnp.linalg.eigvalsh(jnp.diag(x))[-1]", "jnp.sum((TABLE * x[0]) ** 2) + x[1]"])
def test_a_second_process_runs_what_is_in_the_cache(python, tmp_path, formula):
    """LAPACK is loaded by tracing, and some versions of JAX cannot serialise a program with a large constant."""
    header = "import jcopt, jax.numpy as jnp, numpy as np\nTABLE = np.linspace(0, 1, 500)\n"
    (tmp_path / "mine.py").write_text(f"{header}problem = jcopt.Problem(lambda x: {formula}, 0, [1, 1])")
    for _ in range(3):
        out, err = python("-m", "jcopt", "run", "mine.py:problem", "--algorithm", "de", "--json").communicate()
        assert not err and json.loads(out)["best"] == pytest.approx(0, abs=1e-9)
