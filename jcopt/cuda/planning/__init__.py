"""Orders a graph's work into stages, and gives its values their memory."""
