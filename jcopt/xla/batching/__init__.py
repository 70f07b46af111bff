"""Rules that keep loops, branches and reductions cheap under `vmap`."""
