"""Mechanical design, RC15..RC33."""

from math import cos, pi, radians, sin, sqrt

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt import Problem

from .. import cec2006, engineering
from ..benchmark import suite_problem
from ..terms import root, times
from .brent import local_minimiser
from .finite_elements import plate_energies, plate_filter, truss_frequencies, truss_mass


def _pick(catalogue: list[float], number: Array) -> Array:
    """The catalogue's entry of that number, counting from 1."""
    return jnp.asarray(catalogue, number.dtype)[jnp.round(number).astype(int) - 1]


def rc15() -> Problem:
    """The weight of a speed reducer. The number of teeth, x3, is continuous here."""

    def f(x: Array) -> Array:
        x1, x2, x3, x4, x5, x6, x7 = x
        return (
            0.7854 * x1 * x2**2 * (3.3333 * x3**2 + 14.9334 * x3 - 43.0934)
            - 1.508 * x1 * (x6**2 + x7**2)
            + 7.477 * (x6**3 + x7**3)
            + 0.7854 * (x4 * x6**2 + x5 * x7**2)
        )

    def g(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, x7 = x
        return [
            27 - x1 * x2**2 * x3,
            397.5 - x1 * x2**2 * x3**2,
            1.93 - x2 * x6**4 * x3 / x4**3,
            1.93 - x2 * x7**4 * x3 / x5**3,
            10 / x6**3 * jnp.sqrt(16.91e6 + (745 * x4 / (x2 * x3)) ** 2) - 1100,
            10 / x7**3 * jnp.sqrt(157.5e6 + (745 * x5 / (x2 * x3)) ** 2) - 850,
            x2 * x3 - 40,
            5 - x1 / x2,
            x1 / x2 - 12,
            1.5 * x6 - x4 + 1.9,
            1.1 * x7 - x5 + 1.9,
        ]

    lower = [2.6, 0.7, 17, 7.3, 7.3, 2.9, 5]
    upper = [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5]
    return suite_problem(f, lower, upper, ineq=g, optimum=2994.4244658)


def rc16() -> Problem:
    """An industrial refrigeration system."""

    def f(x: Array) -> Array:
        x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, _, x14 = x
        return (
            63098.88 * (x2 * x4 * x12 + x1 * x3 * x11)
            + 5441.5 * (x2**2 * x12 + x1**2 * x11)
            + 115055.5 * (x2**1.664 * x6 + x1**1.664 * x5)
            + 6172.27 * (x2**2 * x6 + x1**2 * x5)
            + 140.53 * x1 * x11
            + 281.29 * x3 * (x11 + x1 + x3)
            + 70.26 * x1**2
            + 14437 * x8**1.8812 * x12**0.3424 * x10 * x1**2 * x7 / (x14 * x9)
            + 20470.2 * x7**2.893 * x11**0.316 * x1**2
        )

    def g(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, x13, x14 = x
        return [
            1.524 / x7 - 1,
            1.524 / x8 - 1,
            0.07789 * x1 - 2 * x9 / x7 - 1,
            7.05305 * x1**2 * x10 / (x9 * x8 * x2 * x14) - 1,
            0.0833 * x14 / x13 - 1,
            0.04771 * x10 * x8**1.8812 * x12**0.3424 - 1,
            0.0488 * x9 * x7**1.893 * x11**0.316 - 1,
            0.0099 * x1 / x3 - 1,
            0.0193 * x2 / x4 - 1,
            0.0298 * x1 / x5 - 1,
            47.136 * x2**0.333 * x12 / x10 + x13**2.1195 * (62.08 * x8**0.2 / (x12 * x10) - 1.333 * x8) - 1,
            0.056 * x2 / x6 - 1,
            2 / x9 - 1,
            2 / x10 - 1,
            x12 / x11 - 1,
        ]

    return suite_problem(f, [0.001] * 14, 5, ineq=g, optimum=0.032213000814)


def rc17() -> Problem:
    """A tension and compression spring, case 1."""
    return engineering.spring()


def rc18() -> Problem:
    """A pressure vessel. The first two variables count sixteenths of an inch."""

    def f(x: Array) -> Array:
        shell, head, R, L = x[0] / 16, x[1] / 16, x[2], x[3]
        return 0.6224 * shell * R * L + 1.7781 * head * R**2 + 3.1661 * shell**2 * L + 19.84 * shell**2 * R

    def g(x: Array) -> list[Array]:
        shell, head, R, L = x[0] / 16, x[1] / 16, x[2], x[3]
        return [0.0193 * R - shell, 0.00954 * R - head, 1296000 - pi * R**2 * L - 4 / 3 * pi * R**3, L - 240]

    return suite_problem(f, [1, 1, 10, 10], [99, 99, 200, 200], ineq=g, steps=[1, 1, 0, 0], optimum=6059.714335048436)


def rc19() -> Problem:
    """A welded beam. J, the deflection and the buckling load differ from those of engineering/welded_beam."""

    def g(x: Array) -> list[Array]:
        x1, x2, x3, x4 = x
        P, L, E, G = 6000.0, 14.0, 30e6, 12e6
        R = jnp.sqrt(x2**2 / 4 + (x1 + x3) ** 2 / 4)
        J = 2 * sqrt(2) * x1 * x2 * R**2
        t1 = P / (sqrt(2) * x1 * x2)
        t2 = P * (L + x2 / 2) * R / J
        tau = jnp.sqrt(t1**2 + t1 * t2 * x2 / R + t2**2)
        sigma = 6 * P * L / (x4 * x3**2)
        delta = 6 * P * L**3 / (E * x3**2 * x4)
        Pc = 4.013 * E * x3 * x4**3 / sqrt(30) / L**2 * (1 - x3 / (2 * L) * sqrt(E / (4 * G)))
        return [tau - 13600, sigma - 30000, x1 - x4, delta - 0.25, P - Pc]

    return suite_problem(engineering.beam_cost, [0.125, 0.1, 0.1, 0.1], [2, 10, 10, 2], ineq=g, optimum=1.6702177263)


def rc20() -> Problem:
    """A three-bar truss."""

    def g(x: Array) -> list[Array]:
        x1, x2 = x
        section = sqrt(2) * x1**2 + 2 * x1 * x2
        return [2 * (sqrt(2) * x1 + x2) / section - 2, 2 * x2 / section - 2, 2 / (sqrt(2) * x2 + x1) - 2]

    return suite_problem(lambda x: 100 * (2 * sqrt(2) * x[0] + x[1]), [0, 0], 1, ineq=g, optimum=263.89584338)


def rc21() -> Problem:
    """A multiple-disc clutch brake: two radii, disc thickness, force and a continuous number of surfaces."""

    def f(x: Array) -> Array:
        ri, ro, t, _, Z = x
        return pi * (ro**2 - ri**2) * t * (Z + 1) * 7.8e-6

    def g(x: Array) -> list[Array]:
        ri, ro, t, F, Z = x
        omega = pi * 250 / 30
        speed = omega * 2 / 3 * (ro**3 - ri**3) / (ro**2 * ri**2)  # a product, where the torque has a difference
        pressure = F / (pi * (ro**2 - ri**2))
        torque = 2 / 3 * 0.6 * F * Z * (ro**3 - ri**3) / (ro**2 - ri**2)
        stopping_time = 55 * omega / (torque + 3)
        return [
            ri - ro + 20,
            (Z + 1) * (t + 0.5) - 30,
            pressure - 1,
            pressure * speed - 10,
            speed - 10,
            stopping_time - 15,
            1.5 * 40 - torque,
            -stopping_time,
        ]

    return suite_problem(f, [60, 90, 1, 0, 2], [80, 110, 3, 1000, 9], ineq=g, optimum=0.2352424579)


def rc22() -> Problem:
    """A planetary gear train: six numbers of teeth, then the choices of 3 to 5 planets and of two modules.

    f is the largest signed error of a ratio. g8 is 1e6 at a point that lacks its angle, where the organisers' code sets
    it for the whole population. An entrant reported less than the listed optimum, 0.52576870748.
    """

    def f(x: Array) -> Array:
        N1, N2, N3, N4, _, N6 = x[:6]
        first = N6 / N4
        second = N6 * (N1 * N3 + N2 * N4) / (N1 * N3 * (N6 - N4))
        reverse = -N2 * N6 / (N1 * N3)
        return jnp.max(jnp.stack([first - 3.11, second - 1.84, reverse + 3.11]))

    def g(x: Array) -> list[Array]:
        N1, N2, N3, N4, N5, N6 = x[:6]
        planets, (m1, m2) = x[6] + 2, 1.5 + 0.25 * x[7:]
        spacing = jnp.sin(pi / planets)
        a, b, c = N6 - N3, N4 + N5, N3 + N5
        cos_beta = (a**2 + b**2 - c**2) / (2 * a * b)
        is_triangle = jnp.abs(cos_beta) <= 1
        beta = jnp.arccos(jnp.where(is_triangle, cos_beta, 0))
        overlap = (c + 2.5) ** 2 - (a**2 + b**2 - 2 * a * b * jnp.cos(2 * pi / planets - beta))
        return [
            m2 * (N6 + 2.5) - 220,
            m1 * (N1 + N2) + m1 * (N2 + 2) - 220,
            m2 * (N4 + N5) + m2 * (N5 + 2) - 220,
            jnp.abs(m1 * (N1 + N2) - m2 * (N6 - N3)) - m1 - m2,
            N2 + 2.5 - (N1 + N2) * spacing,
            N3 + 2.5 - (N6 - N3) * spacing,
            N5 + 2.5 - (N4 + N5) * spacing,
            jnp.where(is_triangle, overlap, 1e6),
            2 * N3 + N4 + 5 - N6,
            2 * N5 + N4 + 5 - N6,
        ]

    def h(x: Array) -> Array:
        return jnp.fmod(x[5] - x[3], x[6] + 2)

    lower = [17, 14, 14, 17, 14, 48, 1, 1, 1]
    upper = [96, 54, 51, 46, 51, 124, 3, 6, 6]
    return suite_problem(f, lower, upper, ineq=g, eq=h, steps=[1] * 9)


def rc23() -> Problem:
    """A step-cone pulley: four diameters and the belt's width, in millimetres."""
    distance, friction, stress, thickness = 3, 0.35, 1.75e6, 8e-3

    def parts(x: Array) -> tuple[Array, Array, np.ndarray]:
        """Diameters and width in metres, and the ratios of the output speeds to the input's 350 rpm."""
        return 1e-3 * x[:4], 1e-3 * x[4], np.array([750, 450, 250, 150]) / 350

    def f(x: Array) -> Array:
        d, width, ratio = parts(x)
        return 7200 * width * pi / 4 * jnp.sum(d**2 * (1 + ratio**2))

    def g(x: Array) -> Array:
        d, width, ratio = parts(x)
        tension_ratio = jnp.exp(friction * (pi - 2 * jnp.arcsin((ratio - 1) * d / (2 * distance))))
        power = stress * thickness * width * (1 - 1 / tension_ratio) * pi * d * (350 * ratio) / 60
        return jnp.hstack([2 - tension_ratio, 0.75 * 745.6998 - power])

    def h(x: Array) -> Array:
        d, _, ratio = parts(x)
        belt = pi * d / 2 * (1 + ratio) + (ratio - 1) ** 2 * d**2 / (4 * distance) + 2 * distance
        return belt[0] - belt[1:]

    return suite_problem(f, 0, [60, 60, 90, 90, 90], ineq=g, eq=h, optimum=16.069868725)


def rc24() -> Problem:
    """A robot gripper whose force should vary least over the stroke z. A linkage that cannot close scores 1e4.

    The organisers' f is 1e4 only if a search ends on a complex force; all such points are infeasible. The extremes
    come from Brent's local search, and the listed optimum, 2.5287918415, lies at a jump of f.
    """
    stroke = 99.9999

    def angles(x: Array, z: Array | float) -> tuple[Array, Array, Array]:
        """The angles of links a and b to the actuator's axis, and whether the two links meet."""
        a, b, _, e, _, length, _ = x
        reach = jnp.sqrt((length - z) ** 2 + e**2)
        tilt = jnp.arctan(e / (length - z))
        cosines = jnp.stack([(a**2 + reach**2 - b**2) / (2 * a * reach), (b**2 + reach**2 - a**2) / (2 * b * reach)])
        closes = jnp.all(jnp.abs(cosines) <= 1)
        at_a, at_b = jnp.arccos(jnp.where(closes, cosines, 0))
        return at_a + tilt, at_b - tilt, closes

    def force(x: Array, z: Array) -> Array:
        alpha, beta, _ = angles(x, z)
        return 100 * x[1] * jnp.sin(alpha + beta) / (2 * x[2] * jnp.cos(alpha))

    def f(x: Array) -> Array:
        # An extreme's place has no first-order effect on its value, so the searches are not differentiated.
        fixed, (start, end) = lax.stop_gradient(x), jnp.array([0, stroke], x.dtype)
        weakest = local_minimiser(lambda z: force(fixed, z), start, end, tolerance=1e-4)
        strongest = local_minimiser(lambda z: -force(fixed, z), start, end, tolerance=1e-4)
        closes = angles(x, 0)[2] & angles(x, stroke)[2]
        return jnp.where(closes, force(x, strongest) - force(x, weakest), 1e4)

    def g(x: Array) -> list[Array]:
        a, b, c, e, offset, length, delta = x

        def gap_limits(z: float, least: float, most: float) -> tuple[Array, Array]:
            _, beta, closes = angles(x, z)
            gap = 2 * (e + offset + c * jnp.sin(beta + delta))
            return jnp.where(closes, least - gap, 1e4), jnp.where(closes, gap - most, 1e4)

        shut_too_narrow, shut_too_wide = gap_limits(stroke, 0, 50)
        return [
            shut_too_wide,
            shut_too_narrow,
            *gap_limits(0, 100, 150),
            length**2 + e**2 - (a + b) ** 2,
            b**2 - (a - e) ** 2 - (length - stroke) ** 2,
            stroke - length,
        ]

    return suite_problem(f, [10, 10, 100, 0, 10, 100, 1], [150, 150, 200, 50, 150, 300, 3.14], ineq=g)


def rc25() -> Problem:
    """A hydrostatic thrust bearing: step radius R, recess radius R0, viscosity mu and flow Q."""
    gamma = 0.0307

    def oil_film(x: Array) -> tuple[Array, Array, Array, Array]:
        """Its rise in temperature, friction loss, thickness and inlet pressure."""
        R, R0, mu, Q = x
        heating = 2 * (10 ** ((10.04 - jnp.log10(jnp.log10(8.122e6 * mu + 0.8))) / 3.55) - 560)
        loss = 9336 * Q * gamma * 0.5 * heating
        thickness = (2 * pi * 750 / 60) ** 2 * 2 * pi * mu / loss * (R**4 / 4 - R0**4 / 4) - 1e-5
        return heating, loss, thickness, 6 * mu * Q / (pi * thickness**3) * jnp.log(R / R0)

    def f(x: Array) -> Array:
        _, loss, _, pressure = oil_film(x)
        return (x[3] * pressure / 0.7 + loss) / 12

    def g(x: Array) -> list[Array]:
        R, R0, _, Q = x
        heating, _, thickness, pressure = oil_film(x)
        load = pi * pressure / 2 * (R**2 - R0**2) / (jnp.log(R / R0) - 1e-5)
        return [
            101000 - load,
            pressure - 1000,
            heating - 50,
            0.001 - thickness,
            R0 - R,
            gamma / (386.4 * pressure) * Q / (2 * pi * R * thickness) - 0.001,
            load / (pi * (R**2 - R0**2) + 1e-5) - 5000,
        ]

    return suite_problem(f, [1, 1, 1e-6, 1], [16, 16, 16e-6, 16], ineq=g, optimum=1616.1197651)


def rc26() -> Problem:
    """A four-stage gearbox: the teeth of each pinion and gear, four widths, then x and y of five shafts.

    g79 and g80 use the previous stage's pinion. An entrant reported less than the listed optimum, 35.359231973.
    """
    widths = [3.175, 5.715, 8.255, 12.7]
    grid = [12.7, 25.4, 38.1, 50.8, 63.5, 76.2, 88.9, 101.6, 114.3]
    phi, service = radians(20), 55.9 * 1.5 * 1.6  # the pressure angle; power times overload and mounting factors

    def stages(x: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Pinion teeth, gear teeth, widths, centre distances (all taken from the first shaft) and the shafts."""
        shafts = _pick(grid, x[12:]).reshape(2, 5)
        c = root(jnp.sum((shafts[:, 1:] - shafts[:, :1]) ** 2, axis=0))
        return x[0:8:2], x[1:8:2], _pick(widths, x[8:12]), c, shafts

    def f(x: Array) -> Array:
        Np, Ng, b, c, _ = stages(x)
        return pi / 1000 * jnp.sum(b * c**2 * (Np**2 + Ng**2) / (Np + Ng) ** 2)

    def inside_housing(centres: Array, radius: Array) -> list[Array]:
        x, y = centres
        return [x + radius - 127, radius - x, y + radius - 127, radius - y]

    def pitch_limits(Np: Array, Ng: Array, b: Array, c: Array) -> list[Array]:
        """Each width has its range of teeth for a centre distance; a factor that is 0 turns the others off."""
        d1, d2, d3, d4 = (b - width for width in widths)
        selectors = [-d2 * d3 * d4, d1 * d3 * d4, -d1 * d2 * d4, d1 * d2 * d3]
        least, most = [0.945, 0.646, 0.504, 0], [1.812, 0.945, 0.646, 0.504]
        # For the third width, the organisers' upper limit takes the pinions of stages 1, 2, 2 and 3.
        pinions = [Np, Np, Np[np.array([0, 1, 1, 2])], Np]
        too_few = [(k * c - Np - Ng) * on for k, on in zip(least, selectors, strict=True)]
        return too_few + [(N - k * c + Ng) * on for k, N, on in zip(most, pinions, selectors, strict=True)]

    def g(x: Array) -> Array:
        Np, Ng, b, c, shafts = stages(x)
        N = Np + Ng
        speeds = 5000 * jnp.cumprod(Np) / jnp.cumprod(Ng)
        dynamic = 366000 / (pi * jnp.hstack([5000, speeds[:3]])) + 2 * c * Np / N
        contact = sum(n * jnp.sqrt(sin(phi) ** 2 / 4 + 1 / n + 1 / n**2) for n in (Np, Ng))
        limits = jnp.hstack(
            [
                dynamic * N**2 / (4 * b * c**2 * Np) - 2090 * 0.2 / (0.0167 * service),
                dynamic * N**3 / (4 * b * c**2 * Ng * Np**2)
                - (3290 / 464) ** 2 * sin(phi) * cos(phi) / (0.0334 * service),
                1.4 * pi * cos(phi) - contact + sin(phi) * N / 2,
                25.4 - 2 * c * Np / N,
                25.4 - 2 * c * Ng / N,
                *inside_housing(shafts[:, np.array([0, 2, 3, 4])], (Np + 2) * c / N),
                *inside_housing(shafts[:, 1:], (Ng + 2) * c / N),
                *pitch_limits(Np, Ng, b, c),
                245 - speeds[3],
                speeds[3] - 255,
            ]
        )
        return jnp.where(jnp.isinf(limits), 1e6, limits)  # where a shaft lies on the first

    return suite_problem(f, [7] * 8 + [1] * 14, [76] * 8 + [4] * 4 + [9] * 10, ineq=g, steps=[1] * 22)


def rc27() -> Problem:
    """A ten-bar truss with lower limits on its first three natural frequencies."""

    def g(areas: Array) -> Array:
        return jnp.array([7.0, 15, 20]) / truss_frequencies(areas)[:3] - 1

    return suite_problem(truss_mass, [0.645e-4] * 10, 50e-4, ineq=g, optimum=524.45076066)


def rc28() -> Problem:
    """A rolling-element bearing. The organisers' code minimises its load capacity.

    The listed optimum, 14614.135715, needs 4 balls. The bounds allow 5 or more, for 16,958.2; entrants reported both.
    """
    D, d, width = 160, 90, 30

    def f(x: Array) -> Array:
        Dm, Db, Z, fi, fo = x[:5]
        gamma = Db / Dm
        races = 1.04 * ((1 - gamma) / (1 + gamma)) ** 1.72 * (fi * (2 * fo - 1) / (fo * (2 * fi - 1))) ** 0.41
        shape = gamma**0.3 * (1 - gamma) ** 1.39 / (1 + gamma) ** (1 / 3)
        fc = 37.91 * (1 + races ** (10 / 3)) ** -0.3 * shape * (2 * fi / (2 * fi - 1)) ** 0.41
        return fc * Z ** (2 / 3) * jnp.where(Db > 25.4, 3.647 * Db**1.4, Db**1.8)

    def g(x: Array) -> list[Array]:
        Dm, Db, Z, fi, fo, K_min, K_max, epsilon, e, chi = x
        T = D - d - 2 * Db
        a, b, c = (D - d) / 2 - 0.75 * T, D / 2 - T / 4 - Db, d / 2 + T / 4
        assembly_angle = 2 * pi - 2 * jnp.arccos((a**2 + b**2 - c**2) / (2 * a * b))
        return [
            Z - 1 - assembly_angle / (2 * jnp.arcsin(Db / Dm)),
            K_min * (D - d) - 2 * Db,
            2 * Db - K_max * (D - d),
            chi * width - Db,
            (D + d) / 2 - Dm,
            Dm - (0.5 + e) * (D + d),
            epsilon * Db - (D - Dm - Db) / 2,
            0.515 - fi,
            0.515 - fo,
        ]

    lower = [125, 10.5, 5, 0.515, 0.515, 0.4, 0.6, 0.3, 0.02, 0.6]
    upper = [150, 31.5, 50, 0.6, 0.6, 0.5, 0.7, 0.4, 0.1, 0.85]
    return suite_problem(f, lower, upper, ineq=g, steps=[0, 0, 1] + [0] * 7)


def rc29() -> Problem:
    """A gas transmission compressor."""

    def f(x: Array) -> Array:
        x1, x2, x3, x4 = x
        return 8.61e5 * jnp.sqrt(x1 / x4) * x2 * x3 ** (-2 / 3) + 3.69e4 * x3 + (7.72e8 * x2**0.219 - 765.43e6) / x1

    def g(x: Array) -> Array:
        return (x[3] + 1) / x[1] ** 2 - 1

    return suite_problem(f, [20, 1, 20, 0.1], [50, 10, 50, 60], ineq=g, optimum=2964895.4173)


def rc30() -> Problem:
    """A tension and compression spring, case 2: the number of coils, their diameter and the choice of a wire.

    Most entrants stopped above the listed optimum, 2.6138840583, which may belong to another version of the code.
    """
    wires = [
        *(0.009, 0.0095, 0.0104, 0.0118, 0.0128, 0.0132, 0.014, 0.015, 0.0162, 0.0173, 0.018, 0.02, 0.023, 0.025),
        *(0.028, 0.032, 0.035, 0.041, 0.047, 0.054, 0.063, 0.072, 0.08, 0.092, 0.0105, 0.12, 0.135, 0.148),
        *(0.162, 0.177, 0.192, 0.207, 0.225, 0.244, 0.263, 0.283, 0.307, 0.331, 0.362, 0.394, 0.4375, 0.5),
    ]  # the 25th, out of order, is the organisers'

    def f(x: Array) -> Array:
        N, D, d = x[0], x[1], _pick(wires, x[2])
        return pi**2 * D * d**2 * (N + 2) / 4

    def g(x: Array) -> list[Array]:
        N, D, d = x[0], x[1], _pick(wires, x[2])
        wahl = (4 * D / d - 1) / (4 * D / d - 4) + 0.615 * d / D
        K = 11.5e6 * d**4 / (8 * N * D**3)
        solid_length = 1.05 * (N + 2) * d
        free_length = 1000 / K + solid_length
        return [
            8000 * wahl * D / (pi * d**3) - 189000,
            free_length - 14,
            0.2 - d,
            D - 3,
            3 - D / d,
            300 / K - 6,
            300 / K + 700 / K + solid_length - free_length,  # 0 but for rounding, which the entrants faced too
            1.25 - 700 / K,
        ]

    return suite_problem(f, [1, 0.6, 1], [70, 3, 42], ineq=g, steps=[1, 0, 1])


def rc31() -> Problem:
    """A gear train of ratio 1 / 6.931. The organisers' code does not round the numbers of teeth."""

    def f(x: Array) -> Array:
        x1, x2, x3, x4 = x
        return (1 / 6.931 - x1 * x2 / (x3 * x4)) ** 2

    return suite_problem(f, [12] * 4, 60, optimum=0.0)


def rc32() -> Problem:
    """Himmelblau's problem, which is CEC 2006's g04."""
    return cec2006.g04()


def rc33() -> Problem:
    """The compliance of a plate, by the density of its elements. The constraints are the filtered sensitivities."""

    def f(density: Array) -> Array:
        return jnp.sum(density**3 * plate_energies(density**3))

    def g(density: Array) -> Array:
        sensitivity = -3 * density**2 * plate_energies(density**3)
        return times(density * sensitivity, plate_filter()) / density

    return suite_problem(f, [0.001] * 30, 1, ineq=g, optimum=2.639346497)


PROBLEMS = (
    *(rc15, rc16, rc17, rc18, rc19, rc20, rc21, rc22, rc23, rc24),
    *(rc25, rc26, rc27, rc28, rc29, rc30, rc31, rc32, rc33),
)
