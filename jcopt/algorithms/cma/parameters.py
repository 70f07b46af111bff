"""The default weights and learning rates (Hansen, "The CMA evolution strategy: a tutorial", 2023, table 1)."""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

Number = Array | float  # a float in the table, and traced once a row has been taken


class Parameters(NamedTuple):
    """The weight of rank i, from 0, is log((size + 1) / (2 (i + 1))), times `reward` or, if negative, `punishment`."""

    size: Number
    reward: Number
    punishment: Number
    weight_sum: Number
    mu_eff: Number
    c_sigma: Number
    d_sigma: Number
    c_c: Number
    c_1: Number
    c_mu: Number


def default_size(n: int) -> int:
    return 4 + int(3 * np.log(n))


@functools.cache
def parameter_table(n: int, block: int, blocks: int) -> np.ndarray:
    """A row of `Parameters` for each population of 1 to so many `blocks`."""
    return np.array([_parameters(n, block * count) for count in range(1, blocks + 1)])


def _parameters(n: int, size: int) -> Parameters:
    raw = np.log((size + 1) / (2 * np.arange(1, size + 1)))
    positive, negative = raw[raw > 0], -raw[raw < 0]
    mu_eff, mu_eff_negative = (part.sum() ** 2 / (part**2).sum() for part in (positive, negative))
    c_sigma = (mu_eff + 2) / (n + mu_eff + 3)
    c_1 = 2 / ((n + 1.3) ** 2 + mu_eff)
    c_mu = min(1 - c_1, 2 * (mu_eff - 1.75 + 1 / mu_eff) / ((n + 2) ** 2 + mu_eff))
    negative_sum = min(1 + c_1 / c_mu, 1 + 2 * mu_eff_negative / (mu_eff + 2), (1 - c_1 - c_mu) / (n * c_mu))
    return Parameters(
        size=size,
        reward=1 / positive.sum(),
        punishment=negative_sum / negative.sum(),
        weight_sum=1 - negative_sum,
        mu_eff=mu_eff,
        c_sigma=c_sigma,
        d_sigma=1 + 2 * max(0, np.sqrt((mu_eff - 1) / (n + 1)) - 1) + c_sigma,
        c_c=(4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n),
        c_1=c_1,
        c_mu=c_mu,
    )
