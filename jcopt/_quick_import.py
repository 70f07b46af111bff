"""Imports JAX with the garbage collector paused, which saves a sixth of the time: what it makes is not garbage."""

import gc

if gc.isenabled() and not gc.get_freeze_count():
    gc.disable()
    try:
        import jax.extend  # noqa: F401
    finally:
        # Together these move everything to the oldest generation, which the next sweeps do not visit.
        gc.freeze()
        gc.unfreeze()
        gc.enable()
