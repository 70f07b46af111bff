"""Reads what the user typed: numbers, bounds, variables, functions and their names."""
