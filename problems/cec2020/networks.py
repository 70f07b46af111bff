"""The electrical networks of RC34..RC43: currents and loads at the buses, from their complex voltages V."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import constants


def _sparse_product(matrix: np.ndarray, vector: Array) -> Array:
    """matrix @ vector, over only as many entries of each row as the fullest row has."""
    columns = np.argsort(matrix == 0, axis=1, kind="stable")[:, : np.count_nonzero(matrix, axis=1).max()].T
    return jnp.sum(matrix[np.arange(len(matrix)), columns] * vector[columns], axis=0)


def currents(network: str, V: Array) -> Array:
    """Y V, the current that each bus sends into the network."""
    G, B = (constants.load("cec2020", f"{network}_{part}") for part in "GB")
    return _sparse_product(G + 1j * B, V)


def island_currents(V: Array, frequency: Array) -> Array:
    """The same for the 38 buses as an island, whose reactances grow with its frequency. No line has a shunt or tap."""
    start, end, resistance, reactance = constants.load("cec2020", "PS14_linedata").T[:4]
    buses = np.arange(1, len(V) + 1)[:, None]
    incidence = 1.0 * (buses == start) - (buses == end)
    admittance = (resistance - 1j * reactance * frequency) * (1 / (resistance**2 + (reactance * frequency) ** 2))
    flows = _sparse_product(incidence.T, V) * admittance
    return _sparse_product(incidence, flows)


def fixed_loads(network: str) -> np.ndarray:
    """P + iQ at each bus of a 30-bus network."""
    return constants.load("cec2020", f"{network}_P") + 1j * constants.load("cec2020", f"{network}_Q")


def voltage_dependent_loads(V: Array) -> Array:
    """P + iQ at each of the 38 buses: a nominal load times a power of the voltage."""
    square = V.real**2 + V.imag**2
    log_voltage = jnp.log(square + jnp.finfo(square.dtype).tiny) / 2  # exp vectorises on a CPU, and pow does not

    def load(part: str) -> Array:
        nominal, *_, nominal_voltage, exponent = constants.load("cec2020", f"PS2_{part}").T
        return nominal * jnp.exp(exponent * (log_voltage - np.log(nominal_voltage)))

    return load("P") + 1j * load("Q")
