"""Tests run in float64 with strict rank promotion, so that a silent broadcast fails."""

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
