"""From what the user typed to one traced model."""
