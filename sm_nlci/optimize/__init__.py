"""The global minimum over theta.

A `Surface` comes in, and an `Optimum` goes out. One theta is scanned over its whole range; several
are searched from many starts. It imports `inner` and what lies below that.
"""
