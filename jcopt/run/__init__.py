"""Running algorithms: the pure `solve` and `refine`, and the host driver `minimize`."""
