"""pymoo's test problems as JAX functions, giving (objectives, inequalities). The benchmark checks their values."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

Values = tuple[list[Any], list[Any]]


def bnh(x: Array) -> Values:
    inside, outside = (x[0] - 5) ** 2 + x[1] ** 2, (x[0] - 8) ** 2 + (x[1] + 3) ** 2
    return [4 * (x**2).sum(), ((x - 5) ** 2).sum()], [inside / 25 - 1, 1 - outside / 7.7]


def osy(x: Array) -> Values:
    a, b, c, d, e, f = x
    distance = 25 * (a - 2) ** 2 + (b - 2) ** 2 + (c - 1) ** 2 + (d - 4) ** 2 + (e - 1) ** 2
    lines = [1 - (a + b) / 2, (a + b) / 6 - 1, (b - a) / 2 - 1, (a - 3 * b) / 2 - 1]
    return [-distance, (x**2).sum()], [*lines, ((c - 3) ** 2 + d) / 4 - 1, 1 - ((e - 3) ** 2 + f) / 4]


def welded_beam(x: Array) -> Values:
    weld, length, height, width = x
    load, half_depth = 6000, (weld + height) / 2
    radius = jnp.hypot(length / 2, half_depth)
    direct = load / (2**0.5 * weld * length)
    twisting = direct * (14 + length / 2) * radius / (length**2 / 12 + half_depth**2)
    shear = jnp.sqrt(direct**2 + twisting**2 + direct * twisting * length / radius)
    bending = 84 * load / (width * height**2)
    buckling = 64746.022 * (1 - 0.0282346 * height) * height * width**3
    cost = 1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length)
    limits = [shear / 13600 - 1, bending / 30000 - 1, (weld - width) / 4.875, 1 - buckling / load]
    return [cost, 2.1952 / (width * height**3)], limits


def truss2d(x: Array) -> Values:
    left, right = jnp.hypot(4, x[2]), jnp.hypot(1, x[2])
    stress = jnp.maximum(20 * left / x[0], 80 * right / x[1]) / x[2]
    return [x[0] * left + x[1] * right, stress], [stress - 1e5]


def tnk(x: Array) -> Values:
    ripple = 1 + 0.1 * jnp.cos(16 * jnp.arctan2(x[0], x[1]))
    return [x[0], x[1]], [ripple - (x**2).sum(), 2 * ((x - 0.5) ** 2).sum() - 1]


def zdt3(x: Array) -> Values:
    distance = 1 + 9 * x[1:].mean()
    return [x[0], distance - jnp.sqrt(x[0] * distance) - x[0] * jnp.sin(10 * jnp.pi * x[0])], []


def mw3(x: Array) -> Values:
    distance = 1 + 2 * ((x[1:] + (x[:-1] - 0.5) ** 2 - 1) ** 2).sum()
    wave = jnp.sin(0.75 * jnp.pi * 2**0.5 * (distance - 2 * x[0]))
    return [x[0], distance - x[0]], [distance - 1.05 - 0.45 * wave**6, 0.85 - distance + 0.3 * wave**2]


def dtlz2(x: Array) -> Values:
    radius, (cosines, sines) = 1 + ((x[2:] - 0.5) ** 2).sum(), (f(x[:2] * jnp.pi / 2) for f in (jnp.cos, jnp.sin))
    return [radius * cosines.prod(), radius * cosines[0] * sines[1], radius * sines[0]], []


FORMULAS: dict[str, Callable[[Array], Values]] = {
    formula.__name__: formula for formula in (bnh, osy, welded_beam, truss2d, tnk, zdt3, mw3, dtlz2)
}
