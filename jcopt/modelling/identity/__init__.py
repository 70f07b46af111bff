"""Tells whether two things are the same, by digests that mean the same in every process.

`fingerprint` gives that of arrays, `programs` that of a jaxpr, `description` that of any Python object, and `sources`
that of the files behind a run. `watch` notices that what was described has changed.
"""
