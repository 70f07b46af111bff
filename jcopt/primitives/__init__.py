"""Random streams, control flow, ordering and rounding. Nothing here knows of optimisation."""
