"""Dense quadratic programs, also with integers."""
