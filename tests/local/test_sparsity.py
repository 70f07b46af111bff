"""Patterns and coloured derivatives, against JAX's dense ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO

from jcopt import Problem
from jcopt.local.sparse.detection import dependence, patterns
from jcopt.local.sparse.structure import analyse
from jcopt.problem import definition_of

N = 60
RNG = np.random.default_rng(0)
I, J = RNG.integers(0, N, (2, 40))  # noqa: E741
BANDED = np.triu(np.tril(RNG.normal(size=(N, N)), 1), -1)
STORED = RNG.normal(size=40), np.stack([I, J], 1)


def stepped(x):
    def step(y, i):
        return x[i] ** 2, jnp.sin(y) * x[i + 1]

    return lax.scan(step, x[0], jnp.arange(N - 1))[1]


def iterated(x):
    return lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, jnp.sin(c[1])), (0, x))[1]


@jax.custom_jvp
def straight_through(x):
    return jnp.round(x)


straight_through.defjvp(lambda primals, tangents: (jnp.round(primals[0]), jnp.roll(tangents[0], 1)))

EXACT = {
    "slices": lambda x: jnp.diff(x**2)[::2] * jnp.flip(x)[:30],
    "indices": lambda x: x[I] * jnp.sin(x[J]),
    "indices in a table": lambda x: x[jnp.asarray(STORED[1] + 0.0)[:, 1].astype(int)] ** 2,
    "scatters": lambda x: [jnp.zeros(N).at[I].add(x[J] ** 2), jnp.exp(x).at[3:6].set(x[:3] * x[9])],
    "zeros of data": lambda x: jnp.tanh(BANDED @ x),
    "bcoo": lambda x: jnp.sin(BCOO(STORED, shape=(N, N)) @ x),
    "products": lambda x: jnp.einsum("bij,bkj->bik", x[:24].reshape(4, 2, 3), x[24:].reshape(4, 3, 3)).ravel(),
    "traced indices": lambda x: (x[:49].reshape(7, 7) ** 3)[jnp.triu_indices(7)],
    "convolution": lambda x: jnp.convolve(x, jnp.array([1.0, -2, 3]), "same") ** 2,
    "sums": lambda x: [jnp.exp(x.reshape(10, 6).sum(1)), jnp.pad(x[:5] ** 2, (2, 1)), (x @ x)[None]],
    "scan": stepped,
    "map": lambda x: lax.map(lambda pair: jnp.tile(jnp.sin(pair.prod()), 2), x.reshape(-1, 2)).ravel(),
    "while": iterated,
    "custom rule": straight_through,
    "special functions": lambda x: jnp.sinc(x) + jax.scipy.special.erf(x) * jnp.arcsin(x / 9) + jnp.exp2(x),
    "polynomial": lambda x: jnp.polyval(jnp.array([1.0, 2, 3]), x) + jnp.log2(1 + x**2),
    "interpolation": lambda x: jnp.interp(x, np.linspace(-9, 9, 5), np.arange(5.0) ** 2) * x,
}
BY_BRANCH = {
    "where": lambda x: jnp.where(x[:-2] > 0, x[1:-1] ** 2, x[2:] ** 3),
    "cond": lambda x: lax.cond(x[0] > 0, lambda: x[1:] ** 2, lambda: x[:-1] ** 3),
    "moving index": lambda x: [x[jnp.argmax(x[:4]) * 9][None] ** 2, x**2],
    "no rule": lambda x: [jnp.linalg.solve(x[:4].reshape(2, 2) + 3 * jnp.eye(2), x[4:6]), jnp.sort(x[6:9]), x**2],
}


def model_of(constraints, **options):
    return definition_of(Problem(lambda x, *_: (x**4).sum(), -2, [2] * N, ineq=constraints, **options)).model(
        np.dtype(float)
    )


def dense_derivatives(model, samples):
    """At random points, with random multipliers."""
    points, weights = RNG.normal(size=(samples, N)), RNG.normal(size=(samples, 1 + len(model.floor)))

    def both(x, weights):
        values = lambda x: model.plain_values(x, None)  # noqa: E731
        return jax.jacfwd(values)(x), jax.jacfwd(jax.jacfwd(lambda x: weights @ values(x)))(x)

    return points, weights, *map(np.asarray, jax.jit(jax.vmap(both))(points, weights))


@pytest.mark.parametrize("name", [*EXACT, *BY_BRANCH])
def test_patterns_hold_every_entry_and_stay_sparse(name):
    model = model_of((EXACT | BY_BRANCH)[name])
    _, _, jacobians, hessians = dense_derivatives(model, 12)
    found, seen = patterns.jacobian_pattern(model.function, True).toarray(), (jacobians != 0).any(0)
    assert (found >= seen).all() and found.sum() <= seen.sum() + (0 if name in EXACT else N)
    program = patterns.hessian_program(model.function)
    assert (program is None) == (name == "while")
    if program is not None:
        found, seen = patterns.hessian_pattern(model.function, program).toarray(), (hessians != 0).any(0)
        assert (found >= seen).all() and (name == "moving index" or found.sum() <= seen.sum() + 2 * N)


@jax.custom_vjp
def reverse_only(x):
    return x[1:] ** 2 * x[:-1]


reverse_only.defvjp(
    lambda x: (x[1:] ** 2 * x[:-1], x),
    lambda x, g: (jnp.pad(2 * g * x[1:] * x[:-1], (1, 0)) + jnp.pad(g * x[1:] ** 2, (0, 1)),),
)


@pytest.mark.parametrize(
    ("constraints", "reference"),
    [
        (lambda x: [x[1:] * x[:-1] * x[7], (x @ x)[None]], None),
        (reverse_only, lambda x: x[1:] ** 2 * x[:-1]),
    ],
    ids=["a full row and column", "reverse only"],
)
def test_coloured_derivatives_take_few_passes(constraints, reference):
    model = model_of(constraints)
    structure, (x, weights, jacobian, hessian) = (
        analyse(model.function, N, True, True),
        (part[0] for part in dense_derivatives(model_of(reference or constraints), 1)),
    )

    @jax.jit
    def coloured(x, weights):
        values = lambda x: model.plain_values(x, None)  # noqa: E731
        (gradient, entries), system = structure.jacobian(values, x), structure.system
        first = jnp.vstack([gradient, system.jacobian.to_dense(entries)])
        return first, system.hessian.to_dense(structure.hessian(values, x, weights))

    for found, expected in zip(coloured(x, weights), (jacobian, hessian), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-11)
    assert structure.jacobian.passes <= 5 and structure.hessian.passes <= 5


def test_nothing_is_assumed_of_args():
    model = model_of(lambda x, matrix, places: [matrix @ x, x[places]], args=(BANDED, I))
    assert patterns.jacobian_pattern(model.function, True).toarray().all()


def test_formulas_with_other_indices_or_zeros_do_not_share_code():
    def formula(places, matrix):
        return model_of(lambda x: [x[places], matrix @ x]).function

    assert formula(I, BANDED) == formula(I.copy(), 2 * BANDED)
    assert formula(J, BANDED) != formula(I, BANDED) != formula(I, np.roll(BANDED, 1, 0))


def test_differences_see_through_comparisons():
    model = model_of(lambda x: jnp.where(x[1:] > 0, jnp.floor(x[:-1]), 0))
    expected = np.eye(N - 1, N, dtype=bool) | np.eye(N - 1, N, 1, dtype=bool)
    np.testing.assert_array_equal(patterns.jacobian_pattern(model.function, False).toarray()[1:], expected)


def test_an_operation_that_is_too_much_work_only_widens_the_pattern(monkeypatch):
    model = model_of(lambda x: jnp.sin(BANDED @ (BANDED @ x))[:3])
    exact = patterns.jacobian_pattern(model.function, True).toarray()
    monkeypatch.setattr(dependence, "MOST_WORK", 5 * N)
    wide = patterns.jacobian_pattern(model.function, True).toarray()
    assert (wide >= exact).all() and wide.sum() > exact.sum()


def through_a_ref(x):
    ref = jax.new_ref(jnp.zeros(N))
    ref[...] = (x - 1) ** 2
    return ref[...]


def through_a_ref_in_a_loop(x):
    ref = jax.new_ref(jnp.zeros(N))
    ref[...] = x**2
    return lax.fori_loop(0, 2, lambda _, total: total + ref[...], jnp.zeros(N))


@pytest.mark.parametrize("constraints", [through_a_ref, through_a_ref_in_a_loop])
@pytest.mark.parametrize("automatic", [True, False])
def test_what_passes_through_a_ref_counts_as_dense(constraints, automatic):
    assert patterns.jacobian_pattern(model_of(constraints).function, automatic) is None
