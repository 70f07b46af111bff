"""Task, Points and the budget: the contract that every algorithm is written against."""
