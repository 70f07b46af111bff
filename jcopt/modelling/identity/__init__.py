"""Tells whether two problems, programs or algorithms are the same."""
