"""Vacancy moves, for packings and clusters."""
