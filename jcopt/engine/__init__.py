"""The one loop, as pure JAX, and its compilation."""
