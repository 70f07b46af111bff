"""Versioned archives, and writing a file safely."""
