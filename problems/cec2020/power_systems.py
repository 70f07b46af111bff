"""Power systems, RC34..RC44.

V is the complex voltage at each bus and S = P + iQ the power put in there. Where variables or equalities are complex,
all their real parts come first, then all their imaginary parts.
"""

from cmath import exp, pi
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt import Problem

from ..benchmark import suite_problem
from ..terms import root
from .networks import currents, fixed_loads, island_currents, voltage_dependent_loads
from .wind_farm import ROTOR_RADIUS, expected_power

Formula = Callable[[Array], Array]

_MICROGRID_GENERATORS = (34, 35, 36, 37, 38)


def _complex(parts: Array) -> Array:
    return lax.complex(*jnp.split(parts, 2))


def _parts(*vectors: Array) -> Array:
    return jnp.hstack([part for vector in vectors for part in (vector.real, vector.imag)])


def _at_buses(buses: tuple[int, ...], values: Array, size: int) -> Array:
    """A value for every bus, 0 at those not listed. Buses count from 1."""
    places = [buses.index(bus) if bus in buses else len(buses) for bus in range(1, size + 1)]
    return jnp.append(values, 0)[np.array(places)]  # a scatter would keep the solver from compiling as one kernel


def _balances(network: str, V: Array, S: Array, supply: Array) -> Array:
    """The mismatches of current and of power at the buses that have an S: all but the first, which are the grid's."""
    free = slice(-len(S), None)
    return _parts(currents(network, V)[free] - jnp.conj(S / V[free]), S - supply[free])


def _grid_power(network: str, V: Array) -> Array:
    """The power drawn from the grid, at bus 1."""
    return V[0] * jnp.conj(currents(network, V)[0])


def rc34() -> Problem:
    """Single-phase generators sized to balance the three phases at the main transformer."""
    turn = exp(2j * pi / 3)

    def voltages(x: Array) -> Array:
        return jnp.hstack([1, turn**2, turn, _complex(x[:54])])

    def f(x: Array) -> Array:
        a, b, c = currents("PS1", voltages(x))[:3]
        return jnp.abs(a + b + c) + jnp.abs(a + turn**2 * b + turn * c)

    def h(x: Array) -> Array:
        generated = _at_buses((9, 16, 21, 24, 30), _complex(x[108:]), 30)
        return _balances("PS1", voltages(x), _complex(x[54:108]), generated + fixed_loads("PS1"))

    return suite_problem(f, [-1] * 118, 1, eq=h, optimum=0.0)


def _generator_sizing(n: int, cost: Formula, generated: Formula) -> Problem:
    """The 38-bus feeder: V and S at buses 2..38, then the generators' variables. The cost is of the complex loss."""

    def state(x: Array) -> tuple[Array, Array]:
        return jnp.hstack([1, _complex(x[:74])]), _complex(x[74:148])

    def f(x: Array) -> Array:
        V, S = state(x)
        return cost(_grid_power("PS2", V) + jnp.sum(S))

    def h(x: Array) -> Array:
        V, S = state(x)
        supply = _at_buses(_MICROGRID_GENERATORS, generated(x[148:]), 38) - voltage_dependent_loads(V)
        return _balances("PS2", V, S, supply)

    return suite_problem(f, [-1] * n, 1, eq=h)


def _mean_of_parts(loss: Array) -> Array:
    return (loss.real + loss.imag) / 2


def rc35() -> Problem:
    """Generators sized for the least active loss. The competition's best run has 0.079963854."""
    return _generator_sizing(153, cost=jnp.real, generated=lambda P: P + 0j)


def rc36() -> Problem:
    """Generators and capacitors sized for the least active and reactive loss.

    The competition's best run has 0.047733529.
    """
    return _generator_sizing(158, cost=_mean_of_parts, generated=_complex)


def _optimal_power_flow(cost: Callable[[Array, Array], Array]) -> Problem:
    """The 30-bus network: V and S at buses 2..30, then five generators' power.

    The cost is a function of the active power from the grid and the generators, and of S.
    """

    def state(x: Array) -> tuple[Array, Array, Array]:
        return jnp.hstack([1, _complex(x[:58])]), _complex(x[58:116]), _complex(x[116:])

    def f(x: Array) -> Array:
        V, S, generated = state(x)
        return cost(jnp.hstack([_grid_power("PS11", V), generated]).real, S)

    def h(x: Array) -> Array:
        V, S, generated = state(x)
        return _balances("PS11", V, S, _at_buses((2, 13, 22, 23, 27), generated, 30) - fixed_loads("PS11"))

    return suite_problem(f, [-1] * 116 + [0] * 10, 1, eq=h)


