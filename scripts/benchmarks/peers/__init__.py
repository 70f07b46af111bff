"""Other libraries, as functions of a tally and a seed that search until the tally ends the run."""
