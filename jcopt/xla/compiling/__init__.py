"""Compiling for one device, and keeping what was compiled."""
