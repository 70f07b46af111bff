"""Four problems as array formulas, for peers that evaluate a population at once.

Each takes `numpy` or `jax.numpy` and x with one variable a row, and returns f, the equalities, then the inequalities.
"""

from typing import Any


def g01(xp: Any, x: Any) -> list[Any]:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, _ = x
    return [
        5 * (x[:4] - x[:4] ** 2).sum(axis=0) - x[4:].sum(axis=0),
        2 * (x1 + x2) + x10 + x11 - 10,
        2 * (x1 + x3) + x10 + x12 - 10,
        2 * (x2 + x3) + x11 + x12 - 10,
        x10 - 8 * x1,
        x11 - 8 * x2,
        x12 - 8 * x3,
        x10 - 2 * x4 - x5,
        x11 - 2 * x6 - x7,
        x12 - 2 * x8 - x9,
    ]


def g02(xp: Any, x: Any) -> list[Any]:
    squares = xp.cos(x) ** 2
    bump = (squares**2).sum(axis=0) - 2 * squares.prod(axis=0)
    return [-abs(bump) / xp.sqrt(xp.arange(1.0, 21.0) @ x**2), 0.75 - x.prod(axis=0), x.sum(axis=0) - 150]


def g07(xp: Any, x: Any) -> list[Any]:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    return [
        x1**2 + x2**2 + x1 * x2 - 14 * x1 - 16 * x2 + (x3 - 10) ** 2 + 4 * (x4 - 5) ** 2 + (x5 - 3) ** 2
        + 2 * (x6 - 1) ** 2 + 5 * x7**2 + 7 * (x8 - 11) ** 2 + 2 * (x9 - 10) ** 2 + (x10 - 7) ** 2 + 45,
        4 * x1 + 5 * x2 - 3 * x7 + 9 * x8 - 105,
        10 * x1 - 8 * x2 - 17 * x7 + 2 * x8,
        -8 * x1 + 2 * x2 + 5 * x9 - 2 * x10 - 12,
        3 * (x1 - 2) ** 2 + 4 * (x2 - 3) ** 2 + 2 * x3**2 - 7 * x4 - 120,
        5 * x1**2 + 8 * x2 + (x3 - 6) ** 2 - 2 * x4 - 40,
        x1**2 + 2 * (x2 - 2) ** 2 - 2 * x1 * x2 + 14 * x5 - 6 * x6,
        0.5 * (x1 - 8) ** 2 + 2 * (x2 - 4) ** 2 + 3 * x5**2 - x6 - 30,
        -3 * x1 + 6 * x2 + 12 * (x9 - 8) ** 2 - 7 * x10,
    ]  # fmt: skip


def g13(xp: Any, x: Any) -> list[Any]:
    x1, x2, x3, x4, x5 = x
    return [xp.exp(x.prod(axis=0)), (x**2).sum(axis=0) - 10, x2 * x3 - 5 * x4 * x5, x1**2 * x1 + x2**2 * x2 + 1]


FORMULAS = {formula.__name__: formula for formula in (g01, g02, g07, g13)}
