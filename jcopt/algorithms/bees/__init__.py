"""Artificial bee colonies: ABC, GABC and MeABC."""
