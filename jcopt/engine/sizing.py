"""How many lanes fit in the memory that XLA has on a device."""

import jax

ASSUMED_BYTES = 2**32  # of a device that does not tell
USABLE_SHARE = 0.5
COPIES_OF_A_LANE = 4  # before and after a program, inside it, and on the run table


def usable_bytes(device: jax.Device) -> int:
    return int(USABLE_SHARE * (device.memory_stats() or {}).get("bytes_limit", ASSUMED_BYTES))


def lanes_that_fit(lanes: int, lane_bytes: int, working_bytes: int, device: jax.Device) -> int:
    """From estimates, before anything is compiled."""
    return halved_to_fit(lanes, lanes * (COPIES_OF_A_LANE * lane_bytes + working_bytes), device)


def halved_to_fit(width: int, needed: int, device: jax.Device) -> int:
    """`needed` is the memory for `width` lanes."""
    while width > 1 and needed > usable_bytes(device):
        width, needed = width // 2, needed // 2
    return width


def is_out_of_memory(error: Exception) -> bool:
    """After a program's first call, JAX reports it as a `ValueError`."""
    return isinstance(error, jax.errors.JaxRuntimeError | ValueError) and "RESOURCE_EXHAUSTED" in str(error)
