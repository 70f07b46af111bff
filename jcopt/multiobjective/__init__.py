"""Pareto fronts: evolution finds the front, and scalarised subproblems land on it."""
