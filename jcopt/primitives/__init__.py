"""Random streams, ordering, configurations and limits. Nothing here knows of any algorithm."""
