"""Sparsity found from a traced formula, and the derivatives and factorisations that use it."""
