"""The benchmark: `sections` plan the cells and report them, and new processes measure them."""
