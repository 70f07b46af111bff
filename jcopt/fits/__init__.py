"""`fit`: a model and its data as a sweep of problems, and the errors, intervals and bands of the answers."""
