"""Other libraries. Each module has `run(tally, seed)`, except evosax, which runs its seeds together."""
