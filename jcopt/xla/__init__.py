"""All that an upgrade of JAX or XLA can break: kernels, barriers, flattened loops, and reading traced programs."""
