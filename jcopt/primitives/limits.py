"""The largest inputs that jcopt takes, and the check that refuses anything past them."""

import numbers

import numpy as np

MAX_VARIABLES = 100_000
MAX_CONSTRAINTS = 100_000
MAX_RESIDUALS = 10_000_000
MAX_OBJECTIVES = 5
MAX_KNOWN = 10_000_000
MAX_RUNS = 10_000_000
MAX_BUDGET = 1_000_000_000  # twice this still fits the 32-bit counters
MAX_POPULATION = 100_000
MAX_WORKERS = 4096
MAX_HISTORY = 10_000
MAX_DENSE_VARIABLES = 2_000
MAX_DENSE_ENTRIES = 20_000_000
MAX_MODELLED_VARIABLES, MAX_MODELLED_CONSTRAINTS = 200, 10_000
MAX_RUN_BYTES = 2**31
MAX_RESULT_BYTES = 2**33


def whole_number(name: str, value: object, low: int, high: int) -> int:
    """`value` as an int in [low, high]; NumPy integers and floats such as 1e5 are welcome."""
    if type(value) is int and low <= value <= high:
        return value
    if getattr(value, "shape", None) == ():
        value = np.asarray(value).item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    number = int(value)  # type: ignore[call-overload]
    if number < low:
        raise ValueError(f"{name}={number} is too small: use at least {low}")
    if number > high:
        raise ValueError(f"{name}={number:,} is past the limit: use at most {high:,}")
    return number
