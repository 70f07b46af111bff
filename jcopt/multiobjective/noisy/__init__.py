"""Fronts under noise: points race for a place by repeated draws, and the last draws give their values."""
