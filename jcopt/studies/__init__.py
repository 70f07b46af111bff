"""The papers' tables and our own, with the published figures."""
