"""Turns a problem's JAX functions into a formula."""
