"""Turns a problem's JAX functions into a `Formula`. `tracer` takes the steps, in this order.

`partition` and `pandas_arguments` sort out the args. `freshness` and `array_copies` keep JAX's memory out of the trace.
`lifting` turns its numbers into inputs. `smoothness`, `outline` and `rules` work out the rest of the formula's fields.
"""
