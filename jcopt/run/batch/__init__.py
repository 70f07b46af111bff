"""Many runs of a JAX function, on every core or device."""
