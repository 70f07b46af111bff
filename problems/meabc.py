"""The test set of Bansal, Sharma, Arya and Nagar, "Memetic search in artificial bee colony algorithm" (2013).

f1..f20 are unconstrained, in the standard forms of Ali, Khompatraporn and Zabinsky (2005); f12..f17 take their shifts
from CEC 2005. E1..E4 are a Lennard-Jones cluster, an FM sound wave, a spring and a welded beam.

f18's tolerance is below the rounding error of f, so success depends on the order of operations. f20's `optimum` is the
minimum inside the box; the paper's, 0.4e-4, needs x2 = 15.16. E1's tolerance is inferred from the paper's mean errors.
"""

from collections.abc import Callable
from math import e, pi

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt import Problem

from . import constants
from .benchmark import Benchmark, suite_problem
from .engineering import beam_cost, beam_limits
from .terms import griewank, indices, root, rosenbrock, times


def zakharov(x: Array) -> Array:
    s = jnp.sum(indices(x) / 2 * x)
    return jnp.sum(x**2) + s**2 + s**4


def salomon(x: Array) -> Array:
    r = root(jnp.sum(x**2))
    return 1 - jnp.cos(2 * pi * r) + 0.1 * r


def different_powers(x: Array) -> Array:
    """The sum of |x_i|^(i + 1), by repeated squaring, which costs far less than a `pow` for each variable."""
    exponents = np.arange(2, len(x) + 2)
    square, power = jnp.abs(x), jnp.ones_like(x)
    for bit in range(int(exponents[-1]).bit_length()):
        power = jnp.where(exponents & (1 << bit) > 0, power * square, power)
        square = square**2
    return jnp.sum(power)


def noisy_quartic(x: Array, *, key: Array) -> Array:
    return jnp.sum(indices(x) * x**4) + jax.random.uniform(key, dtype=x.dtype)


def inverted_cosine_wave(x: Array) -> Array:
    q = x[:-1] ** 2 + x[1:] ** 2 + 0.5 * x[:-1] * x[1:]
    return -jnp.sum(jnp.exp(-q / 8) * jnp.cos(4 * root(q)))


def neumaier3(x: Array) -> Array:
    return jnp.sum((x - 1) ** 2) - jnp.sum(x[1:] * x[:-1])


def levy_montalvo1(x: Array) -> Array:
    y = 1 + (x + 1) / 4
    waves = 10 * jnp.sin(pi * y) ** 2
    return pi / len(x) * (waves[0] + jnp.sum((y[:-1] - 1) ** 2 * (1 + waves[1:])) + (y[-1] - 1) ** 2)


def levy_montalvo2(x: Array) -> Array:
    waves = jnp.sin(3 * pi * x) ** 2
    last = (x[-1] - 1) ** 2 * (1 + jnp.sin(2 * pi * x[-1]) ** 2)
    return 0.1 * (waves[0] + jnp.sum((x[:-1] - 1) ** 2 * (1 + waves[1:])) + last)


def beale(x: Array) -> Array:
    x1, x2 = x
    return (1.5 - x1 * (1 - x2)) ** 2 + (2.25 - x1 * (1 - x2**2)) ** 2 + (2.625 - x1 * (1 - x2**3)) ** 2


def colville(x: Array) -> Array:
    x1, x2, x3, x4 = x
    valleys = 100 * (x2 - x1**2) ** 2 + (1 - x1) ** 2 + 90 * (x4 - x3**2) ** 2 + (1 - x3) ** 2
    return valleys + 10.1 * ((x2 - 1) ** 2 + (x4 - 1) ** 2) + 19.8 * (x2 - 1) * (x4 - 1)


def kowalik(x: Array) -> Array:
    x1, x2, x3, x4 = x
    a = np.array([0.1957, 0.1947, 0.1735, 0.16, 0.0844, 0.0627, 0.0456, 0.0342, 0.0323, 0.0235, 0.0246])
    b = 1 / np.array([0.25, 0.5, 1, 2, 4, 6, 8, 10, 12, 14, 16])
    return jnp.sum((a - x1 * (b**2 + b * x2) / (b**2 + b * x3 + x4)) ** 2)


def sphere(z: Array) -> Array:
    return jnp.sum(z**2)


def rastrigin(z: Array) -> Array:
    return jnp.sum(z**2 - 10 * jnp.cos(2 * pi * z) + 10)


def schwefel(z: Array) -> Array:
    """Schwefel's problem 1.2. A triangular matrix gives the running sums, since `cumsum` does not fuse."""
    return jnp.sum(times(z, np.tri(len(z)).T) ** 2)


def ackley(z: Array) -> Array:
    return -20 * jnp.exp(-0.2 * root(jnp.mean(z**2))) - jnp.exp(jnp.mean(jnp.cos(2 * pi * z))) + 20 + e


def goldstein_price(x: Array) -> Array:
    x1, x2 = x
    a = 1 + (x1 + x2 + 1) ** 2 * (19 - 14 * x1 + 3 * x1**2 - 14 * x2 + 6 * x1 * x2 + 3 * x2**2)
    b = 30 + (2 * x1 - 3 * x2) ** 2 * (18 - 32 * x1 + 12 * x1**2 + 48 * x2 - 36 * x1 * x2 + 27 * x2**2)
    return a * b


def easom(x: Array) -> Array:
    x1, x2 = x
    return -jnp.cos(x1) * jnp.cos(x2) * jnp.exp(-((x1 - pi) ** 2) - (x2 - pi) ** 2)


