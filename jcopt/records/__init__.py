"""A black box's evaluations: the table, and its readers and writers."""
