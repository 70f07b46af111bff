"""The CEC 2017 constrained suite C01..C28 (Wu, Mallipeddi and Suganthan), as in the organisers' C code of 2024.

Each problem is a function of z = x - o, for a shift o of its own. C02 and C05 also rotate z in their constraints, and
C21..C28 are C12..C19 of a rotated z. Older copies of the C code differ in C09's equality, and leave the absolute
value out of C15 and C24. Nothing is feasible in C17, since at most one of its signs can be positive, or in C19, whose
first inequality is positive everywhere.
"""

import functools
from collections.abc import Callable
from math import e, exp, pi
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt import Problem

from . import cec2017_data
from .benchmark import Benchmark, suite_problem
from .terms import griewank, root, times

Formula = Callable[[Array], Any]

DIMS = (10, 30, 50, 100)


class Definition(NamedTuple):
    """Minimise f(z) subject to g(z) <= 0 and h(z) = 0, with every |x| at most `bound`."""

    bound: float
    f: Formula
    g: Formula | None = None
    h: Formula | None = None


def _schwefel(u: Array) -> Array:
    """Schwefel's problem 1.2: the squares of the partial sums."""
    return jnp.sum(times(u, np.tri(len(u)).T) ** 2)


def _rastrigin(u: Array) -> Array:
    return jnp.sum(u**2 - 10 * jnp.cos(2 * pi * u) + 10)


def _rosenbrock(u: Array) -> Array:
    return jnp.sum(100 * (u[:-1] ** 2 - u[1:]) ** 2 + (u[:-1] - 1) ** 2)


def _gaps(u: Array) -> Array:
    return jnp.sum((u[:-1] - u[1:]) ** 2)


def _wide_waves(u: Array) -> Array:
    return jnp.sum(u**2 - 5000 * jnp.cos(0.1 * pi * u) - 4000)


def _ball(u: Array) -> Array:
    return jnp.sum(u**2) - 100 * len(u)


def _taxicab(u: Array) -> Array:
    return jnp.sum(jnp.abs(u))


def c01() -> Definition:
    return Definition(100, _schwefel, g=_wide_waves)


def c02(rotate: Formula) -> Definition:
    return Definition(100, _schwefel, g=lambda z: _wide_waves(rotate(z)))


def c03() -> Definition:
    return Definition(100, _schwefel, g=_wide_waves, h=lambda z: -jnp.sum(z * jnp.sin(0.1 * pi * z)))


def c04() -> Definition:
    return Definition(10, _rastrigin, g=lambda z: [-jnp.sum(z * jnp.sin(2 * z)), jnp.sum(z * jnp.sin(z))])


def c05(rotate_1: Formula, rotate_2: Formula) -> Definition:
    def g(z: Array) -> list[Array]:
        return [jnp.sum(y**2 - 50 * jnp.cos(2 * pi * y) - 40) for y in (rotate_1(z), rotate_2(z))]

    return Definition(10, _rosenbrock, g)


def c06() -> Definition:
    def h(z: Array) -> list[Array]:
        root_sines = jnp.sum(z * jnp.sin(2 * root(jnp.abs(z))))
        return [
            -jnp.sum(z * jnp.sin(z)),
            jnp.sum(z * jnp.sin(pi * z)),
            -jnp.sum(z * jnp.cos(z)),
            jnp.sum(z * jnp.cos(pi * z)),
            root_sines,
            -root_sines,
        ]

    return Definition(20, _rastrigin, h=h)


def c07() -> Definition:
    def h(z: Array) -> list[Array]:
        total = jnp.sum(z - 100 * jnp.cos(0.5 * z) + 100)
        return [total, -total]

    return Definition(50, lambda z: jnp.sum(z * jnp.sin(z)), h=h)


def c08() -> Definition:
    return Definition(100, jnp.max, h=lambda z: [_schwefel(z[::2]), _schwefel(z[1::2])])


def c09() -> Definition:
    def h(z: Array) -> Array:
        odd = z[::2]
        return jnp.sum((odd[:-1] ** 2 - odd[1:]) ** 2)

    return Definition(10, jnp.max, g=lambda z: jnp.prod(z[1::2]), h=h)


def c10() -> Definition:
    return Definition(100, jnp.max, h=lambda z: [_schwefel(z), _gaps(z)])


def c11() -> Definition:
    return Definition(100, jnp.sum, g=jnp.prod, h=_gaps)


def c12() -> Definition:
    return Definition(100, _rastrigin, g=lambda z: [4 - _taxicab(z), jnp.sum(z**2) - 4])


def c13() -> Definition:
    return Definition(100, _rosenbrock, g=lambda z: [_rastrigin(z) - 100, jnp.sum(z) - 2 * len(z), 5 - jnp.sum(z)])