def meyer_roth(x: Array) -> Array:
    x1, x2, x3 = x
    t = np.array([1, 2, 1, 2, 0.1])
    v = np.array([1.0, 1, 2, 2, 0])
    y = np.array([0.126, 0.219, 0.076, 0.126, 0.186])
    return jnp.sum((x1 * x3 * t / (1 + x1 * t + x2 * v) - y) ** 2)


def lennard_jones(x: Array) -> Array:
    """The energy of a cluster of atoms, without the usual factor of 4."""
    atoms = x.reshape(-1, 3)
    pairs = jnp.concatenate([atoms[k:] - atoms[:-k] for k in range(1, len(atoms))])
    attraction = 1 / jnp.sum(pairs**2, axis=1) ** 3
    return jnp.sum(attraction * (attraction - 1))


def fm_sound_wave(x: Array) -> Array:
    a1, w1, a2, w2, a3, w3 = x
    s = 2 * pi * np.arange(101) / 100
    target = np.sin(5 * s - 1.5 * np.sin(4.8 * s + 2 * np.sin(4.9 * s)))
    return jnp.sum((a1 * jnp.sin(w1 * s + a2 * jnp.sin(w2 * s + a3 * jnp.sin(w3 * s))) - target) ** 2)


def compression_spring() -> Problem:
    """A whole number of coils x1, the coil diameter x2, and the wire diameter x3 in thousandths of an inch."""

    def f(x: Array) -> Array:
        x1, x2, x3 = x
        return pi**2 * x2 * x3**2 * (x1 + 2) / 4

    def g(x: Array) -> list[Array]:
        x1, x2, x3 = x
        Cf = 1 + 0.75 * x3 / (x2 - x3) + 0.615 * x3 / x2
        K = 11.5e6 * x3**4 / (8 * x1 * x2**3)
        return [
            8 * Cf * 1000 * x2 / (pi * x3**3) - 189000,
            1000 / K + 1.05 * (x1 + 2) * x3 - 14,
            300 / K - 6,
            1.25 - (1000 - 300) / K,
        ]

    return suite_problem(f, [1, 0.6, 0.207], [70, 3, 0.5], ineq=g, steps=[1, 0, 0.001], optimum=2.625421457757081)


def welded_beam() -> Problem:
    """The beam of the engineering suite, with five of its seven constraints and other bounds."""
    lower, upper = [0.125, 0.1, 0.1, 0.1], [5, 10, 10, 5]
    return suite_problem(beam_cost, lower, upper, ineq=beam_limits, optimum=1.7248523085973646)


def _boxed(
    f: Callable[..., Array], D: int, bounds: tuple[float, float], optimum: float, tol: float, noisy: bool = False
) -> Benchmark:
    return Benchmark(lambda: suite_problem(f, [bounds[0]] * D, [bounds[1]] * D, optimum=optimum, noisy=noisy), tol)


def _shifted(f: Callable[[Array], Array], D: int, bounds: tuple[float, float], optimum: float, tol: float) -> Benchmark:
    """f with its minimum moved from the origin to the CEC 2005 shift, and from 0 to `optimum`."""
    return _boxed(lambda x: f(x - constants.load("cec2005", f.__name__)) + optimum, D, bounds, optimum, tol)


BENCHMARKS = {
    "f1": _boxed(zakharov, 30, (-5.12, 5.12), optimum=0.0, tol=1e-2),
    "f2": _boxed(salomon, 30, (-100, 100), optimum=0.0, tol=1e-1),
    "f3": _boxed(different_powers, 30, (-1, 1), optimum=0.0, tol=1e-5),
    "f4": _boxed(noisy_quartic, 30, (-1.28, 1.28), optimum=0.0, tol=1.0, noisy=True),
    "f5": _boxed(inverted_cosine_wave, 10, (-5, 5), optimum=-9.0, tol=1e-5),
    "f6": _boxed(neumaier3, 10, (-100, 100), optimum=-210.0, tol=1e-1),
    "f7": _boxed(levy_montalvo1, 30, (-10, 10), optimum=0.0, tol=1e-5),
    "f8": _boxed(levy_montalvo2, 30, (-5, 5), optimum=0.0, tol=1e-5),
    "f9": _boxed(beale, 2, (-4.5, 4.5), optimum=0.0, tol=1e-5),
    "f10": _boxed(colville, 4, (-10, 10), optimum=0.0, tol=1e-5),
    "f11": _boxed(kowalik, 4, (-5, 5), optimum=3.0748598780561e-4, tol=1e-5),
    "f12": _shifted(rosenbrock, 10, (-100, 100), optimum=390.0, tol=1e-1),
    "f13": _shifted(sphere, 10, (-100, 100), optimum=-450.0, tol=1e-5),
    "f14": _shifted(rastrigin, 10, (-5, 5), optimum=-330.0, tol=1e-2),
    "f15": _shifted(schwefel, 10, (-100, 100), optimum=-450.0, tol=1e-5),
    "f16": _shifted(griewank, 10, (-600, 600), optimum=-180.0, tol=1e-5),
    "f17": _shifted(ackley, 10, (-32, 32), optimum=-140.0, tol=1e-5),
    "f18": _boxed(goldstein_price, 2, (-2, 2), optimum=3.0, tol=1e-14),
    "f19": _boxed(easom, 2, (-10, 10), optimum=-1.0, tol=1e-13),
    "f20": _boxed(meyer_roth, 3, (-10, 10), optimum=1.9001470962091e-3, tol=1e-3),
    "E1": _boxed(lennard_jones, 15, (-2, 2), optimum=-2.27596310392689, tol=1e-3),
    "E2": _boxed(fm_sound_wave, 6, (-6.4, 6.35), optimum=0.0, tol=1e-5),
    "E3": Benchmark(compression_spring, tolerance=1e-4),
    "E4": Benchmark(welded_beam, tolerance=1e-1),
}
