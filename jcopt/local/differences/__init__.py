"""Finite differences: the steps, and taking them inside a compiled run or on the host."""
