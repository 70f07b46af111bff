"""What a result means: the limits that bind, conflicts among them, and the errors of a fit."""
