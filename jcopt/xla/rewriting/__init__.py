"""Replays a traced program in another form: with fixed rounding, in double precision, or in pieces."""
