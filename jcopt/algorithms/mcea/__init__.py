"""The multi-cycled evolutionary algorithm, and its estimation of distributions."""
