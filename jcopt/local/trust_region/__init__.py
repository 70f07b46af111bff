"""A refiner on models of the functions, which needs no derivatives and bears noise."""
