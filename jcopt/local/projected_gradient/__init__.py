"""Projected gradient on an augmented Lagrangian."""
