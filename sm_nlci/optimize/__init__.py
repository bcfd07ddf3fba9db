"""The global minimum over theta.

An inner fit comes in, and an `Optimum` goes out. One theta is scanned over its whole range; several
are searched from many starts. It imports `inner` and what lies below that.
"""
