"""The refiner of fits: trust-region steps on a linear model of the residuals."""
