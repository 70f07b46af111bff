"""Runs whose points are evaluated outside compiled code."""
