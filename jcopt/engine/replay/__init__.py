"""The compiled side of a run on a black box."""