def c14() -> Definition:
    def ackley(z: Array) -> Array:
        return -20 * jnp.exp(-0.2 * root(jnp.mean(z**2))) + 20 - jnp.exp(jnp.mean(jnp.cos(2 * pi * z))) + e

    return Definition(100, ackley, g=lambda z: jnp.sum(z[1:] ** 2) + 1 - jnp.abs(z[0]), h=lambda z: jnp.sum(z**2) - 4)


def c15() -> Definition:
    def f(z: Array) -> Array:
        return jnp.max(jnp.abs(z))

    return Definition(100, f, g=_ball, h=lambda z: jnp.cos(f(z)) + jnp.sin(f(z)))


def c16() -> Definition:
    def h(z: Array) -> Array:
        wave = jnp.cos(_taxicab(z)) + jnp.sin(_taxicab(z))
        return wave**2 - jnp.exp(wave) - 1 + e

    return Definition(100, _taxicab, g=_ball, h=h)


def c17() -> Definition:
    def g(z: Array) -> Array:
        return 1 - jnp.sum(jnp.sign(jnp.abs(z) - (jnp.sum(z**2) - z**2) - 1))

    return Definition(100, griewank, g, h=lambda z: jnp.sum(z**2) - 4 * len(z))


def c18() -> Definition:
    def f(z: Array) -> Array:
        return _rastrigin(jnp.where(jnp.abs(z) < 0.5, z, lax.round(2 * z) / 2))  # ties go away from 0, as in C

    def h(z: Array) -> Array:
        return jnp.sum(100 * (z[:-1] ** 2 - z[1:]) ** 2) + jnp.prod(jnp.sin((z - 1) * pi) ** 2)

    return Definition(100, f, g=lambda z: [1 - _taxicab(z), _ball(z)], h=h)


def c19() -> Definition:
    def g(z: Array) -> list[Array]:
        D, radii = len(z), root(z[:-1] ** 2 + z[1:] ** 2)
        return [jnp.sum(-10 * jnp.exp(-0.2 * radii)) + (D - 1) * 10 / exp(-5), jnp.sum(jnp.sin(2 * z) ** 2) - 0.5 * D]

    return Definition(50, lambda z: jnp.sum(root(jnp.abs(z)) + 2 * jnp.sin(z**3)), g)


def c20() -> Definition:
    def schaffer(z: Array) -> Array:
        radii = root(z**2 + jnp.roll(z, -1) ** 2)
        return jnp.sum(0.5 + (jnp.sin(radii) ** 2 - 0.5) / (1 + 0.001 * radii) ** 2)

    def g(z: Array) -> list[Array]:
        cosine = jnp.cos(jnp.sum(z))
        return [cosine**2 - 0.25 * cosine - 0.125, jnp.exp(cosine) - exp(0.25)]

    return Definition(100, schaffer, g)


def _rotated(define: Callable[[], Definition]) -> Callable[[Formula], Definition]:
    return lambda rotate: _composed(define(), rotate)


def _composed(definition: Definition, inner: Formula) -> Definition:
    def after_inner(formula: Formula) -> Formula:
        return lambda u: formula(inner(u))

    bound, f, g, h = definition
    return Definition(bound, after_inner(f), g and after_inner(g), h and after_inner(h))


_DEFINITIONS: tuple[Callable[..., Definition], ...] = (
    *(c01, c02, c03, c04, c05, c06, c07, c08, c09, c10, c11, c12, c13, c14, c15, c16, c17, c18, c19, c20),
    *map(_rotated, (c12, c13, c14, c15, c16, c17, c18, c19)),
)
_MATRICES = {2: ["M"], 5: ["M1", "M2"]} | {number: ["M"] for number in range(21, 29)}


def _read(number: int, D: int, data: cec2017_data.Location | None) -> Problem:
    """The files are read on every call, so that the problem is never that of older ones."""
    source = cec2017_data.locate(data)
    shift = cec2017_data.shift(source, number, D)
    matrices = [cec2017_data.matrix(source, name, number, D) for name in _MATRICES.get(number, [])]
    return _build(number, D, shift.tobytes(), *(matrix.tobytes() for matrix in matrices))


@functools.cache
def _build(number: int, D: int, shift: bytes, *matrices: bytes) -> Problem:
    """As bytes, the constants key the cache and give each trace an array of its own, as `constants.load` does."""

    def rotation(matrix: bytes) -> Formula:
        return lambda z: times(z, np.frombuffer(matrix).reshape(D, D).T)

    of_z = _DEFINITIONS[number - 1](*map(rotation, matrices))
    bound, f, g, h = _composed(of_z, lambda x: x - np.frombuffer(shift))
    return suite_problem(f, [-bound] * D, [bound] * D, ineq=g, eq=h)


BENCHMARKS = {
    f"C{number:02}": Benchmark(functools.partial(_read, number), dims=DIMS)
    for number in range(1, len(_DEFINITIONS) + 1)
}
