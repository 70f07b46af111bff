"""CMA-ES, in the form that adapts a factor of the covariance matrix."""
