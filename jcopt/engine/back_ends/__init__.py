"""The ways in which many runs are executed, and the choice between them."""
