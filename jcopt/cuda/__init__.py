"""Translates a run's jaxpr into one CUDA kernel, with a team of threads for each run, and launches it."""
