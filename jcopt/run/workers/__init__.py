"""Where a black box is called: on the caller's thread, in worker processes, or by an executor."""
