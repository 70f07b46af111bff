"""Special functions that CUDA's library lacks. The formulas are from NIST's DLMF, whose sections are given."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.xla import loops
from jcopt.xla.control import select
from jcopt.xla.loops import steps

BERNOULLI = 1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510  # B2, B4, ...
SHIFT = 12  # steps of a recurrence, after which an asymptotic series is exact to rounding
MOST_TERMS = 2000
LONGEST_BESSEL_SERIES, BESSEL_TERMS = 20, 40


def polynomial(x: Array, *coefficients: Array | np.ndarray, **_: object) -> Array:
    """Its coefficients rise in degree."""
    total = jnp.broadcast_to(coefficients[-1], jnp.broadcast_shapes(*map(jnp.shape, (x, *coefficients))))
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def digamma(x: Array) -> Array:
    """5.5.2, 5.5.4 and 5.11.2."""
    positive = jnp.where(x < 0.5, 1 - x, x)
    far = positive + SHIFT
    series = polynomial(far**-2, *(np.array(b / (2 * k + 2), x.dtype) for k, b in enumerate(BERNOULLI))) / far**2
    value = jnp.log(far) - 0.5 / far - series - sum(1 / (positive + k) for k in range(SHIFT))
    reflected = value - math.pi / jnp.tan(math.pi * (x - jnp.round(x)))
    return jnp.where(x < 0.5, jnp.where((x == jnp.floor(x)) & (x != 0), np.nan, reflected), value)


def zeta(s: Array, q: Array) -> Array:
    """Hurwitz's, by the Euler-Maclaurin formula (25.11.7)."""
    s, q = jnp.broadcast_arrays(s, q)
    total = steps(SHIFT, lambda k, total: total + (q + k.astype(q.dtype)) ** -s, jnp.zeros_like(q))
    far = q + SHIFT
    factor, tail = s / far, far / (s - 1) + 0.5
    for k, bernoulli in enumerate(BERNOULLI):
        tail += factor * (bernoulli / math.factorial(2 * k + 2))
        factor *= (s + 2 * k + 1) * (s + 2 * k + 2) / far**2
    power = far**-s
    total += jnp.where(power == 0, 0, power * tail)
    is_pole, is_even = (q <= 0) & (q == jnp.floor(q)), lax.rem(s, np.array(2, s.dtype)) == 0
    total = jnp.where((s < 1) | ((q <= 0) & (s != jnp.floor(s))), np.nan, total)
    return jnp.where(s == 1, np.inf, jnp.where(is_pole, jnp.where(is_even, np.inf, np.nan), total))


def polygamma(order: Array, x: Array) -> Array:
    """25.11.12."""
    sign = 2 * lax.rem(order, np.array(2, order.dtype)) - 1
    value = jnp.where(order == 0, digamma(x), sign * jnp.exp(lax.lgamma(order + 1)) * zeta(order + 1, x))
    return jnp.where((order < 0) | (order != jnp.floor(order)), np.nan, value)


def scaled_bessel(order: int, x: Array) -> Array:
    """exp(-|x|) I(x), by 10.25.2 near zero and by 10.40.1 far from it."""
    size = jnp.abs(x)
    is_near = size <= LONGEST_BESSEL_SERIES

    def add_term(count: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        k = (count + 1).astype(x.dtype)
        ratio = jnp.where(is_near, x * x / (4 * k * (k + order)), ((2 * k - 1) ** 2 - 4 * order**2) / (8 * k * size))
        return carry[0] * ratio, carry[1] + carry[0] * ratio

    _, total = steps(BESSEL_TERMS, add_term, (jnp.ones_like(x), jnp.ones_like(x)))
    value = total * jnp.where(is_near, jnp.exp(-size) * (size / 2) ** order, lax.rsqrt(2 * math.pi * size))
    return value * jnp.sign(x) if order else value


def incomplete_gamma(upper: bool, a: Array, x: Array) -> Array:
    """Regularised: by the continued fractions 8.9.1 for the lower tail, and the even part of 8.9.2 for the upper."""
    a, x = jnp.broadcast_arrays(a, x)
    is_low = x < a + 1

    def terms(k: Array) -> tuple[Array, Array]:
        low = jnp.where(lax.rem(k, np.array(2, k.dtype)) == 0, k / 2, -a - (k - 1) / 2) * x, a + k
        return select(is_low, low, (k * (a - k), x + 2 * k + 1 - a))

    tail = jnp.exp(a * jnp.log(x) - x - lax.lgamma(a)) / _continued_fraction(jnp.where(is_low, a, x + 1 - a), terms)
    tail = jnp.where((x == 0) | (x == np.inf), 0, tail)
    is_undefined = ~((x >= 0) & (a >= 0)) | ((x == 0) & (a == 0))
    value = jnp.where(a == 0, float(not upper), jnp.where(is_low != upper, tail, 1 - tail))
    return jnp.where(is_undefined, np.nan, value)


def incomplete_beta(a: Array, b: Array, x: Array) -> Array:
    """Regularised: by the continued fraction 8.17.22, on the side where it converges fast."""
    a, b, x = jnp.broadcast_arrays(a, b, x)
    is_low = x < (a + 1) / (a + b + 2)
    p, q, y = select(is_low, (a, b, x), (b, a, 1 - x))

    def terms(k: Array) -> tuple[Array, Array]:
        m = jnp.floor(k / 2)
        return jnp.where(2 * m == k, m * (q - m), -(p + m) * (p + q + m)) * y / ((p + k - 1) * (p + k)), jnp.ones_like(
            y
        )

    logarithm = p * jnp.log(y) + q * jnp.log1p(-y) + lax.lgamma(p + q) - lax.lgamma(p) - lax.lgamma(q)
    tail = jnp.exp(logarithm) / p / _continued_fraction(jnp.ones_like(y), terms)
    value = jnp.where(is_low, tail, 1 - tail)
    all_at_zero, all_at_one = (a == 0) | (b == np.inf), (b == 0) | (a == np.inf)
    value = jnp.where(all_at_zero, x > 0, jnp.where(all_at_one, x == 1, value))
    return jnp.where((a >= 0) & (b >= 0) & (x >= 0) & (x <= 1) & ~(all_at_zero & all_at_one), value, np.nan)


def _continued_fraction(first: Array, terms: Callable[[Array], tuple[Array, Array]]) -> Array:
    """first + a1 / (b1 + a2 / (b2 + ...)), where `terms(k)` is (ak, bk). By Lentz's method (3.10)."""
    limits = jnp.finfo(first.dtype)

    def not_zero(value: Array) -> Array:
        return jnp.where(value == 0, math.sqrt(limits.tiny), value)

    def extend(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, value, up, down, going = carry
        numerator, denominator = terms(k)
        up, down = not_zero(denominator + numerator / up), 1 / not_zero(denominator + numerator * down)
        return k + 1, jnp.where(going, value * up * down, value), up, down, going & (abs(up * down - 1) > limits.eps)

    start: tuple[Array, ...] = (
        jnp.ones((), first.dtype),
        not_zero(first),
        not_zero(first),
        jnp.zeros_like(first),
        jnp.ones_like(first, bool),
    )
    return loops.while_loop(lambda carry: carry[4].any() & (carry[0] < MOST_TERMS), extend, start)[1]
