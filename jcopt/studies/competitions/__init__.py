"""The official tables of the CEC competitions, with their submissions, standings and comparisons."""