def _fuel_cost(P: Array) -> Array:
    linear, quadratic = np.array([2, 1.75, 1, 3.25, 3, 3]), np.array([0.02, 0.0175, 0.0625, 0.00834, 0.025, 0.0025])
    return jnp.sum(linear * P + quadratic * P**2)


def rc37() -> Problem:
    """Optimal power flow for the least active loss. The competition's best run has 0.018593563."""
    return _optimal_power_flow(lambda P, S: P[0] + jnp.sum(S.real))


def rc38() -> Problem:
    """Optimal power flow for the least fuel cost. The competition's best run has 2.7139366."""
    return _optimal_power_flow(lambda P, _: _fuel_cost(P))


def rc39() -> Problem:
    """Optimal power flow for the least fuel cost and active loss. The competition's best run has 2.7515909."""
    return _optimal_power_flow(lambda P, _: _fuel_cost(P) + 0.75 * (jnp.sum(P) - fixed_loads("PS11").real.sum()))


Flow = tuple[Array, Array, Array]  # V, the current and S at each bus


def _island(x: Array, gains: Array) -> Flow:
    """V at buses 2..38, the frequency and V at bus 1; with the five active and five reactive gains of droop control."""
    V, frequency = jnp.hstack([x[75] + 1e-5, _complex(x[:74])]), x[74]
    active, reactive = (_at_buses(_MICROGRID_GENERATORS, half, 38) for half in jnp.split(gains, 2))
    S = active * (1 - frequency) + 1j * reactive * (1 - jnp.abs(V)) - voltage_dependent_loads(V)
    return V, island_currents(V, frequency), S


def _current_mismatch(V: Array, current: Array, S: Array) -> Array:
    return _parts(current - jnp.conj(S / V))


def _power_flow(flow: Callable[[Array], Flow], lower: list[int], upper: list[int]) -> Problem:
    """Solve the network: the squared mismatch of power is minimised, and that of current constrained."""

    def f(x: Array) -> Array:
        V, current, S = flow(x)
        return jnp.sum(_parts(S - V * jnp.conj(current)) ** 2)

    return suite_problem(f, lower, upper, eq=lambda x: _current_mismatch(*flow(x)), optimum=0.0)


def rc40() -> Problem:
    """The power flow of an islanded microgrid."""
    droops = [5.102e-3, 1.502e-3, 4.506e-3, 2.253e-3, 2.253e-3, 0.05, 0.03, 0.05, 0.01, 0.1]
    return _power_flow(lambda x: _island(x, 1 / jnp.array(droops, x.dtype)), [-1] * 74 + [0, 0], [1] * 74 + [2, 2])


def rc41() -> Problem:
    """The power flow of a microgrid on the grid."""

    def flow(x: Array) -> Flow:
        V = jnp.hstack([1, _complex(x)])
        S = _at_buses(_MICROGRID_GENERATORS, jnp.full(5, 0.2 + 0.18j, V.dtype), 38) - voltage_dependent_loads(V)
        return V[1:], currents("PS2", V)[1:], S[1:]

    return _power_flow(flow, [-1] * 74, [1] * 74)


def _droop_setting(cost: Formula) -> Problem:
    """The island with its ten gains as variables. The cost is of the complex loss."""

    def f(x: Array) -> Array:
        _, _, S = _island(x, x[76:])
        return cost(jnp.sum(S))

    def h(x: Array) -> Array:
        return _current_mismatch(*_island(x, x[76:]))

    return suite_problem(f, [-1] * 74 + [0] * 12, [1] * 74 + [2, 2] + [500] * 10, eq=h)


def rc42() -> Problem:
    """Droop controllers set for the least active loss. The competition's best run has 0.077027102."""
    return _droop_setting(jnp.real)


def rc43() -> Problem:
    """Droop controllers set for the least active and reactive loss. The competition's best run has 0.07983597."""
    return _droop_setting(_mean_of_parts)


def rc44() -> Problem:
    """The layout of a wind farm: x and y of each of 15 turbines. The competition's best run has -6273.1715."""

    def g(x: Array) -> Array:
        i, j = np.triu_indices(14, k=1)  # the organisers' code lets the 15th turbine stand anywhere
        east, north = x[0::2], x[1::2]
        return 5 * ROTOR_RADIUS - root((east[i] - east[j]) ** 2 + (north[i] - north[j]) ** 2)

    return suite_problem(lambda x: -expected_power(x[0::2], x[1::2]), [40] * 30, 1960, ineq=g)


PROBLEMS = (rc34, rc35, rc36, rc37, rc38, rc39, rc40, rc41, rc42, rc43, rc44)
