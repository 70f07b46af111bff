"""Saving a call's progress, and resuming only the same call."""
