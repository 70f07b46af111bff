"""Derivatives of a solution with respect to the problem's data, by implicit differentiation of the KKT conditions."""
