"""The workloads in CasADi's own symbols, from which IPOPT gets sparse derivatives with no call to Python."""

from typing import Any

import casadi as ca
import numpy as np

from benchmarks.workloads import LOAD, PINENE_SEEN, PINENE_TIMES, ten_bars

Symbols = tuple[Any, list[Any], list[Any]]  # f, the g <= 0 and the h = 0


def truss(areas: Any) -> Symbols:
    """Each absolute value is two smooth constraints."""
    lengths, stretch = (ca.sparsify(ca.DM(table)) for table in ten_bars(360.0))
    moves = ca.solve(stretch.T @ ca.diag(1e4 * areas / lengths) @ stretch, ca.SX(ca.DM(LOAD)))
    loads = ca.vertcat(1e4 * (stretch @ moves) / lengths / 25, moves / 2)
    return 0.1 * ca.dot(areas, lengths), [loads - 1, -loads - 1], []


def pinene(k: Any) -> Symbols:
    rates, y, misfit = ca.SX(5, 5), ca.SX([100.0, 0, 0, 0, 0]), ca.SX(0)
    for rate, (source, product) in enumerate([(0, 1), (0, 2), (2, 3), (2, 4), (4, 2)]):
        rates[source, source] -= k[rate]
        rates[product, source] += k[rate]
    for interval, seen in zip(np.diff(PINENE_TIMES), PINENE_SEEN, strict=True):
        small = rates * interval / 2**22
        growth = ca.SX.eye(5) + small + small @ small / 2 + small @ small @ small / 6
        for _ in range(22):
            growth = growth @ growth
        y = growth @ y
        misfit += ca.sumsqr(y - seen)
    return misfit, [], []


def predators(parameters: Any) -> Symbols:
    def path(p: Any, h: float = 0.05) -> Any:
        def slope(y: Any) -> Any:
            return ca.vertcat(p[0] * y[0] - p[1] * y[0] * y[1], p[3] * y[0] * y[1] - p[2] * y[1])

        ys = [ca.DM([1, 1])]
        for _ in range(200):
            a = slope(y := ys[-1])
            b = slope(y + h / 2 * a)
            c = slope(y + h / 2 * b)
            ys.append(y + h / 6 * (a + 2 * b + 2 * c + slope(y + h * c)))
        return ca.vertcat(*ys[1:])

    return ca.sumsqr(path(parameters) - path([1.5, 1.0, 3.0, 1.0])) / 400, [], []


def circles(v: Any) -> Symbols:
    count = v.numel() // 3
    (x, y, r), (i, j) = ca.vertsplit(v, count), (side.tolist() for side in np.triu_indices(count, 1))
    overlaps = (r[i] + r[j]) ** 2 - (x[i] - x[j]) ** 2 - (y[i] - y[j]) ** 2
    return ca.sum1(-r), [r - x, x + r - 1, r - y, y + r - 1, overlaps], []


def cluster(v: Any) -> Symbols:
    atoms = ca.vertsplit(v, 3)
    terms = [ca.sumsqr(a - b) ** -3 for i, a in enumerate(atoms) for b in atoms[:i]]
    return 4 * sum(s * s - s for s in terms), [], []


def swing_up(v: Any) -> Symbols:
    knots = v.numel() // 3
    (angle, speed, torque), h = ca.vertsplit(v, knots), 5 / (knots - 1)
    push = torque - 9.81 * ca.sin(angle) - 0.1 * speed
    defects = [ca.diff(y) - h / 2 * (slope[1:] + slope[:-1]) for y, slope in [(angle, speed), (speed, push)]]
    return h * ca.sumsqr(torque), [], [*defects, angle[0], speed[0], angle[-1] - np.pi, speed[-1]]
