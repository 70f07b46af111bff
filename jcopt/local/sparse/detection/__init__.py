"""Finds which outputs of a traced formula may depend on which variables."""
