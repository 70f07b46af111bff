"""Problems as engineers write them in JAX, with linear solves, time steps and hundreds of variables."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jcopt

Workload = tuple[jcopt.Problem, float]  # and the f that counts as solved

NODES = np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]], float)
BARS = np.array([[4, 2], [2, 0], [5, 3], [3, 1], [2, 3], [0, 1], [4, 3], [5, 2], [2, 1], [3, 0]])
LOAD = np.array([0, 0, 0, -100.0, 0, 0, 0, -100.0])
PINENE_TIMES = np.array([0, 1230, 3060, 4920, 7800, 10680, 15030, 22620, 36420.0])
PINENE_SEEN = np.array(
    [
        [88.35, 7.3, 2.3, 0.4, 1.75],
        [76.4, 15.6, 4.5, 0.7, 2.8],
        [65.1, 23.1, 5.3, 1.1, 5.8],
        [50.4, 32.9, 6.0, 1.5, 9.3],
        [37.5, 42.7, 6.0, 1.9, 12.0],
        [25.9, 49.1, 5.9, 2.2, 17.0],
        [14.0, 57.4, 5.1, 2.6, 21.0],
        [4.5, 63.1, 3.8, 2.9, 25.7],
    ]
)


def ten_bars(span: float) -> tuple[np.ndarray, np.ndarray]:
    """Each bar's length, and its stretch for a unit move of each free coordinate."""
    along = span * (NODES[BARS[:, 1]] - NODES[BARS[:, 0]])
    lengths, stretch = np.linalg.norm(along, axis=1), np.zeros((10, 6, 2))
    stretch[np.arange(10), BARS[:, 1]] = along / lengths[:, None]
    stretch[np.arange(10), BARS[:, 0]] = -along / lengths[:, None]
    return lengths, stretch[:, :4].reshape(10, 8)


def truss() -> Workload:
    """The ten-bar truss under limits on stress and displacement; the lightest known weighs 5060.85 lb."""
    lengths, stretch = ten_bars(360.0)

    def limits(areas: Any) -> Any:
        moves = jnp.linalg.solve(stretch.T @ ((1e4 * areas / lengths)[:, None] * stretch), LOAD)
        return [jnp.abs(1e4 * (stretch @ moves) / lengths) / 25 - 1, jnp.abs(moves) / 2 - 1]

    return jcopt.Problem(lambda areas: 0.1 * areas @ lengths, [0.1] * 10, [35] * 10, ineq=limits), 5060.86


def pinene() -> Workload:
    """Five rate constants of alpha-pinene's isomerisation ( Fuguitt and Hawkins, 1947); the best fit is 19.872."""

    def misfit(k: Any) -> Any:
        rates = jnp.array(
            [
                [-k[0] - k[1], 0, 0, 0, 0],
                [k[0], 0, 0, 0, 0],
                [k[1], 0, -k[2] - k[3], 0, k[4]],
                [0, 0, k[2], 0, 0],
                [0, 0, k[3], 0, -k[4]],
            ]
        )

        def step(y: Any, dt: Any) -> Any:
            return (jax.scipy.linalg.expm(rates * dt, max_squarings=20) @ y,) * 2

        return ((jax.lax.scan(step, jnp.array([100.0, 0, 0, 0, 0]), np.diff(PINENE_TIMES))[1] - PINENE_SEEN) ** 2).sum()

    return jcopt.Problem(misfit, [0] * 5, [1] * 5), 19.88


def predators() -> Workload:
    """A Lotka-Volterra model fitted to its own path over several cycles, by 200 Runge-Kutta steps."""

    def path(p: Any) -> Any:
        def slope(y: Any) -> Any:
            return jnp.array([p[0] * y[0] - p[1] * y[0] * y[1], p[3] * y[0] * y[1] - p[2] * y[1]])

        def step(y: Any, _: None, h: float = 0.05) -> Any:
            a = slope(y)
            b = slope(y + h / 2 * a)
            c = slope(y + h / 2 * b)
            return (y + h / 6 * (a + 2 * b + 2 * c + slope(y + h * c)),) * 2

        return jax.lax.scan(step, jnp.ones(2), length=200)[1]

    with jax.enable_x64(True):
        seen = np.asarray(path(np.array([1.5, 1.0, 3.0, 1.0])))
    return jcopt.Problem(lambda p: ((path(p) - seen) ** 2).mean(), [0.01] * 4, [6] * 4), 1e-8


def circles(count: int = 26) -> Workload:
    """Circles in a unit square with the largest sum of radii; for 26 the best known is 2.63598."""
    i, j = np.triu_indices(count, 1)

    def overlaps(v: Any) -> Any:
        x, y, r = v.reshape(3, count)
        return [r - x, x + r - 1, r - y, y + r - 1, (r[i] + r[j]) ** 2 - (x[i] - x[j]) ** 2 - (y[i] - y[j]) ** 2]

    return jcopt.Problem(lambda v: -v[2 * count :].sum(), 0, np.repeat([1, 1, 0.5], count), ineq=overlaps), -2.63


def cluster(atoms: int = 13) -> Workload:
    """A Lennard-Jones cluster; the least energy of 13 atoms is -44.326801."""
    i, j = np.triu_indices(atoms, 1)

    def energy(v: Any) -> Any:
        p = v.reshape(atoms, 3)
        s = ((p[i] - p[j]) ** 2).sum(axis=1) ** -3
        return 4 * (s * s - s).sum()

    return jcopt.Problem(energy, [-2] * (3 * atoms), 2), -44.3267


def swing_up(knots: int = 100) -> Workload:
    """The least effort that swings a pendulum upright in 5 s, by trapezoids: 3 variables and 2 equalities a knot."""
    h = 5 / (knots - 1)

    def defects(v: Any) -> Any:
        angle, speed, torque = v.reshape(3, knots)
        push = torque - 9.81 * jnp.sin(angle) - 0.1 * speed
        ends = jnp.array([angle[0], speed[0], angle[-1] - np.pi, speed[-1]])
        return [
            jnp.diff(angle) - h / 2 * (speed[1:] + speed[:-1]),
            jnp.diff(speed) - h / 2 * (push[1:] + push[:-1]),
            ends,
        ]

    reach = np.repeat([7.0, 10, 5], knots)
    return jcopt.Problem(lambda v: h * (v[2 * knots :] ** 2).sum(), -reach, reach, eq=defects), {
        50: 24.275,
        100: 23.808,
    }[knots]


WORKLOADS: dict[str, Any] = {build.__name__: build for build in (truss, pinene, predators, circles, cluster, swing_up)}
