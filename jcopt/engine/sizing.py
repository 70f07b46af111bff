"""How many lanes a device gets."""

from typing import Any

import jax

from jcopt.primitives.limits import MAX_RUN_BYTES

SEQUENTIAL_LANES, SEQUENTIAL_BYTES = 64, 2**20
MOST_ROWS, BACKLOG_BYTES = 256, 2**16
FEWEST_VECTOR_LANES, MOST_VECTOR_LANES = 256, 2**14
ASSUMED_BYTES = 2**32  # of a device that does not tell
USABLE_SHARE = 0.5


def wanted_lanes(runs: int) -> int:
    """Side by side, one for each run. It goes up in fours, so that few numbers of seeds compile anew."""
    lanes = FEWEST_VECTOR_LANES
    while lanes < min(runs, MOST_VECTOR_LANES):
        lanes *= 4
    return lanes


def usable_bytes(device: Any) -> int:
    return int(USABLE_SHARE * (device.memory_stats() or {}).get("bytes_limit", ASSUMED_BYTES))


def first_width(run_bytes: int, working_bytes: int, device: Any, wanted: int | None) -> int:
    """From estimates, before anything is compiled. `wanted` is None for lanes that run one after another."""
    if run_bytes > MAX_RUN_BYTES:
        raise ValueError(
            f"one run needs {run_bytes / 2**30:.1f} GiB, past the limit of {MAX_RUN_BYTES // 2**30} GiB: "
            "use a smaller population or history"
        )
    if wanted is None:
        return max(1, min(SEQUENTIAL_LANES, SEQUENTIAL_BYTES // run_bytes))
    return _halved_to_fit(wanted, wanted * (4 * run_bytes + working_bytes), device)


def backlog(width: int, row_bytes: int) -> int:
    """How many runs may wait behind lanes that run one after another."""
    return min(MOST_ROWS - width, BACKLOG_BYTES // row_bytes)


def fitting_width(width: int, program: jax.stages.Compiled, device: Any) -> int:
    """`width`, or less if the compiler says that this program of so many lanes needs too much memory."""
    if (memory := program.memory_analysis()) is None:
        return width
    return _halved_to_fit(width, memory.temp_size_in_bytes + 2 * memory.output_size_in_bytes, device)


def is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, jax.errors.JaxRuntimeError) and "RESOURCE_EXHAUSTED" in str(error)


def _halved_to_fit(width: int, needed: int, device: Any) -> int:
    while width > 1 and needed > usable_bytes(device):
        width, needed = width // 2, needed // 2
    return width
