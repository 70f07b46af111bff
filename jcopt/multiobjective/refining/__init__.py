"""Scalarised subproblems, which move points onto the front, and their share of the budget."""
