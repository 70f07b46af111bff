"""The searches: one file for each, and a folder for the default solver."""
